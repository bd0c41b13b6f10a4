"""Values that a fit or a model cannot use are counted, and get advice that suits their cause."""

import logging

import duckdb
import pytest

import relsql
from tests.spark_support import on_each_engine
from tests.support import connect

SPEND = {"t": {"spend": [0.0, 0.0, 1.0, 5.0, 9.0], "n": [0.0, 1.0, 1.0, 1.0, 1.0]}}
QUERY = "SELECT kind, x, y FROM a JOIN b USING (k)"
FITTED = {"a": {"k": [1, 1], "kind": ["p", "q"], "x": [0.0, 9.0]}, "b": {"k": [1], "y": [1.0]}}
NEW = {
    "a": {"k": [1, 1, 1, 2, 3], "kind": ["p", "new", None, "q", "unjoined"], "x": [0, 1, None, 9, None]},
    "b": {"k": [1, 1, 1, 2], "y": [1.0, 1.0, float("nan"), 1.0]},
}


def messages_of_fit(caplog, query, **parameters):
    """What a fit logs or raises. DuckDB 1.5 raises for ln(0), where later versions give -inf."""
    try:
        relsql.KMeans(1, **parameters).fit(relsql.Join(connect(SPEND), query))
    except relsql.DataError as error:
        return str(error)
    return caplog.text


@pytest.mark.parametrize("nulls", ["drop", "mean", "error"])
@pytest.mark.parametrize("feature", ["ln(spend)", "2 * log10(t.spend) AS size"])
def test_the_logarithm_of_zero_is_not_called_missing(caplog, feature, nulls):
    message = messages_of_fit(caplog, f"SELECT {feature} FROM t", nulls=nulls)
    assert ("is −inf; try ln(1 + spend)." if duckdb.__version__ >= "2" else "try ln(1 + x)") in message
    assert "missing" not in message and "--nulls mean" not in message


@pytest.mark.skipif(duckdb.__version__ < "2", reason="DuckDB 1.5 raises in place of giving NaN")
def test_the_logarithm_of_a_negative_number_gets_a_signed_one_suggested(caplog):
    message = messages_of_fit(caplog, "SELECT ln(t.spend - 1) AS size FROM t")
    assert '"size" is −inf or NaN; try sign(spend - 1) * ln(1 + abs(spend - 1)).' in message


def test_a_division_by_zero_is_not_called_missing(caplog):
    message = messages_of_fit(caplog, "SELECT 1 / n AS rate FROM t")
    assert 'In 1 of the join\'s rows, "rate" is inf; look for a division by zero' in message
    assert "missing" not in message and "--nulls mean" not in message


@pytest.fixture(scope="module")
def model():
    return relsql.KMeans(2).fit(relsql.Join(connect(FITTED), QUERY))


@on_each_engine("per", [None, "a"], spark=["a"])
def test_predict_counts_unseen_categories_and_rows_without_a_cluster(database, model, tmp_path, caplog, per):
    with relsql.Join(database(NEW), QUERY) as join:
        model.predict(join, output=tmp_path / "out.csv", per=per)
    assert 'did not see the category of "kind" in 6 rows' in caplog.text
    assert 'No cluster for 5 of 10 rows, where "x" or "y" is' in caplog.text
    assert ("leaves 1 of the rows of a without a cluster" in caplog.text) == bool(per)
    unlabelled = duckdb.sql(f"SELECT count(*) - count(cluster) FROM '{tmp_path / 'out.csv'}'").fetchall()
    assert unlabelled == [(1 if per else 5,)]


def test_rows_in_memory_and_evaluate_are_counted_too(model, caplog):
    model.predict(connect(NEW).sql(QUERY).df())
    assert '"kind" in 6 rows' in caplog.text and "No cluster for 5 of 10 rows" in caplog.text
    model.evaluate(relsql.Join(connect(NEW), QUERY))
    assert '"kind" in 2 rows' in caplog.text


def test_rows_like_the_fitted_ones_get_no_warning(model, tmp_path, caplog):
    model.predict(relsql.Join(connect(FITTED), QUERY), output=tmp_path / "out.csv")
    model.predict(connect(FITTED).sql(QUERY).df())
    assert [record for record in caplog.records if record.levelno >= logging.WARNING] == []


def test_the_counts_do_not_enumerate_the_join(model, caplog):
    query = """SELECT 'n' || a.i AS kind, nullif(b.i, 0) AS x, c.i AS y
        FROM range(10000) a(i), range(10000) b(i), range(10000) c(i)"""
    model.predict(relsql.Join(duckdb.connect(), query), force=True)
    assert f"in {10**12:,} rows" in caplog.text and f"No cluster for {10**8:,} of" in caplog.text


def test_nothing_is_counted_while_warnings_are_off(model, tmp_path, caplog):
    caplog.set_level(logging.ERROR, "relsql")
    caplog.set_level(logging.DEBUG, "relsql.sql")
    model.predict(relsql.Join(connect(NEW), QUERY), output=tmp_path / "out.csv")
    assert "COPY" in caplog.text and "mean_x" not in caplog.text
