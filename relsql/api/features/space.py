"""Summarise a join, and present its rows as scaled points."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from relsql.api.features.approximate import Approximation
from relsql.api.features.columns import clustered, features_for
from relsql.api.features.options import FeatureOptions
from relsql.api.session import Session, percent, warn_of_estimate
from relsql.clustering.population import Superset
from relsql.model import dates
from relsql.model.model import Input, InputKind, feature_names, from_logs, to_logs
from relsql.points import Points
from relsql.query.spec import Feature, Term
from relsql.sumprod.population import JoinPopulation
from relsql.sumprod.stand_in.deferred import InputPopulation
from relsql.sumprod.statistics.summary import JoinSummary, SummaryOptions, check_clusterable, summarise
from relsql.sumprod.weighted_join import WeightedJoin

log = logging.getLogger("relsql")

# A feature whose deviation is within this many units in the last place of its mean varies only by rounding
# error, which scaling would blow up to look like a signal.
_NOISE_ULPS = 64
# Whole numbers near 1e15 also differ only in their last bits, so a larger deviation than this is always real.
_LARGEST_NOISE = 0.01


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
    # A merged node may have to be sorted for drawing, so it must fit in memory.
    summary = summarise_join(
        session,
        options,
        purpose,
        session.workspace.row_limit(len(session.features)),
        payload,
        approximation=approximation,
    )
    if model := options.model:
        inputs, mean, std = model.inputs, model.mean, model.std
    else:
        inputs = tuple(_model_input(feature, summary) for feature in summary.features)
        mean, std, is_noise = _scaling(summary, options.scale)
        for name in compress(feature_names(inputs), is_noise):
            log.warning('"%s" varies only by rounding error, so it is treated as constant.', name)
    return FeatureSpace(JoinPopulation(summary, std, payload, exact_scale), inputs, mean, std)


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
    summary_options = SummaryOptions(options.nulls, weight, per, exact_shares=options.exact_shares)
    if model := options.model:
        fills = {each.name: each.fill for each in model.inputs if each.fill is not None}
        summary_options = replace(
            summary_options, fills=fills, categories={each.name: each.categories for each in model.inputs}
        )
        features = features_for(session, model)
    else:
        features = clustered(session, options)
    check_clusterable(features)
    terms = [*(feature.value for feature in features), *(payload or {}).values(), *filter(None, [weight])]
    if planned:
        join = planned
    elif isinstance(purpose, str) or per is not None:
        join = session.exact_plan(terms, purpose if isinstance(purpose, str) else "--per", merged_rows)
    else:
        join = session.plan(terms)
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
            lambda drawn: JoinPopulation(drawn, _scaling(drawn, options.scale)[1]),
        )
    else:
        summary = summarise(join, features, summary_options)
    if summary.rows_stderr is None:
        session.warn_if_approximate(summary.rows)
    if summary.missing:
        _warn_of_missing(summary, options)
    if per is not None and session.parsed.query.tables[per].outer:
        log.warning("With --per %s, join rows that have no row of it carry no weight.", options.per)
    return summary


def _scaling(summary: JoinSummary, scale: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each coordinate's mean to subtract, its deviation to divide by, and whether it is only noise."""
    mean, std, _, numeric = summary.coordinates()
    scaled = numeric & (scale == "standard")
    noise = std <= np.minimum(_NOISE_ULPS * np.spacing(abs(mean)), _LARGEST_NOISE)
    return np.where(scaled, mean, 0.0), np.where(scaled & ~noise, std, 1.0), scaled & noise & (std > 0)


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
    return Input(
        feature.name, kind, tuple(summary.categories.get(feature.name, ())), summary.fills.get(feature.name)
    )


def _warn_of_missing(summary: JoinSummary, options: FeatureOptions) -> None:
    shares = sorted(summary.missing.items(), key=lambda item: -item[1])
    listed = ", ".join(f"{name} {percent(share)}" for name, share in shares)
    causes = " ".join(summary.undefined.values())
    what = "unusable" if causes else "missing"
    if options.nulls != "drop":
        log.warning("Filled in %s values with the mean: %s.%s", what, listed, causes and f" {causes}")
        return
    about = "" if summary.rows_stderr is None else "about "
    share = percent(summary.dropped / (summary.dropped + summary.rows))
    dropped = f"{about}{summary.dropped:,} join rows ({share})"
    cure = "A model fitted with --nulls mean" if options.model else "--nulls mean"
    log.warning("Dropped %s with %s values: %s. %s", dropped, what, listed, causes or f"{cure} keeps them.")
