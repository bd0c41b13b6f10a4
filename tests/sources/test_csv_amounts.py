"""Amounts of money keep their size and sign, and a row of units is told from a row of data."""

from contextlib import closing

import pytest

from relsql.sources import CsvOptions, open_source
from relsql.sources.csv.layout import detect_layout


def read_columns(tmp_path, columns, delimiter=",", **options):
    """Save lists of values as the columns of a file. Give each one's values, or else its problem."""
    rows = [[f"v{index}" for index in range(len(columns))], *zip(*columns, strict=True)]
    lines = (delimiter.join(f'"{cell}"' for cell in (*row, "x")) + "\n" for row in rows)
    (tmp_path / "t.csv").write_text("".join(lines), encoding="utf-8")
    with closing(open_source(tmp_path, csv=CsvOptions(**options))) as engine:
        table = engine.catalog.lookup(["t"])
        found = engine.rows(
            f"SELECT {', '.join(rows[0])} FROM {table.sql} ORDER BY {table.row_id}",
        )
    return [each.problem or list(values) for each, *values in zip(table.columns[:-1], *found, strict=True)]


SURE = {
    ("$90,000 ", "$5"): [90_000, 5],
    ("£1,234", "-£2,345"): [1234, -2345],
    ("US$ 90,000", "US$-1"): [90_000, -1],
    ("90,000\xa0USD", "USD 7"): [90_000, 7],
    ("¥1,980", "¥-"): [1980, 0],
    ("₹1,00,000", "₹5"): [100_000, 5],
    (" $ (1,234)", " $ -   "): [-1234, 0],
    ("($ 1,234.50)", "- $3"): [-1234.5, -3],
    ("1\u202f234,50\xa0€", "(2,00 €)"): [1234.5, -2],
    ("5,25- €", "- €"): [-5.25, 0],
    ("R$ 1.234,56", "–R$\xa02"): [1234.56, -2],
    ("1.200,- €", "12,– €"): [1200, 12],
    ("CHF 1'200.-", "CHF 3.50"): [1200, 3.5],
    ("12 500 kr", "9 kr"): [12_500, 9],
    ("(12.5%)", "(3)%"): [-0.125, -0.03],
    ("$1,234", "$2,5"): [1.234, 2.5],
    ("CAD101", "CAD102"): ["CAD101", "CAD102"],
    ("5$3", "1%2"): ["5$3", "1%2"],
}


@pytest.mark.parametrize("delimiter", ",;")
def test_amounts_that_mean_the_same_in_any_file(tmp_path, delimiter):
    assert read_columns(tmp_path, list(SURE), delimiter) == list(SURE.values())


AMBIGUOUS = ["$90,000", "$90.000", "$3.459", "€90,000", "90.000 €", "1,659 €", "€1.659"]


@pytest.mark.parametrize(
    ("delimiter", "other", "options", "expected"),
    [
        (",", "2", {}, [90_000, None, 3.459, 90_000, None, None, None]),
        (";", "2", {}, [90_000, None, None, None, 90_000, None, None]),
        (";", "2,5", {}, [90_000, 90_000, 3459, None, 90_000, 1.659, 1659]),
        (",", "2.5", {}, [90_000, None, 3.459, 90_000, None, 1659, 1.659]),
        (",", "2", {"decimal": ","}, [90, 90_000, 3459, 90, 90_000, 1.659, 1659]),
    ],
)
def test_three_digits_after_a_mark(tmp_path, delimiter, other, options, expected):
    *found, _ = read_columns(tmp_path, [[each] for each in (*AMBIGUOUS, other)], delimiter, **options)
    assert [None if "--csv-decimal" in each else each[0] for each in found] == expected


def first_data_line(tmp_path, second_line, **options):
    (path := tmp_path / "t.csv").write_text(
        f"site,mass,speed\n{second_line}\nOslo,$1.5,2\nRome,$3,4\n", encoding="utf-8"
    )
    return detect_layout(path, "t.csv", CsvOptions(**options)).skip + 1


@pytest.mark.parametrize(
    "line",
    [",kg,m/s", "-,[t],(km h-1)", "unit,°C,%", "name,mg/L,m s-1", ",,years", "site,USD,", ",(1/s),[-]"],
)
def test_units_are_left_out_with_a_warning(tmp_path, caplog, line):
    assert first_data_line(tmp_path, line) == first_data_line(tmp_path, line, header_line=1) == 3
    assert "t.csv, line 2, holds units" in caplog.text


@pytest.mark.parametrize(
    "line",
    [
        "Bern,1,2",
        "Bern,l,2",
        "Bern,m,",
        "Bern,NA,NA",
        ",n/a,-",
        ",2o,kg",
        ",(5),(6)",
        ",unknown,tbd",
        "Bern,,",
    ],
)
def test_a_first_row_of_data_is_kept_whatever_its_typos(tmp_path, line):
    assert first_data_line(tmp_path, line) == 2


def test_a_marker_of_missing_values_is_no_unit(tmp_path):
    assert first_data_line(tmp_path, "Bern,m,m", null_values="m") == 2


def test_a_file_with_units_has_numbers(tmp_path):
    (tmp_path / "t.csv").write_text("Run 7\ntime;mass\n[s];[kg]\n1;2,5\n2;(3,5)\nTotal;(1,0)\n")
    with closing(open_source(tmp_path)) as engine:
        assert engine.rows(f"SELECT sum(time), sum(mass) FROM {engine.catalog.lookup(['t']).sql}") == [
            (3, -1)
        ]
