"""Check that the tables a user gives are ones that Spark reads: its DataFrames, and Parquet."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from relsql.errors import SourceError
from relsql.names import fold, matching
from relsql.sources.csv_options import CsvOptions
from relsql.sources.folders.file_names import FileFormat
from relsql.sources.folders.globs import glob_name
from relsql.sources.local.discover import format_of, is_parquet_table, tables_at

_REMEDY = "Convert it to Parquet, or read it in a Spark session and pass that."


def is_spark(value: Any) -> bool:
    """Tell whether `value` is a Spark session or DataFrame, or a mapping that holds one."""
    values = value.values() if isinstance(value, Mapping) else [value]
    return any(cls.__module__.startswith("pyspark.") for each in values for cls in type(each).__mro__)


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
        raise not_parquet(path)
    return path


def not_parquet(table: Path | str) -> SourceError:
    return SourceError(f"The Spark engine reads only Parquet, and {table} is not. {_REMEDY}")


def parquet_tables_at(source: Path, added: Mapping[str, Any]) -> tuple[dict[str, Path], dict[str, str]]:
    """Find the Parquet tables at a path, and where its other tables are, by name.

    Two Parquet tables of one name are an error, unless `added` hides both.
    """
    if format_of(source) is FileFormat.GLOB:
        return {glob_name(source): checked_table("source", source)}, {}
    may_hold_parquet = format_of(source) in (FileFormat.FOLDER, FileFormat.PARQUET)
    listed = tables_at(source, CsvOptions()) if may_hold_parquet else []
    paths = [
        (each.name, each.path) for each in listed if each.listed and each.path and is_parquet_table(each.path)
    ]
    if not paths:
        raise SourceError(f"The Spark engine reads only Parquet, and {source} holds none. {_REMEDY}")
    found: dict[str, Path] = {}
    for name, path in paths:
        if fold(name) in map(fold, found) and not matching(name, added):
            raise SourceError(f'{source} has two tables called "{name}". Choose with --table {name}=PATH.')
        found[name] = path
    return found, {table.name: table.origin for table in listed if table.name not in found}
