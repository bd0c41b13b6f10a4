"""The semirings of SumProd queries. Each is a template that says what a message carries."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from relsql.query.spec import Term


@dataclass(frozen=True)
class Semiring:
    """What a message pass computes.

    `template` is message.sql or a file that extends it. `values` are the terms that it aggregates, by column
    name, and `parameters` anything else that it reads.
    """

    template: str
    values: Mapping[str, Term] = field(default_factory=dict)
    parameters: Mapping[str, Any] = field(default_factory=dict)


COUNT = Semiring("message")
"""The number of join rows, or their total weight, as `n`. It is a double, and so exact below 2^53."""


def exact_count(limit: float) -> Semiring:
    """The number of join rows as an integer `n`, up to `limit`. Needs a prior pass of COUNT."""
    return Semiring("semirings/exact_count", parameters={"limit": limit})


def means(values: Mapping[str, Term]) -> Semiring:
    """The mean of each value `x`, as `mean_x`."""
    return Semiring("semirings/means", values)


def moments(
    numbers: Mapping[str, Term], weights: Mapping[str, Term], dropping: bool, huge: float
) -> Semiring:
    """The join's size and missing values, and the numbers' moments. The template lists the columns."""
    parameters = {"numbers": numbers, "weights": weights, "dropping": dropping, "huge": huge}
    return Semiring("semirings/moments", {**numbers, **weights}, parameters | {"infinity": math.inf})


def summed(values: Mapping[str, Term]) -> Semiring:
    """The sum of the values over an unweighted join, as `total`, and of their sizes, as `magnitude`."""
    return Semiring("semirings/sum", values)


def exact_sum(values: Mapping[str, Term], limit: float) -> Semiring:
    """The sum of integer values as an integer `total`, up to `limit`. Needs a prior pass of `summed`."""
    return Semiring("semirings/exact_sum", values, {"limit": limit})


def total(values: Mapping[str, Term]) -> Semiring:
    """The mean of the sum of the values, as `mean`."""
    return Semiring("semirings/total", values)


def variance(values: Mapping[str, Term]) -> Semiring:
    """The variance of the sum of the values, as `variance`. Needs a prior pass of `total`."""
    return Semiring("semirings/variance", values)


def extremes(values: Mapping[str, Term]) -> Semiring:
    """The least and the greatest sum of the values, as `low` and `high`."""
    return Semiring("semirings/extremes", values)


def cell_cost(values: Mapping[str, Term]) -> Semiring:
    """The mean squared distance from each cell's centre, as `cost`. Needs a pass that is given cells."""
    return Semiring("semirings/cell_cost", values)
