"""Lloyd's algorithm on weighted points. Runs from several starts step together, sharing numpy's overhead."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from relsql.clustering.distance import squared
from relsql.clustering.solving.packed import PackedPoints
from relsql.points import Points

_POINTS_PER_CHUNK = 8_192  # the features of this many points fit in the processor's cache
_MOST_STEPS = 300  # scikit-learn's limit too
_MOST_RELOCATING_STEPS = _MOST_STEPS // 2  # leaves a relocated centre the time to converge
_SLOW_STEPS_TO_STOP = 2  # one step of little gain may only be momentum overshooting
_LEAST_REMAINDER = 1e-6  # a running sum that falls below this share of its peak has lost too many digits


class Optimum(NamedTuple):
    """Where a run of Lloyd's algorithm ended: its centres, their mean cost, and the steps that it took."""

    centres: np.ndarray
    cost: float
    steps: int


def lloyd(
    packed: PackedPoints,
    starts: np.ndarray,
    tolerance: float,
    *,
    relocate: bool = True,
    spherical: bool = False,
) -> list[Optimum]:
    """Run Lloyd's algorithm from each of a stack of starts.

    A run stops when no point changes cluster, or when two steps in a row gain less than the share `tolerance`
    of the cost. On overlapping clusters plain steps drift for a long time, so with a positive tolerance the
    steps gather momentum, which is dropped whenever the cost rises. With `relocate`, the centre of an empty
    cluster is moved to the costliest point. With `spherical`, every step scales the centres to length 1.
    """
    totals = _ClusterTotals(packed.points, packed.weights, starts)
    runs = [_Run(centres, centres, tolerance) for centres in starts]
    steps = np.zeros(len(runs), dtype=int)
    for step in range(_MOST_STEPS):
        going = np.flatnonzero([not run.done for run in runs])
        if not len(going):
            break
        centres = np.array([runs[i].centres for i in going])
        if spherical:
            centres = on_sphere(centres, starts[going])
        labels, costs = packed.assign(centres)
        steps[going] += 1
        moved = totals.update(going, labels)
        means, empty = totals.means(going, centres), totals.counts[going] == 0
        if spherical:
            means = on_sphere(means, centres)
        needs_relocating = empty.any(axis=1) & (costs > 0) & (relocate and step < _MOST_RELOCATING_STEPS)
        for i, run in enumerate(runs[each] for each in going):
            if costs[i] > run.cost and run.momentum_steps > 1:
                # Momentum overshot, so go back to the plain step.
                run.centres, run.momentum_steps = run.means, 0
            elif needs_relocating[i]:
                point_costs = packed.weights * packed.points.distances(centres[i], labels[i])
                vacant = np.flatnonzero(empty[i])[: len(point_costs)]
                means[i, vacant] = packed.points.dense(np.argsort(-point_costs)[: len(vacant)])
                runs[going[i]] = _Run(means[i], means[i], tolerance)
            else:
                run.advance(means[i], costs[i], moved[i])
    return [Optimum(run.means, run.cost, taken) for run, taken in zip(runs, steps.tolist(), strict=True)]


def on_sphere(centres: np.ndarray, fallback: np.ndarray) -> np.ndarray:
    """Scale centres to length 1. One of length 0 has no direction, and is replaced from `fallback`.

    >>> on_sphere(np.array([[3.0, 4.0], [0.0, 0.0]]), np.array([1.0, 0.0])).tolist()
    [[0.6, 0.8], [1.0, 0.0]]
    """
    lengths = np.sqrt(squared(centres))[..., None]
    return np.where(lengths > 0, centres / np.where(lengths > 0, lengths, 1), fallback)


def cluster_means(points: Points, weights: np.ndarray, labels: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Return the weighted mean of each cluster in `labels`, or its row of `centres` if it has no points."""
    totals, only_run = _ClusterTotals(points, weights, centres[None]), np.arange(1)
    totals.update(only_run, labels[None])
    return totals.means(only_run, centres[None])[0]


@dataclass
class _Run:
    """The state of Lloyd's algorithm from one start. `centres` are the last `means`, plus any momentum."""

    centres: np.ndarray
    means: np.ndarray
    tolerance: float
    cost: float = np.inf
    momentum_steps: int = 0
    slow_steps: int = 0
    done: bool = False

    def advance(self, means: np.ndarray, cost: float, moved: bool) -> None:
        """Take a step, given the cost of `centres`, their clusters' means, and whether any point moved."""
        self.slow_steps = self.slow_steps + 1 if self.cost - cost <= self.tolerance * cost else 0
        self.done = not moved or (self.tolerance > 0 and self.slow_steps == _SLOW_STEPS_TO_STOP)
        momentum = self.momentum_steps / (self.momentum_steps + 2)  # rises towards 1, as in Nesterov's method
        self.centres = means + momentum * (means - self.means)
        self.means, self.cost = means, cost
        if self.tolerance:
            self.momentum_steps += 1


class _ClusterTotals:
    """Each cluster's number of points, weight and weighted sum, updated only for points that change cluster.

    There are k clusters for each run. A cluster's numbers are summed as offsets from its centre in `starts`,
    so that large coordinates lose no digits.
    """

    def __init__(self, points: Points, weights: np.ndarray, starts: np.ndarray) -> None:
        self._points, self._weights = points, weights
        runs, self._k, _ = starts.shape
        self._origins = np.ascontiguousarray(starts.transpose(2, 0, 1)[points.layout.numeric])
        self._labels = np.empty((runs, len(points)), dtype=np.int32)
        self._sums = np.zeros(self._origins.shape)
        self._code_mass = np.zeros((runs, self._k, len(points.layout.axes)))
        self._mass, self._peak_mass = np.zeros((2, runs, self._k))
        self.counts = np.zeros((runs, self._k))

    def update(self, runs: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """Give the points of run `runs[i]` the clusters `labels[i]`. Return whether any moved in each run."""
        moved, stale = np.ones(len(runs), dtype=bool), np.ones(len(runs), dtype=bool)
        if self.counts.any():
            previous = self._labels[runs]
            changed = np.flatnonzero(labels != previous)
            which, rows = np.divmod(changed, len(self._points))
            points, weights, firsts = self._points[rows], self._weights[rows], which * self._k
            self._add(runs, points, weights, firsts + previous.take(changed), sign=-1)
            self._add(runs, points, weights, firsts + labels.take(changed), sign=1)
            moved = np.bincount(which, minlength=len(runs)) > 0
            stale = (self._mass[runs] < _LEAST_REMAINDER * self._peak_mass[runs]).any(axis=1)
        self._labels[runs] = labels
        for run in runs[stale]:
            self._recompute(run)
        self._peak_mass = np.maximum(self._peak_mass, self._mass)
        return moved

    def means(self, runs: np.ndarray, fallback: np.ndarray) -> np.ndarray:
        """Return the weighted mean of each cluster of these runs, or its row of `fallback` if it is empty."""
        filled = self.counts[runs] > 0
        mass = np.where(filled, self._mass[runs], 1)
        numbers = (self._origins[:, runs] + self._sums[:, runs] / mass).reshape(-1, mass.size)
        shares = (self._code_mass[runs] / mass[..., None]).clip(0, 1)  # subtraction leaves rounding error
        means = self._points.layout.expand(numbers.T, shares.reshape(mass.size, -1)).reshape(fallback.shape)
        means[~filled] = fallback[~filled]
        return means

    def _recompute(self, run: int) -> None:
        """Sum all points from zero for one run, which clears the rounding error that subtraction has left."""
        for total in (self._sums.swapaxes(0, 1), self._code_mass, self._mass, self._peak_mass, self.counts):
            total[run] = 0
        step = max(_POINTS_PER_CHUNK, self._code_mass[run].size)
        for start in range(0, len(self._points), step):
            chunk = slice(start, start + step)
            clusters = self._labels[run, chunk].astype(np.intp)
            self._add(np.array([run]), self._points[chunk], self._weights[chunk], clusters, sign=1)

    def _add(
        self, runs: np.ndarray, points: Points, weights: np.ndarray, clusters: np.ndarray, sign: int
    ) -> None:
        """Add points to clusters, numbered through all `runs`. A `sign` of −1 removes the points."""
        shape, size, weights = (len(runs), self._k), len(runs) * self._k, sign * weights
        offsets = self._origins[:, runs].reshape(-1, size).take(clusters, axis=1)
        np.subtract(points.numbers, offsets, out=offsets)
        offsets *= weights
        sums = [np.bincount(clusters, column, size) for column in offsets]
        self._sums[:, runs] += np.reshape(sums, (-1, *shape))
        self._code_mass[runs] += points.code_totals(weights, clusters, size).reshape(*shape, -1)
        self._mass[runs] += np.bincount(clusters, weights, size).reshape(shape)
        self.counts[runs] += sign * np.bincount(clusters, minlength=size).reshape(shape)
