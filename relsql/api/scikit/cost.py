"""The cost of a model's centres on rows that are in memory."""

from typing import Any

import numpy as np

from relsql.api.scikit.rows import checked_weights
from relsql.clustering.trimming.shares import in_whole_rows, keep
from relsql.errors import DataError
from relsql.model import arrays
from relsql.model.model import Model


def cost_in_memory(model: Model, data: Any, sample_weight: Any, trim: float) -> float:
    """The weighted sum of squared distances, less the rows that have no cluster and the share `trim`."""
    costs = arrays.squared_distances(model, data).min(axis=1)
    weights = np.ones(len(costs)) if sample_weight is None else checked_weights(sample_weight, len(costs))
    counted = ~np.isnan(costs) & (weights > 0)
    if not counted.any():
        raise DataError("No row has a cluster, so there is nothing to score. Fill in the missing values.")
    costs, weights = costs[counted], weights[counted]
    kept = keep(costs, weights, in_whole_rows(trim, len(costs), weights.sum()))
    return float((weights * kept.fractions) @ costs)
