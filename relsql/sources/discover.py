"""List the tables that a path holds. Readers are imported on first use, to keep start-up short."""

import os
import re
from enum import Enum, auto
from pathlib import Path

from relsql.errors import SourceError, suggestion
from relsql.names import matching
from relsql.sources.csv_options import CsvOptions
from relsql.sources.file_tables import CSV_NAME, csv_table, table_name
from relsql.sources.folders import listing
from relsql.sources.parquet import ParquetTable
from relsql.sources.source_table import SourceTable

_ACCEPTED_SOURCES = "a DuckDB, SQLite, Parquet or CSV file, or a folder of Parquet or CSV files"
# How the names of part files start: as Spark and Dask, Hive, and Trino or Athena write them.
_PART_NAME = re.compile(r"part[-.]\d|\d{6}_\d+(_copy_\d+)?$|\d{8}_\d{6}_\d{5}_[a-z0-9]{5}[-_]")
_SIGNATURE_BYTES = 16  # the longest file signature is SQLite's
_TYPO_SIMILARITY = 0.8  # stricter than difflib's 0.6, which a shared extension alone can reach


class FileFormat(Enum):
    DUCKDB = auto()
    SQLITE = auto()
    PARQUET = auto()
    CSV = auto()
    ZIP = auto()
    FOLDER = auto()


def format_of(path: Path) -> FileFormat:
    """Tell a path's format from the file's first bytes or its extension, or raise if it is unsupported."""
    if os.path.isdir(path):
        return FileFormat.FOLDER
    head = _first_bytes(path)
    if head[8:12] == b"DUCK" and b"\0" in head:
        return FileFormat.DUCKDB
    if head == b"SQLite format 3\0":
        return FileFormat.SQLITE
    if file_format := _format_by_name(path.name):
        return file_format
    if head.startswith(b"PAR1"):
        return FileFormat.PARQUET
    if path.suffix.lower() in (".txt", ".dat", ".gz", ".bz2", ".xz"):
        return FileFormat.CSV
    if path.suffix.lower() in (".duckdb", ".ddb", ".db", ".sqlite", ".sqlite3"):
        state = "damaged, or not a DuckDB or SQLite database" if head else "empty"
        raise SourceError(f"{path} is {state}. Restore it from a copy.")
    remedy = (
        "Save each sheet as CSV."
        if path.suffix.lower() in (".xlsx", ".xls", ".ods")
        else f"Give {_ACCEPTED_SOURCES}."
    )
    raise SourceError(f"{path} is not in a format that relsql reads. {remedy}")


def tables_at(path: Path, csv: CsvOptions) -> list[SourceTable]:
    """List the tables of a folder or of any file but a DuckDB database, without reading their rows."""
    file_format = format_of(path)
    if file_format is FileFormat.SQLITE:
        from relsql.sources.sqlite.tables import sqlite_tables

        return sqlite_tables(path)
    tables = (
        _folder_tables(path, csv)
        if file_format is FileFormat.FOLDER
        else _file_tables(path, file_format, csv)
    )
    if not tables:
        raise SourceError(f"{path} holds no Parquet or CSV file. Give {_ACCEPTED_SOURCES}.")
    return tables


def is_parquet_table(path: Path) -> bool:
    """Tell whether a path is a Parquet file, or a folder with Parquet files or a lake table in it."""
    file_format = format_of(path)
    return file_format is FileFormat.PARQUET or (
        file_format is FileFormat.FOLDER and listing.holds_parquet(path)
    )


def table_for_name(name: str, path: Path, csv: CsvOptions) -> SourceTable:
    """Choose the table that `--table NAME=PATH` means: the path's only table, or the one called NAME."""
    file_format = format_of(path)
    if is_parquet_table(path):
        return _parquet_table(name, path)
    if file_format in (FileFormat.DUCKDB, FileFormat.FOLDER):
        raise SourceError(
            f"--table {name}={path} must be a Parquet or CSV file, or a folder of Parquet files. "
            "Give a database or a folder of tables as the source."
        )
    tables = sorted(tables_at(path, csv), key=lambda table: -table.rank)
    if len(tables) == 1:
        return tables[0]
    meant = matching(name, (table.name for table in tables))
    matches = [table for table in tables if table.name in meant]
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
            if listing.holds_parquet(entry):
                tables.append(_parquet_table(table_name(entry.name), entry))
        elif file_format := _format_by_name(entry.name):
            tables += _file_tables(entry, file_format, csv)
        elif _is_unsuffixed_parquet(entry):
            tables.append(_parquet_table(table_name(entry.name), entry))
    return tables


def _is_one_dataset(folder: Path, entries: list[Path]) -> bool:
    """Tell whether a folder is a lake table, or holds only the partitions or part files of one table."""
    if listing.keeps_log(folder):
        return True
    visible = [entry for entry in entries if not entry.name.startswith("_") or "=" in entry.name]
    subfolders = [entry for entry in visible if os.path.isdir(entry)]
    files = [entry for entry in visible if not os.path.isdir(entry) and _format_by_name(entry.name)]
    if not subfolders and not files:
        unsuffixed = [entry for entry in visible if _is_unsuffixed_parquet(entry)]
        return bool(unsuffixed) and all(_PART_NAME.match(file.name) for file in unsuffixed)
    only_partitions = all("=" in subfolder.name for subfolder in subfolders)
    only_parts = all(_PART_NAME.match(file.name) for file in files)
    return only_partitions and only_parts and listing.holds_parquet(folder)


def _is_unsuffixed_parquet(path: Path) -> bool:
    """Tell whether a file whose name gives no format is Parquet, and is not hidden or a backup."""
    return not path.name.startswith("_") and listing.is_part(path)


def _file_tables(path: Path, file_format: FileFormat, csv: CsvOptions) -> list[SourceTable]:
    name = table_name(path.name)
    if file_format is FileFormat.PARQUET:
        return [_parquet_table(name, path)]
    if file_format is FileFormat.ZIP:
        from relsql.sources.archive import zip_tables

        return zip_tables(path, csv)
    return [csv_table(name, path, None, csv)]


def _parquet_table(name: str, path: Path) -> SourceTable:
    table = ParquetTable(name, path)
    return SourceTable(
        name, table.load, str(path), path, outside_paths=table.outside_paths, files_read=table.files_read
    )


def _format_by_name(name: str) -> FileFormat | None:
    if name.lower().endswith(listing.SUFFIXES):
        return FileFormat.PARQUET
    if name.lower().endswith(".zip"):
        return FileFormat.ZIP
    return FileFormat.CSV if CSV_NAME.search(name) else None


def _first_bytes(path: Path) -> bytes:
    if os.path.exists(path) and not os.path.isfile(path):
        raise SourceError(f"{path} is not a regular file. Save the data to a file first.")
    try:
        with path.open("rb") as file:
            return file.read(_SIGNATURE_BYTES)
    except FileNotFoundError:
        raise SourceError(_missing_path_message(path)) from None
    except OSError as error:
        raise SourceError(f"Cannot read {path}: {error.strerror}.") from error


def _missing_path_message(path: Path) -> str:
    """Word the error for a path that does not exist, suggesting a similar file name if there is one."""
    from difflib import get_close_matches

    if re.match(r"\w{2,}:/", str(path)):
        return "A URL was given as a pathlib.Path, which drops one of its slashes. Give it as a str."
    siblings = os.listdir(path.parent) if os.access(path.parent, os.R_OK) else []
    nearest = get_close_matches(path.name, siblings, n=1, cutoff=_TYPO_SIMILARITY)
    hint = f"Did you mean {path.with_name(nearest[0])}?" if nearest else f"Give {_ACCEPTED_SOURCES}."
    return f"{path} does not exist. {hint}"
