"""The paper's laminar boxes: grow a cube about each centre, doubling and melding until one is left.

Giving each point to the representative of its smallest box costs it at most 16·i²·d times its distance
to the nearest of the i centres, whatever the scales of the data.
"""

from dataclasses import dataclass

import numpy as np

from relsql.clustering.distance import squared


@dataclass(frozen=True)
class Boxes:
    """Half-open boxes lower ≤ x < upper, each before any that contains it. The last is the whole space."""

    representatives: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def assignment_cost(self, points: np.ndarray) -> np.ndarray:
        """The paper's R(x)."""
        cost, left = np.empty(len(points)), np.arange(len(points))
        for representative, lower, upper in zip(self.representatives, self.lower, self.upper, strict=True):
            inside = left
            for axis in range(points.shape[1]):
                column = points[inside, axis]
                inside = inside[(column >= lower[axis]) & (column < upper[axis])]
            cost[inside] = squared(points[inside] - representative)
            left = np.setdiff1d(left, inside, assume_unique=True) if len(inside) else left
        return cost


def laminar_boxes(centres: np.ndarray) -> Boxes:
    """`centres` must be distinct."""
    gap = min((abs(centres[:i] - centres[i]).max(axis=1).min() for i in range(1, len(centres))), default=1.0)
    # Faces are held as distances from the representative, which doubling changes exactly.
    at, below, above = centres, np.full(centres.shape, gap / 4), np.full(centres.shape, gap / 4)
    frozen = []
    while len(at) > 1:
        before = at - below, at + above
        below, above = 2 * below, 2 * above
        active, melded = _meld(at, below, above)
        frozen += [(at[i], before[0][i], before[1][i]) for i in np.flatnonzero(melded)]
        at, below, above = at[active], below[active], above[active]
    frozen.append((at[0], np.full(at.shape[1], -np.inf), np.full(at.shape[1], np.inf)))
    return Boxes(*(np.array(each) for each in zip(*frozen, strict=True)))


def _meld(at: np.ndarray, below: np.ndarray, above: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Meld boxes in place until none overlap. Returns which are left, and which took part."""
    active, melded = np.ones(len(at), dtype=bool), np.zeros(len(at), dtype=bool)
    lower, upper = at - below, at + above
    for i in range(len(at)):
        while active[i]:  # a melded box may reach others, earlier ones too
            hits = active & ((lower < upper[i]) & (upper > lower[i])).all(axis=1)
            hits[i] = False
            if not hits.any():
                break
            below[i] = np.maximum(below[i], (at[i] - at[hits] + below[hits]).max(axis=0))
            above[i] = np.maximum(above[i], (at[hits] - at[i] + above[hits]).max(axis=0))
            lower[i], upper[i] = at[i] - below[i], at[i] + above[i]
            active &= ~hits
            melded |= hits
            melded[i] = True
    return active, melded
