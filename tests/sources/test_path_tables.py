"""A path in FROM is opened as --table would open it."""

from pathlib import Path

import duckdb
import pandas as pd
import pytest

import relsql


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in/parts").mkdir(parents=True)
    Path("in/prices.csv").write_text("x;price\n0;1,5\n1;NA\n2;2,5\n")
    with duckdb.connect(config={"threads": 1}) as connection:
        for path in ("in/a.parquet", "in/parts/1.parquet", "in/parts/2.parquet", "in/j.json"):
            connection.execute(f"COPY (SELECT range AS x FROM range(3)) TO '{path}'")


@pytest.mark.parametrize(
    "query, total",
    [
        ("SELECT a.x FROM 'in/a.parquet'", 3),
        ("SELECT parts.x FROM 'in/parts'", 6),
        ("SELECT x FROM t WHERE EXISTS (SELECT 1 FROM 'in/a.parquet' WHERE a.x = t.x)", 2),
    ],
)
def test_a_parquet_path_is_a_table_that_goes_by_its_stem(database, query, total):
    assert relsql.Join(database({"t": {"x": [2, 7]}}), query).sum("x") == total


def test_csv_json_and_a_glob_get_relsqls_readers():
    query = (
        "SELECT prices.price FROM 'in/prices.csv' NATURAL JOIN 'in/j.json' NATURAL JOIN 'in/parts/*.parquet'"
    )
    assert relsql.Join(duckdb.connect(), query).sum("price") == 8


def test_a_path_in_a_view_keeps_duckdbs_reader():
    connection = duckdb.connect()
    connection.execute("CREATE VIEW v AS SELECT x FROM 'in/prices.csv' WHERE price IS NOT NULL")
    assert (
        relsql.Join(connection, "FROM v").count()
        == connection.execute("SELECT count(*) FROM v").fetchone()[0]
        == 3
    )


def test_the_sources_table_hides_a_path_and_a_bare_name_is_warned_of(monkeypatch, caplog):
    monkeypatch.chdir("in")
    assert relsql.Join({"parts": "a.parquet"}, "FROM parts").count() == 3
    assert not caplog.text
    assert relsql.Join({"other": "a.parquet"}, "FROM parts").count() == 6
    assert "./parts is read" in caplog.text


def test_a_file_that_is_rewritten_is_read_again():
    with relsql.Join({"t": "in/a.parquet"}, "SELECT x FROM 'in/prices.csv'") as join:
        Path("in/prices.csv").write_text("x\n40\n2\n")
        assert join.sum("x") == 42


@pytest.mark.parametrize("path", ["in/parts", "in/parts/1.parquet", "in/parts/*.parquet"])
def test_an_output_may_not_replace_the_file(path):
    join = relsql.Join(duckdb.connect(), f"FROM '{path}'")
    with pytest.raises(relsql.ParameterError, match="Cannot write"):
        relsql.KMeans(1).fit(join).predict(join, output="in/parts/1.parquet")


def test_a_url_in_one_of_duckdbs_readers_gets_the_cure(tmp_path):
    with pytest.raises(relsql.QueryError, match="Write FROM 'URL' with no function"):
        relsql.Join(
            {"t": pd.DataFrame({"x": [1]})}, "SELECT x FROM read_parquet('http://127.0.0.1:9/a.parquet')"
        )
