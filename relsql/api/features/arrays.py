"""Columns of numeric arrays, such as embeddings. Each element is a feature."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from shlex import quote

from relsql import limits
from relsql.api.session import Session
from relsql.errors import DataError, QueryError, SourceError
from relsql.model.model import Element
from relsql.query import types
from relsql.query.spec import Feature, Term
from relsql.sumprod import scan, semirings, sql
from relsql.sumprod.statistics import aggregates
from relsql.sumprod.statistics.diagnose import empty_join


@dataclass(frozen=True, kw_only=True)
class ElementFeature(Feature):
    """One element of a column of arrays. Its `type` is the element's, and `raw` is the whole array."""

    element: Element


def element_of(feature: Feature) -> Element | None:
    return feature.element if isinstance(feature, ElementFeature) else None


def column_name(feature: Feature) -> str:
    """The name of the selected column that the feature is, or is an element of."""
    return feature.element.column if isinstance(feature, ElementFeature) else feature.name


def element_feature(session: Session, column: Feature, element: Element) -> Feature:
    """The feature for one element of a column of numeric arrays. It is NULL where the array is."""
    element_type = types.numeric_element(column.type)
    assert element_type
    conversion = f"CAST(list_extract({{}}, {element.position}) AS DOUBLE)"
    value = _as_list(session, column).wrap(conversion)
    return ElementFeature(
        element.name, "number", element_type, column.raw, value, conversion=conversion, element=element
    )


def _as_list(session: Session, column: Feature) -> Term:
    """The arrays as a term that costs nothing to repeat.

    In a filter or a CASE, DuckDB would compute an expression, or convert an ARRAY to a LIST, once for each
    element. A lateral subquery does that once for each row.
    """
    is_stored_list = not column.raw.sql.startswith("(") and not types.fixed_length(column.type)
    if is_stored_list or session.workspace.engine.distributed:
        return column.raw
    alias = f"_a{[each.name for each in session.features].index(column.name)}"
    once = f"CROSS JOIN LATERAL (SELECT CAST({column.raw.sql} AS DOUBLE[]) AS __elements) AS {alias}"
    return replace(column.raw, sql=f"{alias}.__elements", joins=(*column.raw.joins, once))


def expanded(session: Session, columns: Sequence[Feature]) -> tuple[Feature, ...]:
    """The columns, with each one of numeric arrays replaced by its elements."""
    features: list[Feature] = []
    for column in columns:
        if not types.numeric_element(column.type):
            features.append(column)
            continue
        length = common_length(session, column)
        if not length:
            raise _without_elements(session, column)
        if (width := len(features) + length) > limits.FEATURES:
            raise QueryError(
                f'With the {length:,} elements of "{column.name}" there are {width:,} features, over the '
                f"limit of {limits.FEATURES:,}. Select fewer, or a slice of the array."
            )
        features += [
            element_feature(session, column, Element(column.name, i + 1, length)) for i in range(length)
        ]
    names = {column.name for column in columns}
    for name in (each.name for each in features if element_of(each) and each.name in names):
        raise QueryError(f'"{name}" names both a column and an element of an array. Rename the column.')
    return tuple(features)


def common_length(session: Session, column: Feature) -> int | None:
    """The length of all of a column's arrays in the join, or None if it has none. Refuses unequal lengths."""
    if column.problem:
        raise SourceError(column.problem)
    if column.raw not in session.array_lengths:
        session.array_lengths[column.raw] = types.fixed_length(column.type) or _measured(session, column)
    return session.array_lengths[column.raw]


def _measured(session: Session, column: Feature) -> int | None:
    """Scan the column's own table, and only if its lengths differ see which of them are in the join."""
    length, query = column.raw.wrap("CAST(array_length({}) AS DOUBLE)"), session.parsed.query
    low = high = None
    if not length.inputs and not query.tables[length.table].materialised:
        rows = sql.nested(scan.scan(query, length.table, {"v0": length}))
        [(low, high)] = session.workspace.rows(f"SELECT min(v0) AS low, max(v0) AS high FROM {rows} AS r")
    if low is None or low != high:
        low, high = _extremes_in_join(session, length)
    if low != high:
        raise DataError(
            f'The arrays of "{column.name}" differ in length, from {low:,.0f} to {high:,.0f} elements, and '
            "each element is a feature. Keep one length with WHERE array_length(...) = "
            f"{high:.0f}, or carry the column along with --id {quote(column.name)}."
        )
    return None if low is None else int(low)


def _extremes_in_join(session: Session, length: Term) -> tuple[float | None, float | None]:
    with session.aside():
        join = session.exact_plan([length], f'The length of "{length.label}"', limits.PREDICT_ROWS)
        found = aggregates.evaluate(
            join.where([length.wrap("{} IS NOT NULL")]), semirings.extremes({"v0": length})
        )
    return found.get("low"), found.get("high")


def _without_elements(session: Session, column: Feature) -> Exception:
    if not aggregates.count(join := session.plan()):
        return empty_join(join)
    return DataError(f'"{column.name}" is NULL or an empty array in every row. Leave it out of the query.')
