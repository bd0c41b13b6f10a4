"""Turn rows that are in memory into a model's features."""

import datetime
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from relsql.errors import ModelError, suggestion
from relsql.model.model import Input, Model


def features_of(model: Model, data: Any) -> np.ndarray:
    """A table with named columns, or an array with a column for each input or else for each feature.

    A missing value that the model does not impute is left as NaN.
    """
    names = (
        list(data)
        if isinstance(data, Mapping)
        else getattr(data, "column_names", getattr(data, "columns", None))
    )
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


def _from_named(inputs: Sequence[Input], data: Any, names: list[str]) -> np.ndarray:
    spelled = {name.lower(): name for name in names} | {name: name for name in names}
    blocks = []
    for each in inputs:
        if name := spelled.get(each.name, spelled.get(each.name.lower())):
            blocks.append(_encode(each, _column(data[name])))
        elif all(feature in spelled for feature in each.features):
            blocks.append(
                np.hstack([_numbers(each, _column(data[feature])[:, None]) for feature in each.features])
            )
        else:
            raise ModelError(
                f'The data has no column "{each.name}", which the model needs. {suggestion(each.name, names)}'
            )
    return np.hstack(blocks)


def _column(values: Any) -> np.ndarray:
    if hasattr(values, "to_pylist"):  # Arrow's own conversion loses the NULLs of a dictionary
        values = values.to_pylist()
    return np.array(values, dtype=object) if isinstance(values, list | tuple) else np.asanyarray(values)


def _encode(each: Input, column: np.ndarray) -> np.ndarray:
    if each.kind != "category":
        return _numbers(each, column[:, None])
    places = {value: place for place, value in enumerate(each.categories)}
    codes = [places.get(None if _is_missing(value) else str(value), -1) for value in column.tolist()]
    return (np.array(codes, dtype=int)[:, None] == np.arange(len(places))).astype(float)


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
