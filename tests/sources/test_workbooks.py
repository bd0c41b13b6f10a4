"""A workbook's sheets are tables, its typed cells keep their meaning, and what cannot be read is named."""

import sys
import tracemalloc
import zipfile
from contextlib import closing
from datetime import date, datetime, time, timedelta

import duckdb
import pytest
import xlsxwriter
import xlwt
from odf.opendocument import OpenDocumentSpreadsheet
from odf.table import Table, TableCell, TableRow
from odf.text import P

import relsql
from relsql.errors import SourceError
from relsql.sources import CsvOptions, open_source

FORMATS = {datetime: "yyyy-mm-dd hh:mm", date: "dd/mm/yy", time: "hh:mm", timedelta: "[h]:mm"}
CLEAN = [
    ["id", "city", "total", "day"],
    [1, "Orléans", 1.234, date(2024, 1, 2)],
    [2, "Oslo", None, date(2024, 2, 1)],
    [3, "NA", 2.5, date(2024, 12, 31)],
]


def write(path, sheets, top=0, left=0, edit=None, **options):
    """Save rows as an .xlsx file, with each table's corner at `top` and `left`. A pair is a formula."""
    with xlsxwriter.Workbook(path, options) as book:
        styles = {kind: book.add_format({"num_format": text}) for kind, text in FORMATS.items()}
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for row, cells in enumerate(rows, top):
                for column, cell in enumerate(cells, left):
                    if isinstance(cell, tuple):
                        sheet.write_formula(row, column, cell[0], None, cell[1])
                    else:
                        sheet.write(row, column, cell, styles.get(type(cell)))
        if edit:
            edit(book, sheet)
    return path


def read(path, name=None, **options):
    """Give a table's columns by name, each as its values or else as its problem."""
    with closing(open_source(path, csv=CsvOptions(**options))) as engine:
        table = engine.catalog.lookup([name or path.stem])
        names = ", ".join(f'"{column.name}"' for column in table.columns)
        rows = engine.rows(f"SELECT {names} FROM {table.sql} ORDER BY {table.row_id}")
    return {each.name: each.problem or values for each, *values in zip(table.columns, *rows, strict=True)}


def by_name(rows):
    return {name: values for name, *values in zip(*rows, strict=True)}


@pytest.fixture
def book(tmp_path):
    return lambda rows, **options: write(tmp_path / "t.xlsx", {"Data": rows}, **options)


def titled(book, sheet):
    sheet.merge_range("A1:F2", "Sales by city")
    sheet.write_row("A3", ["Exported:", "2024-06-01"])
    sheet.write_column("A11", ["Provisional", "Source: the tills"])


LAYOUTS = {
    "1904 dates": (CLEAN, {"date_1904": True}, None),
    "title and notes around C5": (CLEAN, {"top": 4, "left": 2, "edit": titled}, "notes from row 11"),
    "empty rows, header again": ([*CLEAN[:2], [], CLEAN[0], *CLEAN[2:]], {}, None),
    "units": ([CLEAN[0], [None, None, "EUR", None], *CLEAN[1:]], {}, "row 2, holds units"),
    "totals, then a note": ([*CLEAN, ["Total", None, 3.734], ["* rounded"]], {}, "holds totals"),
    "subtotals with no label": (
        [
            *CLEAN[:3],
            [None, None, ("=SUM(C2:C3)", 1.234)],
            CLEAN[3],
            [None, "all", ("=SUBTOTAL(9,C5:C5)", 2.5)],
        ],
        {},
        "left out: row 4, 6",
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layout_equals_the_clean_table(book, caplog, layout):
    rows, options, warning = LAYOUTS[layout]
    assert read(book(rows, **options)) == by_name(CLEAN)
    assert warning in caplog.text if warning else not caplog.text


def test_a_narrow_table_beside_its_title(book):
    rows = [["name", "x"], ["a", 1], ["b", 2], ["c", None]]
    assert read(book(rows, top=3, left=2, edit=lambda _, sheet: sheet.write("A1", "Title"))) == by_name(rows)


CELLS = {
    "typed": ([1.234, 2.345], [1.234, 2.345]),
    "exact": ([0.1 + 0.7, 1e-300], [0.1 + 0.7, 1e-300]),
    "typed and written": ([1.234, "2,5"], [1.234, 2.5]),
    "written": (["1.234", "NA"], [1234, None]),
    "codes": (["007", 7], ["007", "7"]),
    "mixed codes": (["V10.3", "E8"], ["V10.3", "E8"]),
    "moments": (
        [datetime(2024, 1, 2, 3, 4), date(2024, 1, 2)],
        [datetime(2024, 1, 2, 3, 4), datetime(2024, 1, 2)],
    ),
    "dates": (["31.01.2024", date(2024, 2, 1)], [date(2024, 1, 31), date(2024, 2, 1)]),
    "times": ([time(9, 5), time(0, 0)], [time(9, 5), time(0, 0)]),
    "durations": ([timedelta(hours=36), timedelta(minutes=1)], [129_600, 60]),
    "booleans": ([True, False], [True, False]),
    "formulas": ([("=1/0", "#DIV/0!"), ("=A2*2", 2.468)], [None, 2.468]),
    "a computed zero": ([("=0", 0), ("=1", 1)], [0, 1]),
}


def test_typed_cells_keep_their_meaning_whatever_the_decimal_mark(book):
    rows = [list(CELLS), *zip(*(cells for cells, _ in CELLS.values()), strict=True)]
    assert read(book(rows), decimal=",") == {name: expected for name, (_, expected) in CELLS.items()}


def test_formats_and_merges(book):
    def edit(book, sheet):
        sheet.merge_range("A2:A3", "north")
        sheet.write("B2", 0.125, book.add_format({"num_format": "0.0%"}))

    rows = [["region", "share", "code"], [None, None, "V10.3"], [None, 1, 250.01], ["south", 0, "1.10"]]
    rows += [[None, 2, "E8"], [None, 2, "E9"]]
    assert read(book(rows, edit=edit)) == {
        "region": ["north", "north", "south", None, None],
        "share": [0.125, 1, 0, 2, 2],
        "code": ["V10.3", "250.01", "1.10", "E8", "E9"],
    }


def test_errors_name_the_sheet_and_cell(book):
    rows = [["x", "y", "z", "f"], [1.5, 1, "1,234", ("=C6", 0)], [], [2.25, "2o", "5", ("=C8", 0)]]
    found = read(book(rows, top=4, left=2))
    assert found["x"] == [1.5, 2.25]
    assert 't.xlsx, sheet "Data", cell D8, column "y": \'2o\' is not a number' in found["y"]
    assert "cell E6" in found["z"] and "--csv-decimal" in found["z"]  # typed numbers are no evidence
    assert "cell F6, has a formula whose result was not saved" in found["f"]


def test_formulas_that_were_never_computed(tmp_path):
    write(tmp_path / "t.xlsx", {"A": [["x", "y"], [1, 5], [2, ("=A3*2", "")], [("=SUM(A2:A3)", "")]]})
    assert read(tmp_path / "t.xlsx")["x"] == [1, 2]
    with pytest.raises(SourceError, match=r"cell B3, has a formula .* recalculate"):
        relsql.KMeans(1).fit(relsql.Join(tmp_path / "t.xlsx", "SELECT x, y FROM t"))


def test_options_apply_to_sheets(book):
    path = book([["a", "b"], [2020, 1], [10001, -999], [10002, 2]])
    assert read(path, header_line=2, null_values="-999", text_columns="t.2020") == {
        "2020": ["10001", "10002"],
        "1": [None, 2],
    }


def test_which_sheets_are_tables(tmp_path):
    def edit(book, sheet):
        sheet.hide()
        chart = book.add_chart({"type": "line"})
        chart.add_series({"values": "=Sheet1!$A$2:$A$3"})
        book.add_chartsheet("Chart").set_chart(chart)

    sheets = {"Sheet1": [["x"], [0.5], [2.5]], "Empty": [], "R&D": [["y"], [3]]}
    path = write(tmp_path / "shop.xlsx", sheets, edit=edit)
    with relsql.Join(path) as join:
        assert (join.columns, join.count()) == (["x"], 2)
        assert join._engine.catalog.names() == ["R&D", "Sheet1", "shop"]
    assert relsql.Join(path, 'SELECT x + y AS z FROM sheet1, shop."R&D"').sum("z") == 9


def write_xls(path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("Data")
    book.add_sheet("Empty")
    for row, cells in enumerate(CLEAN, 2):
        for column, cell in enumerate(cells, 1):
            sheet.write(row, column, cell, xlwt.easyxf(num_format_str=FORMATS.get(type(cell), "General")))
    book.save(path)


def write_ods(path):
    book, sheet = OpenDocumentSpreadsheet(), Table(name="Data")
    for cells in CLEAN:
        sheet.addElement(row := TableRow())
        for cell in cells:
            if isinstance(cell, str):
                row.addElement(text := TableCell(valuetype="string"))
                text.addElement(P(text=cell))
            elif isinstance(cell, date):
                row.addElement(TableCell(valuetype="date", datevalue=cell.isoformat()))
            else:
                row.addElement(TableCell() if cell is None else TableCell(valuetype="float", value=cell))
    book.spreadsheet.addElement(sheet)
    book.save(path)


def write_text(path):
    path.write_text("\n".join("\t".join(str(cell or "") for cell in row) for row in CLEAN), "utf-16")


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("t.xls", write_xls),
        ("t.ods", write_ods),
        ("t.xls", write_text),
        ("t.xls", lambda p: write(p, {"A": CLEAN})),
    ],
    ids=["xls", "ods", "text named xls", "xlsx named xls"],
)
def test_other_formats(tmp_path, name, save):
    save(tmp_path / name)
    assert read(tmp_path / name) == by_name(CLEAN)


def encrypted_ods(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        entry = "<manifest:file-entry><manifest:encryption-data/></manifest:file-entry>"
        archive.writestr("META-INF/manifest.xml", f"<manifest:manifest>{entry}</manifest:manifest>")


@pytest.mark.parametrize(
    ("name", "save", "message"),
    [
        ("t.xlsx", lambda path: path.touch(), "is empty"),
        ("t.xlsx", lambda path: path.write_bytes(write(path, {"A": CLEAN}).read_bytes()[:999]), "damaged"),
        ("t.xls", lambda path: path.write_bytes(b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(999)), "damaged"),
        ("t.xls", lambda path: path.write_text("\n<html><table>"), "HTML .* save it as .xlsx"),
        ("t.ods", encrypted_ods, "encrypted"),
        ("t.xlsx", lambda path: write(path, {"A": []}), "no sheet with any values"),
        ("t.xlsx", lambda path: write(path, {"A": CLEAN[1:]}), '"A".* no header: row 1'),
        (
            "t.xlsx",
            lambda path: write(path, {"A": CLEAN}, edit=lambda _, s: s.write("XFD99999", 1)),
            "XFD99999",
        ),
    ],
    ids=range(8),
)
def test_a_bad_workbook_fails_only_when_it_is_named(tmp_path, name, save, message):
    save(tmp_path / name)
    (tmp_path / "~$good.xlsx").write_bytes(b"\5owner")
    (tmp_path / "good.csv").write_text("x\n1\n")
    assert read(tmp_path, "good") == {"x": [1]}
    for source in (tmp_path, tmp_path / name):
        with pytest.raises(SourceError, match=message):
            read(source, "t")


def test_without_the_extra(tmp_path, monkeypatch):
    write(tmp_path / "shop.xlsx", {"orders": CLEAN, "items": CLEAN})
    write_xls(tmp_path / "old.xls")
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    for name in ("orders", "old"):
        with pytest.raises(SourceError, match="excel extra"):
            read(tmp_path, name)


def test_a_workbook_gives_the_model_of_its_tables_in_parquet(tmp_path):
    queries = {
        "customers": "SELECT i AS customer_id, 20 + i % 7 * 5.125::DOUBLE AS age, 'abc'[i % 3 + 1] AS tier, "
        "DATE '2024-01-01' + i::INT AS since, i % 2 = 0 AS member FROM range(12) t(i)",
        "orders": "SELECT i % 12 AS customer_id, i * i % 17 / 8 AS total FROM range(40) t(i)",
    }
    (tmp_path / "parquet").mkdir()
    sheets = {}
    for name, query in queries.items():
        rows = duckdb.connect().sql(query)
        rows.write_parquet(str(tmp_path / "parquet" / f"{name}.parquet"))
        sheets[name] = [rows.columns, *rows.fetchall()]
    query = "SELECT age, tier, since, member, total FROM orders JOIN customers USING (customer_id)"
    sources = [write(tmp_path / "shop.xlsx", sheets), tmp_path / "parquet"]
    first, second = (relsql.KMeans(3).fit(relsql.Join(each, query)).to_dict() for each in sources)
    assert first == second
    assert relsql.Join(sources[0]).query == relsql.Join(sources[1]).query


@pytest.mark.slow
def test_a_sheet_is_not_held_in_python(book):
    path = book([list("abcdefghij"), *([row + 0.5] * 10 for row in range(20_000))])
    with closing(open_source(path)) as engine:
        tracemalloc.start()
        table = engine.catalog.lookup(["t"])
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert engine.rows(f"SELECT sum(j) FROM {table.sql}") == [(20_000**2 / 2,)]
    assert peak < 4e6  # of 7.5 MB as objects


def test_an_average_that_fills_a_gap_is_data_and_a_row_of_averages_is_not(tmp_path):
    rows = [["n", "x", "y"], ["a", 1, 5], ["b", 3, 6], ["c", ("=AVERAGE(B2:B3)", 2), 7]]
    rows += [["Mean", ("=AVERAGE(B2:B4)", 2), 6], [None, ("=MAX(B2:B4)", 3), ("=C4", 7)]]
    assert read(write(tmp_path / "t.xlsx", {"A": rows}))["x"] == [1, 3, 2]


def test_the_total_row_of_a_table_is_left_out(tmp_path):
    rows = [["x", "y"], [1, 5], [3, 6], [("=SUBTOTAL(101,Table1[x])", 2)]]
    assert read(write(tmp_path / "t.xlsx", {"A": rows}))["x"] == [1, 3]


def test_a_formula_with_no_result_is_no_key(tmp_path, caplog):
    path = write(tmp_path / "t.xlsx", {"A": [["k", "x"], [1, 5]], "B": [["k", "y"], [("=0+1", ""), 6]]})
    with pytest.raises(SourceError, match="cell A2, has a formula"):
        relsql.Join(path, "SELECT x, y FROM a LEFT JOIN b USING (k)")
    read(path, "B")
    assert '"k" is NULL in every row' in caplog.text


def test_a_query_is_inferred_from_workbooks_whose_sheets_have_the_same_names(tmp_path):
    notes = {"README": [["About"], ["Made by hand"]]}
    write(tmp_path / "shops.xlsx", {"Sheet1": [["shop_id", "area"], [1, 30.5], [2, 40]], **notes})
    write(tmp_path / "orders.xlsx", {"Sheet1": [["shop_id", "total"], [1, 2.5], [2, 3], [2, 4]], **notes})
    with relsql.Join(tmp_path) as join:
        assert sorted(join.columns) == ["area", "total"] and join.sum("area") == 110.5
