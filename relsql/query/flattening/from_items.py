"""Describe a FROM item in two ways: as a query that may be inlined, and as a single relation."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from sqlglot import exp

from relsql.engines.base import ROW_ID, Column, Engine, Relation
from relsql.names import distinct_names, fold, quoted
from relsql.query.binding.table_names import (
    Cte,
    SelfContainedQuery,
    TableScope,
    default_alias,
    is_named,
    self_contained,
)
from relsql.query.flattening.clauses import is_bracketed_join
from relsql.query.parsing.parse import parse_view, select_all, shown, to_sql, unwrapped

_PLAIN = {"this", "db", "catalog", "alias"}  # the parts of an item with no PIVOT, sample or the like
_RESERVED = re.compile(rf"{ROW_ID}|__o\d+", re.IGNORECASE)


@dataclass(frozen=True)
class FromItem:
    """A table, view, CTE, subquery or table function in a FROM clause."""

    alias: str
    as_relation: Callable[[Engine], Relation]
    """Builds the item as a single relation, for when it is not inlined."""
    body: exp.Expr | None
    """The query that defines the item. None if there is none, or if it must not be inlined."""
    names: TableScope
    """The tables and CTEs that `body` can refer to."""
    column_aliases: Sequence[str] = ()
    """Names that replace those of the first columns of `body`."""


def from_item(node: exp.Expr, names: TableScope) -> FromItem:
    """Describe the FROM item `node`, looking its name up in `names` if it has one."""
    # A table function with no alias goes by the function's name.
    own_name = node.name if is_named(node) else shown(node).partition("(")[0].strip()
    alias = node.alias or own_name or "subquery"
    plain = not any(value for key, value in node.args.items() if key not in _PLAIN)
    if plain and isinstance(node, exp.Table) and is_named(node):
        found = names.find(node)
        return _from_name(node.alias or default_alias(node, found), found, names)
    body: exp.Expr | None = None
    if plain and isinstance(node, exp.Subquery):
        if is_bracketed_join(node):
            body = select_all(exp.Subquery(this=node.this.copy()))
        else:
            body = unwrapped(node.this)
    return FromItem(
        alias,
        lambda engine: subquery_relation(engine, alias, self_contained(select_all(node.copy()), names)),
        body,
        names.deeper(names.depth) if body else names,
    )


def without_reserved_names(relation: Relation) -> Relation:
    """The relation with any column renamed whose name, such as __row, generated SQL uses for its own."""
    taken = [column.name for column in relation.columns]
    if not (clashes := [name for name in taken if _RESERVED.fullmatch(name)]):
        return relation
    safe = dict(zip(clashes, distinct_names([*taken, *clashes])[len(taken) :], strict=True))
    renames = ", ".join(f"{quoted(old)} AS {quoted(new)}" for old, new in safe.items())
    columns = tuple(
        replace(
            column, name=safe.get(column.name, column.name), text=safe.get(column.text or "", column.text)
        )
        for column in relation.columns
    )
    return Relation(relation.name, f"(SELECT * RENAME ({renames}) FROM {relation.sql} AS r)", columns)


def _from_name(alias: str, found: Cte | Relation, names: TableScope) -> FromItem:
    """The item for a name that resolved to a CTE, a view or a table."""
    if isinstance(found, Cte):
        body = None if found.recursive or found.node.args.get("materialized") else unwrapped(found.node.this)
        inner, column_aliases = found.names.deeper(names.depth), found.node.alias_column_names
        return FromItem(
            alias,
            lambda engine: subquery_relation(engine, alias, found.as_query),
            body,
            inner,
            column_aliases,
        )
    if not (found.definition and (body := parse_view(found.definition))):
        return FromItem(alias, lambda _: found, None, names)
    inner = TableScope.inside_view(names.catalog, found).deeper(names.depth)
    return FromItem(alias, lambda _: found, unwrapped(body), inner, [column.name for column in found.columns])


def subquery_relation(engine: Engine, alias: str, resolved: SelfContainedQuery) -> Relation:
    """A subquery as a relation that the engine computes, with its columns described."""
    sql = to_sql(resolved.query)
    described = engine.describe(sql)
    output_names = distinct_names(name for name, _ in resolved.origins)
    origins = {
        fold(output_name): origin
        for output_name, (_, origin) in zip(output_names, resolved.origins, strict=True)
    }
    columns = [
        _with_origin(replace(column, name=name), origins.get(fold(name)))
        for column, name in zip(described, distinct_names(each.name for each in described), strict=True)
    ]
    return Relation(alias, f"({sql})", tuple(columns))


def _with_origin(column: Column, origin: Column | None) -> Column:
    """A subquery's column, marked as guessed or doubtful if the stored column `origin` behind it is.

    The subquery does not pass on the values as they were written, so the column serves as its own text.
    """
    if origin is None:
        return column
    return replace(column, text=column.name if origin.text else None, problem=origin.problem)
