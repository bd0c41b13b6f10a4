"""Which tables a path holds. Readers are imported when a table is first used, to keep start-up short."""

import os
import re
from collections.abc import Mapping
from dataclasses import replace
from enum import Enum, auto
from functools import partial
from pathlib import Path
from typing import Any

from relsql.errors import SourceError, suggestion
from relsql.sources import parquet
from relsql.sources.catalog import SourceTable
from relsql.sources.csv_options import CsvOptions
from relsql.sources.file_tables import CSV_NAME, csv_table, table_name

_KINDS = "a DuckDB, SQLite, Parquet or CSV file, or a folder of Parquet or CSV files"


class FileFormat(Enum):
    DUCKDB = auto()
    SQLITE = auto()
    PARQUET = auto()
    CSV = auto()
    ZIP = auto()
    FOLDER = auto()


def format_of(path: Path) -> FileFormat:
    """By the file's first bytes, or else by its name."""
    if os.path.isdir(path):
        return FileFormat.FOLDER
    head = _head(path)
    if head[8:12] == b"DUCK" and b"\0" in head:
        return FileFormat.DUCKDB
    if head == b"SQLite format 3\0":
        return FileFormat.SQLITE
    if kind := _format_by_name(path.name):
        return kind
    if head.startswith(b"PAR1"):
        return FileFormat.PARQUET
    if path.suffix.lower() in (".txt", ".dat", ".gz", ".bz2", ".xz"):
        return FileFormat.CSV
    if path.suffix.lower() in (".duckdb", ".ddb", ".db", ".sqlite", ".sqlite3"):
        state = "damaged, or not a DuckDB or SQLite database" if head else "empty"
        raise SourceError(f"{path} is {state}. Restore it from a copy.")
    cure = (
        "Save each sheet as CSV." if path.suffix.lower() in (".xlsx", ".xls", ".ods") else f"Give {_KINDS}."
    )
    raise SourceError(f"{path} is not in a format that relsql reads. {cure}")


def tables_at(path: Path, csv: CsvOptions) -> list[SourceTable]:
    kind = format_of(path)
    if kind is FileFormat.SQLITE:
        from relsql.sources.sqlite.tables import sqlite_tables

        return sqlite_tables(path)
    tables = _folder_tables(path, csv) if kind is FileFormat.FOLDER else _file_tables(path, kind, csv)
    if not tables:
        raise SourceError(f"{path} holds no Parquet or CSV file. Give {_KINDS}.")
    return tables


def named_tables(tables: Mapping[str, Any], csv: CsvOptions) -> list[SourceTable]:
    """The tables that the user named, which outrank any found in the source."""
    named = []
    for name, value in tables.items():
        if not isinstance(name, str) or not name:
            raise SourceError(f"A table's name must be text, not {name!r}.")
        if isinstance(value, str | os.PathLike):
            table = _one_table(name, Path(os.path.expanduser(value)), csv)
        else:
            from relsql.sources.frames import frame_table

            table = frame_table(name, value)
        named.append(replace(table, name=name, rank=1, schema="main", foreign_keys=list))
    return named


def _one_table(name: str, path: Path, csv: CsvOptions) -> SourceTable:
    kind = format_of(path)
    if kind is FileFormat.PARQUET or (kind is FileFormat.FOLDER and any(parquet.part_files(path))):
        return _parquet_table(name, path)
    if kind in (FileFormat.DUCKDB, FileFormat.FOLDER):
        raise SourceError(
            f"--table {name}={path} must be a Parquet or CSV file, or a folder of Parquet files. "
            "Give a database or a folder of tables as the source."
        )
    tables = sorted(tables_at(path, csv), key=lambda table: -table.rank)
    matches = tables if len(tables) == 1 else [t for t in tables if t.name.lower() == name.lower()]
    if not matches:
        hint = suggestion(name, (table.name for table in tables))
        raise SourceError(f'{path} holds several tables, and none is called "{name}". {hint}')
    return matches[0]


def _folder_tables(folder: Path, csv: CsvOptions) -> list[SourceTable]:
    try:
        entries = sorted(entry for entry in folder.iterdir() if not entry.name.startswith((".", "~$")))
    except OSError as error:
        raise SourceError(f"Cannot read {folder}: {error.strerror}.") from error
    if _is_one_dataset(folder, entries):
        return [_parquet_table(table_name(folder.resolve().name), folder)]
    tables = []
    for entry in entries:
        if os.path.isdir(entry):
            if any(parquet.part_files(entry)):
                tables.append(_parquet_table(table_name(entry.name), entry))
        elif kind := _format_by_name(entry.name):
            tables += _file_tables(entry, kind, csv)
    return tables


def _is_one_dataset(folder: Path, entries: list[Path]) -> bool:
    """Whether a folder holds only the partitions or parts of one table, as Spark writes them."""
    tables = [
        e for e in entries if not e.name.startswith("_") and (os.path.isdir(e) or _format_by_name(e.name))
    ]
    parts = all("=" in e.name if os.path.isdir(e) else re.match(r"part[-.]\d", e.name) for e in tables)
    return bool(tables) and parts and any(parquet.part_files(folder))


def _file_tables(path: Path, kind: FileFormat, csv: CsvOptions) -> list[SourceTable]:
    name = table_name(path.name)
    if kind is FileFormat.PARQUET:
        return [_parquet_table(name, path)]
    if kind is FileFormat.ZIP:
        from relsql.sources.archive import zip_tables

        return zip_tables(path, csv)
    return [csv_table(name, path, None, csv)]


def _parquet_table(name: str, path: Path) -> SourceTable:
    return SourceTable(name, partial(parquet.load_parquet, name, path), str(path), path)


def _format_by_name(name: str) -> FileFormat | None:
    if name.lower().endswith(parquet.SUFFIXES):
        return FileFormat.PARQUET
    if name.lower().endswith(".zip"):
        return FileFormat.ZIP
    return FileFormat.CSV if CSV_NAME.search(name) else None


def _head(path: Path) -> bytes:
    if os.path.exists(path) and not os.path.isfile(path):
        raise SourceError(f"{path} is not a regular file. Save the data to a file first.")
    try:
        with path.open("rb") as file:
            return file.read(16)
    except FileNotFoundError:
        raise SourceError(_missing(path)) from None
    except OSError as error:
        raise SourceError(f"Cannot read {path}: {error.strerror}.") from error


def _missing(path: Path) -> str:
    from difflib import get_close_matches

    if re.match(r"\w{2,}:/", str(path)):
        return "A source must be local. Download it, or attach it to a DuckDB connection and pass that."
    siblings = os.listdir(path.parent) if os.access(path.parent, os.R_OK) else []
    nearest = get_close_matches(path.name, siblings, n=1, cutoff=0.8)
    hint = f"Did you mean {path.with_name(nearest[0])}?" if nearest else f"Give {_KINDS}."
    return f"{path} does not exist. {hint}"
