"""Measure a clustering: its cost, its cluster sizes, their standard errors, and how well it separates.

A pool is a sample stratified by cell, and each cell's total weight is known exactly. So every estimate is a
sum of ratio estimates, one for each cell, and only a draw's deviation from its own cell's mean adds variance.
"""

import math
from dataclasses import dataclass

import numpy as np

from relsql.clustering.coreset import Weighted
from relsql.clustering.distance import nearest, squared
from relsql.clustering.seeding.pool import Pool
from relsql.clustering.trimming.shares import Kept, keep
from relsql.points import Points

_DRAWS_AT_LIMIT = 200  # the costliest kept draws, which show how the clusters share the limit


@dataclass(frozen=True)
class Estimate:
    """How well some centres fit the join. The standard errors are 0 if every row was measured."""

    sizes: np.ndarray
    sizes_stderr: np.ndarray
    inertia: float
    """The cost: the weighted sum of squared distances from rows to their nearest centres."""
    inertia_stderr: float
    silhouette: float | None
    """The simplified silhouette, from distances to centres and not between rows. None for one cluster."""
    davies_bouldin: float | None
    farthest: float | None = None
    """The greatest distance from its centre of a row that was measured and kept, if that is known."""


def estimate(rows: Pool | Weighted, centres: np.ndarray, trim: float = 0.0) -> Estimate:
    """Measure `centres` on a pool of draws, or exactly if `rows` is a `Weighted` that holds the whole join.

    The share `trim` of the mass that is farthest from the centres counts in no figure.
    """
    k, (labels, costs) = len(centres), nearest(rows.points, centres)
    kept = keep(costs, rows.weights, trim)
    # A row that is set aside has no weight, but a change in their number moves others across the limit.
    weights, costs = rows.weights * kept.fractions, np.minimum(costs, kept.limit)
    sizes = np.bincount(labels, weights, k)
    sizes_stderr, inertia_stderr = np.zeros(k), 0.0
    if isinstance(rows, Pool):
        sizes_stderr = (
            _trimmed_size_errors(rows, labels, costs, kept, k) if trim else _size_errors(rows, labels, k)
        )
        inertia_stderr = _total_error(rows, costs)
    silhouette = separation = None
    if k > 1:
        silhouette = _silhouette(Weighted(rows.points, weights), centres, labels, costs)
        separation = davies_bouldin(centres, sizes, np.bincount(labels, weights * np.sqrt(costs), k))
    inertia, farthest = float(weights @ costs), math.sqrt(kept.limit)
    return Estimate(sizes, sizes_stderr, inertia, inertia_stderr, silhouette, separation, farthest)


def davies_bouldin(centres: np.ndarray, sizes: np.ndarray, total_distances: np.ndarray) -> float | None:
    """Return the Davies–Bouldin index (lower is better), or None unless two clusters have rows.

    `total_distances` holds each cluster's weighted sum of plain, not squared, distances from its centre.
    """
    filled = sizes > 0
    if filled.sum() < 2:
        return None
    centres, spreads = centres[filled], total_distances[filled] / sizes[filled]
    gaps = np.array([np.sqrt(squared(centres - centre)) for centre in centres])
    similarities = (spreads + spreads[:, None]) / np.where(gaps > 0, gaps, np.inf)
    return float(similarities.max(axis=1).mean())


def runner_up_costs(points: Points, centres: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return each point's squared distance from the nearest centre other than its own."""
    costs = np.empty(len(points))
    for label in range(len(centres)):
        members, other_centres = labels == label, np.delete(centres, label, axis=0)
        costs[members] = nearest(points[members], other_centres)[1]
    return costs


def _silhouette(rows: Weighted, centres: np.ndarray, labels: np.ndarray, costs: np.ndarray) -> float:
    """Return the weighted mean of 1 − a/b, for a row's distances a and b to its two nearest centres."""
    second_costs = runner_up_costs(rows.points, centres, labels)
    ratios = np.divide(costs, second_costs, out=np.ones(len(rows)), where=second_costs > 0)
    return float(np.average(1 - np.sqrt(ratios), weights=rows.weights))


def _total_error(pool: Pool, values: np.ndarray) -> float:
    """Return the standard error of a weighted total, given each draw's value."""
    cell_means = np.bincount(pool.cell, pool.shares * values)
    terms = pool.weights * (values - cell_means[pool.cell])
    largest = abs(terms).max() or 1.0  # squares of weights near 1e200 would overflow
    return float(largest * np.linalg.norm(terms / largest))


def _trimmed_size_errors(pool: Pool, labels: np.ndarray, costs: np.ndarray, kept: Kept, k: int) -> np.ndarray:
    """Return the standard error of each cluster's kept size.

    The total is fixed, so each further kept draw pushes out one at the limit, from the clusters found there.
    """
    inner = np.sort(costs[kept.fractions > 0])
    at_limit = (kept.fractions > 0) & (costs >= inner[-min(_DRAWS_AT_LIMIT, len(inner))])
    mass = np.bincount(labels[at_limit], pool.weights[at_limit], k)
    pushed_out = mass / mass.sum()
    return np.array([_total_error(pool, kept.fractions * ((labels == j) - pushed_out[j])) for j in range(k)])


def _size_errors(pool: Pool, labels: np.ndarray, k: int) -> np.ndarray:
    """Return the standard error of each cluster's size, given each draw's cluster."""
    cell_count, total = len(pool.mass), pool.mass.sum()

    def by_cell_and_cluster(values: np.ndarray) -> np.ndarray:
        return np.bincount(pool.cell * k + labels, values, cell_count * k).reshape(cell_count, k)

    # A draw deviates from its cell's mean by 1 − share if it is inside the cluster, and by share if outside.
    shares = by_cell_and_cluster(pool.shares)
    inside = by_cell_and_cluster((pool.weights / total) ** 2)
    outside = inside.sum(axis=1, keepdims=True) - inside
    variances = np.where(outside > 0, inside * (1 - shares) ** 2, 0) + outside * shares**2
    return total * np.sqrt(variances.sum(axis=0))
