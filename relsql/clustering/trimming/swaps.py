"""Move centres that only trimming has left in the wrong place.

A cluster that starts out set aside pulls no centre towards it, and a centre that starts among outliers is
left with a few of them. Lloyd's steps cure neither.
"""

import numpy as np

from relsql.clustering.distance import nearest
from relsql.clustering.estimate import runner_up_costs
from relsql.clustering.trimming.shares import keep
from relsql.points import Points

_CANDIDATES = 32  # from the rows that are set aside, and as many from all rows, by their cost
_MOST_FAILURES = 2  # rounds in a row that find no move
_LEAST_GAIN = 0.002  # relative; a smaller one may be the luck of the sample


def swapped(
    points: Points, centres: np.ndarray, share: float, eligible: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Move one centre at a time to an `eligible` point, for as long as that lowers the trimmed cost.

    The points have equal weights. Returns `centres` itself if no move helps.
    """
    cost, failures = _trimmed_cost(points, centres, share), 0
    while cost and len(centres) > 1 and failures < _MOST_FAILURES:
        moved = _best_move(points, centres, share, eligible, rng)
        if (lower := _trimmed_cost(points, moved, share)) < (1 - _LEAST_GAIN) * cost:
            centres, cost, failures = moved, lower, 0
        else:
            failures += 1
    return centres


def _trimmed_cost(points: Points, centres: np.ndarray, share: float) -> float:
    costs = nearest(points, centres)[1]
    return float(keep(costs, np.ones(len(points)), share).fractions @ costs)


def _best_move(
    points: Points, centres: np.ndarray, share: float, eligible: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draw some points, and make the move to one of them that is best if no row can cost over the limit."""
    labels, costs = nearest(points, centres)
    kept = keep(costs, np.ones(len(points)), share)
    costs = np.minimum(costs, kept.limit)
    second_costs = np.minimum(runner_up_costs(points, centres, labels), kept.limit)
    drawn = [
        rng.choice(len(points), _CANDIDATES, p=chances / chances.sum())
        for chances in (eligible * costs, eligible * (1 - kept.fractions))
        if chances.any()
    ]
    moved, least = centres, np.inf
    for candidate in np.unique(drawn).astype(int):
        place = points.dense(candidate)
        distances = points.distances(place)
        with_both = np.minimum(costs, distances)
        losses = np.bincount(labels, np.minimum(second_costs, distances) - with_both, len(centres))
        if (cost := with_both.sum() + losses.min()) < least:
            moved, least, gained = centres.copy(), cost, points[distances <= costs]
            moved[losses.argmin()] = gained.mean(np.ones(len(gained)))
    return moved
