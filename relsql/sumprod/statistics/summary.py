"""Summarise the join: its size, its missing values, and each feature's mean and spread."""

import math
import sys
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from relsql.errors import DataError, QueryError, SourceError, short_list
from relsql.query.spec import Feature, Term
from relsql.sumprod import sql
from relsql.sumprod.sampling import prefilter
from relsql.sumprod.statistics import aggregates, categories, moments, pilot
from relsql.sumprod.statistics.categories import Shares
from relsql.sumprod.statistics.diagnose import empty_join
from relsql.sumprod.statistics.missing import count_where, explain_undefined, has_logarithm
from relsql.sumprod.statistics.moments import JoinMoments, Spread
from relsql.sumprod.statistics.row_weights import row_weights
from relsql.sumprod.statistics.zero_rows import JoinPart, ZeroRows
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
    exact_shares: bool = False
    """Whether the categories' shares must be exact, as for one cluster. Their list always is."""
    directed: frozenset[str] = frozenset()
    """Under the cosine distance, the features that have a weight. `summarise_points` reads this."""


class Coordinates(NamedTuple):
    """Arrays with an entry for each coordinate of a point."""

    mean: np.ndarray
    deviation: np.ndarray
    reach: np.ndarray
    """No row is further than this from the mean. It is 0 for a category."""
    numeric: np.ndarray
    """Whether the coordinate is a number, and not a category."""


@dataclass(frozen=True)
class JoinSummary:
    """The size and moments of the rows that will be clustered."""

    join: WeightedJoin
    """The rows to cluster, with their weights, and any rows of zeros."""
    features: Sequence[Feature]
    rows: int
    moments: JoinMoments
    """The numbers' moments, after any logarithm. Under `--nulls mean` their terms have `fills` put in."""
    dropped: int = 0
    missing: Mapping[str, float] = field(default_factory=dict)
    """For each feature with missing values, their share of the join."""
    fills: Mapping[str, float] = field(default_factory=dict)
    categories: Mapping[str, Shares] = field(default_factory=dict)
    undefined: Mapping[str, str] = field(default_factory=dict)
    """For each of the `missing` features that is infinite, or the NaN of a logarithm: the cause and cure."""
    rows_stderr: float | None = None
    """Set if `join` is only a table of weighted draws, so that every figure here is an estimate."""
    zeros: ZeroRows | None = None
    parts: Sequence[JoinPart] = ()
    """If there are `zeros`, the disjoint parts of `join` that are clustered."""

    def with_fills(self, values: Mapping[str, float]) -> "JoinSummary":
        """The same rows with other values for their `fills`. The means and deviations are not updated."""
        fills, spreads = {name: values[name] for name in self.fills}, dict(self.moments.spreads)
        for each in self.features:
            if each.name in fills and each.name in self.missing:
                spreads[each.name] = replace(
                    spreads[each.name], term=filled_term(each.clustered, fills[each.name])
                )
        parts = [
            replace(part, constants={name: fills[name] for name in part.constants}) for part in self.parts
        ]
        return replace(self, fills=fills, moments=replace(self.moments, spreads=spreads), parts=parts)

    def coordinates(self) -> Coordinates:
        """The features' figures by coordinate, in the order of the features and of their categories."""
        found = []
        for feature in self.features:
            if spread := self.moments.spreads.get(feature.name):
                found.append((spread.mean, spread.deviation, spread.reach, True))
            found += [
                (p, math.sqrt(p * (1 - p)), 0.0, False)
                for p in self.categories.get(feature.name, {}).values()
            ]
        mean, deviation, reach, numeric = np.array(found).T
        return Coordinates(mean, deviation, reach, numeric > 0)


def summarise(
    join: WeightedJoin, features: Sequence[Feature], options: SummaryOptions, explain_empty: bool = True
) -> JoinSummary:
    """Summarise the join in one pass, and one more for `--per`. Raises `DataError` if it cannot be clustered.

    Unless `explain_empty` is false, the error for an empty join takes further passes to name the cause.
    """
    values = {feature.name: feature.value for feature in features if feature.kind == "number"}
    numbers = {feature.name: feature.clustered for feature in features if feature.kind == "number"}
    texts = {feature.name: feature.value for feature in features if feature.kind == "category"}
    dropping = options.nulls != "mean"
    complete = join.where(all_finite(features, numbers if dropping else ()))
    weights = row_weights([complete], options.weight, options.per)
    first_rows = _pilot(complete.where([each.wrap("{} > 0") for each in weights]), numbers, texts, options)
    finder = categories.Finder(join, texts, first_rows)
    found = moments.measure(join, moments.Request(numbers, first_rows.shifts, weights, dropping, finder.keys))
    if not found:
        raise empty_join(join) if explain_empty else DataError("The join is empty.")
    undefined = _check(join, values, found, options)
    kept = join.where(all_finite(features, found.missing if dropping else ()))
    rows = aggregates.count(kept, found.kept)
    dropped = max(aggregates.count(join, found.whole) - rows, 0) if dropping and found.missing else 0
    fills: Mapping[str, float] = {}
    if not dropping:
        fills = options.fills or _present_means(found)
        filled = {name: _filled(found, name, fills[name]) for name in found.missing}
        found = replace(found, spreads={**found.spreads, **filled})
    _check_magnitudes(found)
    for weight in weights:
        kept = kept.weighted(weight)
    shares = finder.shares(kept, found, rows, options.categories)
    categories.check_width(len(features), shares)
    return JoinSummary(kept, features, rows, found, dropped, found.missing, fills, shares, undefined)


def all_finite(features: Sequence[Feature], names: Collection[str]) -> list[Term]:
    """Filters for the rows that have all the named numbers: one for each table, on the sum of its numbers.

    With a filter on each column, DuckDB expects few rows to pass, and builds its hash tables on the largest
    table. Numbers whose sum could overflow are refused in any case, unless they are logged.
    """
    alike: dict[Term, list[str]] = {}
    for feature in (each for each in features if each.name in names):
        term = feature.value.wrap("0e0 * {}") if feature.log else feature.value
        alike.setdefault(replace(term, sql=""), []).append(term.sql)
    return [replace(term, sql=f"isfinite({sql.total(parts)})") for term, parts in alike.items()]


def _pilot(
    counted: WeightedJoin, numbers: Mapping[str, Term], texts: Mapping[str, Term], options: SummaryOptions
) -> pilot.Pilot:
    """Read the first rows of each table, or those of a large star's join if they can spare the pass work."""
    tree = counted.tree
    has_use = (texts and not options.exact_shares) or any(term.inputs for term in numbers.values())
    is_star = len(tree.members) == 1 and prefilter.applies(tree)
    if has_use and is_star and (joined := pilot.of_join(counted, numbers, texts)):
        return replace(joined, seen={}) if options.exact_shares else joined
    return pilot.of_tables(counted, numbers, texts)


def _check(
    join: WeightedJoin, numbers: Mapping[str, Term], found: JoinMoments, options: SummaryOptions
) -> dict[str, str]:
    """Refuse bad weights, and missing values where that is due. Returns the causes of undefined values."""
    if options.weight and found.bad_weights:
        raise DataError(
            f"The weight {options.weight.label} is negative, NULL or infinite in {found.bad_weights:,.0f} "
            f"of the join's rows. Filter them out, or use greatest({options.weight.label}, 0)."
        )
    suspects = [name for name in found.missing if found.has_extremes or has_logarithm(numbers[name])]
    undefined = explain_undefined(join, {name: numbers[name] for name in suspects})
    if found.has_extremes:
        huge = f"abs({{}}) BETWEEN {sql.number(moments.LARGEST_VALUE)} AND {sql.number(sys.float_info.max)}"
        tests = {name: each.term.wrap(huge) for name, each in found.spreads.items()}
        if too_large := list(count_where(join, tests)):
            raise _out_of_range(too_large[0], "large")
    causes = " ".join(undefined.values())
    if found.missing and options.nulls == "error":
        cure = causes or "Use --nulls drop or --nulls mean, or filter those rows out."
        raise DataError(f"{_describe_missing(found.missing)}. {cure}")
    if not found.kept:
        cure = causes or "Leave that out, or use --nulls mean."
        raise DataError(f"Every row has a missing value. {_describe_missing(found.missing)}. {cure}")
    if not found.mass:
        raise DataError("No row has a positive weight. Check the weight's expression.")
    return undefined


def _present_means(found: JoinMoments) -> dict[str, float]:
    """Each number's mean over the rows that have it."""
    for name, share in found.present.items():
        if not share:
            raise DataError(
                f'"{name}" is missing in every row, so it has no mean. Leave it out of the query.'
            )
    return {name: spread.mean for name, spread in found.spreads.items()}


def _filled(found: JoinMoments, name: str, fill: float) -> Spread:
    """A number's spread once its missing values are `fill`, from its spread where it is present."""
    spread, present = found.spreads[name], min(found.present[name], 1.0)
    term = filled_term(spread.term, fill)
    if not present:
        return Spread(term, fill, 0.0, 0.0)
    gap = spread.mean - fill
    variance = present * (spread.deviation * spread.deviation + (1 - present) * gap * gap)
    return Spread(term, fill + present * gap, math.sqrt(variance), spread.reach + abs(gap))


def filled_term(number: Term, fill: float) -> Term:
    """The number, with `fill` in place of NULL, NaN and infinity."""
    return number.wrap(f"CASE WHEN isfinite({{}}) THEN {{}} ELSE {sql.number(fill)} END")


def _check_magnitudes(found: JoinMoments) -> None:
    for name, spread in found.spreads.items():
        size = abs(spread.mean) + spread.reach
        if size and not 1 / moments.LARGEST_VALUE < size < moments.LARGEST_VALUE:
            raise _out_of_range(name, "small" if size < 1 else "large")


def _out_of_range(name: str, how: str) -> DataError:
    return DataError(f'"{name}" is so {how} that its squares would overflow or vanish. Rescale it.')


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
    shares = short_list([f'"{name}" in {100 * share:.3g}%' for name, share in missing.items()])
    return f"Values are NULL, NaN or infinite: {shares} of the join's rows"
