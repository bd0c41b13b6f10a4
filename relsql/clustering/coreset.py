"""A coreset: k-means++'s centres, each weighted by the rows nearest to it."""

import math
from dataclasses import dataclass

import numpy as np

from relsql.clustering.distance import nearest


@dataclass(frozen=True)
class Weighted:
    points: np.ndarray
    weights: np.ndarray

    def __len__(self) -> int:
        return len(self.points)

    def without_zeros(self) -> "Weighted":
        return Weighted(self.points[self.weights > 0], self.weights[self.weights > 0])


def default_size(k: int, rows: int, refined: bool) -> int:
    """The paper's k′ = Θ(k log N), with a constant of 1. A coreset that only starts refinement needs less."""
    return min(k * max(2, math.ceil(math.log2(rows + 1))), max(3 * k, 500) if refined else max(3 * k, 10_000))


def sampled_weights(centres: np.ndarray, sample: Weighted, mass: float) -> Weighted:
    """Importance weights make each total unbiased, though a tiny, cheap cluster has no relative guarantee."""
    labels, _ = nearest(sample.points, centres)
    return Weighted(
        centres, np.bincount(labels, sample.weights, len(centres)) * (mass / sample.weights.sum())
    ).without_zeros()
