"""Present rows that are in memory, an array or a data frame, as a join of one table."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from relsql.api.join import Join
from relsql.errors import ParameterError
from relsql.model import arrays, frames
from relsql.names import distinct_names, quoted
from relsql.query.access.guard import SavedText
from relsql.sources.frames import NumpyColumns

_TABLE = "data"
_FRAME_LIBRARIES = ("pandas", "polars", "pyarrow")


class Rows(NamedTuple):
    join: Join
    weight: str | None
    """SQL for a row's weight: the estimator's `weight` times its `sample_weight`."""
    table: Any = None
    """Rows in memory, under the names that the join gives their columns."""


@contextmanager
def as_join(data: Any, weight: str | None, sample_weight: Any) -> Iterator[Rows]:
    """Yield `data` as a join, with its rows' weight. A `Join` is passed through, and stays open.

    Columns that have no names are called x0, x1 and so on.
    """
    if isinstance(data, Join):
        if sample_weight is not None:
            raise ParameterError(
                'sample_weight is for rows in memory. For a Join, give an expression: KMeans(weight="...").'
            )
        yield Rows(data, weight)
        return
    frames.require_rows(data, ParameterError)
    table = _frame(data) if _is_frame(data) else _columns(data)
    columns = list(frames.column_names(table))
    length = len(table[columns[0]]) if columns else 0
    _check_shape((length, len(columns)))
    if "" in columns:
        raise ParameterError(
            f"Column {columns.index('')} of the data has an empty name. Name it, or drop it."
        )
    if sample_weight is not None:
        column = distinct_names([*columns, "sample_weight"])[-1]
        table = _with_column(table, column, checked_weights(sample_weight, length))
        mark = SavedText if isinstance(weight, SavedText) else str
        weight = column if weight is None else mark(f"({weight}) * {column}")
    query = f"SELECT {', '.join(map(quoted, columns))} FROM {_TABLE}"
    with Join({_TABLE: NumpyColumns(table) if isinstance(table, dict) else table}, query) as join:
        yield Rows(join, weight, table)


def _is_frame(data: Any) -> bool:
    libraries = {cls.__module__.partition(".")[0] for cls in type(data).__mro__}
    return not libraries.isdisjoint(_FRAME_LIBRARIES) and len(getattr(data, "shape", ())) == 2


def _frame(frame: Any) -> Any:
    """The frame with distinct text as its columns' names, and without pandas's index, which is no feature."""
    labels = list(frames.column_names(frame))
    if not all(isinstance(label, str) for label in labels):
        frame = frame.set_axis(frames.default_names(len(labels)), axis=1)
    elif distinct_names(labels) != labels:
        raise ParameterError(
            "Two columns of the frame have the same name, ignoring case. Rename one of them."
        )
    return frame.reset_index(drop=True) if hasattr(type(frame), "reset_index") else frame


def _columns(data: Any) -> dict[str, np.ndarray]:
    """A matrix, or a dict of columns, as arrays that DuckDB reads exactly."""
    if getattr(getattr(data, "dtype", None), "names", None):
        data = {name: data[name] for name in data.dtype.names}
    if not isinstance(data, Mapping):
        matrix = _matrix(data)
        data = dict(zip(frames.default_names(matrix.shape[1]), matrix.T, strict=True))
    columns = {str(name): _column(str(name), values) for name, values in data.items()}
    frames.require_one_length(columns.values(), ParameterError)
    return columns


def _matrix(data: Any) -> np.ndarray:
    matrix = frames.as_array(data)
    if not matrix.ndim:
        raise ParameterError(
            f"Expected a relsql.Join, an array or a data frame, not a {type(data).__name__}. "
            "For a file or a database: relsql.Join(source, query)."
        )
    if matrix.ndim != 2:
        raise ParameterError(
            f"Expected a row of values for each point, but got an array of shape {matrix.shape}. "
            "Reshape your data to two dimensions: for one feature, use .reshape(-1, 1)."
        )
    _check_shape(matrix.shape)
    return matrix


def _check_shape(shape: tuple[int, ...]) -> None:
    if not all(shape):
        what = "row(s)" if shape[1] else "feature(s)"
        raise ParameterError(f"The data has 0 {what} (shape={shape}) while a minimum of 1 is required.")


def _column(name: str, values: Any) -> np.ndarray:
    """One column as text, as timestamps, or as doubles with NaN where a value is missing."""
    column = frames.as_array(values)
    if column.ndim != 1:
        raise ParameterError(
            f'"{name}" must be one column with a value for each row. For a column of arrays, give a data '
            "frame. For tables by name, use relsql.Join."
        )
    if column.dtype.kind == "c":
        raise ParameterError("Complex data not supported. Give the real and imaginary parts as two columns.")
    if column.dtype.kind == "M":
        return np.ma.filled(column.astype("datetime64[us]"), np.datetime64("NaT", "us"))
    if column.dtype.kind in "OUT":
        items = [None if frames.is_missing(item) else item for item in column.tolist()]
        is_text = {isinstance(item, str) for item in items if item is not None}
        if is_text == {True}:
            return np.array(items, dtype=object)
        if True in is_text:
            raise ParameterError(
                f'"{name}" holds both text and other values. Convert it to one or the other.'
            )
    try:
        return arrays.as_floats(column)
    except (TypeError, ValueError) as error:
        raise ParameterError(f'"{name}" must hold numbers, dates or text, but: {error}.') from None


def checked_weights(sample_weight: Any, rows: int) -> np.ndarray:
    """Return a weight for each of the rows, from as many numbers or from one."""
    try:
        weights = arrays.as_floats(frames.as_array(sample_weight))
    except (TypeError, ValueError):
        raise ParameterError("sample_weight must be numbers, one for each row.") from None
    if weights.shape not in ((), (rows,)):
        raise ParameterError(
            f"sample_weight has shape {weights.shape}. Give one for each of the {rows} rows."
        )
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise ParameterError("sample_weight has a negative, infinite or missing value. Replace it, as by 0.")
    if not weights.any():
        raise ParameterError("sample_weight is zero for every row. At least one weight must be positive.")
    return np.full(rows, weights)


def _with_column(table: Any, name: str, values: np.ndarray) -> Any:
    """A copy of a dict of columns, or of a pandas, Arrow or Polars table, with one more column."""
    if isinstance(table, dict):
        return table | {name: values}
    if hasattr(type(table), "assign"):
        return table.assign(**{name: values})
    if hasattr(type(table), "append_column"):
        return table.append_column(name, [values])
    return table.with_columns(**{name: values})
