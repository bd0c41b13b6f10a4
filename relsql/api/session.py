"""One call's view of a join: its plan, its survey and its temporary tables."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from relsql.api import checks
from relsql.errors import ModelError, SourceError, suggestion
from relsql.model.model import Input, InputKind, Model, feature_names
from relsql.query.factorise import FactorisedQuery
from relsql.query.spec import Feature, Term
from relsql.sumprod.plan.planner import plan
from relsql.sumprod.population import JoinPopulation
from relsql.sumprod.statistics import diagnose
from relsql.sumprod.statistics.summary import JoinSummary, Options, survey
from relsql.sumprod.weighted_join import WeightedJoin
from relsql.sumprod.workspace import Workspace

log = logging.getLogger("relsql")


@dataclass(frozen=True)
class FeatureOptions:
    """How the query's rows become points."""

    scale: str = "standard"
    nulls: str = "drop"
    weight: str | None = None
    per: str | None = None
    model: Model | None = None
    """If given, its features, scaling, categories and imputed values are used."""

    def __post_init__(self) -> None:
        checks.choice("scale", self.scale, ("standard", "none"))
        checks.choice("nulls", self.nulls, ("drop", "mean", "error"))

    def through(self, model: Model) -> "FeatureOptions":
        """A model imputes if, and only if, it was fitted to."""
        imputes = any(each.fill is not None for each in model.inputs)
        return replace(self, model=model, nulls="mean" if imputes else self.nulls.replace("mean", "drop"))


@dataclass(frozen=True)
class FeatureSpace:
    population: JoinPopulation
    inputs: tuple[Input, ...]
    mean: np.ndarray
    std: np.ndarray

    @property
    def features(self) -> list[str]:
        return feature_names(self.inputs)


class Session:
    def __init__(self, parsed: FactorisedQuery, workspace: Workspace) -> None:
        self.parsed, self.workspace = parsed, workspace
        self.features = parsed.query.features

    @cached_property
    def weighted_join(self) -> WeightedJoin:
        frame = WeightedJoin(self.workspace, plan(self.parsed.query, self.workspace))
        for table in frame.tree.query.tables.values():
            if table.obstacle:
                log.warning('"%s" was computed in full, because %s.', table.alias, table.obstacle)
        return frame

    def feature_space(
        self, options: FeatureOptions, payload: Mapping[str, Term] | None = None, exact: bool = False
    ) -> FeatureSpace:
        found = self.survey(options)
        if model := options.model:
            inputs, mean, std = model.inputs, model.mean, model.std
        else:
            inputs = tuple(_input(feature, found) for feature in self.features)
            mean, std = _scaling(found, inputs, options.scale)
        return FeatureSpace(JoinPopulation(found, std, payload, exact), inputs, mean, std)

    def survey(self, options: FeatureOptions) -> JoinSummary:
        weight = None if options.weight is None else self.parsed.number(options.weight)
        per = None if options.per is None else self.parsed.table(options.per)
        features, how = self.features, Options(options.nulls, weight, per)
        if model := options.model:
            fills = {each.name: each.fill for each in model.inputs if each.fill is not None}
            how = replace(how, fills=fills, categories={each.name: each.categories for each in model.inputs})
            features = self.features_for(model)
        found = survey(self.weighted_join, features, how)
        if found.missing:
            _warn_of_missing(found, options)
        if per is not None and self.parsed.query.tables[per].outer:
            log.warning("With --per %s, join rows that have no row of it carry no weight.", options.per)
        self.warn_if_approximate(found.rows)
        return found

    def features_for(self, model: Model) -> tuple[Feature, ...]:
        """The query's columns that the model reads, in the model's order and under its names."""
        by_name = {feature.name.lower(): feature for feature in self.features}
        matched = []
        for each in model.inputs:
            if not (feature := by_name.get(each.name.lower())):
                hint = suggestion(each.name, (feature.name for feature in self.features))
                raise ModelError(f'The query has no column "{each.name}", which the model needs. {hint}')
            if feature.problem:
                raise SourceError(feature.problem)
            if feature.kind != ("category" if each.categories else "number"):
                raise ModelError(
                    f'"{each.name}" is {feature.type} here, but a {each.kind} in the model. Cast it.'
                )
            matched.append(replace(feature, name=each.name))
        return tuple(matched)

    def warn_if_approximate(self, rows: int) -> None:
        if not self.is_exact(rows):
            log.warning("The join has about %.6e rows. Beyond 1e38 the count is approximate.", rows)

    def is_exact(self, rows: int) -> bool:
        return rows <= self.workspace.engine.exact_limit

    def warn_of_unmatched(self, found: JoinSummary) -> None:
        if log.isEnabledFor(logging.WARNING) and (
            tables := diagnose.unmatched(self.weighted_join, found.measured.found_at_root)
        ):
            listed = ", ".join(
                f"{'about ' * each.sampled}{_percent(each.share)} of {each.name}" for each in tables
            )
            log.warning("Rows that found no partner are not in the join: %s.", listed)


def written(features: Sequence[Feature], as_text: bool) -> dict[str, Term]:
    """The query's own values, to come along with draws."""
    return {
        f"v{i}": feature.raw.wrap("CAST({} AS TEXT)" if as_text else "{}")
        for i, feature in enumerate(features)
    }


def _scaling(found: JoinSummary, inputs: Sequence[Input], scale: str) -> tuple[np.ndarray, np.ndarray]:
    mean, std, _, numeric = found.coordinates()
    scaled = numeric & (scale == "standard")
    # Whole numbers near 1e15 also differ in their last bits only, but by more than 0.01.
    noise = std <= np.minimum(64 * np.spacing(abs(mean)), 0.01)
    names = feature_names(inputs)
    for position in np.flatnonzero(scaled & noise & (std > 0)):
        log.warning('"%s" varies only by rounding error, so it is treated as constant.', names[position])
    return np.where(scaled, mean, 0.0), np.where(scaled & ~noise, std, 1.0)


def _input(feature: Feature, found: JoinSummary) -> Input:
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
        feature.name, kind, tuple(found.categories.get(feature.name, ())), found.fills.get(feature.name)
    )


def _warn_of_missing(found: JoinSummary, options: FeatureOptions) -> None:
    shares = sorted(found.missing.items(), key=lambda item: -item[1])
    listed = ", ".join(f"{name} {_percent(share)}" for name, share in shares)
    if options.nulls != "drop":
        log.warning("Filled in missing values with the mean: %s.", listed)
        return
    dropped = f"{found.dropped:,} join rows ({_percent(found.dropped / (found.dropped + found.rows))})"
    cure = "A model fitted with --nulls mean" if options.model else "--nulls mean"
    log.warning("Dropped %s with missing values: %s. %s keeps them.", dropped, listed, cure)


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%" if share >= 1e-4 else "under 0.01%"
