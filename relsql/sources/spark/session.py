"""Open the Spark engine on a session, DataFrames or Parquet files. pyspark is imported only when needed."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from relsql.engines.base import Engine
from relsql.errors import ParameterError, SourceError
from relsql.sources.engine_options import EngineOptions
from relsql.sources.spark.tables import checked_table, is_spark, parquet_tables_at


def open_spark(source: Any, tables: Mapping[str, Any], options: EngineOptions) -> Engine:
    """Return a Spark engine, starting a session unless the source or a DataFrame brings one.

    `source` is a session, a path, or None if `tables` are the only tables.
    """
    from relsql.engines.spark import start

    added = {name: checked_table(name, value) for name, value in tables.items()}
    found, unread = parquet_tables_at(source, added) if isinstance(source, Path) else ({}, {})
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

    catalog = partial(SparkCatalog, tables=found | added, database=is_spark(source), unread=unread)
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
