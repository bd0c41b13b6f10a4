"""The cosine distance in a fit, against spherical k-means on the materialised join."""

import numpy as np
import pytest

import relsql
from tests.support import connect, materialise

QUERY = "SELECT x, y, kind FROM a JOIN b USING (k)"
ONE_HOT = "SELECT x, y, (kind = 'p')::INT, (kind = 'q')::INT FROM a JOIN b USING (k)"


def rays(rows):
    """Tables whose join lies along three rays, at lengths from 0.001 to 1,000."""
    rng, keys = np.random.default_rng(0), np.arange(rows) % 30
    lengths, angles = 10.0 ** (keys // 3 * 6 / 9 - 3), np.array([0.2, 1.4, 3.5])[keys % 3]
    x, y = lengths * (np.array([np.cos(angles), np.sin(angles)]) + 0.1 * rng.normal(size=(2, rows)))
    return connect({"a": {"k": keys, "x": x}, "b": {"k": keys, "y": y, "kind": rng.choice(["p", "q"], rows)}})


def unit(rows, model):
    scaled = rows / model._fitted().std
    return scaled / np.linalg.norm(scaled, axis=1, keepdims=True)


def assigned(rows, model):
    """Each row's cluster and cost, and the centres that one more step of spherical k-means would give."""
    points, centres = unit(rows, model), model.cluster_centers_ / model._fitted().std
    assert np.linalg.norm(centres, axis=1) == pytest.approx(1, rel=1e-12)
    labels = (points @ centres.T).argmax(axis=1)
    sums = np.array([points[labels == j].sum(axis=0) for j in range(len(centres))])
    stepped = sums / np.linalg.norm(sums, axis=1, keepdims=True)
    return labels, ((points - centres[labels]) ** 2).sum(axis=1), abs(stepped - centres).max()


@pytest.mark.parametrize("k", [1, 4])
def test_a_listed_fit_with_categories_is_a_fixed_point(k):
    source = rays(120)
    join = relsql.Join(source, QUERY)
    model = relsql.KMeans(k, distance="cosine", feature_weights={"kind": 0.1}).fit(join)
    labels, costs, step = assigned(materialise(source, ONE_HOT), model)
    assert step < 1e-6 and model.inertia_ == pytest.approx(costs.sum())
    for found in (model.evaluate(join), model.evaluate(join, exact=True)):
        assert found.sizes == pytest.approx(np.bincount(labels)) and found.inertia == pytest.approx(
            costs.sum()
        )
        assert found.davies_bouldin == pytest.approx(model.scores_[0]["davies_bouldin"])


@pytest.mark.parametrize("trim", [0, 0.1])
def test_short_rows_count_as_much_as_long_ones_in_a_sampled_fit(trim):
    source, query = rays(600), QUERY.replace(", kind", "")
    model = relsql.KMeans(3, distance="cosine", sample_size=20_000, trim=trim).fit(relsql.Join(source, query))
    labels, costs, step = assigned(materialise(source, query), model)
    kept = np.argsort(costs)[: round((1 - trim) * len(costs))]
    assert step < 0.03
    assert abs(model.inertia_ - costs[kept].sum()) < 4 * model.inertia_stderr_ < 0.2 * model.inertia_
    assert (abs(model.cluster_sizes_ - np.bincount(labels[kept])) < 4 * model.cluster_sizes_stderr_).all()


def test_multiples_of_a_row_are_one_direction(caplog):
    join = relsql.Join(connect({"t": {"x": [1, 3, 7, -1, 0], "y": [2, 6, 14, 1, 0]}}), "SELECT * FROM t")
    model = relsql.KMeans(3, distance="cosine", scale="none").fit(join)
    assert model.cluster_sizes_.tolist() == [3, 1] and "only 2 distinct directions" in caplog.text
    exact = model.evaluate(join, exact=True)
    assert (exact.join_rows, exact.dropped_rows) == (4, 1)
    points = relsql.KMeans(2, distance="cosine", scale="none").coreset(join)
    assert np.hypot(points["x"], points["y"]) == pytest.approx(1)
    with pytest.raises(relsql.ParameterError, match="Centre 1 of --init is all zeros"):
        relsql.KMeans(2, distance="cosine", init=[[1, 1], [0, 0]]).fit(join)
