"""Draw pools until k-means++ has its centres and the last pool can be trusted, building boxes as needed."""

from dataclasses import dataclass

import numpy as np

from relsql.clustering.population import Population
from relsql.clustering.seeding import rejection
from relsql.clustering.seeding.plusplus import plus_plus
from relsql.clustering.seeding.pool import MOST_ROUNDS, Pool, draw_pool

_HELD_OUT = 0.2


@dataclass(frozen=True)
class Seeded:
    centres: np.ndarray
    pool: Pool
    fresh: Pool
    """Draws that have had no part in any choice."""


def seed(
    population: Population, k: int, count: int, size: int, rng: np.random.Generator, all_of_them: bool = False
) -> Seeded:
    """Up to `count` exact k-means++ centres for a fit of k clusters.

    Unless `all_of_them` are wanted, a trusted pool ends the search even if it yields fewer.
    """
    centres, cells = np.empty((0, len(population.mean))), None
    for _ in range(MOST_ROUNDS * (4 if all_of_them else 1)):
        drawn = draw_pool(population, cells, size, rng)
        pool, fresh = drawn[int(_HELD_OUT * len(drawn)) :], drawn[: int(_HELD_OUT * len(drawn))]
        centres = rejection.extend(centres, pool, count, rng)
        if rejection.covers(centres, pool):
            break
        # 2k centres cost about as little as the best k. Those from the pool alone only shape the boxes.
        look = pool[:20_000]
        pilot = plus_plus(look.points, look.steady_weights, 2 * k, rng, start=centres[: 2 * k])
        trusted = pool.sees_cost_of(pilot)
        short = len(centres) < (count if all_of_them else min(k, count))
        if trusted and not short:
            break
        better = pool.better_cells(centres if trusted and len(centres) > len(pilot) else pilot)
        if not better and not short:
            break
        cells = better or cells
    return Seeded(centres, pool, fresh)
