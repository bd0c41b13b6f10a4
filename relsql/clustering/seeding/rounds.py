"""The seeding loop: draw a pool, take k-means++ centres from it, and if need be repeat with new cells."""

from dataclasses import dataclass

import numpy as np

from relsql.clustering.coreset import Weighted
from relsql.clustering.distance import nearest
from relsql.clustering.population import Population
from relsql.clustering.seeding import rejection
from relsql.clustering.seeding.plusplus import plus_plus
from relsql.clustering.seeding.pool import MOST_ROUNDS, Pool, draw_pool
from relsql.rounding import steady

# Part of a pool is held out, since measuring centres on the draws that chose them would understate the cost.
_HELD_OUT_DRAWS = 50_000  # these measure a light-tailed cost to about 0.5%
_LEAST_HELD_OUT_SHARE, _MOST_HELD_OUT_SHARE = 1 / 5, 1 / 3

_LEAST_ACCEPTANCE = 0.02  # of a sample with one cell: about where a pool of the usual size gets new cells
_MOST_ROUNDS_FOR_FULL_COUNT = 4 * MOST_ROUNDS  # a large coreset can use up many pools
_PILOT_CENTRES_PER_CLUSTER = 2  # 2k centres from k-means++ cost about as little as the best k centres
_PILOT_DRAWS = 20_000  # enough to place those centres, which only judge the pool and shape its cells


@dataclass(frozen=True)
class SeedingGoal:
    """A request for `count` centres, for a later fit of `k` clusters, from pools of `pool_size` draws."""

    k: int
    count: int
    pool_size: int
    needs_full_count: bool
    """If False, seeding draws no further pool once it has k centres and a reliable pool."""


@dataclass(frozen=True)
class Seeded:
    """The k-means++ centres, and the last pool, split into a part to fit on and a part to measure on."""

    centres: np.ndarray
    pool: Pool
    held_out: Pool


def seed(population: Population, goal: SeedingGoal, rng: np.random.Generator) -> Seeded:
    """Choose up to `goal.count` centres from the join, with exactly the distribution of k-means++.

    Pools are drawn until there are enough centres, and the last pool either is reliable (it is unlikely to
    have missed costly rows) or cannot be improved by new cells.
    """
    enough = goal.count if goal.needs_full_count else min(goal.k, goal.count)
    centres, cells = np.empty((0, len(population.mean))), None
    for _ in range(_MOST_ROUNDS_FOR_FULL_COUNT if goal.needs_full_count else MOST_ROUNDS):
        drawn = draw_pool(population, cells, goal.pool_size, rng)
        held_out, pool = hold_out(drawn)
        centres = rejection.extend(centres, pool, goal.count, rng)
        if rejection.covers(centres, pool):
            break
        pilot_centres = _pilot_centres(pool, centres, goal.k, rng)
        is_reliable, has_enough = pool.is_reliable_for(pilot_centres), len(centres) >= enough
        if is_reliable and has_enough:
            break
        # A reliable pool fell short only by rejecting too much, which cells about all the centres cure best.
        use_all = is_reliable and len(centres) > len(pilot_centres)
        better = pool.better_cells(centres if use_all else pilot_centres)
        if better is not None:
            cells = better
        elif has_enough:
            break
    return Seeded(centres, pool, held_out)


def hold_out(pool: Pool) -> tuple[Pool, Pool]:
    """Split a pool into the draws to measure a fit on, and the draws to fit on."""
    split = int(np.clip(_HELD_OUT_DRAWS, _LEAST_HELD_OUT_SHARE * len(pool), _MOST_HELD_OUT_SHARE * len(pool)))
    return pool[:split], pool[split:]


def made_reliable(
    population: Population, rows: Pool | Weighted, goal: int | np.ndarray, size: int, rng: np.random.Generator
) -> Pool | Weighted:
    """Draw pools in place of `rows`, with better cells each time, until one is reliable.

    `goal` is the centres to measure, or the number of clusters to fit.
    A listing or a stand-in is all that there is, and is returned as it is.
    """
    if not isinstance(rows, Pool) or population.rows_stderr is not None:
        return rows
    for _ in range(MOST_ROUNDS):
        centres = goal if isinstance(goal, np.ndarray) else _pilot_centres(rows, rows.centres[:0], goal, rng)
        if rows.is_reliable_for(centres) or (cells := rows.better_cells(centres)) is None:
            break
        rows = draw_pool(population, cells, size, rng)
    return rows


def is_reliable_sample(population: Population, k: int, rng: np.random.Generator) -> bool:
    """Whether a sample that favours rows far from the mean also favours those far from k centres.

    It does not if the clusters are tight and far apart, so that their cost is a tiny part of the variance.
    """
    points, weights = population.listing(_PILOT_DRAWS)
    shares = steady(weights / weights.sum())
    centres = plus_plus(points, shares, _PILOT_CENTRES_PER_CLUSTER * k, rng)
    return shares @ nearest(points, centres)[1] >= _LEAST_ACCEPTANCE * population.variance.sum()


def _pilot_centres(pool: Pool, centres: np.ndarray, k: int, rng: np.random.Generator) -> np.ndarray:
    """Return a stand-in for the final solution: the first 2k centres, completed from the pool if too few."""
    count, draws = _PILOT_CENTRES_PER_CLUSTER * k, pool[:_PILOT_DRAWS]
    return plus_plus(draws.points, draws.steady_weights, count, rng, start=centres[:count])
