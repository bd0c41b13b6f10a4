"""What a rule of translation is. The rules themselves are in spark_numbers, spark_text and spark_dates."""

import re
from collections.abc import Callable
from typing import Any

from sqlglot import exp

from relsql.engines.spark.type_oracle import Types
from relsql.errors import QueryError


class Spelling:
    """Spark SQL for one node: a pattern in which {0}, {1}, ... stand for these nodes, once translated."""

    def __init__(self, pattern: str, *operands: exp.Expr) -> None:
        self.pattern, self.operands = pattern, operands


Rule = Callable[[Any, Types], Spelling | None]
"""None leaves the node to sqlglot."""
Rules = dict[type[exp.Expr] | str, Rule]
"""By class, or by name for a function that sqlglot does not know."""


def operands(node: exp.Expr) -> list[exp.Expr]:
    return list(node.iter_expressions())


def fixed(pattern: str) -> Rule:
    return lambda node, _: Spelling(pattern, *operands(node))


def string(text: str) -> str:
    """A string constant, as part of a pattern. sqlglot writes escapes, such as \\f, that Spark lacks."""
    return verbatim("'" + text.replace("\\", "\\\\").replace("'", "\\'") + "'")


def verbatim(sql: str) -> str:
    return sql.replace("{", "{{").replace("}", "}}")


def backticked(*parts: str) -> str:
    return ".".join("`" + part.replace("`", "``") + "`" for part in parts)


def is_integer(kind: str) -> bool:
    return bool(re.fullmatch(r'U?(TINYINT|SMALLINT|INTEGER|BIGINT|HUGEINT)|"?NULL"?', kind))


def is_floating(kind: str) -> bool:
    return kind in ("DOUBLE", "FLOAT")


def is_moment(kind: str) -> bool:
    return kind.startswith(("DATE", "TIMESTAMP"))


def refusal(node: exp.Expr) -> QueryError:
    text = node.sql("duckdb", normalize_functions="lower").strip()
    return QueryError(
        f"relsql cannot give {text[:117] + '...' if len(text) > 120 else text} the same meaning on Spark as "
        "on DuckDB. Write it another way, or compute it in a Spark view and select it from there."
    )
