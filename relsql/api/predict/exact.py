"""`KMeans.evaluate` with `exact`: a model's sizes, cost and scores, from one pass over every join row."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from relsql import limits
from relsql.api.features.columns import features_for
from relsql.api.features.options import FeatureOptions
from relsql.api.features.space import summarise_join
from relsql.api.predict import trimming
from relsql.api.predict.labelling import check_size, log_bound
from relsql.api.predict.rows import coded_inputs, known_bound, labelled_once
from relsql.api.session import Session
from relsql.clustering.estimate import Estimate, davies_bouldin
from relsql.model import caveats
from relsql.model.model import Model
from relsql.points import unit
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
            totals = _add_up(replace(join, weights=weights), model, values, bound, options.trim)
    if totals and totals.regular:
        rows, dropped = totals.rows, 0
        session.warn_of_lost_rows(rows)
    else:
        summary = summarise_join(session, options, "--exact", most, planned=join)
        rows, dropped = summary.rows, summary.dropped
        if not totals:
            check_size(rows, force, "Leave out --exact for an estimate")
            totals = _add_up(
                summary.join, model, [each.value for each in summary.features], rows, options.trim
            )
        session.warn_of_unmatched(summary)
    caveats.warn_of_unseen(totals.unseen)
    sizes, costs, distances, silhouettes = totals.measures.T
    silhouette = float(silhouettes.sum() / sizes.sum()) if len(sizes) > 1 else None
    centres = model.logged_centers / model.std
    separation = davies_bouldin(unit(centres) if model.distance == "cosine" else centres, sizes, distances)
    return (
        Estimate(sizes, np.zeros(len(sizes)), float(costs.sum()), 0.0, silhouette, separation),
        rows,
        dropped,
    )


def _add_up(join: WeightedJoin, model: Model, values: Sequence[Term], size: int, trim: float) -> _Totals:
    """Label the join's rows, of which there are about `size`, and add them up by cluster.

    The farthest share `trim` is left out of the measures, which takes a further pass or two to locate it.
    """
    inputs, weights = coded_inputs(model, values), list(join.weight_columns)
    rows, carried = join.joined(list(join.tree.query.tables), inputs), [*weights, *inputs]

    def grouped(keys: Mapping[str, str], items: Sequence[str], filters: Sequence[str] = ()) -> np.ndarray:
        with labelled_once(join.workspace, model, rows, size, list(inputs), carried, second=True) as labelled:
            workspace, statement = labelled
            keyed = sql.select(["*", *sql.named(keys)], f"{sql.nested(statement)} AS l", filters=filters)
            named = sql.named({f"item{i}": each for i, each in enumerate(items)})
            groups = workspace.rows(
                sql.select([*keys, *named], f"{sql.nested(keyed)} AS g", group_by=list(keys))
            )
        return np.array(groups, dtype=float).reshape(len(groups), len(keys) + len(items))

    valid, unseen = [f"isfinite({weight}) AND {weight} >= 0" for weight in weights], {}
    for each, name in zip(model.inputs, inputs, strict=True):
        if each.categories:
            unseen[each.name] = " AND ".join(
                [f"{name} = {len(each.categories)}", *(f"{w} > 0" for w in weights)]
            )
        else:
            valid.append(f"isfinite({name})")
    tests = ["TRUE", sql.balanced([*valid, "cluster IS NOT NULL"], "AND", "TRUE"), *unseen.values()]
    sums = [f"sum({sql.product([*weights, measure])})" for measure in _MEASURES]
    sums += [f"sum(CAST({test} AS INTEGER))" for test in tests]
    window = trimming.locate(grouped, weights, trim) if trim else trimming.Window()
    k = len(model.centers)
    keys = {"place": f"coalesce(cluster, {k})", "band": window.band}  # place k is for rows with no cluster
    groups = grouped(keys, [f"coalesce({each}, 0)" for each in sums])
    places, bands, groups = groups[:, 0].astype(np.intp), groups[:, 1], groups[:, 2:]
    fractions = np.zeros(len(groups))
    fractions[places < k] = window.kept(bands[places < k], groups[places < k, 0])
    is_kept, measures = fractions > 0, np.zeros((k, len(_MEASURES)))
    np.add.at(measures, places[is_kept], groups[is_kept, : len(_MEASURES)] * fractions[is_kept, None])
    counts = groups[:, len(_MEASURES) :].astype(np.int64)
    total, complete = counts[:, :2].sum(axis=0).tolist()
    regular = complete == total and bool(measures[:, 0].any() and np.isfinite(measures).all())
    return _Totals(
        measures, total, regular, dict(zip(unseen, counts[places < k, 2:].sum(axis=0).tolist(), strict=True))
    )
