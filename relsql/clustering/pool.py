"""A pool: independent draws of known probability, from one pass.

Half are drawn by R(x), the squared distance from their cell's centre, so that far rows are seen. The
rest are drawn uniformly, half of them evenly over the cells, so that small cells are seen.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from relsql.clustering.cells import cut_cells
from relsql.clustering.distance import nearest, squared
from relsql.clustering.population import Cells, Population
from relsql.errors import DataError
from relsql.rounding import steady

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

    @property
    def shares(self) -> np.ndarray:
        """Each draw's share of its cell."""
        inverse = self.base[self.cell] / self.rate
        return inverse / np.bincount(self.cell, inverse)[self.cell]

    def acceptance(self, centres: np.ndarray) -> float:
        """Σ L / Z, with L the squared distance from the nearest of `centres`."""
        look = self[:_LOOK]
        return look.weights @ nearest(look.points, centres)[1] / self.cost.sum() if self.cost.any() else 1.0

    def better_cells(self, centres: np.ndarray) -> Cells | None:
        """Cells from the boxes about `centres`, if they would at least halve Z."""
        look = self[:_LOOK]
        cells, cost = cut_cells(np.unique(centres, axis=0), look.points, look.steady_weights)
        return cells if cost < 0.5 * self.cost.sum() / self.mass.sum() else None


def draw_pool(population: Population, cells: Cells | None, size: int, rng: np.random.Generator) -> Pool:
    with population.propose(cells) as proposal:
        mass, total = proposal.mass, proposal.cost.sum()
        size = max(
            size, 600 * int(np.count_nonzero(mass))
        )  # so that no cell is missing from a fifth of the pool
        _check_range(mass.sum(), total)
        uniform = size / 2 if total else size
        evenly = np.divide(1 / np.count_nonzero(mass), mass, out=np.zeros(len(mass)), where=mass > 0)
        base = steady(uniform * (evenly + 1 / mass.sum()) / 2)
        slope = float(steady(size / 2 / total)) if total else 0.0
        points, cell, payload = proposal.draw(base, slope, rng)
    rate = base[cell] + slope * squared(points - proposal.centres[cell])
    return Pool(points, cell, rate, cells, proposal.centres, mass, proposal.cost, base, slope, payload)


def _check_range(mass: float, cost: float) -> None:
    if not (1e-290 < mass < 1e300 and (cost == 0 or 1e-290 < cost < 1e300)):
        raise DataError(
            "The join's total weight or cost is beyond a double's range. Rescale the weight or features."
        )


def least_acceptance(size: int) -> float:
    """Below this, rows that hold 0.25% of the cost could expect fewer than three of the pool's draws."""
    return min(2_400 / size, 0.1)
