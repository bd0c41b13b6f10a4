"""The description of Parquet files that is shared by plain folders, Delta Lake tables and Iceberg tables."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from relsql.errors import SourceError
from relsql.locations import without_secrets
from relsql.stores.copies import mirror_of

Values = Mapping[str, str | None]
"""Partition values as text, by column name. None is NULL."""


@dataclass(frozen=True)
class DataFile:
    """A Parquet file of a table, with the values that all of its rows share."""

    path: Path
    folder_values: Values = field(default_factory=dict)
    """The values in the names of the `column=value` folders between the table's folder and the file."""
    logged_values: Values = field(default_factory=dict)
    """The values that a lake table's log gives to declared columns which the file does not store."""


@dataclass(frozen=True, eq=False)
class Part:
    """A CSV, JSON or Arrow file of a table, which may be its only one."""

    path: Path
    folder_values: Values = field(default_factory=dict)
    member: str | None = None
    """The file's name inside `path`, if that is a zip archive."""

    @property
    def label(self) -> str:
        """The file's name in messages."""
        return f"{self.member} in {self.path}" if self.member else str(self.path)


@dataclass(frozen=True)
class DeclaredColumn:
    """A column in the current schema of a lake table. Older files may store it under another name."""

    name: str
    type: str | None
    """DuckDB's name for the type, or None if relsql cannot read the column rightly."""
    stored_names: tuple[str, ...]
    """The names by which the column is found in a file, unless it is found by `field_id`."""
    field_id: int | None = None
    """The Parquet field id by which the column is found in a file that has field ids."""
    default: str | None = None
    """The value, as text, in files that were written before the column was added."""


@dataclass(frozen=True)
class FileSet:
    """The live files of one lake table with its `columns`, or plain Parquet files, which declare none."""

    files: list[DataFile]
    columns: tuple[DeclaredColumn, ...] | None = None


def local_path(location: str, table: Path) -> Path:
    """Turn a path or URI from the log of `table` into a path. A log may not lead out of the table's store."""
    if mirror := mirror_of(table):
        if not re.match(r"/|\w+:/", location):
            return mirror.path(f"{mirror.key(table)}/{location}")
        if "://" in location and (copy := mirror.path_of_url(location)):
            return copy
        raise SourceError(
            f"{table} keeps a file at {without_secrets(location)}, in another store. Export it to Parquet."
        )
    path = re.sub(r"^file:(//(localhost)?(?=/))?", "", location)
    if re.match(r"\w{2,}:/", path):
        raise SourceError(
            f"{table} keeps a file at {without_secrets(location)}, which is not local. "
            "Give the table's own URL, or export it to Parquet."
        )
    return table / path


def missing_extra(table: Path, kind: str) -> SourceError:
    """The error for a lake table whose live files only its format's own library can list."""
    return SourceError(
        f"{table} is {kind} table with files that may no longer be part of it. "
        "To read its current snapshot, run: pip install 'relsql[lake]'"
    )


def unreadable(table: Path, kind: str, error: Exception) -> SourceError:
    """The error for a lake table whose log is damaged, or is rejected by its format's own library."""
    reason = " ".join(str(error).split()).rstrip(".")
    return SourceError(f"{table} is {kind} table whose log cannot be read: {reason}. Export it to Parquet.")
