"""A file of centres is read as a source's CSV file is, and relsql's own output under any options."""

import numpy as np
import pytest

import relsql
from relsql.cli import centres, run


def read_centres(tmp_path, text, codec="utf-8", **options):
    (path := tmp_path / "centres.csv").write_bytes(text.encode(codec))
    found = centres.from_file(path, relsql.CsvOptions(**options))
    return np.column_stack([found["x"], found["y"]]).tolist()


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("x,y\n1.125,-2.5\n", "utf-8"),
        ("x,y\n1.125,-2.5\n# end\n", "utf-16-le"),
        ('x,y,a|b\n"1.125" ,-2.5,c|d\n', "utf-8"),
        ("x,y,,,\n1.125,-2.5,a,b,c\n", "utf-8"),
        ("\r\n y , x ,note\r\n\r\n-2.5, 1.125,n/a\r\n,,\r\n", "utf-8-sig"),
        ("x\ty\t\n1.125\t−2.5\t\n", "utf-16"),
        ('x;y;"a, b, c"\n1,125;-2,5;\n', "utf-8"),
    ],
)
def test_centres_as_spreadsheets_save_them(tmp_path, text, encoding):
    assert read_centres(tmp_path, text, encoding) == [[1.125, -2.5]]


def test_centres_may_hold_dates_and_booleans(tmp_path):
    assert read_centres(tmp_path, "x,y\n1970-01-02,true\n1970-01-01 02:00:00+01,false") == [
        [86_400, 1],
        [3_600, 0],
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y\n", "no centres"),
        ("x,y\n1,2\n\n3,n/a\n", 'line 4, column "y": the value is missing'),
        ("x,y\n1,inf\n", "line 2, .*'inf' is not a finite number"),
        ("x,y\n1,5,2\n", "line 2, has 3 values"),
        ("x;y\n1.250;3\n", "line 2, .*'1.250' .*--csv-decimal"),
        ('x,y\n"1,250",3\n', "line 2, .*'1,250' .*--csv-decimal"),
        ("x,y,x\n1,2,3\n", '"x" twice'),
    ],
)
def test_centres_that_are_wrong_or_ambiguous(tmp_path, text, message):
    with pytest.raises(relsql.ParameterError, match=message):
        read_centres(tmp_path, text)


def test_centres_whose_columns_differ_only_in_case(tmp_path, capsys):
    (tmp_path / "t.csv").write_text("kind,x\na,1\nA,1\n")
    (tmp_path / "c.txt").write_text("label,kind=a,kind=A,X\nfirst,1,0,1\n")
    source, avoided = str(tmp_path / "t.csv"), str(tmp_path / "c.txt")
    assert run(["sample", source, "--query", "SELECT * FROM t", "-n", "30", "--away-from", avoided]) == 0
    assert capsys.readouterr().out.splitlines()[1:] == ["A,1"] * 30


GERMAN = {"delimiter": ";", "decimal": ",", "header_line": 2, "encoding": "cp1250", "text_columns": "x"}


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ('Centres of 2024\nx,y\nkg,USD\n1.5,"$90,000 "\n', {}, [1.5, 90_000]),
        ("x;y\n1.250;3,5\n", {}, [1250, 3.5]),
        ("Środki\nx;y\n1.250;3\n", GERMAN, [1250, 3]),
        ("x y\n02.01.70 3\n", {"delimiter": " ", "date_format": "%d.%m.%y"}, [86_400, 3]),
        ("cluster,size,x,y\n0,5.0,1.125,007\n1,2.0,1.125,007\n", GERMAN, [1.125, 7]),
    ],
    ids=["title and units", "other column", "options", "date format", "own output"],
)
def test_centres_are_read_with_the_options_of_the_run(tmp_path, text, options, expected):
    assert read_centres(tmp_path, text, options.get("encoding", "utf-8"), **options)[0] == expected


def test_a_plain_file_overrules_the_decimal_mark_with_a_warning(tmp_path, caplog):
    assert read_centres(tmp_path, "x,y\n1.125,3\n", decimal=",") == [[1.125, 3]]
    assert caplog.text.count("despite --csv-decimal") == 1
