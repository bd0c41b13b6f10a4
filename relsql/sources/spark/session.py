"""Open the Spark engine on a session, DataFrames or Parquet files. pyspark is imported only when needed."""

import os
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from relsql.engines.base import Engine
from relsql.errors import ParameterError, SourceError
from relsql.names import fold, matching
from relsql.sources.csv_options import CsvOptions
from relsql.sources.discover import FileFormat, format_of, is_parquet_table, tables_at
from relsql.sources.engine_options import EngineOptions

_REMEDY = "Convert it to Parquet, or read it in a Spark session and pass that."


def is_spark(value: Any) -> bool:
    """Tell whether `value` is a Spark session or DataFrame, or a mapping that holds one."""
    values = value.values() if isinstance(value, Mapping) else [value]
    return any(cls.__module__.startswith("pyspark.") for each in values for cls in type(each).__mro__)


def open_spark(source: Any, tables: Mapping[str, Any], options: EngineOptions) -> Engine:
    """Return a Spark engine, starting a session unless the source or a DataFrame brings one.

    `source` is a session, a path, or None if `tables` are the only tables.
    """
    from relsql.engines.spark import start

    added = {name: checked_table(name, value) for name, value in tables.items()}
    found = _tables_at(source, added) if isinstance(source, Path) else {}
    start.check_installed()
    session, release = _callers_session(source, added), None
    if session is None:
        session, release = start.start(options.master, options.threads, options.memory_limit)
    elif (options.master, options.threads, options.memory_limit) != (None, None, None):
        raise ParameterError(
            "master, threads and memory_limit cannot change a Spark session that is running. "
            "Leave them out, and set them when you build the session."
        )
    from relsql.engines.spark.engine import SparkEngine
    from relsql.sources.spark.catalog import SparkCatalog

    catalog = partial(SparkCatalog, tables=found | added, database=is_spark(source))
    return SparkEngine(session, catalog, release=release, temp_dir=options.temp_dir)


def _callers_session(source: Any, tables: Mapping[str, Any]) -> Any:
    """Return the session that is the source, or else that of the first DataFrame, or else None."""
    if not is_spark(source):
        source = next((each.sparkSession for each in tables.values() if is_spark(each)), None)
    elif hasattr(type(source), "sparkSession"):
        raise SourceError('A Spark DataFrame needs a name to be a source, as in {"orders": frame}.')
    if source is not None and ".connect." in type(source).__module__:
        raise SourceError(
            "relsql cannot use Spark Connect. Run it on the driver, with a classic SparkSession."
        )
    return source


def checked_table(name: str, value: Any) -> Any:
    """Return a table that the user named as a Spark DataFrame or a Parquet path, or raise."""
    if not isinstance(name, str) or not name:
        raise SourceError(f"A table's name must be text, not {name!r}.")
    if is_spark(value) and hasattr(type(value), "sparkSession"):
        return value
    if not isinstance(value, str | os.PathLike):
        raise SourceError(
            f'On Spark, "{name}" must be a Spark DataFrame or a Parquet path, not a {type(value).__name__}. '
            "Convert it with createDataFrame."
        )
    path = Path(os.path.expanduser(value))
    if not is_parquet_table(path):
        raise SourceError(f"The Spark engine reads only Parquet, and {path} is not. {_REMEDY}")
    return path


def _tables_at(source: Path, added: Mapping[str, Any]) -> dict[str, Path]:
    """Find the Parquet tables at a path. Two of one name are an error, unless `added` hides both."""
    may_hold_parquet = format_of(source) in (FileFormat.FOLDER, FileFormat.PARQUET)
    listed = tables_at(source, CsvOptions()) if may_hold_parquet else []
    paths = [(table.name, table.path) for table in listed if table.path and is_parquet_table(table.path)]
    if not paths:
        raise SourceError(f"The Spark engine reads only Parquet, and {source} holds none. {_REMEDY}")
    found: dict[str, Path] = {}
    for name, path in paths:
        if fold(name) in map(fold, found) and not matching(name, added):
            raise SourceError(f'{source} has two tables called "{name}". Choose with --table {name}=PATH.')
        found[name] = path
    return found
