"""The weighted rows from which the report's tables and charts are computed, each with its cluster."""

from dataclasses import dataclass

import numpy as np

from relsql.clustering.coreset import Weighted
from relsql.clustering.distance import nearest
from relsql.model.model import Model


@dataclass(frozen=True)
class Sample:
    """Rows of the join, with each row's cluster and scaled distance from that cluster's centre.

    `points`, and each coordinate's `mean` and standard `deviation`, are in the user's units.
    """

    points: np.ndarray
    shares: np.ndarray
    """The share of the join that each row stands for. Far rows are oversampled, so every mean needs these."""
    clusters: np.ndarray
    distances: np.ndarray
    mean: np.ndarray
    deviation: np.ndarray


def labelled(model: Model, rows: Weighted) -> Sample:
    """Assign weighted rows to the model's centres, and compute their mean and standard deviation."""
    rows = rows.without_zeros()
    shares, origin = rows.weights / rows.weights.sum(), rows.points[0]
    # Measuring from one of the rows loses no digits to a large offset, and gives a constant a deviation of 0.
    scaled = (rows.points - origin) / model.std
    clusters, costs = nearest(scaled, (model.centers - origin) / model.std)
    mean = shares @ scaled
    scaled -= mean
    deviation = np.sqrt(np.einsum("i,ij,ij->j", shares, scaled, scaled))
    return Sample(
        rows.points, shares, clusters, np.sqrt(costs), origin + mean * model.std, deviation * model.std
    )
