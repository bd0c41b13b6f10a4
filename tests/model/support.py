"""Models that are written by hand, so that a test chooses their centres and scaling."""

import numpy as np

import relsql
from relsql.model.model import Element, Input, Model, feature_names


def array(column, length, fill=None, log=False):
    """The inputs of a column of arrays."""
    elements = [Element(column, position + 1, length) for position in range(length)]
    return [Input(each.name, "number", fill=fill, log=log, element=each) for each in elements]


def model_of(inputs, centers, std=1.0, **others):
    centers, width = np.array(centers, dtype=float), len(feature_names(inputs))
    fields = {
        "query": "SELECT * FROM t",
        "dialect": "duckdb",
        "seed": 0,
        "inputs": tuple(inputs),
        "centers": centers,
        "mean": np.zeros(width),
        "std": np.ones(width) * std,
        "sizes": np.ones(len(centers)),
        "sizes_stderr": np.zeros(len(centers)),
        "inertia": 1.0,
        "inertia_stderr": 0.0,
        "join_rows": len(centers),
        "dropped_rows": 0,
        "join_rows_exact": True,
        "scores": (),
        "parameters": {},
    }
    return Model(**fields | others)


def estimator(model):
    """A `KMeans` that holds the model as if it had been fitted."""
    fitted = relsql.KMeans(len(model.centers))
    fitted._set_fitted(model)
    return fitted
