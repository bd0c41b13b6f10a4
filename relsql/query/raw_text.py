"""Run a SELECT that sqlglot cannot read as one table, by handing its text to DuckDB."""

import re
from itertools import combinations

import duckdb

from relsql.engines.base import Engine, Relation
from relsql.errors import QueryError, SourceError
from relsql.names import fold, quoted
from relsql.query.binding.type_lineage import types_clash


def raw_relation(engine: Engine, alias: str, sql: str, unreadable: QueryError) -> Relation:
    """The query's rows. Each table that its text mentions is defined by a CTE of that name.

    With no syntax tree, nothing can be done about a column whose type was guessed from a file. So the query
    is refused, with `unreadable`, if it may compare two such columns of different types.
    """
    sql = _without_semicolon(sql)
    names = [name for name in engine.catalog.names() if _mentions(sql, name)]
    relations = {name: relation for name in names if (relation := engine.catalog.lookup([name]))}
    columns = [column for relation in relations.values() for column in relation.columns]
    used = [column for column in columns if "*" in sql or _mentions(sql, column.name)]
    if problem := next((column.problem for column in used if column.problem), None):
        raise SourceError(problem)
    if any(
        fold(one.name) == fold(other.name) and types_clash(one, other) for one, other in combinations(used, 2)
    ):
        raise unreadable
    ctes = []
    for name, table in relations.items():
        visible = ", ".join(quoted(column.name) for column in table.columns)
        ctes.append(f"{quoted(name)} AS (SELECT {visible} FROM {table.sql})")
    statement = (f"WITH {', '.join(ctes)} " if ctes else "") + f"SELECT * FROM (\n{sql}\n) AS r"
    described = engine.describe(statement)
    return Relation(alias, f"({statement})", tuple(described))


def _mentions(sql: str, name: str) -> bool:
    spelled = re.escape(fold(name).replace('"', '""'))
    return bool(re.search(rf"(?<!\w){spelled}(?!\w)", fold(sql)))


def _without_semicolon(sql: str) -> str:
    text = sql.encode()  # DuckDB gives a token's position in bytes
    for position, kind in reversed(duckdb.tokenize(sql)):
        if kind == duckdb.token_type.comment:
            continue
        if text[position : position + 1] != b";":
            break
        text = text[:position]
    return text.decode()
