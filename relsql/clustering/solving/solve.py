"""Weighted k-means on the coreset, and its refinement on the sample."""

import math
from collections.abc import Iterator

import numpy as np

from relsql.clustering.coreset import Weighted
from relsql.clustering.distance import nearest
from relsql.clustering.seeding.plusplus import plus_plus
from relsql.clustering.solving.lloyd import PackedPoints, lloyd

_GROWTH = 4  # each round of the tournament has this many times the points, and as many times fewer entrants


def solve(coreset: Weighted, k: int, restarts: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Local optima from greedy k-means++ starts, best first."""
    weights, trials = coreset.weights / coreset.weights.sum(), 2 + int(math.log(k))
    starts = [plus_plus(coreset.points, weights, k, rng, trials=trials) for _ in range(restarts)]
    return _ranked(_packed(coreset, starts[0]), starts, 1e-3)


def refine(
    sample: Weighted, candidates: list[np.ndarray], rng: np.random.Generator, exact: bool
) -> np.ndarray:
    """A tournament of Lloyd's runs on ever larger parts of the sample.

    The coreset alone cannot tell apart optima that differ by a percent or two. Entrants are judged on the
    next round's points, most of which they have not seen. If the sample is the whole join, the winner
    runs until no row moves.
    """
    for round_number, part in enumerate(
        _parts(sample, candidates[0], rng) if len(candidates) > 1 else [sample]
    ):
        packed_points = _packed(part, candidates[0])
        if round_number:
            candidates.sort(key=lambda centres: packed_points.assign(centres)[1])
            candidates = candidates[: math.ceil(len(candidates) / _GROWTH)]
        # Sampling leaves an excess cost of about k / size, so there is no use in converging much further.
        candidates = _ranked(packed_points, candidates, min(0.4 * len(candidates[0]) / len(part), 1e-3))
    return lloyd(packed_points, candidates[0], 0)[0] if exact else candidates[0]


def _parts(sample: Weighted, guide: np.ndarray, rng: np.random.Generator) -> Iterator[Weighted]:
    """Priority samples, which are unbiased and sure to take the heavy points; and last the whole."""
    size = max(4_000, 150 * len(guide))
    importance = _importance(sample, guide)
    priority = rng.random(len(sample)) / importance
    while 2 * size < len(sample):
        threshold = np.partition(priority, size)[size]
        part = np.flatnonzero(priority < threshold)
        yield Weighted(
            sample.points[part], sample.weights[part] / np.minimum(1, importance[part] * threshold)
        )
        size *= _GROWTH
    yield sample


def resume(sample: Weighted, centres: np.ndarray, exact: bool) -> np.ndarray:
    """Lloyd's steps from given centres, each keeping its place, and staying put if it gets no rows."""
    cost = before = np.inf
    while cost <= before / 2:
        # Stale centres are no guide to the scale that float32 must resolve, so the first steps are exact.
        labels, distances = nearest(sample.points, centres)
        before, cost = cost, float(sample.weights @ distances)
        if not cost:
            return centres
        shares = sample.weights / np.bincount(labels, sample.weights)[labels]
        offsets = shares[:, None] * (sample.points - centres[labels])
        centres = centres + np.transpose([np.bincount(labels, column, len(centres)) for column in offsets.T])
    return lloyd(_packed(sample, centres), centres, 0 if exact else 2e-5, relocate=False)[0]


def _packed(sample: Weighted, guide: np.ndarray) -> PackedPoints:
    look = slice(0, None, 1 + len(sample) // 5_000)
    cost = np.average(nearest(sample.points[look], guide)[1], weights=sample.weights[look])
    return PackedPoints(sample.points, sample.weights, guide, float(cost))


def _ranked(packed_points: PackedPoints, starts: list[np.ndarray], tolerance: float) -> list[np.ndarray]:
    """Each distinct optimum once."""
    found = sorted((lloyd(packed_points, start, tolerance) for start in starts), key=lambda each: each[1])
    return [
        centres for i, (centres, cost) in enumerate(found) if i == 0 or cost > found[i - 1][1] * (1 + 1e-6)
    ]


def _importance(sample: Weighted, guide: np.ndarray) -> np.ndarray:
    """A bound on each point's share of any solution's cost: by its distance, and its cluster's size."""
    labels, distances = nearest(sample.points, guide)
    weights = sample.weights / sample.weights.sum()
    by_size = 1 + 1 / (len(guide) * np.bincount(labels, weights)[labels])
    return weights * (by_size + 2 * distances / (weights @ distances or 1.0))
