"""k-means++ on weighted points that are in memory."""

import numpy as np

from relsql.clustering.distance import nearest
from relsql.points import Points


def plus_plus(
    points: Points,
    weights: np.ndarray,
    count: int,
    rng: np.random.Generator,
    *,
    start: np.ndarray | None = None,
    trials: int = 1,
) -> np.ndarray:
    """Choose `count` centres, drawing each by weight × squared distance from the nearest centre so far.

    Fewer are returned if every point is already a centre. `start` holds centres that are already chosen. With
    several `trials` this is greedy k-means++: each step draws that many points and keeps the one of least
    cost.

    >>> points = Points.of(np.array([[0.0], [0.0], [5.0]]))
    >>> plus_plus(points, np.ones(3), 3, np.random.default_rng(0), start=np.zeros((1, 1))).tolist()
    [[0.0], [5.0]]
    """
    chosen = [] if start is None else list(start)
    if not chosen:
        chosen.append(points.dense(_draw_indices(weights, 1, rng)[0]))
    if len(chosen) >= count:
        return np.array(chosen)
    costs = nearest(points, np.array(chosen))[1]
    while len(chosen) < count:
        chances = weights * costs
        if not chances.any():
            break
        candidates = points.dense(_draw_indices(chances, trials, rng))
        costs_by_candidate = np.minimum(costs, [points.distances(each) for each in candidates])
        best = (costs_by_candidate @ weights).argmin()
        chosen.append(candidates[best])
        costs = costs_by_candidate[best]
    return np.array(chosen)


def _draw_indices(chances: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    """Draw `size` indices with replacement, in proportion to `chances`."""
    totals = chances.cumsum()
    return np.searchsorted(totals, (1 - rng.random(size)) * totals[-1])
