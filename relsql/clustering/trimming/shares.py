"""Decide which rows are set aside."""

import math
from typing import NamedTuple

import numpy as np

_ROUNDING = 1e-9  # relative. A sliver this small of an outlier, left by a sum's last bits, would still count.


class Kept(NamedTuple):
    fractions: np.ndarray
    """How much of each point's weight is kept: 1, 0, or in between for the points at `limit`."""
    limit: float
    """The greatest cost of a point that is kept."""


def in_whole_rows(share: float, rows: int, mass: float) -> float:
    """Round a share up to a whole number of rows, short of all of them.

    So any share sets aside at least one row of a small join. Weights that average over 1 count as repeats.

    >>> in_whole_rows(0.002, 250, 250.0), in_whole_rows(0.07, 50, 100.0), in_whole_rows(0.1, 1, 1.0)
    (0.004, 0.07, 0.0)
    """
    count = max(float(rows), mass)
    return min(math.ceil(share * count * (1 - _ROUNDING / 1000)), count - 1) / count


def keep(costs: np.ndarray, weights: np.ndarray, share: float) -> Kept:
    """Set aside the costliest `share` of the weight. Points that tie at the limit all lose the same fraction.

    >>> keep(np.array([1.0, 4.0, 9.0, 4.0]), np.ones(4), 0.5)
    Kept(fractions=array([1. , 0.5, 0. , 0.5]), limit=4.0)
    """
    if not share:
        return Kept(np.ones(len(costs)), float(costs.max()))
    order, budget = np.argsort(-costs), share * weights.sum()
    position = weights[order].cumsum().searchsorted(budget * (1 + _ROUNDING))
    limit = costs[order[min(position, len(order) - 1)]]
    tied, left = costs == limit, budget - weights[costs > limit].sum()
    fraction = 1 - left / weights[tied].sum() if left > _ROUNDING * budget else 1.0
    return Kept(np.where(tied, fraction, costs < limit), float(limit))
