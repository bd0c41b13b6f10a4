"""A Spark view's text in DuckDB's dialect, where that is sure to mean the same."""

from collections.abc import Iterator
from typing import Any

import sqlglot
from sqlglot import exp

from relsql.engines.spark.translate.statement import STRUCTURE

_NEUTRAL = {
    *STRUCTURE,
    *(exp.Join, exp.With, exp.Star, exp.Literal, exp.Neg, exp.Add, exp.Mul, exp.Sqrt, exp.Exp, exp.Pow),
    *(exp.Lower, exp.Upper, exp.DataType),
}


def wrappers(plan: Any) -> Iterator[Any]:
    """An analysed plan, then what is under each of its aliases and views."""
    yield plan
    while plan.nodeName() in ("SubqueryAlias", "View"):
        plan = plan.child()
        yield plan


def definition(plan: Any) -> tuple[str | None, tuple[str, ...]]:
    """The SELECT behind a view made in SQL, and the catalog and schema in which it was made."""
    view = next((each.desc() for each in wrappers(plan) if each.nodeName() == "View"), None)
    if view is None or view.viewText().isEmpty():
        return None, ()
    home = view.viewCatalogAndNamespace()
    # A temporary view reads temporary views before tables, which a qualified name would not find.
    temporary = view.identifier().database().isEmpty() or not view.viewReferredTempViewNames().isEmpty()
    place = () if temporary else tuple(home.apply(i) for i in range(home.size()))
    return portable(view.viewText().get()), place


def portable(text: str) -> str | None:
    """None if a function or cast in it might change its meaning. Spark then computes the view itself."""
    try:
        select = sqlglot.parse_one(text, read="spark")
    except sqlglot.errors.SqlglotError:
        return None
    return select.sql("duckdb", identify=True) if all(map(_is_neutral, select.walk())) else None


def _is_neutral(node: exp.Expr) -> bool:
    if isinstance(node, exp.Cast):
        return node.is_type("double") or (node.this.is_string and node.is_type("date"))
    if isinstance(node, exp.Div):  # Spark's quotient of decimals is rounded, and by zero it is NULL
        return node.expression.is_number and "e" in node.expression.name.lower()
    if isinstance(node, exp.Star) and isinstance(node.parent, exp.Select):  # Spark reorders USING's columns
        merged = any(join.method or join.args.get("using") for join in node.parent.args.get("joins") or ())
        return not merged and not any(node.args.values())
    return type(node) in _NEUTRAL
