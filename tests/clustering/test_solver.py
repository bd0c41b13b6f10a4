"""The solver alone, on points in memory, against plain numpy and planted clusters."""

import numpy as np
import pytest

from bench import blobs
from relsql.clustering.coreset import Weighted, default_size, sampled_weights
from relsql.clustering.seeding.plusplus import plus_plus
from relsql.clustering.solving.anneal import anneal
from relsql.clustering.solving.lloyd import lloyd
from relsql.clustering.solving.packed import PackedPoints
from relsql.clustering.solving.search import search
from relsql.clustering.solving.solver import Solver
from relsql.clustering.training_sample import Settings, TrainingSample
from relsql.points import Layout, Points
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


def cost(matrix, centres, weights=None):
    return np.average(squared_distances(matrix, centres).min(axis=1), weights=weights)


@pytest.mark.parametrize(
    "family",
    [blobs.grid(size=40), blobs.curve(size=40), blobs.scattered(size=60), blobs.unequal(size=300)],
    ids=["grid", "curve", "scattered", "unequal"],
)
def test_no_planted_cluster_is_missed(family):
    assert family.missed(solved(family.points, len(family.centers)).centres) == 0


def stuck(matrix, weights, start, layout=None):
    """Return packed points, and the local optimum in which Lloyd's algorithm ends from `start`."""
    packed = PackedPoints(Points.of(matrix, layout), weights, start, cost(matrix, start, weights))
    return packed, lloyd(packed, start[None], 0)[0]


@pytest.mark.parametrize("offset", [0, 1e9])
def test_the_search_moves_a_spare_centre_and_keeps_that_of_a_rare_far_row(offset):
    rng, places = np.random.default_rng(0), np.array([[0.0], [100], [110], [1e6]]) + offset
    matrix = np.vstack([rng.normal(places[:3].repeat(200, axis=0)), places[3:]])
    weights = np.append(rng.random(600), 1e-6)
    packed, optimum = stuck(matrix, weights, np.array([[-1.0], [1], [105], [1e6]]) + offset)
    assert np.sort(optimum.centres, axis=0) != pytest.approx(places, abs=3, rel=0)
    found = search(packed, optimum, rng, spherical=False)
    assert np.sort(found.centres, axis=0) == pytest.approx(places, abs=0.3, rel=0)


def test_the_search_separates_categories():
    rng = np.random.default_rng(0)
    matrix = np.column_stack([rng.normal(0, 0.1, 300), np.eye(3).repeat(100, axis=0)])
    start = np.array([[-0.1, 1, 0, 0], [0.1, 1, 0, 0], [0, 0, 0.5, 0.5]])
    packed, optimum = stuck(matrix, np.ones(300), start, Layout(4, [slice(1, 4)]))
    assert optimum.cost > 0.3
    shares = search(packed, optimum, rng, spherical=False).centres[:, 1:]
    assert shares[shares.argmax(axis=1).argsort()] == pytest.approx(np.eye(3))


def test_annealing_evens_out_centres_that_lloyd_leaves_and_keeps_a_far_rows_centre():
    rng = np.random.default_rng(0)
    matrix = np.vstack([rng.random((4_000, 5)), np.full(5, 50)])
    _, optimum = stuck(matrix, np.ones(4_001), matrix[-40:])
    rows, sensitivity = Weighted(Points.of(matrix), np.ones(4_001)), np.append(np.ones(4_000), 100)
    centres = anneal(rows, sensitivity, optimum.centres, optimum.cost, rng, spherical=False)
    fresh = rng.random((20_000, 5))
    assert cost(fresh, centres) < 0.995 * cost(fresh, optimum.centres)
    assert centres[-1] == pytest.approx(50)


def test_annealing_keeps_centres_on_the_sphere():
    rng = np.random.default_rng(0)
    matrix = unit(rng.normal(size=(1_000, 3)))
    rows = Weighted(Points.of(matrix), np.ones(1_000))
    centres = anneal(rows, rows.weights, matrix[:16], 0.2, rng, spherical=True)
    assert np.linalg.norm(centres, axis=1) == pytest.approx(1)
    assert cost(matrix, centres) < cost(matrix, matrix[:16])


@pytest.mark.parametrize("k", [2, 11, 12, 13, 30])
def test_few_distinct_points_get_as_many_distinct_centres_as_they_can(k):
    matrix = np.random.default_rng(0).normal(size=(12, 2))
    centres, _ = solved(matrix, k, n_init=2)
    assert len(centres) == len(set(squared_distances(matrix, centres).argmin(axis=1))) == min(k, 12)


@pytest.mark.parametrize("seed", range(3))
def test_a_seed_fixes_the_result_and_more_attempts_only_improve_it(seed):
    matrix = np.random.default_rng(0).random((600, 6))
    default, again, harder = (solved(matrix, 20, seed=seed, n_init=n).centres for n in (1, 1, 4))
    assert np.array_equal(default, again)
    assert cost(matrix, harder) < cost(matrix, default)


@pytest.mark.parametrize("spherical", [False, True])
def test_relocating_gives_empty_clusters_the_groups_that_lack_a_centre(spherical):
    rng, groups = np.random.default_rng(0), np.eye(5)[:4]
    matrix = unit(rng.normal(groups.repeat([300, 300, 60, 20], axis=0), 0.01))
    init = np.array([-np.ones(5), groups[1], -np.ones(5), groups[0]])
    left, moved = (solved(matrix, 4, init=init, spherical=spherical, relocate=on).centres for on in (0, 1))
    assert unit(left[[0, 2]]) == pytest.approx(unit(init[[0, 2]]))
    assert moved == pytest.approx(groups[[2, 1, 3, 0]], abs=0.01)


def test_relocating_prefers_a_group_to_a_farther_row_that_costs_less():
    matrix = np.array([[0.0], [10], [-100]])
    centres, _ = solved(
        matrix, 2, weights=np.array([1e4, 300, 1]), init=np.array([[0.0], [1e3]]), relocate=True
    )
    assert centres.ravel() == pytest.approx([0, 10], abs=0.02)


def test_relocating_never_takes_a_clusters_last_row():
    centres, _ = solved(np.array([[0.0], [1]]), 3, init=np.array([[50.0], [60], [0]]), relocate=True)
    assert centres.ravel().tolist() in ([0, 60, 1], [1, 60, 0])
