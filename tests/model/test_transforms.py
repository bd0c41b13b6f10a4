"""Logarithms, feature weights, arrays and the cosine distance, in every way of scoring."""

import json
import math
import tracemalloc
from dataclasses import replace

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import relsql
from relsql.cli import run
from relsql.model import arrays
from relsql.model.model import Input
from relsql.names import quoted
from tests.model.support import array, estimator, model_of
from tests.model.test_scoring import nearest, on_sqlite, pick, postgres, with_missing  # noqa: F401
from tests.spark_support import spark_session, spark_source

ROWS = 60
KIND = Input("key", "category", ("a", "it's", None))  # like the others, named as something in the scoring SQL


def number(name, **others):
    return Input(name, "number", **others)


def mixed(distance, fill=None, length=3):
    """Logs, weights, a weight of 0, missing values, unseen categories and rows of zeros."""
    rng = np.random.default_rng(0)
    plain, logged = array("value", length, fill), array("value", length, fill, log=True)
    inputs = [number("x", log=True, fill=fill), KIND, logged[0], *plain[1:], number("m", fill=fill)]
    inputs += [Input("z", "category", ("p", "q")), number("i", fill=fill)]
    std = [2, *[0.8] * 3, *rng.uniform(0.5, 2, length) * length**0.5, math.inf, math.inf, math.inf, 1]
    centres = rng.normal(size=(5, len(std)))
    centres[:, 1:4] = rng.dirichlet(np.ones(3), 5)
    holes = (None, math.nan, -math.inf)
    cells = [
        [None, *each[1:]] if each[0] > 1.5 else each for each in rng.normal(size=(ROWS, length)).tolist()
    ]
    table = {
        "x": [0.0] * 3 + with_missing(rng, (rng.normal(size=ROWS) ** 5).tolist(), holes),
        "key": ["new", "a", "new", *pick(rng, [*KIND.categories, "new"], ROWS)],
        "value": [[0.0] * length] * 3 + with_missing(rng, cells),
        "m": [1e30, 0, None, *rng.normal(size=ROWS)],
        "z": pick(rng, ["p", "q"], ROWS + 3),
        "i": [0.0] * 3 + rng.normal(size=ROWS).tolist(),
    }
    return model_of(inputs, centres, std, distance=distance), pa.table(table)


def embedded(points, centres, std=1.0, log=False, **others):
    model = model_of(array("v", len(centres[0]), log=log), centres, std, **others)
    return model, pa.table({"v": np.array(points, dtype=float).tolist()})


def around(offset, spread, length=3, factors=1.0, **others):
    """Rows, each multiplied by one of the `factors`, and six centres, all within `spread` of `offset`."""
    points = offset + spread * np.random.default_rng(0).uniform(-1, 1, (ROWS, length))
    return embedded(points * np.resize(factors, (ROWS, 1)), points[:6], **others)


def flags():
    rows = np.random.default_rng(0).random((ROWS, 4)) < 0.5
    inputs = [replace(each, kind="boolean") for each in array("v", 4)]
    model = model_of(inputs, np.random.default_rng(1).random((3, 4)), distance="cosine")
    return model, pa.table({"v": rows.tolist()})


CASES = {
    "mixed": lambda: mixed("euclidean"),
    "mixed, filled": lambda: mixed("euclidean", 0.5),
    "long": lambda: mixed("euclidean", length=100),
    "cosine": lambda: mixed("cosine"),
    "cosine, filled": lambda: mixed("cosine", -0.5),
    "cosine, filled with 0": lambda: mixed("cosine", 0.0),
    "booleans": flags,
    "offset": lambda: around(1e15, 30, std=17),
    "long offset": lambda: around(1e15, 30, 90, std=17),
    "logged offset": lambda: around(1e7, 30, std=2e-6, log=True),
    "tiny logs": lambda: around(0, 1e-20, std=1e-20, log=True),
    "huge logs": lambda: around(0, 1e100, std=300, log=True, factors=[1e208, 1, 1e-90]),
    "cosine offset": lambda: around(1e10, 30, distance="cosine"),
    "cosine, huge and tiny": lambda: around(0, 1, factors=[1e300, 1e-300, 1], distance="cosine"),
    "ties": lambda: embedded([[5], [15], [0], [10], [20]], [[10], [0], [20], [0]], std=3),
    "cosine ties": lambda: embedded(
        [[1, 1], [3, 0], [0, 7], [-2, -2], [0, 0]], [[0, 2], [5, 0], [0, 1]], distance="cosine"
    ),
}
QUICK = ("mixed, filled", "cosine", "cosine, filled", "long offset", "ties")
"""The cases in which every run of the suite labels a join."""


def truth(model, table):
    """Each row's distance from each centre, one number at a time, or NaN if the row has no cluster."""
    owners = [each for each in model.inputs for _ in each.features]

    def logged(point):
        pairs = zip(point, owners, strict=True)
        return np.array([math.copysign(math.log1p(abs(x)), x) if each.log else x for x, each in pairs])

    def distance(point, centre):
        if model.distance == "euclidean":
            return math.hypot(*(logged(point) - logged(centre)) / model.std)
        own, other = logged(point) / model.std, logged(centre) / model.std
        return math.dist(own / math.hypot(*own), other / math.hypot(*other)) if own.any() else math.nan

    found = []
    for row in table.to_pylist():
        point = []
        for each in model.inputs:
            value = row[each.column]
            if each.element and value is not None:
                value = value[each.element.position - 1]
            if each.categories:
                point += [value == category for category in each.categories]
            else:
                point.append(value if value is not None and math.isfinite(value) else each.fill)
        point = np.array(point, dtype=float)
        if model.distance == "cosine" and not (point / model.std).any():
            point = np.array([each.fill or 0.0 for each in owners])
        found.append([distance(point, centre) for centre in model.centers])
    return np.array(found)


@pytest.fixture(scope="module", params=CASES)
def case(request):
    model, table = CASES[request.param]()
    distances = truth(model, table)
    assert len(set(nearest(distances)) - {None}) >= 2
    return estimator(model), table, distances


def assert_close(found, distances):
    """At a large offset, the rounding of a logarithm or of a unit vector shows in the seventh digit."""
    np.testing.assert_allclose(np.array(found, dtype=float), distances, atol=1e-6 * np.nanmax(distances))


def test_rows_in_memory(case):
    model, table, distances = case
    lists = [list(row.values()) for row in table.to_pylist()]
    for data in (table, table.to_pydict(), table.to_pandas(), pl.from_arrow(table), lists):
        assert model.predict(data).tolist() == [-1 if c is None else c for c in nearest(distances)]
    assert_close(model.transform(table), distances)


def numbered(table):
    return table.append_column("id", pa.array(range(len(table))))


@pytest.mark.parametrize(
    "case",
    [pytest.param(name, marks=[] if name in QUICK else pytest.mark.slow) for name in CASES],
    indirect=True,
)
def test_the_relation_and_the_file_of_a_join(case, tmp_path, monkeypatch, caplog):
    """The relation is labelled in SQL and the file in numpy. Both warn as rows in memory do."""
    model, table, distances = case
    monkeypatch.setattr("relsql.api.predict.rows._FEWEST_TERMS_PER_ROW", 0)
    monkeypatch.setattr("relsql.api.predict.rows._FEWEST_TERMS", 0)
    model.predict(table)
    warnings = caplog.messages
    with relsql.Join({"t": numbered(table)}, "SELECT * FROM t", threads=1) as join:
        lazy = model.predict(join).select("id, cluster, distance").fetchall()
        monkeypatch.delattr("relsql.model.labels.labelled")
        model.predict(join, output=tmp_path / "out.parquet")
    written = pq.read_table(tmp_path / "out.parquet", columns=["id", "cluster", "distance"]).to_pylist()
    for rows in (sorted(lazy), sorted(tuple(row.values()) for row in written)):
        assert [cluster for _, cluster, _ in rows] == nearest(distances)
        assert_close([distance for _, _, distance in rows], distances.min(axis=1))
    assert caplog.messages == warnings * 3


def test_the_rows_of_one_table_and_the_runner_up_under_cosine():
    model, table = mixed("cosine")
    distances = truth(model, table)
    with relsql.Join({"t": numbered(table)}, "SELECT * FROM t", threads=1) as join:
        rows = estimator(model).predict(join, per="t", keep="id").order("id").fetchall()
        figures = estimator(model).evaluate(join, exact=True)
    assert [cluster for _, cluster, _ in rows] == nearest(distances)
    own, other = np.sort(distances[~np.isnan(distances[:, 0])])[:, :2].T
    assert (figures.inertia, figures.silhouette) == pytest.approx((own @ own, (1 - own / other).mean()))


@pytest.mark.spark
@pytest.mark.parametrize("name", ["mixed, filled", "cosine, filled"])
def test_spark(name):
    model, table = CASES[name]()
    expected, model = nearest(truth(model, table)), estimator(model)
    source = spark_source(spark_session(), {"t": numbered(table), "lengths": LENGTHS})
    rows = source.sql(f"SELECT {model.to_sql('spark')} FROM t ORDER BY id").collect()
    assert [cluster for (cluster,) in rows] == expected
    with relsql.Join(source, "SELECT * FROM t") as join:
        rows = model.predict(join).select("id", "cluster").collect()
    assert [cluster for _, cluster in sorted(rows)] == expected
    rows = source.sql(f"SELECT {filled_pairs(model._model.distance).to_sql('spark')} FROM lengths").collect()
    assert [cluster for (cluster,) in rows] == [1, None, None, None, 0]


def test_duckdb_expression(case):
    model, table, distances = case
    with duckdb.connect(config={"threads": 1}) as connection:
        rows = connection.from_arrow(table).select(f"({model.to_sql()}) AS cluster").fetchall()
    assert [cluster for (cluster,) in rows] == nearest(distances)


def test_sqlite_expression(case):
    model, table, distances = case
    rows = [[json.dumps(v) if isinstance(v, list) else v for v in row.values()] for row in table.to_pylist()]
    assert on_sqlite(model, list(map(quoted, table.column_names)), rows) == nearest(distances)


def on_postgres(server, model, table):
    def literal(value):
        if isinstance(value, list):
            value = "{" + ",".join("NULL" if each is None else repr(each) for each in value) + "}"
        return "NULL" if value is None else "'" + str(value).replace("'", "''") + "'"

    with duckdb.connect() as connection:
        types = [str(each).replace("DOUBLE", "FLOAT8") for each in connection.from_arrow(table).types]
    declared = ", ".join(f"{quoted(n)} {kind}" for n, kind in zip(table.column_names, types, strict=True))
    rows = ", ".join(f"({i}, {', '.join(map(literal, r.values()))})" for i, r in enumerate(table.to_pylist()))
    script = f"""
        CREATE TEMP TABLE t (id INTEGER, {declared});
        INSERT INTO t VALUES {rows};
        SELECT {model.to_sql("postgres")} FROM t ORDER BY id;
    """
    return [int(line) if line else None for line in server.run(script)]


@pytest.mark.postgres
def test_postgres_expression(case, postgres):  # noqa: F811
    model, table, distances = case
    assert on_postgres(postgres, model, table) == nearest(distances)


LENGTHS = pa.table({"v": [[0.0, 1], [1.0], [0.0, 1, 0], [], None]})


def filled_pairs(distance):
    return estimator(model_of(array("v", 2, fill=1.0), [[1, 1], [0, 1]], distance=distance))


@pytest.mark.parametrize("distance", ["euclidean", "cosine"])
def test_an_array_of_another_length_gets_no_label_even_with_fills(distance):
    model, expected = filled_pairs(distance), [1, None, None, None, 0]
    assert [c for (c,) in duckdb.connect().from_arrow(LENGTHS).select(model.to_sql()).fetchall()] == expected
    texts = [[None if each is None else json.dumps(each)] for each in LENGTHS["v"].to_pylist()]
    others = [["[0, 1"], ['{"a": 0, "b": 1}'], [7]]
    assert on_sqlite(model, ["v"], texts + others) == [*expected, None, None, None]
    with pytest.raises(relsql.ModelError, match=r'"v" has 1 elements in row 1, but .* arrays of 2'):
        model.predict(LENGTHS)


@pytest.mark.postgres
@pytest.mark.parametrize("distance", ["euclidean", "cosine"])
def test_postgres_arrays_of_other_shapes(postgres, distance):  # noqa: F811
    model = filled_pairs(distance)
    assert on_postgres(postgres, model, LENGTHS) == [1, None, None, None, 0]
    rows = "(VALUES (CAST('[0:1]={0,1}' AS REAL[])), ('{{0},{1}}')) AS t(v)"
    assert postgres.run(f"SELECT coalesce({model.to_sql('postgres')}, -1) FROM {rows}") == ["1", "-1"]


@pytest.mark.parametrize("dialect", ["duckdb", "postgres", "sqlite", "spark"])
def test_the_sql_for_an_embedding_is_little_more_than_its_centres(dialect):
    centres = np.random.default_rng(0).normal(size=(10, 768))
    text = estimator(model_of(array("v", 768), centres, distance="cosine")).to_sql(dialect)
    assert len(text) < 1.4 * len(str(centres.tolist()))


def test_an_array_may_be_spread_over_columns():
    model, table = around(0, 1, distance="cosine")
    model, expected = estimator(model), nearest(truth(model, table))
    matrix = np.array(table["v"].to_pylist())
    for data in (
        matrix,
        {"V": matrix},
        pd.DataFrame(matrix, columns=["v[1]", "v[2]", "v[3]"]).iloc[:, ::-1],
        pl.DataFrame({"v": matrix}),
        table.cast(pa.schema({"v": pa.list_(pa.float64(), 3)})),
    ):
        assert model.predict(data).tolist() == expected


@pytest.mark.parametrize("distance", ["euclidean", "cosine"])
def test_each_centre_is_its_own_nearest(distance):
    model = estimator(mixed(distance)[0])
    assert model.predict(model.cluster_centers_).tolist() == [0, 1, 2, 3, 4]
    assert model.transform(model.cluster_centers_).diagonal() == pytest.approx(np.zeros(5), abs=1e-15)


def test_a_centre_of_zeros_is_refused_under_cosine():
    model = filled_pairs("cosine")
    model.cluster_centers_ = [[1, 0], [0, 0]]
    for score in (lambda: model.predict([[1, 1]]), model.to_sql):
        with pytest.raises(relsql.ModelError, match="Centre 1 is all zeros"):
            score()


def test_many_rows_in_memory_need_little_more_than_their_labels(caplog):
    rng = np.random.default_rng(0)
    points, centres = rng.normal(size=(100_000, 20)), rng.normal(size=(30, 20))
    points[::1000, 3] = np.nan
    model = model_of([number(f"x{i}") for i in range(20)], centres)
    tracemalloc.start()
    found = arrays.clusters(model, points)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < points.nbytes * 0.75
    expected = ((centres**2).sum(axis=1) - 2 * points @ centres.T).argmin(axis=1)
    assert (found == np.where(np.isnan(points[:, 3]), -1, expected)).all()
    assert [record.getMessage()[:44] for record in caplog.records] == [
        'No cluster for 100 of 100,000 rows, where "x'
    ]


def test_the_commands_say_what_shaped_the_distances(tmp_path, capsys):
    rows = {
        "spend": [0, 99, 99],
        "kind": ["a", "b", "b"],
        "v": [[1, 2, 3, 4, 5], [1, 0, 0, 0, 0], [1, 0, 0, 0, 0]],
    }
    pq.write_table(pa.table(rows), source := tmp_path / "t.parquet")
    fit = [
        "cluster",
        str(source),
        "--query",
        "SELECT * FROM t",
        "-k",
        "2",
        "--output",
        str(tmp_path / "m.json"),
    ]
    assert run([*fit, "--log", "spend,v", "--feature-weight", "kind=2"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert lines[0].split()[-3:] == ["spend", "kind", "v"]
    assert " ".join(lines[2].split()[4:]) == "99.0 b 100% [1.00, 0, 0, ... 2 more]"
    assert lines[-1] == "Logged: spend, v. Weighted: kind × 2."
    assert run([*fit, "--distance", "cosine"]) == 0
    assert "b 100%" in capsys.readouterr().out
    assert run(["evaluate", str(tmp_path / "m.json"), str(source), "--trim", "0.1"]) == 0
    assert capsys.readouterr().out.splitlines()[-1] == (
        "Cosine distance: each centre is a direction, not a typical row. "
        "Trimmed: the farthest 10% of the rows count in no size or cost."
    )
