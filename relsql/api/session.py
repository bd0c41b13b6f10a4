"""What one API call computes about a join: its plan, its summary statistics and its rows as points."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from relsql import limits
from relsql.api import checks
from relsql.api.features import ids
from relsql.clustering.population import Superset
from relsql.errors import ModelError, QueryError, SourceError, suggestion
from relsql.model import dates
from relsql.model.model import Input, InputKind, Model, feature_names
from relsql.names import pair_names
from relsql.query.factorise import FactorisedQuery
from relsql.query.spec import Feature, Term
from relsql.sumprod import semirings
from relsql.sumprod.plan.planner import plan
from relsql.sumprod.population import JoinPopulation
from relsql.sumprod.sampling.uniform import estimated_count
from relsql.sumprod.stand_in import InputPopulation
from relsql.sumprod.statistics import aggregates, diagnose
from relsql.sumprod.statistics.summary import JoinSummary, SummaryOptions, check_clusterable, summarise
from relsql.sumprod.weighted_join import WeightedJoin
from relsql.sumprod.workspace import Workspace

log = logging.getLogger("relsql")

# A feature whose deviation is within this many units in the last place of its mean varies only by rounding
# error, which scaling would blow up to look like a signal.
_NOISE_ULPS = 64
# Whole numbers near 1e15 also differ only in their last bits, so a larger deviation than this is always real.
_LARGEST_NOISE = 0.01


@dataclass(frozen=True)
class FeatureOptions:
    """How the query's rows become points."""

    scale: str = "standard"
    nulls: str = "drop"
    weight: str | None = None
    per: str | None = None
    ids: tuple[str, ...] = ()
    model: Model | None = None
    """A fitted model, whose features, scaling, categories and imputed values replace the join's own."""

    def __post_init__(self) -> None:
        checks.choice("scale", self.scale, ("standard", "none"))
        checks.choice("nulls", self.nulls, ("drop", "mean", "error"))

    def for_model(self, model: Model) -> "FeatureOptions":
        """Return these options for scoring with a fitted model.

        Missing values are filled in if, and only if, the model was fitted with `nulls="mean"`.
        """
        if any(each.fill is not None for each in model.inputs):
            return replace(self, model=model, nulls="mean")
        return replace(self, model=model, nulls="drop" if self.nulls == "mean" else self.nulls)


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
        """Scale a user's centres like the rows, and warn of any date that is given in the wrong unit."""
        spreads = self.population.summary.moments.spreads
        for each in self.inputs:
            if each.kind == "timestamp":
                mean, deviation = spreads[each.name].mean, spreads[each.name].deviation
                dates.warn_of_centres(each.name, centres[:, self.features.index(each.name)], mean, deviation)
        return self.population.embed(centres)


class EstimatedCount(int):
    """A number of rows that was estimated from draws, with its standard error as `stderr`."""

    stderr: float

    def __new__(cls, rows: int, stderr: float = 0.0) -> "EstimatedCount":
        count = super().__new__(cls, rows)
        count.stderr = stderr
        return count

    def __repr__(self) -> str:
        return f"{int(self)} (estimated, ± {self.stderr:.0f})"

    __str__ = int.__repr__


class Session:
    """The state of one API call on a `Join`: the factorised query and a workspace of temporary tables."""

    def __init__(self, parsed: FactorisedQuery, workspace: Workspace, own_ids: Sequence[str] = ()) -> None:
        self.parsed, self.workspace = parsed, workspace
        self.features = parsed.query.features
        self._own_ids = own_ids
        self._join: WeightedJoin | None = None

    def require_table(self, alias: str | None) -> None:
        """Keep the view called `alias` as one table. Call this first, as it may renumber the tables."""
        if alias is not None:
            self.parsed = self.parsed.with_table(alias)
            self.features = self.parsed.query.features

    def plan(self, terms: Sequence[Term] = (), merged_rows: float = 0) -> WeightedJoin:
        """Plan the join for evaluating `terms`. Its tree's `deferred` can only be evaluated on draws.

        Tables are merged for a multi-table term if that gives at most `merged_rows` rows, or few enough for
        any call.
        """
        self._join = WeightedJoin(self.workspace, plan(self.parsed.query, self.workspace, terms, merged_rows))
        for table in self._join.tree.query.tables.values():
            if (how := table.materialised) and how.must_fit and not how.is_join:
                log.warning('"%s" was computed in full, because %s.', table.alias, how.reason)
        return self._join

    def exact_plan(self, terms: Sequence[Term], purpose: str, merged_rows: float) -> WeightedJoin:
        """Plan the join for a `purpose` that draws cannot serve, or say which tables are too large."""
        join = self.plan(terms, merged_rows)
        for deferred in join.tree.deferred:
            tables = ", ".join(self.parsed.query.tables[each].alias for each in sorted(deferred.term.tables))
            raise QueryError(
                f"{purpose} cannot be estimated from draws, and {deferred.term.label} reads {tables} "
                f"together, whose join of {deferred.rows:.3g} rows is too large to evaluate it exactly. "
                "Filter those tables, or leave that part out of the query."
            )
        return join

    def count(self, join: WeightedJoin) -> int:
        """Count a planned join's rows. With a deferred condition that is an estimate, with a warning."""
        if not any(each.is_condition for each in join.tree.deferred):
            rows = aggregates.count(join)
            self.warn_if_approximate(rows)
            return rows
        estimate = EstimatedCount(*estimated_count(join, np.random.default_rng(0)))
        _warn_of_estimate(join, f"The count is an estimate, with a standard error of {estimate.stderr:,.0f}")
        return estimate

    def feature_space(
        self,
        options: FeatureOptions,
        purpose: str | Callable[[Superset], None],
        payload: Mapping[str, Term] | None = None,
        exact_scale: bool = False,
    ) -> FeatureSpace:
        """Measure the join, and present its rows as scaled points.

        `purpose` is as for `summarise`. `payload` names the terms that each draw returns besides its point.
        `exact_scale` leaves the scale factors unrounded, for distances to compare with a user's radius.
        """
        # A merged node may have to be sorted for drawing, so it must fit in memory.
        summary = self.summarise(options, purpose, self.workspace.row_limit(len(self.features)), payload)
        if model := options.model:
            inputs, mean, std = model.inputs, model.mean, model.std
        else:
            inputs = tuple(_model_input(feature, summary) for feature in summary.features)
            mean, std = _scaling(summary, inputs, options.scale)
        return FeatureSpace(JoinPopulation(summary, std, payload, exact_scale), inputs, mean, std)

    def summarise(
        self,
        options: FeatureOptions,
        purpose: str | Callable[[Superset], None],
        merged_rows: float,
        payload: Mapping[str, Term] | None = None,
    ) -> JoinSummary:
        """Compute the join's size, categories and moments, and warn of missing values.

        If the figures must be exact, `purpose` names what needs them, and up to `merged_rows` rows are joined
        for a multi-table term. Otherwise it is the function that draws the rows from which to estimate them.
        """
        self.require_table(options.per)
        weight = None if options.weight is None else self.parsed.number(options.weight)
        per = None if options.per is None else self.parsed.table(options.per)
        summary_options = SummaryOptions(options.nulls, weight, per)
        if model := options.model:
            fills = {each.name: each.fill for each in model.inputs if each.fill is not None}
            summary_options = replace(
                summary_options, fills=fills, categories={each.name: each.categories for each in model.inputs}
            )
            features = self.features_for(model)
        else:
            features = self.clustered(options)
        check_clusterable(features)
        terms = [*(feature.value for feature in features), *(payload or {}).values(), *filter(None, [weight])]
        if isinstance(purpose, str) or per is not None:
            join = self.exact_plan(terms, purpose if isinstance(purpose, str) else "--per", merged_rows)
        else:
            join = self.plan(terms)
        if join.tree.deferred and callable(purpose):
            superset = InputPopulation(join, features, weight)
            purpose(superset)
            summary = superset.summarise_stand_in(summary_options)
            _warn_of_estimate(join, "The count and the scaling are estimates")
        else:
            summary = summarise(join, features, summary_options)
            self.warn_if_approximate(summary.rows)
        if summary.missing:
            _warn_of_missing(summary, options)
        if per is not None and self.parsed.query.tables[per].outer:
            log.warning("With --per %s, join rows that have no row of it carry no weight.", options.per)
        return summary

    def ids(self, options: FeatureOptions) -> list[str]:
        """The names of the columns that are not clustered: the user's ids, and the query's own."""
        return ids.resolve([*options.ids, *self._own_ids], self.features)

    def clustered(self, options: FeatureOptions) -> tuple[Feature, ...]:
        """The query's columns, less its ids."""
        carried = self.ids(options)
        return tuple(feature for feature in self.features if feature.name not in carried)

    def features_for(self, model: Model) -> tuple[Feature, ...]:
        """The query's columns that the model reads, in the model's order and under its names."""
        by_name = {feature.name: feature for feature in self.features}
        column_of = pair_names([each.name for each in model.inputs], list(by_name))
        matched = []
        for each in model.inputs:
            if each.name not in column_of:
                hint = suggestion(each.name, by_name)
                raise ModelError(f'The query has no column "{each.name}", which the model needs. {hint}')
            feature = by_name[column_of[each.name]]
            if feature.problem:
                raise SourceError(feature.problem)
            if feature.kind != ("category" if each.categories else "number"):
                raise ModelError(
                    f'"{each.name}" is {feature.type} here, but a {each.kind} in the model. Cast it.'
                )
            if not each.categories and _is_date(feature) != (each.kind == "timestamp"):
                self._check_unit(model, each, feature)
            matched.append(replace(feature, name=each.name))
        return tuple(matched)

    def _check_unit(self, model: Model, each: Input, feature: Feature) -> None:
        """Refuse numbers where the model has dates, or the reverse, unless the numbers are seconds."""
        join = self.exact_plan([feature.value], f'The unit of "{each.name}"', limits.PREDICT_ROWS)
        finite = join.where([feature.value.wrap("isfinite({})")])
        if found := aggregates.evaluate(finite, semirings.extremes({"v0": feature.value})):
            dates.check_scored(model, each, found["low"], found["high"], _is_date(feature))

    def warn_if_approximate(self, rows: int) -> None:
        if not self.is_exact(rows):
            log.warning("The join has about %.6e rows. Beyond 1e38 the count is approximate.", rows)

    def is_exact(self, rows: int, stderr: float | None = None) -> bool:
        """Tell whether a count is exact: it has no standard error, and the engine did not round it."""
        return stderr is None and rows <= self.workspace.engine.exact_limit

    def warn_of_unmatched(self, summary: JoinSummary) -> None:
        """Warn of tables that lose rows in the join, which often points to a wrong key."""
        if not log.isEnabledFor(logging.WARNING):
            return  # nobody would read the warning, so spare the queries
        assert self._join
        found_at_root = summary.moments.found_at_root if summary.rows_stderr is None else None
        shares = []
        for table in diagnose.unmatched(self._join, found_at_root):
            about = "about " if table.sampled else ""
            shares.append(f"{about}{_percent(table.share)} of {table.name}")
        if shares:
            log.warning("Rows that found no partner are not in the join: %s.", ", ".join(shares))


def output_terms(features: Sequence[Feature], as_text: bool) -> dict[str, Term]:
    """Return the terms with which a draw gives the query's columns, unscaled and unencoded."""
    template = "CAST({} AS TEXT)" if as_text else "{}"
    return {f"v{position}": feature.raw.wrap(template) for position, feature in enumerate(features)}


def _scaling(summary: JoinSummary, inputs: Sequence[Input], scale: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean to subtract from each coordinate and the deviation to divide it by."""
    mean, std, _, numeric = summary.coordinates()
    scaled = numeric & (scale == "standard")
    noise = std <= np.minimum(_NOISE_ULPS * np.spacing(abs(mean)), _LARGEST_NOISE)
    names = feature_names(inputs)
    for position in np.flatnonzero(scaled & noise & (std > 0)):
        log.warning('"%s" varies only by rounding error, so it is treated as constant.', names[position])
    return np.where(scaled, mean, 0.0), np.where(scaled & ~noise, std, 1.0)


def _is_date(feature: Feature) -> bool:
    return feature.type.startswith(("DATE", "TIMESTAMP"))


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


def _warn_of_estimate(join: WeightedJoin, what: str) -> None:
    labels = ", ".join(dict.fromkeys(each.term.label for each in join.tree.deferred))
    log.warning("%s. The join is too large to evaluate %s on every row, so draws were used.", what, labels)


def _warn_of_missing(summary: JoinSummary, options: FeatureOptions) -> None:
    shares = sorted(summary.missing.items(), key=lambda item: -item[1])
    listed = ", ".join(f"{name} {_percent(share)}" for name, share in shares)
    causes = " ".join(summary.undefined.values())
    what = "unusable" if causes else "missing"
    if options.nulls != "drop":
        log.warning("Filled in %s values with the mean: %s.%s", what, listed, causes and f" {causes}")
        return
    dropped = (
        f"{summary.dropped:,} join rows ({_percent(summary.dropped / (summary.dropped + summary.rows))})"
    )
    cure = "A model fitted with --nulls mean" if options.model else "--nulls mean"
    log.warning("Dropped %s with %s values: %s. %s", dropped, what, listed, causes or f"{cure} keeps them.")


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%" if share >= 1e-4 else "under 0.01%"
