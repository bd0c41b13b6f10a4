"""`Join.count`, `sum` and the like: read `by` and `box`, and shape the result."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from relsql.api.session import Session
from relsql.errors import ParameterError
from relsql.names import distinct_names
from relsql.query.spec import Term
from relsql.sumprod import sql
from relsql.sumprod.statistics import aggregates
from relsql.sumprod.weighted_join import WeightedJoin

By = str | Sequence[str] | None
BoxLimits = Mapping[str, tuple[float | None, float | None]] | None
Arrays = dict[str, np.ndarray]


def count(session: Session, by: By, box: BoxLimits) -> int | Arrays:
    if groups := grouping(session, by):
        return _table(groups, aggregates.counts(_inside(session, box), groups), "count", "n")
    rows = aggregates.count(_inside(session, box))
    session.warn_if_approximate(rows)
    return rows


def statistic(
    session: Session, which: aggregates.Statistic, expression: str, by: By, box: BoxLimits
) -> float | Arrays | None:
    """None over no rows, as in SQL."""
    groups = grouping(session, by)
    result = aggregates.statistic(_inside(session, box), which, session.parsed.summands(expression), groups)
    if groups:
        return _table(groups, result, which, "value")
    return float(result["value"][0]) if len(result["value"]) else None


def grouping(session: Session, by: By) -> dict[str, Term]:
    """The groups' columns, labelled. A table's rows are shown whole, and told apart by `row`."""
    if not by:
        return {}
    if isinstance(by, str) and session.parsed.has_table(by):
        table = session.parsed.table(by)
        terms = [Term(table, session.weighted_join.row_id(table).sql, "row"), *session.parsed.columns(table)]
    else:
        terms = [each.raw for each in session.parsed.expressions([by] if isinstance(by, str) else by)]
    if len({term.table for term in terms}) > 1:
        raise ParameterError("`by` must read one table only. Group by each table in a call of its own.")
    return {f"g{position}": term for position, term in enumerate(terms)}


def _inside(session: Session, box: BoxLimits) -> WeightedJoin:
    filters = []
    for name, limits in (box or {}).items():
        named = [
            feature.value for feature in session.features if feature.name == name and feature.kind == "number"
        ]
        term, (low, high) = named[0] if named else session.parsed.number(name), _limits(name, limits)
        filters.append(term.wrap(f"({{}} >= {sql.number(low)} AND {{}} < {sql.number(high)})"))
    return session.weighted_join.where(filters)


def _limits(name: str, limits: Any) -> tuple[float, float]:
    try:
        low, high = (
            default if each is None else float(each)
            for each, default in zip(limits, (-math.inf, math.inf), strict=True)
        )
    except (TypeError, ValueError):
        low = high = math.nan
    if math.isnan(low) or math.isnan(high):
        raise ParameterError(f"The box's limits for {name} must be two numbers or Nones, not {limits!r}.")
    return low, high


def _table(groups: Mapping[str, Term], result: Arrays, name: str, column: str) -> Arrays:
    name, *labels = distinct_names([name, *(term.label for term in groups.values())])
    return {label: result[key] for label, key in zip(labels, groups, strict=True)} | {name: result[column]}
