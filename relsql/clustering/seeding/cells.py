"""Cut the space along the boxes' faces into disjoint cells.

The paper costs a box less its children by subtraction, which cancels just when boxes matter: tight
clusters far apart. Disjoint cells need none. Any cells make a valid proposal, so only those faces are cut
that lower Z, as a sample estimates it, and cutting stops once Z is near what all the boxes would give.
"""

from dataclasses import dataclass

import numpy as np

from relsql.clustering.distance import nearest, squared
from relsql.clustering.population import Cells
from relsql.clustering.seeding.boxes import laminar_boxes

MOST_CELLS = 512


@dataclass(frozen=True)
class _Cell:
    members: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    centre: np.ndarray
    cost: float


def cut_cells(centres: np.ndarray, points: np.ndarray, weights: np.ndarray) -> tuple[Cells, float]:
    """The cells, and the sample's estimate of their Z."""
    boxes = laminar_boxes(centres)
    faces = [np.unique(column[np.isfinite(column)]) for column in np.vstack([boxes.lower, boxes.upper]).T]
    least = weights * nearest(points, centres)[1]
    goal = max(min(weights @ boxes.assignment_cost(points), 16 * least.sum()), 4 * least.sum())

    def cell(members: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> _Cell:
        inside, weight = points[members], weights[members]
        centre = centres[squared(centres - inside[0] - weight @ (inside - inside[0]) / weight.sum()).argmin()]
        return _Cell(members, lower, upper, centre, weight @ squared(inside - centre))

    done: list[_Cell] = []
    pending = [cell(np.arange(len(points)), boxes.lower[-1], boxes.upper[-1])]
    while pending and len(done + pending) < MOST_CELLS and sum(each.cost for each in done + pending) > goal:
        worst = pending.pop(int(np.argmax([each.cost - least[each.members].sum() for each in pending])))
        if not (cut := _best_cut(points[worst.members], weights[worst.members], faces)):
            done.append(worst)
            continue
        axis, face = cut
        left, on_axis = points[worst.members, axis] < face, np.arange(len(faces)) == axis
        pending.append(cell(worst.members[left], worst.lower, np.where(on_axis, face, worst.upper)))
        pending.append(cell(worst.members[~left], np.where(on_axis, face, worst.lower), worst.upper))
    done += pending
    cells = Cells(
        *(np.array([getattr(each, name) for each in done]) for name in ("centre", "lower", "upper"))
    )
    return cells, sum(each.cost for each in done)


def _best_cut(points: np.ndarray, weights: np.ndarray, faces: list[np.ndarray]) -> tuple[int, float] | None:
    """The face that takes most off the variance along its axis."""
    best, best_gain = None, 0.0
    for axis, candidates in enumerate(faces):
        column = points[:, axis]
        slabs = np.searchsorted(candidates, column, side="right")
        mass, moment = np.bincount(slabs, weights), np.bincount(slabs, weights * (column - column[0]))
        filled = np.flatnonzero(mass)
        if len(filled) < 2:
            continue
        (left, right), (left_sum, right_sum) = _both_ways(mass[filled]), _both_ways(moment[filled])
        gains = (left_sum / left - right_sum / right) ** 2 / (1 / left + 1 / right)
        at = gains.argmax()
        if gains[at] > best_gain:
            # Of the faces in this gap, the one nearest its middle is least likely to cut off unseen rows.
            middle = (column[slabs <= filled[at]].max() + column[slabs > filled[at]].min()) / 2
            between = candidates[filled[at] : filled[at + 1]]
            best, best_gain = (axis, float(between[abs(between - middle).argmin()])), gains[at]
    return best


def _both_ways(amounts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The totals before and after each gap, neither by subtraction."""
    return amounts.cumsum()[:-1], amounts[::-1].cumsum()[::-1][1:]
