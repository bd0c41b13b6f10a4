"""JSON objects are rows, and each key's type is decided from all of them."""

import json
from datetime import date, datetime

import duckdb
import pytest

from relsql.errors import SourceError
from tests.sources.formats.support import read, write

OBJECTS = [{"id": 1, "city": "Orléans"}, {"city": None, "id": 2}]
LINES = "".join(json.dumps(each, ensure_ascii=False) + "\n" for each in OBJECTS)


def lines(*objects):
    return "".join(json.dumps(each) + "\n" for each in objects)


def test_every_shape_and_encoding_can_be_a_part(tmp_path):
    files = {
        "part-0.jsonl": "\ufeff" + LINES.replace("\n", "\r\n\r\n"),
        "part-1.ndjson": LINES.rstrip().encode("utf-16"),
        "part-2.json": json.dumps(OBJECTS, indent=1),
        "part-3.json": "\n".join(json.dumps(each, indent=1) for each in OBJECTS),
        "part-4.json": "[]",
        "part-5.json": "\n",
    }
    assert read(write(tmp_path, files)) == (
        {"id": "BIGINT", "city": "VARCHAR"},
        [(1, "Orléans"), (2, None)] * 4,
    )


@pytest.mark.parametrize("borrowed", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_types(tmp_path, borrowed):
    columns = {
        "big": ("HUGEINT", [2**70 + 1, -1], [2**70 + 1, -1]),
        "fraction": ("DOUBLE", [1.234, float("nan")], [1.234, None]),
        "widened": ("DOUBLE", [1, 1e-7], [1, 1e-7]),
        "mixed": ("BIGINT", [1, "2"], [1, 2]),
        "marked": ("BIGINT", [1, "NA"], [1, None]),
        "code": ("VARCHAR", ["12", "NA"], ["12", "NA"]),
        "text": ("VARCHAR", [" a ", ""], [" a ", ""]),
        "flag": ("BOOLEAN", [True, None], [True, None]),
        "day": ("DATE", ["2024-01-31", None], [date(2024, 1, 31), None]),
        "at": ("TIMESTAMP", ["2024-01-31T10:00:00", None], [datetime(2024, 1, 31, 10), None]),
        "a/b~'": ("DOUBLE[]", [[1, 2.5], None], [[1, 2.5], None]),
        "user": (
            "STRUCT(age BIGINT, tag VARCHAR)",
            [{"age": 3}, {"tag": "x"}],
            [{"age": 3, "tag": None}, {"age": None, "tag": "x"}],
        ),
    }
    text = lines(*({name: values[row] for name, (_, values, _) in columns.items()} for row in (0, 1)))
    path = write(tmp_path, {"t.jsonl": text}) / "t.jsonl"
    types, rows = read(path, duckdb.connect() if borrowed else None, decimal=",")
    assert types == {name: sql_type for name, (sql_type, _, _) in columns.items()}
    assert rows == list(zip(*(expected for *_, expected in columns.values()), strict=True))


def test_a_key_that_comes_late_or_in_another_case(tmp_path):
    text = lines({"x": 1}) * 30_000 + lines({"X": 2.5, "late": 7, "a": 1, "A": 2})
    types, rows = read(write(tmp_path, {"t.jsonl": text}) / "t.jsonl")
    assert types == {"x": "DOUBLE", "late": "BIGINT", "a": "BIGINT", "A_1": "BIGINT"}
    assert (rows[0], rows[-1]) == ((1, None, None, None), (2.5, 7, 1, 2))


def test_a_stray_word_is_traced_to_its_line(tmp_path):
    write(tmp_path, {"a.jsonl": lines({"x": 1, "y": 1}), "b.jsonl": '{"x": 2}\n\n{"x": "two", "y": "2,5"}'})
    problems = read(tmp_path)[0]
    assert "b.jsonl, line 3, column \"x\": 'two' is not a number" in problems["x"]
    assert "'2,5' has a decimal comma" in problems["y"]


@pytest.mark.parametrize(
    "text, message",
    [
        ('{"x": 1}\n\n{"x": \n{"x": 3}\n', "line 3, is not a whole JSON object"),
        ('{"x": 1}\n[2]\n', "line 2, is not a whole JSON object"),
        ('{"x": 1}\n{"x": 1, "x": 2}\n', "line 2, has the same key twice"),
        ('[{"x": 1},\n{"x" 2}]', "line 2, cannot be read as JSON"),
        ('{\n"x": 1}\n{"x": ', "line 3, cannot be read as JSON"),
        ('[{"x": 1},\n', "is cut short"),
        ("", "is empty"),
    ],
)
def test_broken_files(tmp_path, text, message):
    with pytest.raises(SourceError, match=rf"t\.json,? {message}"):
        read(write(tmp_path, {"t.json": text}) / "t.json")
