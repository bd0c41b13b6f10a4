"""Labelling in numpy and in SQL gives the same files and figures, and both agree with brute force."""

import copy
import logging
import signal
import threading
from fractions import Fraction

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import relsql
from relsql.api.predict import rows as labelling
from relsql.model.batches import BatchLabeller
from tests.model.test_scoring import CASES, brute_force, fit, nearest, on_sqlite


@pytest.fixture(params=["numpy", "sql"])
def path(request, monkeypatch):
    """Force one way of labelling, and check afterwards that it was the one taken."""
    batches, label = [], BatchLabeller.__call__
    monkeypatch.setattr(BatchLabeller, "__call__", lambda *given: batches.append(1) or label(*given))
    monkeypatch.setattr(labelling, "_FEWEST_TERMS_PER_ROW", 0)
    monkeypatch.setattr(labelling, "_FEWEST_TERMS", 0)
    if request.param == "sql":
        monkeypatch.setattr("relsql.engines.duckdb.engine.find_spec", lambda name: None)  # no pyarrow
    yield request.param
    assert bool(batches) == (request.param == "numpy")


def written(model, table, folder):
    """The clusters and distances in `predict`'s file and in its lazy relation, in the table's order."""
    numbered = table.append_column("id", pa.array(range(len(table))))
    with relsql.Join({"t": numbered}, "SELECT * FROM t") as join:
        model.predict(join, output=folder / "out [1].parquet")
        lazy = model.predict(join).order("id").select("cluster, distance").fetchall()
    with open(folder / "out [1].parquet", "rb") as file:
        found = pq.read_table(file).sort_by("id")
    return list(zip(found["cluster"].to_pylist(), found["distance"].to_pylist(), strict=True)), lazy


@pytest.mark.parametrize("name", [name for name in CASES if "times" not in name])
@pytest.mark.slow
def test_a_file_agrees_with_brute_force_and_to_the_bit_with_the_relation(path, name, tmp_path):
    (make, k, parameters), rng = CASES[name], np.random.default_rng(0)
    model, table = fit(pa.table(make(rng, 200, False)), k, **parameters), pa.table(make(rng, 150, True))
    found, lazy = written(model, table, tmp_path)
    assert found == lazy
    assert [cluster for cluster, _ in found] == nearest(brute_force(model.to_dict(), table))


@pytest.mark.parametrize("far", [0, 10**10])
def test_large_offsets_and_exact_ties(path, far, tmp_path):
    """Centres lie 30 apart at 1e10, one of them twice. With `far`, most others lie at 0."""
    near = [(10**10 + x, 10**10 + y) for x, y in [(30, 0), (0, 30), (0, 0), (30, 30), (0, 0)]]
    centres = [*near, *((10**10 - far - 30 * i, 10**10 - far) for i in range(1, 8))]
    points = [(x + dx, y + dy) for x, y in centres for dx in (-15, 0, 14, 15, 15 + 2**-19) for dy in (0, 15)]
    table = pa.table(dict(zip("xy", np.array(points, dtype=float).T, strict=True)))
    model = fit(table, len(centres), scale="none")
    model.cluster_centers_ = np.array(centres, dtype=float)
    exact = [[(Fraction(x) - a) ** 2 + (Fraction(y) - b) ** 2 for a, b in centres] for x, y in points]
    truth = [row.index(min(row)) for row in exact]
    found, lazy = written(model, table, tmp_path)
    assert found == lazy and [cluster for cluster, _ in found] == truth
    assert on_sqlite(model, ["x", "y"], points) == truth
    assert [c for (c,) in duckdb.connect().from_arrow(table).select(model.to_sql()).fetchall()] == truth
    own, other = np.sqrt(np.sort(np.array(exact, dtype=float))[:, :2]).T
    with relsql.Join({"t": table}, "SELECT * FROM t") as join:
        figures = model.evaluate(join, exact=True)
    assert figures.sizes.tolist() == np.bincount(truth, minlength=len(centres)).tolist()
    assert figures.inertia == pytest.approx(own @ own, rel=1e-12)
    scores = np.divide(other - own, other, out=np.zeros(len(own)), where=other > 0)
    assert figures.silhouette == pytest.approx(scores.mean(), rel=1e-12)


@pytest.fixture(scope="module")
def model():
    return fit(pa.table({"x": [0.0, 0, 10], "kind": ["a", "a", "b"]}), 2, scale="none")


VALUES = [
    *("true", "255::UTINYINT", "18446744073709551615::UBIGINT", "'nan'::FLOAT", "1.25::DECIMAL(4, 2)"),
    *(
        "1234567890123456789012.5::DECIMAL(38, 1)",
        "'=東'",
        r"'\xFF'::BLOB",
        "'infinity'::DATE",
        "TIME '24:00:00'",
    ),
    *("'-infinity'::TIMESTAMP", "TIMESTAMPTZ '2024-01-01 00:00:00.000001+00'"),
    *("[1, NULL]", "[1e-1, 'nan']::FLOAT[2]", "[]::DOUBLE[]"),
]
NOT_FOR_ARROW = [
    "uuid '00000000-0000-0000-0000-000000000001'",
    "'a'::ENUM('a')",
    "'01:00:00+02'::TIMETZ",
    "['a']",
]


@pytest.mark.parametrize("name", ["out.parquet", "out.csv"])
def test_columns_keep_their_types_and_values(path, model, tmp_path, name):
    with duckdb.connect() as connection:
        connection.execute("SET TimeZone = 'Asia/Tokyo'")
        for values in (VALUES, NOT_FOR_ARROW):
            items = ", ".join(f"{value} AS c{i}" for i, value in enumerate(values))
            connection.execute(f"CREATE OR REPLACE TABLE t AS SELECT 3 AS x, 'a' AS kind, {items}")
            connection.execute("INSERT INTO t (x, kind) VALUES (10, 'b')")
            with relsql.Join(connection, "SELECT * FROM t") as join:
                model.predict(join, output=tmp_path / name)
            truth = "SELECT *, (x = 10)::INTEGER AS cluster, (x % 10)::DOUBLE AS distance FROM t"
            connection.execute(f"COPY ({truth}) TO '{tmp_path}/true {name}'")
            found, expected = (connection.sql(f"FROM '{tmp_path}/{each}'") for each in (name, f"true {name}"))
            assert (found.columns, found.types) == (expected.columns, expected.types)
            as_text = [sorted(each.select("COLUMNS(*)::TEXT").fetchall()) for each in (found, expected)]
            assert as_text[0] == as_text[1]


def test_the_warnings_count_the_rows_that_were_labelled(path, model, tmp_path, caplog):
    table = pa.table(
        {"x": [None, np.inf, 1, 2, 3], "kind": ["new", "a", None, "A", "b"], "w": [1, 1, 0, 2, 1]}
    )
    with (
        relsql.Join({"t": table}, "SELECT x, kind FROM t") as join,
        caplog.at_level(logging.WARNING, "relsql"),
    ):
        model.predict(join, output=tmp_path / "out.parquet")
        assert '"kind" in 3 rows' in caplog.text and 'No cluster for 2 of 5 rows, where "x"' in caplog.text
        caplog.clear()
        weighted = with_parameters(model, weight="w")
        found = weighted.evaluate(join, exact=True)
        assert '"kind" in 1 row' in caplog.text and "Dropped 2 join rows" in caplog.text
        assert (found.join_rows, found.dropped_rows, found.sizes.tolist()) == (3, 2, [3, 0])
        with pytest.raises(relsql.DataError, match="negative"):
            with_parameters(model, weight="w - 1").evaluate(join, exact=True)


def with_parameters(model, **parameters):
    return copy.copy(model).set_params(**parameters)


MANY = "CREATE TABLE t AS SELECT range AS id, range % 11 AS x, 'a' AS kind FROM range(600000)"


def test_many_batches_leave_the_callers_transaction_as_it_was(path, model, tmp_path):
    with duckdb.connect() as connection:
        connection.execute(f"BEGIN; {MANY}")
        with relsql.Join(connection, "SELECT x, kind FROM t") as join:
            model.predict(join, output=tmp_path / "out.parquet", keep="id")
            assert model.evaluate(join, exact=True).sizes[0] == (np.arange(600_000) % 11 <= 5).sum()
        right = (
            f"SELECT count(DISTINCT id) FROM '{tmp_path}/out.parquet' WHERE cluster = (id % 11 > 5)::INTEGER"
        )
        assert connection.sql(right).fetchall() == connection.sql("SELECT count(*) FROM t").fetchall()
        connection.execute("ROLLBACK")
        assert connection.sql("SHOW ALL TABLES").fetchall() == []


def test_a_late_failure_is_explained_and_leaves_no_file(path, model, tmp_path):
    failing = "CAST(CASE WHEN id = 599999 THEN 'oops' ELSE '1' END AS INTEGER)"
    with (
        duckdb.connect(config={"threads": 1}) as connection,
        relsql.Join(connection.execute(MANY), "SELECT x, kind FROM t") as join,
    ):
        with pytest.raises(relsql.DataError, match=r"^Could not convert string 'oops'.*TRY_CAST"):
            model.predict(join, output=tmp_path / "out.parquet", keep=failing)
        assert not list(tmp_path.iterdir()) and join.count() == 600_000


def test_ctrl_c_stops_the_batches_and_leaves_no_file(model, tmp_path, monkeypatch, ctrl_c):
    label, pressed = BatchLabeller.__call__, threading.Lock()

    def press(labeller, columns):
        if len(columns[0]) and pressed.acquire(blocking=False):
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return label(labeller, columns)

    monkeypatch.setattr(BatchLabeller, "__call__", press)
    monkeypatch.setattr(labelling, "_FEWEST_TERMS_PER_ROW", 0)
    with duckdb.connect() as connection:
        connection.execute("CREATE TABLE t AS SELECT range AS x, 'a' AS kind FROM range(30000)")
        with relsql.Join(connection, "SELECT t.x, t.kind FROM t, t AS u") as join:
            with pytest.raises(KeyboardInterrupt):
                model.predict(join, output=tmp_path / "out.parquet")
            assert not list(tmp_path.iterdir()) and join.count() == 30_000**2
