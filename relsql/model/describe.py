"""Format a centre's coordinates for people: dates as dates, and categories by their commonest values."""

import datetime
import math
from collections.abc import Sequence

_EPOCH = datetime.datetime(1970, 1, 1)
_CATEGORIES_SHOWN = 2  # more would not fit in a table's cell
_LEAST_SHARE_SHOWN = 0.005  # a smaller share would read 0%
_EARLIEST, _LATEST = -6e10, 2.5e11  # seconds from 1970 that stay within Python's years 1 to 9999
_LONGEST_DURATION = 1e13  # seconds that stay within Python's timedelta
_MONTH = 30 * 86_400  # if centres lie further apart than this, the time of day tells nothing
_SMALLEST_PLAIN, _LARGEST_PLAIN = 1e-5, 1e15  # numbers outside this range are too long without an exponent


def describe(
    kind: str, categories: Sequence[str | None], values: Sequence[float], peers: Sequence[float]
) -> str:
    """Format the coordinates `values` that one input, of the given `kind`, has at one centre.

    `peers` are the numbers that will be shown beside it, such as the same coordinate of every centre. The
    closer together they lie, the more digits are given.

    >>> describe("category", ["tea", "milk"], [0.25, 0.75], [])
    'milk 75%, tea 25%'
    >>> describe("number", [], [1234.567], [0, 2000]), describe("number", [], [1234.567], [1234, 1236])
    ('1,235', '1,234.57')
    """
    if kind == "category":
        return _commonest(categories, values)
    value, span = values[0], max(peers) - min(peers)
    if kind == "timestamp" and _EARLIEST < value < _LATEST:
        moment = _EPOCH + datetime.timedelta(seconds=round(value))
        return moment.date().isoformat() if span > _MONTH else moment.isoformat(" ")
    if kind in ("time", "interval") and 0 <= value < _LONGEST_DURATION:
        return str(datetime.timedelta(seconds=round(value)))
    return _number(value, span)


def _commonest(categories: Sequence[str | None], shares: Sequence[float]) -> str:
    ranked = sorted(zip(shares, categories, strict=True), key=lambda pair: -pair[0])
    return ", ".join(
        f"{'NULL' if name is None else name} {share:.0%}"
        for share, name in ranked[:_CATEGORIES_SHOWN]
        if share > _LEAST_SHARE_SHOWN
    )


def _number(value: float, span: float) -> str:
    """Format a value to three significant digits, or to more if they are needed to show a smaller `span`."""
    scale = min(abs(value), span or math.inf)
    if scale >= _SMALLEST_PLAIN and abs(value) < _LARGEST_PLAIN:
        decimals = max(0, 2 - math.floor(math.log10(scale)))
        return f"{value:,.{decimals}f}"
    return f"{value:.3g}" if scale == abs(value) else f"{value:.15g}"
