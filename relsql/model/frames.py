"""Find a model's inputs in a data frame, a dict of columns or an array, without converting any values."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np

from relsql.errors import Error, MismatchError, suggestion
from relsql.model.model import Input, Model, by_column, feature_names
from relsql.names import pair_names

_MOST_NAMES_SHOWN = 12  # keeps an error message about a wide model readable


@dataclass(frozen=True)
class Block:
    """The values of one of the query's columns: of one input, or of all the elements of an array."""

    inputs: list[Input]
    parts: list[Any]
    """The user's own columns, of which `rows` copies a few rows at a time."""
    is_spread: bool = False
    """Whether the parts have a column for each coordinate, and not a text or an array in each cell."""

    @property
    def is_encoded(self) -> bool:
        """Whether this is a category that is given one-hot encoded."""
        return self.is_spread and bool(self.inputs[0].categories)

    def rows(self, batch: slice) -> np.ndarray:
        """Return some rows, with a column for each input, or for each category if they are encoded."""
        parts, first = [_sliced(part, batch) for part in self.parts], self.inputs[0]
        if first.element and not self.is_spread:
            return _elements(first.column, parts[0], len(self.inputs), batch.start)
        if self.is_spread and parts[0].shape[1:] == (len(feature_names(self.inputs)),) and len(parts) == 1:
            return parts[0]
        for part in parts:
            if part.ndim != 1:
                raise _not_a_column(first.column, (len(self.parts[0]), *part.shape[1:]))
        return parts[0][:, None] if len(parts) == 1 else np.ma.column_stack(parts)


def as_array(values: Any) -> np.ndarray:
    """Convert to an array. Lists give one of objects, since numpy would make text of numbers beside text."""
    if isinstance(values, np.matrix):  # whose rows and columns would stay two-dimensional
        return np.asarray(values)
    return np.asanyarray(values) if hasattr(values, "__array__") else np.array(values, dtype=object)


def blocks(model: Model, data: Any) -> list[Block]:
    """Find each of the model's columns in `data`.

    If `data` has column names, they are found by name. Otherwise it must have, in order, a column for each
    input, for each coordinate, or for each of the query's columns with an array in one cell. A model that
    was fitted on unnamed columns also takes all of those, with any ids among them.
    """
    require_rows(data, MismatchError)
    names = column_names(data)
    if names is not None and all(isinstance(name, str) for name in names):
        return _by_name(model, data, list(names))
    array = as_array(data)
    groups, inputs, width = by_column(model.inputs), len(model.inputs), len(model.features)
    if array.ndim == 3 and all(group[0].element and len(group) == array.shape[2] for group in groups):
        array = array.reshape(len(array), array.shape[1] * array.shape[2])  # every cell holds an array
    given = array.shape[1] if array.ndim == 2 else None
    ids, unnamed = model.parameters.get("ids") or (), default_names(given or 0)
    if ids and {*ids, *(group[0].column for group in groups)} == set(unnamed):
        return _by_name(model, dict(zip(unnamed, array.T, strict=True)), unnamed)
    if given == width and (width != inputs or array.dtype.kind in "fiubc"):
        widths, spread = [len(feature_names(group)) for group in groups], [True] * len(groups)
    elif given == inputs:
        widths, spread = [len(group) for group in groups], [not group[0].categories for group in groups]
    elif given == len(groups) and array.dtype.kind == "O":
        widths, spread = [1] * len(groups), [False] * len(groups)
    else:
        shown = ", ".join(each.name for each in model.inputs[:_MOST_NAMES_SHOWN])
        cause = (
            "Reshape your data to two dimensions, with a row for each point."
            if given is None
            else f"X has {given} features, but KMeans is expecting {inputs} features as input."
        )
        raise MismatchError(
            f"Expected rows of {inputs} columns ({shown}), but got an array of shape {array.shape}. {cause}"
        )
    return [
        Block(group, [array[:, stop - size : stop] if is_spread else array[:, stop - 1]], is_spread)
        for group, size, stop, is_spread in zip(groups, widths, accumulate(widths), spread, strict=True)
    ]


def require_rows(data: Any, error: type[Error]) -> None:
    """Refuse a sparse matrix, or a query that has not been run."""
    if hasattr(type(data), "toarray"):
        raise error("A sparse matrix is not supported. Use .toarray(), or give categories as text.")
    if hasattr(type(data), "collect") or hasattr(type(data), "fetchall"):
        raise error(
            f"A {type(data).__name__} holds no rows yet. Fetch them first, or use a relsql.Join over it."
        )


def require_one_length(columns: Iterable[Any], error: type[Error]) -> None:
    """Refuse columns that differ in length."""
    if len(lengths := set(map(len, columns))) > 1:
        raise error(f"The columns must be equally long, not of {min(lengths)} and {max(lengths)} rows.")


def default_names(count: int) -> list[str]:
    """Return the names that a fit gives to columns that have none."""
    return [f"x{position}" for position in range(count)]


def column_names(data: Any) -> Any:
    """Return the column names of `data`, or None if it has none."""
    if isinstance(data, Mapping):
        return list(data)
    if isinstance(data, np.ndarray):
        return data.dtype.names
    return getattr(data, "column_names", getattr(data, "columns", None))


def _by_name(model: Model, data: Any, names: list[str]) -> list[Block]:
    """Find each of the model's columns among `names`, either whole or as a column for each coordinate."""
    found, groups, available = [], by_column(model.inputs), set(names)
    column_of = pair_names([group[0].column for group in groups], names)
    for group in groups:
        name, features = group[0].column, feature_names(group)
        if name in column_of:
            found.append(Block(group, [_column(data, column_of[name])]))
        elif available.issuperset(features):
            found.append(Block(group, [_column(data, feature) for feature in features], is_spread=True))
        else:
            raise MismatchError(
                f'The data has no column "{name}", which the model needs. {suggestion(name, names)}'
            )
    require_one_length((part for block in found for part in block.parts), MismatchError)
    return found


def _column(data: Any, name: str) -> Any:
    """Return one named column of `data`, as something whose rows can be sliced by position."""
    values = data[name]
    if isinstance(values, list | tuple) or hasattr(type(values), "iloc") or hasattr(type(values), "slice"):
        return values
    if not (column := np.asanyarray(values)).ndim:
        raise _not_a_column(name, ())
    return column


def _sliced(column: Any, batch: slice) -> np.ndarray:
    values = column.iloc[batch] if hasattr(type(column), "iloc") else column[batch]
    if hasattr(getattr(values, "type", None), "index_type"):  # numpy loses an Arrow dictionary's NULLs
        values = values.to_pylist()
    elif str(getattr(values, "type", "")) == "time64[ns]":  # Python's times have no nanoseconds
        values = values.cast("time64[us]", safe=False)
    if isinstance(values, list | tuple):
        return np.fromiter(values, dtype=object, count=len(values))
    return np.asanyarray(values)


def _elements(name: str, cells: np.ndarray, length: int, start: int) -> np.ndarray:
    """Spread a column of arrays, whose first row is number `start`, over a column for each element."""
    if cells.shape[1:] == (length,):
        return cells
    arrays, absent = [], np.full(length, np.nan)
    for row, cell in enumerate(cells, start):
        array = as_array(cell)
        if not array.ndim and is_missing(array.item()):
            array = absent
        if array.shape != (length,):
            found = f"has {len(array):,} elements" if array.ndim == 1 else "is no flat array"
            raise MismatchError(
                f'"{name}" {found} in row {row:,}, but the model was fitted on arrays of {length:,} numbers. '
                "Give the same kind of array, or fit a new model."
            )
        arrays.append(array)
    return np.ma.array(arrays) if any(map(np.ma.isMaskedArray, arrays)) else np.array(arrays)


def _not_a_column(name: str, shape: tuple[int, ...]) -> MismatchError:
    return MismatchError(f'"{name}" must be one column with a value for each row, not of shape {shape}.')


def is_missing(value: Any) -> bool:
    """Whether a value is None, NaN, NaT or pandas's NA. Comparing NA with itself gives NA, not a bool."""
    if value is None:
        return True
    equals_itself = value == value
    return not isinstance(equals_itself, bool | np.bool_) or not equals_itself
