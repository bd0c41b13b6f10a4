"""Check that an expression is row-wise: that its value depends on one row alone, and is repeatable.

Aggregates, windows, unnests and random values are not row-wise, and cannot be evaluated table by table.
"""

from contextlib import suppress

from sqlglot import exp

from relsql.engines.base import BindCause, BindError, Engine
from relsql.errors import Error, QueryError
from relsql.names import literal
from relsql.query.parsing.lossless_parse import function_name
from relsql.query.parsing.parse import Unfactorisable, Volatile, shown, to_sql

_CLOCKS = (exp.CurrentDate, exp.CurrentTime, exp.CurrentTimestamp, exp.Localtime, exp.Localtimestamp)
_CLOCK_NAMES = {
    *("now", "today", "current_date", "get_current_time", "get_current_timestamp"),
    *("transaction_timestamp", "current_localtime", "current_localtimestamp", "ago"),
}
_RANDOM_NAMES = {
    *("random", "rand", "uuid", "uuidv4", "uuidv7", "gen_random_uuid"),
    *("nextval", "currval", "setseed"),
}
_NOT_ROW_WISE = {
    exp.Window: "a window function",
    exp.AggFunc: "an aggregate",
    exp.Filter: "an aggregate",
    exp.Explode: "an unnest",
    exp.Unnest: "an unnest",
    exp.Columns: "a COLUMNS pattern",
    exp.PositionalColumn: "a column by position",
}
_REJECTED_IN_WHERE: dict[BindCause | None, str] = {
    BindCause.AGGREGATE: "an aggregate",
    BindCause.WINDOW: "a window",
    BindCause.UNNEST: "an unnest",
}
# Common functions that are known to be row-wise, so that the engine need not be asked about them.
_KNOWN_ROW_WISE = {
    *("abs", "coalesce", "exp", "greatest", "least", "ln", "log", "log10", "log2", "nullif", "pow", "power"),
    *("round", "sqrt", "lower", "upper", "length", "year", "month", "day", "hour", "epoch", "date_diff"),
}


def check_node(node: exp.Expr) -> None:
    """Raise an error if the syntax of this one node shows that it is not row-wise."""
    what = next((text for kind, text in _NOT_ROW_WISE.items() if isinstance(node, kind)), None)
    if function_name(node) in ("count", "count_star"):
        what = "an aggregate"
    elif is_random(node):
        raise Volatile(f"{shown(node)} is a random value")
    elif node.is_star and not isinstance(node, exp.Subquery | exp.Paren):
        what = "not a value of one row"
    if what:
        raise Unfactorisable(f"{shown(node)} is {what}")


def check_calls(engine: Engine, node: exp.Expr, bound: exp.Expr) -> None:
    """Raise `Unfactorisable` if a macro or unfamiliar function in `bound` is not row-wise.

    Only the engine knows what such a function does, so it is asked to bind two trial statements: TRY rejects
    a volatile function, and WHERE rejects an aggregate, a window or an unnest. `node` is the expression as
    the user wrote it, for the message.
    """
    called = {function_name(call) for call in bound.find_all(exp.Anonymous)}
    if called <= _KNOWN_ROW_WISE:
        return
    try:
        engine.describe(probe(bound, "TRY({}) IS NULL"))
        return
    except Error as error:
        # DuckDB counts error() as volatile, though it gives no random value.
        if _cause(error) is BindCause.VOLATILE and "error" not in called:
            raise Volatile(f"{shown(node)} is a random value") from None
    try:
        engine.describe(probe(bound, "({}) IS NULL"))
    except Error as error:
        if construct := _REJECTED_IN_WHERE.get(_cause(error)):
            raise Unfactorisable(f"{shown(node)} has {construct}") from None
    # Any other mistake is reported later, when the expression's type is looked up against its real table.


def _cause(error: Error) -> BindCause | None:
    return error.cause if isinstance(error, BindError) else None


def is_random(node: exp.Expr) -> bool:
    """Whether the node is a table sample, or calls a built-in function that gives new values each time."""
    return isinstance(node, exp.TableSample) or function_name(node) in _RANDOM_NAMES


def freeze_clock(engine: Engine, node: exp.Expr) -> exp.Expr:
    """If the node reads the clock, as now() does, a constant with its current value. Otherwise the node.

    relsql runs many statements where the user wrote one, and all of them must see the same rows.
    """
    if isinstance(node, _CLOCKS) or function_name(node) in _CLOCK_NAMES:
        with suppress(QueryError):
            kind = engine.describe(f"SELECT {to_sql(node)} AS now")[0].type
            [(now,)] = engine.rows(f"SELECT CAST({to_sql(node)} AS TEXT)")
            return exp.Var(this=f"CAST({literal(now)} AS {kind})")
    return node


def probe(node: exp.Expr, pattern: str) -> str:
    """A statement that has the expression in its WHERE clause, at `{}` in `pattern`, for the engine to check.

    Each bound column is replaced by a NULL of its type, so the statement needs none of the base tables.
    """
    node, nulls = node.copy(), ["1 AS __one"]
    for index, column in enumerate(list(node.find_all(exp.Column))):
        if stored := column.meta.get("column"):
            null = f"CAST(NULL AS {stored.type.partition(' COLLATE ')[0]})"
            nulls.append(f"{null} AS __c{index}")
            column.set("this", exp.to_identifier(f"__c{index}"))
            column.set("table", None)
    condition = pattern.replace("{}", to_sql(node))
    return f"SELECT 1 AS one FROM (SELECT {', '.join(nulls)}) AS __r WHERE {condition}"
