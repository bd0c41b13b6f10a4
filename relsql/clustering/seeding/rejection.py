"""Exact k-means++ by rejection sampling, many centres from one pool.

A pool is drawn in proportion to a rate λ(x). If L(x) ≤ M·λ(x) everywhere, a draw accepted with
probability L/(M·λ) is an exact draw in proportion to L. That holds however stale the pool is, as long as
no draw is tried twice.
"""

import numpy as np

from relsql.clustering.distance import nearest, squared
from relsql.clustering.population import Population, first_rows
from relsql.clustering.seeding.pool import MOST_ROUNDS, Pool, draw_pool
from relsql.errors import DataError


def envelope(pool: Pool, gaps: np.ndarray) -> float:
    """M, given the squared distance from each cell's centre y to the nearest chosen centre c.

    By Cauchy–Schwarz, ‖x − c‖² ≤ (base + slope·‖x − y‖²)·(1/slope + ‖y − c‖²/base).
    M is 0 exactly when every row is a chosen centre.
    """
    filled = pool.mass > 0
    spread = (pool.cost[filled] > 0) / (pool.slope or 1.0)
    return float((spread + gaps[filled] / pool.base[filled]).max())


def extend(centres: np.ndarray, pool: Pool, count: int, rng: np.random.Generator) -> np.ndarray:
    """Continue k-means++ up to `count` centres, or as far as the pool lasts."""
    chosen, position, block = list(centres), 0, 256
    hurdles = rng.random(len(pool)) * pool.rate
    if not chosen:  # the first centre is uniform
        passed = np.flatnonzero(hurdles < pool.base[pool.mass > 0].min())
        if not len(passed):
            return centres
        chosen, position = [pool.points[passed[0]]], passed[0] + 1
    gaps = nearest(pool.centres, np.array(chosen))[1]
    while position < len(pool) and len(chosen) < count:
        points, hurdle = pool.points[position : position + block], hurdles[position : position + block]
        position, before = position + block, len(chosen)
        costs = nearest(points, np.array(chosen))[1]
        while len(chosen) < count and (passed := np.flatnonzero(costs > envelope(pool, gaps) * hurdle)).size:
            chosen.append(points[passed[0]])
            points, hurdle, costs = (each[passed[0] + 1 :] for each in (points, hurdle, costs))
            costs = np.minimum(costs, squared(points - chosen[-1]))
            gaps = np.minimum(gaps, squared(pool.centres - chosen[-1]))
        block *= 2 if len(chosen) - before < 8 else 1
    return np.array(chosen)


def covers(centres: np.ndarray, pool: Pool) -> bool:
    """Whether every row of the population is one of the centres."""
    return len(centres) > 0 and envelope(pool, nearest(pool.centres, centres)[1]) == 0


def away_from(
    population: Population, centres: np.ndarray, size: int, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """The payload of `size` independent rows, each drawn in proportion to L."""
    largest = max(20_000, min(2_000_000, 40_000_000 // centres.shape[1]))
    found: list[dict[str, np.ndarray]] = []
    cells, rate, missing, poor_rounds = None, 0.1, size, 0
    while missing > 0:
        pool = draw_pool(population, cells, int(np.clip(1.2 * missing / rate, 20_000, largest)), rng)
        bound = envelope(pool, nearest(pool.centres, centres)[1])
        if bound == 0:
            raise DataError(
                "Every row lies on one of the centres, so none is away from them. Give fewer centres."
            )
        accepted = nearest(pool.points, centres)[1] > bound * pool.rate * rng.random(len(pool))
        found.append({name: column[accepted] for name, column in pool.payload.items()})
        missing, rate = missing - accepted.sum(), max(accepted.mean(), 1e-3)
        if missing > 0 and rate < 0.05 and (better := pool.better_cells(centres)):
            cells, rate = better, 0.1
        if (poor_rounds := poor_rounds + (accepted.mean() < 1e-4)) > MOST_ROUNDS:
            raise DataError("Almost no row lies measurably away from the centres. Give fewer centres.")
    return first_rows(found, size)
