"""SumProd queries that return numbers: counts, and statistics of a sum of one-table terms."""

import math
from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np

from relsql.errors import DataError
from relsql.query.spec import Term
from relsql.sumprod import sql
from relsql.sumprod.passing import MessagePass
from relsql.sumprod.semirings import ExactCount, Extremes, Semiring, Total, Variance
from relsql.sumprod.weighted_join import WeightedJoin

EXACT_IN_DOUBLE = 2.0**53
Statistic = Literal["sum", "mean", "var", "min", "max"]
Groups = Mapping[str, Term]


def evaluate(join: WeightedJoin, semiring: Semiring) -> dict[str, float]:
    """The semiring's columns over the whole join; none if it is empty, and NaN for NULL."""
    with join.workspace.scope():
        result = join.workspace.arrays(MessagePass(join, semiring).result())
    totals = {
        name: math.nan if value is None else value
        for name, column in result.items()
        for value in column.tolist()
    }
    _check_countable(totals.get("n", 0.0))
    return totals


def count(join: WeightedJoin, estimate: float | None = None) -> int:
    """The rows of an unweighted join: exact up to the engine's limit. `estimate` saves a first pass."""
    estimate = evaluate(join, Semiring()).get("n", 0.0) if estimate is None else estimate
    if estimate < EXACT_IN_DOUBLE or estimate > join.workspace.engine.exact_limit:
        return int(estimate)
    return int(counts(join, {})["n"][0])


def counts(join: WeightedJoin, by: Groups) -> dict[str, np.ndarray]:
    """Rows in each group, as `n`: int64 where that is enough, else Python's integers."""
    workspace = join.workspace
    with workspace.scope():
        first = MessagePass(join, Semiring(), by)
        result = workspace.arrays(_ordered(f"SELECT * FROM {first.message(first.tree.root).table}", by))
        largest = result["n"].max(initial=0)
        _check_countable(largest)
        if largest < EXACT_IN_DOUBLE:
            return result | {"n": result["n"].astype(np.int64)}
        if largest <= workspace.engine.exact_limit:
            exact = MessagePass(
                join, ExactCount(limit=workspace.engine.exact_limit), by, prior=first
            ).result()
            result = workspace.arrays(
                _ordered(sql.select([*by, "CAST(n AS TEXT) AS n"], f"{sql.nested(exact)} AS e"), by)
            )
    return result | {"n": np.array([int(n) for n in result["n"]], dtype=object)}


def statistic(
    join: WeightedJoin, which: Statistic, summands: Sequence[Term], by: Groups
) -> dict[str, np.ndarray]:
    """A statistic of Σ summands in each group, as `value`. Like SQL, it skips rows where that is NULL."""
    join = join.where([term.wrap("{} IS NOT NULL") for term in summands])
    values = {f"v{position}": term for position, term in enumerate(summands)}
    with join.workspace.scope():
        run = MessagePass(join, Extremes(values) if which in ("min", "max") else Total(values), by)
        if which == "var":
            run = MessagePass(join, Variance(values), by, prior=run)
        value = {"sum": "n * mean", "mean": "mean", "var": "variance", "min": "low", "max": "high"}[which]
        return join.workspace.arrays(
            _ordered(sql.select([*by, f"{value} AS value"], f"{sql.nested(run.result())} AS s"), by)
        )


def _ordered(statement: str, by: Groups) -> str:
    return f"{statement}\nORDER BY {', '.join(by)}" if by else statement


def _check_countable(rows: float) -> None:
    if not rows < 1e300:
        raise DataError(
            "The join's rows, or their weights, add up to over 1e300. "
            "Look for a missing join condition, or scale the weight down."
        )
