"""Find the columns that `COLUMNS(...)` or `* LIKE` picks, by asking DuckDB about their names."""

from collections.abc import Sequence

import duckdb
from sqlglot import exp

from relsql.names import fold, quoted
from relsql.query.binding.scope import NamedExpression
from relsql.query.parsing.parse import Unfactorisable, shown, to_sql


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
    """The columns that the pattern picks, in the order in which DuckDB gives them."""
    names = {fold(column.name): column.name for column in columns}
    stand_ins = ", ".join(f"NULL AS {quoted(name)}" for name in names.values())
    try:
        with duckdb.connect(config={"threads": 1, "enable_external_access": False}) as connection:
            chosen = connection.sql(f"SELECT {to_sql(pattern)} FROM (SELECT {stand_ins})").columns
    except duckdb.Error:
        chosen = []
    found = [column for name in chosen for column in columns if fold(column.name) == fold(name)]
    if not chosen or len(found) != len(
        chosen
    ):  # the engine must order the columns of two tables with one name
        raise Unfactorisable(f"{shown(pattern)} picks columns by pattern")
    return found
