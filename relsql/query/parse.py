"""From text to one SELECT's syntax tree."""

import duckdb
import sqlglot
from sqlglot import exp

from relsql.errors import QueryError, suggestion


class Unfactorisable(QueryError):
    """Valid SQL that is more than a join of filtered tables. Inside FROM, the engine can compute it."""

    def __init__(self, construct: str, cure: str) -> None:
        super().__init__(f"The query cannot be factorised: {construct}. {cure}")
        self.construct = construct


def parse_select(sql: str, dialect: str = "duckdb") -> exp.Query:
    if dialect == "duckdb":
        _check_syntax(sql)
    statements = _parse(sql, dialect)
    if len(statements) != 1:
        raise QueryError(f"The query must be one SELECT, but it has {len(statements)} statements.")
    statement = statements[0]
    while isinstance(statement, exp.Subquery) and statement.is_wrapper:
        statement = statement.this
    if not isinstance(statement, exp.Query) or statement.args.get("into"):
        raise QueryError(f"The query must be one SELECT, not: {shown(statement)}")
    return statement


def parse_items(sql: str) -> list[exp.Expr]:
    """A select list on its own, such as a weight."""
    select = parse_select(f"SELECT {sql}")
    if any(value for key, value in select.args.items() if key != "expressions"):
        raise QueryError(f"Expected an expression, but got: {sql}")
    return select.expressions


def parse_view(definition: str) -> exp.Expr | None:
    """A view's SELECT, or None if only the engine can read it."""
    try:
        return _parse(definition, "duckdb")[0]
    except QueryError:
        return None


def shown(node: exp.Expr, width: int = 120) -> str:
    """The user's own SQL, for a message."""
    text = node.sql("duckdb", normalize_functions="lower", comments=False)
    return text if len(text) <= width else text[: width - 3] + "..."


def _check_syntax(sql: str) -> None:
    """sqlglot forgives what DuckDB does not: to it, a JOIN without ON is a cross product."""
    try:
        with duckdb.connect(config={"threads": 1}) as connection:
            connection.extract_statements(sql)
    except duckdb.Error as error:
        raise QueryError(f"The query is not valid SQL. {str(error).strip()}") from None


def _parse(sql: str, dialect: str) -> list[exp.Expr]:
    if not sqlglot.Dialect.get(dialect):
        known = [each.value for each in sqlglot.Dialects if each.value]
        raise QueryError(f'Unknown SQL dialect "{dialect}". {suggestion(dialect, known)}')
    try:
        statements = sqlglot.parse(sql, read=dialect)
    except sqlglot.ParseError as error:
        at = error.errors[0] if error.errors else {}
        raise QueryError(
            f'The query could not be read at line {at.get("line")}, near "{at.get("highlight")}". '
            "Spell that part another way, or put it in a view."
        ) from None
    except sqlglot.errors.SqlglotError as error:
        raise QueryError(f"The query could not be read: {error}") from None
    return [each for each in statements if each is not None and not isinstance(each, exp.Semicolon)]
