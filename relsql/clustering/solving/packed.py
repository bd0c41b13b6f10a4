"""Assign points to centres by float32 matrix products, for many candidate solutions at once."""

import math
from collections.abc import Iterator
from itertools import product

import numpy as np

from relsql.clustering.distance import nearest, squared
from relsql.points import Points

_SCORES_PER_CHUNK = 2**16  # this many point-to-centre scores fit in the processor's cache
_FEWEST_POINTS_PER_CHUNK = 512  # with fewer, the overhead of each row of scores would dominate
_MOST_VARIANCE_TO_COST = 300  # at this ratio, cancellation takes 2.5 of a distance's 7 digits in float32
_LARGEST_POINT = 1e6  # coordinates are rescaled to this size, so that float32 can hold their squares
_LARGEST_CENTRE = 1e16  # a centre is clipped to this size for the same reason; no point is near it anyway
_POINTS_PER_COMBINATION = 8  # with fewer, filling a table of combined codes takes longer than it saves


class PackedPoints:
    """Weighted points, stored in float32 so that they can be assigned to centres quickly and many times.

    float32 keeps 7 digits of a point's squared distance from the origin, which is too few if clusters are
    tight and far apart. `rough_centres`, any fair solution, and their mean cost `rough_cost` show whether
    that is so. If it is, each point is stored relative to its nearest rough centre, and otherwise relative to
    the mean.
    """

    def __init__(
        self, points: Points, weights: np.ndarray, rough_centres: np.ndarray, rough_cost: float
    ) -> None:
        weights = weights / weights.sum()
        numeric, mean = points.layout.numeric, points.mean(weights)
        self._origins, group_sizes = mean[None, numeric], np.array([len(points)])
        offsets = points.numbers - mean[numeric, None]
        self.has_tight_clusters = weights @ squared(offsets.T) > _MOST_VARIANCE_TO_COST * rough_cost
        if self.has_tight_clusters:
            labels = nearest(points, rough_centres)[0]
            order = np.argsort(labels, kind="stable")
            points, weights = points[order], weights[order]
            self._origins = rough_centres[:, numeric]
            group_sizes = np.bincount(labels, minlength=len(rough_centres))
            offsets = points.numbers - self._origins.T.repeat(group_sizes, axis=1)
        self.points, self.weights = points, weights
        self._group_ends = group_sizes.cumsum()
        largest = max(offsets.max(initial=0), -offsets.min(initial=0), 1 if points.layout.spans else 0)
        self._unit = float(largest) / _LARGEST_POINT or 1.0
        offsets /= self._unit
        # A point x is the column (x, 1, ‖x‖²), whose product with the row (−2c, ‖c‖², 1) is ‖x − c‖².
        self._augmented = np.empty((len(numeric) + 2, len(points)), dtype=np.float32)
        self._augmented[:-2] = offsets
        self._augmented[-2] = 1
        self._augmented[-1] = squared(offsets.T)
        self._combined = _CombinedCodes(points)

    def assign(self, solutions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each of a stack of solutions, return every point's nearest centre, and the mean cost."""
        count, k, _ = solutions.shape
        best = np.empty((count, len(self.points)), dtype=np.int32)
        for which, chunk, scores in self._scores(solutions):
            scores.min(axis=1, out=best[which, chunk])
        labels, least = _unpack(best, k)
        return labels, np.einsum("si,i->s", least, self.weights) * self._unit**2

    def two_nearest(self, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return two rows, of each point's nearest and second nearest centre, and their squared distances."""
        best = np.empty((2, len(self.points)), dtype=np.int32)
        for _, chunk, (scores,) in self._scores(centres[None]):
            first = scores.min(axis=0, out=best[0, chunk])
            scores[first & _index_bits(len(centres)), np.arange(len(first))] = np.iinfo(np.int32).max
            scores.min(axis=0, out=best[1, chunk])
        labels, distances = _unpack(best, len(centres))
        return labels, distances.astype(float) * self._unit**2

    def _scores(self, solutions: np.ndarray) -> Iterator[tuple[slice, slice, np.ndarray]]:
        """Yield some solutions, some points, and an array of their scores by solution, centre and point.

        numpy's argmin is slow on short rows. Non-negative floats sort as their bit patterns do, so a *score*
        is a squared distance with the centre's index written into its lowest bits. A single min finds both.
        """
        count, k, width = solutions.shape
        centres, layout = solutions.reshape(-1, width), self.points.layout
        distance_bits, indices = ~_index_bits(k), np.arange(k, dtype=np.int32)[:, None]
        step = max(_FEWEST_POINTS_PER_CHUNK, _SCORES_PER_CHUNK // k)
        factors = np.ones((len(centres), len(self._augmented)), dtype=np.float32)
        code_costs = np.minimum(layout.costs(centres) / self._unit / self._unit, _LARGEST_CENTRE**2)
        tables = self._combined.tables(code_costs.astype(np.float32))
        group_starts = [0, *self._group_ends[:-1]]
        for origin, first, end in zip(self._origins, group_starts, self._group_ends, strict=True):
            offsets = ((centres[:, layout.numeric] - origin) / self._unit).clip(
                -_LARGEST_CENTRE, _LARGEST_CENTRE
            )
            factors[:, :-2] = -2 * offsets
            factors[:, -2] = squared(offsets)
            together = max(1, step // max(end - first, 1))  # few points leave room for several solutions
            for start, solution in product(range(first, end, step), range(0, count, together)):
                chunk = slice(start, min(start + step, end))
                rows = slice(solution * k, (solution + together) * k)
                distances = factors[rows] @ self._augmented[:, chunk]
                for table, codes in zip(tables, self._combined.codes, strict=True):
                    distances += table[rows].take(codes[chunk], axis=1, mode="wrap")  # no check of bounds
                scores = distances.view(np.int32).reshape(-1, k, distances.shape[1])
                scores &= distance_bits
                scores |= indices
                yield slice(solution, solution + together), chunk, scores


def _index_bits(k: int) -> np.int32:
    return np.int32(2 ** (k - 1).bit_length() - 1)


def _unpack(scores: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Split scores into indices of centres and float32 squared distances. `scores` is overwritten."""
    labels = scores & _index_bits(k)
    scores ^= labels
    return labels, np.maximum(scores, 0, out=scores).view(np.float32)  # rounding can make a distance negative


class _CombinedCodes:
    """The codes of text features, combined where categories are few, so that one look-up serves several."""

    def __init__(self, points: Points) -> None:
        self.codes: list[np.ndarray] = []
        self._parts: list[list[slice]] = []
        combinations, layout = math.inf, points.layout
        for codes, first, count in zip(points.codes, layout.first_codes, layout.code_counts, strict=True):
            combinations *= count
            if combinations * _POINTS_PER_COMBINATION > len(points):
                combinations = count
                self.codes.append(np.zeros(len(points), dtype=np.intp))
                self._parts.append([])
            self.codes[-1] = self.codes[-1] * count + (codes - first)
            self._parts[-1].append(slice(first, first + count))

    def tables(self, costs: np.ndarray) -> list[np.ndarray]:
        """Turn `Layout.costs` into a table for each entry of `codes`, with a column for each combination."""
        tables = []
        for first, *others in self._parts:
            table = np.ascontiguousarray(costs[:, first])
            for part in others:
                table = (table[:, :, None] + costs[:, None, part]).reshape(len(costs), -1)
            tables.append(table)
        return tables
