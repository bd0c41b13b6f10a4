"""relsql's own DuckDB connection: in memory, offline, with any database file attached read-only."""

import os
import re
from pathlib import Path

import duckdb

from relsql.engines.duckdb.engine import DuckDBEngine
from relsql.errors import Error, ParameterError, SourceError
from relsql.names import literal, quoted

_SIZE = re.compile(r"(\d+(?:\.\d+)?) *([KMGT]i?B|[KMGT]|B)", re.I)


def connect() -> duckdb.DuckDBPyConnection:
    return duckdb.connect(config={"autoinstall_known_extensions": False})


def configure(
    engine: DuckDBEngine,
    threads: int | None,
    memory_limit: str | None,
    temp_dir: str | os.PathLike[str] | None,
) -> None:
    settings = [
        "enable_progress_bar = false",
        "TimeZone = 'UTC'",
        "python_enable_replacements = false",  # or a mistyped table could name one of our variables
        "asof_loop_join_threshold = 0",  # the nested loop is many times slower on a large table
        "parquet_metadata_cache = true",
        f"temp_directory = {literal(str(_scratch(engine, temp_dir) / 'spill'))}",
    ]
    if threads is not None:
        if isinstance(threads, bool) or not hasattr(threads, "__index__") or not 1 <= threads <= 1024:
            raise ParameterError(f"--threads must be a whole number from 1 to 1024, not {threads!r}.")
        settings.append(f"threads = {threads}")
    engine.execute(";\n".join(f"SET {setting}" for setting in settings))
    if memory_limit is not None:
        _limit_memory(engine, str(memory_limit).strip())


def attach(engine: DuckDBEngine, path: Path) -> None:
    """Make the file the default database, under the name that DuckDB would give it."""
    name = path.name.lstrip(".").partition(".")[0] or "source"
    alias = quoted(f"{name}_db" if name.lower() in ("main", "memory", "system", "temp") else name)
    try:
        engine.execute(f"ATTACH {literal(str(path.absolute()))} AS {alias} (TYPE duckdb, READ_ONLY)")
    except Error as error:
        raise SourceError(_why_not_attached(path, str(error))) from error
    engine.execute(f"USE {alias}")


def _why_not_attached(path: Path, reason: str) -> str:
    if "file handle conflict" in reason or "already attached" in reason:
        return f"{path} is already open in this process. Pass that connection instead of the path."
    if re.search(r"\block\b|used by another process", reason):
        return f"{path} is locked by a program that has it open for writing. Close that, or use a copy."
    if "version" in reason:
        return f"{path} is not in a format that DuckDB {duckdb.__version__} reads. Try upgrading duckdb."
    return f"{path} is damaged: {reason} Restore it from a copy."


def _scratch(engine: DuckDBEngine, temp_dir: str | os.PathLike[str] | None) -> Path:
    try:
        return engine.scratch()
    except OSError as error:
        where = temp_dir or "the temporary folder"
        raise ParameterError(
            f"Cannot write in {where}: {error.strerror}. Give --temp-dir an existing, writable folder."
        ) from error


def _limit_memory(engine: DuckDBEngine, size: str) -> None:
    match = _SIZE.fullmatch(size)
    if not match or not 0 < float(match[1]) < 1e15:
        raise ParameterError(f"--memory-limit must be a size such as 500MB or 4GB, not {size!r}.")
    try:
        engine.execute(f"SET memory_limit = {literal(size)}")
    except Error as error:
        raise ParameterError(f"--memory-limit {size} is out of range. Try 500MB or 4GB.") from error
