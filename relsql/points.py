"""Rows of the join in memory, as points whose text features are held as integer codes.

A number is one coordinate of a point. A text feature has a 0/1 coordinate for each category, but a row stores
only which of them is 1. Its part of a squared distance is then read from a small table, and its part of a
mean is a count, so neither time nor memory grows with rows × categories. Centres and the faces of boxes are
plain arrays with a value for every coordinate.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

_VALUES_PER_CHUNK = 2**15  # this many coordinates fit in the processor's cache
_FEWEST_POINTS_PER_CHUNK = 256  # with fewer, the overhead of each numpy call would dominate


class Layout:
    """Which of `width` coordinates are numbers, and which `spans` of them are text features' categories.

    The categories of all text features are numbered in one sequence of *codes*. Each feature's last code
    stands for an unknown value, which is 0 in all of that feature's coordinates. A feature weight puts
    another number in place of the 1: `scale` has it for each coordinate.

    >>> layout = Layout(3, [slice(1, 3)])
    >>> layout.numeric.tolist(), layout.costs(np.array([[7.0, 1.0, 0.0]])).tolist()
    ([0], [[0.0, 2.0, 1.0]])
    """

    def __init__(self, width: int, spans: Sequence[slice] = (), scale: np.ndarray | None = None) -> None:
        self.width, self.spans = width, tuple(spans)
        self.scale = np.ones(width) if scale is None else scale
        self.code_counts = np.array([span.stop - span.start + 1 for span in spans], dtype=np.intp)
        self.first_codes = self.code_counts.cumsum() - self.code_counts
        # The coordinate that each code sets to 1, which is `width` for an unknown value.
        self.axes = np.array([axis for span in spans for axis in (*range(width)[span], width)], dtype=np.intp)
        self.categorical = self.axes[self.axes < width]
        self.numeric = np.delete(np.arange(width), self.categorical)
        self.features = len(self.numeric) + len(spans)
        # What each code puts in its coordinate, which is 0 for an unknown value.
        self.heights = np.append(self.scale, 0.0)[self.axes]

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Load a pickle, even one from before there were feature weights."""
        vars(self).update(vars(Layout(state["width"], state["spans"], state.get("scale"))))

    def costs(self, centres: np.ndarray) -> np.ndarray:
        """Return, for each centre (row) and code (column), that feature's part of the squared distance."""
        at = self.by_code(centres)
        costs = self._sum_of_others(at**2)
        at -= self.heights
        costs += at**2
        return costs

    def admits(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Return, for each box (row) and code (column), whether lower ≤ x < upper along that text feature."""
        excludes_zero = self.by_code((lower > 0) | (upper <= 0))
        excludes_one = self.by_code((lower > self.scale) | (upper <= self.scale))
        return self._sum_of_others(excludes_zero) + excludes_one == 0

    def expand(self, numbers: np.ndarray, by_code: np.ndarray) -> np.ndarray:
        """Merge rows of numbers, and of each code's share, into rows with a value for each coordinate."""
        merged = np.empty((len(numbers), self.width))
        merged[:, self.numeric] = numbers
        for span, first in zip(self.spans, self.first_codes, strict=True):
            merged[:, span] = by_code[:, first : first + span.stop - span.start] * self.scale[span]
        return merged

    def by_code(self, rows: np.ndarray) -> np.ndarray:
        """Pick each code's coordinate from every row of a matrix, with 0 for an unknown value."""
        values = rows.take(self.axes, axis=1, mode="clip").astype(float, copy=False)
        values[:, self.first_codes + self.code_counts - 1] = 0
        return values

    def _sum_of_others(self, values: np.ndarray) -> np.ndarray:
        """For each code, sum the values of the other codes of its text feature."""
        totals = np.add.reduceat(values, self.first_codes, axis=1)
        return totals.repeat(self.code_counts, axis=1) - values


@dataclass(frozen=True)
class Points:
    """Points in memory. `numbers` and `codes` have a row for each feature and a column for each point.

    >>> points = Points.of(np.array([[3.0, 0, 1], [5.0, 0, 0]]), Layout(3, [slice(1, 3)]))
    >>> points.codes.tolist(), points.distances(np.array([3.0, 1, 0])).tolist()
    ([[1, 2]], [2.0, 5.0])
    """

    numbers: np.ndarray
    codes: np.ndarray
    layout: Layout

    @classmethod
    def of(cls, matrix: np.ndarray, layout: Layout | None = None) -> "Points":
        """Encode a matrix with a row for each point. Without a layout, every coordinate is a number."""
        layout = layout or Layout(matrix.shape[1])
        codes = np.empty((len(layout.spans), len(matrix)), dtype=np.intp)
        for row, span, first in zip(codes, layout.spans, layout.first_codes, strict=True):
            ones = matrix[:, span] != 0
            row[:] = first + np.where(ones.any(axis=1), ones.argmax(axis=1), ones.shape[1])
        return cls(matrix.T[layout.numeric], codes, layout)

    def __len__(self) -> int:
        return self.numbers.shape[1]

    def __getitem__(self, which: slice | np.ndarray) -> "Points":
        """Return the points that a slice, a mask or an array of indices selects."""
        if isinstance(which, slice):
            return Points(self.numbers[:, which], self.codes[:, which], self.layout)
        indices = np.flatnonzero(which) if which.dtype == bool else which
        return Points(_columns(self.numbers, indices), _columns(self.codes, indices), self.layout)

    def dense(self, indices: int | slice | np.ndarray = slice(None)) -> np.ndarray:
        """Write out every coordinate of the points at `indices`, which must be few, to serve as centres."""
        numbers, codes = self.numbers[:, indices].T, self.codes[:, indices].T
        matrix = np.zeros((*numbers.shape[:-1], self.layout.width + 1))
        matrix[..., self.layout.numeric] = numbers
        if self.layout.spans:
            np.put_along_axis(matrix, self.layout.axes[codes], self.layout.heights[codes], axis=-1)
        return matrix[..., :-1]

    def coordinate(self, axis: int) -> np.ndarray:
        """Return every point's value of one coordinate."""
        if axis in self.layout.numeric:
            return self.numbers[np.searchsorted(self.layout.numeric, axis)]
        return (self.layout.axes[self.codes] == axis).any(axis=0) * self.layout.scale[axis]

    def scaled(self, factors: np.ndarray, shift: np.ndarray | None = None) -> "Points":
        """Multiply by `factors`, and add `shift` to the numbers. Both have an entry for every coordinate."""
        numbers = self.numbers * factors[self.layout.numeric, None]
        if shift is not None:
            numbers += shift[self.layout.numeric, None]
        layout = self.layout
        return Points(numbers, self.codes, Layout(layout.width, layout.spans, layout.scale * factors))

    def distances(self, centres: np.ndarray, labels: np.ndarray | None = None) -> np.ndarray:
        """Return each point's squared distance from one centre, or from its own `centres[labels[i]]`."""
        centres = np.atleast_2d(centres)
        at = centres.T[self.layout.numeric]
        distances = np.empty(len(self))
        step = max(_FEWEST_POINTS_PER_CHUNK, _VALUES_PER_CHUNK // max(len(at), 1))
        for start in range(0, len(self), step):
            chunk = slice(start, start + step)
            offsets = self.numbers[:, chunk] - (at if labels is None else at.take(labels[chunk], axis=1))
            np.einsum("ji,ji->i", offsets, offsets, out=distances[chunk])
        if self.layout.spans:
            costs = self.layout.costs(centres)
            row_starts = 0 if labels is None else labels * np.intp(costs.shape[1])
            for codes in self.codes:
                distances += costs.take(row_starts + codes)
        return distances

    def distances_from(self, others: "Points") -> np.ndarray:
        """Return the squared distance from each of a few other points (row) to each of these (column)."""
        distances = np.zeros((len(others), len(self)))
        step = max(1, _VALUES_PER_CHUNK // max(distances.size, 1))
        for start in range(0, len(self.numbers), step):
            offsets = (
                self.numbers[start : start + step, None, :] - others.numbers[start : start + step, :, None]
            )
            distances += np.einsum("jik,jik->ik", offsets, offsets)
        lengths = self.layout.heights**2
        for own, other in zip(self.codes, others.codes[:, :, None], strict=True):
            distances += (own != other) * (lengths[own] + lengths[other])
        return distances

    def inside(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Return whether each point lies in the box lower ≤ x < upper."""
        numeric = self.layout.numeric
        inside = ((self.numbers >= lower[numeric, None]) & (self.numbers < upper[numeric, None])).all(axis=0)
        return inside & self.layout.admits(lower[None], upper[None])[0, self.codes].all(axis=0)

    def code_totals(self, weights: np.ndarray, labels: np.ndarray | int = 0, k: int = 1) -> np.ndarray:
        """Return, for each of k clusters (row) and each code (column), the total weight of its points."""
        code_count = len(self.layout.axes)
        totals, row_starts = np.zeros(k * code_count), labels * np.intp(code_count)
        for codes in self.codes:
            totals += np.bincount(row_starts + codes, weights, len(totals))
        return totals.reshape(k, code_count)

    def mean(self, weights: np.ndarray) -> np.ndarray:
        """Return the weighted mean, measured from the first point so that a large offset loses no digits."""
        shares, first = weights / weights.sum(), self.numbers[:, :1]
        numbers = first.T + (self.numbers - first) @ shares
        return self.layout.expand(numbers, self.code_totals(shares))[0]


def unit(vectors: np.ndarray) -> np.ndarray:
    """Scale a vector, or each row, to length 1, however large or small it is. One of zeros stays as it is.

    >>> unit(np.array([[3e-200, 4e-200], [0.0, 0.0]])).round(9).tolist()
    [[0.6, 0.8], [0.0, 0.0]]
    """
    largest = np.maximum(vectors.max(axis=-1), -vectors.min(axis=-1))
    scaled = vectors / np.where(largest > 0, largest, 1.0)[..., None]  # so that no square overflows
    scaled /= np.sqrt(np.maximum(np.einsum("...j,...j->...", scaled, scaled), 1.0))[..., None]
    return scaled


def _columns(matrix: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """Copy some columns of a matrix. `take` is fastest, but would first copy the whole of a sliced matrix."""
    if matrix.flags.c_contiguous:
        return matrix.take(indices, axis=1)
    return np.array([row.take(indices) for row in matrix])
