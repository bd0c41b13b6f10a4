"""Gaussian clusters in the plane, laid out so that Lloyd's algorithm sticks in local optima.

They are generated after the shapes of the standard sets Birch1, Birch2, A2, A3 and Unbalance. Distances are
in deviations of a cluster, so fit with `--scale none`.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from bench.families import Family


@dataclass(frozen=True, eq=False)
class Blobs(Family):
    """One table of points, and the centres about which they were drawn."""

    centers: np.ndarray = field(repr=False)

    @property
    def points(self) -> np.ndarray:
        return np.column_stack(list(self.tables["points"].values()))

    def missed(self, centers: ArrayLike) -> int:
        """Count the clusters that a model misses, by the centroid index.

        Each centre of one set is mapped to the nearest of the other, and those that nothing is mapped to are
        counted. The index is the larger count of the two directions.

        >>> family = grid(side=2, size=1)
        >>> family.missed(family.centers), family.missed(family.centers[[0, 0, 1, 2]])
        (0, 1)
        """
        gaps = ((self.centers[:, None] - np.asarray(centers)) ** 2).sum(axis=2)
        return max(each.shape[1] - len(set(each.argmin(axis=1))) for each in (gaps, gaps.T))


def grid(*, side: int = 10, size: int = 1_000, seed: int = 0) -> Blobs:
    """Generate a square grid of clusters that are 4 deviations apart, and so overlap."""
    centers = 4.0 * np.indices((side, side)).reshape(2, -1).T
    return _blobs(centers, size, 1.0, np.random.default_rng(seed))


def curve(*, clusters: int = 100, size: int = 1_000, seed: int = 0) -> Blobs:
    """Generate clusters along four periods of a sine, where a centre cannot slide past its neighbours."""
    steps = np.arange(clusters)
    centers = np.column_stack([6.5 * steps, 25 * np.sin(8 * np.pi * steps / clusters)])
    return _blobs(centers, size, 1.0, np.random.default_rng(seed))


def scattered(*, clusters: int = 50, size: int = 150, seed: int = 0) -> Blobs:
    """Generate small clusters at random places, of which the nearest are 4 deviations apart."""
    rng = np.random.default_rng(seed)
    return _blobs(_spread_out(clusters, 4.0, rng), size, 1.0, rng)


def unequal(*, dense: int = 15, sparse: int = 25, size: int = 2_000, seed: int = 0) -> Blobs:
    """Generate a group of dense clusters beside a group of wide ones, which have a twentieth of the rows."""
    rng = np.random.default_rng(seed)
    near, far = _spread_out(dense, 6.0, rng), _spread_out(sparse, 12.0, rng)
    counts = [dense, sparse]
    centers = np.vstack([near, far + np.array([near.max() + 20, 0])])
    return _blobs(centers, np.repeat([size, size // 20], counts), np.repeat([1.0, 2.0], counts), rng)


FAMILIES: dict[str, Callable[[], Blobs]] = {
    "grid": grid,
    "grid-sampled": partial(grid, size=10_000),  # too many rows to list, so relsql fits on draws
    "curve": curve,
    "scattered-35": partial(scattered, clusters=35),
    "scattered-50": scattered,
    "unequal": unequal,
}


def _spread_out(count: int, gap: float, rng: np.random.Generator) -> np.ndarray:
    """Place points at random, at least `gap` apart, in a square that has room for about twice as many."""
    side, placed = 1.6 * gap * count**0.5, np.empty((0, 2))
    while len(placed) < count:
        point = rng.uniform(0, side, 2)
        if (((placed - point) ** 2).sum(axis=1) >= gap**2).all():
            placed = np.vstack([placed, point])
    return placed


def _blobs(centers: np.ndarray, sizes: ArrayLike, deviations: ArrayLike, rng: np.random.Generator) -> Blobs:
    labels = rng.permutation(np.arange(len(centers)).repeat(sizes))
    x, y = rng.normal(centers[labels].T, np.broadcast_to(deviations, len(centers))[labels])
    return Blobs({"points": {"x": x, "y": y}}, "SELECT x, y FROM points", len(labels), centers)
