"""Shut gross outliers out of a trimmed fit, by a box about all the rows that could be kept.

Half of a pool is drawn by squared distance. Gross outliers take all those draws, and the pool then only
estimates their mass, so that a sliver of one may be left over and outweigh all the other rows. A second pool,
from inside the box, has neither fault: its pass over the join counts the mass outside exactly.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from relsql.clustering.coreset import Weighted
from relsql.clustering.distance import nearest
from relsql.clustering.metric import Metric
from relsql.clustering.population import Cells, Population, Proposal
from relsql.clustering.seeding.pool import Pool, draw_pool
from relsql.clustering.trimming.shares import keep
from relsql.rounding import steady

PADDING = 1.2  # of a share, so that a pool's error does not put the limit among the outliers
REACH = 4  # times the distance of the farthest kept row: no row beyond it can be near a centre
_GROWTH = 8  # of a box that shuts out too much
_MOST_REDRAWS = 3  # each is two passes over the join
_DOMINANT = 0.5  # outliers that hold more of some number's variance have taken that number's draws
_SUM_ERROR = 1e-12  # of the whole mass; the mass outside is a difference of two sums
_STAND_IN_SLACK = 0.05  # relative; a stand-in has thousands of draws of any outliers that dominate it


class Enclosed(NamedTuple):
    """The rows inside a box, and the share of them that is still to be set aside."""

    population: Population
    rows: Pool | Weighted
    share: float
    stretch: np.ndarray
    """The factors by which these coordinates are longer than those of the whole population."""


def enclose(
    population: Population,
    rows: Pool | Weighted,
    metric: Metric,
    centres: np.ndarray,
    share: float,
    size: int,
    rng: np.random.Generator,
) -> Enclosed:
    """Shut out the rows far from all `centres`, if they dominate and are at most `share` of the mass.

    `rows` is a listing of the population or a pool from it, and `centres` are in its coordinates. A new pool
    has `size` draws, and is drawn in the scale of `metric`.
    """
    ones = np.ones(len(metric.factors))
    boxes = _boxes(rows, metric, centres, share, population.correction > 0)
    for _, (box, inside) in zip(range(_MOST_REDRAWS), boxes, strict=False):
        slack, stretch, within = 0.0, ones, population
        if isinstance(rows, Weighted):
            found: Pool | Weighted = Weighted(rows.points[inside], rows.weights[inside])
        elif population.rows_stderr is not None:
            slack = _STAND_IN_SLACK
            found = replace(rows[inside], mass=rows.weights[inside].sum(keepdims=True))
        else:
            stretch = steady(metric.factors)
            rescaled = population.rescaled(stretch, None if metric.markers is None else box.centres[0])
            within = _Boxed(rescaled, Cells(*(each * stretch for each in box)))
            found = draw_pool(within, None, size, rng)
        outside = 1 - found.weights.sum() / rows.weights.sum()
        if outside <= share * (1 + slack) + _SUM_ERROR:
            left = share - outside if share - outside > _SUM_ERROR else 0.0
            return Enclosed(within, found, float(left / (1 - outside)), stretch)
    return Enclosed(population, rows, share, ones)


def _boxes(
    rows: Pool | Weighted, metric: Metric, centres: np.ndarray, share: float, is_weighted: np.ndarray
) -> Iterator[tuple[Cells, np.ndarray]]:
    """Yield ever larger boxes that seem to hold enough, and the rows in each, while the rest dominate."""
    weights, layout = rows.weights / rows.weights.sum(), rows.points.layout
    points = metric.points(rows.points)
    padded = min(PADDING * share, (1 + share) / 2)
    limit = keep(nearest(points, metric.centres(centres))[1], weights, padded).limit
    reach = float(steady(REACH * np.sqrt(limit)))
    is_bounded = is_weighted & np.isin(np.arange(layout.width), layout.numeric)
    while reach > 0:
        margin = np.where(is_bounded, reach / metric.factors, np.inf)
        lower, upper = centres.min(axis=0) - margin, centres.max(axis=0) + margin
        inside = points.inside(lower * metric.factors, upper * metric.factors)
        if not _dominate(points.numbers[is_bounded[layout.numeric]], weights, inside):
            return
        if weights[~inside].sum() <= padded:
            middle = points[inside].mean(weights[inside]) / metric.factors
            yield Cells(middle[None], lower[None], upper[None]), inside
        reach *= _GROWTH


def _dominate(numbers: np.ndarray, weights: np.ndarray, inside: np.ndarray) -> bool:
    """Whether the points that are not `inside` hold most of some number's variance."""
    if inside.all() or not inside.any():
        return False
    for column in numbers:
        parts = weights * (column - np.average(column[inside], weights=weights[inside])) ** 2
        if parts[~inside].sum() > _DOMINANT * parts.sum():
            return True
    return False


@dataclass(frozen=True)
class _Boxed:
    """A population that draws only its rows inside one box. Its totals are still those of all its rows."""

    whole: Population
    box: Cells

    def propose(self, cells: Cells | None) -> AbstractContextManager[Proposal]:
        centres, lower, upper = cells or self.box
        return self.whole.propose(
            Cells(centres, np.maximum(lower, self.box.lower), np.minimum(upper, self.box.upper))
        )

    def __getattr__(self, name: str) -> Any:
        return getattr(self.whole, name)
