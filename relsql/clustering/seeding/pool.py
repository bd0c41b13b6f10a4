"""Pools: independent draws of known probability, made in one pass over the join's tables.

The space is divided into cells, each with a centre. For a row x:

- R(x) is its squared distance from the centre of its cell, and Z is the weighted sum of R over all rows.
- L(x) is its squared distance from the nearest k-means centre, so the weighted sum of L is the k-means cost.
- λ(x) = base[cell] + slope × R(x) is its *rate*: its expected number of draws per unit of weight.

Up to half of the draws come from the slope, so that far rows are seen. The rest come from the base: half of
them uniform over the rows, and half divided equally among the cells, so that small cells are seen.
"""

import logging
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from relsql.clustering.distance import nearest
from relsql.clustering.population import Cells, Population, Proposal
from relsql.clustering.seeding.cells import cut_cells
from relsql.errors import DataError
from relsql.points import Points
from relsql.rounding import steady

log = logging.getLogger("relsql")

MOST_ROUNDS = 12  # of drawing a pool and cutting better cells; each is a pass over the tables
MOST_POOL_VALUES = 40_000_000  # bounds one pool's draws × features, at 320 MB

_PILOT_DRAWS = 30_000  # this many draws are enough to judge a pool's cells and to cut better ones
_GOOD_ACCEPTANCE = 0.1  # at this ΣL / Z, even perfect cells would draw costly rows only ten times as often
_ENOUGH_DRAWS_BY_COST = 1_200  # rows that hold 0.25% of the k-means cost can then expect three draws
_WORTHWHILE_SHRINKAGE = 0.5  # new cells take another pass, so they must at least halve Z
_FEWEST_DRAWS_PER_CELL = 600  # every cell can then expect 30 draws even in the held-out part of a pool

# The share of draws that is made in proportion to R. If no row is far out, uniform draws find the cost too,
# and a small share lets the engine discard more rows early.
_FAR_OUT = 16  # times the mean of R, which is four times the root-mean-square distance
_SHARE_BY_COST, _SHARE_BY_COST_IF_NONE_FAR = 1 / 2, 1 / 8

# Beyond these totals, a rate (draws / total) leaves a double's range.
_SMALLEST_TOTAL, _LARGEST_TOTAL = 1e-290, 1e300


@dataclass(frozen=True)
class Pool:
    """Independent draws from the join, in random order, with the rates at which they were drawn.

    `points`, `cell`, `rate` and the columns of `payload` have an entry for each draw. `centres`, `mass`,
    `cost` and `base` have an entry for each cell; its mass and cost are exact totals over the whole join.
    """

    points: Points
    cell: np.ndarray
    rate: np.ndarray
    """Expected draws per unit of weight: base[cell] + slope × squared distance from the cell's centre."""
    cells: Cells | None
    """None means a single cell, centred on the mean."""
    centres: np.ndarray
    mass: np.ndarray
    cost: np.ndarray
    base: np.ndarray
    slope: float
    payload: dict[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of_sample(cls, population: Population, rng: np.random.Generator) -> "Pool":
        """A population that is itself a weighted sample, as a pool with one cell.

        A row that holds much of the cost is split into copies, as if it had been drawn many times. Then
        no part of the pool lacks it.
        """
        points, weights = population.listing()
        centre, mass = population.mean[None, :], np.array([weights.sum()])
        shares = weights / mass
        costs = shares * points.distances(centre, np.zeros(len(points), dtype=np.intp))
        wanted = steady(costs * (_SHARE_BY_COST_IF_NONE_FAR * len(points) / (costs.sum() or 1.0)))
        copies = np.maximum(wanted.astype(np.intp), 1)
        if copies.max() > 1:
            order = rng.permutation(np.repeat(np.arange(len(points)), copies))
            points, shares = points[order], (shares / copies)[order]
        cell = np.zeros(len(points), dtype=np.intp)
        return cls(points, cell, 1 / steady(shares), None, centre, mass, np.zeros(1), np.ones(1), 0.0)

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, part: slice | np.ndarray) -> "Pool":
        """Return some of the draws as a smaller pool, without the payload."""
        return replace(self, points=self.points[part], cell=self.cell[part], rate=self.rate[part], payload={})

    @property
    def weights(self) -> np.ndarray:
        """The draws' importance weights, scaled so that those of each cell sum to the cell's mass."""
        return self.shares * self.mass[self.cell]

    @property
    def steady_weights(self) -> np.ndarray:
        """The importance weights for fitting: they sum to 1, and are rounded to be equal on every run."""
        return self.shares * steady(self.mass / self.mass.sum())[self.cell]

    @cached_property
    def shares(self) -> np.ndarray:
        """The share of its cell's mass that each draw stands for, which is in proportion to 1 / rate."""
        inverse = self.base[self.cell] / self.rate
        return inverse / np.bincount(self.cell, inverse)[self.cell]

    def is_reliable_for(self, centres: np.ndarray) -> bool:
        """Whether the pool is unlikely to have missed rows that hold a real share of these centres' cost.

        Rows are drawn by their distance from their cell's centre. If that is mostly far greater than their
        distance from the nearest of `centres`, the few rows that are costly for `centres` may get no draw.
        """
        pilot, cell_cost = self[:_PILOT_DRAWS], self.cost.sum()
        kmeans_cost = pilot.weights @ nearest(pilot.points, centres)[1]
        acceptance = kmeans_cost / cell_cost if cell_cost else 1.0
        log.debug("A pool from %d cells has acceptance %.3g.", len(self.mass), acceptance)
        return acceptance >= _GOOD_ACCEPTANCE or self.slope * kmeans_cost >= _ENOUGH_DRAWS_BY_COST

    def better_cells(self, centres: np.ndarray) -> Cells | None:
        """Cut new cells about `centres`, or return None unless they halve the cost of this pool's cells."""
        pilot = self[:_PILOT_DRAWS]
        cells, mean_cost = cut_cells(np.unique(centres, axis=0), pilot.points, pilot.steady_weights)
        return cells if mean_cost < _WORTHWHILE_SHRINKAGE * self.cost.sum() / self.mass.sum() else None


def draw_pool(population: Population, cells: Cells | None, size: int, rng: np.random.Generator) -> Pool:
    """Draw a pool of about `size` rows, or more for many cells. None means one cell, about the mean."""
    with population.propose(cells) as proposal:
        _check_range(proposal.mass.sum(), proposal.cost.sum())
        base, slope = _rates(proposal, size)
        points, cell, payload = proposal.draw(base, slope, rng)
    return Pool(
        points=points,
        cell=cell,
        rate=base[cell] + slope * points.distances(proposal.centres, cell),
        cells=cells,
        centres=proposal.centres,
        mass=proposal.mass,
        cost=proposal.cost,
        base=base,
        slope=slope,
        payload=payload,
    )


def values_per_row(population: Population, spherical: bool) -> int:
    """How many numbers a row takes in memory. A unit vector has one for each category."""
    return population.layout.width if spherical else population.layout.features


def _rates(proposal: Proposal, size: int) -> tuple[np.ndarray, float]:
    """Choose each cell's base rate and the common slope, so that about `size` draws are expected in all."""
    mass, cost = proposal.mass, proposal.cost.sum()
    filled_cells = int(np.count_nonzero(mass))
    size = max(size, _FEWEST_DRAWS_PER_CELL * filled_cells)
    share_by_cost = slope = 0.0
    if cost:
        none_far = proposal.farthest <= _FAR_OUT * cost / mass.sum()
        share_by_cost = _SHARE_BY_COST_IF_NONE_FAR if none_far else _SHARE_BY_COST
        slope = float(steady(size * share_by_cost / cost))
    equal_by_cell = np.divide(1 / filled_cells, mass, out=np.zeros(len(mass)), where=mass > 0)
    equal_by_row = 1 / mass.sum()
    return steady(size * (1 - share_by_cost) * (equal_by_cell + equal_by_row) / 2), slope


def _check_range(mass: float, cost: float) -> None:
    totals = [mass, cost] if cost else [mass]
    if not all(_SMALLEST_TOTAL < total < _LARGEST_TOTAL for total in totals):
        raise DataError(
            "The join's total weight or cost is beyond a double's range. Rescale the weight or features."
        )
