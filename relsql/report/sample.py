"""The weighted rows that the page is drawn from, each with its cluster."""

from dataclasses import dataclass

import numpy as np

from relsql.clustering.coreset import Weighted
from relsql.clustering.distance import nearest
from relsql.model.model import Model


@dataclass(frozen=True)
class Sample:
    points: np.ndarray
    """In the user's units. Far rows are drawn more often than their share, so `shares` must be used."""
    shares: np.ndarray
    clusters: np.ndarray
    distances: np.ndarray
    mean: np.ndarray
    deviation: np.ndarray


def labelled(model: Model, rows: Weighted) -> Sample:
    rows = rows.without_zeros()
    shares, origin = rows.weights / rows.weights.sum(), rows.points[0]
    # JoinMoments from a row, a large offset costs no digits and a constant's deviation is exactly 0.
    scaled = (rows.points - origin) / model.std
    clusters, costs = nearest(scaled, (model.centers - origin) / model.std)
    mean = shares @ scaled
    scaled -= mean
    deviation = np.sqrt(np.einsum("i,ij,ij->j", shares, scaled, scaled))
    return Sample(
        rows.points, shares, clusters, np.sqrt(costs), origin + mean * model.std, deviation * model.std
    )
