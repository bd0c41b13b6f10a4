"""The types and helpers of translation rules. The rules themselves are in numbers.py, text.py and dates.py.

In all of them a `kind` is the name of a DuckDB type.
"""

import re
from collections.abc import Callable
from typing import Any

from sqlglot import exp

from relsql.engines.spark.type_oracle import Types
from relsql.errors import QueryError

_LONGEST_QUOTE = 120  # characters of the user's SQL in an error message: enough to find the place


class Translation:
    """The Spark SQL for one node: a format string whose {0}, {1}, ... are the translated `operands`."""

    def __init__(self, pattern: str, *operands: exp.Expr) -> None:
        self.pattern, self.operands = pattern, operands


Rule = Callable[[Any, Types], Translation | None]
"""Translates one node, given DuckDB's types. It returns None if sqlglot's own translation is right."""
Rules = dict[type[exp.Expr] | str, Rule]
"""Rules by the class of node, or by function name for a function that sqlglot does not know."""


def operands(node: exp.Expr) -> list[exp.Expr]:
    """The node's direct children."""
    return list(node.iter_expressions())


def fixed(pattern: str) -> Rule:
    """A rule that always uses `pattern`, with the node's children as its operands."""
    return lambda node, _: Translation(pattern, *operands(node))


def string(text: str) -> str:
    """Text as a Spark string constant, for use in a pattern.

    sqlglot's own quoting is not used, because it writes escapes that Spark lacks, such as that for a form
    feed.
    """
    return verbatim("'" + text.replace("\\", "\\\\").replace("'", "\\'") + "'")


def verbatim(sql: str) -> str:
    """SQL with its braces doubled, so that it stays unchanged as part of a pattern."""
    return sql.replace("{", "{{").replace("}", "}}")


def backticked(*parts: str) -> str:
    """A name as a quoted Spark identifier. Several parts make a qualified name.

    >>> backticked("sales", "unit price")
    '`sales`.`unit price`'
    """
    return ".".join("`" + part.replace("`", "``") + "`" for part in parts)


def is_integer(kind: str) -> bool:
    return bool(re.fullmatch(r'U?(TINYINT|SMALLINT|INTEGER|BIGINT|HUGEINT)|"?NULL"?', kind))


def is_floating(kind: str) -> bool:
    return kind in ("DOUBLE", "FLOAT")


def is_moment(kind: str) -> bool:
    """Whether the type is a date or a timestamp."""
    return kind.startswith(("DATE", "TIMESTAMP"))


def refusal(node: exp.Expr) -> QueryError:
    """The error to raise for a node that has no translation with the same meaning."""
    text = node.sql("duckdb", normalize_functions="lower").strip()
    if len(text) > _LONGEST_QUOTE:
        text = text[: _LONGEST_QUOTE - len("...")] + "..."
    return QueryError(
        f"relsql cannot give {text} the same meaning on Spark as "
        "on DuckDB. Write it another way, or compute it in a Spark view and select it from there."
    )
