"""Find the comparisons of a column with constants that a table's rows must meet to affect a query."""

import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import date
from decimal import Decimal

from sqlglot import exp

from relsql.engines.needs import Comparison, Constant, Operator

# The SQL operator of each syntax node that compares two values.
OPERATORS: dict[type, Operator] = {
    exp.EQ: "=",
    exp.NEQ: "<>",
    exp.LT: "<",
    exp.LTE: "<=",
    exp.GT: ">",
    exp.GTE: ">=",
}
_WITH_SIDES_SWAPPED: dict[Operator, Operator] = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}
_EXACT_NUMBER = re.compile(r"\d{1,19}(\.\d{0,18})?")  # DuckDB reads an exponent, or more digits, as a double
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")


def comparisons_on(table: exp.Table) -> frozenset[Comparison]:
    """The comparisons that can be applied to this item of a FROM clause before anything else is.

    NULL meets none of them. So they also hold for the inner side of an outer join: a row that loses its
    partner is padded with NULLs, and WHERE then drops it.

    >>> from relsql.query.parsing.parse import parse_select
    >>> comparisons_on(parse_select("SELECT x FROM t WHERE 2 < t.x AND (y = 1 OR y = 3)").find(exp.Table))
    frozenset({Comparison(column='x', operator='>', values=(2,))})
    """
    item = table.parent
    select = item.parent if isinstance(item, exp.From | exp.Join) else None
    if item is None or not isinstance(select, exp.Select):
        return frozenset()
    joins = select.args.get("joins") or []
    # A sample, and a join by position or to the nearest row, depend on which other rows there are.
    is_sampled = table.args.get("sample") or select.args.get("sample")
    if is_sampled or table.args.get("joins") or any(join.method for join in joins):
        return frozenset()
    alias, found = table.alias_or_name.lower(), set()
    if isinstance(item, exp.Join) and item.side in ("", "LEFT"):
        found |= {each for qualifier, each in _comparisons(item.args.get("on")) if qualifier == alias}
    is_visible = not (isinstance(item, exp.Join) and item.kind in ("SEMI", "ANTI"))
    if is_visible and (where := select.args.get("where")):
        merged = {name.name.lower() for join in joins for name in join.args.get("using") or ()}
        for qualifier, each in _comparisons(where.this):
            if qualifier == alias or not (qualifier or each.column in merged):
                found.add(each)
    return frozenset(found)


def _comparisons(condition: exp.Expr | None) -> Iterator[tuple[str, Comparison]]:
    """Yield the comparisons among the conjuncts of a condition, each with its column's qualifier."""
    pending = [condition] if condition else []
    while pending:
        node = pending.pop().unnest()
        if isinstance(node, exp.And):
            pending += [node.this, node.expression]
            continue
        for column, operator, operands in _readings(node):
            values = tuple(value for each in operands if (value := _constant(each)) is not None)
            # Names beyond ASCII may differ by case alone, so their lower case does not tell them apart.
            is_plain = isinstance(column, exp.Column) and not column.db and column.sql().isascii()
            if is_plain and len(values) == len(operands):
                yield column.text("table").lower(), Comparison(column.name.lower(), operator, values)


def _readings(node: exp.Expr) -> Iterator[tuple[exp.Expr, Operator, list[exp.Expr]]]:
    """Yield the ways to read a condition as a subject, an operator and its operands."""
    if operator := OPERATORS.get(type(node)):
        yield node.this, operator, [node.expression]
        yield node.expression, _WITH_SIDES_SWAPPED.get(operator, operator), [node.this]
    elif isinstance(node, exp.Between) and not node.args.get("symmetric"):
        yield node.this, ">=", [node.args["low"]]
        yield node.this, "<=", [node.args["high"]]
    elif isinstance(node, exp.In) and node.expressions:
        yield node.this, "IN", node.expressions
    else:
        test = node.this.unnest() if isinstance(node, exp.Not) else node
        is_null_test = isinstance(test, exp.Is) and isinstance(test.expression, exp.Null)
        if is_null_test and isinstance(node, exp.Not) != bool(test.args.get("negate")):
            yield test.this, "IS NOT NULL", []


def _constant(node: exp.Expr) -> Constant | None:
    """The value of a literal whose meaning is exact, or None for any other expression."""
    if isinstance(node, exp.Boolean):
        return bool(node.this)
    if isinstance(node, exp.Literal) and node.is_string:
        return node.name
    if isinstance(node, exp.Cast) and node.to.is_type("date") and node.this.is_string:
        with suppress(ValueError):
            return date.fromisoformat(node.this.name) if _ISO_DATE.fullmatch(node.this.name) else None
    sign, number = ("-", node.this) if isinstance(node, exp.Neg) else ("", node)
    if isinstance(number, exp.Literal) and not number.is_string and _EXACT_NUMBER.fullmatch(number.name):
        return Decimal(sign + number.name) if "." in number.name else int(sign + number.name)
    return None
