"""Give IS its place below the comparisons, on the releases of sqlglot that put it above them.

`a = b IS NULL` means `(a = b) IS NULL`. sqlglot 30.8 reads it as `a = (b IS NULL)`, a false join key.
"""

import re
from functools import cache

import sqlglot
from sqlglot import exp

from relsql.errors import QueryError

_COMPARISONS = (exp.EQ, exp.NEQ, exp.LT, exp.LTE, exp.GT, exp.GTE)
_DISTINCT_TESTS = (exp.NullSafeEQ, exp.NullSafeNEQ)


def regroup(statement: exp.Expr, sql: str) -> None:
    """Correct, in place, each IS beside a comparison in a statement that was parsed from `sql`."""
    if not _parser_binds_is_first():
        return
    for comparison in reversed(list(statement.find_all(*_COMPARISONS))):
        left, right = comparison.this, comparison.expression
        test = right.this if isinstance(right, exp.Not) else right
        if isinstance(test, (exp.Is, *_DISTINCT_TESTS)):
            # `a = NOT b IS NULL` and `a = b IS NOT NULL` give one tree.
            if test is not right and re.search(r"[=<>]\s*NOT\b", sql, re.IGNORECASE):
                raise QueryError(
                    "The query compares a value with NOT. Put the NOT and its operand in brackets."
                )
            comparison.set("expression", test.this)
            comparison.replace(right)
            test.set("this", exp.Paren(this=comparison))
        elif isinstance(left, _DISTINCT_TESTS):
            comparison.set("this", left.expression)
            comparison.replace(left)
            left.set("expression", exp.Paren(this=comparison))


@cache
def _parser_binds_is_first() -> bool:
    return isinstance(sqlglot.parse_one("a = b IS NULL"), exp.EQ)
