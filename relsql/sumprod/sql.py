"""Build statements, from the templates in `sql_templates` and from small fragments.

Only generated names, numbers and finished SQL are passed in, so nothing here escapes a user's text.
"""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from functools import cache

import jinja2

from relsql.query.spec import null_safe

LONGEST_CHAIN = 16  # terms joined by one operator without brackets
_LONGEST_LINE = 90  # a longer select list gets a line for each item
_QUOTED_OR_NEWLINE = re.compile(r"""\b[eE]'(?:[^'\\]|\\.|'')*'|'[^']*'|"[^"]*"|\n""", re.DOTALL)


def render(template: str, **context: object) -> str:
    """The statement in `sql_templates/<template>.sql`, filled in."""
    return _environment().get_template(f"{template}.sql").render(context).strip()


def macro(name: str, *arguments: object) -> str:
    """The result of one of the macros in macros.sql."""
    return str(getattr(_environment().get_template("macros.sql").module, name)(*arguments))


def select(
    columns: Mapping[str, str] | Iterable[str],
    source: str,
    joins: Iterable[str] = (),
    filters: Iterable[str] = (),
    group_by: Sequence[str] = (),
    having: str = "",
    distinct: bool = False,
) -> str:
    """A plain SELECT. `columns` are expressions, or map each column's name to its expression."""
    items = named(columns) if isinstance(columns, Mapping) else list(columns)
    return render(
        "select",
        columns=items or ["1 AS one"],
        source=source,
        joins=list(joins),
        filters=list(filters),
        group_by=group_by,
        having=having,
        distinct=distinct,
    )


def named(columns: Mapping[str, str]) -> list[str]:
    """The items of a select list, with `AS name` wherever the expression does not already have that name."""
    items = []
    for name, sql in columns.items():
        already_named = sql.rpartition(".")[2] == name and " " not in sql
        items.append(sql if already_named else f"{sql} AS {name}")
    return items


def nested(sql: str) -> str:
    """A statement in brackets and indented, for use as a subquery."""
    return f"(\n  {_shift(sql.strip())}\n)"


def same(keys: Iterable[str], left: str, right: str) -> str:
    """The condition that the rows with the aliases `left` and `right` have the same keys."""
    return " AND ".join(f"{left}.{key} {equals(key)} {right}.{key}" for key in keys) or "TRUE"


def ascending(columns: Iterable[str]) -> str:
    """An ORDER BY list that states its direction, since a caller's connection may have another default.

    >>> ascending(["a", "b"])
    'a ASC NULLS LAST, b ASC NULLS LAST'
    """
    return ", ".join(f"{column} ASC NULLS LAST" for column in columns)


def values(columns: Sequence[str], rows: Iterable[Iterable[str]], alias: str) -> str:
    """A small constant table, as a FROM item."""
    listed = ",\n  ".join(f"({', '.join(row)})" for row in rows)
    return f"(VALUES\n  {listed}\n) AS {alias}({', '.join(columns)})"


def number(value: float) -> str:
    """A DOUBLE literal. Without an exponent it would be a DECIMAL, which rounds and overflows."""
    if math.isnan(value):
        return "CAST('NaN' AS DOUBLE)"
    if math.isinf(value):
        return "CAST('Infinity' AS DOUBLE)" if value > 0 else "CAST('-Infinity' AS DOUBLE)"
    text = repr(float(value))
    return text if "e" in text else text.removesuffix(".0") + "e0"


def numbers(values: Iterable[float]) -> str:
    """A list literal of DOUBLEs."""
    return f"[{', '.join(map(number, values))}]"


def balanced(terms: Sequence[str], operator: str, identity: str) -> str:
    """The terms joined by `operator`, or `identity` if there are none.

    A long chain is bracketed in halves, because engines limit the depth of an expression.
    """
    if len(terms) > LONGEST_CHAIN:
        middle = len(terms) // 2
        terms = [f"({balanced(half, operator, identity)})" for half in (terms[:middle], terms[middle:])]
    return f" {operator} ".join(terms) or identity


def total(terms: Sequence[str]) -> str:
    return balanced(terms, "+", "0e0")


def product(factors: Sequence[str]) -> str:
    return balanced(factors, "*", "1e0")


def _shift(sql: str) -> str:
    """Indent by one level, but not inside a user's string or name."""
    return _QUOTED_OR_NEWLINE.sub(lambda match: "\n  " if match[0] == "\n" else match[0], sql)


def equals(key: str) -> str:
    """The operator that compares the join variable or group `key`."""
    return "IS NOT DISTINCT FROM" if null_safe(key) else "="


def _select_list(items: Sequence[str]) -> str:
    line = ", ".join(items)
    return f" {line}" if len(line) <= _LONGEST_LINE else "\n  " + ",\n  ".join(items)


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("relsql.sql_templates", ""),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    environment.globals["same"] = same
    environment.filters.update(
        nested=nested,
        shift=_shift,
        number=number,
        select_list=_select_list,
        bracketed="({})".format,
        absolute="abs({})".format,
        balanced=balanced,
        filled=lambda name, pattern: pattern.format(name),
        total=total,
        product=product,
        of=lambda column, alias: f"{alias}.{column}",
        column=lambda messages, name: [f"{message.alias}.{name}" for message in messages],
    )
    return environment
