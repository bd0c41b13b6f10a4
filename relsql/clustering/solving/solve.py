"""Solve weighted k-means on the coreset from many starts, and refine the solutions on the larger sample."""

import math
from collections.abc import Iterator

import numpy as np

from relsql.clustering.coreset import Weighted
from relsql.clustering.distance import nearest
from relsql.clustering.seeding.plusplus import greedy_starts
from relsql.clustering.solving.anneal import anneal
from relsql.clustering.solving.lloyd import Optimum, cluster_means, lloyd, on_sphere
from relsql.clustering.solving.packed import PackedPoints
from relsql.clustering.solving.search import search

# A tolerance is the share of the cost that a step of Lloyd's algorithm must gain for the run to go on.
_ROUGH_TOLERANCE = 1e-3  # enough to rank solutions that will be improved further
_FINE_TOLERANCE = 2e-5  # for a single run on a sample: about the error that sampling leaves
_SHARE_OF_SAMPLING_ERROR = 0.4  # a sample of n adds about k / n to the cost, so far smaller gains are no use

_GROWTH = 4  # each round of refinement has this many times the points, and this many times fewer candidates
_FIRST_ROUND_POINTS = 4_000  # a round on fewer points would save little time
_FIRST_ROUND_POINTS_PER_CLUSTER = 150  # keeps the cost that sampling adds, k / n, below 1%
_POINTS_FOR_ROUGH_COST = 5_000  # enough, since only the cost's order of magnitude is used
_SAME_COST = 1e-6  # relative; float32 cannot tell closer costs apart, so they count as one optimum


def solve(coreset: Weighted, k: int, restarts: int, rng: np.random.Generator, spherical: bool) -> np.ndarray:
    """Run Lloyd's algorithm from several greedy k-means++ starts. Stack the distinct optima, best first."""
    weights = coreset.weights / coreset.weights.sum()
    starts = greedy_starts(coreset.points, weights, k, restarts, rng)
    return _stacked(_local_optima(_packed(coreset, starts[0]), starts, _ROUGH_TOLERANCE, spherical))


def refine(
    sample: Weighted, candidates: np.ndarray, rng: np.random.Generator, *, exact: bool, spherical: bool
) -> Optimum:
    """Improve candidate solutions on the sample, and return the best.

    The coreset alone cannot tell apart optima that differ by a percent or two, and running all of them on the
    whole sample would be slow. So Lloyd's algorithm runs them on ever larger subsamples, and only the best
    quarter goes on to each next one. After two such rounds, only the best goes on to the whole sample. They
    are ranked on the next subsample, most of which they were not fitted to.

    The best of the first round is searched for misplaced centres, and the best of the last subsample is
    annealed. Each result joins the candidates, and so must win its place. `exact` says that the sample is the
    whole join; the winner then runs until no row changes cluster.
    """
    k, sensitivity = len(candidates[0]), _sensitivity(sample, candidates[0])
    optima: list[Optimum] = []
    for round_number, subsample in enumerate(_growing_subsamples(sample, sensitivity, k, rng)):
        packed = _packed(subsample, candidates[0])
        kept = 1 if subsample is sample and round_number > 1 else math.ceil(len(candidates) / _GROWTH)
        if subsample is sample and optima and not packed.has_tight_clusters:  # only clusters that touch gain
            annealed = anneal(sample, sensitivity, candidates[0], optima[0].cost, rng, spherical=spherical)
            if annealed is not None:
                candidates = np.array([*candidates, annealed])
        if round_number > 0 and len(candidates) > 1:
            candidates = candidates[packed.assign(candidates)[1].argsort(kind="stable")[:kept]]
        tolerance = min(_SHARE_OF_SAMPLING_ERROR * k / len(subsample), _ROUGH_TOLERANCE)
        optima = _local_optima(packed, candidates, tolerance, spherical)
        found = search(packed, optima[0], rng, spherical=spherical) if round_number == 0 else optima[0]
        if found is not optima[0]:
            optima.insert(0, found)
        candidates = _stacked(optima)
    if exact:
        (last,) = lloyd(packed, candidates[:1], tolerance=0, spherical=spherical)
        return last._replace(steps=optima[0].steps + last.steps)
    return optima[0]


def resume(sample: Weighted, centres: np.ndarray, exact: bool, spherical: bool) -> Optimum:
    """Run Lloyd's algorithm from given centres. They keep their order, and one with no rows does not move.

    With `exact`, the run goes on until no point changes cluster.
    """
    # Centres that are far from the data do not show what precision float32 needs. So steps are taken in
    # float64 for as long as each one halves the cost.
    cost = previous_cost = np.inf
    steps = 0
    if spherical:
        centres = on_sphere(centres, sample.points.dense(0))
    while cost <= previous_cost / 2:
        labels, distances = nearest(sample.points, centres)
        previous_cost, cost = cost, float(sample.weights @ distances)
        steps += 1
        if not cost:
            return Optimum(centres, 0.0, steps)
        means = cluster_means(sample.points, sample.weights, labels, centres)
        centres = on_sphere(means, centres) if spherical else means
    tolerance = 0 if exact else _FINE_TOLERANCE
    (last,) = lloyd(_packed(sample, centres), centres[None], tolerance, relocate=False, spherical=spherical)
    return last._replace(steps=steps + last.steps)


def _growing_subsamples(
    sample: Weighted, sensitivity: np.ndarray, k: int, rng: np.random.Generator
) -> Iterator[Weighted]:
    """Yield nested subsamples of growing size, and last the whole sample.

    They are drawn by priority sampling, which keeps weighted sums unbiased and always takes the points that
    matter most to the cost: those of high `sensitivity`.
    """
    size = max(_FIRST_ROUND_POINTS, _FIRST_ROUND_POINTS_PER_CLUSTER * k)
    priority = rng.random(len(sample)) / sensitivity
    while 2 * size < len(sample):  # a subsample of over half would save too little to be worth a round
        threshold = np.partition(priority, size)[size]
        taken = np.flatnonzero(priority < threshold)
        chances = np.minimum(1, sensitivity[taken] * threshold)
        yield Weighted(sample.points[taken], sample.weights[taken] / chances)
        size *= _GROWTH
    yield sample


def _sensitivity(sample: Weighted, rough_centres: np.ndarray) -> np.ndarray:
    """Bound each point's share of any solution's cost, up to a constant factor.

    The bound is high for a point that is heavy, far from the nearest of `rough_centres`, or in a small
    cluster. Any fair solution will do for those.
    """
    labels, distances = nearest(sample.points, rough_centres)
    weights = sample.weights / sample.weights.sum()
    by_cluster_size = 1 + 1 / (len(rough_centres) * np.bincount(labels, weights)[labels])
    by_distance = 2 * distances / (weights @ distances or 1.0)
    return weights * (by_cluster_size + by_distance)


def _packed(sample: Weighted, rough_centres: np.ndarray) -> PackedPoints:
    """Store the sample in float32, with as much precision as the cost of `rough_centres` calls for."""
    spaced = slice(0, None, 1 + len(sample) // _POINTS_FOR_ROUGH_COST)
    distances = nearest(sample.points[spaced], rough_centres)[1]
    rough_cost = float(np.average(distances, weights=sample.weights[spaced]))
    return PackedPoints(sample.points, sample.weights, rough_centres, rough_cost)


def _local_optima(
    packed: PackedPoints, starts: np.ndarray, tolerance: float, spherical: bool
) -> list[Optimum]:
    """Run Lloyd's algorithm from each start. Return the centres found, cheapest first, without repeats."""
    optima = lloyd(packed, starts, tolerance, spherical=spherical)
    costs = np.array([optimum.cost for optimum in optima])
    order = costs.argsort(kind="stable")
    is_new = np.append(True, costs[order[1:]] > costs[order[:-1]] * (1 + _SAME_COST))
    return [optima[i] for i in order[is_new]]


def _stacked(optima: list[Optimum]) -> np.ndarray:
    return np.array([optimum.centres for optimum in optima])
