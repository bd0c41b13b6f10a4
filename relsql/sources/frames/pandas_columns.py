"""Rewrite the columns of a pandas frame that DuckDB would read wrongly.

DuckDB types a column of Python objects from a sample, and silently converts the other values to that type. It
also splits a duration into months of 30 days, twelve of which it then counts as 365.25 days.
"""

import datetime
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import duckdb
import numpy as np
import pandas as pd

_DAY = 86_400_000_000  # microseconds
_DURATION = f"to_days(CAST({{}} // {_DAY} AS INTEGER)) + to_microseconds({{}} % {_DAY})"
_MOST_DIGITS = 38  # of DuckDB's widest DECIMAL
_EXACT_IN_DOUBLE = 2**53
_FAMILIES: dict[str, Any] = {
    "durations": datetime.timedelta | np.timedelta64,  # first, since numpy's durations are also integers
    "numbers": Real | Decimal | np.bool_,
    "dates": datetime.date | np.datetime64,
    "times": datetime.time,
    "text": str,
    "bytes": bytes | bytearray | memoryview,
    "lists": list | tuple | np.ndarray,
    "dicts": dict,
}

Converted = tuple[Any, str]
"""Values that DuckDB reads exactly, and the SQL that restores their type, with {} for the column."""


def prepare(name: str, frame: pd.DataFrame) -> tuple[pd.DataFrame, dict[int, str], dict[int, str]]:
    """Return a frame that DuckDB reads exactly, with two dicts by the position of a column.

    The first dict has the SQL that restores each column's type, and the second an error message for each
    unusable column. A named index becomes a column. The caller's frame is not changed.
    """
    levels = [level for level in frame.index.names if level is not None and level not in frame.columns]
    frame = frame.reset_index(level=levels) if levels else frame.copy(deep=False)
    frame.columns = [_column_name(label) for label in frame]
    conversions, problems = {}, {}
    for position, (column, values) in enumerate(list(frame.items())):
        if isinstance(values.dtype, pd.CategoricalDtype) and values.cat.categories.dtype.kind in "ium":
            values = _decoded(values)
        if values.dtype == object:
            kinds = set(map(type, values.dropna()))
            families = {_family(kind) for kind in kinds}
            if len(families) > 1:
                problems[position] = _mixed(f'The column "{column}" of the frame "{name}"', values, families)
                values = _each(values, str)
            elif families:
                values, conversions[position] = _typed(values, families.pop(), kinds)
        elif values.dtype.kind == "m" and isinstance(values.dtype, np.dtype):
            values, conversions[position] = _durations(values)
        else:
            continue
        frame.isetitem(position, values)
    return frame, conversions, problems


def _column_name(label: Any) -> str:
    """Turn a pandas column label into text, joining the levels of a MultiIndex with underscores."""
    if isinstance(label, tuple):
        return "_".join(map(str, label)).strip("_")
    return str(label)


def _decoded(values: pd.Series) -> pd.Series:
    """Replace a categorical column's codes by Python objects. pandas would make integers doubles."""
    categories = np.array([*values.cat.categories, None], dtype=object)  # a missing value has the code -1
    return pd.Series(categories[values.cat.codes], values.index, object)


def _family(kind: type) -> str:
    """Name the group of Python types that can share a column with `kind`."""
    return next((name for name, members in _FAMILIES.items() if issubclass(kind, members)), kind.__name__)


def _mixed(column: str, values: pd.Series, families: set[str]) -> str:
    """Write the error message for a column whose values have no common type."""
    word = next((value for value in values if isinstance(value, str)), None)
    mixture = " with ".join(sorted(families)) if word is None else f"text such as {word!r} with other values"
    return f"{column} mixes {mixture}. Convert it with pandas.to_numeric, to_datetime or astype(str)."


def _typed(values: pd.Series, family: str, kinds: set[type]) -> Converted:
    """Convert a column of Python objects, whose types `kinds` are of one family, to a type that holds all."""
    if family == "numbers":
        return _numbers(values, kinds)
    if family == "durations":
        return _durations(values)
    if family == "dates" and kinds != {datetime.date}:
        return _timestamps(values)
    if family in ("lists", "dicts"):
        return _nested(values)
    return (_each(values, str) if family == "text" and kinds != {str} else values), "{}"


def _numbers(values: pd.Series, kinds: set[type]) -> Converted:
    """Keep whole numbers exact, since they may be keys, which doubles would merge. Make the rest doubles."""
    if kinds <= {bool, np.bool_}:
        return values.astype("boolean"), "{}"
    present = values.dropna()
    if all(map(_is_integer, present)):
        largest = max(abs(int(value)) for value in present)
        if largest <= np.iinfo(np.int64).max:
            return _each(values, int).astype("Int64"), "{}"
        if largest < 10**_MOST_DIGITS:
            sql_type = f"DECIMAL({_MOST_DIGITS}, 0)" if Decimal in kinds else "HUGEINT"
            return _each(values, lambda value: str(int(value))), f"CAST({{}} AS {sql_type})"
    return _each(values, float).astype("Float64"), "{}"


def _is_integer(value: Any) -> bool:
    """Tell whether a number is an integer. Decimal("5.00") is an amount, unless a double would round it."""
    if isinstance(value, Decimal) and value.is_finite():
        return value.as_tuple().exponent == 0 or (abs(value) > _EXACT_IN_DOUBLE and value == int(value))
    return isinstance(value, Integral | np.bool_)


def _durations(values: pd.Series) -> Converted:
    """Pass durations as whole microseconds."""
    missing = values.isna().to_numpy()
    microseconds = np.zeros(len(values), dtype="timedelta64[us]")
    microseconds[~missing] = values.to_numpy()[~missing]
    return pd.arrays.IntegerArray(microseconds.view(np.int64), missing), _DURATION


def _timestamps(values: pd.Series) -> Converted:
    """Pass dates and times as timestamps. If any has a zone, those without one are taken as UTC."""
    moments = _each(values, lambda value: pd.Timestamp(value).as_unit("us"))
    is_zoned = any(moment.tzinfo for moment in moments.dropna())
    in_utc = pd.Series(_each(moments, lambda moment: moment.to_datetime64()), dtype="datetime64[us]")
    return (in_utc.dt.tz_localize("UTC") if is_zoned else in_utc), "{}"


def _nested(values: pd.Series) -> Converted:
    """Pass lists and dicts as text, with the type that DuckDB gives them when it looks at every one.

    That takes a setting, so it is done on a connection of its own, which leaves the caller's as it was.
    """
    settings: dict[str, Any] = {"pandas_analyze_sample": len(values), "autoinstall_known_extensions": False}
    with duckdb.connect(config=settings) as connection:
        column = connection.from_df(pd.DataFrame({"x": values.to_numpy()}, dtype=object))
        texts = [text for (text,) in column.project("CAST(x AS TEXT)").fetchall()]
        return pd.Series(texts, values.index, object), f"CAST({{}} AS {column.types[0]})"


def _each(values: pd.Series, convert: Any) -> pd.Series:
    """Convert each value that is not missing. Unlike `Series.map`, this never changes the results' type."""
    pairs = zip(values, values.isna(), strict=True)
    return pd.Series([None if missing else convert(value) for value, missing in pairs], values.index, object)
