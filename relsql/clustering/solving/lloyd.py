"""Lloyd's algorithm on weighted points, in float32 matrix products."""

import numpy as np

from relsql.clustering.distance import nearest, squared

_CHUNK = 2**16  # scores at a time: they stay in the cache


class PackedPoints:
    """Points laid out for many assignments.

    float32 keeps 7 digits of a point's squared distance from the origin. Where that is not enough beside
    the cost of `guide`, a fair solution, each of its clusters gets an origin of its own.
    """

    def __init__(self, points: np.ndarray, weights: np.ndarray, guide: np.ndarray, guide_cost: float) -> None:
        weights = weights / weights.sum()
        mean = points[0] + weights @ (points - points[0])
        self._origins, sizes, local = mean[None, :], np.array([len(points)]), points - mean
        if weights @ squared(local) > 300 * guide_cost:
            labels = nearest(points, guide)[0]
            order = np.argsort(labels, kind="stable")
            points, weights = points[order], weights[order]
            self._origins, sizes = guide, np.bincount(labels, minlength=len(guide))
            local = points - guide[labels[order]]
        self.points, self.weights = points, weights
        self._unit = float(abs(local).max()) / 1e6 or 1.0  # keeps squares inside float32's range
        local /= self._unit
        self._lifted = np.empty((points.shape[1] + 2, len(points)), dtype=np.float32)
        self._lifted[:-2], self._lifted[-2], self._lifted[-1] = local.T, 1, squared(local)
        self._ends = sizes.cumsum()

    def assign(self, centres: np.ndarray) -> tuple[np.ndarray, float]:
        """Each point's nearest centre, and the mean squared distance.

        numpy's argmin is slow on short rows. Non-negative floats order as their bits do, so a centre's
        number rides in the low bits of its distance and one min finds both.
        """
        k = len(centres)
        mask, numbers = np.int32(2 ** (k - 1).bit_length() - 1), np.arange(k, dtype=np.int32)[:, None]
        packed, step = np.empty(len(self.points), dtype=np.int32), max(128, _CHUNK // k)
        factors = np.ones((k, len(self._lifted)), dtype=np.float32)
        for origin, first, end in zip(self._origins, [0, *self._ends], self._ends, strict=False):
            local = np.clip((centres - origin) / self._unit, -1e16, 1e16)
            factors[:, :-2], factors[:, -2] = -2 * local, squared(local)
            for start in range(first, end, step):
                stop = min(start + step, end)
                scores = (factors @ self._lifted[:, start:stop]).view(np.int32)
                scores &= ~mask
                scores |= numbers
                scores.min(axis=0, out=packed[start:stop])
        return packed & mask, float(
            self.weights @ np.maximum(packed & ~mask, 0).view(np.float32)
        ) * self._unit**2


def lloyd(
    packed_points: PackedPoints,
    centres: np.ndarray,
    tolerance: float,
    steps: int = 300,
    relocate: bool = True,
) -> tuple[np.ndarray, float]:
    """Iterate until no point moves, or two steps in a row gain less than `tolerance` of the cost.

    Returns the centres and the mean cost. On overlapping clusters plain steps drift for a long time, so
    with a tolerance they gather momentum, which is dropped whenever the cost rises.
    """
    totals, means, cost = _Totals(packed_points, centres), centres, np.inf
    run = slow = 0  # steps since momentum was dropped, and steps of little gain
    for step in range(steps):
        labels, found = packed_points.assign(centres)
        if found > cost and run > 1:
            centres, run = means, 0
            continue
        slow, cost = (slow + 1 if cost - found <= tolerance * found else 0), found
        moved, earlier, means = totals.update(labels), means, totals.means(centres)
        if relocate and (empty := totals.counts == 0).any() and cost > 0 and step < steps // 2:
            costs = packed_points.weights * squared(packed_points.points - centres[labels])
            means[empty] = packed_points.points[np.argsort(-costs)[: empty.sum()]]
            centres, cost, run = means, np.inf, 0
        elif not moved or (tolerance and slow == 2):
            break
        else:
            centres = means + run / (run + 2) * (means - earlier)
            run += bool(tolerance)
    return means, cost


class _Totals:
    """Each cluster's weight and weighted sum, kept up by the few points that change cluster."""

    def __init__(self, packed_points: PackedPoints, anchors: np.ndarray) -> None:
        self._packed, self._anchors = packed_points, anchors
        self._labels: np.ndarray | None = None
        self._sums = np.zeros((len(anchors), anchors.shape[1] + 1))
        self._heaviest = np.zeros(len(anchors))
        self.counts = np.zeros(len(anchors), dtype=np.intp)

    def update(self, labels: np.ndarray) -> int:
        """Returns how many points changed cluster."""
        if self._labels is None:
            changed = np.arange(len(labels))
        else:
            changed = np.flatnonzero(labels != self._labels)
            self._add(changed, self._labels[changed], -1)
        self._add(changed, labels[changed], 1)
        if (self._sums[:, 0] < 1e-6 * self._heaviest).any():  # what is left of a cluster is rounding error
            self._sums[:], self._heaviest[:], self.counts[:] = 0, 0, 0
            self._add(np.arange(len(labels)), labels, 1)
        self._labels, self._heaviest = labels, np.maximum(self._heaviest, self._sums[:, 0])
        return len(changed)

    def means(self, fallback: np.ndarray) -> np.ndarray:
        filled = self.counts[:, None] > 0
        return np.where(
            filled, self._anchors + self._sums[:, 1:] / np.where(filled, self._sums[:, :1], 1), fallback
        )

    def _add(self, rows: np.ndarray, labels: np.ndarray, sign: int) -> None:
        k, step = len(self._sums), max(256, _CHUNK // len(self._sums))
        for start in range(0, len(rows), step):
            some, theirs = rows[start : start + step], labels[start : start + step]
            members = np.zeros((k, len(some)))
            members[theirs, np.arange(len(some))] = weights = sign * self._packed.weights[some]
            self._sums[:, 0] += np.bincount(theirs, weights, k)
            self._sums[:, 1:] += members @ (
                self._packed.points.take(some, axis=0) - self._anchors.take(theirs, axis=0)
            )
        self.counts += sign * np.bincount(labels, minlength=k)
