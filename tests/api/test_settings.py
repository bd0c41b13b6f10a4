"""A caller's settings give the caller's own expressions their meaning, and change nothing else."""

import logging
import re

import duckdb
import numpy as np
import pyarrow as pa
import pytest

import relsql
from relsql.engines.duckdb.macros import CALLED
from tests.random_joins import SETTINGS
from tests.spark_support import spark_session, spark_source

TABLES = """
CREATE TABLE owners (owner_id INT PRIMARY KEY, kind TEXT, mood ENUM('e', 'E'), seen TIMESTAMPTZ);
INSERT INTO owners SELECT range, ['a', 'A', 'á', NULL][range % 4 + 1], ['e', 'E'][range % 2 + 1],
  TIMESTAMPTZ '2024-03-10 00:00:00+00' + to_hours(range) FROM range(12);
CREATE TABLE visits (owner_id INT REFERENCES owners, x DOUBLE);
INSERT INTO visits SELECT range % 12, CASE WHEN range > 0 THEN range * 7 % 31 END FROM range(60);
CREATE SCHEMA other;
"""
QUERY = """SELECT kind, mood, seen, x, word, share, z FROM owners JOIN visits USING (owner_id)
JOIN sheet USING (owner_id) JOIN frame USING (owner_id)
JOIN (SELECT DISTINCT owner_id, x % 2 AS odd FROM visits) AS d USING (owner_id)"""


def connection_with(**settings):
    connection = duckdb.connect(config={"threads": 1}).execute(TABLES)
    for name, value in settings.items():
        connection.execute(f"SET {name} = '{value}'")
    return connection


def results(connection, folder):
    """What many calls give for tables, a CSV file and a frame. No expression here depends on a setting."""
    words = ["na", "NA", "Na", "ná"]
    lines = [f"{owner % 12},{words[owner % 4]},{owner}%" for owner in range(17)]
    (folder / "sheet.csv").write_text("\n".join(["owner_id,word,share", *lines]), encoding="utf-8")
    tables = {"sheet": folder / "sheet.csv", "frame": pa.table({"owner_id": range(12), "z": range(12)})}
    with relsql.Join(connection, QUERY, tables=tables, csv=relsql.CsvOptions(null_values=["NA"])) as join:
        model = relsql.KMeans(3).fit(join)
        centre = model.cluster_centers_[0]
        per_owner = model.predict(join, per="owners", keep=["owners.owner_id"])
        draws = [join.sample(20, away_from=model), join.sample_ball(centre, 9, 20)]
        return {
            "features": model.to_dict()["features"],
            "centres": model.cluster_centers_.round(3).tolist(),
            "per owner": (per_owner.columns, sorted(per_owner.fetchall())),
            "cost": round(model.evaluate(join, exact=True).inertia, 6),
            "sums": join.sum("z", by="nullif(z % 3, 1)")["sum"].tolist(),
            "histogram": join.histogram(centre).rows.tolist(),
            "draws": [each["x"].tolist() for each in draws],
            "inferred": relsql.Join(connection, only=["owners", "visits"]).query,
        }


@pytest.fixture(scope="module")
def by_default(tmp_path_factory):
    return results(connection_with(), tmp_path_factory.mktemp("default"))


def test_no_setting_changes_a_result_or_is_changed(by_default, tmp_path, caplog):
    changed = {name: values[0] for name, values in SETTINGS.items()}
    connection = connection_with(**changed, search_path="other,main")
    before = connection.execute("FROM duckdb_settings()").fetchall()
    with caplog.at_level(logging.DEBUG, "relsql.sql"):
        assert results(connection, tmp_path) == by_default
    assert connection.execute("FROM duckdb_settings()").fetchall() == before
    called = set(re.findall(r"(?<![.\w])([a-z_]+)\(", caplog.text))
    built_in = {name for (name,) in duckdb.sql("SELECT function_name FROM duckdb_functions()").fetchall()}
    assert {"sum", "hash"} <= called & built_in <= CALLED


def test_a_histogram_ascends_under_a_descending_default():
    join = relsql.Join(connection_with(default_order="DESC"), "SELECT x FROM range(4) t(x)")
    assert join.histogram([0], 0.01, scale="none").count_within(1) == 2


def test_an_incomplete_row_does_not_take_its_owners_cluster():
    join = relsql.Join(
        connection_with(default_order="DESC"), "SELECT x FROM owners JOIN visits USING (owner_id)"
    )
    labels = relsql.KMeans(1).fit(join).predict(join, per="owners", keep=["owners.owner_id"])
    assert min(labels.fetchall()) == (0, 0, 0.8)


def test_a_default_collation_merges_no_categories():
    connection = connection_with(default_collation="nocase")
    model = relsql.KMeans(2).fit(relsql.Join(connection, "SELECT kind FROM owners WHERE kind = 'a'"))
    assert model.to_dict()["features"] == ["kind=A", "kind=a"]
    scored = connection.execute(f"SELECT {model.to_sql()} FROM (VALUES ('a'), ('A')) t(kind)").fetchall()
    assert sorted(scored) == [(0,), (1,)]


def test_the_users_expressions_mean_what_the_connection_says():
    connection = connection_with(integer_division="true", default_collation="nocase", TimeZone="Asia/Tokyo")
    connection.execute("CREATE MACRO round(x) AS x + 100")
    expression, rows = "round(owner_id / 5) + hour(seen)", "FROM owners WHERE kind = 'A'"
    join = relsql.Join(connection, f"SELECT owner_id {rows}")
    assert join.sum(expression) == connection.execute(f"SELECT sum({expression}) {rows}").fetchone()[0]
    assert join.count(by="kind")["count"].tolist() == [6]


@pytest.mark.parametrize("macro", ["hash(x)", "SUM(x)", "count_star()", '"*"(x, y)'])
def test_a_macro_that_replaces_a_needed_function_is_refused(macro, tmp_path):
    with duckdb.connect(tmp_path / "t.duckdb") as connection:
        connection.execute(f"CREATE TABLE t AS SELECT 1 AS x; CREATE SCHEMA s; CREATE MACRO s.{macro} AS 7")
        assert relsql.Join(connection, "FROM t").count() == 1
        connection.execute(f"CREATE MACRO {macro} AS 7")
        with pytest.raises(relsql.SourceError, match="replaces a built-in function"):
            relsql.Join(connection, "FROM t")
    with pytest.raises(relsql.SourceError, match="replaces a built-in function"):
        relsql.Join(tmp_path / "t.duckdb", "FROM t")


def test_a_database_file_that_is_replaced_is_checked_for_such_macros_again(tmp_path):
    for name, more in (("t", ""), ("new", "CREATE MACRO sum(x) AS 7")):
        with duckdb.connect(tmp_path / f"{name}.duckdb") as connection:
            connection.execute(f"CREATE TABLE t AS SELECT 1 AS x; {more}")
    with relsql.Join(tmp_path / "t.duckdb", "FROM t") as join:
        (tmp_path / "new.duckdb").replace(tmp_path / "t.duckdb")
        for _ in range(2):
            with pytest.raises(relsql.SourceError, match="replaces a built-in function"):
                join.sum("x")


@pytest.mark.parametrize(("kind", "listings"), [("connection", 1), ("database", 1), ("parquet", 0)])
def test_functions_are_listed_once_and_only_where_macros_may_exist(tmp_path, caplog, kind, listings):
    with duckdb.connect(tmp_path / "t.duckdb") as connection:
        connection.execute(f"CREATE TABLE t AS SELECT 1 AS x; COPY t TO '{tmp_path}/t.parquet'")
    sources = {"connection": duckdb.connect(), "database": tmp_path / "t.duckdb"}
    sources["connection"].execute("CREATE TABLE t AS SELECT 1 AS x")
    with caplog.at_level("DEBUG", "relsql"):
        assert relsql.Join(sources.get(kind, tmp_path / "t.parquet"), "SELECT abs(x) FROM t").count() == 1
    assert caplog.text.count("duckdb_functions()") == listings


@pytest.mark.skipif(duckdb.__version__ < "2", reason="the setting is new in DuckDB 2.0")
def test_a_statement_that_runs_out_of_time_is_an_error():
    connection = connection_with(max_execution_time=200)
    # A KeyboardInterrupt is caught too, so that it fails this test and does not stop the run.
    with pytest.raises((relsql.Error, KeyboardInterrupt), match="max_execution_time"):
        relsql.Join(connection, "FROM range(100000000000) t(x) WHERE hash(x) = 1").count()


def test_errors_read_the_same_when_the_connection_gives_them_as_json():
    messages = set()
    for as_json in ("false", "true"):
        with pytest.raises(relsql.DataError) as caught:
            relsql.Join(connection_with(errors_as_json=as_json), "FROM owners").sum("kind::INT")
        messages.add(str(caught.value))
    assert len(messages) == 1


@pytest.mark.spark
def test_a_spark_sessions_settings_and_collations_change_no_result():
    session = spark_source(spark_session(), {"t": pa.table({"s": ["a", "A", "a"], "x": [1.0, 2, 6]})})
    session.sql("SELECT collate(s, 'UTF8_LCASE') AS s, x FROM t").createTempView("folded")
    for name in ("exponentLiteralAsDecimal.enabled", "parser.havingWithoutGroupByAsWhere"):
        session.conf.set(f"spark.sql.legacy.{name}", "true")
    with relsql.Join(session, "SELECT s, x FROM folded") as join:
        model = relsql.KMeans(1).fit(join)
        rows = join.sample_ball([0, 1, 1], 4, 50, scale="none")
    assert model.to_dict()["features"] == ["s=A", "s=a", "x"]
    assert model.cluster_centers_ == pytest.approx(np.array([[1 / 3, 2 / 3, 3]]))
    assert set(rows["x"]) == {1, 2}
