"""relsql inside someone else's program."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import duckdb
import pytest

import relsql
from tests.support import SHOP_QUERY


def state(connection):
    listings = (
        "duckdb_tables()",
        "duckdb_views()",
        "duckdb_databases()",
        "duckdb_settings()",
        "duckdb_variables()",
    )
    return [connection.execute(f"SELECT * FROM {listing} ORDER BY ALL").fetchall() for listing in listings]


def fit(connection, query=SHOP_QUERY, **how):
    with relsql.Join(connection, query) as join:
        return relsql.KMeans(3, sample_size=5_000).fit(join, **how)


def test_a_callers_transaction_is_seen_and_left_open(shop):
    with duckdb.connect(shop) as connection:
        connection.execute("BEGIN; INSERT INTO orders VALUES (-1, 0, 5)")
        before = state(connection)
        assert fit(connection).join_rows_ == 360_060
        assert state(connection) == before
        connection.execute("ROLLBACK")
        assert fit(connection).join_rows_ == 360_000


@pytest.mark.parametrize(
    "query",
    [
        "SELECT totl FROM orders",
        "SELEC 1",
        f"{SHOP_QUERY} WHERE age > 200",
        "SELECT nope(age) FROM customers",
    ],
)
def test_an_error_leaves_the_transaction_as_it_was(shop, query):
    with duckdb.connect(shop) as connection:
        connection.execute("BEGIN; CREATE TEMP TABLE mine AS SELECT 1")
        before = state(connection)
        with pytest.raises(relsql.Error):
            fit(connection, query)
        assert state(connection) == before


def test_an_interruption_leaves_no_table(shop, monkeypatch):
    def interrupt(*_):
        assert connection.execute("SELECT count(*) FROM duckdb_tables() WHERE temporary").fetchone()[0] > 0
        raise KeyboardInterrupt

    monkeypatch.setattr("relsql.sumprod.sampling.draws.fetch", interrupt)
    with duckdb.connect(shop, read_only=True) as connection:
        before = state(connection)
        with pytest.raises(KeyboardInterrupt):
            relsql.KMeans(3).fit(relsql.Join(connection, SHOP_QUERY))
        assert state(connection) == before


def test_two_connections_at_once(shop):
    with duckdb.connect(shop) as first, first.cursor() as second, ThreadPoolExecutor(2) as threads:
        alone, before = fit(first), state(second)
        for model in threads.map(fit, [first, second]):
            assert model.cluster_centers_ == pytest.approx(alone.cluster_centers_, rel=1e-9)
        assert state(second) == before


def test_a_join_sees_changes_between_calls(shop):
    with duckdb.connect(shop) as connection, relsql.Join(connection, SHOP_QUERY) as join:
        assert join.count() == 360_000
        connection.execute("INSERT INTO customers VALUES (0, 99)")  # the key is no longer unique
        assert join.count() == 363_600
    with pytest.raises(relsql.Error, match="closed"):
        join.count()


def test_progress_rises_to_one(shop):
    done = []
    fit(shop, progress=lambda stage, share: done.append(share))
    assert len(done) > 3 and done == sorted(done) and done[-1] == 1


def test_the_library_prints_nothing_and_loads_no_heavy_package(shop):
    program = f"""
import sys, relsql
query = "SELECT nullif(total, 0), minutes FROM orders JOIN visits USING (id)"
relsql.KMeans(3).fit(relsql.Join({str(shop)!r}, query))
assert not {{"pandas", "pyarrow", "sklearn", "scipy", "pyspark", "rich", "click"}} & set(sys.modules)
"""
    finished = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (finished.returncode, finished.stdout, finished.stderr) == (0, "", "")
