"""Find exactly which of a join's labelled rows `--trim` sets aside, without holding or sorting the rows.

A histogram of the distances shows the narrow window in which the limit lies. The pass that adds up the rows
then tells apart only the distances inside that window.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from relsql.clustering.trimming.shares import in_whole_rows, keep
from relsql.sumprod import sql

Grouped = Callable[[Mapping[str, str], Sequence[str], Sequence[str]], np.ndarray]
"""One pass over the labelled rows that meet some filters. It gives each group's keys, and then aggregates."""

_BUCKETS_PER_FACTOR_OF_E = 512  # in the first histogram, whose range is not known
_BUCKETS = 50_000  # in each later one
_MOST_ROWS_IN_WINDOW = 50_000  # each may come back as a group of its own
_NEARER, _FARTHER = -1.0, 1e308  # the bands of the rows on either side of the window
_LEAST_DISTANCE = 1e-300  # stands for 0, which has no logarithm


@dataclass(frozen=True)
class Window:
    """Distances between which the farthest kept row lies, if `share` of the mass is set aside."""

    share: float = 0.0
    low: float = 0.0
    high: float = math.inf

    @property
    def band(self) -> str:
        """The expression for a row's distance, or for its side of the window if it is outside."""
        if not self.share:
            return "0e0"
        low, high, nearer, farther = map(sql.number, (self.low, self.high, _NEARER, _FARTHER))
        sides = f"WHEN distance < {low} THEN {nearer} WHEN distance > {high} THEN {farther}"
        return f"CASE {sides} ELSE distance END"

    def kept(self, bands: np.ndarray, mass: np.ndarray) -> np.ndarray:
        """Return how much is kept of each group of rows, given its band and its mass."""
        is_valid = np.isfinite(mass).all() and (mass >= 0).all()  # bad weights are refused later
        if not (self.share and is_valid):
            return np.ones(len(bands))
        return keep(bands, mass, self.share).fractions


def locate(grouped: Grouped, weights: Sequence[str], trim: float) -> Window:
    """Narrow the window by one histogram after another. The first is enough for most joins."""
    counted = ["cluster IS NOT NULL", *(f"isfinite({each}) AND {each} > 0" for each in weights)]
    items = ["count(*)", f"sum({sql.product([*weights, '1e0'])})", "min(distance)", "max(distance)"]
    bucket = f"floor({_BUCKETS_PER_FACTOR_OF_E} * ln(greatest(distance, {sql.number(_LEAST_DISTANCE)})))"
    window = None
    while True:
        _, rows, mass, lows, highs = grouped({"bucket": bucket}, items, counted).T
        if not len(rows):
            return Window()
        share = window.share if window else in_whole_rows(trim, int(rows.sum()), float(mass.sum()))
        at = np.flatnonzero(highs == keep(highs, mass, share).limit)[0]
        window = Window(share, float(lows[at]), float(highs[at]))
        if rows[at] <= _MOST_ROWS_IN_WINDOW or window.low == window.high:
            return window
        low, width = sql.number(window.low), sql.number(window.high - window.low)
        bucket = (
            f"CASE WHEN distance < {low} THEN -1e0 WHEN distance > {sql.number(window.high)} THEN -2e0 "
            f"ELSE floor((distance - {low}) / {width} * {_BUCKETS}) END"
        )
