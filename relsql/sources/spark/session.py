"""From a Spark session, Spark DataFrames or Parquet files to the Spark engine. Imports pyspark late."""

import os
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from relsql.engines.base import Engine
from relsql.errors import ParameterError, SourceError
from relsql.sources import parquet
from relsql.sources.csv_options import CsvOptions
from relsql.sources.discover import FileFormat, format_of, tables_at

_CURE = "Convert it to Parquet, or read it in a Spark session and pass that."


def is_spark(value: Any) -> bool:
    """Whether it is a session or a DataFrame, or a mapping that holds one."""
    values = value.values() if isinstance(value, Mapping) else [value]
    return any(kind.__module__.startswith("pyspark.") for each in values for kind in type(each).__mro__)


def open_spark(
    source: Any,
    tables: Mapping[str, Any],
    master: str | None,
    threads: int | None,
    memory_limit: str | None,
    temp_dir: str | os.PathLike[str] | None,
) -> Engine:
    """`source` is a session, a path, or None if `tables` are all there is."""
    from relsql.engines.spark import start

    added = {name: _table(name, value) for name, value in tables.items()}
    found = _tables_at(source, added) if isinstance(source, Path) else {}
    start.check_installed()
    session, release = _session(source, added), None
    if session is None:
        session, release = start.start(master, threads, memory_limit)
    elif (master, threads, memory_limit) != (None, None, None):
        raise ParameterError(
            "master, threads and memory_limit cannot change a Spark session that is running. "
            "Leave them out, and set them when you build the session."
        )
    from relsql.engines.spark.engine import SparkEngine
    from relsql.sources.spark.catalog import SparkCatalog

    catalog = partial(SparkCatalog, tables=found | added, database=is_spark(source))
    return SparkEngine(session, catalog, release=release, temp_dir=temp_dir)


def _session(source: Any, tables: Mapping[str, Any]) -> Any:
    if not is_spark(source):
        source = next((each.sparkSession for each in tables.values() if is_spark(each)), None)
    elif hasattr(type(source), "sparkSession"):
        raise SourceError('A Spark DataFrame needs a name to be a source, as in {"orders": frame}.')
    if source is not None and ".connect." in type(source).__module__:
        raise SourceError(
            "relsql cannot use Spark Connect. Run it on the driver, with a classic SparkSession."
        )
    return source


def _table(name: str, value: Any) -> Any:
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
    if not _is_parquet(path):
        raise SourceError(f"The Spark engine reads only Parquet, and {path} is not. {_CURE}")
    return path


def _tables_at(source: Path, added: Mapping[str, Any]) -> dict[str, Path]:
    listed = (
        tables_at(source, CsvOptions())
        if format_of(source) in (FileFormat.FOLDER, FileFormat.PARQUET)
        else []
    )
    paths = [(table.name, table.path) for table in listed if table.path and _is_parquet(table.path)]
    if not paths:
        raise SourceError(f"The Spark engine reads only Parquet, and {source} holds none. {_CURE}")
    found: dict[str, Path] = {}
    for name, path in paths:
        if name.lower() in map(str.lower, found) and name.lower() not in map(str.lower, added):
            raise SourceError(f'{source} has two tables called "{name}". Choose with --table {name}=PATH.')
        found[name] = path
    return found


def _is_parquet(path: Path) -> bool:
    kind = format_of(path)
    return kind is FileFormat.PARQUET or (kind is FileFormat.FOLDER and any(parquet.part_files(path)))
