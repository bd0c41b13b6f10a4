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

_FRAMES = {"pandas.DataFrame", "polars.DataFrame", "polars.LazyFrame", "pyarrow.Table", "pyarrow.Dataset"}


def frame_table(name: str, frame: Any) -> SourceTable:
    kinds = _kinds(frame)
    if "pyarrow.RecordBatchReader" in kinds:
        frame = frame.read_all()  # it can be read only once
    elif "pyarrow.RecordBatch" in kinds:
        import pyarrow

        frame = pyarrow.Table.from_batches([frame])
    elif not kinds & _FRAMES:
        raise SourceError(
            f'The table "{name}" is a {type(frame).__name__}, not a path or a pandas, Polars or Arrow table.'
        )
    return SourceTable(name, partial(_load, name, frame), f'the frame "{name}"')


def _kinds(frame: Any) -> set[str]:
    """The object's classes by library and name, which needs none of the libraries imported."""
    return {f"{kind.__module__.partition('.')[0]}.{kind.__name__}" for kind in type(frame).__mro__}


def _load(name: str, frame: Any, engine: DuckDBEngine) -> Relation:
    problems: dict[str, str] = {}
    if "pandas.DataFrame" in _kinds(frame):
        frame, problems = _tidy(name, frame)
    try:
        relation = _copy(name, frame, engine)
    except ImportError as error:
        raise SourceError(f'Reading the frame "{name}" needs {error.name}. Install it with pip.') from error
    except (duckdb.Error, Error) as error:
        cure = "Drop that column, or convert it to numbers or text."
        raise SourceError(f'DuckDB cannot read the frame "{name}": {brief(error)} {cure}') from error
    columns = tuple(replace(column, problem=problems.get(column.name)) for column in relation.columns)
    return replace(relation, columns=columns)


def _copy(name: str, frame: Any, engine: DuckDBEngine) -> Relation:
    view = engine.unique("frame")
    engine.connection.register(view, frame)
    try:
        columns = tuple(engine.describe(f"SELECT * FROM {view}"))
        position = hidden_prefix([column.name for column in columns]) + "position"
        table = engine.keep(f"SELECT *, row_number() OVER () - 1 AS {position} FROM {view}", name)
    finally:
        engine.connection.unregister(view)
    return Relation(name, table, columns, position)


def _tidy(name: str, frame: Any) -> tuple[Any, dict[str, str]]:
    """Make a named index a column, and type object columns by all rows where DuckDB would sample."""
    from pandas.api.types import infer_dtype

    levels = [level for level in frame.index.names if level is not None and level not in frame.columns]
    frame = frame.reset_index(level=levels) if levels else frame.copy(deep=False)
    frame.columns = ["_".join(map(str, c)).strip("_") if isinstance(c, tuple) else str(c) for c in frame]
    problems = {}
    for index, (column, values) in enumerate(list(frame.items())):
        kind = infer_dtype(values) if values.dtype == object else None
        if kind in ("mixed-integer-float", "floating", "decimal") and not _are_whole_decimals(kind, values):
            frame.isetitem(index, values.astype("Float64"))
        elif kind in ("mixed", "mixed-integer") and (word := _stray_text(values)) is not None:
            frame.isetitem(index, values.astype("string"))
            problems[column] = (
                f'The column "{column}" of the frame "{name}" mixes text such as {word!r} with other values. '
                "Convert it with pandas.to_numeric or astype(str)."
            )
    return frame, problems


def _are_whole_decimals(kind: str, values: Any) -> bool:
    """Database drivers give long integer keys as Decimal, which a float would merge."""
    return kind == "decimal" and all(value.as_tuple().exponent == 0 for value in values.dropna())


def _stray_text(values: Any) -> str | None:
    return next((value for value in values if isinstance(value, str)), None)
