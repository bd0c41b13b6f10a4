"""Tell an expression whose value depends on one row alone from aggregates, windows and random values."""

from contextlib import suppress

from sqlglot import exp

from relsql.engines.base import BindCause, BindError, Engine
from relsql.errors import Error, QueryError
from relsql.names import literal
from relsql.query.parsing.lossless_parse import function_name
from relsql.query.parsing.parse import Unfactorisable, shown, written

SUBQUERY_CURE = "Compute it in a subquery in FROM, which then counts as one table."
_CLOCKS = (exp.CurrentDate, exp.CurrentTime, exp.CurrentTimestamp, exp.Localtime, exp.Localtimestamp)
_CLOCK_NAMES = {
    *("now", "today", "current_date", "get_current_time", "get_current_timestamp"),
    *("transaction_timestamp", "current_localtime", "current_localtimestamp"),
}
_RANDOM_NAMES = {
    "random",
    "rand",
    "uuid",
    "uuidv4",
    "uuidv7",
    "gen_random_uuid",
    "nextval",
    "currval",
    "setseed",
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
_USUAL = {
    *("abs", "coalesce", "exp", "greatest", "least", "ln", "log", "log10", "log2", "nullif", "pow", "power"),
    *("round", "sqrt", "lower", "upper", "length", "year", "month", "day", "hour", "epoch", "date_diff"),
}


def check_node(node: exp.Expr) -> None:
    """Refuse what syntax alone shows not to be row-wise."""
    if isinstance(node, exp.Placeholder | exp.Parameter):
        raise QueryError(f"The query has a parameter, {shown(node)}. Write its value in its place.")
    what = next((text for kind, text in _NOT_ROW_WISE.items() if isinstance(node, kind)), None)
    if function_name(node) in ("count", "count_star"):
        what = "an aggregate"
    elif is_random(node):
        what = "a random value"
    elif node.is_star and not isinstance(node, exp.Subquery | exp.Paren):
        what = "not a value of one row"
    if what:
        raise Unfactorisable(f"{shown(node)} is {what}", SUBQUERY_CURE)


def check_calls(engine: Engine, node: exp.Expr, bound: exp.Expr) -> None:
    """Only the engine knows what a macro or a rare function is.

    WHERE admits no aggregate, window or unnest, and TRY nothing that changes from call to call.
    """
    called = {function_name(call) for call in bound.find_all(exp.Anonymous)}
    if called <= _USUAL:
        return
    try:
        engine.describe(probe(bound, "TRY({}) IS NULL"))
        return
    except Error as error:
        # DuckDB counts error() as volatile, though it gives no random value.
        if _cause(error) is BindCause.VOLATILE and "error" not in called:
            raise Unfactorisable(f"{shown(node)} is a random value", SUBQUERY_CURE) from None
    try:
        engine.describe(probe(bound, "({}) IS NULL"))
    except Error as error:
        if construct := _REJECTED_IN_WHERE.get(_cause(error)):
            raise Unfactorisable(f"{shown(node)} has {construct}", SUBQUERY_CURE) from None
    # Any other mistake is reported later, when the expression's type is looked up against its real table.


def _cause(error: Error) -> BindCause | None:
    return error.cause if isinstance(error, BindError) else None


def is_random(node: exp.Expr) -> bool:
    return isinstance(node, exp.TableSample) or function_name(node) in _RANDOM_NAMES


def frozen(engine: Engine, node: exp.Expr) -> exp.Expr:
    """A clock is read once, as in one statement, so that every pass sees the same rows."""
    if isinstance(node, _CLOCKS) or function_name(node) in _CLOCK_NAMES:
        with suppress(QueryError):
            kind = engine.describe(f"SELECT {written(node)} AS now")[0].type
            [(now,)] = engine.rows(f"SELECT CAST({written(node)} AS TEXT)")
            return exp.Var(this=f"CAST({literal(now)} AS {kind})")
    return node


def probe(node: exp.Expr, pattern: str) -> str:
    """A statement with the node in its WHERE clause, over stand-ins for the columns that it reads."""
    node, stand_ins = node.copy(), ["1 AS __one"]
    for index, column in enumerate(list(node.find_all(exp.Column))):
        if stored := column.meta_get("column"):
            null = f"CAST(NULL AS {stored.type.partition(' COLLATE ')[0]})"
            stand_ins.append(f"{null} AS __c{index}")
            column.set("this", exp.to_identifier(f"__c{index}"))
            column.set("table", None)
    condition = pattern.replace("{}", written(node))
    return f"SELECT 1 AS one FROM (SELECT {', '.join(stand_ins)}) AS __r WHERE {condition}"
