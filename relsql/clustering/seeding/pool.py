"""A pool: independent draws of known probability, from one pass.

Up to half are drawn by R(x), the squared distance from their cell's centre, so that far rows are seen. The
rest are drawn uniformly, half of them evenly over the cells, so that small cells are seen.
"""

import logging
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from relsql.clustering.distance import nearest, squared
from relsql.clustering.population import Cells, Population
from relsql.clustering.seeding.cells import cut_cells
from relsql.errors import DataError
from relsql.rounding import steady

log = logging.getLogger("relsql")

_LOOK = 30_000  # draws that judge a proposal and shape the next
MOST_ROUNDS = 12


@dataclass(frozen=True)
class Pool:
    points: np.ndarray
    cell: np.ndarray
    rate: np.ndarray
    """Expected draws for each unit of weight at the point: base[cell] + slope × R."""
    cells: Cells | None
    centres: np.ndarray
    mass: np.ndarray
    cost: np.ndarray
    base: np.ndarray
    slope: float
    payload: dict[str, np.ndarray] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, part: slice) -> "Pool":
        return replace(self, points=self.points[part], cell=self.cell[part], rate=self.rate[part], payload={})

    @property
    def weights(self) -> np.ndarray:
        """Importance weights, scaled to each cell's known total."""
        return self.shares * self.mass[self.cell]

    @property
    def steady_weights(self) -> np.ndarray:
        """The same for fitting: they sum to 1, and never vary in their last bits."""
        return self.shares * steady(self.mass / self.mass.sum())[self.cell]

    @cached_property
    def shares(self) -> np.ndarray:
        """Each draw's share of its cell."""
        inverse = self.base[self.cell] / self.rate
        return inverse / np.bincount(self.cell, inverse)[self.cell]

    def sees_cost_of(self, centres: np.ndarray) -> bool:
        """Whether any rows that hold 0.25% of the centres' cost can expect three draws or more."""
        look, total = self[:_LOOK], self.cost.sum()
        acceptance = look.weights @ nearest(look.points, centres)[1] / total if total else 1.0  # Σ L / Z
        log.debug("A pool from %d cells has acceptance %.3g.", len(self.mass), acceptance)
        return acceptance >= 0.1 or acceptance * self.slope * total >= 1_200

    def better_cells(self, centres: np.ndarray) -> Cells | None:
        """Cells from the boxes about `centres`, if they would at least halve Z."""
        look = self[:_LOOK]
        cells, cost = cut_cells(np.unique(centres, axis=0), look.points, look.steady_weights)
        return cells if cost < 0.5 * self.cost.sum() / self.mass.sum() else None


def draw_pool(population: Population, cells: Cells | None, size: int, rng: np.random.Generator) -> Pool:
    with population.propose(cells) as proposal:
        mass, total = proposal.mass, proposal.cost.sum()
        _check_range(mass.sum(), total)
        filled = int(np.count_nonzero(mass))
        size = max(size, 600 * filled)  # so that no cell is missing even from a fifth of the pool
        # Where no row is far out, uniform draws see the cost too, and the engine can discard more rows early.
        by_cost = 0 if not total else 1 / 8 if proposal.farthest <= 16 * total / mass.sum() else 1 / 2
        evenly = np.divide(1 / filled, mass, out=np.zeros(len(mass)), where=mass > 0)
        base = steady(size * (1 - by_cost) * (evenly + 1 / mass.sum()) / 2)
        slope = float(steady(size * by_cost / total)) if total else 0.0
        points, cell, payload = proposal.draw(base, slope, rng)
    rate = base[cell] + slope * squared(points - proposal.centres[cell])
    return Pool(points, cell, rate, cells, proposal.centres, mass, proposal.cost, base, slope, payload)


def _check_range(mass: float, cost: float) -> None:
    if not (1e-290 < mass < 1e300 and (cost == 0 or 1e-290 < cost < 1e300)):
        raise DataError(
            "The join's total weight or cost is beyond a double's range. Rescale the weight or features."
        )
