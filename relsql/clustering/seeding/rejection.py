"""Exact k-means++ by rejection sampling, many centres from one pool.

k-means++ draws a row x in proportion to L(x), its squared distance from the nearest centre so far. A pool is
drawn in proportion to another, known rate λ(x). If L(x) ≤ M·λ(x) everywhere, a draw accepted with probability
L/(M·λ) is an exact draw in proportion to L. That holds however many centres were added since the pool was
drawn, as long as no draw is tried twice. The constant M is called the *envelope*.
"""

import numpy as np

from relsql.clustering.distance import nearest, squared
from relsql.clustering.metric import Metric
from relsql.clustering.population import Population, first_rows
from relsql.clustering.seeding.pool import MOST_POOL_VALUES, MOST_ROUNDS, Pool, draw_pool, values_per_row
from relsql.errors import DataError
from relsql.points import Points

# Draws are tried in blocks, since each new centre updates the distances of the rest of its block.
_FIRST_BLOCK = 256  # small, since the first centres are accepted quickly
_FEW_CENTRES = 8  # a block that yields fewer is followed by one twice as long

# How `away_from` sizes its pools from the share of draws that it accepts.
_SMALLEST_POOL = 20_000  # a pass costs about the same for fewer draws, and better cells are cut from these
_LARGEST_POOL = 2_000_000  # bounds the memory of one pool's payload
_MARGIN = 1.2  # draw this much more than seems needed, so that chance seldom forces another pass
_ASSUMED_ACCEPTANCE = 0.1  # for cells that have not been tried yet
_LEAST_ASSUMED_ACCEPTANCE = 1e-3  # keeps the next pool finite after one that yielded nothing
_POOR_ACCEPTANCE = 0.05  # below this, cutting better cells is worth trying
_HOPELESS_ACCEPTANCE = 1e-4  # after `MOST_ROUNDS` pools below this, the search is given up
_OPPOSITE = 4  # the greatest squared distance between unit vectors


def envelope(pool: Pool, gaps: np.ndarray) -> float:
    """Return a bound M on every row's squared distance from the nearest chosen centre, divided by its rate.

    `gaps` holds the squared distance from each cell's centre y to the nearest chosen centre c. By
    Cauchy–Schwarz, ‖x − c‖² ≤ (base + slope·‖x − y‖²)·(1/slope + ‖y − c‖²/base), and the first factor is the
    rate of the row x. M is 0 exactly when every row is a chosen centre.
    """
    filled = pool.mass > 0
    # In a cell of cost 0 every row is y, so the term 1/slope is not needed.
    slope_terms = np.where(pool.cost[filled] > 0, 1 / (pool.slope or 1.0), 0.0)
    return float((slope_terms + gaps[filled] / pool.base[filled]).max())


def extend(centres: np.ndarray, pool: Pool, count: int, rng: np.random.Generator) -> np.ndarray:
    """Add k-means++ centres from the pool to `centres`, until there are `count` or the pool is used up."""
    chosen, position = list(centres), 0
    # A draw is accepted if L > M × threshold, which has probability L/(M·λ).
    thresholds = rng.random(len(pool)) * pool.rate
    if not chosen:
        # The first centre must be uniform: accepting with probability (least rate)/λ cancels the rate.
        accepted = np.flatnonzero(thresholds < pool.base[pool.mass > 0].min())
        if not len(accepted):
            return centres
        chosen.append(pool.points.dense(accepted[0]))
        position = accepted[0] + 1
    gaps = nearest(Points.of(pool.centres), np.array(chosen))[1]
    least_envelope = envelope(pool, np.zeros(len(gaps)))
    block_size = _FIRST_BLOCK
    while position < len(pool) and len(chosen) < count:
        block = slice(position, position + block_size)
        costs = nearest(pool.points[block], np.array(chosen))[1]
        hopeful = costs > least_envelope * thresholds[block]  # no further centre can get the others accepted
        points, costs = pool.points[block][hopeful], costs[hopeful]
        block_thresholds = thresholds[block][hopeful]
        count_before = len(chosen)
        while len(chosen) < count:
            accepted = np.flatnonzero(costs > envelope(pool, gaps) * block_thresholds)
            if not len(accepted):
                break
            first = accepted[0]
            centre = points.dense(first)
            chosen.append(centre)
            costs = np.minimum(costs, points.distances_from(points[first : first + 1])[0])
            costs[:first] = 0  # no draw is tried twice
            gaps = np.minimum(gaps, squared(pool.centres - centre))
        position += block_size
        if len(chosen) - count_before < _FEW_CENTRES:
            block_size *= 2
    return np.array(chosen)


def covers(centres: np.ndarray, pool: Pool) -> bool:
    """Whether the pool's cells prove that every row of the join is one of the centres."""
    return len(centres) > 0 and envelope(pool, nearest(Points.of(pool.centres), centres)[1]) == 0


def away_from(
    population: Population, centres: np.ndarray, size: int, rng: np.random.Generator, spherical: bool = False
) -> dict[str, np.ndarray]:
    """Draw `size` rows in proportion to squared distance from the nearest centre. Return their payload.

    If `spherical`, rows and centres are scaled to length 1 first. No cell bounds that distance, so draws
    are then accepted only as often as their distance is of the greatest possible one.
    """
    metric = Metric(np.ones(population.layout.width), spherical)
    centres, values = metric.centres(centres), values_per_row(population, spherical)
    largest_pool = max(_SMALLEST_POOL, min(_LARGEST_POOL, MOST_POOL_VALUES // values))
    batches: list[dict[str, np.ndarray]] = []
    cells, acceptance = None, _ASSUMED_ACCEPTANCE
    missing, hopeless_rounds = size, 0
    while missing > 0:
        pool_size = int(np.clip(_MARGIN * missing / acceptance, _SMALLEST_POOL, largest_pool))
        pool = draw_pool(population, cells, pool_size, rng)
        if spherical:
            bound = _OPPOSITE / pool.base[0]
        elif not (bound := envelope(pool, nearest(Points.of(pool.centres), centres)[1])):
            raise DataError(
                "Every row lies on one of the centres, so none is away from them. Give fewer centres."
            )
        accepted = nearest(metric.points(pool.points), centres)[1] > bound * pool.rate * rng.random(len(pool))
        batches.append({name: column[accepted] for name, column in pool.payload.items()})
        missing -= accepted.sum()
        acceptance = max(accepted.mean(), _LEAST_ASSUMED_ACCEPTANCE)
        is_poor = missing > 0 and acceptance < _POOR_ACCEPTANCE and not spherical
        if is_poor and (better := pool.better_cells(centres)):
            cells, acceptance = better, _ASSUMED_ACCEPTANCE
        if accepted.mean() < _HOPELESS_ACCEPTANCE:
            hopeless_rounds += 1
        if hopeless_rounds > MOST_ROUNDS:
            raise DataError("Almost no row lies measurably away from the centres. Give fewer centres.")
    return first_rows(batches, size)
