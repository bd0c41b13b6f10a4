"""The main job, against closed forms, the materialised join and scikit-learn."""

import duckdb
import numpy as np
import pytest
from sklearn.cluster import KMeans as Reference
from sklearn.metrics import pairwise_distances_argmin

import relsql
from bench import families
from tests.spark_support import on_each_engine
from tests.support import SHOP_QUERY, connect, materialise, squared_distances, true_cost


def fit(source, query, k, **parameters):
    with relsql.Join(source, query) as join:
        return relsql.KMeans(k, **parameters).fit(join)


def blobs(count, rows=150, seed=0, gap=8.0):
    """Each key is a blob: a cross product of rows in two tables."""
    rng = np.random.default_rng(seed)
    k, places = np.arange(count * rows) % count, gap * rng.permutation(np.mgrid[:3, :3].reshape(2, -1).T)
    return {name: {"k": k, name: places[k, axis] + rng.normal(size=len(k))} for axis, name in enumerate("xy")}


BLOBS = "SELECT x, y FROM x JOIN y USING (k)"


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.usual_seeds(2)
def test_planted_clusters_are_found_the_rare_one_too(seed):
    connection = duckdb.connect()
    shape = {"tables": 5, "rows": 23_100} if seed % 5 == 0 else {}
    family = families.planted(seed=seed, **shape).write(connection)
    model = fit(connection, family.query, 10, scale="none", random_state=seed, sample_size=40_000)
    assert family.cost(model.cluster_centers_) <= 1.01 * family.optimum
    assert model.inertia_ == pytest.approx(family.cost(model.cluster_centers_), rel=0.03)
    assert model.join_rows_ == family.join_rows
    assert model.cluster_sizes_[-1] == pytest.approx(family.sizes[-1])


@on_each_engine("seed", [0], spark_defaults=[0])
def test_boxes_work_on_each_engine(database, seed):
    family = families.planted(rows=600, clusters=4, seed=seed)
    model = fit(database(family.tables), family.query, 4, scale="none", sample_size=20_000)
    assert family.cost(model.cluster_centers_) <= 1.01 * family.optimum
    assert model.inertia_ == pytest.approx(family.cost(model.cluster_centers_), rel=0.03)
    assert model.join_rows_ == family.join_rows


def test_heavy_tails_cost_no_more_than_scikit_learn():
    connection = duckdb.connect()
    family = families.heavy_tailed(rows=200_000).write(connection)
    rows = materialise(connection, family.query)
    scaled = (rows - rows.mean(axis=0)) / rows.std(axis=0)
    models = [fit(connection, family.query, 10, random_state=seed) for seed in range(3)]
    costs = [true_cost(rows, model) for model in models]
    reference = [Reference(10, random_state=seed).fit(scaled).inertia_ for seed in range(3)]
    assert np.median(costs) <= 1.01 * np.median(reference)
    assert [model.inertia_ for model in models] == pytest.approx(costs, rel=0.02)


@pytest.mark.slow
def test_intervals_cover_the_truth():
    connection = connect(blobs(4, rows=60, gap=3))
    rows, covered = materialise(connection, BLOBS), {"cost": [], "size": []}
    with relsql.Join(connection, BLOBS) as join:
        for seed in range(200):
            model = relsql.KMeans(3, scale="none", sample_size=4_000, random_state=seed).fit(join)
            distances = squared_distances(rows, model.cluster_centers_)
            covered["cost"].append(
                abs(model.inertia_ - distances.min(axis=1).sum()) <= 1.96 * model.inertia_stderr_
            )
            errors = abs(model.cluster_sizes_ - np.bincount(distances.argmin(axis=1)))
            covered["size"] += list(errors <= 1.96 * model.cluster_sizes_stderr_)
    assert 0.90 <= np.mean(covered["cost"]) <= 0.99
    assert 0.90 <= np.mean(covered["size"]) <= 0.99


@pytest.mark.parametrize("count", [3, 5, 8])
@pytest.mark.sweep_cases("5")
def test_a_range_of_k_finds_the_planted_number(count):
    model = fit(connect(blobs(count, rows=200, seed=count)), BLOBS, range(2, 13), scale="none")
    assert model.n_clusters_ == count
    assert [score["k"] for score in model.scores_] == list(range(2, 13))


@pytest.mark.slow
@pytest.mark.parametrize("planted", [False, True])
def test_the_thread_count_changes_nothing(tmp_path, planted):
    """The tables have several row groups, so that two threads really share them."""
    family = (families.planted if planted else families.well_mixed)(tables=2, rows=300_000).write(tmp_path)
    models = []
    for threads in (1, 2):
        with relsql.Join(tmp_path, family.query, threads=threads) as join:
            models.append(
                relsql.KMeans(10, scale="none" if planted else "standard", sample_size=40_000).fit(join)
            )
    for name in ("cluster_centers_", "cluster_sizes_", "inertia_"):
        assert getattr(models[0], name) == pytest.approx(getattr(models[1], name), rel=1e-9)


def test_seeds_differ(shop):
    first, second = (fit(shop, SHOP_QUERY, 3, random_state=seed, sample_size=5_000) for seed in (0, 1))
    assert first.inertia_ != second.inertia_


def test_a_small_join_is_finished_exactly(database):
    tables = blobs(5, rows=40, gap=3)
    rows, model = materialise(connect(tables), BLOBS), fit(database(tables), BLOBS, 4)
    labels = squared_distances(rows, model.cluster_centers_, rows.std(axis=0)).argmin(axis=1)
    assert model.cluster_sizes_.tolist() == sorted(np.bincount(labels), reverse=True)
    assert model.cluster_centers_ == pytest.approx(
        np.array([rows[labels == i].mean(axis=0) for i in range(4)])
    )
    assert (model.inertia_, model.inertia_stderr_) == (pytest.approx(true_cost(rows, model), rel=1e-12), 0)


@pytest.mark.parametrize("copies", [1, 1_000])
def test_fewer_distinct_rows_than_k(copies, caplog):
    tables = {
        "a": {"k": [0] * 3 * copies + [1], "x": [0.1, 0.1, 0.7] * copies + [1e6]},
        "b": {"k": [0] * copies + [1]},
    }
    model = fit(connect(tables), "SELECT x FROM a JOIN b USING (k)", 5)
    assert sorted(model.cluster_centers_.ravel()) == pytest.approx([0.1, 0.7, 1e6], rel=1e-12)
    assert model.cluster_sizes_ == pytest.approx([2 * copies**2, copies**2, 1])
    assert model.inertia_ == pytest.approx(0, abs=1e-12)
    assert "only 3 distinct rows" in caplog.text


@pytest.mark.parametrize("sample_size", [None, 20_000])
def test_offsets_constants_and_decimals_change_no_cluster(sample_size):
    connection = connect(blobs(3, rows=50))
    plain = fit(connection, "SELECT round(x, 2), y FROM x JOIN y USING (k)", 3, sample_size=sample_size)
    query = (
        "SELECT round(x, 2)::DECIMAL(20, 2) + 1000000000000, y * 1e-9, 0.1 + 0 * y FROM x JOIN y USING (k)"
    )
    moved = fit(connection, query, 3, sample_size=sample_size)
    ours, theirs = (
        (model.cluster_centers_[:, :2] - shift) / unit
        for model, shift, unit in ((moved, [1e12, 0], [1, 1e-9]), (plain, 0, 1))
    )
    assert squared_distances(ours, theirs).min(axis=0).max() < 0.01
    assert moved.cluster_centers_[:, 2].tolist() == [0.1] * 3
    assert moved.to_dict()["scaling"]["std"] == pytest.approx(
        np.array([*plain.to_dict()["scaling"]["std"], 1]) * [1, 1e-9, 1], rel=1e-4
    )


def test_moments_are_right_when_a_tables_first_rows_are_not_in_the_join():
    x = np.append(np.zeros(1_000), 1e12 + np.arange(4))
    tables = {"a": {"k": x > 0, "x": x, "c": np.where(x > 0, 0.1, 1e9)}, "b": {"k": [True, True]}}
    scaling = fit(connect(tables), "SELECT x, c FROM a JOIN b USING (k)", 1).to_dict()["scaling"]
    assert scaling == {"mean": [1e12 + 1.5, 0.1], "std": [pytest.approx(1.25**0.5, rel=1e-12), 1]}


def test_a_coreset_stands_in_for_the_join(shop):
    with duckdb.connect(shop, read_only=True) as connection:
        rows = materialise(connection, SHOP_QUERY)
    with relsql.Join(shop, SHOP_QUERY) as join:
        coreset = relsql.KMeans(4).coreset(join)
        unrefined = relsql.KMeans(4, refine=False).fit(join)
    points = np.column_stack([coreset[name] for name in ("total", "age", "minutes")])
    assert len(points) == 4 * 19  # k·⌈log₂ N⌉
    assert {tuple(point) for point in points.tolist()} <= {tuple(row) for row in rows.tolist()}
    std = rows.std(axis=0)
    sizes = np.bincount(pairwise_distances_argmin(rows / std, points / std))
    assert coreset["weight"].sum() == pytest.approx(len(rows))
    assert coreset["weight"] == pytest.approx(sizes, rel=0.2)
    labels = squared_distances(points, unrefined.cluster_centers_, std).argmin(axis=1)
    means = [
        np.average(points[labels == i], axis=0, weights=coreset["weight"][labels == i]) for i in range(4)
    ]
    assert unrefined.cluster_centers_ == pytest.approx(np.array(means), rel=1e-4)


def test_a_refit_resolves_near_clusters_after_a_far_one_has_drifted():
    x = np.tile([0, 30, 60, 1e6], 1_000) + np.repeat([0, 2], 2_000)
    model = fit(connect({"t": {"x": x}}), "SELECT x FROM t", 4, init=[[0], [30], [60], [1.1e6]])
    assert model.cluster_centers_.ravel() == pytest.approx([1, 31, 61, 1e6 + 1])


@pytest.mark.parametrize("sample_size", [None, 5_000])
def test_the_last_bits_of_a_subquerys_sums_change_nothing(sample_size):
    rng, models = np.random.default_rng(0), []
    sums, other = rng.integers(1, 40, size=2_000) * 0.99, rng.integers(50, size=2_000)
    for _ in range(2):
        table = {"s": sums + np.spacing(sums) * rng.integers(-2, 3, size=2_000), "y": other}
        models.append(
            fit(connect({"t": table}), "FROM (SELECT s, y FROM t LIMIT 5000)", 6, sample_size=sample_size)
        )
    assert models[0].cluster_centers_ == pytest.approx(models[1].cluster_centers_, rel=1e-9)


def test_a_feature_that_varies_only_by_rounding_is_constant(caplog):
    table = {
        "x": [0.0, 0, 10, 10],
        "rate": [0.1, np.nextafter(0.1, 1)] * 2,
        "serial": 10**15 + np.array([0, 0, 2, 2]),
    }
    model = fit(connect({"t": table}), "FROM t", 2)
    assert model.to_dict()["scaling"]["std"] == [5, 1, 1]
    assert model.cluster_centers_[:, 0].tolist() == [0, 10]
    assert '"rate" varies only by rounding' in caplog.text


def test_the_cost_is_that_of_the_centres_as_doubles_hold_them():
    x = 2.0**62 + 1024 * np.array([0, 1, 1, 5, 6, 6])
    model = fit(connect({"t": {"x": x}}), "FROM t", 2, scale="none")
    assert model.inertia_ == true_cost(x[:, None], model) == 2 * 1024**2


def test_a_small_pool_still_sees_every_cell():
    x = np.repeat(1e6 * np.arange(60) ** 2, 200) + np.tile(np.arange(200), 60)
    model = fit(connect({"t": {"x": x}}), "FROM t", 60, sample_size=1_000)
    assert model.cluster_sizes_ == pytest.approx([200] * 60)
