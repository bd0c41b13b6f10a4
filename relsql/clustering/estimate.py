"""Cost, sizes and separation of given centres, with standard errors."""

from dataclasses import dataclass

import numpy as np

from relsql.clustering.coreset import Weighted
from relsql.clustering.distance import nearest, squared
from relsql.clustering.seeding.pool import Pool


@dataclass(frozen=True)
class Estimate:
    sizes: np.ndarray
    sizes_stderr: np.ndarray
    inertia: float
    inertia_stderr: float
    silhouette: float | None
    """Simplified: distances are to centres, not to every row. None for one cluster."""
    davies_bouldin: float | None


def estimate(training: Pool | Weighted, centres: np.ndarray, correction: np.ndarray) -> Estimate:
    """From fresh draws, or exactly from a listing of all rows."""
    points, centres, weights = training.points * correction, centres * correction, training.weights
    labels, costs = nearest(points, centres)
    sizes = np.bincount(labels, weights, len(centres))
    sizes_stderr, inertia_stderr = np.zeros(len(centres)), 0.0
    if isinstance(training, Pool):
        sizes_stderr, inertia_stderr = (
            _size_errors(training, labels, len(centres)),
            _cost_error(training, costs),
        )
    separation: tuple[float | None, float | None] = None, None
    if len(centres) > 1:
        spreads = np.bincount(labels, weights * np.sqrt(costs), len(centres))
        separation = (
            _silhouette(points, weights, centres, labels, costs),
            davies_bouldin(centres, sizes, spreads),
        )
    return Estimate(sizes, sizes_stderr, float(weights @ costs), inertia_stderr, *separation)


def davies_bouldin(centres: np.ndarray, sizes: np.ndarray, total_distances: np.ndarray) -> float | None:
    filled = sizes > 0
    if filled.sum() < 2:
        return None
    centres, spreads = centres[filled], total_distances[filled] / sizes[filled]
    gaps = np.array([np.sqrt(squared(centres - centre)) for centre in centres])
    return float(((spreads + spreads[:, None]) / np.where(gaps > 0, gaps, np.inf)).max(axis=1).mean())


def _silhouette(
    points: np.ndarray, weights: np.ndarray, centres: np.ndarray, labels: np.ndarray, costs: np.ndarray
) -> float:
    second = np.empty(len(points))
    for label in range(len(centres)):
        second[labels == label] = nearest(points[labels == label], np.delete(centres, label, axis=0))[1]
    ratios = np.divide(costs, second, out=np.ones(len(points)), where=second > 0)
    return float(np.average(1 - np.sqrt(ratios), weights=weights))


# Each cell's total weight is known, so an estimate is a sum of ratio estimates, one for each cell, and
# only deviations from the cell's own mean add variance.


def _cost_error(pool: Pool, costs: np.ndarray) -> float:
    deviations = costs - np.bincount(pool.cell, pool.shares * costs)[pool.cell]
    terms = pool.weights * deviations
    largest = abs(terms).max() or 1.0  # squares of weights near 1e200 would overflow
    return float(largest * np.linalg.norm(terms / largest))


def _size_errors(pool: Pool, labels: np.ndarray, k: int) -> np.ndarray:
    cells, place, total = len(pool.mass), pool.cell * k + labels, pool.mass.sum()
    shares = np.bincount(place, pool.shares, cells * k).reshape(cells, k)
    inside = np.bincount(place, (pool.weights / total) ** 2, cells * k).reshape(cells, k)
    outside = inside.sum(axis=1, keepdims=True) - inside
    variances = np.where(outside > 0, inside * (1 - shares) ** 2, 0) + outside * shares**2
    return total * np.sqrt(variances.sum(axis=0))
