"""Points with coded categories behave as the matrix of their 0/1 coordinates does."""

import numpy as np
import pytest

from relsql.points import Layout, Points
from tests.support import squared_distances


def mixed(seed, size=300, offset=0.0):
    """Make a matrix of numbers and categories in a random order, with some unknown values, and its points."""
    rng = np.random.default_rng(seed)
    blocks, spans, width = [], [], 0
    for categories in rng.permutation([[0, 0, 3, 1, 40], [2, 5], [0, 0], [0, 2, 2, 3]][seed % 4]):
        if categories:
            blocks.append(np.eye(categories + 1)[rng.integers(categories + 1, size=size), :-1])
            spans.append(slice(width, width + categories))
        else:
            blocks.append(offset + rng.normal(size=(size, 1)))
        width += blocks[-1].shape[1]
    matrix = np.hstack(blocks)
    return matrix, Points.of(matrix, Layout(width, spans))


@pytest.mark.parametrize("seed", range(8))
def test_distances_and_means(seed):
    (matrix, points), rng = mixed(seed, offset=1e10 * (seed // 4)), np.random.default_rng(seed)
    centres = matrix[:5] + rng.normal(size=(5, matrix.shape[1]))
    labels, weights = rng.integers(5, size=len(matrix)), rng.random(len(matrix))
    truth = squared_distances(matrix, centres)
    assert points.distances(centres[0]) == pytest.approx(truth[:, 0], rel=1e-12)
    assert points.distances(centres, labels) == pytest.approx(
        truth[np.arange(len(matrix)), labels], rel=1e-12
    )
    assert points.distances_from(points[:7]) == pytest.approx(
        squared_distances(matrix[:7], matrix), rel=1e-12
    )
    assert not points.distances(matrix, np.arange(len(matrix))).any()
    assert points.mean(weights) == pytest.approx(np.average(matrix, axis=0, weights=weights), rel=1e-13)


@pytest.mark.parametrize("seed", range(4))
def test_selecting_points_and_coordinates(seed):
    matrix, points = mixed(seed)
    for which in (slice(3, 50), np.array([9, 2, 2]), np.arange(200) % 3 == 0, np.arange(0)):
        assert np.array_equal(points[100:][which].dense(), matrix[100:][which])
    assert np.array_equal(points.dense(4), matrix[4])
    assert np.array_equal([points.coordinate(axis) for axis in range(matrix.shape[1])], matrix.T)


@pytest.mark.parametrize("seed", range(4))
def test_boxes_are_half_open_along_categories_too(seed):
    (matrix, points), rng = mixed(seed), np.random.default_rng(seed)
    for _ in range(50):
        faces = rng.choice([-0.5, 0, 0.5, 1, 1.5], size=(2, matrix.shape[1]))
        lower, upper = np.where(rng.random(faces.shape) < 1 / matrix.shape[1], faces, [[-np.inf], [np.inf]])
        assert np.array_equal(points.inside(lower, upper), ((lower <= matrix) & (matrix < upper)).all(axis=1))
