"""Give the empty clusters of a resumed fit new centres, where they lower the cost most."""

import numpy as np

from relsql.clustering.coreset import Weighted
from relsql.clustering.distance import nearest
from relsql.clustering.seeding.plusplus import draw_indices

_PLACES = 32  # tried for each centre: a region with a tenth of the cost gets one of them 29 times in 30
_JUDGING_DRAWS = 4_000  # estimate a place's gain to about 2% of the cost, or better


def relocate(rows: Weighted, centres: np.ndarray, rng: np.random.Generator) -> np.ndarray | None:
    """Move each centre that no row is nearest to. Return None if none is empty, or no row lacks a centre.

    Places are rows drawn by cost. The one taken would save the largest share of the cost, as other such draws
    show. The other centres, and the order of all, stay as they are.

    >>> from relsql.points import Points
    >>> rows = Weighted(Points.of(np.array([[0.0], [1.0], [9.0]])), np.ones(3))
    >>> relocate(rows, np.array([[-50.0], [0.0]]), np.random.default_rng(0)).tolist()
    [[9.0], [0.0]]
    """
    labels, distances = nearest(rows.points, centres)
    empty = np.flatnonzero(np.bincount(labels, rows.weights, len(centres)) == 0)
    if not len(empty) or not rows.weights @ distances:
        return None
    centres = centres.copy()
    for cluster in empty:
        costs = rows.weights * distances
        if not costs.any():
            break
        places, judges = np.split(draw_indices(costs, _PLACES + _JUDGING_DRAWS, rng), [_PLACES])
        shares_left = np.minimum(
            rows.points[judges].distances_from(rows.points[places]) / distances[judges], 1
        )
        place = rows.points.dense(places[shares_left.sum(axis=1).argmin()])
        from_place = rows.points.distances(place)
        taken = from_place < distances
        if np.isin(labels[taken], labels[~taken]).all():  # or else another cluster would lose its last row
            centres[cluster], labels[taken], distances[taken] = place, cluster, from_place[taken]
    return centres
