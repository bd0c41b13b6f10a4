"""The paper's boxes, and the cells that are cut from them."""

import itertools

import numpy as np
import pytest

from relsql.clustering.distance import nearest
from relsql.clustering.seeding.boxes import laminar_boxes
from relsql.clustering.seeding.cells import cut_cells
from relsql.points import Points
from tests.support import squared_distances


def scattered(seed):
    """Make centres, at many scales or on a grid full of ties, and points at all distances from them."""
    rng = np.random.default_rng(seed)
    count, d = rng.integers(1, 25), rng.integers(1, 6)
    steps = rng.normal(size=(count, d)) * 10.0 ** rng.integers(0, 10, size=(count, 1))
    centres = np.unique(steps.cumsum(axis=0) if seed % 3 else rng.integers(5, size=(count, d)) * 1.0, axis=0)
    noise = rng.normal(size=(2_000, d)) * 10.0 ** rng.uniform(-2, 11, size=(2_000, 1))
    return centres, np.vstack([centres, centres[rng.integers(len(centres), size=2_000)] + noise])


@pytest.mark.parametrize("seed", range(30))
def test_boxes_are_laminar_and_keep_the_bound(seed):
    centres, points = scattered(seed)
    boxes = laminar_boxes(centres)
    assert len(boxes.lower) <= 2 * len(centres)
    assert ((boxes.lower <= boxes.representatives) & (boxes.representatives < boxes.upper)).all()
    for i, j in itertools.combinations(range(len(boxes.lower)), 2):
        disjoint = ((boxes.upper[i] <= boxes.lower[j]) | (boxes.upper[j] <= boxes.lower[i])).any()
        assert disjoint or ((boxes.lower[j] <= boxes.lower[i]) & (boxes.upper[i] <= boxes.upper[j])).all()
    least, assigned = squared_distances(points, centres).min(axis=1), boxes.assignment_cost(Points.of(points))
    assert (least <= assigned * (1 + 1e-12)).all()
    assert (assigned <= 16 * len(centres) ** 2 * centres.shape[1] * least).all()


@pytest.mark.parametrize("seed", range(12))
def test_cells_cover_the_space_once_and_cost_little(seed):
    centres, probes = scattered(seed)
    rng = np.random.default_rng(seed)
    points = np.repeat(centres, 30, axis=0) + 0.05 * rng.normal(size=(30 * len(centres), centres.shape[1]))
    cells, cost = cut_cells(centres, Points.of(points), np.ones(len(points)))
    faces = np.nan_to_num(np.vstack([cells.lower, cells.upper]), posinf=0, neginf=0)
    for each in (probes, faces, points):
        inside = ((each[:, None] >= cells.lower) & (each[:, None] < cells.upper)).all(axis=2)
        assert (inside.sum(axis=1) == 1).all()
    assert cost == pytest.approx(squared_distances(points, cells.centres)[inside].sum())
    assert cost <= 16 * squared_distances(points, centres).min(axis=1).sum()


@pytest.mark.parametrize("seed", range(10))
def test_nearest_is_right_at_every_scale(seed):
    centres, points = scattered(seed)
    truth = squared_distances(points + 1e10, centres + 1e10)
    labels, distances = nearest(Points.of(points + 1e10), centres + 1e10)
    assert distances == pytest.approx(truth.min(axis=1), rel=1e-7)
    assert distances == pytest.approx(truth[np.arange(len(points)), labels], rel=1e-12)
