"""Translate a Spark view that means the same in DuckDB, so that its join can be inlined, not computed."""

from collections.abc import Iterator
from typing import Any

import sqlglot
from sqlglot import exp

from relsql.engines.spark.translate.statement import STRUCTURE

# Syntax that means the same in Spark and DuckDB.
_PORTABLE = {
    *STRUCTURE,
    *(exp.Join, exp.With, exp.Star, exp.Literal, exp.Neg, exp.Add, exp.Mul, exp.Sqrt, exp.Exp, exp.Pow),
    *(exp.Lower, exp.Upper, exp.DataType),
}


def wrappers(plan: Any) -> Iterator[Any]:
    """Yield an analysed plan, then the plan inside each alias or view that wraps it, outermost first."""
    yield plan
    while plan.nodeName() in ("SubqueryAlias", "View"):
        plan = plan.child()
        yield plan


def definition(plan: Any) -> tuple[str | None, tuple[str, ...]]:
    """Return a view's SELECT in DuckDB's dialect, and the catalog and schema in which it was created.

    The SELECT is None if the plan is not a view created in SQL, or if it cannot be translated safely.
    """
    view = next((each.desc() for each in wrappers(plan) if each.nodeName() == "View"), None)
    if view is None or view.viewText().isEmpty():
        return None, ()
    home = view.viewCatalogAndNamespace()
    # A temporary view reads temporary views before tables, which a qualified name would not find.
    temporary = view.identifier().database().isEmpty() or not view.viewReferredTempViewNames().isEmpty()
    place = () if temporary else tuple(home.apply(i) for i in range(home.size()))
    return portable(view.viewText().get()), place


def portable(text: str) -> str | None:
    """Translate a Spark SELECT to DuckDB's dialect. Return None if that might change its meaning."""
    try:
        select = sqlglot.parse_one(text, read="spark")
    except sqlglot.errors.SqlglotError:
        return None
    return select.sql("duckdb", identify=True) if all(map(_is_portable, select.walk())) else None


def _is_portable(node: exp.Expr) -> bool:
    """Tell whether one node of a syntax tree means the same in Spark and DuckDB."""
    if isinstance(node, exp.Cast):
        return node.is_type("double") or (node.this.is_string and node.is_type("date"))
    if isinstance(node, exp.Div):  # Spark's quotient of decimals is rounded, and by zero it is NULL
        return node.expression.is_number and "e" in node.expression.name.lower()
    if isinstance(node, exp.Star) and isinstance(node.parent, exp.Select):  # Spark reorders USING's columns
        merged = any(join.method or join.args.get("using") for join in node.parent.args.get("joins") or ())
        return not merged and not any(node.args.values())
    return type(node) in _PORTABLE
