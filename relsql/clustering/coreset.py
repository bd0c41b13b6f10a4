"""Coresets: a few weighted points that stand in for the join.

The points are centres chosen by k-means++, and each is weighted by the rows that are nearest to it.
"""

import math
from dataclasses import dataclass

import numpy as np

from relsql.clustering.distance import nearest
from relsql.points import Points

_MOST_POINTS = 10_000  # seeding and weighting take time in proportion to the coreset's size
_MOST_POINTS_IF_REFINED = 500  # a coreset that only starts the refinement can be rough
_POINTS_PER_CLUSTER = 3  # neither limit cuts a coreset below this, so that k-means has points to choose among


@dataclass(frozen=True)
class Weighted:
    """Points, with a weight for each."""

    points: Points
    weights: np.ndarray

    def __len__(self) -> int:
        return len(self.points)

    def without_zeros(self) -> "Weighted":
        """Return only the points whose weight is positive."""
        return Weighted(self.points[self.weights > 0], self.weights[self.weights > 0])

    def spread_out(self, size: int) -> Points:
        """Return `size` points of equal weight, taken at even steps through the running total of weights."""
        totals = self.weights.cumsum()
        return self.points[totals.searchsorted((np.arange(size) + 0.5) * (totals[-1] / size))]


def default_size(k: int, rows: int, refined: bool) -> int:
    """Return the number of points in a coreset for k clusters: the paper's k′ = k·log₂(rows), up to a limit.

    The limit is lower if the solution will be `refined` on a sample afterwards.

    >>> default_size(10, 1_000_000, refined=False), default_size(100, 1_000_000, refined=True)
    (200, 500)
    """
    papers_size = k * max(2, math.ceil(math.log2(rows + 1)))
    limit = _MOST_POINTS_IF_REFINED if refined else _MOST_POINTS
    return min(papers_size, max(_POINTS_PER_CLUSTER * k, limit))


def sampled_weights(centres: np.ndarray, sample: Weighted, mass: float) -> Weighted:
    """Weight each centre by the sampled rows nearest to it, scaled so that the weights sum to `mass`.

    A centre that no sampled row is nearest to is dropped. That can happen to a cluster that is both tiny and
    cheap, so the weight of such a cluster has no bound on its relative error.
    """
    labels, _ = nearest(sample.points, centres)
    weights = np.bincount(labels, sample.weights, len(centres)) * (mass / sample.weights.sum())
    return Weighted(Points.of(centres, sample.points.layout), weights).without_zeros()
