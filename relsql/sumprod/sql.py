"""Fill in the templates of `sql_templates`. Only generated names and finished SQL are passed in."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from functools import cache

import jinja2

from relsql.query.spec import null_safe

_QUOTED_OR_NEWLINE = re.compile(r"""\b[eE]'(?:[^'\\]|\\.|'')*'|'[^']*'|"[^"]*"|\n""", re.DOTALL)


def render(template: str, **context: object) -> str:
    return _environment().get_template(f"{template}.sql").render(context).strip()


def macro(name: str, *arguments: object) -> str:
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
    """`columns` are expressions, or map each name to its expression."""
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
    return [
        sql if sql.rpartition(".")[2] == name and " " not in sql else f"{sql} AS {name}"
        for name, sql in columns.items()
    ]


def nested(sql: str) -> str:
    """A statement as a FROM item."""
    return f"(\n  {_shift(sql.strip())}\n)"


def same(keys: Iterable[str], left: str, right: str) -> str:
    return " AND ".join(f"{left}.{key} {_equals(key)} {right}.{key}" for key in keys) or "TRUE"


def values(columns: Sequence[str], rows: Iterable[Iterable[str]], alias: str) -> str:
    """A small constant table, as a FROM item."""
    listed = ",\n  ".join(f"({', '.join(row)})" for row in rows)
    return f"(VALUES\n  {listed}\n) AS {alias}({', '.join(columns)})"


def number(value: float) -> str:
    """A DOUBLE literal. Without an exponent it would be a DECIMAL, which rounds and overflows."""
    if not math.isfinite(value):
        return f"CAST('{'Infinity' if value > 0 else '-Infinity' if value < 0 else 'NaN'}' AS DOUBLE)"
    text = repr(float(value))
    return text if "e" in text else text.removesuffix(".0") + "e0"


def fold(terms: Sequence[str], operator: str, identity: str) -> str:
    """`a + b + c`, bracketed in halves when long, because engines limit an expression's depth."""
    if len(terms) > 16:
        terms = [
            f"({fold(half, operator, identity)})"
            for half in (terms[: len(terms) // 2], terms[len(terms) // 2 :])
        ]
    return f" {operator} ".join(terms) or identity


def total(terms: Sequence[str]) -> str:
    return fold(terms, "+", "0e0")


def product(factors: Sequence[str]) -> str:
    return fold(factors, "*", "1e0")


def _shift(sql: str) -> str:
    """Indent by one level, but not inside a user's string or name."""
    return _QUOTED_OR_NEWLINE.sub(lambda match: "\n  " if match[0] == "\n" else match[0], sql)


def _equals(key: str) -> str:
    return "IS NOT DISTINCT FROM" if null_safe(key) else "="


def _select_list(items: Sequence[str]) -> str:
    line = ", ".join(items)
    return f" {line}" if len(line) <= 90 else "\n  " + ",\n  ".join(items)


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("relsql.sql_templates", ""),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    environment.filters.update(
        nested=nested,
        shift=_shift,
        number=number,
        equals=_equals,
        select_list=_select_list,
        bracketed="({})".format,
    )
    return environment
