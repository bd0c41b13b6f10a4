"""CSV files as people save them load as the clean file does, or say what is ambiguous."""

import bz2
import gzip
import logging
import lzma
import tracemalloc
import zipfile
from contextlib import closing
from datetime import date, datetime, time

import duckdb
import pytest

from relsql.errors import ParameterError, SourceError
from relsql.sources import CsvOptions, open_source

CLEAN = "id,city,total,day\n1,Orléans €,1234.5,2024-01-15\n2,Oslo,,2024-02-01\n3,NA,-0.25,2024-12-31\n"
TYPES = {"id": "BIGINT", "city": "VARCHAR", "total": "DOUBLE", "day": "DATE"}
ROWS = [
    (1, "Orléans €", 1234.5, date(2024, 1, 15)),
    (2, "Oslo", None, date(2024, 2, 1)),
    (3, "NA", -0.25, date(2024, 12, 31)),
]
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def load(tmp_path):
    """Save the content, and give its columns and rows."""

    def load(content, name="t.csv", connection=None, **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        source = open_source(connection, tables={"t": tmp_path / name}, csv=CsvOptions(**options))
        with closing(source) as engine:
            table = engine.catalog.lookup(["t"])
            names = ", ".join(f'"{column.name}"' for column in table.columns)
            rows = engine.rows(f"SELECT {table.row_id}, {names} FROM {table.sql} ORDER BY 1")
        assert [row[0] for row in rows] == list(range(len(rows)))
        return table.columns, [row[1:] for row in rows]

    return load


@pytest.fixture
def column(load):
    """Load the values as the column v, beside one of text."""

    def column(values, delimiter=",", **options):
        columns, rows = load(f"k{delimiter}v\n" + "".join(f'x{delimiter}"{v}"\n' for v in values), **options)
        return columns[1], [row[1] for row in rows]

    return column


FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 unmarked": CLEAN.encode("utf-16-be"),
    "Windows-1252": CLEAN.encode("cp1252"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "mixed line ends": CLEAN.replace("\n", "\r\n", 2),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": SEMICOLONS,
    "Excel's hint": "sep=;\n" + SEMICOLONS,
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "thousands points": SEMICOLONS.replace("1234", "1.234"),
    "title": "Sales, by city\n\n" + CLEAN,
    "padded title": "Sales,,,\nExported:,2024-01-01,,\n,,,\n" + CLEAN,
    "comments": "# made by hand\n" + CLEAN + "# end\n",
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "blank rows": CLEAN.replace("\n", "\n  \n"),
    "padding": CLEAN.replace(",", " ,\t"),
    "upper-case header": CLEAN.replace("id,city,total,day", "ID,CITY,TOTAL,DAY"),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "repeated header": CLEAN.replace("\n3", "\nid,city,total,day\n3"),
    "totals": CLEAN + "Total,,1234.25,\n",
    "NA": CLEAN.replace(",,", ",NA,"),
    "backslash N": CLEAN.replace(",,", ",\\N,"),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
}


@pytest.mark.parametrize("form", FORMS)
def test_form_equals_the_clean_file(load, form):
    columns, rows = load(FORMS[form])
    assert {column.name.lower(): column.type for column in columns} == TYPES
    assert rows == ROWS


@pytest.mark.parametrize("form", ["mixed line ends", "padding", "empty rows", "totals"])
def test_forms_in_a_callers_transaction(load, form):
    assert load(FORMS[form], connection=duckdb.connect().begin())[1] == ROWS


@pytest.mark.parametrize(
    ("values", "kind", "expected"),
    [
        (["1.234", "5.678"], "DOUBLE", [1.234, 5.678]),
        (["1,234", "1,234,567"], "BIGINT", [1234, 1234567]),
        (["1,234", "2,5"], "DOUBLE", [1.234, 2.5]),
        (["98\xa0765,125", "1'000"], "DOUBLE", [98765.125, 1000]),
        (["$1,200.50", "($3.00)", "−2"], "DOUBLE", [1200.5, -3, -2]),
        (["12.5%", "7 %"], "DOUBLE", [0.125, 0.07]),
        (["1E+3", "-inf", "NaN"], "DOUBLE", [1000, float("-inf"), None]),
        (["007", "7", "NA"], "VARCHAR", ["007", "7", None]),
        (["9007199254740993", "9223372036854775807"], "BIGINT", [2**53 + 1, 2**63 - 1]),
        ([str(10**30), str(10**30 + 1)], "HUGEINT", [10**30, 10**30 + 1]),
        (["NA", "NL", "\\N"], "VARCHAR", ["NA", "NL", None]),
        (["A1", "B2", "33"], "VARCHAR", ["A1", "B2", "33"]),
        (["TRUE", "false", "NA"], "BOOLEAN", [True, False, None]),
        (["15/01/2024", "1/2/2024"], "DATE", [date(2024, 1, 15), date(2024, 2, 1)]),
        (["01/15/2024", "1/2/2024"], "DATE", [date(2024, 1, 15), date(2024, 1, 2)]),
        (["01.02.2024", "2024/2/1"], "DATE", [date(2024, 2, 1)] * 2),
        (["1 Feb 2024", "February 1, 2024", "01-FEB-2024"], "DATE", [date(2024, 2, 1)] * 3),
        (["1/15/2024 3:04 PM", "2024-01-15T15:04:00.0"], "TIMESTAMP", [datetime(2024, 1, 15, 15, 4)] * 2),
        (["2024-01-15", "2024-01-15 00:00:00"], "TIMESTAMP", [datetime(2024, 1, 15)] * 2),
        (["9:05", "12:00:01.5 am"], "TIME", [time(9, 5), time(0, 0, 1, 500000)]),
    ],
)
def test_spellings(column, values, kind, expected):
    found, rows = column(values)
    assert (found.type, found.problem, rows) == (kind, None, expected)


@pytest.mark.parametrize(
    "other", ["1970-01-01 03:00:00+02:00", "1970-01-01T03:00+0200", "1 Jan 1970 1:00 UTC"]
)
def test_time_zones(tmp_path, other):
    (tmp_path / "t.csv").write_text(f"at\n1970-01-01T01:00:00Z\n{other}\n")
    with closing(open_source(tmp_path)) as engine:
        assert engine.rows(f'SELECT epoch("at") FROM {engine.catalog.lookup(["t"]).sql}') == [(3600,)] * 2


@pytest.mark.parametrize(
    ("values", "delimiter", "line", "flag", "option", "expected"),
    [
        (["1", "2o", "3"], ",", 3, "--csv-null=2o", {"null_values": ["2o"]}, [1, None, 3]),
        (["1", "2", "3+"], ",", 4, "--csv-text v", {"text_columns": ["T.V"]}, ["1", "2", "3+"]),
        (["5", "1.234"], ";", 3, "--csv-decimal", {"decimal": ","}, [5, 1234]),
        (["5", "1,234"], ",", 3, "--csv-decimal", {"decimal": ","}, [5, 1.234]),
        (["1.5", "2,5", "3.5"], ";", 3, "decimal mark", {"null_values": "2,5"}, [1.5, None, 3.5]),
        (["$1", "$2", "€3"], ",", 4, "unit", {"text_columns": "v"}, ["$1", "$2", "€3"]),
        (["1" * 50], ",", 2, "too long", {"text_columns": "v"}, ["1" * 50]),
        (["01/02/2024"], ",", 2, "%d/%m/%Y", {"date_format": "%m/%d/%Y"}, [date(2024, 1, 2)]),
        (["1/2/2024 3:00"], ",", 2, "%Y %H:%M", {"date_format": "%d/%m/%Y"}, [datetime(2024, 2, 1, 3)]),
        (["15-Jan-24"], ",", 2, "%d-%b-%y", {"date_format": "%d-%b-%y"}, [date(2024, 1, 15)]),
        (
            ["2024-02-30", "2024-02-01"],
            ",",
            2,
            "valid",
            {"null_values": "2024-02-30"},
            [None, date(2024, 2, 1)],
        ),
    ],
)
def test_what_is_ambiguous_is_named_and_can_be_settled(
    column, values, delimiter, line, flag, option, expected
):
    found, rows = column(values, delimiter)
    assert (found.type, rows) == ("VARCHAR", values)
    assert f't.csv, line {line}, column "v": {values[line - 2]!r}' in found.problem
    assert flag in found.problem
    found, rows = column(values, delimiter, **option)
    assert (found.problem, rows) == (None, expected)


def test_other_columns_settle_an_ambiguous_column(load):
    _, rows = load("a;b;c;d\n1.234;2,5;01/02/2024;01/31/2024\n")
    assert rows == [(1234, 2.5, date(2024, 1, 2), date(2024, 1, 31))]


def test_a_date_format_leaves_other_integers_alone(load):
    assert load("n,day\n202411,20240131\n", date_format="%Y%m%d")[1] == [(202411, date(2024, 1, 31))]


def test_lines_are_counted_as_an_editor_does(load):
    columns, _ = load('Title\n\nnote,v\n"two\nlines",1\n\n,\nb,2\nc,oops\n')
    assert "line 9," in columns[1].problem


def test_every_row_decides_the_type(load):
    _, rows = load("x,key\n" + "1,7\n" * 50_000 + "2.6,007\n")
    assert rows[-2:] == [(1, "7"), (2.6, "007")]


def test_guessed_columns_keep_their_text(tmp_path):
    (tmp_path / "t.csv").write_text("__text_0,__position\n 1.50 ,a\nNA,b\n")
    with closing(open_source(tmp_path)) as engine:
        table = engine.catalog.lookup(["t"])
        texts = ", ".join(column.text for column in table.columns)
        assert engine.rows(f"SELECT {table.row_id}, {texts} FROM {table.sql}") == [
            (0, "1.50", "a"),
            (1, None, "b"),
        ]


@pytest.mark.parametrize(
    ("content", "options", "names", "count"),
    [
        (",a,A,it's\n0,1,2,3\n", {}, ["column0", "a", "A_1", "it's"], 1),
        ("country,2019,2020\nNO,1.5,2.5\nSE,2,3\n", {}, ["country", "2019", "2020"], 2),
        ("name\nAnn\nBo; Jr\nCy\nname\n", {}, ["name"], 4),
        ("id,,x\nann,b,c\nbo,d,e\n", {}, ["id", "column1", "x"], 2),
        ("Exported:,today,\na,b,c\n1,2,3\n", {}, ["a", "b", "c"], 1),
        ("a,b\n", {}, ["a", "b"], 0),
        ("1,2\n3,4\n", {"header_line": 0}, ["column0", "column1"], 2),
        ("x,y\na,b\n1,2\n", {"header_line": 2}, ["a", "b"], 1),
        ("a  b\n1  2\n", {"delimiter": " "}, ["a", "b"], 1),
        ("город,b\nМосква,1\n".encode("cp1251"), {"encoding": "cp1251"}, ["город", "b"], 1),
        ("firm,sales\nBP,1\nShell,2\nTotal,5\n", {}, ["firm", "sales"], 3),
        ("a,b\n1," + "x" * 200_000 + "\n", {}, ["a", "b"], 1),
    ],
    ids=range(12),
)
def test_layouts(load, content, options, names, count):
    columns, rows = load(content, **options)
    assert ([column.name for column in columns], len(rows)) == (names, count)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("1,2\n3,4\n", "no header.*--csv-header-line"),
        ("a,b\n1,2\n3,4,5\n6,7\n", "line 3, has 3 values where the header has 2"),
        ("a,b\n1,2\n3,4\n5\n", "line 4, has 1 value "),
        ('a,b\n1,"x\n3,4\n', "line 2, has a quote"),
        ("a,b\n1,Москва\n".encode("cp1251"), "line 2.*--csv-encoding"),
        ("a,b\n1,é\n".encode() + b"2,\xe9\n", "line 3.*--csv-encoding"),
        (gzip.compress(CLEAN.encode())[:-9], "damaged"),
        (b"PK\3\4 workbook", "Save it as CSV"),
    ],
    ids=range(9),
)
def test_bad_files(load, content, message):
    with pytest.raises(SourceError, match=message):
        load(content)


@pytest.mark.parametrize(
    "option",
    [{"encoding": "x"}, {"delimiter": ";;"}, {"decimal": ";"}, {"date_format": "%Q"}, {"header_line": -1}],
)
def test_bad_options(load, option):
    with pytest.raises(ParameterError, match="--csv-" + next(iter(option)).replace("_", "-")):
        load(CLEAN, **option)


def test_zip_archives(tmp_path):
    with zipfile.ZipFile(tmp_path / "One.CSV.zip", "w") as archive:
        archive.writestr("export.txt", "x\n1\n")
        archive.writestr("__MACOSX/._export.txt", "")
    with zipfile.ZipFile(tmp_path / "many.zip", "w") as archive:
        for member, value in {"core/a.csv": 2, "core/b.csv": 0, "old/a.csv": 3, "core/notes.txt": 0}.items():
            archive.writestr(member, f"x\n{value}\n")
    (tmp_path / "B.CSV").write_text("x\n4\n")
    with closing(open_source(tmp_path)) as engine:
        assert engine.catalog.names() == ["a", "B", "One"]
        tables = [engine.catalog.lookup(name.split(".")) for name in ("one", "a", "old.a", "b")]
        assert [engine.rows(f"SELECT x FROM {table.sql}")[0][0] for table in tables] == [1, 2, 3, 4]


def test_a_file_is_parsed_once_and_not_held_in_python(tmp_path, caplog):
    (tmp_path / "t.csv.gz").write_bytes(
        gzip.compress(("Title\na,b\n" + f"1,{'é' * 999}\n" * 12_000).encode())
    )
    with closing(open_source(tmp_path)) as engine, caplog.at_level(logging.DEBUG, "relsql.sql"):
        tracemalloc.start()
        table = engine.catalog.lookup(["t"])
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert engine.catalog.lookup(["T"]) is table
        assert engine.rows(f"SELECT sum(a) FROM {table.sql}") == [(12_000,)]
    assert caplog.text.count("read_csv") == 1
    assert peak < 10e6  # of 24 MB


def test_a_guessed_code_page_is_never_silent(load, caplog):
    polish = "id,city\n1,Oslo\n2,Wrocław\n".encode("cp1250")
    load(polish)
    assert "read as Windows-1252: '2,Wroc³aw'" in caplog.text
    caplog.clear()
    assert load(polish, encoding="cp1250")[1] == [(1, "Oslo"), (2, "Wrocław")]
    assert not caplog.text


@pytest.mark.parametrize(
    ("encoding", "cities"),
    [("cp1251", "Москва Казань Самара"), ("gbk", "北京 上海 广州"), ("cp932", "さいたま つくば 東京")],
)
def test_the_likeliest_code_page_is_suggested(load, encoding, cities):
    content = "id,city\n" + "".join(f"1,{city}\n" for city in cities.split() * 20)
    with pytest.raises(SourceError, match=f"line 2.*--csv-encoding {encoding} "):
        load(content.encode(encoding))


def test_column_names_differ_as_they_do_in_duckdb(load):
    columns, rows = load("É,é,Ü\n1,2,3\n", text_columns=["é", "t.ü"])
    assert ([column.name for column in columns], rows) == (["É", "é", "Ü"], [(1, "2", "3")])
