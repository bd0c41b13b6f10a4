"""Every way of labelling rows agrees with a brute-force search for the nearest centre in the model file."""

import datetime as dt
import math
import sqlite3
from contextlib import closing

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import relsql
from tests.postgres_support import postgres_server
from tests.spark_support import spark_session, spark_source

TEXTS = ["a", "A", "it's", 'say "hi"', "NULL", None, "", "back\\slash", "two\nlines", "東京", "{}", "%s"]
EPOCH = dt.datetime(1970, 1, 1)


def quoted(name):
    return '"' + name.replace('"', '""') + '"'


def pick(rng, values, n):
    return [values[i] for i in rng.integers(len(values), size=n)]


def with_missing(rng, values, holes=(None,)):
    """Replace about a tenth of the values by one of the `holes`, which stand for a missing value."""
    return [pick(rng, holes, 1)[0] if rng.random() < 0.1 else value for value in values]


def categories(rng, n, new):
    """Make n rows of a text column and a number. With `new`, add values that the fit has not seen."""
    return {"kind": pick(rng, TEXTS + ["unseen", "null"] * new, n), "x": rng.normal(size=n)}


def unseen_null(rng, n, new):
    return {"kind": pick(rng, ["NULL", "b"] + [None] * new, n), "x": rng.normal(size=n)}


def missing(rng, n, new):
    x = with_missing(rng, rng.normal(size=n).tolist(), (None, math.nan, math.inf, -math.inf))
    y = rng.integers(100, size=n).tolist()
    return {"x": x, "y": with_missing(rng, y) if new else y}


def times(rng, n, new):
    def some(make, high):
        return with_missing(rng, [make(int(each)) for each in rng.integers(high, size=n)])

    return {
        "flag": some(bool, 2),
        "day": some(lambda days: dt.date(1960, 1, 1) + dt.timedelta(days), 30_000),
        "moment": some(lambda ms: dt.datetime(2024, 3, 31) + dt.timedelta(milliseconds=ms), 30_000),
        "zoned": some(lambda s: dt.datetime.fromtimestamp(1_700_000_000 + s, dt.UTC), 20_000),
        "clock": some(lambda s: (EPOCH + dt.timedelta(seconds=s)).time(), 86_400),
        "wait": some(lambda s: dt.timedelta(seconds=s), 500_000),
    }


def offsets(rng, n, new):
    return {
        "x": 1e10 + 30 * rng.normal(size=n),
        "y": -(10**15) + rng.integers(60, size=n),
        "constant": np.full(n, 7.0),
    }


def names(rng, n, new):
    awkward = [
        "distance",
        "cluster",
        "select",
        'a "b"',
        "it's",
        "x`y",
        "{}",
        "a.b",
        "ü 東",
        "to0",
        "best",
        "x0",
    ]
    return {name: rng.normal(size=n) for name in awkward}


def wide(rng, n, new):
    return {f"f{i}": rng.normal(size=n) for i in range(300)}


CASES = {
    "categories": (categories, 9, {}),
    "unseen NULL": (unseen_null, 4, {"nulls": "mean"}),
    "missing": (missing, 4, {}),
    "imputed": (missing, 4, {"nulls": "mean"}),
    "times": (times, 5, {}),
    "imputed times": (times, 5, {"nulls": "mean"}),
    "offsets": (offsets, 6, {"scale": "none"}),
    "names": (names, 3, {}),
    "one cluster": (missing, 1, {}),
    "many clusters": (offsets, 140, {}),
    "many features": (wide, 2, {}),
}


def as_number(value):
    if isinstance(value, dt.datetime):
        return (value.replace(tzinfo=None) - (value.utcoffset() or dt.timedelta()) - EPOCH).total_seconds()
    if isinstance(value, dt.date):
        return (value - EPOCH.date()).total_seconds()
    if isinstance(value, dt.time):
        return (dt.datetime.combine(EPOCH, value) - EPOCH).total_seconds()
    if isinstance(value, dt.timedelta):
        return value.total_seconds()
    return math.nan if value is None else float(value)


def brute_force(document, table):
    """Compute each row's distance from each centre of a model file, or NaN if the row has no cluster."""
    points = []
    for row in table.to_pylist():
        point = []
        for each in document["inputs"]:
            value = row[each["name"]]
            if each["kind"] == "category":
                point += [value == category for category in each["categories"]]
            else:
                point.append(as_number(value) if math.isfinite(as_number(value)) else each["fill"])
        points.append(point)
    gaps = np.array(points, dtype=float)[:, None] - np.array(document["centers"])
    return np.linalg.norm(gaps / document["scaling"]["std"], axis=2)


def nearest(distances):
    return [None if np.isnan(row[0]) else int(row.argmin()) for row in distances]


def fit(table, k, **parameters):
    with relsql.Join({"t": table}, "SELECT * FROM t", threads=1) as join:
        return relsql.KMeans(k, **parameters).fit(join)


@pytest.fixture(scope="module", params=CASES)
def case(request):
    """A fitted model, rows that it has not seen, and their true distances from its centres."""
    (make, k, parameters), rng = CASES[request.param], np.random.default_rng(0)
    model, table = fit(pa.table(make(rng, 200, False)), k, **parameters), pa.table(make(rng, 150, True))
    distances = brute_force(model.to_dict(), table)
    assert len(set(nearest(distances)) - {None}) >= min(k, 50) - 1
    return model, table, distances


def test_predict_on_a_join(case):
    model, table, distances = case
    numbered = table.append_column("id", pa.array(range(len(table))))
    query = f"SELECT {', '.join(map(quoted, table.column_names))} FROM t"
    with relsql.Join({"t": numbered}, query, threads=1) as join:
        rows = model.predict(join, keep="id").select("id, cluster, distance").order("id").fetchall()
    assert [cluster for _, cluster, _ in rows] == nearest(distances)
    np.testing.assert_allclose(np.array(rows, dtype=float)[:, 2], distances.min(axis=1), atol=1e-6)


@pytest.mark.parametrize(
    "convert",
    [
        lambda table: table,
        lambda table: table.select(table.column_names[::-1]).to_pydict(),
        lambda table: table.to_pandas(),
        lambda table: table.to_pandas(types_mapper=pd.ArrowDtype),
        lambda table: table.to_pandas(strings_to_categorical=True),
        pl.from_arrow,
        lambda table: [list(row.values()) for row in table.to_pylist()],
    ],
    ids=["arrow", "dict", "pandas", "pandas on arrow", "categorical", "polars", "lists"],
)
def test_rows_in_memory(case, convert):
    model, table, distances = case
    assert model.predict(convert(table)).tolist() == [-1 if c is None else c for c in nearest(distances)]
    np.testing.assert_allclose(model.transform(convert(table)), distances, atol=1e-6)


def test_duckdb_expression(case):
    model, table, distances = case
    with duckdb.connect(config={"threads": 1}) as connection:
        connection.execute("SET TimeZone = 'Asia/Tokyo'")
        connection.from_arrow(table).create("t")
        rows = connection.execute(f"SELECT {model.to_sql()} FROM t ORDER BY rowid").fetchall()
    assert [cluster for (cluster,) in rows] == nearest(distances)


def on_sqlite(model, declared, rows):
    with closing(sqlite3.connect(":memory:")) as connection:
        connection.execute(f"CREATE TABLE t ({', '.join(declared)})")
        connection.executemany(f"INSERT INTO t VALUES ({', '.join('?' * len(declared))})", rows)
        return [c for (c,) in connection.execute(f"SELECT {model.to_sql('sqlite')} FROM t ORDER BY rowid")]


def test_sqlite_expression(case):
    def stored(value):
        if isinstance(value, dt.date | dt.time):
            return value.isoformat()
        return value.total_seconds() if isinstance(value, dt.timedelta) else value

    model, table, distances = case
    declared = [f"{quoted(name)} COLLATE NOCASE" for name in table.column_names]
    rows = [[stored(value) for value in row.values()] for row in table.to_pylist()]
    assert on_sqlite(model, declared, rows) == nearest(distances)


@pytest.fixture(scope="module")
def postgres():
    with postgres_server() as server:
        yield server


@pytest.mark.postgres
def test_postgres_expression(case, postgres):
    def literal(value):
        text = f"{value.total_seconds()} seconds" if isinstance(value, dt.timedelta) else str(value)
        return "NULL" if value is None else "'" + text.replace("'", "''") + "'"

    model, table, distances = case
    with duckdb.connect() as connection:
        types = [str(each).replace("DOUBLE", "FLOAT8") for each in connection.from_arrow(table).types]
    declared = ", ".join(
        f"{quoted(name)} {kind}" for name, kind in zip(table.column_names, types, strict=True)
    )
    rows = ", ".join(f"({i}, {', '.join(map(literal, r.values()))})" for i, r in enumerate(table.to_pylist()))
    script = f"""
        SET TimeZone = 'Asia/Tokyo';
        CREATE TEMP TABLE t (id INTEGER, {declared});
        INSERT INTO t VALUES {rows};
        SELECT {model.to_sql("postgres")} FROM t ORDER BY id;
    """
    assert [int(line) if line else None for line in postgres.run(script)] == nearest(distances)


def fit_and_predict(script, query):
    """A model of two clusters, fitted after running `script` on DuckDB, and its rows' sorted clusters."""
    with duckdb.connect() as connection:
        connection.execute(script)
        with relsql.Join(connection, query) as join:
            model = relsql.KMeans(2).fit(join)
            return model, sorted(cluster for (cluster,) in model.predict(join).select("cluster").fetchall())


ZONED_TIMES = ["01:00:00-11", "01:00:00-10", "01:00:00+02", "12:00:00+00", "12:00:00-02"]
ZONED_TABLE = (
    f"CREATE TEMP TABLE t (x TIMETZ); INSERT INTO t VALUES {', '.join(f'({t!r})' for t in ZONED_TIMES)};"
)
PRICES = """
    CREATE TEMP TABLE t (Price FLOAT8, "Tax" FLOAT8);
    INSERT INTO t VALUES (1, 1), (2, 2), (2, 2), (900, 900), (901, 901);
"""


@pytest.mark.postgres
@pytest.mark.parametrize(
    ("script", "query"),
    [
        (ZONED_TABLE, "SELECT x FROM t"),
        (PRICES, "SELECT ln(price) AS LogPrice FROM t"),
        (PRICES, 'SELECT ln(price) AS "LogPrice", price AS Été, price AS Order FROM t'),
        (PRICES, 'SELECT t.PRICE, "Tax" FROM t'),
        (PRICES, "WITH p AS (SELECT ln(price) AS LogPrice FROM t) SELECT * FROM p"),
        (PRICES, "SELECT * FROM (SELECT price FROM t) AS p(Amount)"),
    ],
)
def test_postgres_scores_the_models_own_query(postgres, script, query):
    model, clusters = fit_and_predict(script, query)
    found = postgres.run(f"{script} SELECT {model.to_sql('postgres')} FROM ({query}) AS q ORDER BY 1")
    assert list(map(int, found)) == clusters == [0, 0, 0, 1, 1]


def test_sqlite_reads_a_zoned_time_as_its_clock_shows_it():
    model, clusters = fit_and_predict(ZONED_TABLE, "SELECT x FROM t")
    for minutes in ("", ":00"):
        assert on_sqlite(model, ["x"], [[time + minutes] for time in ZONED_TIMES]) == clusters


@pytest.mark.spark
def test_spark_substitutes_no_variable_in_a_category_or_a_name():
    table = pa.table({"a`${x}": ["${x}", "it's ${env:HOME}\\", "", "${x}"], "id": range(4)})
    model = fit(table.drop("id"), 3)
    rows = spark_source(spark_session(), {"t": table}).sql(
        f"SELECT {model.to_sql('spark')} FROM t ORDER BY id"
    )
    assert [cluster for (cluster,) in rows.collect()] == model.predict(table).tolist()


@pytest.fixture(scope="module")
def simple():
    """A model of one feature, with centres at 0 and 10."""
    return fit(pa.table({"x": [-1.0, 0, 1, 9, 11]}), 2, scale="none")


def test_a_tie_goes_to_the_lowest_number(simple):
    with relsql.Join({"t": pa.table({"x": [5.0]})}, "SELECT x FROM t") as join:
        assert simple.predict(join).fetchall() == [(5, 0, 5)]
    assert simple.predict([[5]]).tolist() == on_sqlite(simple, ["x"], [[5]]) == [0]
    assert duckdb.connect().execute(f"SELECT {simple.to_sql()} FROM (SELECT 5 AS x)").fetchall() == [(0,)]


@pytest.mark.parametrize("declared", ["x", "x REAL", "x TEXT"])
def test_sqlite_text_that_is_no_number_is_missing_and_not_zero(simple, declared):
    assert on_sqlite(simple, [declared], [[""], ["n/a"], ["9.5"], [9], ["0"]]) == [None, None, 1, 1, 0]


def test_sqlite_booleans_may_be_words():
    model = fit(pa.table({"x": [False, False, True]}), 2)
    assert on_sqlite(model, ["x"], [["true"], ["FALSE"], [1], [0], ["?"]]) == [1, 0, 1, 0, None]


def test_sqlite_refuses_a_table_without_the_column(simple):
    with pytest.raises(sqlite3.OperationalError, match="no such column"):
        on_sqlite(simple, ["y"], [[1]])


def test_a_duckdb_collation_means_the_same_in_fitting_and_scoring():
    with duckdb.connect() as connection:
        connection.execute(
            "CREATE TABLE t (kind TEXT COLLATE NOCASE); INSERT INTO t VALUES ('a'), ('A'), ('b')"
        )
        with relsql.Join(connection, "SELECT kind FROM t") as join:
            model = relsql.KMeans(3).fit(join)
            assert list(model.feature_names_in_) == ["kind=A", "kind=a", "kind=b"]
            assert sorted(model.predict(join).fetchall()) == [("A", 2, 0), ("a", 1, 0), ("b", 0, 0)]
        assert connection.execute(f"SELECT {model.to_sql()} FROM t").fetchall() == [(1,), (2,), (0,)]


def test_an_unknown_dialect_gets_a_suggestion(simple):
    with pytest.raises(relsql.ParameterError, match='Did you mean "sqlite"'):
        simple.to_sql("sqlite3")


def test_the_text_null_and_a_missing_category_are_different_features():
    model = fit(pa.table({"kind": ["NULL", None, None]}), 2)
    assert sorted(model.feature_names_in_) == ["kind='NULL'", "kind=NULL"]
    assert model.predict({"kind=NULL": [1, 0], "kind='NULL'": [0, 1]}).tolist() == [0, 1]
    assert model.predict(model.cluster_centers_).tolist() == [0, 1]


def test_a_column_is_found_by_duckdbs_rule_of_case_first():
    model = fit(pa.table({"Éa": [0, 0, 10]}), 2)
    assert model.predict({"ÉA": [10], "éa": [0]}).tolist() == [1]
    assert model.predict({"éa": [10]}).tolist() == [1]


def test_categories_in_other_containers():
    model = fit(pa.table({"code": ["7", "7", "7", "true", "true", None]}), 3)
    assert model.predict(pd.DataFrame({"CODE": [7, None]})).tolist() == [0, 2]  # pandas makes that 7.0
    assert model.predict({"code": [True]}).tolist() == [1]
    assert model.predict(pa.table({"code": pa.array([None, "true"]).dictionary_encode()})).tolist() == [2, 1]
    assert model.predict(pl.DataFrame({"code": [None, "7"]}, {"code": pl.Categorical})).tolist() == [2, 0]


def test_numbers_in_other_containers(simple):
    assert simple.predict(np.array([(9.0,), (1.0,)], dtype=[("x", float)])).tolist() == [1, 0]
    assert simple.predict(np.ma.masked_equal([[9], [1]], 1)).tolist() == [1, -1]
    assert simple.predict(pd.DataFrame({"x": pd.array([9, None], dtype="Int64")})).tolist() == [1, -1]
    assert simple.predict(pa.table({"x": pa.array([9, None], pa.decimal128(9, 2))})).tolist() == [1, -1]
    assert simple.transform(np.empty((0, 1))).shape == (0, 2)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (np.zeros((2, 3)), r"1 columns \(x\).*\(2, 3\)"),
        ([1.0, 2.0], "Expected rows"),
        ({"xx": [1]}, 'no column "x".*Did you mean "xx"'),
        ({"x": 1}, "a value for each row"),
        ({"x": ["many"]}, "must be a number.*many"),
        (pd.DataFrame([[1, 2]], columns=["x", "x"]), "must be one column"),
        (pl.LazyFrame({"x": [1]}), "LazyFrame holds no rows yet"),
    ],
)
def test_rows_that_do_not_fit_the_model(simple, data, message):
    with pytest.raises(relsql.ModelError, match=message):
        simple.predict(data)


def test_columns_of_unequal_length():
    with pytest.raises(relsql.ModelError, match="not of 1 and 2 rows"):
        fit(pa.table({"x": [1], "y": [2]}), 1).predict({"x": [1], "y": [1, 2]})
