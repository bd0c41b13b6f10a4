"""The rows that a fit works from: all of a small join, or else pools of draws."""

from dataclasses import dataclass

import numpy as np

from relsql.clustering.balls import BallSettings
from relsql.clustering.coreset import Weighted, default_size
from relsql.clustering.estimate import Estimate, estimate
from relsql.clustering.population import Population
from relsql.clustering.seeding.plusplus import plus_plus
from relsql.clustering.seeding.pool import MOST_ROUNDS, Pool, draw_pool
from relsql.clustering.seeding.rounds import seed
from relsql.rounding import steady

_LISTED_ROWS = 100_000  # a join this small is its own best sample
_MOST_VALUES = 40_000_000  # coordinates of one pool
_RELATIVE_ERROR = 0.005  # aimed at for the reported cost


@dataclass(frozen=True)
class Settings:
    balls: BallSettings | None = None
    refine: bool = True
    coreset_size: int | None = None
    sample_size: int | None = None
    """If set, even a small join is sampled."""


@dataclass(frozen=True)
class TrainingSample:
    seeds: np.ndarray
    sample: Weighted
    test_rows: Pool | Weighted
    """What to report from: draws that take no part in the fit, or all the rows."""

    @property
    def exact(self) -> bool:
        return isinstance(self.test_rows, Weighted)

    def at_most(self, size: int) -> Weighted:
        """A pool is in random order, so its start is a sample too. A listing is never cut."""
        return self.sample if self.exact else Weighted(self.sample.points[:size], self.sample.weights[:size])


def gather(population: Population, k: int, settings: Settings, rng: np.random.Generator) -> TrainingSample:
    if _is_small(population, settings):
        rows, distinct = _listed(population)
        count = settings.coreset_size or default_size(k, len(distinct), settings.refine)
        return TrainingSample(plus_plus(distinct.points, distinct.weights, count, rng), distinct, rows)
    count = settings.coreset_size or default_size(k, population.rows, settings.refine)
    seeded = seed(population, k, count, _pool_size(population, k, settings), rng, not settings.refine)
    return TrainingSample(
        seeded.centres, Weighted(seeded.pool.points, seeded.pool.steady_weights), seeded.fresh
    )


def report(
    population: Population, fresh: Pool | Weighted, centres: np.ndarray, rng: np.random.Generator
) -> Estimate:
    """Heavy tails can leave the estimate vague. Then a larger pool is drawn, and it alone is used."""
    if len(centres) == 1 and isinstance(fresh, Pool):
        offset = (centres[0] - population.mean) ** 2
        inertia = population.mass * float((population.variance + offset) @ population.correction**2)
        return Estimate(np.array([population.mass]), np.zeros(1), inertia, 0.0, None, None)
    found = estimate(fresh, centres, population.correction)
    shortfall = found.inertia_stderr / (_RELATIVE_ERROR * found.inertia) if found.inertia else 0.0
    if isinstance(fresh, Pool) and len(fresh) > 10_000 and shortfall > 1.3:
        size = int(steady(min(len(fresh) * shortfall**2, 1_000_000, _MOST_VALUES / centres.shape[1])))
        if size > 1.5 * len(fresh):
            return estimate(draw_pool(population, fresh.cells, size, rng), centres, population.correction)
    return found


def assess(
    population: Population, centres: np.ndarray, rng: np.random.Generator
) -> tuple[Estimate, Pool | Weighted]:
    """How given centres fit the population, and the rows that say so."""
    if _is_small(population, Settings()):
        rows, _ = _listed(population)
        return report(population, rows, centres, rng), rows
    size = _pool_size(population, len(centres), Settings())
    pool = draw_pool(population, None, size, rng)
    for _ in range(MOST_ROUNDS):
        if pool.sees_cost_of(centres) or not (cells := pool.better_cells(centres)):
            break
        pool = draw_pool(population, cells, size, rng)
    return report(population, pool, centres, rng), pool


def _pool_size(population: Population, k: int, settings: Settings) -> int:
    return settings.sample_size or min(
        230_000 + 2_000 * k, 450_000, max(_MOST_VALUES // len(population.mean), 8 * k)
    )


def _is_small(population: Population, settings: Settings) -> bool:
    return not settings.sample_size and population.rows <= min(
        _LISTED_ROWS, _MOST_VALUES // len(population.mean)
    )


def _listed(population: Population) -> tuple[Weighted, Weighted]:
    """All rows; and the distinct ones, so that a weight of 2 is the same as a repeat.

    Both are sorted, so that the result depends on the rows alone. Values that differ only in their last
    bits, as a subquery's sums do from run to run, sort as equal.
    """
    points, weights = population.listing()
    ranks = np.empty(points.shape, dtype=np.int32)
    for axis, column in enumerate(points.T):
        values, places = np.unique(column, return_inverse=True)
        ranks[:, axis] = np.append(0, np.cumsum(np.diff(values) > 1e-14 * abs(values[1:])))[places]
    order = np.lexsort([weights, *ranks.T[::-1]])
    points, weights, ranks = points[order], weights[order], ranks[order]
    first = np.flatnonzero(np.append(True, (ranks[1:] != ranks[:-1]).any(axis=1)))
    return Weighted(points, weights), Weighted(points[first], np.add.reduceat(weights, first))
