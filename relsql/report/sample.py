"""The weighted rows from which the report's tables and charts are computed, each with its cluster."""

from dataclasses import dataclass, replace

import numpy as np

from relsql.clustering.coreset import Weighted
from relsql.clustering.distance import nearest
from relsql.model.model import Model
from relsql.points import Points


@dataclass(frozen=True)
class Sample:
    """Rows of the join, with each row's cluster and scaled distance from that cluster's centre.

    `points`, and each coordinate's `mean` and standard `deviation`, are in the user's units.
    """

    points: Points
    shares: np.ndarray
    """The share of the join that each row stands for. Far rows are oversampled, so every mean needs these."""
    clusters: np.ndarray
    distances: np.ndarray
    mean: np.ndarray
    deviation: np.ndarray


def labelled(model: Model, rows: Weighted) -> Sample:
    """Assign weighted rows to the model's centres, and compute their mean and standard deviation."""
    rows = rows.without_zeros()
    points, shares, numeric = rows.points, rows.weights / rows.weights.sum(), rows.points.layout.numeric
    # The mean is measured from one of the rows, which gives a constant a deviation of exactly 0.
    mean, origin = points.mean(shares), np.zeros(points.layout.width)
    origin[numeric] = mean[numeric]
    scaled = replace(points, numbers=(points.numbers - origin[numeric, None]) / model.std[numeric, None])
    clusters, costs = nearest(scaled, (model.centers - origin) / model.std)
    variance = np.empty(len(mean))
    variance[numeric] = scaled.numbers**2 @ shares
    category_shares = mean[points.layout.categorical]
    variance[points.layout.categorical] = category_shares * abs(1 - category_shares)
    return Sample(points, shares, clusters, np.sqrt(costs), mean, np.sqrt(variance) * model.std)
