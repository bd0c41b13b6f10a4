"""relsql's own DuckDB connection: in memory, offline, with any database file attached read-only."""

import os
import re
from collections.abc import Iterable
from functools import cache
from pathlib import Path

import duckdb

from relsql.engines.duckdb.engine import DuckDBEngine
from relsql.engines.duckdb.errors import why_not_attached
from relsql.errors import DiskFullError, Error, ParameterError, SourceError
from relsql.names import fold, literal, quoted

_SIZE = re.compile(r"(\d+(?:\.\d+)?) *([KMGT]i?B|[KMGT]|B)", re.I)
_MOST_THREADS = 1024  # a larger number is taken for a typo, since DuckDB would start them all
_LARGEST_AMOUNT = 1e15  # in a size such as 4GB: more than any machine has, even counted in bytes


def connect() -> duckdb.DuckDBPyConnection:
    """A new in-memory connection that never downloads extensions."""
    return duckdb.connect(config={"autoinstall_known_extensions": False})


def parser() -> duckdb.DuckDBPyConnection:
    """A new connection to an empty database that can open no file, for parsing unchecked SQL."""
    return _empty_database(os.getpid()).cursor()


def confine(engine: DuckDBEngine, files: Iterable[str], folders: Iterable[str]) -> None:
    """Let a connection that relsql owns open only these paths and its temporary folder, from now on."""
    allowed = {"paths": files, "directories": [*folders, str(engine.scratch())]}
    settings = [f"allowed_{kind} = [{', '.join(map(literal, paths))}]" for kind, paths in allowed.items()]
    settings += ["enable_external_access = false", "lock_configuration = true"]
    engine.execute(";\n".join(f"SET {setting}" for setting in settings))


def configure(
    engine: DuckDBEngine,
    threads: int | None,
    memory_limit: str | None,
    temp_dir: str | os.PathLike[str] | None,
) -> None:
    """Apply relsql's settings and the user's resource limits to a connection that relsql owns."""
    settings = [
        "enable_progress_bar = false",
        "TimeZone = 'UTC'",
        # With replacement scans on, a mistyped table name could read a Python variable of that name.
        "python_enable_replacements = false",
        "asof_loop_join_threshold = 0",  # the nested loop is many times slower on a large table
        "parquet_metadata_cache = true",
        f"temp_directory = {literal(str(_scratch(engine, temp_dir) / 'spill'))}",
    ]
    if threads is not None:
        if (
            isinstance(threads, bool)
            or not hasattr(threads, "__index__")
            or not 1 <= threads <= _MOST_THREADS
        ):
            raise ParameterError(
                f"--threads must be a whole number from 1 to {_MOST_THREADS}, not {threads!r}."
            )
        settings.append(f"threads = {threads}")
    engine.execute(";\n".join(f"SET {setting}" for setting in settings))
    if memory_limit is not None:
        _limit_memory(engine, str(memory_limit).strip())


def attach(engine: DuckDBEngine, path: Path) -> None:
    """Attach a database file read-only and make it the default, under the name that DuckDB would give it."""
    name = path.name.lstrip(".").partition(".")[0] or "source"
    alias = quoted(f"{name}_db" if fold(name) in ("main", "memory", "system", "temp") else name)
    try:
        engine.execute(f"ATTACH {literal(str(path.absolute()))} AS {alias} (TYPE duckdb, READ_ONLY)")
    except Error as error:
        raise SourceError(why_not_attached(path, str(error))) from error
    engine.execute(f"USE {alias}")


def detach(engine: DuckDBEngine) -> None:
    """Close the database file that `attach` opened, if it is open."""
    [(name,)] = engine.rows("SELECT current_database()")
    if name != "memory":
        engine.execute(f"USE memory; DETACH {quoted(name)}")


@cache
def _empty_database(process: int) -> duckdb.DuckDBPyConnection:
    """One database for each process id, since opening one takes far longer than parsing a query."""
    return duckdb.connect(config={"threads": 1, "enable_external_access": False, "lock_configuration": True})


def _scratch(engine: DuckDBEngine, temp_dir: str | os.PathLike[str] | None) -> Path:
    try:
        return engine.scratch()
    except DiskFullError:
        raise
    except OSError as error:
        where = temp_dir or "the temporary folder"
        raise ParameterError(
            f"Cannot write in {where}: {error.strerror}. Give --temp-dir an existing, writable folder."
        ) from error


def _limit_memory(engine: DuckDBEngine, size: str) -> None:
    match = _SIZE.fullmatch(size)
    if not match or not 0 < float(match[1]) < _LARGEST_AMOUNT:
        raise ParameterError(f"--memory-limit must be a size such as 500MB or 4GB, not {size!r}.")
    try:
        engine.execute(f"SET memory_limit = {literal(size)}")
    except Error as error:
        raise ParameterError(f"--memory-limit {size} is out of range. Try 500MB or 4GB.") from error
