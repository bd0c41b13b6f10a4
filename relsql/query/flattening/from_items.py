"""One FROM item, both ways: as a query that may be opened up, and as one table."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from sqlglot import exp

from relsql.engines.base import ROW_ID, Column, Engine, Relation
from relsql.names import distinct_names, fold, quoted
from relsql.query.binding.table_names import Cte, Names, Standalone, is_named, standalone
from relsql.query.flattening.clauses import is_bracketed_join
from relsql.query.parsing.parse import parse_view, shown, unwrapped, written

_PLAIN = {"this", "db", "catalog", "alias"}
_RESERVED = re.compile(rf"{ROW_ID}|__o\d+", re.IGNORECASE)


@dataclass(frozen=True)
class Item:
    alias: str
    whole: Callable[[Engine], Relation]
    body: exp.Expr | None
    """The query behind it, unless that must not be opened up."""
    names: Names
    """What the body can see."""
    headings: Sequence[str] = ()
    """Names that replace those of the body's first columns."""


def from_item(node: exp.Expr, names: Names) -> Item:
    # An unaliased table function goes by its own name.
    alias = (
        node.alias or (node.name if is_named(node) else shown(node).partition("(")[0].strip()) or "subquery"
    )
    plain = not any(value for key, value in node.args.items() if key not in _PLAIN)
    if plain and isinstance(node, exp.Table) and is_named(node):
        return _named(alias, names.find(node), names)
    body = None
    if plain and isinstance(node, exp.Subquery):
        body = _star(exp.Subquery(this=node.this.copy())) if is_bracketed_join(node) else unwrapped(node.this)
    return Item(
        alias,
        lambda engine: _computed(engine, alias, standalone(_star(node.copy()), names)),
        body,
        names.deeper(names.depth) if body else names,
    )


def without_reserved_names(relation: Relation) -> Relation:
    """The generated SQL puts columns of its own, such as __row, beside a table's."""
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


def _named(alias: str, found: Cte | Relation, names: Names) -> Item:
    if isinstance(found, Cte):
        body = None if found.recursive or found.node.args.get("materialized") else unwrapped(found.node.this)
        inner, headings = found.names.deeper(names.depth), found.node.alias_column_names
        return Item(alias, lambda engine: _computed(engine, alias, found.alone), body, inner, headings)
    if not (found.definition and (body := parse_view(found.definition))):
        return Item(alias, lambda _: found, None, names)
    inner = Names(names.catalog, home=found.home).deeper(names.depth)
    return Item(alias, lambda _: found, unwrapped(body), inner, [column.name for column in found.columns])


def _star(source: exp.Expr) -> exp.Select:
    return exp.Select(expressions=[exp.Star()], from_=exp.From(this=source))


def _computed(engine: Engine, alias: str, alone: Standalone) -> Relation:
    sql = written(alone.query)
    described = engine.describe(sql)
    titles = distinct_names(name for name, _ in alone.origins)
    origins = {fold(title): origin for title, (_, origin) in zip(titles, alone.origins, strict=True)}
    columns = [
        _inheriting(replace(column, name=name), origins.get(fold(name)))
        for column, name in zip(described, distinct_names(each.name for each in described), strict=True)
    ]
    return Relation(alias, f"({sql})", tuple(columns))


def _inheriting(column: Column, origin: Column | None) -> Column:
    """A guessed type stays a guess, though the values as written are left behind."""
    if origin is None:
        return column
    return replace(column, text=column.name if origin.text else None, problem=origin.problem)
