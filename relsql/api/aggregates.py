"""`Join.count`, `sum` and the other aggregates: interpret `by` and `box`, and name the result's columns."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from relsql.api.session import Session
from relsql.errors import ParameterError
from relsql.names import distinct_names, fold
from relsql.query.spec import Term
from relsql.sumprod import sql
from relsql.sumprod.statistics import aggregates
from relsql.sumprod.weighted_join import WeightedJoin

By = str | Sequence[str] | None
BoxLimits = Mapping[str, tuple[float | None, float | None]] | None
Arrays = dict[str, np.ndarray]


def count(session: Session, by: By, box: BoxLimits) -> int | Arrays:
    """Count the rows inside the box, in all or for each group of `by`."""
    if groups := grouping(session, by):
        return _result_columns(groups, aggregates.counts(_rows_in_box(session, box), groups), "count", "n")
    rows = aggregates.count(_rows_in_box(session, box))
    session.warn_if_approximate(rows)
    return rows


def statistic(
    session: Session, which: aggregates.Statistic, expression: str, by: By, box: BoxLimits
) -> float | Arrays | None:
    """Aggregate an expression over the rows inside the box. With no rows and no `by`, return None."""
    groups = grouping(session, by)
    result = aggregates.statistic(
        _rows_in_box(session, box), which, session.parsed.summands(expression), groups
    )
    if groups:
        return _result_columns(groups, result, which, "value")
    return float(result["value"][0]) if len(result["value"]) else None


def grouping(session: Session, by: By) -> dict[str, Term]:
    """Turn `by` into the terms to group on, under the SQL aliases g0, g1, ...

    A table's alias stands for all its columns and a row number, `row`, which keeps equal rows apart.
    """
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


def _rows_in_box(session: Session, box: BoxLimits) -> WeightedJoin:
    """Filter the join to the box. A name there means a selected column first, and otherwise SQL."""
    filters = []
    for name, limits in (box or {}).items():
        selected = [
            feature.value
            for feature in session.features
            if fold(feature.name) == fold(name) and feature.kind == "number"
        ]
        term = selected[0] if selected else session.parsed.number(name)
        low, high = _box_limits(name, limits)
        filters.append(term.wrap(f"({{}} >= {sql.number(low)} AND {{}} < {sql.number(high)})"))
    return session.weighted_join.where(filters)


def _box_limits(name: str, limits: Any) -> tuple[float, float]:
    """Check one `(low, high)` pair of a box, and replace None by an infinity."""
    try:
        low, high = limits
        low = -math.inf if low is None else float(low)
        high = math.inf if high is None else float(high)
    except (TypeError, ValueError):
        low = high = math.nan
    if math.isnan(low) or math.isnan(high):
        raise ParameterError(f"The box's limits for {name} must be two numbers or Nones, not {limits!r}.")
    return low, high


def _result_columns(groups: Mapping[str, Term], result: Arrays, name: str, column: str) -> Arrays:
    """Return the groups' columns under the user's labels, and then `result[column]` under `name`."""
    name, *labels = distinct_names([name, *(term.label for term in groups.values())])
    return {label: result[key] for label, key in zip(labels, groups, strict=True)} | {name: result[column]}
