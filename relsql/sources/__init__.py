"""Open what a user points at (files, a connection, data frames) as an engine that can query it."""

import os
import re
from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import duckdb

from relsql.engines.base import Engine
from relsql.engines.duckdb import connection
from relsql.engines.duckdb.connection import attach, configure, connect
from relsql.engines.duckdb.engine import DuckDBEngine
from relsql.errors import ParameterError, SourceError
from relsql.locations import is_connection_string, is_url, without_file_scheme, without_secrets
from relsql.query.access.reach import matches
from relsql.sources.catalog import SourceCatalog
from relsql.sources.csv_options import CsvOptions
from relsql.sources.engine_options import EngineOptions
from relsql.sources.opening import Opener
from relsql.sources.path_tables import table_at
from relsql.sources.spark.session import open_spark
from relsql.sources.spark.tables import is_spark

__all__ = ["CsvOptions", "confine", "open_source", "scratch_folder"]


def open_source(
    source: Any,
    *,
    tables: Mapping[str, Any] | None = None,
    engine: str = "duckdb",
    master: str | None = None,
    threads: int | None = None,
    memory_limit: str | None = None,
    temp_dir: str | os.PathLike[str] | None = None,
    csv: CsvOptions | None = None,
) -> Engine:
    """Return an engine whose catalog holds the tables of `source`.

    `source` is a path, a URL, a DuckDB connection, a Spark session or `{name: path or frame}`. `tables` adds
    further tables in that last form, and each hides any table of the source that has its name.
    """
    if engine not in ("duckdb", "spark"):
        raise ParameterError(f'--engine must be "duckdb" or "spark", not {engine!r}.')
    if isinstance(source, Mapping):
        source, tables = None, {**source, **(tables or {})}
    source = without_file_scheme(source)
    if isinstance(tables, Mapping):
        tables = {name: without_file_scheme(value) for name, value in tables.items()}
    options = EngineOptions(master=master, threads=threads, memory_limit=memory_limit, temp_dir=temp_dir)
    if engine == "spark" or is_spark(source) or is_spark(tables):
        if isinstance(source, duckdb.DuckDBPyConnection):
            raise SourceError(
                "Spark cannot read a DuckDB connection. Give it Parquet files or a SparkSession."
            )
        for url in filter(is_url, [source, *(tables.values() if isinstance(tables, Mapping) else ())]):
            raise SourceError(
                f"relsql does not open {without_secrets(url)} on Spark. Leave out --engine spark, "
                "or read the tables in your own SparkSession and pass that."
            )
        source = source if is_spark(source) else _path(source, bool(tables))
        return open_spark(source, tables or {}, options)
    if master is not None:
        raise ParameterError(
            "--master is the address of a Spark cluster. Add --engine spark, or leave it out."
        )
    return _open_duckdb(source, tables, options, csv or CsvOptions())


def confine(engine: Engine, reads: Iterable[str], writes: Iterable[Path]) -> None:
    """Let relsql's own DuckDB connection open only the source, and these paths or glob patterns.

    Any other engine is left as it is: a caller's connection is theirs, and Spark has no such limits.
    """
    if not isinstance(engine, DuckDBEngine) or engine.borrowed:
        return
    paths = set(map(str, writes))
    for file in engine.catalog.files():
        # A database is attached again if it changes, and its log is then read.
        paths |= {str(file.absolute()), f"{file.absolute()}.wal"}
    for path in map(os.path.expanduser, reads):
        paths |= {path, *matches(path)}
        if wildcard := re.search(r"[*?[]", path):  # DuckDB lists the folder that holds the first wildcard
            paths.add(os.path.dirname(path[: wildcard.start()]) or os.curdir)
    folders = set(filter(os.path.isdir, paths))
    connection.confine(engine, sorted(paths - folders), sorted(folders))


def scratch_folder(engine: Engine) -> Path | None:
    """The temporary folder in which even a confined engine may write, if it has one."""
    return engine.scratch() if isinstance(engine, DuckDBEngine) else None


def _open_duckdb(
    source: Any, tables: Mapping[str, Any] | None, options: EngineOptions, csv: CsvOptions
) -> Engine:
    """Borrow `source` if it is a DuckDB connection, and otherwise open a private connection for it."""
    opener = Opener(csv, options.temp_dir)
    added = [opener.named(name, value) for name, value in (tables or {}).items()]
    make_catalog = partial(
        SourceCatalog, table_at=lambda name: opener.at_url(name) if is_url(name) else table_at(name, csv)
    )
    if isinstance(source, duckdb.DuckDBPyConnection):
        if options != EngineOptions():
            raise ParameterError(
                "threads, memory_limit and temp_dir would change the settings of your connection. "
                "Leave them out, and SET them on the connection instead."
            )
        engine = DuckDBEngine(source, partial(make_catalog, tables=added, database=True), borrowed=True)
        engine.catalog.stored.check_replaced_functions()
        return engine

    location = source if is_url(source) else _path(source, bool(added))
    opened = opener.tables(location) if location else []
    found, database = (opened, None) if isinstance(opened, list) else ([], opened)
    catalog = partial(make_catalog, tables=found + added, database=database or False)
    engine = DuckDBEngine(connect(), catalog, borrowed=False, temp_dir=options.temp_dir)
    try:
        configure(engine, options.threads, options.memory_limit, options.temp_dir)
        if database:
            attach(engine, database.path)
            engine.catalog.stored.check_replaced_functions()
    except BaseException:
        engine.close()
        raise
    return engine


def _path(source: Any, has_tables: bool) -> Path | None:
    """Check that `source` is a path and expand its `~`. None is allowed if tables were given by name."""
    if source is None and has_tables:
        return None
    if source is None or (isinstance(source, str) and not source):
        raise SourceError("There are no tables. Give a source, or --table NAME=PATH.")
    if not isinstance(source, str | os.PathLike):
        cure = 'Give a path, a URL, a DuckDB connection, or tables by name, as in {"orders": frame}.'
        if hasattr(source, "cursor"):
            cure += (
                " If it wraps a DuckDB connection, as dbt's session does, give session.cursor(). "
                "For PostgreSQL, give its URI."
            )
        raise SourceError(f"A {type(source).__name__} is not a source. {cure}")
    if isinstance(source, str) and is_connection_string(source) and not os.path.exists(source):
        raise SourceError(
            "The source looks like another program's connection string. Write it as "
            "postgresql://USER:PASSWORD@HOST:PORT/DATABASE."
        )
    return Path(os.path.expanduser(source))
