"""Format numbers and the values of inputs as text for the report."""

import math

import numpy as np

from relsql.model.describe import describe
from relsql.model.model import Input

_LARGEST_IN_FULL = 1e15  # a double holds no more digits than this
_DECIMALS_OF_A_CONSTANT = 12  # a constant has no deviation to set its precision, so only noise is cut


def amount(value: float) -> str:
    """Format a count or a cost: in full from 100 until it gets too long, and otherwise to three digits.

    >>> amount(1234567.8), amount(0.12345), amount(2.0**60)
    ('1,234,568', '0.123', '1.15e+18')
    """
    if value >= _LARGEST_IN_FULL:
        return f"{value:.3g}"
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def percent(share: float) -> str:
    """Format a share as a percentage, with enough digits that a tiny share does not read as zero.

    >>> percent(0.256), percent(0.000012)
    ('25.6%', '0.0012%')
    """
    return f"{share:.1%}" if share >= 0.001 or not share else f"{100 * share:.2g}%"


def category(value: str | None) -> str:
    """Format a category's name, making a missing value and empty text visible."""
    return "NULL" if value is None else value or "(empty)"


def average(each: Input, values: np.ndarray, deviation: float) -> str:
    """Format one input's coordinates at a centre or a mean. Its standard `deviation` sets the precision."""
    if each.kind == "boolean":
        return f"{values[0]:.0%} true"
    text = describe(each.kind, each.categories, values.tolist(), [0.0, deviation])
    if each.kind == "number":
        return _ungrouped(text, values[0])
    return text or "–"


def single(each: Input, values: np.ndarray, deviation: float) -> str:
    """Format one input's value in a single row, given that input's coordinates and standard `deviation`.

    The value is rounded, because scaling it and scaling it back has changed its last bits.
    """
    value = float(values[0])
    if each.kind == "category":
        return category(each.categories[values.argmax()]) if values.max() > 0.5 else "(a new value)"
    if each.kind == "boolean" and (truth := round(value, 9)) in (0, 1):
        return "true" if truth else "false"
    if each.kind == "timestamp":
        return describe(each.kind, (), [value], [0.0]).removesuffix(" 00:00:00")
    if each.kind != "number":
        return average(each, values, deviation)
    decimals = _DECIMALS_OF_A_CONSTANT
    if deviation:
        decimals = max(0, 3 - math.floor(math.log10(deviation)))  # down to the deviation's fourth digit
    rounded = round(value, decimals) + 0.0  # adding zero turns -0.0 into 0.0
    return _ungrouped(f"{rounded:,.15g}", value)


def _ungrouped(text: str, value: float) -> str:
    """Remove the thousands separator from a four-digit number, so that a year does not read 2,004."""
    return text.replace(",", "") if abs(value) < 10_000 else text
