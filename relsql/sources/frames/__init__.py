"""pandas, Polars and Arrow tables, copied into DuckDB when a query first names them."""

from dataclasses import replace
from functools import partial
from importlib import import_module
from typing import Any

import duckdb

from relsql.engines.base import Relation
from relsql.engines.duckdb.engine import DuckDBEngine
from relsql.engines.duckdb.errors import brief
from relsql.errors import DiskFullError, Error, ParameterError, SourceError
from relsql.names import quoted
from relsql.sources.source_table import SourceTable
from relsql.sources.staging import hidden_prefix

_FRAME_CLASSES = {
    "pandas.DataFrame",
    "polars.DataFrame",
    "polars.LazyFrame",
    "pyarrow.Table",
    "pyarrow.Dataset",
    "relsql.NumpyColumns",
}


class NumpyColumns(dict[str, Any]):
    """Arrays by name, which DuckDB reads with no frame library: doubles, microseconds, or objects of text."""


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
    conversions: dict[int, str] = {}
    problems: dict[int, str] = {}
    classes = _class_names(frame)
    try:
        if "pandas.DataFrame" in classes:
            from relsql.sources.frames import pandas_columns

            frame, conversions, problems = pandas_columns.prepare(name, frame)
        relation = _copy(name, frame, conversions, engine)
    except (DiskFullError, ParameterError):
        raise  # the engine ran out of disk or memory, which is no fault of the frame's
    except (ImportError, duckdb.Error, Error) as error:
        raise _unreadable(name, classes, error) from error
    columns = tuple(replace(column, problem=problems.get(i)) for i, column in enumerate(relation.columns))
    return replace(relation, columns=columns)


def _unreadable(name: str, classes: set[str], error: Exception) -> SourceError:
    """Explain why a frame of these classes could not be read: a package is missing, or a column is odd."""
    package = error.name if isinstance(error, ImportError) else None
    if classes & {"polars.DataFrame", "polars.LazyFrame"}:
        try:
            import_module("pyarrow")  # Polars hands its rows to DuckDB through this package
        except ImportError:
            package = "pyarrow"
    if package:
        return SourceError(f'Reading the frame "{name}" needs {package}. Run: pip install {package}')
    remedy = "Drop that column, or convert it to numbers or text."
    return SourceError(f'DuckDB cannot read the frame "{name}": {brief(error)} {remedy}')


def _copy(name: str, frame: Any, conversions: dict[int, str], engine: DuckDBEngine) -> Relation:
    """Copy a frame into a temporary table, with a hidden column that numbers its rows.

    `conversions` holds, by a column's position, the SQL that converts its values, with {} for the column.
    """
    view = engine.unique("frame")
    engine.connection.register(view, frame)
    try:
        names = [quoted(column.name) for column in engine.describe(f"SELECT * FROM {view}")]
        items = [f"{conversions.get(i, '{}').replace('{}', each)} AS {each}" for i, each in enumerate(names)]
        rows = f"SELECT {', '.join(items)} FROM {view}"
        columns = tuple(engine.describe(rows))
        position = hidden_prefix([column.name for column in columns]) + "position"
        table = engine.keep(f"SELECT *, row_number() OVER () - 1 AS {position} FROM ({rows})", name)
    finally:
        engine.connection.unregister(view)
    return Relation(name, table, columns, position)
