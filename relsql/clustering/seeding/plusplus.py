"""k-means++ on weighted points that are in memory."""

import numpy as np

from relsql.clustering.distance import nearest
from relsql.points import Points

_CANDIDATES = 1_024  # drawn at once: enough for hundreds of centres, and few enough to update after each


def plus_plus(
    points: Points,
    weights: np.ndarray,
    count: int,
    rng: np.random.Generator,
    *,
    start: np.ndarray | None = None,
) -> np.ndarray:
    """Choose `count` centres, drawing each by weight × squared distance from the nearest centre so far.

    Fewer are returned if every point is already a centre. `start` holds centres that are already chosen. One
    pass over the points serves many centres: candidates are drawn by their distances at that time, and each
    is accepted with the share of its squared distance that the centres chosen since have left.

    >>> points = Points.of(np.array([[0.0], [0.0], [5.0]]))
    >>> plus_plus(points, np.ones(3), 3, np.random.default_rng(0), start=np.zeros((1, 1))).tolist()
    [[0.0], [5.0]]
    """
    chosen = [] if start is None else list(start)
    if not chosen:
        chosen.append(points.dense(draw_indices(weights, 1, rng)[0]))
    costs, measured = np.full(len(points), np.inf), 0
    while len(chosen) < count:
        costs = np.minimum(costs, nearest(points, np.array(chosen[measured:]))[1])
        measured, chances = len(chosen), weights * costs
        if not chances.any():
            break
        drawn = draw_indices(chances, _CANDIDATES, rng)
        candidates, remaining = points[drawn], costs[drawn]
        thresholds = remaining * rng.random(_CANDIDATES)
        while len(chosen) < count and (accepted := np.flatnonzero(remaining > thresholds)).size:
            first = accepted[0]
            chosen.append(candidates.dense(first))
            remaining = np.minimum(remaining, candidates.distances_from(candidates[first : first + 1])[0])
    return np.array(chosen)


def greedy_starts(
    points: Points, weights: np.ndarray, count: int, starts: int, rng: np.random.Generator
) -> np.ndarray:
    """Make several independent choices of `count` centres by greedy k-means++, and stack them.

    Each step draws a few points as k-means++ does, and keeps the one that leaves the least cost. Fewer
    centres are chosen if every point is already one.
    """
    trials = 2 + int(np.log(count))  # as in scikit-learn
    chosen, each_start = [draw_indices(weights, starts, rng)], np.arange(starts)
    costs = points.distances_from(points[chosen[0]])
    while len(chosen) < count and (chances := weights * costs).any(axis=1).all():
        drawn = np.array([draw_indices(row, trials, rng) for row in chances])
        distances = points.distances_from(points[drawn.ravel()]).reshape(starts, trials, len(points))
        costs_by_trial = np.minimum(costs[:, None], distances)
        best = (costs_by_trial @ weights).argmin(axis=1)
        chosen.append(drawn[each_start, best])
        costs = costs_by_trial[each_start, best]
    return np.array([points.dense(indices) for indices in np.transpose(chosen)])


def draw_indices(chances: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    """Draw `size` indices with replacement, in proportion to `chances`."""
    totals = chances.cumsum()
    return totals.searchsorted((1 - rng.random(size)) * totals[-1])
