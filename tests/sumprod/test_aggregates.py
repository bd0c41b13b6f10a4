"""SumProd queries equal the same aggregates over the materialised join."""

import itertools

import numpy as np
import pytest

import relsql
from relsql.clustering.population import Cells
from tests.random_joins import random_join
from tests.spark_support import on_each_engine
from tests.support import connect, materialise, population_of

SHAPES = [{}, {"left": True}, {"cycle": 3}, {"cycle": 4}, {"cycle": 5, "left": True}]


@on_each_engine("seed", range(40), spark=[7], spark_defaults=[1])
@pytest.mark.usual_seeds(10)
def test_count_and_moments(database, seed):
    case = random_join(seed, missing=seed % 2, **SHAPES[seed % 5])
    connection = connect(case.tables)
    rows = materialise(connection, case.query)
    kept = rows[np.isfinite(rows).all(axis=1)]
    with relsql.Join(database(case.tables), case.query) as join:
        assert join.count() == len(rows)
        model = relsql.KMeans(1).fit(join).to_dict()
    assert (model["join_rows"], model["dropped_rows"]) == (len(kept), len(rows) - len(kept))
    assert model["scaling"]["mean"] == pytest.approx(kept.mean(axis=0), abs=1e-12)
    assert model["centers"][0] == pytest.approx(kept.mean(axis=0), abs=1e-12)
    assert model["scaling"]["std"] == pytest.approx(np.where(np.ptp(kept, axis=0), kept.std(axis=0), 1))
    assert model["inertia"] == pytest.approx(len(kept) * np.count_nonzero(np.ptp(kept, axis=0)), rel=1e-9)


@on_each_engine("seed", range(25), spark=[2], spark_defaults=[1])
@pytest.mark.usual_seeds(5)
@pytest.mark.sweep_cases("spark-defaults-1")
def test_cost_in_each_box(database, seed):
    case, rng = random_join(100 + seed, **SHAPES[seed % 5]), np.random.default_rng(seed)
    connection = connect(case.tables)
    rows = materialise(connection, case.query)
    rows = rows[np.isfinite(rows).all(axis=1)]
    with population_of(database(case.tables), case.query) as population:
        points = population.embed(rows)
        # Faces lie on rows, so that the half-open rule matters. The boxes may overlap.
        corners = np.sort(points[rng.integers(len(points), size=(2, 4))], axis=0)
        lower = np.where(rng.random(corners[0].shape) < 0.6, corners[0], -np.inf)
        upper = np.where(rng.random(corners[0].shape) < 0.6, corners[1], np.inf)
        centres = rng.normal(size=lower.shape)
        with population.propose(Cells(centres, lower, upper)) as proposal:
            inside = ((points >= lower[:, None]) & (points < upper[:, None])).all(axis=2)
            assert proposal.mass.tolist() == inside.sum(axis=1).tolist()
            assert proposal.cost == pytest.approx(
                (inside * ((points - centres[:, None]) ** 2).sum(axis=2)).sum(axis=1)
            )


@pytest.mark.slow
@on_each_engine("seed", range(10), spark=[1])
@pytest.mark.usual_seeds(4)
def test_statistics_under_a_box_grouped_by_a_table(database, seed):
    case = random_join(200 + seed, **SHAPES[seed % 5])
    connection, table = connect(case.tables), f"t{seed % 2}"
    cost = "(t0.x - 0.5) * (t0.x - 0.5) + t1.y * t1.y - t1.x"
    inside = f"FROM ({case.select([f'{cost} AS v', f'{table}.u AS u', 't0.y AS y'])}) WHERE y >= 1 AND y < 3"
    how = {"box": {"t0.y": (1, 3)}}
    with relsql.Join(database(case.tables), case.query) as join:
        for name, function in {
            "sum": "sum",
            "mean": "avg",
            "var": "var_pop",
            "min": "min",
            "max": "max",
        }.items():
            truth = connection.execute(
                f"SELECT u, {function}(v) {inside} AND v IS NOT NULL GROUP BY u"
            ).fetchall()
            found = getattr(join, name)(cost, by=table, **how)
            assert dict(zip(found["u"].tolist(), found[name], strict=True)) == pytest.approx(
                dict(truth), abs=1e-9
            )
            whole = connection.execute(f"SELECT {function}(v) {inside}").fetchone()[0]
            assert getattr(join, name)(cost, **how) == pytest.approx(whole, abs=1e-9)
        found = join.count(by=f"{table}.u", **how)
        truth = connection.execute(f"SELECT u, count(*) {inside} GROUP BY u").fetchall()
        assert dict(zip(found["u"].tolist(), found["count"], strict=True)) == dict(truth)


def _power(tables, rows):
    connection = connect({"t": {"x": list(range(rows))}})
    return connection, f"SELECT t0.x FROM {', '.join(f't AS t{i}' for i in range(tables))}"


@pytest.mark.parametrize(("tables", "rows"), [(20, 7), (24, 37), (38, 10)])
def test_counts_are_exact_to_1e38(tables, rows, caplog):
    with relsql.Join(*_power(tables, rows)) as join:
        assert join.count() == rows**tables
        assert join.count(by="t0")["count"].tolist() == [rows ** (tables - 1)] * rows
    assert "approximate" not in caplog.text


def test_beyond_1e38_the_fit_works_and_the_count_says_that_it_is_approximate(caplog):
    with relsql.Join(*_power(30, 101)) as join:
        assert join.count() == pytest.approx(101**30, rel=1e-12)
        assert "approximate" in caplog.text
        model = relsql.KMeans(2, scale="none", sample_size=20_000).fit(join)
    assert sorted(model.cluster_centers_.ravel()) == pytest.approx([25, 75], abs=1.5)
    assert model.to_dict()["join_rows_exact"] is False


def test_keys_without_a_partner_cannot_overflow_an_exact_count():
    """Key 1 would have 100^22 rows below the root, but the root has only key 0."""
    tables = {"root": {"k": [0] * 200, "j": [0] * 200}, "t": {"k": [0] * 7 + [1] * 100}}
    chain = " ".join(f"JOIN t AS t{i + 1} ON t{i + 1}.k + 0 * {i} = t{i}.k" for i in range(21))
    with relsql.Join(connect(tables), f"SELECT j FROM root JOIN t AS t0 ON t0.k = root.k {chain}") as join:
        assert join.count() == 200 * 7**22


def test_variance_survives_groups_far_apart():
    tables = {"a": {"k": [0, 0, 1, 1], "x": [0, 2, 1e12, 1e12 + 4]}, "b": {"k": [0, 1, 1], "y": [5.0, 0, 2]}}
    with relsql.Join(connect(tables), "SELECT x, y FROM a JOIN b USING (k)") as join:
        assert join.var("x + y", by="b.k")["var"] == pytest.approx([1, 5])
        assert join.sum("x", box={"y": (100, None)}) is None


@pytest.mark.parametrize("length", [3, 4, 5])
def test_explain_shows_a_cycles_bags_and_width(length):
    pairs = list(itertools.product(range(3), repeat=2)) * 2
    edges = {"e": {"a": [a for a, _ in pairs], "b": [b for _, b in pairs]}}
    ring = " AND ".join(f"e{i}.b = e{(i + 1) % length}.a" for i in range(length))
    query = f"SELECT e0.a FROM {', '.join(f'e AS e{i}' for i in range(length))} WHERE {ring}"
    with relsql.Join(connect(edges), query) as join:
        plan = join.explain()
    assert plan.join_rows == 6**length
    assert max(bag.width for bag in plan.bags) == pytest.approx(1.5 if length == 3 else 2)
    assert [bag.rows for bag in plan.bags] == [27] * (length - 2)
    assert "width" in str(plan)


def test_a_cycle_of_foreign_keys_is_not_stored():
    tables = {
        "items": {"o": [0, 0, 1, 2, 2, 2], "s": [0, 1, 1, 0, 0, 1], "x": [1, 2, 3, 4, 5, 6]},
        "orders": {"o": [0, 1, 2], "nation": [0, 1, 0]},
        "suppliers": {"s": [0, 1], "nation": [0, 1]},
    }
    with relsql.Join(
        connect(tables), "SELECT x FROM items JOIN orders USING (o) JOIN suppliers USING (s, nation)"
    ) as join:
        (bag,) = join.explain().bags
        assert (bag.stored, bag.rows, join.sum("x")) == (False, 4, 1 + 3 + 4 + 5)


def test_a_bag_too_large_is_refused_with_its_estimate(tmp_path):
    pairs = np.array(list(itertools.product(range(200), repeat=2)))
    connect({"e": {"a": pairs[:, 0], "b": pairs[:, 1]}}).execute(f"COPY e TO '{tmp_path / 'e.parquet'}'")
    query = "SELECT x.a FROM e x JOIN e y ON x.b = y.a JOIN e z ON y.b = z.a AND z.b = x.a"
    with (
        relsql.Join(tmp_path, query, memory_limit="200MB") as join,
        pytest.raises(relsql.QueryError, match=r"8e\+06 rows"),
    ):
        join.count()
