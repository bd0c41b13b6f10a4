"""A frame's values reach the engine unchanged."""

import datetime as dt
import subprocess
import sys
from decimal import Decimal

import duckdb
import numpy as np
import pandas as pd
import pytest

import relsql

DAY, NOON = dt.date(2024, 1, 1), dt.datetime(2024, 1, 1, 12)
LONG = [dt.timedelta(days=400), dt.timedelta(days=-800, microseconds=7), None]
KEY = 2**60 + 1


def values_of(column, expression="x"):
    """The distinct values, as text, that a join reads from a pandas column."""
    frame = pd.DataFrame({"x": column})
    with relsql.Join({"t": frame}, "SELECT x FROM t") as join:
        values, _ = join.count(by=f"CAST({expression} AS TEXT)").values()
    return set(values.tolist())


def one_among_many(usual, odd):
    """A column of Python objects whose one odd value lies outside the sample that DuckDB would look at."""
    return pd.Series([usual] * 5003 + [odd] + [usual] * 4996, dtype=object)


@pytest.mark.parametrize("dtype", ["timedelta64[ns]", "timedelta64[us]", "category", object])
def test_a_duration_of_over_a_year_keeps_its_length(dtype):
    expected = {"34560000.0", "-69119999.999993", None}
    assert values_of(pd.Series(LONG).astype(dtype), "round(epoch(x), 6)") == expected


def test_a_fit_on_durations_agrees_with_predict_in_memory():
    frame = pd.DataFrame({"x": pd.to_timedelta([400, 400, 404], unit="D")})
    with relsql.Join({"t": frame}, "SELECT x FROM t") as join:
        model = relsql.KMeans(2).fit(join)
    assert (model.cluster_centers_.ravel() / 86_400).tolist() == pytest.approx([400, 404])
    assert model.predict(frame).tolist() == [0, 0, 1]


@pytest.mark.parametrize(
    ("usual", "odd", "expected"),
    [
        (DAY, NOON, {"2024-01-01 00:00:00", "2024-01-01 12:00:00"}),
        (dt.date(9999, 12, 31), NOON, {"9999-12-31 00:00:00", "2024-01-01 12:00:00"}),
        (
            NOON,
            NOON.replace(tzinfo=dt.timezone(dt.timedelta(hours=2))),
            {"2024-01-01 12:00:00+00", "2024-01-01 10:00:00+00"},
        ),
        (DAY, pd.NaT, {"2024-01-01", None}),
        (1, Decimal("2.5"), {"1.0", "2.5"}),
        (True, 7, {"1", "7"}),
        (True, None, {"true", None}),
        (1, KEY, {"1", str(KEY)}),
        (1, 2**64 + 1, {"1", str(2**64 + 1)}),
        (Decimal(1), Decimal(10**30 + 1), {"1", str(10**30 + 1)}),
        (Decimal(f"{KEY}.00"), Decimal(f"{KEY + 1}.00"), {str(KEY), str(KEY + 1)}),
        ([1], [2.5], {"[1.0]", "[2.5]"}),
        ({"a": 1}, {"a": 2.5}, {"{'a': 1.0}", "{'a': 2.5}"}),
    ],
)
def test_one_odd_object_keeps_its_value(usual, odd, expected):
    assert values_of(one_among_many(usual, odd)) == expected


def test_text_in_a_list_keeps_its_commas_and_quotes():
    texts = ["a, b", "it's", "NULL", "[", " x\\"]
    assert values_of(pd.Series([[text] for text in texts]), "x[1]") == set(texts)


def test_numpy_scalars_in_an_object_column_are_numbers_and_not_text():
    assert values_of(one_among_many(np.int8(1), np.int64(2**40)), "x + 1") == {"2", str(2**40 + 1)}
    assert values_of(one_among_many(np.timedelta64(1, "D"), None), "epoch(x)") == {"86400.0", None}


def test_categorical_keys_with_a_missing_one_stay_apart():
    column = pd.Categorical.from_codes([0, 1, -1], [KEY, KEY + 1])
    assert values_of(column) == {str(KEY), str(KEY + 1), None}


def test_a_column_with_no_common_type_is_refused_only_if_it_is_used():
    tables = {"t": pd.DataFrame({"x": one_among_many(DAY, 5), "y": 1})}
    with relsql.Join(duckdb.connect(), "SELECT y FROM t", tables=tables) as join:
        assert join.count() == 10_000
    with pytest.raises(relsql.SourceError, match=r'"x".* mixes dates with numbers'):
        relsql.KMeans(1).fit(relsql.Join(tables, "SELECT x FROM t"))


def test_polars_without_pyarrow_says_to_install_it():
    program = """
import sys
sys.modules["pyarrow"] = None
import polars, relsql
try:
    print(relsql.Join({"t": polars.DataFrame({"x": [1]})}, "SELECT x FROM t").count())
except relsql.SourceError as error:
    print(error)
"""
    printed = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout
    assert printed == 'Reading the frame "t" needs pyarrow. Run: pip install pyarrow\n'
