"""pandas, Polars and Arrow tables, copied into DuckDB when a query first names them."""

from dataclasses import replace
from functools import partial
from typing import Any

import duckdb

from relsql.engines.base import Relation
from relsql.engines.duckdb.engine import DuckDBEngine
from relsql.engines.duckdb.errors import brief
from relsql.errors import Error, SourceError
from relsql.sources.catalog import SourceTable
from relsql.sources.staging import hidden_prefix

_FRAME_CLASSES = {
    "pandas.DataFrame",
    "polars.DataFrame",
    "polars.LazyFrame",
    "pyarrow.Table",
    "pyarrow.Dataset",
}


def frame_table(name: str, frame: Any) -> SourceTable:
    """Describe a frame as a table, or raise if `frame` is not of a supported class."""
    classes = _class_names(frame)
    if "pyarrow.RecordBatchReader" in classes:
        frame = frame.read_all()  # a reader can be consumed only once
    elif "pyarrow.RecordBatch" in classes:
        import pyarrow

        frame = pyarrow.Table.from_batches([frame])
    elif not classes & _FRAME_CLASSES:
        raise SourceError(
            f'The table "{name}" is a {type(frame).__name__}, not a path or a pandas, Polars or Arrow table.'
        )
    return SourceTable(name, partial(_load, name, frame), f'the frame "{name}"')


def _class_names(frame: Any) -> set[str]:
    """Name the object's class and base classes as `library.Class`, without importing any library."""
    return {f"{cls.__module__.partition('.')[0]}.{cls.__name__}" for cls in type(frame).__mro__}


def _load(name: str, frame: Any, engine: DuckDBEngine) -> Relation:
    problems: dict[str, str] = {}
    if "pandas.DataFrame" in _class_names(frame):
        frame, problems = _prepare_pandas(name, frame)
    try:
        relation = _copy(name, frame, engine)
    except ImportError as error:
        raise SourceError(f'Reading the frame "{name}" needs {error.name}. Install it with pip.') from error
    except (duckdb.Error, Error) as error:
        remedy = "Drop that column, or convert it to numbers or text."
        raise SourceError(f'DuckDB cannot read the frame "{name}": {brief(error)} {remedy}') from error
    columns = tuple(replace(column, problem=problems.get(column.name)) for column in relation.columns)
    return replace(relation, columns=columns)


def _copy(name: str, frame: Any, engine: DuckDBEngine) -> Relation:
    """Copy a frame into a temporary table, with a hidden column that numbers its rows."""
    view = engine.unique("frame")
    engine.connection.register(view, frame)
    try:
        columns = tuple(engine.describe(f"SELECT * FROM {view}"))
        position = hidden_prefix([column.name for column in columns]) + "position"
        table = engine.keep(f"SELECT *, row_number() OVER () - 1 AS {position} FROM {view}", name)
    finally:
        engine.connection.unregister(view)
    return Relation(name, table, columns, position)


def _prepare_pandas(name: str, frame: Any) -> tuple[Any, dict[str, str]]:
    """Return a pandas frame that DuckDB reads correctly, and an error message for each unusable column.

    A named index becomes a column. An object column gets its type from all of its values, because DuckDB
    would look only at a sample. The caller's frame is not changed.
    """
    from pandas.api.types import infer_dtype

    levels = [level for level in frame.index.names if level is not None and level not in frame.columns]
    frame = frame.reset_index(level=levels) if levels else frame.copy(deep=False)
    frame.columns = [_column_name(label) for label in frame]
    problems = {}
    for index, (column, values) in enumerate(list(frame.items())):
        inferred = infer_dtype(values) if values.dtype == object else None
        if inferred in ("mixed-integer-float", "floating", "decimal") and not _are_whole_decimals(
            inferred, values
        ):
            frame.isetitem(index, values.astype("Float64"))
        elif inferred in ("mixed", "mixed-integer") and (word := _first_string(values)) is not None:
            frame.isetitem(index, values.astype("string"))
            problems[column] = (
                f'The column "{column}" of the frame "{name}" mixes text such as {word!r} with other values. '
                "Convert it with pandas.to_numeric or astype(str)."
            )
    return frame, problems


def _column_name(label: Any) -> str:
    """Turn a pandas column label into text, joining the levels of a MultiIndex with underscores."""
    if isinstance(label, tuple):
        return "_".join(map(str, label)).strip("_")
    return str(label)


def _are_whole_decimals(inferred: str, values: Any) -> bool:
    """Tell whether all values are integer Decimals, as drivers give long keys. Floats would merge them."""
    return inferred == "decimal" and all(value.as_tuple().exponent == 0 for value in values.dropna())


def _first_string(values: Any) -> str | None:
    return next((value for value in values if isinstance(value, str)), None)
