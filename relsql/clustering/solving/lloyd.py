"""Lloyd's algorithm on weighted points, with distances computed by float32 matrix products for speed."""

import numpy as np

from relsql.clustering.distance import nearest, squared
from relsql.points import Points

_SCORES_PER_CHUNK = 2**16  # this many point-to-centre scores fit in the processor's cache
_FEWEST_POINTS_TO_ASSIGN = 128  # in a chunk, or numpy's overhead would dominate
_MOST_VARIANCE_TO_COST = 300  # at this ratio, cancellation takes 2.5 of a distance's 7 digits in float32
_LARGEST_POINT = 1e6  # coordinates are rescaled to this size, so that float32 can hold their squares
_LARGEST_CENTRE = 1e16  # a centre is clipped to this size for the same reason; no point is near it anyway
_MOST_STEPS = 300  # scikit-learn's limit too
_MOST_RELOCATING_STEPS = _MOST_STEPS // 2  # leaves a relocated centre the time to converge
_SLOW_STEPS_TO_STOP = 2  # one step of little gain may only be momentum overshooting
_LEAST_REMAINDER = 1e-6  # a running sum that falls below this share of its peak has lost too many digits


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
        if weights @ squared(offsets.T) > _MOST_VARIANCE_TO_COST * rough_cost:
            labels = nearest(points, rough_centres)[0]
            order = np.argsort(labels, kind="stable")
            points, weights = points[order], weights[order]
            self._origins = rough_centres[:, numeric]
            group_sizes = np.bincount(labels, minlength=len(rough_centres))
            offsets = points.numbers - self._origins.T.repeat(group_sizes, axis=1)
        self.points, self.weights = points, weights
        self._group_ends = group_sizes.cumsum()
        largest = abs(offsets).max(initial=1.0 if points.layout.spans else 0.0)
        self._unit = float(largest) / _LARGEST_POINT or 1.0
        offsets /= self._unit
        # A point x is the column (x, 1, ‖x‖²), whose product with the row (−2c, ‖c‖², 1) is ‖x − c‖².
        self._augmented = np.empty((len(numeric) + 2, len(points)), dtype=np.float32)
        self._augmented[:-2] = offsets
        self._augmented[-2] = 1
        self._augmented[-1] = squared(offsets.T)

    def assign(self, centres: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the index of each point's nearest centre, and the weighted mean of the squared distances.

        numpy's argmin is slow on short rows. Non-negative floats sort as their bit patterns do, so each
        centre's index is written into the lowest bits of its distance, and a single min finds both.
        """
        k = len(centres)
        index_bits = np.int32(2 ** (k - 1).bit_length() - 1)
        indices = np.arange(k, dtype=np.int32)[:, None]
        step = max(_FEWEST_POINTS_TO_ASSIGN, _SCORES_PER_CHUNK // k)
        best = np.empty(len(self.points), dtype=np.int32)
        factors = np.ones((k, len(self._augmented)), dtype=np.float32)
        layout = self.points.layout
        code_costs = np.minimum(layout.costs(centres) / self._unit / self._unit, _LARGEST_CENTRE**2).astype(
            np.float32
        )
        group_starts = [0, *self._group_ends[:-1]]
        for origin, first, end in zip(self._origins, group_starts, self._group_ends, strict=True):
            offsets = np.clip(
                (centres[:, layout.numeric] - origin) / self._unit, -_LARGEST_CENTRE, _LARGEST_CENTRE
            )
            factors[:, :-2] = -2 * offsets
            factors[:, -2] = squared(offsets)
            for start in range(first, end, step):
                stop = min(start + step, end)
                products = factors @ self._augmented[:, start:stop]
                for codes in self.points.codes[:, start:stop]:
                    products += code_costs.take(codes, axis=1)
                scores = products.view(np.int32)
                scores &= ~index_bits
                scores |= indices
                scores.min(axis=0, out=best[start:stop])
        distances = np.maximum(best & ~index_bits, 0).view(np.float32)  # rounding can make one negative
        return best & index_bits, float(self.weights @ distances) * self._unit**2


def lloyd(
    packed: PackedPoints, centres: np.ndarray, tolerance: float, *, relocate: bool = True
) -> tuple[np.ndarray, float]:
    """Run Lloyd's algorithm from `centres`. Return the final centres and the mean squared distance.

    It stops when no point changes cluster, or when two steps in a row gain less than the share `tolerance` of
    the cost. On overlapping clusters plain steps drift for a long time, so with a positive tolerance the
    steps gather momentum, which is dropped whenever the cost rises. With `relocate`, the centre of an empty
    cluster is moved to the costliest point.
    """
    totals = _ClusterTotals(packed.points, packed.weights, centres)
    means, cost = centres, np.inf
    momentum_steps = slow_steps = 0
    for step in range(_MOST_STEPS):
        labels, new_cost = packed.assign(centres)
        if new_cost > cost and momentum_steps > 1:  # momentum overshot, so go back to the plain step
            centres, momentum_steps = means, 0
            continue
        slow_steps = slow_steps + 1 if cost - new_cost <= tolerance * new_cost else 0
        cost = new_cost
        moved = totals.update(labels)
        previous_means, means = means, totals.means(centres)
        empty = totals.counts == 0
        if relocate and empty.any() and cost > 0 and step < _MOST_RELOCATING_STEPS:
            costs = packed.weights * packed.points.distances(centres, labels)
            means[empty] = packed.points.dense(np.argsort(-costs)[: empty.sum()])
            centres, cost, momentum_steps = means, np.inf, 0
        elif not moved or (tolerance and slow_steps == _SLOW_STEPS_TO_STOP):
            break
        else:
            momentum = momentum_steps / (momentum_steps + 2)  # rises towards 1, as in Nesterov's method
            centres = means + momentum * (means - previous_means)
            if tolerance:
                momentum_steps += 1
    return means, cost


def cluster_means(points: Points, weights: np.ndarray, labels: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Return the weighted mean of each cluster in `labels`, or its row of `centres` if it has no points."""
    totals = _ClusterTotals(points, weights, centres)
    totals.update(labels)
    return totals.means(centres)


class _ClusterTotals:
    """Each cluster's number of points, weight and weighted sum, updated only for points that change cluster.

    A cluster's numbers are summed as offsets from its fixed `origins` row, so that large coordinates lose no
    digits.
    """

    def __init__(self, points: Points, weights: np.ndarray, origins: np.ndarray) -> None:
        self._points, self._weights = points, weights
        self._origins = origins.T[points.layout.numeric]
        self._labels: np.ndarray | None = None
        self._sums = np.zeros(self._origins.shape)
        self._code_mass = np.zeros((len(origins), len(points.layout.axes)))
        self._mass = np.zeros(len(origins))
        self._peak_mass = np.zeros(len(origins))
        self.counts = np.zeros(len(origins), dtype=np.intp)

    def update(self, labels: np.ndarray) -> int:
        """Move every point to the cluster in `labels`, and return how many points changed cluster."""
        if self._labels is None:
            changed = np.arange(len(labels))
        else:
            changed = np.flatnonzero(labels != self._labels)
            self._add(changed, self._labels[changed], sign=-1)
        self._add(changed, labels[changed], sign=1)
        if (self._mass < _LEAST_REMAINDER * self._peak_mass).any():
            self._recompute(labels)
        self._labels = labels
        self._peak_mass = np.maximum(self._peak_mass, self._mass)
        return len(changed)

    def means(self, fallback: np.ndarray) -> np.ndarray:
        """Return each cluster's weighted mean, or its row of `fallback` if the cluster is empty."""
        filled = self.counts > 0
        mass = np.where(filled, self._mass, 1)
        shares = np.clip(self._code_mass / mass[:, None], 0, 1)  # subtraction leaves rounding error
        means = self._points.layout.expand((self._origins + self._sums / mass).T, shares)
        return np.where(filled[:, None], means, fallback)

    def _recompute(self, labels: np.ndarray) -> None:
        """Sum all points from zero, which clears the rounding error that subtraction has left."""
        for total in (self._sums, self._code_mass, self._mass, self._peak_mass, self.counts):
            total.fill(0)
        self._add(np.arange(len(labels)), labels, sign=1)

    def _add(self, rows: np.ndarray, labels: np.ndarray, sign: int) -> None:
        """Add the points with the indices `rows` to the clusters `labels`. A `sign` of −1 removes them."""
        k, points, weights = len(self._mass), self._points[rows], sign * self._weights[rows]
        offsets = (points.numbers - self._origins.take(labels, axis=1)) * weights
        for sums, column in zip(self._sums, offsets, strict=True):
            sums += np.bincount(labels, column, k)
        self._code_mass += points.code_totals(weights, labels, k)
        self._mass += np.bincount(labels, weights, k)
        self.counts += sign * np.bincount(labels, minlength=k)
