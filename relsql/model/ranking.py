"""A model's centres, arranged so that a dot product ranks them by their distance from a row.

With z a row's scaled numbers and u a centre's, both measured from one origin, the centre's score is
‖u‖² − 2 z·u plus the cost of the row's categories. That is the squared distance less ‖z‖², at half the work.
But a dot product loses digits far from the origin. So a score decides a label only if every other centre's
exceeds it by more than rounding can explain, and any other row is labelled from its distances in full.
"""

import math
import sys
from dataclasses import dataclass

import numpy as np

from relsql.model.model import Model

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
    """
    costs = {}
    for position, (each, span) in enumerate(model.spans()):
        if each.categories:
            shares = model.centers[:, span].T
            norms = np.array([math.fsum(squares) for squares in (shares**2).T.tolist()])
            costs[position] = np.vstack([norms - shares**2 + (1 - shares) ** 2, norms])
    return costs


@dataclass(frozen=True)
class Ranking:
    """The constants of the scores and of the full distances. Inputs are known by their positions."""

    numbers: list[int]
    """The numeric inputs. Each has a row in `centres` and `factors`, and an item in `origin` and `std`."""
    centres: np.ndarray
    """The centres' numbers in the user's units, with a column for each centre."""
    origin: np.ndarray
    std: np.ndarray
    factors: np.ndarray
    """−2u, with a column for each centre."""
    norms: np.ndarray
    """Each centre's ‖u‖²."""
    costs: dict[int, np.ndarray]
    """The result of `category_costs`."""
    groups: list[list[int]]
    """The text inputs, in groups whose summed costs are looked up at once, by the combination of codes."""
    doubt: float
    """Two scores are too close to rank if they differ by at most this share of ‖z‖² + |least score|."""

    @classmethod
    def of(cls, model: Model) -> "Ranking":
        spans = list(model.spans())
        numbers = [position for position, (each, _) in enumerate(spans) if not each.categories]
        coordinates = [spans[position][1].start for position in numbers]
        centres, std = np.ascontiguousarray(model.centers[:, coordinates].T), model.std[coordinates]
        origin = np.sort(centres, axis=1)[:, len(model.centers) // 2]  # a median, which no far centre moves
        with np.errstate(over="ignore"):
            shifted = (centres - origin[:, None]) / std[:, None]
            factors, norms = -2 * shifted, (shifted**2).sum(axis=0)
        costs = category_costs(model)
        doubt = _ROUNDING_BOUND * (len(spans) + _STEPS_PER_TERM) * sys.float_info.epsilon
        return cls(numbers, centres, origin, std, factors, norms, costs, _groups(costs), doubt)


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
