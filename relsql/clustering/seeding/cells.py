"""Cut the space into disjoint cells along the faces of the paper's boxes.

The paper finds the cost of a box less the boxes inside it by subtraction. That loses every digit just when
boxes matter most, for tight clusters that lie far apart. Disjoint cells need no subtraction.

Let Z be the weighted sum of squared distances from rows to the centres of their cells. Any cells give exact
rejection sampling, and a lower Z only makes it reject less. So a face is cut only if a sample shows that this
lowers Z, and cutting stops once Z is near the value that all the boxes would give.
"""

from dataclasses import dataclass

import numpy as np

from relsql.clustering.distance import nearest, squared
from relsql.clustering.population import Cells
from relsql.clustering.seeding.boxes import laminar_boxes
from relsql.points import Points

MOST_CELLS = 512  # each cell adds rows to every message that the engine computes
# Z is judged as a multiple of the centres' k-means cost. Rejection accepts about one draw in that many.
_GOOD_RATIO = 4  # a lower Z is not worth more cells
_WORST_RATIO = 16  # above this, cutting goes on even if the boxes themselves do no better


@dataclass(frozen=True)
class _Cell:
    """One cell, with the indices of the sampled points inside it and their cost about its centre."""

    members: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    centre: np.ndarray
    cost: float


def cut_cells(centres: np.ndarray, points: Points, weights: np.ndarray) -> tuple[Cells, float]:
    """Cut cells about distinct `centres`. Return them, and the cost of the weighted `points` in those cells.

    The cell that is cut next is the one whose points would gain most by going to their nearest centres.
    """
    boxes = laminar_boxes(centres)
    corners = np.vstack([boxes.lower, boxes.upper])
    faces = [np.unique(column[np.isfinite(column)]) for column in corners.T]
    parts_0_from_1 = np.count_nonzero((corners > 0) & (corners <= points.layout.scale), axis=0) > 0
    least_costs = weights * nearest(points, centres)[1]
    box_cost = weights @ boxes.assignment_cost(points)
    goal = np.clip(box_cost, _GOOD_RATIO * least_costs.sum(), _WORST_RATIO * least_costs.sum())

    def make_cell(members: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> _Cell:
        """Make a cell, giving it the centre that is nearest to the mean of its points."""
        inside, weight = points[members], weights[members]
        centre = centres[squared(centres - inside.mean(weight)).argmin()]
        return _Cell(members, lower, upper, centre, weight @ inside.distances(centre))

    uncuttable: list[_Cell] = []
    pending = [make_cell(np.arange(len(points)), boxes.lower[-1], boxes.upper[-1])]
    while pending and len(uncuttable + pending) < MOST_CELLS and _cost(uncuttable + pending) > goal:
        excess_costs = [cell.cost - least_costs[cell.members].sum() for cell in pending]
        worst = pending.pop(int(np.argmax(excess_costs)))
        inside, weight = points[worst.members], weights[worst.members]
        cut = _best_cut(inside, weight, {axis: faces[axis] for axis in _axes(inside, weight, parts_0_from_1)})
        if cut is None:
            uncuttable.append(worst)
            continue
        axis, face = cut
        is_below = inside.coordinate(axis) < face
        on_axis = np.arange(len(faces)) == axis
        pending.append(make_cell(worst.members[is_below], worst.lower, np.where(on_axis, face, worst.upper)))
        pending.append(make_cell(worst.members[~is_below], np.where(on_axis, face, worst.lower), worst.upper))
    final = uncuttable + pending
    cells = Cells(
        centres=np.array([cell.centre for cell in final]),
        lower=np.array([cell.lower for cell in final]),
        upper=np.array([cell.upper for cell in final]),
    )
    return cells, _cost(final)


def _cost(cells: list[_Cell]) -> float:
    return sum(cell.cost for cell in cells)


def _axes(points: Points, weights: np.ndarray, parts_0_from_1: np.ndarray) -> list[int]:
    """Return the axes on which the best cut may lie: every number, and one category of each text feature.

    That category is the one of greatest variance among the axes that have a face between 0 and 1.
    """
    layout = points.layout
    mean = points.mean(weights)
    variances = mean * (layout.scale - mean) * parts_0_from_1
    return [*layout.numeric.tolist(), *(span.start + int(variances[span].argmax()) for span in layout.spans)]


def _best_cut(points: Points, weights: np.ndarray, faces: dict[int, np.ndarray]) -> tuple[int, float] | None:
    """Return the axis and position of the face whose cut most lowers the points' variance on that axis.

    `faces` holds the sorted positions of the faces on each axis to try. Returns None if no face separates the
    points.
    """
    best, best_gain = None, 0.0
    for axis, positions in faces.items():
        column = points.coordinate(axis)
        slabs = np.searchsorted(positions, column, side="right")  # a slab lies between two adjacent faces
        mass = np.bincount(slabs, weights)
        moment = np.bincount(slabs, weights * (column - column[0]))
        filled = np.flatnonzero(mass)
        if len(filled) < 2:
            continue
        left_mass, right_mass = _sums_on_each_side(mass[filled])
        left_moment, right_moment = _sums_on_each_side(moment[filled])
        gains = (left_moment / left_mass - right_moment / right_mass) ** 2 / (1 / left_mass + 1 / right_mass)
        gap = gains.argmax()
        if gains[gap] > best_gain:
            # Of the faces in this gap, the one nearest its middle is least likely to cut off unsampled rows.
            middle = (column[slabs <= filled[gap]].max() + column[slabs > filled[gap]].min()) / 2
            in_gap = positions[filled[gap] : filled[gap + 1]]
            best = axis, float(in_gap[abs(in_gap - middle).argmin()])
            best_gain = gains[gap]
    return best


def _sums_on_each_side(amounts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sum the amounts before and after each possible split. Subtracting from the total would lose small sums.

    >>> _sums_on_each_side(np.array([1, 2, 4]))
    (array([1, 3]), array([6, 4]))
    """
    from_the_end = amounts[::-1].cumsum()[::-1]
    return amounts.cumsum()[:-1], from_the_end[1:]
