"""Translate a Spark view that means the same in DuckDB, so that its join can be inlined, not computed."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import sqlglot
from sqlglot import exp

from relsql.engines.spark.translate.statement import STRUCTURE
from relsql.names import fold

# Syntax that means the same in Spark and DuckDB.
_PORTABLE = {
    *STRUCTURE,
    *(exp.Join, exp.With, exp.Star, exp.Literal, exp.Neg, exp.Add, exp.Mul, exp.Sqrt, exp.Exp, exp.Pow),
    *(exp.Lower, exp.Upper, exp.DataType),
}
_INTEGER = "(tinyint|smallint|int|bigint)"
# The conversions, as "from to", that Spark may add to an expression and that DuckDB would make alike.
_PORTABLE_CASTS = re.compile(
    rf"void .*|{_INTEGER} ({_INTEGER}|decimal.*|double)|decimal\S* (decimal.*|double)|date timestamp.*"
)
_FULL_DECIMAL = "decimal(38,"  # to fit a result in 38 digits, Spark may round it where DuckDB does not
_DATE_OR_TIME = {"date": r"\d{4}-\d\d-\d\d", "timestamp": r"\d{4}-\d\d-\d\d( \d\d:\d\d:\d\d(\.\d{1,6})?)?"}


def wrappers(plan: Any) -> Iterator[Any]:
    """Yield an analysed plan, then the plan inside each alias or view that wraps it, outermost first."""
    yield plan
    while plan.nodeName() in ("SubqueryAlias", "View"):
        plan = plan.child()
        yield plan


def description(plan: Any) -> Any:
    """Return Spark's catalog entry for a view that was created in SQL, or None for any other plan."""
    view = next((each.desc() for each in wrappers(plan) if each.nodeName() == "View"), None)
    return None if view is None or view.viewText().isEmpty() else view


def definition(plan: Any) -> tuple[str | None, tuple[str, ...]]:
    """Return a view's SELECT in DuckDB's dialect, and the catalog and schema in which it was created.

    The SELECT is None if the plan is not a view created in SQL, or if it cannot be translated safely.
    """
    if (view := description(plan)) is None or (select := portable_select(view.viewText().get())) is None:
        return None, ()
    home, conversions = tuple(_listed(view.viewCatalogAndNamespace())), _Conversions()
    outermost = next(each for each in wrappers(plan) if each.nodeName() == "View")
    if not home or not conversions.check_plan(outermost.child()) or not conversions.widen(select):
        return None, ()
    _qualify(select, home, temporary=_listed(view.viewReferredTempViewNames()))
    if select.find(exp.Star):
        # A view keeps the columns that its star listed at first, whatever its tables have gained since.
        names = _listed(view.viewQueryColumnNames())
        if len(set(map(fold, names))) != len(plan.schema().fieldNames()):
            return None, ()
        columns = [exp.column(exp.to_identifier(name)) for name in names]
        select = exp.select(*columns).from_(exp.Subquery(this=select))
    return select.sql("duckdb", identify=True), home


@dataclass
class _Conversions:
    """Checks the types in a view's analysed plan, since the same syntax converts them differently in DuckDB.

    The commonest difference is mended: Spark compares a FLOAT with 0.3 as a DOUBLE, and DuckDB as a FLOAT.
    """

    widened: set[str] = field(default_factory=set)
    """The case-folded names of the FLOAT columns that Spark converts to DOUBLE."""
    other: set[str] = field(default_factory=set)
    """The case-folded names of the columns of other types."""

    def check_plan(self, plan: Any) -> bool:
        """Tell whether every expression of the plan, outside the views that it reads, converts alike."""
        if plan.nodeName() == "View":
            return True
        if not all(self._check(each) for each in _listed(plan.expressions())):
            return False
        return all(self.check_plan(child) for child in _listed(plan.children()))

    def widen(self, select: exp.Expr) -> bool:
        """Write the conversions of FLOAT columns into the SELECT. Returns False if a name is in doubt."""
        for column in list(select.find_all(exp.Column)):
            passed_on = isinstance(column.parent, exp.Select | exp.Alias)
            if fold(column.name) in self.widened and not passed_on:
                column.replace(exp.cast(column.copy(), "DOUBLE"))
        return not self.widened & self.other

    def _check(self, node: Any) -> bool:
        kind, children = node.nodeName(), _listed(node.children())
        result = node.dataType().simpleString()
        if kind == "AttributeReference":
            if result != "float":
                self.other.add(fold(node.name()))
            return True
        rounds = result == "float" or (bool(children) and result.startswith(_FULL_DECIMAL))
        if kind == "Cast":
            alike = self._check_cast(children[0], result)
        else:
            alike = kind == "Alias" or not (rounds or kind == "StringRPad")  # Spark pads text for a CHAR(n)
        return alike and all(self._check(child) for child in children)

    def _check_cast(self, operand: Any, target: str) -> bool:
        source = operand.dataType().simpleString()
        if (source, target) == ("float", "double") and operand.nodeName() == "AttributeReference":
            self.widened.add(fold(operand.name()))
            return True
        if source == "string" and operand.nodeName() == "Literal":
            pattern = _DATE_OR_TIME.get(target.removesuffix("_ntz"), r"-?\d+")
            return target != "float" and bool(re.fullmatch(pattern, operand.toString()))
        return source == target or bool(_PORTABLE_CASTS.fullmatch(f"{source} {target}"))


def _qualify(select: exp.Expr, home: tuple[str, ...], temporary: list[Any]) -> None:
    """Complete each table's name with the view's catalog and schema, unless it means a temporary view."""
    local = {fold(".".join(_listed(name))) for name in temporary}
    local |= {fold(cte.alias) for cte in select.find_all(exp.CTE)}
    for table in select.find_all(exp.Table):
        if not table.catalog and fold(".".join(part.name for part in table.parts)) not in local:
            table.set("catalog", exp.to_identifier(home[0]))
            table.set("db", table.args.get("db") or exp.to_identifier(home[-1]))


def _listed(sequence: Any) -> list[Any]:
    """The items of a Scala sequence."""
    return [sequence.apply(index) for index in range(sequence.size())]


def portable_select(text: str) -> exp.Expr | None:
    """Parse a Spark SELECT. Return None if it uses syntax that may mean something else in DuckDB."""
    try:
        select = sqlglot.parse_one(text, read="spark")
    except sqlglot.errors.SqlglotError:
        return None
    return select if all(map(_is_portable, select.walk())) else None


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
