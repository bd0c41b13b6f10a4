"""`KMeans.evaluate` with `exact`: a model's sizes, cost and scores, from one pass over every join row."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from relsql import limits
from relsql.api.features.columns import features_for
from relsql.api.features.options import FeatureOptions
from relsql.api.features.space import summarise_join
from relsql.api.predict.labelling import check_size, log_bound
from relsql.api.predict.rows import coded_inputs, known_bound, labelled_once
from relsql.api.session import Session
from relsql.clustering.estimate import Estimate, davies_bouldin
from relsql.model import caveats
from relsql.model.model import Model
from relsql.query.spec import Term
from relsql.sumprod import sql
from relsql.sumprod.weighted_join import WeightedJoin

# Summed by cluster, these give the size, the cost, the total distance and the total silhouette.
_MEASURES = (
    "1e0",
    "distance * distance",
    "distance",
    "CASE WHEN runner_up > 0 THEN 1 - distance / runner_up ELSE 0e0 END",
)


@dataclass(frozen=True)
class _Totals:
    """What one pass over a join's labelled rows has found."""

    measures: np.ndarray
    """A row for each cluster, with the weighted sum of each of `_MEASURES`."""
    rows: int
    regular: bool
    """Whether every row has its numbers and a valid weight, some row has weight, and no sum overflowed."""
    unseen: dict[str, int]
    """For each text input, the labelled rows of positive weight whose category the fit did not see."""


def evaluate_exactly(session: Session, options: FeatureOptions, force: bool) -> tuple[Estimate, int, int]:
    """Return the figures of `options.model`, and the numbers of rows that were evaluated and dropped.

    The join is summarised only where the pass cannot stand alone: beforehand if its size is unknown or
    `per` needs weights, and afterwards to explain missing values or to refuse bad weights.
    """
    model, most = options.model, math.inf if force else limits.PREDICT_ROWS
    assert model
    join = totals = None
    if options.per is None:
        values = [each.value for each in features_for(session, model)]
        weights = () if options.weight is None else (session.parsed.number(options.weight),)
        join = session.exact_plan([*values, *weights], "--exact", most)
        if (bound := known_bound(join)) and bound <= most:
            log_bound(bound)
            totals = _add_up(replace(join, weights=weights), model, values, bound)
    if totals and totals.regular:
        rows, dropped = totals.rows, 0
        session.warn_of_lost_rows(rows)
    else:
        summary = summarise_join(session, options, "--exact", most, planned=join)
        rows, dropped = summary.rows, summary.dropped
        if not totals:
            check_size(rows, force, "Leave out --exact for an estimate")
            totals = _add_up(summary.join, model, [each.value for each in summary.features], rows)
        session.warn_of_unmatched(summary)
    caveats.warn_of_unseen(totals.unseen)
    sizes, costs, distances, silhouettes = totals.measures.T
    silhouette = float(silhouettes.sum() / sizes.sum()) if len(sizes) > 1 else None
    separation = davies_bouldin(model.centers / model.std, sizes, distances)
    return (
        Estimate(sizes, np.zeros(len(sizes)), float(costs.sum()), 0.0, silhouette, separation),
        rows,
        dropped,
    )


def _add_up(join: WeightedJoin, model: Model, values: Sequence[Term], size: int) -> _Totals:
    """Label the join's rows, of which there are about `size`, and add them up by cluster."""
    inputs, weights = coded_inputs(model, values), list(join.weight_columns)
    valid, unseen = [f"isfinite({weight}) AND {weight} >= 0" for weight in weights], {}
    for each, name in zip(model.inputs, inputs, strict=True):
        if each.categories:
            unseen[each.name] = " AND ".join(
                [f"{name} = {len(each.categories)}", *(f"{w} > 0" for w in weights)]
            )
        else:
            valid.append(f"isfinite({name})")
    tests = ["TRUE", sql.balanced(valid, "AND", "TRUE"), *unseen.values()]
    sums = [f"sum({sql.product([*weights, measure])})" for measure in _MEASURES]
    sums += [f"sum(CAST({test} AS INTEGER))" for test in tests]
    items = ["cluster", *(f"coalesce({each}, 0) AS sum{i}" for i, each in enumerate(sums))]
    rows, carried = join.joined(list(join.tree.query.tables), inputs), [*weights, *inputs]
    with labelled_once(join.workspace, model, rows, size, list(inputs), carried, second=True) as labelled:
        workspace, statement = labelled
        groups = workspace.rows(sql.select(items, f"{sql.nested(statement)} AS l", group_by=["cluster"]))
    k = len(model.centers)
    table = np.zeros((k + 1, len(sums)))  # the last row is for the join rows that have no cluster
    for cluster, *group in groups:
        table[k if cluster is None else cluster] = group
    measures, counts = table[:k, : len(_MEASURES)], table[:, len(_MEASURES) :].astype(np.int64)
    total, complete = counts[:, :2].sum(axis=0).tolist()
    regular = complete == total and bool(measures[:, 0].any() and np.isfinite(measures).all())
    return _Totals(
        measures, total, regular, dict(zip(unseen, counts[:k, 2:].sum(axis=0).tolist(), strict=True))
    )
