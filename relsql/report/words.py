"""Numbers and feature values, as the page shows them."""

import math

import numpy as np

from relsql.model.describe import describe
from relsql.model.model import Input


def amount(value: float) -> str:
    if value >= 1e15:
        return f"{value:.3g}"
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def percent(share: float) -> str:
    return f"{share:.1%}" if share >= 0.001 or not share else f"{100 * share:.2g}%"


def category(value: str | None) -> str:
    return "NULL" if value is None else value or "(empty)"


def average(each: Input, values: np.ndarray, deviation: float) -> str:
    """One input's part of a centre or a mean."""
    if each.kind == "boolean":
        return f"{values[0]:.0%} true"
    text = describe(each.kind, each.categories, values.tolist(), [0.0, deviation])
    return _ungrouped(text, values[0]) if each.kind == "number" else text or "–"


def single(each: Input, values: np.ndarray, deviation: float) -> str:
    """One input's part of a row. Rounding hides the last bits, which scaling has changed."""
    value = float(values[0])
    if each.kind == "category":
        return category(each.categories[values.argmax()]) if values.max() > 0.5 else "(a new value)"
    if each.kind == "boolean" and (truth := round(value, 9)) in (0, 1):
        return "true" if truth else "false"
    if each.kind == "timestamp":
        return describe(each.kind, (), [value], [0.0]).removesuffix(" 00:00:00")
    if each.kind != "number":
        return average(each, values, deviation)
    digits = max(0, 3 - math.floor(math.log10(deviation))) if deviation else 12
    return _ungrouped(f"{round(value, digits) + 0.0:,.15g}", value)


def _ungrouped(text: str, value: float) -> str:
    """A year should not read 2,004."""
    return text.replace(",", "") if abs(value) < 10_000 else text
