"""Weighted k-means on the coreset, and its refinement on the sample."""

import math

import numpy as np

from relsql.clustering.coreset import Weighted
from relsql.clustering.distance import nearest
from relsql.clustering.lloyd import Cloud, lloyd
from relsql.clustering.plusplus import plus_plus

_GROWTH = 4  # each round of the tournament has this many times the points, and as many times fewer entrants


def solve(coreset: Weighted, k: int, restarts: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Local optima from greedy k-means++ starts, best first."""
    weights, trials = coreset.weights / coreset.weights.sum(), 2 + int(math.log(k))
    starts = [plus_plus(coreset.points, weights, k, rng, trials=trials) for _ in range(restarts)]
    return _ranked(_cloud(coreset, starts[0]), starts, 1e-3)


def refine(
    sample: Weighted, candidates: list[np.ndarray], rng: np.random.Generator, exact: bool
) -> np.ndarray:
    """A tournament of Lloyd's runs on ever larger parts of the sample.

    The coreset alone cannot tell apart optima that differ by a percent or two. If the sample is the
    whole join, the winner runs until no row moves.
    """
    guide = candidates[0]
    size = max(4_000, 150 * len(guide))
    if len(candidates) > 1 and 2 * size < len(sample):
        importance = _importance(sample, guide)
        priority = rng.random(len(sample)) / importance
        order = np.argsort(priority)
        while len(candidates) > 1 and 2 * size < len(sample):
            part = order[:size]  # priority sampling: unbiased, and sure to take the heavy points
            weights = sample.weights[part] / np.minimum(1, importance[part] * priority[order[size]])
            cloud = _cloud(Weighted(sample.points[part], weights), candidates[0])
            candidates = _ranked(cloud, candidates, 2 / size)[: math.ceil(len(candidates) / _GROWTH)]
            size *= _GROWTH
    cloud = _cloud(sample, candidates[0])
    best = _ranked(cloud, candidates, 2e-5)[0]
    return lloyd(cloud, best, 0)[0] if exact else best


def resume(sample: Weighted, centres: np.ndarray, exact: bool) -> np.ndarray:
    """Lloyd's steps from given centres, each keeping its place, and staying put if it gets no rows."""
    return lloyd(_cloud(sample, centres), centres, 0 if exact else 2e-5, relocate=False)[0]


def _cloud(sample: Weighted, guide: np.ndarray) -> Cloud:
    look = slice(0, None, 1 + len(sample) // 5_000)
    cost = np.average(nearest(sample.points[look], guide)[1], weights=sample.weights[look])
    return Cloud(sample.points, sample.weights, guide, float(cost))


def _ranked(cloud: Cloud, starts: list[np.ndarray], tolerance: float) -> list[np.ndarray]:
    """Each distinct optimum once."""
    found = sorted((lloyd(cloud, start, tolerance) for start in starts), key=lambda each: each[1])
    return [
        centres for i, (centres, cost) in enumerate(found) if i == 0 or cost > found[i - 1][1] * (1 + 1e-6)
    ]


def _importance(sample: Weighted, guide: np.ndarray) -> np.ndarray:
    """A bound on each point's share of any solution's cost: by its distance, and by its cluster's smallness."""
    labels, distances = nearest(sample.points, guide)
    weights = sample.weights / sample.weights.sum()
    by_size = 1 + 1 / (len(guide) * np.bincount(labels, weights)[labels])
    return weights * (by_size + 2 * distances / (weights @ distances or 1.0))
