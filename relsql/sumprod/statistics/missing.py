"""Count the join rows that meet conditions, and explain values that are undefined rather than absent."""

from collections.abc import Mapping

import sqlglot
from sqlglot import exp

from relsql.query.spec import Term
from relsql.sumprod import semirings
from relsql.sumprod.statistics import aggregates
from relsql.sumprod.weighted_join import WeightedJoin

_UNDEFINED = {"−inf": "isinf({}) AND {} < 0", "inf": "isinf({}) AND {} > 0", "NaN": "isnan({})"}


def count_where(join: WeightedJoin, tests: Mapping[str, Term]) -> dict[str, int]:
    """The number of rows of an unweighted join that meet each test, leaving out the tests that no row meets.

    All tests share one pass, in floating point, so a count is right to about 15 digits.
    """
    flags = {
        f"x{i}": test.wrap("CASE WHEN {} THEN 1e0 ELSE 0e0 END") for i, test in enumerate(tests.values())
    }
    totals = aggregates.evaluate(join, semirings.means(flags)) if flags else {}
    shares = {name: totals.get(f"mean_{flag}", 0.0) for name, flag in zip(tests, flags, strict=True)}
    return {name: round(share * totals["n"]) for name, share in shares.items() if share > 0}


def explain_undefined(join: WeightedJoin, numbers: Mapping[str, Term]) -> dict[str, str]:
    """A sentence with the cause and the cure, for each feature that is infinite or is the NaN of a logarithm.

    Such a value is extreme and not unknown, so the mean is a poor stand-in for it.
    """
    operands = {name: _logarithm_operand(term) for name, term in numbers.items()}
    tests = {
        f"{value} {name}": term.wrap(pattern)
        for name, term in numbers.items()
        for value, pattern in _UNDEFINED.items()
        if value != "NaN" or operands[name]
    }
    counts, sentences = count_where(join, tests), {}
    for name, operand in operands.items():
        found = {value: counts[key] for value in _UNDEFINED if (key := f"{value} {name}") in counts}
        if not found:
            continue
        if "NaN" in found:
            cure = f"try sign({operand}) * ln(1 + abs({operand}))"
        elif operand and "−inf" in found:
            cure = f"try ln(1 + {operand})"
        else:
            cure = "look for a division by zero, or cap it with least and greatest"
        rows = sum(found.values())
        sentences[name] = f'In {rows:,} of the join\'s rows, "{name}" is {" or ".join(found)}; {cure}.'
    return sentences


def has_logarithm(term: Term) -> bool:
    """Whether the term takes a logarithm, whose NaN has a cause worth naming."""
    return _logarithm_operand(term) is not None


def _logarithm_operand(term: Term) -> str | None:
    """The SQL of what the term takes a logarithm of, as a user would write it, or None if it takes none."""
    try:
        logarithm = sqlglot.parse_one(term.sql, read="duckdb").find(exp.Ln, exp.Log)
    except sqlglot.errors.SqlglotError:
        return None
    if not logarithm:
        return None
    operand = logarithm.args.get("expression") or logarithm.this
    unqualified = operand.transform(
        lambda node: exp.column(node.name) if isinstance(node, exp.Column) else node
    )
    return unqualified.sql("duckdb")
