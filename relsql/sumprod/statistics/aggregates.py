"""SumProd queries that return numbers: counts, and statistics of a sum of one-table terms."""

import math
from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np

from relsql.errors import DataError
from relsql.query.spec import Summand, Term
from relsql.sumprod import semirings, sql
from relsql.sumprod.passing import MessagePass
from relsql.sumprod.semirings import COUNT, Semiring
from relsql.sumprod.weighted_join import WeightedJoin

_EXACT_IN_DOUBLE = 2.0**53  # a double holds every integer below this
_LARGEST_COUNT = 1e300  # a little below the largest double
Statistic = Literal["sum", "mean", "var", "min", "max"]
Groups = Mapping[str, Term]

_RESULTS = {"mean": "mean", "var": "variance", "min": "low", "max": "high"}


def evaluate(join: WeightedJoin, semiring: Semiring) -> dict[str, float]:
    """The semiring's columns over the whole join, with NaN for NULL. Empty if the join has no rows."""
    with join.workspace.scope():
        result = join.workspace.arrays(MessagePass(join, semiring).result())
    totals = {
        name: math.nan if value is None else value
        for name, column in result.items()
        for value in column.tolist()
    }
    check_countable(totals.get("n", 0.0))
    return totals


def count(join: WeightedJoin, in_doubles: float | None = None) -> int:
    """The number of rows of the join, which is exact up to the engine's `exact_limit`.

    `in_doubles` is the count in floating point, if an earlier pass has already given it.
    """
    if in_doubles is None:
        in_doubles = evaluate(join, COUNT).get("n", 0.0)
    if join.weights:  # its rows are draws, each weighted by the number of rows that it stands for
        return round(in_doubles)
    if in_doubles < _EXACT_IN_DOUBLE or in_doubles > join.workspace.engine.exact_limit:
        return int(in_doubles)
    return int(counts(join, {})["n"][0])


def counts(join: WeightedJoin, by: Groups) -> dict[str, np.ndarray]:
    """The groups, and the rows in each as `n`: int64 where that is enough, else Python's integers.

    Beyond the engine's `exact_limit` they are rounded.
    """
    workspace, limit = join.workspace, join.workspace.engine.exact_limit
    with workspace.scope():
        first = MessagePass(join, by=by)
        result = workspace.arrays(_ordered(f"SELECT * FROM {first.message(first.tree.root).table}", by))
        largest = result["n"].max(initial=0)
        check_countable(largest)
        if largest < _EXACT_IN_DOUBLE:
            return result | {"n": result["n"].astype(np.int64)}
        if largest <= limit:
            exact = MessagePass(join, semirings.exact_count(limit), by=by, prior=first).result()
            result = workspace.arrays(_ordered(f"SELECT * FROM {sql.nested(exact)} AS e", by))
    return result | {"n": np.array([int(n) for n in result["n"]], dtype=object)}


def statistic(
    join: WeightedJoin, which: Statistic, summands: Sequence[Summand], by: Groups
) -> dict[str, np.ndarray]:
    """The groups, and in each a statistic of the summands' sum, as `value`. Like SQL, it skips NULL sums."""
    join = join.where([each.value.wrap("{} IS NOT NULL") for each in summands])
    values = {f"v{position}": each.value for position, each in enumerate(summands)}
    if which == "sum":
        integers = {f"v{position}": each.integer for position, each in enumerate(summands) if each.integer}
        return _sums(join, values, integers, by)
    semiring = semirings.extremes(values) if which in ("min", "max") else semirings.total(values)
    with join.workspace.scope():
        messages = MessagePass(join, semiring, by=by)
        if which == "var":
            messages = MessagePass(join, semirings.variance(values), by=by, prior=messages)
        result = sql.select([*by, f"{_RESULTS[which]} AS value"], f"{sql.nested(messages.result())} AS s")
        return join.workspace.arrays(_ordered(result, by))


def _sums(
    join: WeightedJoin, values: Mapping[str, Term], integers: Mapping[str, Term], by: Groups
) -> dict[str, np.ndarray]:
    """The groups, and in each the sum of `values`, as `value`.

    `integers` are those values that are whole numbers. If all are, and doubles may have rounded a partial
    sum, the sum is computed again in integers, and rounded once at the end.
    """
    workspace, limit = join.workspace, join.workspace.engine.exact_limit
    with workspace.scope():
        first = MessagePass(join, semirings.summed(values), by=by)
        totals = first.message(first.tree.root).table
        result = workspace.arrays(_ordered(sql.select([*by, "total AS value", "magnitude", "n"], totals), by))
        magnitude, rows = result.pop("magnitude").max(initial=0), result.pop("n").max(initial=0)
        if len(integers) < len(values) or not _EXACT_IN_DOUBLE <= magnitude <= limit or rows > limit:
            return result
        exact = MessagePass(join, semirings.exact_sum(integers, limit), by=by, prior=first).result()
        result = workspace.arrays(
            _ordered(sql.select([*by, "total AS value"], f"{sql.nested(exact)} AS e"), by)
        )
    return result | {"value": result["value"].astype(float)}


def _ordered(statement: str, by: Groups) -> str:
    return f"{statement}\nORDER BY {sql.ascending(by)}" if by else statement


def check_countable(rows: float) -> None:
    """Raise an error for a count or a total weight that a double can barely hold."""
    if not rows < _LARGEST_COUNT:
        raise DataError(
            "The join's rows, or their weights, add up to over 1e300. "
            "Look for a missing join condition, or scale the weight down."
        )
