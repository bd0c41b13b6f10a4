"""`Join.count`, `sum` and the other aggregates: interpret `by` and `box`, and name the result's columns."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from relsql import limits
from relsql.api.session import Session
from relsql.errors import ParameterError
from relsql.names import distinct_names, fold, matching
from relsql.query.spec import Term
from relsql.sumprod import scan, sql
from relsql.sumprod.statistics import aggregates

By = str | Sequence[str] | None
BoxLimits = Mapping[str, tuple[float | None, float | None]] | None
Arrays = dict[str, np.ndarray]


def count(session: Session, by: By, box: BoxLimits) -> int | Arrays:
    """Count the rows inside the box, in all or for each group of `by`."""
    groups, filters = grouping(session, by), _box_filters(session, box)
    if not (groups or filters):
        return session.count(session.plan(merged_rows=limits.COUNTED_ROWS))
    terms = [*groups.values(), *filters]
    join = session.exact_plan(terms, "A count with by or box", limits.PREDICT_ROWS).where(filters)
    if groups:
        return _result_columns(groups, aggregates.counts(join, groups), "count", "n")
    return session.count(join)


def statistic(
    session: Session, which: aggregates.Statistic, expression: str, by: By, box: BoxLimits
) -> float | Arrays | None:
    """Aggregate an expression over the rows inside the box. With no rows and no `by`, return None."""
    groups, filters = grouping(session, by), _box_filters(session, box)
    summands = session.parsed.summands(expression)
    join = session.exact_plan(
        [*groups.values(), *filters, *(each.value for each in summands)], which, limits.PREDICT_ROWS
    )
    result = aggregates.statistic(join.where(filters), which, summands, groups)
    if groups:
        return _result_columns(groups, result, which, "value")
    return float(result["value"][0]) if len(result["value"]) else None


def grouping(session: Session, by: By) -> dict[str, Term]:
    """Turn `by` into the terms to group on, under the SQL aliases g0, g1, ...

    A table's alias stands for all its columns and a row number, `row`, which keeps equal rows apart.
    """
    if not by:
        return {}
    if isinstance(by, str) and not matching(by, (feature.name for feature in session.features)):
        session.require_table(by)
    if isinstance(by, str) and session.parsed.has_table(by):
        table = session.parsed.table(by)
        terms = [
            Term(table, scan.row_id(session.parsed.query, table).sql, "row"),
            *session.parsed.columns(table),
        ]
    else:
        terms = [each.raw for each in session.parsed.expressions([by] if isinstance(by, str) else by)]
    if len({table for term in terms for table in term.tables}) > 1:
        raise ParameterError("`by` must read one table only. Group by each table in a call of its own.")
    return {f"g{position}": term for position, term in enumerate(terms)}


def _box_filters(session: Session, box: BoxLimits) -> list[Term]:
    """The filters that keep the rows in the box. A name there is a selected column, or else SQL."""
    filters = []
    for name, ends in (box or {}).items():
        selected = [
            feature.value
            for feature in session.features
            if fold(feature.name) == fold(name) and feature.kind == "number"
        ]
        term = selected[0] if selected else session.parsed.number(name)
        low, high = _box_limits(name, ends)
        filters.append(term.wrap(f"({{}} >= {sql.number(low)} AND {{}} < {sql.number(high)})"))
    return filters


def _box_limits(name: str, ends: Any) -> tuple[float, float]:
    """Check one `(low, high)` pair of a box, and replace None by an infinity."""
    try:
        low, high = ends
        low = -math.inf if low is None else float(low)
        high = math.inf if high is None else float(high)
    except (TypeError, ValueError):
        low = high = math.nan
    if math.isnan(low) or math.isnan(high):
        raise ParameterError(f"The box's limits for {name} must be two numbers or Nones, not {ends!r}.")
    return low, high


def _result_columns(groups: Mapping[str, Term], result: Arrays, name: str, column: str) -> Arrays:
    """Return the groups' columns under the user's labels, and then `result[column]` under `name`."""
    name, *labels = distinct_names([name, *(term.label for term in groups.values())])
    return {label: result[key] for label, key in zip(labels, groups, strict=True)} | {name: result[column]}
