"""Parse DuckDB's SQL so that writing it out again does not change its meaning.

sqlglot is a translator. It converts each function that it knows to a neutral form and back, which can change
the call: `date_add(d, gap)` comes back as `d + INTERVAL (gap) DAY`. So calls are parsed as anonymous
functions, which sqlglot leaves alone, and a few other constructs are rewritten into forms that it preserves.
"""

from collections.abc import Iterator, Sequence

import duckdb
from sqlglot import Dialect, TokenType, exp
from sqlglot.tokens import Token

from relsql.query.parsing import method_calls
from relsql.query.parsing.precedence import regroup

_VERSION = ".".join(duckdb.__version__.split(".")[:2])  # `~` changed its meaning in 2.0
# These are syntax that only looks like a function call, so sqlglot has to parse them itself.
_SYNTAX = {"array", "columns", "exists", "try", "unnest"}
_TAKES_LAMBDA = ("transform", "apply", "filter", "reduce", "columns")
_OPENING = (TokenType.L_PAREN, TokenType.L_BRACKET)
_CLOSING = (TokenType.R_PAREN, TokenType.R_BRACKET)
_BEFORE_ARGUMENT = (TokenType.L_PAREN, TokenType.COMMA)
_NAMES = (TokenType.VAR, TokenType.IDENTIFIER)


def parse_lossless(sql: str) -> list[exp.Expr | None]:
    """Parse DuckDB statements into trees that keep their meaning when written out.

    >>> parse_lossless("SELECT date_add(d, gap)")[0].sql("duckdb", comments=False)
    'SELECT DATE_ADD(d, gap)'
    """
    dialect = Dialect.get_or_raise(f"duckdb, version={_VERSION}")
    tokens = list(_rewrite_tokens(dialect.tokenize(sql)))
    statements = dialect.parser().parse(list(method_calls.as_subscripts(tokens)), sql)
    for statement in filter(None, statements):
        method_calls.restore(statement)
        regroup(statement, sql)
        for node in list(statement.find_all(exp.Not, exp.In, exp.First, exp.Last)):
            _repair(node)
    return statements


def function_name(node: exp.Expr | None) -> str:
    """The name of the function that the node calls, in lower case. Empty if the node is not a call."""
    if isinstance(node, exp.Anonymous):
        return node.name.lower()
    return node.sql_name().lower() if isinstance(node, exp.Func) else ""


def _repair(node: exp.Expr) -> None:
    """Rewrite, in place, a NOT, IN, first() or last() that sqlglot would write out with another meaning."""
    parent = node.parent
    if isinstance(node, exp.Not):
        # `a NOT IN (1) = b` is written as `NOT a IN (1) = b`, in which NOT binds last.
        if isinstance(parent, exp.Binary | exp.Predicate) and not isinstance(parent, exp.Connector):
            node.replace(brackets := exp.Paren())
            brackets.set("this", node)
    elif isinstance(node, exp.In):
        if items := node.args.get("field"):  # brackets around a list would make it a list of one
            node.replace(exp.Anonymous(this="contains", expressions=[items, node.this]))
    elif isinstance(parent, exp.IgnoreNulls):
        # Over a window `last` is `last_value`, and only that keeps its IGNORE NULLS.
        node.replace((exp.FirstValue if isinstance(node, exp.First) else exp.LastValue)(this=node.this))


def _rewrite_tokens(tokens: Sequence[Token]) -> Iterator[Token]:
    """The tokens of an equivalent statement, using only syntax that sqlglot preserves.

    `callees` is a stack with an entry for each open bracket: the word before it, or a marker for a bracket
    that is being rewritten.
    """
    padding = Token(TokenType.SEMICOLON, ";")
    padded, callees = [padding, *tokens, padding, padding, padding], [""]
    for at, token in enumerate(tokens, 1):
        before, after = padded[at - 1], padded[at + 1]
        in_lambda_call = callees[-1].endswith(_TAKES_LAMBDA)
        if token.token_type == TokenType.L_BRACKET and before.token_type == TokenType.IN:
            callees.append("in [")  # or `IN [1, NULL]` would become `IN (1, NULL)`
            yield from (Token(TokenType.VAR, "list_value"), Token(TokenType.L_PAREN, "("))
        elif token.text == "(" and in_lambda_call and _is_bracketed_lambda(padded[at - 1 : at + 4]):
            callees.append("(apply")  # a view's stored text has these brackets, which hide the lambda
        elif token.token_type in _OPENING:
            callees.append(before.text.lower())
            yield token
        elif token.token_type in _CLOSING and len(callees) > 1:
            yield from _closing_tokens(token, callees.pop(), after)
        elif after.token_type == TokenType.L_PAREN and (synonym := _synonym(before, token)):
            yield Token(TokenType.VAR, synonym)
        elif token.text.upper() == "ROW" and after.text.upper() == "ONLY":
            yield Token(TokenType.ROWS, "ROWS")  # sqlglot 30.8 cannot read FETCH FIRST 1 ROW ONLY
        elif after.token_type == TokenType.ARROW and before.token_type in _BEFORE_ARGUMENT:
            # `len(doc -> 'key')` reads JSON. With a plus sign, which is dropped, it cannot be a lambda.
            yield from (token,) if in_lambda_call else (Token(TokenType.PLUS, "+"), token)
        else:
            yield token


def _synonym(before: Token, name: Token) -> str | None:
    """Another name for a function whose call sqlglot would misread, or None.

    sqlglot takes `list(x)[1]` for a list literal, and swaps the arguments of `"position"(text, part)`.
    """
    plain_call = name.token_type == TokenType.IDENTIFIER or before.token_type == TokenType.DOT
    if name.text.lower() == "position" and plain_call:
        return "strpos"
    return "array_agg" if name.token_type == TokenType.LIST else None


def _is_bracketed_lambda(tokens: Sequence[Token]) -> bool:
    """Whether five tokens start an argument that is a lambda in brackets, as in `f(l, (x -> x + 1))`."""
    before, bracket, first, second, third = tokens
    arrow = second.token_type == TokenType.ARROW and third.token_type != TokenType.STRING
    opens = before.token_type in _BEFORE_ARGUMENT and bracket.token_type == TokenType.L_PAREN
    return opens and (arrow or (first.text.lower() == "lambda" and second.token_type in _NAMES))


def _closing_tokens(token: Token, callee: str, after: Token) -> Iterator[Token]:
    """The token, if any, that replaces a closing bracket. `callee` is the stack entry of its opening one."""
    if callee == "(apply":
        return
    if callee == "in [":
        token = Token(TokenType.R_PAREN, ")")
    # This SQL comment makes sqlglot parse the call as an anonymous function. A window function is exempt,
    # because sqlglot keeps IGNORE NULLS only on a function that it knows.
    if callee not in _SYNTAX and after.text.upper() not in ("OVER", "WITHIN"):
        token.comments = [exp.SQLGLOT_ANONYMOUS]
    yield token
