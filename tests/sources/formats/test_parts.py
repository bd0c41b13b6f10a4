"""Several files are one table, whether a folder holds them or a glob matches them."""

import gzip
import io
import logging
import zipfile
from datetime import date

import duckdb
import pytest

import relsql
from relsql.cli import run
from relsql.errors import SourceError
from relsql.sources import open_source
from tests.sources.formats.support import read, write


def zipped(text):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("inner.csv", text)
    return buffer.getvalue()


@pytest.mark.parametrize("borrowed", [False, True])
def test_each_part_keeps_its_layout_and_types_are_decided_once(tmp_path, caplog, borrowed):
    files = {
        "a.csv": "city,n,day\r\nOslo,1,01/02/2024\r\nBern,2,03/02/2024\r\nTotal,3,\r\n",
        "b.csv": "March;;\nDAY;N;City\n31/03/2024;4;Orléans\n".encode("utf-16"),
        "c.csv.gz": gzip.compress(b"city,n,day\nRome,5.5,\n"),
        "d.csv.zip": zipped("n\tcity\tlate\n6\tRiga\ttrue\n"),
        "empty.csv": "",
        "blank.csv": '""\n',
        "header.csv": "city,n,day\n",
        "_SUCCESS": "",
        ".a.csv.crc": "crc",
        "README.txt": "The sales.",
    }
    types, rows = read(write(tmp_path, files), duckdb.connect() if borrowed else None)
    assert types == {"city": "VARCHAR", "n": "DOUBLE", "day": "DATE", "late": "BOOLEAN"}
    assert rows == [
        ("Oslo", 1, date(2024, 2, 1), None),
        ("Bern", 2, date(2024, 2, 3), None),
        ("Orléans", 4, date(2024, 3, 31), None),
        ("Rome", 5.5, None, None),
        ("Riga", 6, None, True),
    ]
    assert "a.csv holds totals" in caplog.text and 'lacks the column "late"' in caplog.text
    assert "leaves out" not in caplog.text


def test_parts_of_one_layout_have_their_own_totals_and_units(tmp_path):
    rows = "Oslo,1\nBern,2\nTotal,{}\n"
    files = {f"{n}.csv": "city,mass\n" + text for n, text in enumerate([rows.format(3), rows.format(9)])}
    files["2.csv"] = "city,mass\n,kg\n" + rows.format(3)
    assert [kg for _, kg in read(write(tmp_path, files))[1]] == [1, 2, 1, 2, 9, 1, 2]


@pytest.mark.parametrize("extension, text", [("csv", "x,year\n{},1\n"), ("jsonl", '{{"x": {}, "year": 1}}')])
def test_folders_give_columns(tmp_path, extension, text):
    folders = ["year=2023/city=New%20York", "year=2024/city=007", "year=__HIVE_DEFAULT_PARTITION__"]
    write(tmp_path, {f"{folder}/part-0.{extension}": text.format(n) for n, folder in enumerate(folders)})
    types = {"x": "BIGINT", "year": "BIGINT", "city": "VARCHAR"}
    assert read(tmp_path) == (types, [(0, 2023, "New York"), (1, 2024, "007"), (2, None, None)])
    assert read(tmp_path / "year=2024/*/*")[1] == [(1, 2024, "007")]


@pytest.mark.parametrize("point, comma", [("1.125", "2,5"), ("2.5", "1,125")])
def test_one_parts_decimal_mark_does_not_make_thousands_of_anothers(tmp_path, point, comma):
    write(tmp_path, {"a.csv": f"n,x\n1,{point}\n", "b.csv": f"n;x\n1;{comma}\n"})
    assert "125' may have a decimal mark or a thousands separator" in read(tmp_path)[0]["x"]


def test_a_bad_value_is_traced_to_its_part_and_line(tmp_path):
    write(
        tmp_path, {"a.csv": "x,y\n1,1\n2,2\nTotal,3\n", "b.csv": "y;x\n1;1\n", "c.csv": "x,y\n1,1\n\n2,2o\n"}
    )
    assert "c.csv, line 4, column \"y\": '2o' is not a number" in read(tmp_path)[0]["y"]


@pytest.mark.parametrize(
    "files, pattern, message",
    [
        ({"a.csv": "x,y\n1,2\n", "b.csv": "x,y\n1,2\n3\n"}, "", r"b\.csv, line 3, has 1 value"),
        ({"a.csv": "x,y\n1,2\n", "b.csv": "3,4\n5,6\n"}, "", r"b\.csv seems to have no header"),
        ({"a.csv": "x\n1\n", "b.csv": "y\n1\n"}, "", r"b\.csv has no column in common with .*a\.csv"),
        ({"a.csv": "x\n1\n", "b.jsonl": '{"x": 1}'}, "*", "several formats, such as a.csv and b.jsonl"),
        ({"a.csv": "x,n\n1,2\n", "n=1/b.csv": "x\n1\n"}, "", r"a\.csv is in no n= folder"),
        ({"a.csv": "", "b.csv": "\n"}, "", "is empty"),
        ({"a.csv": "x\n1\n"}, "*.tsv", "matches no file"),
        ({"a.xlsx": "x"}, "*.xlsx", "Give a workbook or a database by itself"),
    ],
)
def test_parts_that_are_refused(tmp_path, files, pattern, message):
    with pytest.raises(SourceError, match=message):
        read(write(tmp_path, files) / pattern)


def test_what_is_left_out_is_warned_of(tmp_path, caplog):
    files = {
        "a/1.csv": "x\n1\n",
        "_temporary/2.csv": "x\n2\n",
        "a/schema.json": "{}",
        "a/3.csv.bak": "x\n3\n",
    }
    (write(tmp_path, files) / "latest").symlink_to("a")
    for path in (tmp_path, tmp_path / "**"):
        caplog.clear()
        assert read(path)[1] == [(1,)]
        assert all(name in caplog.text for name in ("_temporary", "schema.json", "3.csv.bak"))


def test_a_glob_is_a_source_an_added_table_and_a_name_in_from(tmp_path, monkeypatch):
    folder = write(
        tmp_path / "in [old]", {"sales_1.csv": "x\n1\n", "sales_2.csv": "x\n2\n", "other.csv": "x\n9\n"}
    )
    monkeypatch.chdir(folder)
    assert relsql.Join(folder / "sales_*.csv", "FROM sales").sum("x") == 3
    assert relsql.Join({"t": "sales_[12].csv"}, "FROM t").sum("x") == 3
    assert relsql.Join(duckdb.connect(), "SELECT x FROM 'sales_?.csv'").sum("x") == 3
    write(folder, {"sales_[12].csv": "x\n7\n"})
    assert read("sales_[12].csv")[1] == [(7,)]


def test_a_glob_that_the_shell_expanded_should_be_quoted(tmp_path, capsys):
    names = ["year=1/a.csv", "year=2/b.csv"]
    write(tmp_path, dict.fromkeys(names, "x\n1\n"))
    assert run(["count", *(str(tmp_path / name) for name in names)]) == 2
    assert f"quote it, as in '{tmp_path}/year=*/*.csv'" in capsys.readouterr().err


@pytest.mark.parametrize("pattern", ["", "*.csv"])
def test_parts_are_listed_for_each_call_and_may_not_change_during_one(tmp_path, pattern):
    path = write(tmp_path, {"a.csv": "x\n1\n"}) / pattern
    with relsql.Join({"t": path}, "FROM t") as join:
        write(tmp_path, {"b.csv": "x\n2\n"})
        assert join.sum("x") == 3
    engine = open_source({"t": path})
    engine.catalog.lookup(["t"])
    write(tmp_path, {"c.csv": "x\n3\n"})
    engine.catalog.check_unchanged()
    write(tmp_path, {"a.csv": "x\n10\n"})
    with pytest.raises(SourceError, match=r"a\.csv was changed"):
        engine.catalog.check_unchanged()
    engine.close()


@pytest.mark.slow
def test_the_statements_do_not_grow_with_the_parts(tmp_path, caplog):
    caplog.set_level(logging.DEBUG, "relsql")
    statements = []
    for count in (2, 1000):
        caplog.clear()
        write(tmp_path, {f"n={n}/0.csv": f"x,y\n{n},1\n" for n in range(count)})
        assert sorted(read(tmp_path)[1]) == [(n, 1, n) for n in range(count)]
        statements.append(len(caplog.records))
    assert statements[0] == statements[1] > 0
