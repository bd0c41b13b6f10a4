"""Files as other programs name and write them."""

import pytest

import relsql
from relsql.errors import SourceError
from tests.sources.formats.support import read, write


@pytest.mark.parametrize(
    "name",
    [
        "data_{}.csv",
        "data_0_{}_0.csv",
        "x-00000000000{}.csv",
        "000{}_part_00",
        "run-1-part-r-0000{}",
        "{}.part",
    ],
)
def test_a_folder_of_exported_parts_is_one_table(tmp_path, name):
    folder = write(tmp_path / "sales", {name.format(0): "x\n1.5\n", name.format(1): "x\n2.5\n"})
    with relsql.Join(folder) as join:
        assert join.sum("x") == 4


def test_numbered_files_stay_tables_and_the_folder_unites_them(tmp_path):
    folder = write(tmp_path / "sales", {"data_1.csv": "x\n1\n", "data_2.csv": "x\n2\n"})
    with relsql.Join(folder, "SELECT sales.x + data_2.x AS y FROM sales, data_2") as join:
        assert join.sum("y") == 7
    with pytest.raises(relsql.Error, match="No key links data_2 to data_1"):
        relsql.Join(folder)


def test_parts_are_read_in_the_order_of_their_numbers(tmp_path):
    write(tmp_path, {f"data_{number}.csv": f"x\n{number}\n" for number in (1, 2, 10)})
    assert read(tmp_path)[1] == [(1,), (2,), (10,)]


def test_a_glob_of_folders_says_how_to_reach_their_files(tmp_path):
    write(tmp_path, {"2024/a.csv": "x\n1\n"})
    with pytest.raises(SourceError, match=r"matches only folders.*20\*/\*\*"):
        read(tmp_path / "20*")


def test_one_part_does_not_settle_the_decimal_mark_of_another(tmp_path):
    write(tmp_path, {"a.csv": "x,y\n1.5,1\n", "b.csv": "x;y\n1.234;2,5\n"})
    assert "b.csv, line 2" in read(tmp_path)[0]["x"]


def test_a_part_of_one_row_has_its_total_left_out(tmp_path):
    write(tmp_path, {"a.csv": "n,x\na,1\nb,2\nTotal,3\n", "b.csv": "n,x\nc,5\nTotal,5\n"})
    assert read(tmp_path)[1] == [("a", 1), ("b", 2), ("c", 5)]


def test_a_total_that_is_kept_is_warned_of(tmp_path, caplog):
    write(tmp_path, {"t.csv": "n,x\na,1\nb,2\nEast Total,3\nGrand Total,3\n"})
    assert len(read(tmp_path / "t.csv")[1]) == 4 and "labelled as a total" in caplog.text


@pytest.mark.parametrize("mark", ["(D)", "[x]", "(blank)", "T"])
def test_a_first_row_of_marks_is_not_units(tmp_path, mark):
    write(tmp_path, {"t.csv": f"n,x,y\nAda,{mark},{mark}\nBo,1,2\nCy,3,4\n"})
    types, rows = read(tmp_path / "t.csv")
    assert len(rows) == 3 and "line 2" in types["x"]


@pytest.mark.parametrize(
    "text, expected",
    [
        ('"x" "s"\n"1" 1.5 "a \\"b\\" c"\n"2" 2.5 "d"\n', {"x": 1.5, "s": 'a "b" c', "column0": 1}),
        ('"x"\t"s"\n"p"\t1.5\t"a b"\n"q"\t2.5\t"d"\n', {"x": 1.5, "s": "a b", "column0": "p"}),
        ("     x  y\n0  1.5  2\n1  2.5  3\n", {"x": 1.5, "y": 2, "column0": 0}),
        ("# made on Monday\n# x y\n1.5e+00 2\n2.5e+00 3\n", {"x": 1.5, "y": 2}),
        ("Results\nx y\n1.5 2\n2.5 3\n", {"x": 1.5, "y": 2}),
        ("x    s\n---  ----\n1.5  a\n2.5  b\n", {"x": 1.5, "s": "a"}),
        ("x\x01s\n1.5\x01a, b\n2.5\x01c\n", {"x": 1.5, "s": "a, b"}),
    ],
    ids=["R", "R with tabs", "pandas", "numpy", "title", "rule", "Hive"],
)
def test_delimited_text(tmp_path, text, expected):
    types, rows = read(write(tmp_path, {"t.txt": text}) / "t.txt")
    assert len(rows) == 2 and dict(zip(types, rows[0], strict=True)) == expected


def test_json_is_not_taken_for_delimited_text(tmp_path):
    with pytest.raises(SourceError, match="holds JSON"):
        read(write(tmp_path, {"t.txt": '{"a":1,"b":2}\n{"a":3,"b":4}\n'}) / "t.txt")
