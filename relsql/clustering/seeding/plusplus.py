"""k-means++ on weighted points that are in memory."""

import numpy as np

from relsql.clustering.distance import nearest, squared


def plus_plus(
    points: np.ndarray,
    weights: np.ndarray,
    count: int,
    rng: np.random.Generator,
    start: np.ndarray | None = None,
    trials: int = 1,
) -> np.ndarray:
    """Up to `count` centres; fewer if they cover the points. Each is the best of `trials` draws."""
    chosen = list(start) if start is not None and len(start) else [points[_choose(weights, 1, rng)[0]]]
    if len(chosen) >= count:
        return np.array(chosen)
    costs = nearest(points, np.array(chosen))[1]
    while len(chosen) < count and (chances := weights * costs).any():
        candidates = points[_choose(chances, trials, rng)]
        outcomes = np.minimum(costs, squared(points - candidates[:, None, :]))
        best = (outcomes @ weights).argmin()
        chosen.append(candidates[best])
        costs = outcomes[best]
    return np.array(chosen)


def _choose(chances: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    totals = chances.cumsum()
    return np.searchsorted(totals, (1 - rng.random(size)) * totals[-1])
