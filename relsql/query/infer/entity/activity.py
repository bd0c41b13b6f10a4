"""Measure an entity by the rows that refer to it: how many, how much, and how recent."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from relsql.engines.base import ForeignKey
from relsql.names import distinct_names, fold
from relsql.query import types
from relsql.query.infer import names
from relsql.query.infer.entity.columns import Profile, profiles, typical
from relsql.query.infer.entity.draft import Draft, group_by
from relsql.query.infer.entity.referrers import Path
from relsql.query.infer.entity.schema import Schema
from relsql.query.infer.write import column, condition, name

_LEAST_PRESENT = 0.5  # share of a table's rows that must have the amount or date that stands for them
_SECONDS_A_DAY = 86_400

# What a column's name says of its numbers. A word may also end a longer one, as in "totalprice".
_MONEY = ("total", "amount", "revenue", "sales", "spend", "spent", "paid", "salary", "price", "cost", "value")
_QUANTITIES = ("quantity", "qty", "units", "distance", "duration", "minutes", "seconds", "hours", "points")
_LEVELS = ("rating", "score", "stars", "rate", "ratio", "percent", "pct", "discount", "temp", "temperature")
_POSITIONS = frozenset({"year", "stint", "rank", "position", "pos", "seq", "sequence", "line", "lat", "lon"})
_UNIT_PRICES = (("price",), ("unit", "price"), ("unitprice",), ("price", "each"), ("list", "price"))
# A date with one of these words is not when the row's event happened.
_OTHER_DATES = frozenset({"update", "updated", "modified", "birth", "due", "expiry", "expires", "end"})


@dataclass(frozen=True)
class _Aggregate:
    """A feature: its name, its SQL over a group of referring rows, and its value where there are none."""

    name: str
    sql: str
    default: str


def add_activity(draft: Draft, schema: Schema, paths: Sequence[Path], one_recency: bool) -> None:
    """Join one grouped CTE for each path to the entity, and select its aggregates.

    With `one_recency`, only the first table with a date says how recent. Many such features, on a large
    schema, would let an entity's era outweigh everything else.
    """
    dated: list[Path] = []
    with_money: list[Path] = []
    for path in paths:
        table = path[-1].table
        alias = table if len(path) > 1 else None
        # The entity's own columns say nothing of its activity.
        found = [] if table == draft.table else _usable_columns(schema, table)
        # The prices of an order's lines add up to its total, so they would only repeat that.
        amount = _amount(schema, found, alias, money=path[:1] not in with_money)
        if any(each.is_measure and _is_named(each, _MONEY) for each in found):
            with_money.append(path)
        recency = None if path[:1] in dated or (dated and one_recency) else _recency(found, alias)
        if recency:
            dated.append(path)
        aggregates = [_Aggregate("count", "count(*)", "0"), *filter(None, [amount, recency])]
        _join(draft, schema, path, _label(path, paths, draft.table), aggregates)


def _usable_columns(schema: Schema, table: str) -> list[Profile]:
    """The columns that vary and that most rows have. A date or a year counts even as part of a key."""
    keys = schema.key_columns(table)
    return [
        each
        for each in profiles(schema.values, table, text=False)
        if each.present >= _LEAST_PRESENT and each.low < each.high
        if each.kind == "date" or each.is_year or fold(each.column.name) not in keys
    ]


def _amount(schema: Schema, found: Sequence[Profile], alias: str | None, money: bool) -> _Aggregate | None:
    """The one aggregate that best says how much: of money, of a quantity, or of the first other measure."""
    measures = [each for each in found if each.is_measure and not _POSITIONS.intersection(each.words)]
    additive = [each for each in measures if not _is_named(each, _LEVELS)]
    sums = [each for word in _MONEY for each in additive if _is_named(each, [word])]
    quantities = [each for word in _QUANTITIES for each in additive if _is_named(each, [word])]
    counted = [each for each in quantities if _is_named(each, ("quantity", "qty", "units"))]
    if money and sums and counted and sums[0].words in _UNIT_PRICES:
        price = sums[0].sql(alias)
        if types.is_integer(sums[0].column.type):  # a product of two integers could overflow
            price = f"CAST({price} AS DOUBLE)"
        return _Aggregate("amount", f"sum({counted[0].sql(alias)} * {price})", "0")
    levels = [each for each in measures if each not in additive]
    ranked = [*(sums if money else ()), *quantities, *levels, *additive]
    if not ranked:
        return None
    best = ranked[0]
    if best in levels:
        return _Aggregate(f"mean_{best.short_name}", f"avg({best.sql(alias)})", typical(schema.values, best))
    return _Aggregate(best.short_name, f"sum({best.sql(alias)})", "0")


def _recency(found: Sequence[Profile], alias: str | None) -> _Aggregate | None:
    """The time from an entity's last row to the table's last. With no row, it is longer than any other."""
    dates = [each for each in found if each.kind == "date" and not _OTHER_DATES.intersection(each.words)]
    years = [each for each in found if each.is_year and not _OTHER_DATES.intersection(each.words)]
    if not (dates or years):
        return None
    best = (dates or years)[0]
    own, latest = f"max({best.sql(alias)})", f"(SELECT max({best.sql()}) FROM {name(best.table)})"
    if not dates:
        return _Aggregate("years_since_last", f"{latest} - {own}", str(round(best.high - best.low) + 1))
    span = math.ceil((best.high - best.low) / _SECONDS_A_DAY)
    return _Aggregate("days_since_last", f"date_diff('day', {own}, {latest})", str(span + 1))


def _is_named(profile: Profile, endings: Sequence[str]) -> bool:
    return any(word.endswith(tuple(endings)) for word in profile.words)


def _label(path: Path, paths: Sequence[Path], entity: str) -> str:
    """What the names of a path's features start with: its table, and the role of a link that needs one."""
    links = {link for each in paths for link in each}

    def needs_role(link: ForeignKey) -> bool:
        alike = sum((other.table, other.target) == (link.table, link.target) for other in links)
        return alike > 1 or link.table == entity

    return "_by_".join([path[-1].table, *(names.role(link.columns[0]) for link in path if needs_role(link))])


def _join(draft: Draft, schema: Schema, path: Path, label: str, aggregates: Sequence[_Aggregate]) -> None:
    """Group the path's rows by the entity's key in a CTE, join that, and select its aggregates."""
    first, last = path[0], path[-1]
    keys, grouping = group_by(schema.values, first, first.table if len(path) > 1 else None)
    clauses = [f"FROM {name(last.table)}"]
    if len(path) > 1:
        clauses.append(f"JOIN {name(first.table)} ON {condition(last)}")
    inner = distinct_names([*first.columns, *(each.name for each in aggregates)])[len(keys) :]
    items = [f"{each.sql} AS {name(output)}" for each, output in zip(aggregates, inner, strict=True)]
    alias = draft.alias(f"{label}_stats")
    draft.define(alias, [*keys, *items], [*clauses, grouping])
    draft.left_join(alias, alias, condition(first, alias, draft.table))
    draft.links += path
    for each, output in zip(aggregates, inner, strict=True):
        draft.select(f"coalesce({column(alias, output)}, {each.default})", f"{label}_{each.name}")
