"""Parse SQL text into the syntax tree of one SELECT, and write syntax trees back as SQL."""

from functools import lru_cache

import duckdb
import sqlglot
from sqlglot import exp

from relsql.engines.duckdb.connection import parser
from relsql.errors import QueryError, suggestion
from relsql.query.parsing.lossless_parse import parse_lossless
from relsql.query.parsing.precedence import regroup

CACHED_QUERIES = 32  # on a caller's connection a query is parsed and checked again for each call
_SHOWN_WIDTH = 120  # characters of SQL in an error message: enough to find the place
_ALREADY_ROUNDED = (exp.Floor, exp.Ceil, exp.Round, exp.Predicate)


class Unfactorisable(QueryError):
    """Valid SQL that is more than a join of filtered tables. `construct` says which part is the cause.

    The smallest query that holds that part is left for the engine to compute. So users see this error only
    for an expression that comes apart from the query, such as a weight.
    """

    def __init__(self, construct: str) -> None:
        super().__init__(f"{construct}. Compute it in a subquery in FROM, which then counts as one table.")
        self.construct = construct


class Volatile(Unfactorisable):
    """An expression gives a new value each time, so a query that selects it has no one set of rows."""


class Unreadable(QueryError):
    """sqlglot cannot parse the SQL, or cannot write it back. DuckDB may still be able to run its text."""


class TooLarge(QueryError):
    """The query exceeds a limit on size or nesting. Leaving a subquery to the engine would not cure that."""


def parse_select(sql: str, dialect: str = "duckdb") -> exp.Query:
    """Parse text that must be exactly one SELECT in `dialect`."""
    if dialect == "duckdb":
        _check_syntax(sql)
    statements = _parse(sql, dialect)
    if len(statements) != 1:
        raise QueryError(f"The query must be one SELECT, but it has {len(statements)} statements.")
    statement = unwrapped(statements[0])
    if parameter := statement.find(exp.Placeholder, exp.Parameter):
        raise QueryError(f"The query has a parameter, {shown(parameter)}. Write its value in its place.")
    if any(node.parent for node in statement.find_all(exp.Describe, exp.Summarize)):
        raise Unreadable("The query has DESCRIBE or SUMMARIZE as a subquery. Put that part in a view.")
    if isinstance(statement, exp.Pivot | exp.Values):
        return select_all(exp.Subquery(this=statement))
    if not isinstance(statement, exp.Query) or statement.args.get("into"):
        raise QueryError(f"The query must be one SELECT, not: {shown(statement)}")
    return statement


def select_all(source: exp.Expr) -> exp.Select:
    """`SELECT * FROM source`."""
    return exp.Select(expressions=[exp.Star()], from_=exp.From(this=source))


def parse_items(sql: str) -> list[exp.Expr]:
    """Parse a select list that comes without its SELECT, such as a weight expression.

    >>> [to_sql(item) for item in parse_items("a.x + 1, y AS z")]
    ['a.x + 1', 'y AS z']
    """
    select = parse_select(f"SELECT {sql}")
    if not isinstance(select, exp.Select) or any(
        value for key, value in select.args.items() if key != "expressions"
    ):
        raise QueryError(f"Expected an expression, but got: {sql}")
    return select.expressions


def parse_view(definition: str) -> exp.Expr | None:
    """Parse a view's SELECT. Returns None if sqlglot cannot, and the engine must then compute the view."""
    try:
        return _parse(definition, "duckdb")[0]
    except (QueryError, RecursionError):
        return None


def unwrapped(node: exp.Expr) -> exp.Expr:
    """The query inside redundant brackets. Brackets that carry an alias or a clause, such as LIMIT, stay."""
    while isinstance(node, exp.Subquery) and node.is_wrapper:
        node = node.this
    return node


def unbracketed(node: exp.Expr) -> exp.Expr:
    """The expression inside any brackets. Unlike sqlglot's `unnest`, this leaves a subquery its own."""
    while isinstance(node, exp.Paren):
        node = node.this
    return node


def to_sql(node: exp.Expr) -> str:
    """The node as DuckDB SQL for the engine to run.

    Raises an error for anything that sqlglot cannot write, which it would otherwise drop with only a warning.
    """
    if node.find(exp.Pivot):
        node = node.transform(_write_pivot_source)
    try:
        return node.sql("duckdb", comments=False, unsupported_level=sqlglot.ErrorLevel.RAISE)
    except sqlglot.UnsupportedError as error:
        raise Unreadable(
            f"{shown(node)} could not be read in full ({error}). Spell it another way, or put it in a view."
        ) from None


def _write_pivot_source(node: exp.Expr) -> exp.Expr:
    """Turn a subquery that a PIVOT reads into text. sqlglot 30.8 would strip its columns of their tables."""
    is_source = isinstance(node.parent, exp.Pivot) and node.arg_key == "this"
    is_cte = isinstance(node.parent, exp.CTE) and node.find_ancestor(exp.Pivot)
    if isinstance(node, exp.Query) and (is_source or is_cte):
        return exp.Var(this=to_sql(node.copy()))
    return node


def shown(node: exp.Expr, width: int = _SHOWN_WIDTH) -> str:
    """The node as SQL for an error message, cut to `width` characters."""
    quiet = sqlglot.ErrorLevel.IGNORE
    text = node.sql("duckdb", normalize_functions="lower", comments=False, unsupported_level=quiet)
    return text if len(text) <= width else text[: width - 3] + "..."


@lru_cache(maxsize=CACHED_QUERIES)
def _check_syntax(sql: str) -> None:
    """Have DuckDB's own parser check the query, since sqlglot accepts mistakes such as a JOIN without ON."""
    if "\0" in sql:  # DuckDB would stop reading there
        raise QueryError("The query has a NUL character. Save it as UTF-8.")
    try:
        sql.encode()
        with parser() as connection:
            kinds = [statement.type.name for statement in connection.extract_statements(sql)]
    except UnicodeError:
        raise QueryError("The query is not valid Unicode text. Save it as UTF-8.") from None
    except duckdb.Error as error:
        raise QueryError(f"The query is not valid SQL. {str(error).strip()}") from None
    # DuckDB may report a PIVOT as MULTI. `parse_select` refuses it with a better message.
    if len(kinds) == 1 and kinds[0] not in ("SELECT", "MULTI"):
        raise QueryError(f"The query must be one SELECT, not {kinds[0]}.")


def _parse(sql: str, dialect: str) -> list[exp.Expr]:
    if not sqlglot.Dialect.get(dialect):
        known = [each.value for each in sqlglot.Dialects if each.value]
        raise QueryError(f'Unknown SQL dialect "{dialect}". {suggestion(dialect, known)}')
    try:
        statements = parse_lossless(sql) if dialect == "duckdb" else sqlglot.parse(sql, read=dialect)
    except sqlglot.ParseError as error:
        if isinstance(error.__cause__, RecursionError):
            raise RecursionError from None
        at = error.errors[0] if error.errors else {}
        raise Unreadable(
            f'The query could not be read at line {at.get("line")}, near "{at.get("highlight")}". '
            "Spell that part another way, or put it in a view."
        ) from None
    except sqlglot.errors.SqlglotError as error:
        raise Unreadable(f"The query could not be read: {error}") from None
    found = [each for each in statements if each is not None and not isinstance(each, exp.Semicolon)]
    for limit in [limit for each in found for limit in each.find_all(exp.Limit)]:
        count = limit.expression  # sqlglot 30.8 takes the ALL of LIMIT ALL for a column
        if isinstance(count, exp.Column) and count.sql().upper() == "ALL":
            count.replace(exp.var("ALL"))
    return found if dialect == "duckdb" else [_from_dialect(each, sql, dialect) for each in found]


def _from_dialect(statement: exp.Expr, sql: str, dialect: str) -> exp.Expr:
    """Correct or refuse the constructs of another dialect that sqlglot would give a new meaning in DuckDB."""
    regroup(statement, sql)
    for node in list(statement.walk()):
        if isinstance(node, exp.Div) and node.args.get("typed"):
            # PostgreSQL's / truncates integers and no other type, as DuckDB's // does.
            node.replace(exp.IntDiv(this=node.this, expression=node.expression))
        to_integer = isinstance(node, exp.Cast) and node.is_type(*exp.DataType.INTEGER_TYPES)
        if to_integer and not isinstance(node.this.unnest(), _ALREADY_ROUNDED):
            raise QueryError(f"{shown(node)} may round otherwise in {dialect}. Cast a floor, ceil or round.")
        pattern = node.expression if isinstance(node, exp.Like | exp.ILike) else None
        if pattern and "\\" in pattern.name and not isinstance(node.parent, exp.Escape):
            raise QueryError(f"In {shown(node)}, a backslash may mean otherwise in {dialect}. Add ESCAPE.")
    return statement
