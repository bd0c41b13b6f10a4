"""The solver alone, on points in memory, against plain numpy and planted clusters."""

import numpy as np
import pytest

from relsql.clustering.coreset import Weighted, default_size, sampled_weights
from relsql.clustering.seeding.plusplus import plus_plus
from relsql.clustering.solving.solver import Solver
from relsql.clustering.training_sample import Settings, TrainingSample
from relsql.points import Points
from tests.support import squared_distances


def solved(matrix, k, *, weights=None, layout=None, init=None, seed=0, **settings):
    """Solve for points that are a whole join, by the steps that a fit takes."""
    rng, points = np.random.default_rng(seed), Points.of(matrix, layout)
    rows = Weighted(points, np.ones(len(matrix)) if weights is None else weights)
    seeds = plus_plus(points, rows.weights, default_size(k, len(rows), refined=True), rng)
    training, coreset = TrainingSample(seeds, rows, rows), sampled_weights(seeds, rows, 1.0)
    return Solver([k], Settings(**settings), init, training, coreset, points.mean(rows.weights)).solve(k, rng)


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


@pytest.mark.parametrize(("k", "resumed"), [(1, False), (6, False), (1, True), (6, True)])
def test_a_spherical_centre_is_the_direction_of_its_clusters_sum(k, resumed):
    rng = np.random.default_rng(0)
    matrix, weights = unit(rng.normal(0.3, 1, (1_500, 4))), rng.random(1_500)
    init = 5 * matrix[:k] if resumed else None
    centres, iterations = solved(matrix, k, weights=weights, init=init, spherical=True)
    labels = squared_distances(matrix, centres).argmin(axis=1)
    assert centres == pytest.approx(unit((np.eye(k)[labels].T * weights) @ matrix), abs=1e-9)
    assert iterations > 1 or k == 1


def test_opposite_points_still_get_a_spherical_centre_of_length_one():
    centres, _ = solved(np.array([[1.0, 0], [-1, 0]]), 1, spherical=True)
    assert np.linalg.norm(centres) == 1


def test_the_papers_algorithm_keeps_centres_on_the_sphere():
    matrix = unit(np.random.default_rng(0).normal(size=(500, 3)))
    centres, _ = solved(matrix, 4, spherical=True, refine=False)
    assert np.linalg.norm(centres, axis=1) == pytest.approx(1)
