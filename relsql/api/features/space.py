"""Summarise a join, and present its rows as scaled points."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from relsql.api.features import logs
from relsql.api.features.approximate import Approximation
from relsql.api.features.arrays import element_of
from relsql.api.features.caveats import warn_of_missing
from relsql.api.features.columns import clustered, features_for
from relsql.api.features.named import feature_weights
from relsql.api.features.options import FeatureOptions
from relsql.api.features.scaling import scaling
from relsql.api.session import Session, warn_of_estimate
from relsql.clustering.population import Superset
from relsql.model import dates
from relsql.model.model import Input, InputKind, Model, feature_names, from_logs, to_logs
from relsql.points import Points
from relsql.query.spec import Feature, Term
from relsql.sumprod.population import JoinPopulation
from relsql.sumprod.stand_in.deferred import InputPopulation
from relsql.sumprod.statistics.directed import summarise_points
from relsql.sumprod.statistics.summary import JoinSummary, SummaryOptions, check_clusterable
from relsql.sumprod.union import UnionPopulation
from relsql.sumprod.weighted_join import WeightedJoin

log = logging.getLogger("relsql")


@dataclass(frozen=True)
class FeatureSpace:
    """A join's rows as scaled points, with the encoding and scaling that a model must record."""

    population: JoinPopulation
    inputs: tuple[Input, ...]
    mean: np.ndarray
    std: np.ndarray

    @property
    def features(self) -> list[str]:
        return feature_names(self.inputs)

    def embed(self, centres: np.ndarray) -> np.ndarray:
        """Convert centres in the user's units to scaled coordinates, and warn of a date in the wrong unit."""
        spreads = self.population.summary.moments.spreads
        for each in self.inputs:
            if each.kind == "timestamp":
                mean, deviation = spreads[each.name].mean, spreads[each.name].deviation
                dates.warn_of_centres(each.name, centres[:, self.features.index(each.name)], mean, deviation)
        return self.population.embed(to_logs(self.inputs, centres))

    def restore(self, points: np.ndarray) -> np.ndarray:
        """Convert points in scaled coordinates to the user's units."""
        return from_logs(self.inputs, self.population.restore(points))

    def restore_rows(self, rows: Points) -> Points:
        """Convert fetched rows to the user's units."""
        restored = self.population.restore_rows(rows)
        numeric = [each for each in self.inputs if not each.categories]
        return replace(restored, numbers=from_logs(numeric, restored.numbers.T).T)


def feature_space(
    session: Session,
    options: FeatureOptions,
    purpose: str | Callable[[Superset], None],
    payload: Mapping[str, Term] | None = None,
    exact_scale: bool = False,
    approximation: Approximation | None = None,
) -> FeatureSpace:
    """Measure the join, and present its rows as scaled points.

    `purpose` and `approximation` are as for `summarise_join`. `payload` names the terms that each draw
    returns besides its point. `exact_scale` leaves the scale factors unrounded, for distances to compare
    with a user's radius.
    """
    session.require_table(options.per)
    width = max(
        len(session.features), len(options.model.inputs if options.model else clustered(session, options))
    )
    # A merged node may have to be sorted for drawing, so it must fit in memory.
    summary = summarise_join(
        session,
        options,
        purpose,
        session.workspace.row_limit(width),
        payload,
        approximation=approximation,
    )
    if model := options.model:
        inputs, mean, std = model.inputs, model.mean, model.std
    else:
        inputs = tuple(_model_input(feature, summary) for feature in summary.features)
        chosen = scaling(summary, options)
        mean, std = chosen.mean, chosen.std
        for name in compress(feature_names(inputs), chosen.is_noise):
            log.warning('"%s" varies only by rounding error, so it is treated as constant.', name)
    return FeatureSpace(_population(summary, options, std, payload, exact_scale), inputs, mean, std)


def summarise_join(
    session: Session,
    options: FeatureOptions,
    purpose: str | Callable[[Superset], None],
    merged_rows: float,
    payload: Mapping[str, Term] | None = None,
    planned: WeightedJoin | None = None,
    approximation: Approximation | None = None,
) -> JoinSummary:
    """Compute the join's size, categories and moments, and warn of missing values.

    If the figures must be exact, `purpose` names what needs them, and up to `merged_rows` rows are joined
    for a multi-table term. Otherwise it is the function that draws the rows from which to estimate them.
    `planned` is the exact plan for the features and the weight, if the caller has already made it.
    A fit gives an `approximation`, which may replace the exact pass.
    """
    session.require_table(options.per)
    weight = None if options.weight is None else session.parsed.number(options.weight)
    per = None if options.per is None else session.parsed.table(options.per)
    features, weighted = _features(session, options)
    summary_options = SummaryOptions(options.nulls, weight, per, exact_shares=options.exact_shares)
    if options.distance == "cosine":
        summary_options = replace(summary_options, directed=frozenset(weighted))
    if model := options.model:
        categories = {each.name: each.categories for each in model.inputs}
        summary_options = replace(summary_options, fills=_fills(model), categories=categories)
    terms = [*(feature.value for feature in features), *(payload or {}).values(), *filter(None, [weight])]
    if planned:
        join = planned
    elif isinstance(purpose, str) or per is not None:
        join = session.exact_plan(terms, purpose if isinstance(purpose, str) else "--per", merged_rows)
    else:
        join = session.plan(terms)
    if options.log == "auto" and not options.model:
        features = logs.with_logs(features, logs.skewed(join, features))
    if join.tree.deferred and callable(purpose):
        superset = InputPopulation(join, features, weight)
        purpose(superset)
        summary = superset.summarise_stand_in(summary_options)
        warn_of_estimate(join, "The count and the scaling are estimates")
    elif approximation:
        summary = approximation.summarise(
            join,
            features,
            summary_options,
            lambda drawn: _population(drawn, options, scaling(drawn, options).std),
        )
    else:
        summary = summarise_points(join, features, summary_options)
    if summary.rows_stderr is None:
        session.warn_if_approximate(summary.rows)
    warn_of_missing(summary, options)
    if per is not None and session.parsed.query.tables[per].outer:
        log.warning("With --per %s, join rows that have no row of it carry no weight.", options.per)
    return summary


def _population(
    summary: JoinSummary,
    options: FeatureOptions,
    std: np.ndarray,
    payload: Mapping[str, Term] | None = None,
    exact_scale: bool = False,
) -> JoinPopulation:
    kind = UnionPopulation if summary.parts else JoinPopulation
    return kind(summary, std, payload, exact_scale, centred=options.distance != "cosine")


def _features(session: Session, options: FeatureOptions) -> tuple[tuple[Feature, ...], set[str]]:
    """The features to cluster, logged unless that is left to `--log auto`, and those that have a weight."""
    if model := options.model:
        logged = {each.name for each in model.inputs if each.log}
        weighted = {each.name for each, span in model.spans() if np.isfinite(model.std[span]).any()}
        return logs.with_logs(features_for(session, model), logged), weighted
    features = clustered(session, options)
    check_clusterable(features)
    logged = set() if options.log == "auto" else logs.named(features, options.log)
    weighted = {name for name, weight in feature_weights(options.feature_weights, features).items() if weight}
    return logs.with_logs(features, logged), weighted


def _fills(model: Model) -> dict[str, float]:
    """The model's imputed values, after any logarithm."""
    filled = [each for each in model.inputs if each.fill is not None]
    return {each.name: to_logs([each], np.array([each.fill])).item() for each in filled}


def _model_input(feature: Feature, summary: JoinSummary) -> Input:
    """Describe a column as a model records it: its kind, categories and value for imputation."""
    kinds: dict[str, InputKind] = {
        "BOOLEAN": "boolean",
        "DATE": "timestamp",
        "TIMESTAMP": "timestamp",
        "TIME": "time",
        "INTERVAL": "interval",
    }
    kind = next((kind for prefix, kind in kinds.items() if feature.type.startswith(prefix)), feature.kind)
    assert kind
    categories = tuple(summary.categories.get(feature.name, ()))
    described = Input(feature.name, kind, categories, log=feature.log, element=element_of(feature))
    if (fill := summary.fills.get(feature.name)) is None:
        return described
    return replace(described, fill=from_logs([described], np.array([fill])).item())
