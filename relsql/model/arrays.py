"""Convert rows that are in memory (a data frame, a dict of columns or an array) to a model's coordinates."""

import datetime
from collections.abc import Container, Mapping
from typing import Any

import numpy as np

from relsql.errors import ModelError, suggestion
from relsql.model import caveats, dates
from relsql.model.model import Input, Model
from relsql.names import pair_names

_MOST_NAMES_SHOWN = 12  # keeps an error message about a wide model readable


def squared_distances(model: Model, data: Any) -> np.ndarray:
    """Return the squared distance from every row of `data` (row) to every centre (column).

    It subtracts and then divides, as the scoring SQL does, so that both give a row the same label.
    """
    points = features_of(model, data)
    gaps = ((points - centre) / model.std for centre in model.centers)
    return np.stack([np.einsum("ij,ij->i", gap, gap) for gap in gaps], axis=1)


def features_of(model: Model, data: Any) -> np.ndarray:
    """Return `data` as a matrix of floats, with a column for each of the model's coordinates.

    If `data` has column names, the model's inputs are found by name. Otherwise it must have a column for each
    input, in order, or be one-hot encoded already. A missing value that the model does not fill in becomes
    NaN. A warning counts the rows with such a value, and those with a category that the fit did not see.
    """
    features = _convert(model, data)
    spans = list(model.spans())
    caveats.warn_of_unseen(
        {each.name: int((~features[:, span].any(axis=1)).sum()) for each, span in spans if each.categories}
    )
    missing = np.isnan(features)
    incomplete = [each.name for each, span in spans if missing[:, span].any()]
    caveats.warn_of_unlabelled(int(missing.any(axis=1).sum()), len(features), incomplete)
    return features


def as_floats(values: Any) -> np.ndarray:
    """Convert an array or nested lists to floats, with times as seconds and missing values as NaN."""
    block = np.asanyarray(values) if hasattr(values, "shape") else np.array(values, dtype=object)
    if block.dtype.kind in "mM":
        numbers = (block - np.zeros((), block.dtype)) / np.timedelta64(1, "s")
    elif block.dtype.kind == "O":
        numbers = np.array([_number(value) for value in block.ravel().tolist()]).reshape(block.shape)
    else:
        numbers = block.astype(float)
    return np.asarray(np.ma.filled(numbers, np.nan))


def _convert(model: Model, data: Any) -> np.ndarray:
    """Find the model's inputs in `data`, by name or by position, and convert them to its coordinates."""
    names = _column_names(data)
    if names is not None and all(isinstance(name, str) for name in names):
        return _from_named(model, data, list(names))
    array = np.asanyarray(data) if hasattr(data, "shape") else np.array(data, dtype=object)
    inputs, width = len(model.inputs), len(model.features)
    if array.ndim != 2 or array.shape[1] not in (inputs, width):
        shown = ", ".join(each.name for each in model.inputs[:_MOST_NAMES_SHOWN])
        raise ModelError(
            f"Expected rows of {inputs} columns ({shown}), but got an array of shape {array.shape}."
        )
    is_encoded = array.shape[1] == width and (width != inputs or array.dtype.kind in "fiub")
    if not is_encoded:
        return np.hstack(
            [_encode(model, each, column) for each, column in zip(model.inputs, array.T, strict=True)]
        )
    return np.hstack([_numbers(model, each, array[:, span]) for each, span in model.spans()])


def _column_names(data: Any) -> Any:
    """Return the column names of `data`, or None if it has none. Refuse a query that has not been run."""
    if isinstance(data, Mapping):
        return list(data)
    if isinstance(data, np.ndarray):
        return data.dtype.names
    if hasattr(type(data), "collect") or hasattr(type(data), "fetchall"):
        raise ModelError(
            f"A {type(data).__name__} holds no rows yet. Fetch them first, or score a relsql.Join over it."
        )
    return getattr(data, "column_names", getattr(data, "columns", None))


def _from_named(model: Model, data: Any, names: list[str]) -> np.ndarray:
    """Find each input among the columns `names`, either whole or already one-hot encoded, and convert it."""
    blocks = []
    column_of = pair_names([each.name for each in model.inputs], names)
    for each in model.inputs:
        if each.name in column_of:
            blocks.append(_encode(model, each, _column(data, column_of[each.name])))
        elif set(each.features) <= set(names):
            blocks += [_numbers(model, each, _column(data, feature)[:, None]) for feature in each.features]
        else:
            raise ModelError(
                f'The data has no column "{each.name}", which the model needs. {suggestion(each.name, names)}'
            )
    lengths = {len(block) for block in blocks}
    if len(lengths) > 1:
        raise ModelError(f"The columns must be equally long, not of {min(lengths)} and {max(lengths)} rows.")
    return np.hstack(blocks)


def _column(data: Any, name: str) -> np.ndarray:
    """Return one named column of `data` as a one-dimensional array."""
    values = data[name]
    if hasattr(getattr(values, "type", None), "index_type"):  # numpy loses an Arrow dictionary's NULLs
        values = values.to_pylist()
    column = np.array(values, dtype=object) if isinstance(values, list | tuple) else np.asanyarray(values)
    if column.ndim != 1:
        raise ModelError(
            f'"{name}" must be one column with a value for each row, not of shape {column.shape}.'
        )
    return column


def _encode(model: Model, each: Input, column: np.ndarray) -> np.ndarray:
    """Convert one input's column to its coordinates. A category that the model has not seen is all zeros."""
    if each.kind != "category":
        return _numbers(model, each, column[:, None])
    places = {value: place for place, value in enumerate(each.categories)}
    codes = [places.get(_category(value, places), -1) for value in column.tolist()]
    one_hot = np.array(codes, dtype=int)[:, None] == np.arange(len(places))
    return one_hot.astype(float)


def _category(value: Any, known: Container[str | None]) -> str | None:
    """Spell a value as SQL's cast to text would, unless Python's spelling is one of the `known` categories.

    A whole float loses its ".0", because pandas turns integer codes into floats when one of them is missing.

    >>> _category(7.0, {"7"}), _category(True, {"true"}), _category(float("nan"), {"7"})
    ('7', 'true', None)
    """
    if is_missing(value):
        return None
    if isinstance(value, bool | np.bool_) and str(value) not in known:
        return str(value).lower()
    if isinstance(value, float) and value.is_integer() and str(value) not in known:
        return str(int(value))
    return str(value)


def _numbers(model: Model, each: Input, block: np.ndarray) -> np.ndarray:
    """Convert an input's values to floats, times to seconds, and missing values to its `fill` or NaN."""
    try:
        numbers = as_floats(block)
    except (TypeError, ValueError) as error:
        raise ModelError(
            f'"{each.name}" must be a {each.kind}, but: {error}. Convert that column first.'
        ) from None
    finite = np.isfinite(numbers)
    if finite.any() and not each.categories:
        are_dates = isinstance(block.flat[finite.argmax()], datetime.date | np.datetime64)
        dates.check_scored(model, each, numbers[finite].min(), numbers[finite].max(), are_dates)
    return np.where(finite, numbers, np.nan if each.fill is None else each.fill)


def _number(value: Any) -> float:
    """Convert one Python value to a float. Dates count seconds from 1970 in UTC, and times from midnight."""
    if isinstance(value, list | tuple | np.ndarray) and np.ndim(value):
        raise TypeError("a list stands where one value belongs")
    if is_missing(value):
        return np.nan
    if isinstance(value, np.datetime64 | np.timedelta64):
        return float(as_floats(value))
    if isinstance(value, datetime.datetime):
        moment = value if value.tzinfo else value.replace(tzinfo=datetime.UTC)
        return moment.timestamp()
    if isinstance(value, datetime.date):
        return (value - datetime.date(1970, 1, 1)).total_seconds()
    if isinstance(value, datetime.time):
        return 3600 * value.hour + 60 * value.minute + value.second + value.microsecond / 1e6
    return value.total_seconds() if isinstance(value, datetime.timedelta) else float(value)


def is_missing(value: Any) -> bool:
    """Whether a value is None, NaN, NaT or pandas's NA. Comparing NA with itself gives NA, not a bool."""
    if value is None:
        return True
    equals_itself = value == value
    return not isinstance(equals_itself, bool | np.bool_) or not equals_itself
