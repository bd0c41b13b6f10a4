"""`trim`, against trimmed k-means as it is defined on the materialised join."""

import math

import numpy as np
import pytest

import relsql
from relsql.api.predict import trimming
from relsql.cli import run
from relsql.clustering.coreset import Weighted
from relsql.clustering.estimate import estimate
from relsql.clustering.seeding.pool import Pool
from relsql.points import Points
from tests.spark_support import on_each_engine
from tests.support import connect, materialise, squared_distances

GROUPS = np.array([[0.0, 0.0], [10.0, 0.0], [0.0, 10.0]])
PAIRS = "SELECT x, y FROM a JOIN b USING (k)"


def grouped(rows=300, outliers=1, seed=0):
    """Three clear groups, of which the first rows are moved far out along x."""
    points = GROUPS[np.arange(rows) % 3] + np.random.default_rng(seed).normal(size=(rows, 2))
    points[:outliers, 0] = 1e9
    return points


def table(points, **more):
    return relsql.Join(connect({"t": {"x": points[:, 0], "y": points[:, 1], **more}}), "SELECT x, y FROM t")


def paired(rows, outliers=1):
    """Two tables whose join has the three groups, and `rows`² / 3 rows."""
    a, b = grouped(rows, outliers), grouped(rows, 0, seed=1)
    return {"a": {"k": np.arange(rows) % 3, "x": a[:, 0]}, "b": {"k": np.arange(rows) % 3, "y": b[:, 1]}}


def scaling(model):
    return [np.array(model.to_dict()["scaling"][name]) for name in ("mean", "std")]


def truth(rows, model, share):
    """The kept rows, their clusters and their costs."""
    costs = squared_distances(rows, model.cluster_centers_, scaling(model)[1])
    kept = np.argsort(costs.min(axis=1))[: len(rows) - math.ceil(round(share * len(rows), 6))]
    return rows[kept], costs[kept].argmin(axis=1), costs[kept].min(axis=1)


def assert_finds_the_groups(model):
    assert model.n_clusters_ == 3
    assert squared_distances(GROUPS, model.cluster_centers_).min(axis=1).max() < 0.3


def test_three_groups_and_an_outlier_give_the_three_groups(caplog):
    assert_finds_the_groups(relsql.KMeans(range(2, 7), trim=0.002).fit(table(grouped())))
    assert not caplog.text


@pytest.mark.parametrize(("k", "share"), [(1, 0.1), (3, 0.07), (5, 0.002)])
def test_a_listed_fit_is_a_fixed_point_on_the_kept_rows(k, share):
    rows = grouped()
    join = table(rows)
    model = relsql.KMeans(k, trim=share).fit(join)
    kept, labels, costs = truth(rows, model, share)
    assert np.allclose(model.cluster_centers_, [kept[labels == j].mean(axis=0) for j in range(k)], rtol=1e-9)
    assert np.allclose(scaling(model), [kept.mean(axis=0), kept.std(axis=0)], rtol=1e-9)
    assert model._fitted().trim_distance == pytest.approx(math.sqrt(costs.max()))
    exact = model.evaluate(join, exact=True)
    for sizes, inertia in [
        (model.cluster_sizes_, model.inertia_),
        (exact.sizes, exact.inertia),
        ((listed := model.evaluate(join)).sizes, listed.inertia),
    ]:
        assert sizes == pytest.approx(np.bincount(labels)) and inertia == pytest.approx(costs.sum())
    assert exact.silhouette == pytest.approx(model.scores_[0]["silhouette"])


def test_a_weight_acts_as_repeats():
    rows, weights = grouped(90), np.arange(90) % 4 + 1
    join = table(rows, w=weights)
    weighted = relsql.KMeans(3, trim=0.05, weight="w").fit(join)
    repeated = relsql.KMeans(3, trim=0.05).fit(table(rows.repeat(weights, axis=0)))
    assert np.allclose(weighted.cluster_centers_, repeated.cluster_centers_)
    assert weighted.evaluate(join, exact=True).sizes == pytest.approx(repeated.cluster_sizes_)


@pytest.mark.parametrize("sample_size", [None, 5_000])
def test_missing_values_get_the_mean_of_the_kept_rows(sample_size):
    rows = grouped()
    rows[2:30:3, 0] = np.nan
    model = relsql.KMeans(3, trim=0.002, nulls="mean", sample_size=sample_size).fit(table(rows))
    fills = [each.fill for each in model._fitted().inputs]
    assert fills == pytest.approx(np.nanmean(rows[1:], axis=0), rel=0.1 if sample_size else 1e-9)
    assert model.cluster_sizes_.sum() == pytest.approx(299)


def test_a_cluster_that_starts_out_set_aside_is_found():
    centres = 20.0 * np.array([(i, j) for i in range(5) for j in range(5)])
    rows = centres.repeat(30, axis=0) + np.random.default_rng(0).normal(size=(750, 2))
    model = relsql.KMeans(25, trim=0.15).fit(table(rows))
    assert squared_distances(centres, model.cluster_centers_).min(axis=1).max() < 1


@on_each_engine("outliers", [1, 6], spark=[6])
def test_a_sampled_join_is_trimmed_even_if_outliers_are_exactly_the_share(database, outliers):
    tables = paired(600, outliers)
    with relsql.Join(database(tables), PAIRS) as join:
        model = relsql.KMeans(3, trim=0.01, sample_size=20_000).fit(join)
        exact = model.evaluate(join, exact=True)
    assert_finds_the_groups(model)
    kept, labels, costs = truth(materialise(connect(tables), PAIRS), model, 0.01)
    assert scaling(model)[1] == pytest.approx(kept.std(axis=0), rel=0.03)
    assert 0 < abs(model.inertia_ - costs.sum()) < 4 * model.inertia_stderr_ < 0.1 * costs.sum()
    assert exact.inertia == pytest.approx(costs.sum()) and exact.sizes == pytest.approx(np.bincount(labels))


def test_the_exact_limit_is_found_by_narrowing_and_among_ties(monkeypatch):
    monkeypatch.setattr(trimming, "_MOST_ROWS_IN_WINDOW", 1)
    rows = np.column_stack([1000 + np.arange(400) // 4 * 1e-3, np.zeros(400)])
    model = relsql.KMeans(1, scale="none").fit(table(np.zeros((1, 2)))).set_params(trim=0.105)
    found = model.evaluate(table(rows), exact=True)
    assert found.sizes.tolist() == [358] and found.inertia == pytest.approx(
        (rows[:358] ** 2).sum(), rel=1e-12
    )


def test_an_earlier_centre_on_the_outlier_is_emptied_or_relocated(caplog):
    join, start = table(grouped()), [[0, 0], [10, 0], [1e9, 0]]
    assert relsql.KMeans(3, trim=0.002, init=start).fit(join).cluster_sizes_[2] == 0
    assert "--relocate" in caplog.text
    assert_finds_the_groups(relsql.KMeans(3, trim=0.002, init=start, relocate=True).fit(join))


def test_the_coreset_and_its_solution_leave_out_the_outlier():
    join = table(grouped())
    points = relsql.KMeans(3, trim=0.002).coreset(join)
    assert points["x"].max() < 15 and points["weight"].sum() == pytest.approx(299)
    assert_finds_the_groups(relsql.KMeans(3, trim=0.002, refine=False, coreset_size=100).fit(join))
    with pytest.raises(relsql.ParameterError, match="balls cannot be used with --trim"):
        relsql.KMeans(3, trim=0.002, weighting="balls").fit(join)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("condition", "parameters"), [("", {"per": "a"}), ("WHERE x + y > -100", {})], ids=["per", "on draws"]
)
def test_a_join_too_large_to_enumerate_is_trimmed(condition, parameters):
    join = relsql.Join(connect(paired(30_000)), f"{PAIRS} {condition}")
    model = relsql.KMeans(range(2, 5), trim=0.002, sample_size=20_000, **parameters).fit(join)
    assert_finds_the_groups(model)
    assert model.join_rows_exact_ != bool(condition)
    assert scaling(model)[1] == pytest.approx(grouped(outliers=0).std(axis=0), rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.002, 0.3])
def test_the_standard_errors_of_a_trimmed_pool_are_honest(share):
    rng, count, draws = np.random.default_rng(0), 50_000, 4_000
    rows = GROUPS[rng.choice(3, count, p=[0.6, 0.3, 0.1])] + rng.standard_t(3, (count, 2))
    true = estimate(Weighted(Points.of(rows), np.ones(count)), GROUPS, share)
    rates, one, scores = rows.var(axis=0).sum() + (rows**2).sum(axis=1), np.ones(1), []
    for _ in range(150):
        drawn = rng.choice(count, draws, p=rates / rates.sum())
        cell = np.zeros(draws, dtype=int)
        pool = Pool(Points.of(rows[drawn]), cell, rates[drawn], None, rows[:1], count * one, one, one, 1.0)
        found = estimate(pool, GROUPS, share)
        errors = np.append(found.sizes - true.sizes, found.inertia - true.inertia)
        scores.append(errors / np.append(found.sizes_stderr, found.inertia_stderr))
    assert abs(np.mean(scores, axis=0)).max() < 0.35
    assert np.std(scores, axis=0) == pytest.approx(1, abs=0.2)


def test_a_rare_category_is_set_aside():
    join = relsql.Join(connect({"t": {"kind": list("aab" * 20 + "c")}}), "SELECT kind FROM t")
    model = relsql.KMeans(2, trim=0.01).fit(join)
    assert model.cluster_sizes_.tolist() == model.evaluate(join).sizes.tolist() == [40, 20]
    assert model.inertia_ == 0


def test_rows_of_weight_zero_do_not_shrink_the_whole_row_that_is_set_aside():
    x, w = np.append(np.arange(99.0), np.full(901, 1e6)), 1.0 * (np.arange(1000) < 100)
    with relsql.Join(connect({"t": {"x": x, "w": w}}), "SELECT x FROM t") as join:
        model = relsql.KMeans(1, scale="none", weight="w", trim=0.002).fit(join)
        costs = [model.inertia_, model.evaluate(join).inertia, model.evaluate(join, exact=True).inertia]
    assert model.cluster_centers_[0, 0] == pytest.approx(49)
    assert costs == pytest.approx([99 * x[:99].var()] * 3)


@pytest.mark.parametrize(("distance", "point"), [("euclidean", [3, 4]), ("cosine", [0.6, 0.8])])
def test_the_coreset_command_trims_too(tmp_path, capsys, distance, point):
    (source := tmp_path / "t.csv").write_text("x,y\n" + "3,4\n" * 9 + "-900,1\n")
    options = ["-k", "1", "--scale", "none", "--trim", "0.1", "--distance", distance]
    assert run(["coreset", str(source), *options]) == 0
    assert np.loadtxt(capsys.readouterr().out.splitlines()[1:], delimiter=",") == pytest.approx([*point, 9])
