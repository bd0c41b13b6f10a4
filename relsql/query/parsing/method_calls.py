"""Parse a function that is called on an expression, as in `sum(x).round(2)`.

sqlglot takes whatever precedes `.round(` for the name of a schema, and turns each column in it into a bare
name that would never be bound. So the call is parsed as a subscript, `sum(x)[0, __receiver.round(2)]`, which
leaves the columns alone, and is then put back.
"""

from collections.abc import Iterator, Sequence

from sqlglot import TokenType, exp
from sqlglot.tokens import Token

_RECEIVER = "__receiver"
_ENDS_EXPRESSION = (TokenType.R_PAREN, TokenType.R_BRACKET, TokenType.R_BRACE)


def as_subscripts(tokens: Sequence[Token]) -> Iterator[Token]:
    """The tokens, with each call on an expression written as a subscript of that expression."""
    depth = 0
    depths_of_calls: list[int] = []
    for at, token in enumerate(tokens):
        if _starts_call_on_expression(tokens, at):
            depths_of_calls.append(depth)
            yield from (Token(TokenType.L_BRACKET, "["), Token(TokenType.NUMBER, "0"))
            yield from (Token(TokenType.COMMA, ","), Token(TokenType.VAR, _RECEIVER))
        yield token
        if token.token_type == TokenType.L_PAREN:
            depth += 1
        elif token.token_type == TokenType.R_PAREN:
            depth -= 1
            if depths_of_calls and depths_of_calls[-1] == depth:
                depths_of_calls.pop()
                yield Token(TokenType.R_BRACKET, "]")


def restore(statement: exp.Expr) -> None:
    """Turn, in place, the subscripts that `as_subscripts` wrote back into calls."""
    for node in reversed(list(statement.find_all(exp.Bracket))):
        last = node.expressions[-1] if node.expressions else None
        if isinstance(last, exp.Dot) and last.this.name == _RECEIVER:
            node.replace(exp.Dot(this=node.this, expression=last.expression))


def _starts_call_on_expression(tokens: Sequence[Token], at: int) -> bool:
    """Whether the token at `at` is the dot of `.f(`, and follows more than a dotted name."""
    is_call = at + 2 < len(tokens) and tokens[at + 2].token_type == TokenType.L_PAREN
    if not (is_call and tokens[at].token_type == TokenType.DOT):
        return False
    while at >= 2 and tokens[at - 2].token_type == TokenType.DOT:  # fields, as in `f(x).a.b.abs()`
        at -= 2
    return at > 0 and tokens[at - 1].token_type in _ENDS_EXPRESSION
