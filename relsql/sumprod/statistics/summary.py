"""Summarise the join: its size, its missing values, and each feature's mean and spread."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from relsql.errors import DataError, QueryError, SourceError
from relsql.query.spec import Feature, Term
from relsql.sumprod import semirings, sql
from relsql.sumprod.passing import MessagePass
from relsql.sumprod.statistics import aggregates, categories, moments
from relsql.sumprod.statistics.categories import Shares
from relsql.sumprod.statistics.diagnose import empty_join
from relsql.sumprod.statistics.missing import explain_undefined
from relsql.sumprod.statistics.moments import JoinMoments
from relsql.sumprod.weighted_join import WeightedJoin


@dataclass(frozen=True)
class SummaryOptions:
    """How rows are weighted, and what becomes of missing values."""

    nulls: str = "drop"
    weight: Term | None = None
    per: int | None = None
    """The table whose rows must each count equally."""
    fills: Mapping[str, float] | None = None
    """A model's imputed values, to use in place of this join's means."""
    categories: Mapping[str, Sequence[str | None]] | None = None
    """A model's categories, to use in place of this join's."""


@dataclass(frozen=True)
class JoinSummary:
    """The size and moments of the rows that will be clustered."""

    join: WeightedJoin
    """The rows to cluster, with their weights."""
    features: Sequence[Feature]
    rows: int
    moments: JoinMoments
    """The numeric features' moments. Under `--nulls mean`, their terms have missing values filled in."""
    dropped: int = 0
    missing: Mapping[str, float] = field(default_factory=dict)
    """For each feature with missing values, their share of the join."""
    fills: Mapping[str, float] = field(default_factory=dict)
    categories: Mapping[str, Shares] = field(default_factory=dict)
    undefined: Mapping[str, str] = field(default_factory=dict)
    """For each of the `missing` features that is infinite, or the NaN of a logarithm: the cause and cure."""
    rows_stderr: float | None = None
    """Set if `join` is only a table of weighted draws, so that every figure here is an estimate."""

    def coordinates(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Each coordinate's mean, deviation and reach, and whether it is a number and not a category."""
        found = []
        for feature in self.features:
            if spread := self.moments.spreads.get(feature.name):
                found.append((spread.mean, spread.deviation, spread.reach, True))
            found += [
                (p, math.sqrt(p * (1 - p)), 0.0, False)
                for p in self.categories.get(feature.name, {}).values()
            ]
        mean, deviation, reach, numeric = np.array(found).T
        return mean, deviation, reach, numeric > 0


def summarise(join: WeightedJoin, features: Sequence[Feature], options: SummaryOptions) -> JoinSummary:
    """Summarise the join. Complete, unweighted numbers take one pass; NULLs, weights and text add more."""
    numbers = {feature.name: feature.value for feature in features if feature.kind == "number"}
    shifts, looks_clean = moments.pilot(join, numbers)
    one_pass_may_do = looks_clean and options.weight is None and options.per is None
    if one_pass_may_do and (measured := moments.measure(join, numbers, shifts)) and measured.finite:
        found = JoinSummary(join, features, aggregates.count(join, measured.mass), measured)
    else:
        found = _summarise_in_steps(join, features, numbers, shifts, options)
    if options.nulls == "mean":
        means = {name: spread.mean for name, spread in found.moments.spreads.items()}
        found = replace(found, fills=options.fills or means | dict(found.fills))
    _check_magnitudes(found.moments)
    return replace(found, categories=categories.shares(found.join, features, found.rows, options.categories))


def _summarise_in_steps(
    join: WeightedJoin,
    features: Sequence[Feature],
    numbers: dict[str, Term],
    shifts: dict[str, float],
    options: SummaryOptions,
) -> JoinSummary:
    """Find the missing values first, then drop or fill them, weight the rows, and take the moments."""
    whole, missing = _count_missing(join, numbers, options.weight)
    undefined = explain_undefined(join, {name: numbers[name] for name in missing})
    causes = " ".join(undefined.values())
    if missing and options.nulls == "error":
        cure = causes or "Use --nulls drop or --nulls mean, or filter those rows out."
        raise DataError(f"{_describe_missing(missing)}. {cure}")
    kept = join.where([numbers[name].wrap("isfinite({})") for name in missing if options.nulls == "drop"])
    weighted, fills = _weigh(kept, options), {}
    if missing and options.nulls == "mean":
        fills = dict(
            options.fills
            or moments.present_means(weighted, {name: numbers[name] for name in missing}, shifts)
        )
        for name in missing:
            numbers[name] = numbers[name].wrap(
                f"CASE WHEN isfinite({{}}) THEN {{}} ELSE {sql.number(fills[name])} END"
            )
    measured = moments.measure(weighted, numbers, shifts)
    rows = aggregates.count(kept, measured.mass if measured and not weighted.weights else None)
    if not rows:
        cure = causes or "Leave that out, or use --nulls mean."
        raise DataError(f"Every row has a missing value. {_describe_missing(missing)}. {cure}")
    if not measured:
        raise DataError("No row has a positive weight. Check the weight's expression.")
    dropped = max(aggregates.count(join, whole["n"]) - rows, 0) if kept.filters else 0
    measured = replace(measured, found_at_root=int(whole["found"]))
    return JoinSummary(weighted, features, rows, measured, dropped, missing, fills, undefined=undefined)


def _count_missing(
    join: WeightedJoin, numbers: Mapping[str, Term], weight: Term | None
) -> tuple[dict[str, float], dict[str, float]]:
    """The counts of the whole join, and the share of it in which each incomplete feature is missing."""
    flags = {
        f"x{i}": term.wrap("CASE WHEN isfinite({}) THEN 0e0 ELSE 1e0 END")
        for i, term in enumerate(numbers.values())
    }
    if weight:
        flags["bad"] = weight.wrap("CASE WHEN isfinite({}) AND {} >= 0 THEN 0e0 ELSE 1e0 END")
    totals = aggregates.evaluate(join, semirings.means(flags))
    if not totals:
        raise empty_join(join)
    if weight and totals["mean_bad"] > 0:
        raise DataError(
            f"The weight {weight.label} is negative, NULL or infinite in "
            f"{totals['mean_bad'] * totals['n']:,.0f} of the join's rows. "
            f"Filter them out, or use greatest({weight.label}, 0)."
        )
    return totals, {name: totals[f"mean_x{i}"] for i, name in enumerate(numbers) if totals[f"mean_x{i}"] > 0}


def _weigh(join: WeightedJoin, options: SummaryOptions) -> WeightedJoin:
    """The join under `--weight` and `--per`.

    With `per`, the join rows of each row of that table share a total weight of 1. A weight from that table
    replaces the 1, and a weight from another table divides it in proportion.
    """
    weighted = join.weighted(options.weight) if options.weight else join
    if options.per is None:
        return weighted
    shared = join if options.weight and options.weight.table == options.per else weighted
    identity = join.row_id(options.per)
    totals = MessagePass(shared, by={"owner": identity})
    shares = f"(SELECT owner AS __owner, 1 / n AS __share FROM {totals.message(totals.tree.root).table})"
    lookup = f"JOIN {shares} AS _per ON _per.__owner = {identity.sql}"
    return weighted.where(join.real_rows(options.per)).weighted(
        Term(options.per, "_per.__share", joins=(lookup,))
    )


def _check_magnitudes(measured: JoinMoments) -> None:
    for name, spread in measured.spreads.items():
        size = abs(spread.mean) + spread.reach
        if size and not 1e-120 < size < 1e120:
            raise DataError(
                f'"{name}" is so {"small" if size < 1 else "large"} that its squares would '
                "overflow or vanish. Rescale it."
            )


def check_clusterable(features: Sequence[Feature]) -> None:
    """Raise an error for a feature whose type cannot be clustered, or is in doubt."""
    for feature in features:
        if feature.problem:
            raise SourceError(feature.problem)
        if feature.kind is None:
            raise QueryError(
                f'"{feature.name}" is {feature.type}, which cannot be a feature. '
                "Select a number, date or text out of it, carry it along with --id, or leave it out."
            )


def _describe_missing(missing: Mapping[str, float]) -> str:
    shares = ", ".join(f'"{name}" in {100 * share:.3g}%' for name, share in missing.items())
    return f"Values are NULL, NaN or infinite: {shares} of the join's rows"
