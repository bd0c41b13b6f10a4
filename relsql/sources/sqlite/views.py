"""Translate a SQLite view that means the same in DuckDB, so that its join can be inlined, not computed."""

import sqlglot
from sqlglot import exp

from relsql.engines.base import Relation
from relsql.engines.duckdb.engine import DuckDBEngine
from relsql.errors import QueryError
from relsql.names import quoted

# Division, LIKE, casts and functions differ in SQLite and DuckDB, so they are not listed here.
_PORTABLE = (
    *(exp.Select, exp.From, exp.Join, exp.Where, exp.Table, exp.TableAlias, exp.Alias, exp.Column, exp.Star),
    *(exp.Identifier, exp.Literal, exp.Null, exp.Boolean, exp.Paren),
    *(exp.And, exp.Or, exp.Not, exp.Is, exp.In),
    *(exp.EQ, exp.NEQ, exp.LT, exp.LTE, exp.GT, exp.GTE, exp.Between, exp.Add, exp.Sub, exp.Mul, exp.Neg),
)


def inline_view(engine: DuckDBEngine, name: str, ddl: str, columns: list[str]) -> Relation | None:
    """Define a SQLite view over the DuckDB copies of its tables. Return None if SQLite must compute it."""
    select = _portable_select(ddl)
    over_copies = _over_copies(engine, select) if select else None
    if select is None or over_copies is None:
        return None
    names = ", ".join(map(quoted, columns))
    sql = f"(SELECT * FROM ({over_copies}) AS v({names}))"
    try:
        described = engine.describe(f"SELECT * FROM {sql}")
    except QueryError:
        return None
    if len(described) != len(columns):
        return None
    return Relation(name, sql, tuple(described), definition=select.sql("duckdb"))


def _portable_select(ddl: str) -> exp.Select | None:
    """Parse the SELECT of a CREATE VIEW. Return None if it uses any syntax outside _PORTABLE."""
    try:
        select = sqlglot.parse_one(ddl, "sqlite").expression
    except sqlglot.errors.SqlglotError:
        return None
    if isinstance(select, exp.Select) and all(type(node) in _PORTABLE for node in select.walk()):
        return select
    return None


def _over_copies(engine: DuckDBEngine, select: exp.Select) -> str | None:
    """Rewrite a SELECT to read the DuckDB copies of its tables. Return None if a table is unknown."""
    select = select.copy()
    for table in list(select.find_all(exp.Table)):
        relation = engine.catalog.lookup([table.name])
        if relation is None:
            return None
        visible = ", ".join(quoted(column.name) for column in relation.columns)
        item = f"(SELECT {visible} FROM {relation.sql}) AS {quoted(table.alias_or_name)}"
        table.replace(sqlglot.parse_one(item, "duckdb"))
    return select.sql("duckdb")
