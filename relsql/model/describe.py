"""Put a model in words: its centres in the user's terms, and the options that shaped its distances."""

import datetime
import math
from collections.abc import Sequence

import numpy as np

from relsql.errors import short_list
from relsql.model.model import Model, by_column, feature_names

_EPOCH = datetime.datetime(1970, 1, 1)
_CATEGORIES_SHOWN = 2  # more would not fit in a table's cell
_ELEMENTS_SHOWN = 3  # of an array; likewise
_LEAST_SHARE_SHOWN = 0.005  # a smaller share would read 0%
_EARLIEST, _LATEST = -6e10, 2.5e11  # seconds from 1970 that stay within Python's years 1 to 9999
_LONGEST_DURATION = 1e13  # seconds that stay within Python's timedelta
_MONTH = 30 * 86_400  # if centres lie further apart than this, the time of day tells nothing
_SMALLEST_PLAIN, _LARGEST_PLAIN = 1e-5, 1e15  # numbers outside this range are too long without an exponent


def centre_columns(model: Model) -> dict[str, list[str]]:
    """Describe each centre, in the user's units, under each of the query's columns.

    Under cosine a centre is a direction. Its categories are then shown as shares of their sum, and its times
    as plain numbers, since they are no moments.
    """
    cosine = model.distance == "cosine"
    columns, start = {}, 0
    for inputs in by_column(model.inputs):
        first, stop = inputs[0], start + len(feature_names(inputs))
        values, start = model.centers[:, start:stop], stop
        if cosine and first.categories:
            totals = values.sum(axis=1, keepdims=True)
            values = values / np.where(totals > 0, totals, 1)
        if not first.element:
            kind, peers = "number" if cosine and not first.categories else first.kind, values[:, 0].tolist()
            columns[first.name] = [describe(kind, first.categories, row, peers) for row in values.tolist()]
            continue
        shown, spans = values[:, :_ELEMENTS_SHOWN].tolist(), values.max(axis=0) - values.min(axis=0)
        more = [f"... {len(inputs) - _ELEMENTS_SHOWN:,} more"] * (len(inputs) > _ELEMENTS_SHOWN)
        columns[first.column] = [f"[{', '.join([*map(_number, row, spans), *more])}]" for row in shown]
    return columns


def options(model: Model, trim: float) -> str:
    """Say what is logged, weighted or trimmed, and whether the distance is the cosine. It may be nothing.

    `trim` is the share of the rows that was set aside.
    """
    logged = []
    for inputs in by_column(model.inputs):
        names = [each.name for each in inputs if each.log]
        logged += [inputs[0].column] if len(names) == len(inputs) else names
    weights = [f"{name} × {w:g}" for name, w in (model.parameters.get("feature_weights") or {}).items()]
    sentences = {
        f"Logged: {short_list(logged)}.": logged,
        f"Weighted: {short_list(weights)}.": weights,
        "Cosine distance: each centre is a direction, not a typical row.": model.distance == "cosine",
        f"Trimmed: the farthest {100 * trim:.3g}% of the rows count in no size or cost.": trim,
    }
    return " ".join(sentence for sentence, applies in sentences.items() if applies)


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
