"""The paper's laminar boxes: any two of them are either disjoint or nested.

A small cube is put about each centre. All boxes are doubled again and again, and boxes that come to overlap
are *melded* into their bounding box, until one is left. Each box has one of its centres as its
*representative*.

With i centres in d dimensions, a point's squared distance from the representative of its smallest box is at
most 16·i²·d times its squared distance from the nearest centre, whatever the scales of the data.
"""

from dataclasses import dataclass

import numpy as np

from relsql.points import Points


@dataclass(frozen=True)
class Boxes:
    """Half-open boxes lower ≤ x < upper. Inner boxes come first, and the last box is the whole space."""

    representatives: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def assignment_cost(self, points: Points) -> np.ndarray:
        """Return the paper's R(x): each point's squared distance from its smallest box's representative."""
        cost, unassigned = np.empty(len(points)), np.arange(len(points))
        for representative, lower, upper in zip(self.representatives, self.lower, self.upper, strict=True):
            is_inside = points.inside(lower, upper)
            if is_inside.any():
                cost[unassigned[is_inside]] = points[is_inside].distances(representative)
                points, unassigned = points[~is_inside], unassigned[~is_inside]
        return cost


def laminar_boxes(centres: np.ndarray) -> Boxes:
    """Build the laminar boxes about distinct centres.

    >>> boxes = laminar_boxes(np.array([[0.0], [4.0]]))
    >>> np.hstack([boxes.lower, boxes.upper]).tolist()
    [[-2.0, 2.0], [2.0, 6.0], [-inf, inf]]
    """
    half_side = _least_gap(centres) / 4  # the first cubes are still disjoint after one doubling
    # Faces are held as distances below and above the representative, since doubling those is exact.
    below, above = np.full(centres.shape, half_side), np.full(centres.shape, half_side)
    representatives = centres
    finished = []
    while len(representatives) > 1:
        lower, upper = representatives - below, representatives + above
        below, above = 2 * below, 2 * above
        active, melded = _meld(representatives, below, above)
        # A box that melds enters the result at the size that it had before this doubling.
        finished += [(representatives[i], lower[i], upper[i]) for i in np.flatnonzero(melded)]
        representatives, below, above = representatives[active], below[active], above[active]
    infinity = np.full(centres.shape[1], np.inf)
    finished.append((representatives[0], -infinity, infinity))
    return Boxes(*(np.array(column) for column in zip(*finished, strict=True)))


def _least_gap(centres: np.ndarray) -> float:
    """Return the least distance between two centres in the maximum norm, or 1 if there is only one centre."""
    gaps = (abs(centres[:i] - centres[i]).max(axis=1).min() for i in range(1, len(centres)))
    return min(gaps, default=1.0)


def _meld(centres: np.ndarray, below: np.ndarray, above: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Replace overlapping boxes by their bounding box until none overlap. Updates `below` and `above`.

    Box i spans from centres[i] − below[i] to centres[i] + above[i]. Returns two masks: the boxes that remain,
    and the boxes that absorbed another or were absorbed.
    """
    active, melded = np.ones(len(centres), dtype=bool), np.zeros(len(centres), dtype=bool)
    lower, upper = centres - below, centres + above
    for i, centre in enumerate(centres):
        while active[i]:  # a box that has grown may overlap further boxes, even ones already visited
            overlaps = active & ((lower < upper[i]) & (upper > lower[i])).all(axis=1)
            overlaps[i] = False
            if not overlaps.any():
                break
            below[i] = np.maximum(below[i], (centre - centres[overlaps] + below[overlaps]).max(axis=0))
            above[i] = np.maximum(above[i], (centres[overlaps] - centre + above[overlaps]).max(axis=0))
            lower[i], upper[i] = centre - below[i], centre + above[i]
            active &= ~overlaps
            melded |= overlaps
            melded[i] = True
    return active, melded
