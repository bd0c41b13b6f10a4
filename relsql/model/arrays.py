"""Turn rows that are in memory into a model's features."""

import datetime
from collections.abc import Container, Mapping, Sequence
from typing import Any

import numpy as np

from relsql.errors import ModelError, suggestion
from relsql.model.model import Input, Model


def features_of(model: Model, data: Any) -> np.ndarray:
    """A table with named columns, or an array with a column for each input or else for each feature.

    A missing value that the model does not impute is left as NaN.
    """
    names = _names(data)
    if names is not None and all(isinstance(name, str) for name in names):
        return _from_named(model.inputs, data, list(names))
    array = np.asanyarray(data) if hasattr(data, "shape") else np.array(data, dtype=object)
    inputs, width = len(model.inputs), len(model.features)
    if array.ndim != 2 or array.shape[1] not in (inputs, width):
        raise ModelError(
            f"Expected rows of {inputs} columns ({', '.join(each.name for each in model.inputs[:12])}), "
            f"but got an array of shape {array.shape}."
        )
    if array.shape[1] == inputs and not (inputs == width and array.dtype.kind in "fiub"):
        return np.hstack([_encode(each, column) for each, column in zip(model.inputs, array.T, strict=True)])
    return np.hstack([_numbers(each, array[:, span]) for each, span in model.spans()])


def _names(data: Any) -> Any:
    if isinstance(data, Mapping):
        return list(data)
    if isinstance(data, np.ndarray):
        return data.dtype.names
    if hasattr(type(data), "collect") or hasattr(type(data), "fetchall"):
        raise ModelError(
            f"A {type(data).__name__} holds no rows yet. Fetch them first, or score a relsql.Join over it."
        )
    return getattr(data, "column_names", getattr(data, "columns", None))


def _from_named(inputs: Sequence[Input], data: Any, names: list[str]) -> np.ndarray:
    spelled, blocks = {name.lower(): name for name in names}, []
    for each in inputs:
        if name := each.name if each.name in names else spelled.get(each.name.lower()):
            blocks.append(_encode(each, _column(data, name)))
        elif set(each.features) <= set(names):
            blocks += [_numbers(each, _column(data, feature)[:, None]) for feature in each.features]
        else:
            raise ModelError(
                f'The data has no column "{each.name}", which the model needs. {suggestion(each.name, names)}'
            )
    if len(lengths := {len(block) for block in blocks}) > 1:
        raise ModelError(f"The columns must be equally long, not of {min(lengths)} and {max(lengths)} rows.")
    return np.hstack(blocks)


def _column(data: Any, name: str) -> np.ndarray:
    values = data[name]
    if hasattr(getattr(values, "type", None), "index_type"):  # numpy loses an Arrow dictionary's NULLs
        values = values.to_pylist()
    column = np.array(values, dtype=object) if isinstance(values, list | tuple) else np.asanyarray(values)
    if column.ndim != 1:
        raise ModelError(
            f'"{name}" must be one column with a value for each row, not of shape {column.shape}.'
        )
    return column


def _encode(each: Input, column: np.ndarray) -> np.ndarray:
    if each.kind != "category":
        return _numbers(each, column[:, None])
    places = {value: place for place, value in enumerate(each.categories)}
    codes = [places.get(_category(value, places), -1) for value in column.tolist()]
    return (np.array(codes, dtype=int)[:, None] == np.arange(len(places))).astype(float)


def _category(value: Any, known: Container[str | None]) -> str | None:
    """As SQL would cast it to text. pandas turns whole-number codes into floats when one is missing."""
    if _is_missing(value):
        return None
    if isinstance(value, bool | np.bool_) and str(value) not in known:
        return str(value).lower()
    if isinstance(value, float) and value.is_integer() and str(value) not in known:
        return str(int(value))
    return str(value)


def _numbers(each: Input, block: np.ndarray) -> np.ndarray:
    try:
        if block.dtype.kind in "mM":
            numbers = (block - np.zeros((), block.dtype)) / np.timedelta64(1, "s")
        elif block.dtype.kind == "O":
            numbers = np.array([_number(value) for value in block.ravel().tolist()]).reshape(block.shape)
        else:
            numbers = block.astype(float)
    except (TypeError, ValueError) as error:
        raise ModelError(
            f'"{each.name}" must be a {each.kind}, but: {error}. Convert that column first.'
        ) from None
    numbers = np.ma.filled(numbers, np.nan)
    return np.where(np.isfinite(numbers), numbers, np.nan if each.fill is None else each.fill)


def _number(value: Any) -> float:
    if _is_missing(value):
        return np.nan
    if isinstance(value, datetime.datetime):
        return (value if value.tzinfo else value.replace(tzinfo=datetime.UTC)).timestamp()
    if isinstance(value, datetime.date):
        return (value - datetime.date(1970, 1, 1)).total_seconds()
    if isinstance(value, datetime.time):
        return 3600 * value.hour + 60 * value.minute + value.second + value.microsecond / 1e6
    return value.total_seconds() if isinstance(value, datetime.timedelta) else float(value)


def _is_missing(value: Any) -> bool:
    """None, NaN, NaT, and pandas's NA, which is neither equal nor unequal to itself."""
    return value is None or not isinstance(same := value == value, bool | np.bool_) or not same
