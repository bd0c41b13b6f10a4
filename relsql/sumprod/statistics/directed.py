"""Summarise a join for the cosine distance, under which a row of zeros counts as a missing value."""

from collections.abc import Sequence
from dataclasses import replace

from relsql.errors import DataError
from relsql.query.spec import Feature, Term
from relsql.sumprod.statistics import aggregates, categories, moments
from relsql.sumprod.statistics.row_weights import row_weights
from relsql.sumprod.statistics.summary import JoinSummary, SummaryOptions, all_finite, filled_term, summarise
from relsql.sumprod.statistics.zero_rows import JoinPart, ZeroRows, measure_parts, pooled
from relsql.sumprod.weighted_join import WeightedJoin

_REACH_MARGIN = 1.001  # for rounding error in a number's mean and reach


def summarise_points(join: WeightedJoin, features: Sequence[Feature], options: SummaryOptions) -> JoinSummary:
    """Like `summarise`, but a row that is 0 in every feature of `options.directed` counts as missing."""
    summary = summarise(join, features, options)
    if not (is_zero := _zero_tests(summary, options)):
        return summary
    kept = join.where(all_finite(features, () if options.nulls == "mean" else summary.missing))
    if not (zeros := ZeroRows.find(kept, is_zero)):
        return summary
    if options.nulls == "error":
        raise DataError(
            f"Every feature is 0 in {zeros.rows:,} of the join's rows, which so have no direction for "
            "--distance cosine. Use --nulls drop or --nulls mean, or filter those rows out."
        )
    parts, weights = zeros.others(), summary.join.weights[len(join.weights) :]
    if options.nulls == "mean" and not options.fills:
        summary = _with_fills_from(summary, kept, parts, weights, options)
    constants = {name: fill for name, fill in summary.fills.items() if name in options.directed}
    if any(constants.values()):  # or else the means have no direction either
        zeros, parts = replace(zeros, filled=True), [*parts, JoinPart(zeros.tests, constants)]
    elif options.per is not None:
        weights = tuple(row_weights([kept.where(p.filters) for p in parts], options.weight, options.per))
    return _of_parts(replace(summary, zeros=zeros), kept, parts, weights)


def _zero_tests(summary: JoinSummary, options: SummaryOptions) -> list[Term]:
    """For each directed feature, the condition that it is 0. Empty if one of them plainly never is."""
    tests = []
    for feature in summary.features:
        if feature.name not in options.directed:
            continue
        if spread := summary.moments.spreads.get(feature.name):
            if abs(spread.mean) > _REACH_MARGIN * spread.reach and not summary.join.weights:
                return []
            missing_is_zero = summary.fills.get(feature.name) == 0
            test = (
                "NOT coalesce(isfinite({}) AND {} <> 0, FALSE)"
                if missing_is_zero
                else "coalesce({} = 0, FALSE)"
            )
            tests.append(feature.value.wrap(f"({test})"))
        elif options.categories:  # a category that the model never saw is 0 in every coordinate
            is_known = categories.is_among(feature.value, options.categories[feature.name])
            tests.append(is_known.wrap("(NOT {})"))
        else:
            return []
    return tests


def _with_fills_from(
    summary: JoinSummary,
    kept: WeightedJoin,
    parts: Sequence[JoinPart],
    weights: Sequence[Term],
    options: SummaryOptions,
) -> JoinSummary:
    """The summary with the means of these parts as its fills, since rows of zeros must not dilute them."""
    fills, spreads = dict(summary.fills), dict(summary.moments.spreads)
    numbers = {each.name: each.clustered for each in summary.features if each.name in fills}
    request = moments.Request(numbers, summary.fills, weights, dropping=False)
    measured = [found for _, found in measure_parts(kept, parts, request)]
    for name, term in numbers.items():
        spread = pooled(name, term, measured)
        # Whether a fill is 0 has decided which rows are zeros, so rounding error must not change that.
        if name in options.directed and fills[name] and spread and spread.mean:
            fills[name] = spread.mean
            if name in summary.missing:
                spreads[name] = replace(spreads[name], term=filled_term(term, spread.mean))
    return replace(summary, fills=fills, moments=replace(summary.moments, spreads=spreads))


def _of_parts(
    summary: JoinSummary, kept: WeightedJoin, parts: Sequence[JoinPart], weights: Sequence[Term]
) -> JoinSummary:
    """The summary with the size and moments of these parts only. Its categories stay as they are."""
    before, zeros = summary.moments.spreads, summary.zeros
    assert zeros
    numbers = {name: spread.term for name, spread in before.items()}
    request = moments.Request(numbers, {name: spread.mean for name, spread in before.items()}, weights)
    measured = measure_parts(kept, parts, request)
    found = [each for _, each in measured]
    if not (mass := sum(each.mass for each in found)):
        raise DataError(
            "Every row is all zeros, or has no weight, so none has a direction for --distance cosine. "
            "Select other features, or use --distance euclidean."
        )
    spreads = {name: spread for name, term in numbers.items() if (spread := pooled(name, term, found))}
    rows = sum(aggregates.count(kept.where(part.filters), each.kept) for part, each in measured)
    for weight in weights:
        kept = kept.weighted(weight)
    return replace(
        summary,
        join=kept,
        parts=tuple(part for part, each in measured if each.mass),
        rows=summary.rows if zeros.filled else rows,
        dropped=summary.dropped + (0 if zeros.filled else zeros.rows),
        moments=replace(summary.moments, mass=mass, peak=max(each.peak for each in found), spreads=spreads),
    )
