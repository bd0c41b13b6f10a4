"""A model's centres, arranged so that a dot product ranks them by their distance from a row.

With z a row's scaled numbers and u a centre's, both measured from one origin, the centre's score is
‖u‖² − 2 z·u plus the cost of the row's categories. That is the squared distance less ‖z‖², at half the work.
But a dot product loses digits far from the origin. So a score decides a label only if every other centre's
exceeds it by more than rounding can explain, and any other row is labelled from its distances in full.

Under cosine, z and u are unit vectors. A row's category is then a coordinate whose height depends on the row.
"""

import math
import sys
from dataclasses import dataclass

import numpy as np

from relsql.model.model import Model
from relsql.model.vectors import Vectors

_MOST_COSTS = 2**17  # text inputs share a table of up to this many costs, which fits in the processor's cache
# A centre that competes for a row has ‖u‖² ≤ 2 (‖z‖² + distance²). So two scores and two full distances, of m
# terms each, are together wrong by under 16 (m + 8) ε (‖z‖² + |least score|). This is that 16, with a margin.
_ROUNDING_BOUND = 64
_STEPS_PER_TERM = 8  # the roundings in shifting, scaling and multiplying
UNDERFLOW = 1e-290
"""More than all that underflow can take from a score."""


def category_costs(model: Model) -> dict[int, np.ndarray]:
    """Return, by each text input's position, the squared distance from each of its values to each centre.

    A table has a column for each centre, and a row for each code: one for each category, in the model's
    order, and a last one for any value that the model has not seen, whose coordinates are all 0.
    It includes the input's weight, and does not apply under cosine.
    """
    costs = {}
    for position, (each, span) in enumerate(model.spans()):
        if each.categories:
            shares = model.centers[:, span].T
            norms = np.array([math.fsum(squares) for squares in (shares**2).T.tolist()])
            costs[position] = (
                np.vstack([norms - shares**2 + (1 - shares) ** 2, norms]) / model.std[span.start] ** 2
            )
    return costs


@dataclass(frozen=True)
class Ranking:
    """The constants of the scores and of the full distances. Inputs are known by their positions."""

    numbers: list[int]
    """The numeric inputs, but for those of weight 0. Each has a row in `centres` and `factors`, and an item
    in `origin` and `std`."""
    centres: np.ndarray
    """The centres' numbers after any logarithm, and of length 1 under cosine, with a column for each."""
    origin: np.ndarray
    std: np.ndarray
    factors: np.ndarray
    """−2u, with a column for each centre."""
    norms: np.ndarray
    """Each centre's ‖u‖²."""
    costs: dict[int, np.ndarray]
    """The weighted text inputs' `category_costs`. Under cosine these leave out the row's own category."""
    categories: dict[int, tuple[np.ndarray, np.ndarray]]
    """Under cosine, each code's height before a row is scaled to length 1, and each centre's height there."""
    groups: list[list[int]]
    """The text inputs, in groups whose summed costs are looked up at once, by the combination of codes."""
    doubt: float
    """Two scores are too close to rank if they differ by at most this share of ‖z‖² + |least score|."""

    @classmethod
    def of(cls, model: Model) -> "Ranking":
        spans = {place: pair for place, pair in enumerate(model.spans()) if model.std[pair[1].start] < np.inf}
        numbers = [position for position, (each, _) in spans.items() if not each.categories]
        coordinates = [spans[position][1].start for position in numbers]
        texts = {position: span for position, (each, span) in spans.items() if each.categories}
        if model.distance == "cosine":
            points, std = Vectors.of(model).centres, np.ones(len(numbers))
            categories = {
                position: (np.append(1 / model.std[span], 0), np.pad(points[:, span].T, ((0, 1), (0, 0))))
                for position, span in texts.items()
            }
            costs = {position: _sums_of_others(at**2) for position, (_, at) in categories.items()}
        else:
            points, std, categories = model.logged_centers, model.std[coordinates], {}
            costs = {
                position: table for position, table in category_costs(model).items() if position in texts
            }
        centres = np.ascontiguousarray(points[:, coordinates].T)
        origin = np.sort(centres, axis=1)[:, len(model.centers) // 2]  # a median, which no far centre moves
        with np.errstate(over="ignore"):
            shifted = (centres - origin[:, None]) / std[:, None]
            factors, norms = -2 * shifted, (shifted**2).sum(axis=0)
        norms += sum(costs[position][-1] for position in categories)
        doubt = _ROUNDING_BOUND * (len(spans) + _STEPS_PER_TERM) * sys.float_info.epsilon
        return cls(numbers, centres, origin, std, factors, norms, costs, categories, _groups(costs), doubt)


def _sums_of_others(table: np.ndarray) -> np.ndarray:
    """Replace each row by the sum of the other rows, without the cancellation of a subtraction."""
    padded = np.pad(table, ((1, 1), (0, 0)))
    return padded.cumsum(axis=0)[:-2] + padded[::-1].cumsum(axis=0)[::-1][2:]


def _groups(costs: dict[int, np.ndarray]) -> list[list[int]]:
    """Group consecutive text inputs for as long as the table of their combinations stays small."""
    groups: list[list[int]] = []
    size = _MOST_COSTS
    for position, table in costs.items():
        size *= len(table)
        if size > _MOST_COSTS:
            groups.append([])
            size = table.size
        groups[-1].append(position)
    return groups
