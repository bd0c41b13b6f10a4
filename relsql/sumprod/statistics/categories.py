"""Text features. A row's category is one small integer, which says which 0/1 coordinate is 1."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from shlex import quote

from relsql import limits
from relsql.errors import DataError
from relsql.names import literal
from relsql.query.spec import Feature, Term
from relsql.sumprod import sql
from relsql.sumprod.passing import MessagePass
from relsql.sumprod.weighted_join import WeightedJoin

_FEW_CATEGORIES = 50  # so many are plausible even in a join with hardly more rows

Shares = dict[str | None, float]
"""Each value's share of the join, in sorted order with NULL last."""


def shares(
    join: WeightedJoin,
    features: Sequence[Feature],
    rows: int,
    known: Mapping[str, Sequence[str | None]] | None,
) -> dict[str, Shares]:
    """The categories of each text feature, with their shares of the join's weight.

    `known` holds a model's categories, by feature. If it is given, only those are listed.
    """
    found = {}
    for feature in (each for each in features if each.kind == "category"):
        if known:
            levels = known[feature.name]
            weights = _weights(join, coded(feature.value, levels, 0))
            by_value = {value: weights.get(code, 0.0) for code, value in enumerate(levels)}
        else:
            weights = _weights(join, feature.value)
            _check_not_identifier(feature.name, len(weights), rows)
            by_value = {value: weights[value] for value in sorted(weights, key=lambda v: (v is None, v))}
        mass = sum(weights.values())
        found[feature.name] = {value: weight / mass for value, weight in by_value.items()}
    width = len(features) + sum(len(each) - 1 for each in found.values())
    if width > limits.FEATURES:
        raise DataError(
            f"The categories make {width:,} features, over the limit of {limits.FEATURES:,}. Select fewer."
        )
    return found


def coded(text: Term, levels: Sequence[str | None], position: int) -> Term:
    """The term for a text's position in `levels`, which is `len(levels)` for any other text."""
    alias = f"_d{position}"
    rows = [(f"CAST({literal(value)} AS TEXT)", str(code)) for code, value in enumerate(levels)]
    codes = sql.values(["__value", "__code"], rows, alias)
    lookup = f"LEFT JOIN {codes} ON {alias}.__value IS NOT DISTINCT FROM {text.sql}"
    return replace(text, sql=f"coalesce({alias}.__code, {len(levels)})", joins=(*text.joins, lookup))


def _weights(join: WeightedJoin, term: Term) -> dict:
    """The join's weight for each value of the term. It stops one value past the limit on categories."""
    with join.workspace.scope():
        totals = MessagePass(join, by={"g0": term}).result()
        return dict(join.workspace.rows(f"{totals}\nLIMIT {limits.CATEGORIES + 1}"))


def _check_not_identifier(name: str, values: int, rows: int) -> None:
    if values > limits.CATEGORIES or (values > _FEW_CATEGORIES and values > rows / 2):
        many = f"over {limits.CATEGORIES:,}" if values > limits.CATEGORIES else f"{values:,}"
        raise DataError(
            f'"{name}" has {many} distinct values in {rows:,} rows, so it looks like an identifier and not a '
            f"category. Carry it along with --id {quote(name)}, group its values with CASE, "
            "or cast it if it is a number."
        )
