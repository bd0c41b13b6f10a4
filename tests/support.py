"""Independent truth: the materialised join, and brute force on it."""

from contextlib import contextmanager

import duckdb
import numpy as np
import pyarrow as pa
from scipy import stats

import relsql
from relsql.api.features.options import FeatureOptions
from relsql.api.features.space import feature_space

SHOP_QUERY = "SELECT total, age, minutes FROM orders JOIN customers USING (id) JOIN visits USING (id)"
P_VALUE = 1e-4  # seeded tests pass or fail for good; this keeps a change of seed from failing them


def connect(tables):
    connection = duckdb.connect(config={"threads": 1})
    for name, columns in tables.items():
        connection.from_arrow(pa.table(columns)).create(f'"{name}"')
    return connection


def materialise(connection, query):
    """The query's rows as floats, NULL being NaN."""
    result = connection.execute(query)
    return np.array(result.fetchall(), dtype=float).reshape(-1, len(result.description))


def squared_distances(rows, centres, std=1.0):
    return (((rows[:, None, :] - np.asarray(centres)[None]) / std) ** 2).sum(axis=2)


def true_cost(rows, model, weights=None):
    std = np.array(model.to_dict()["scaling"]["std"])
    costs = np.min([(((rows - centre) / std) ** 2).sum(axis=1) for centre in model.cluster_centers_], axis=0)
    return costs.sum() if weights is None else costs @ weights


def stacked(table):
    return np.column_stack(
        [np.ma.filled(np.ma.asarray(column, dtype=float), np.nan) for column in table.values()]
    )


@contextmanager
def population_of(source, query, **options):
    """The join as the clustering layer sees it, in the user's own units unless a scale is given."""
    with relsql.Join(source, query) as join, join._session() as session:
        yield feature_space(session, FeatureOptions(**{"scale": "none"} | options), "A test").population


def p_value(draws, rows, chances):
    """Of the draws, if each is one of `rows` in proportion to its chance. Rare outcomes are pooled."""
    expected, observed = {}, {}
    for row, chance in zip(map(repr, np.asarray(rows).tolist()), chances, strict=True):
        expected[row] = expected.get(row, 0) + chance
    for row in map(repr, np.asarray(draws).tolist()):
        assert expected.get(row, 0) > 0, f"{row} was drawn, but cannot be"
        observed[row] = observed.get(row, 0) + 1
    means = np.array(list(expected.values())) * len(draws) / sum(expected.values())
    counts = np.array([observed.get(row, 0) for row in expected])
    order = np.argsort(means)
    bins = np.floor((means[order].cumsum() - means[order]) / 8).astype(int)
    bins = np.unique(bins, return_inverse=True)[1]
    if bins.max() == 0:
        return 1.0
    return stats.chisquare(np.bincount(bins, counts[order]), np.bincount(bins, means[order])).pvalue
