"""Reword PIVOT statements, for which DuckDB writes no syntax tree, as SELECTs with the same references."""

import re
from collections.abc import Sequence

import duckdb

_PIVOT = (b"pivot", b"pivot_wider")
_TOKEN = re.compile(rb"\w+|.?", re.DOTALL)


def without_pivots(sql: str) -> str:
    """Replace the keywords of each PIVOT statement. Every table and expression stays as it is.

    >>> without_pivots("FROM (PIVOT t ON kind USING sum(x))")
    'FROM (FROM t SELECT kind , sum(x))'
    """
    text = sql.encode(errors="replace")
    starts = [start for start, _ in duckdb.tokenize(text.decode())]  # counted in bytes
    tokens = [_TOKEN.match(text, start)[0].lower() for start in starts]  # type: ignore[index]
    replacements: dict[int, bytes] = {}
    for at in (at for at, token in enumerate(tokens) if token in _PIVOT):
        if tokens[at + 1 : at + 2] == [b"("] and b"for" in (tokens[i] for i in _level(tokens, at + 2)):
            continue  # the clause `FROM t PIVOT (... FOR ...)`, which is no statement
        clauses = _level(tokens, at + 1)
        if ons := [i for i in clauses if tokens[i] == b"on"]:  # any but the last belong to joins
            replacements |= {at: b"FROM", ons[-1]: b"SELECT"}
            replacements |= {i: b"," for i in clauses if i > ons[-1] and tokens[i] == b"using"}
    for at in sorted(replacements, reverse=True):
        text = text[: starts[at]] + replacements[at] + text[starts[at] + len(tokens[at]) :]
    return text.decode()


def _level(tokens: Sequence[bytes], start: int) -> list[int]:
    """The positions from `start` to the end of the enclosing brackets, less those in inner brackets."""
    positions, depth = [], 0
    for at in range(start, len(tokens)):
        depth += (tokens[at] == b"(") - (tokens[at] == b")")
        if depth < 0:
            break
        if depth == 0:
            positions.append(at)
    return positions
