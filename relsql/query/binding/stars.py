"""Expand the select-list items that stand for several columns: `*`, `COLUMNS(...)` and `* LIKE`."""

from collections.abc import Callable, Sequence
from functools import partial

import duckdb
from sqlglot import exp

from relsql.names import fold, quoted
from relsql.query.binding.scope import NamedExpression, Scope
from relsql.query.parsing.parse import Unfactorisable, shown, to_sql


def expanded(item: exp.Expr, scope: Scope, bind: Callable[[exp.Expr], exp.Expr]) -> list[NamedExpression]:
    """The columns of `*`, or of `table.*` for a table in `scope`, after its EXCLUDE, RENAME and REPLACE."""
    star, columns = item, scope.visible
    if isinstance(item, exp.Column) and (binding := scope.binding(item.table)):
        star, columns = item.this, binding.columns
    if any(value for key, value in star.args.items() if key not in ("except_", "replace", "rename")):
        raise Unfactorisable(f"{shown(item)} picks columns by pattern")
    matches = partial(_matches, scope, columns)
    excluded = {key for node in star.args.get("except_") or () for key in matches(node)}
    names = {key: node.alias for node in star.args.get("rename") or () for key in matches(node.this)}
    values = {
        key: bind(node.this) for node in star.args.get("replace") or () for key in matches(node.args["alias"])
    }
    return [
        NamedExpression(names.get(id(c), c.name), values.get(id(c), c.used().value))
        for c in columns
        if id(c) not in excluded
    ]


def _matches(scope: Scope, columns: tuple[NamedExpression, ...], node: exp.Expr) -> list[int]:
    """The `id` of each column that an entry of EXCLUDE, RENAME or REPLACE names."""
    parts = [part.name for part in node.parts] if isinstance(node, exp.Column) else [node.name]
    exact = scope.qualified(parts)
    if exact:
        found = [id(column) for column in columns if column is exact[0]]
    else:
        found = [id(column) for column in columns if fold(column.name) == fold(parts[0])]
    if not found and not exact:
        raise Scope(scope.bindings, columns).unknown(parts)
    # Refuse two cases in which DuckDB's * gains or loses another column: a qualified name for a column
    # that USING merged, and a REPLACE of a name that two tables have.
    merged = exact and found and columns is scope.visible and scope.is_merged(parts[-1])
    replaced_by_merge = exact and not found and columns is scope.visible
    if merged or replaced_by_merge or (len(found) > 1 and node.arg_key == "alias"):
        raise Unfactorisable(f"* changes {shown(node)}, which two tables have")
    return found


def pattern_in(item: exp.Expr) -> exp.Expr | None:
    """The pattern of a select-list item that is repeated for each column picked, or None if it has none.

    A pattern that is renamed, unpacked or inside a subquery does not count: the engine computes such a query.
    """
    if isinstance(item, exp.Like | exp.ILike | exp.SimilarTo | exp.Glob) and isinstance(item.this, exp.Star):
        return None if any(item.this.args.values()) else item
    patterns = list(item.find_all(exp.Columns))
    if not patterns or item.alias or item.find(exp.Query) or patterns[0].args.get("unpack"):
        return None
    return patterns[0] if all(each == patterns[0] for each in patterns) else None


def picked(pattern: exp.Expr, columns: Sequence[NamedExpression]) -> list[NamedExpression]:
    """The columns that the pattern picks, in DuckDB's order. DuckDB is asked, about their names alone."""
    names = {fold(column.name): column.name for column in columns}
    nulls = ", ".join(f"NULL AS {quoted(name)}" for name in names.values())
    try:
        with duckdb.connect(config={"threads": 1, "enable_external_access": False}) as connection:
            chosen = connection.sql(f"SELECT {to_sql(pattern)} FROM (SELECT {nulls})").columns
    except duckdb.Error:
        chosen = []
    found = [column for name in chosen for column in columns if fold(column.name) == fold(name)]
    # If two tables have a column of one name, only the engine knows their order.
    if not chosen or len(found) != len(chosen):
        raise Unfactorisable(f"{shown(pattern)} picks columns by pattern")
    return found
