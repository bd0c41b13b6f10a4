"""The steps that run in numpy alone, on points with coded categories, against plain matrices."""

import itertools
import tracemalloc

import numpy as np
import pytest
from sklearn.cluster import KMeans

import relsql
from relsql.clustering.distance import nearest
from relsql.clustering.seeding.cells import cut_cells
from relsql.clustering.seeding.plusplus import plus_plus
from relsql.clustering.solving.lloyd import lloyd
from relsql.clustering.solving.packed import PackedPoints
from relsql.points import Layout, Points
from tests.support import P_VALUE, connect, p_value, squared_distances
from tests.test_points import mixed


@pytest.mark.parametrize("seed", range(8))
def test_nearest_gives_a_tie_to_the_lower_index(seed):
    matrix, points = mixed(seed, offset=1e10 * (seed // 4))
    truth = squared_distances(matrix, matrix[:20])
    labels, distances = nearest(points, matrix[:20])
    assert np.array_equal(labels, truth.argmin(axis=1))
    assert distances == pytest.approx(truth.min(axis=1), rel=1e-12)


def test_nearest_sees_tiny_numbers_beside_categories():
    matrix = np.array([[0, 1, 0], [3e-12, 0, 1], [1e-12, 0, 1], [1.1e-12, 0, 1]])
    assert nearest(Points.of(matrix, Layout(3, [slice(1, 3)])), matrix[:3])[0].tolist() == [0, 1, 2, 2]


@pytest.mark.parametrize("seed", range(8))
def test_runs_that_step_together_end_where_scikit_learn_does(seed):
    offset, rng = 1e9 * (seed // 4), np.random.default_rng(seed)
    (matrix, points), near_zero = mixed(seed, 600, offset), mixed(seed, 600)[0]
    weights, shift = rng.random(len(matrix)), (matrix - near_zero).round()[0]
    starts = near_zero.mean(axis=0) + 0.05 * rng.normal(size=(3, 3, matrix.shape[1]))
    optima = lloyd(PackedPoints(points, weights, starts[0] + shift, 1.0), starts + shift, 0)
    for start, (centres, cost, steps) in zip(starts, optima, strict=True):
        truth = KMeans(3, init=start, tol=0).fit(near_zero, sample_weight=weights)
        assert centres - shift == pytest.approx(truth.cluster_centers_, abs=1e-5)
        assert cost == pytest.approx(truth.inertia_ / weights.sum(), rel=1e-5)
        assert steps == truth.n_iter_


def test_cells_are_cut_between_categories():
    rng = np.random.default_rng(0)
    centres = np.hstack([np.zeros((6, 1)), np.eye(6)])
    matrix = centres.repeat(50, axis=0)
    matrix[:, 0] = rng.normal(0, 1e-3, len(matrix))
    cells, cost = cut_cells(centres, Points.of(matrix, Layout(7, [slice(1, 7)])), np.ones(len(matrix)))
    inside = ((matrix[:, None] >= cells.lower) & (matrix[:, None] < cells.upper)).all(axis=2)
    assert np.array_equal(cells.centres[inside.argmax(axis=1)], centres.repeat(50, axis=0))
    assert cost == pytest.approx((matrix[:, 0] ** 2).sum())


def test_centres_from_one_pass_follow_k_means_plus_plus():
    matrix, weights = np.array([[0.0], [1], [5], [6], [8]]), np.array([1.0, 9, 1, 2, 1])
    sequences, chances = [], []
    for order in itertools.permutations(range(1, 5), 3):
        chance = 1.0
        for step, row in enumerate(order):
            costs = weights * squared_distances(matrix, matrix[[0, *order[:step]]]).min(axis=1)
            chance *= costs[row] / costs.sum()
        sequences.append(matrix[[0, *order]].ravel())
        chances.append(chance)
    points, rng = Points.of(matrix), np.random.default_rng(0)
    found = [plus_plus(points, weights, 4, rng, start=matrix[:1]).ravel() for _ in range(1_000)]
    assert p_value(found, sequences, chances) > P_VALUE


def test_a_join_with_many_categories_is_listed_whole_in_little_memory():
    size, categories, rng = 50_000, 900, np.random.default_rng(0)
    x, codes = rng.normal(size=size), np.arange(size) % categories
    with relsql.Join(
        connect({"t": {"x": x, "c": codes}}), "SELECT x, lpad(c::TEXT, 3, '0') AS c FROM t"
    ) as join:
        tracemalloc.start()
        model = relsql.KMeans(3, scale="none").fit(join)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    numbers, shares = model.cluster_centers_[:, 0], model.cluster_centers_[:, 1:]
    costs = (x[:, None] - numbers) ** 2 + (shares**2).sum(axis=1) - 2 * shares.T[codes] + 1
    assert (model.inertia_, model.inertia_stderr_) == (pytest.approx(costs.min(axis=1).sum()), 0)
    assert peak < size * categories  # less than one byte for each 0/1 coordinate
