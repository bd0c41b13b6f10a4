"""The commands on Spark against the materialised join, and what becomes of the caller's session."""

import datetime as dt
import os
import subprocess
import sys
from contextlib import closing

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import relsql
from relsql.sources import open_source
from tests.spark_support import spark_session, spark_source
from tests.support import P_VALUE, connect, materialise, p_value, stacked

pytestmark = pytest.mark.spark

TABLES = {
    "a": {
        "id": list(range(8)),
        "k": [0, 0, 1, 1, 2, 3, None, 0],
        "x": [1.0, 2.0, 50.0, 51.0, 3.0, 4.0, 5.0, 49.0],
        "day": [dt.date(2020, 1, 1 + 3 * i) for i in range(8)],
        "it`s": [True, False] * 4,
        "kind": ["a\\b", "it's", None, "a\\b"] * 2,
    },
    "b": {"k": [0, 0, 0, 1, 2, 2, 9], "y": [1.0, 2.0, 2.0, 7.0, 8.0, 30.0, 0.0]},
}
QUERY = "SELECT x, y FROM a JOIN b USING (k)"
MIXED = 'SELECT x, y, day, "it`s", kind FROM a JOIN b USING (k)'


def source_of(tables):
    return spark_source(spark_session(), {name: pa.table(columns) for name, columns in tables.items()})


@pytest.fixture(scope="module")
def source():
    return source_of(TABLES)


@pytest.fixture(scope="module")
def duck():
    return connect(TABLES)


@pytest.fixture(scope="module")
def model(duck):
    return relsql.KMeans(3).fit(relsql.Join(duck, MIXED))


@pytest.mark.parametrize(
    ("database", "expected"), [("spark", False), ("spark-defaults", True)], indirect=["database"]
)
def test_the_private_session_plans_with_sparks_defaults_where_a_test_asks(database, expected):
    """The executed plan is read, since a setting can be present and still have no effect."""
    with closing(open_source(database(TABLES))) as engine:
        a, b = (engine.catalog.lookup([name]).sql for name in "ab")
        frame = engine.private.sql(f"SELECT sum(x * y) FROM {a} JOIN {b} USING (k)")
        frame.collect()
        plan = frame._jdf.queryExecution().executedPlan().toString()
    signs = {"adaptive": "AdaptiveSparkPlan", "generated code": "*(", "broadcast": "BroadcastHashJoin"}
    assert {name: sign in plan for name, sign in signs.items()} == dict.fromkeys(signs, expected)


def test_a_count_near_1e38_is_exact_with_ansi_off():
    """Two chains of one key each, so that both products and a sum pass 2^53."""
    sizes = (9_999, 9_001)
    session = source_of({"t": {"k": np.repeat([0, 1], sizes)}, "u": {"k": [0] * 95 + [1]}})
    session.conf.set("spark.sql.ansi.enabled", "false")
    joins = " ".join(f"JOIN t t{i} USING (k)" for i in range(9))
    expected = 95 * sizes[0] ** 9 + sizes[1] ** 9
    assert 0.9e38 < expected < 1e38
    assert relsql.Join(session, f"SELECT u.k FROM u {joins}").count() == expected


def test_uniform_draws_of_a_left_join(source, duck):
    query = "SELECT x, y FROM a LEFT JOIN b USING (k)"
    rows = materialise(duck, query)
    draws = stacked(relsql.Join(source, query).sample(3000))
    assert np.isnan(draws).any() and p_value(draws, rows, np.ones(len(rows))) > P_VALUE


def test_draws_through_hot_keys():
    ids = np.arange(150_000)
    tables = {"a": {"k": ids % 2, "x": ids % 2}, "b": {"k": ids % 2, "y": ids % 6}}
    draws = stacked(relsql.Join(source_of(tables), QUERY).sample(2000))
    assert p_value(draws, [[y % 2.0, y] for y in range(6)], np.ones(6)) > P_VALUE


def test_a_cycle_with_duplicates():
    edges = np.random.default_rng(0).integers(5, size=(2, 30))
    tables = {"e": {"s": edges[0], "t": edges[1]}}
    query = "SELECT a.s FROM e a, e b, e c WHERE a.t = b.s AND b.t = c.s AND c.t = a.s"
    assert relsql.Join(source_of(tables), query).count() == len(materialise(connect(tables), query))


def test_predict_writes_one_file_like_duckdbs(source, duck, model, tmp_path):
    for name, each in (("spark.csv", source), ("duck.csv", duck)):
        model.predict(relsql.Join(each, MIXED), output=tmp_path / name, keep=["id"])
    assert sorted(path.name for path in tmp_path.iterdir()) == ["duck.csv", "spark.csv"]
    found, expected = (sorted((tmp_path / n).read_text().splitlines()) for n in ("spark.csv", "duck.csv"))
    assert found == expected and len(found) == 14


def test_predict_per_row_outlives_the_call(source, duck, model, tmp_path):
    expected = model.predict(ours := relsql.Join(duck, MIXED), per="a", keep=["id"]).fetchall()
    ours.close()
    with relsql.Join(source, MIXED, temp_dir=tmp_path) as join:
        found = model.predict(join, per="a", keep=["id"])
        assert found.sparkSession is source
        assert sorted(map(tuple, found.collect())) == sorted(expected)
    assert not list(tmp_path.iterdir())


def test_the_scoring_expression(source, duck, model):
    select = 'SELECT {} AS c FROM (SELECT id, x, y, day, "it`s", kind FROM a JOIN b USING (k)) ORDER BY id, y'
    expected = duck.execute(select.format(model.to_sql("duckdb"))).fetchall()
    found = source.sql(select.replace('"it`s"', "`it``s`").format(model.to_sql("spark"))).collect()
    assert list(map(tuple, found)) == expected and len(set(expected)) == 3


def test_a_join_view_is_opened_up_and_the_session_left_as_it_was(tmp_path):
    session = source_of({"t": {"x": np.arange(100_000)}})
    session.sql("CREATE TEMP VIEW pairs AS SELECT p.x, q.x * 2 AS `y y` FROM t p CROSS JOIN t q")
    session.conf.set("spark.sql.ansi.enabled", "false")

    def state():
        stored = session.sparkContext._jsc.getPersistentRDDs().size()
        return session.conf.getAll, session.sql("SHOW TABLES").collect(), stored, list(tmp_path.iterdir())

    before = state()
    with relsql.Join(
        session, "SELECT * FROM PAIRS WHERE `y y` < 100000", dialect="spark", temp_dir=tmp_path
    ) as join:
        assert join.count() == 100_000 * 50_000
        assert state() == before
        session.range(3).toDF("x").createOrReplaceTempView("t")
        assert join.count() == 9
    assert state() == before


def test_a_dataframes_join_is_computed_with_a_warning(source, duck, caplog):
    joined = source.table("a").join(source.table("b"), "k")
    assert relsql.Join({"j": joined}, "SELECT x FROM j").count() == len(materialise(duck, QUERY))
    assert caplog.text.count('"j" holds a join') == 1


def test_rows_are_numbered_alike_however_they_are_split(tmp_path):
    for part, values in (("p=1", [5, 3, 3]), ("p=2", [4, None])):
        (folder := tmp_path / "odd [1] %20" / "t" / part).mkdir(parents=True)
        pq.write_table(pa.table({"v": values}), folder / "data.parquet", row_group_size=1)
    spark_session()
    engine = open_source(tmp_path / "odd [1] %20", engine="spark")
    table = engine.catalog.lookup(["T"])
    found = engine.rows(f"SELECT {table.row_id}, v FROM {table.sql} WHERE p = 2 ORDER BY 1")
    assert found == [(3, 4), (4, None)]
    kept = engine.keep_numbered(f"SELECT v FROM {table.sql}", "sorted")
    assert engine.rows(f"SELECT * FROM {kept} ORDER BY 2") == [(None, 0), (3, 1), (3, 2), (4, 3), (5, 4)]
    engine.close()


@pytest.mark.parametrize(
    ("query", "options", "message"),
    [
        ("SELECT x FROM aa", {}, 'Unknown table "aa". Did you mean "a"'),
        ("SELECT gamma(x) FROM a", {}, "same meaning on Spark"),
        ("SELECT kind + 1 FROM a", {}, "In kind"),
        ("SELECT x FROM a WHERE kind::INT > 0", {}, "cannot be cast.*TRY_CAST"),
        (QUERY, {"threads": 2}, "set them when you build the session"),
        (QUERY, {"temp_dir": os.devnull}, "Give --temp-dir"),
    ],
)
def test_bad_input(source, query, options, message):
    with pytest.raises(relsql.Error, match=message):
        relsql.Join(source, query, **options).count()


def test_a_damaged_file(tmp_path):
    (tmp_path / "t.parquet").write_bytes(b"PAR1 and no more")
    spark_session()
    with pytest.raises(relsql.SourceError, match="Export it again"):
        relsql.Join(tmp_path, "FROM t", engine="spark")


def test_no_java(tmp_path):
    pq.write_table(pa.table({"x": [1]}), tmp_path / "t.parquet")
    command = [sys.executable, "-m", "relsql", "count", tmp_path, "--query", "FROM t", "--engine", "spark"]
    found = subprocess.run(
        command, capture_output=True, text=True, env=os.environ | {"JAVA_HOME": str(tmp_path)}
    )
    assert found.returncode == 2
    assert found.stderr.count("\n") == 1 and "Install Java 17" in found.stderr


def test_the_scoring_expression_in_an_hour_that_the_time_zone_skips():
    times = {"t": {"at": [dt.datetime(2024, 3, 10, hour, 30) for hour in (2, 3)]}}
    model, session = relsql.KMeans(2).fit(relsql.Join(connect(times), "FROM t")), source_of(times)
    session.conf.set("spark.sql.session.timeZone", "America/New_York")
    found = session.sql(f"SELECT {model.to_sql('spark')} FROM t ORDER BY `at`").collect()
    assert [cluster for (cluster,) in found] == [0, 1]
