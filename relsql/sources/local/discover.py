"""List the tables that a path holds. Readers are imported on first use, to keep start-up short."""

import os
import re
from dataclasses import replace
from pathlib import Path

from relsql.errors import SourceError, suggestion
from relsql.names import matching
from relsql.sources.csv_options import CsvOptions
from relsql.sources.folders import listing
from relsql.sources.folders.file_names import (
    COMPRESSED_NAME,
    FileFormat,
    Standing,
    format_by_name,
    standing_by_name,
)
from relsql.sources.folders.globs import glob_name, is_glob, matching_files
from relsql.sources.local.contents import file_tables, folder_tables
from relsql.sources.local.file_tables import parquet_table, parts_table
from relsql.sources.source_table import SourceTable

_FILE_FORMATS = "Parquet, CSV, JSON Lines, Arrow or Excel"
_ACCEPTED_SOURCES = f"a DuckDB or SQLite file, a {_FILE_FORMATS} file, or a folder of such files"
_SIGNATURE_BYTES = 16  # the longest file signature is SQLite's
_TYPO_SIMILARITY = 0.8  # stricter than difflib's 0.6, which a shared extension alone can reach


def format_of(path: Path) -> FileFormat:
    """Tell a path's format from the file's first bytes or its extension, or raise if it is unsupported."""
    if os.path.isdir(path):
        return FileFormat.FOLDER
    if is_glob(path):
        if not matching_files(path):
            inside = path / "**"
            if matching_files(inside):
                raise SourceError(f"{path} matches only folders. To read their files, give {inside}.")
            raise SourceError(
                f"{path} matches no file. Check the glob, in which only ** reaches into folders."
            )
        return FileFormat.GLOB
    head = _first_bytes(path)
    if head[8:12] == b"DUCK" and b"\0" in head:
        return FileFormat.DUCKDB
    if head == b"SQLite format 3\0":
        return FileFormat.SQLITE
    if head.startswith(b"PAR1") and standing_by_name(path.name) is not Standing.PRIMARY:
        return FileFormat.PARQUET
    if file_format := format_by_name(path.name):
        return file_format
    if head.startswith(b"ARROW1"):
        return FileFormat.ARROW
    if COMPRESSED_NAME.search(path.name):
        return FileFormat.CSV
    if path.suffix.lower() in (".duckdb", ".ddb", ".db", ".sqlite", ".sqlite3"):
        state = "damaged, or not a DuckDB or SQLite database" if head else "empty"
        raise SourceError(f"{path} is {state}. Restore it from a copy.")
    raise SourceError(f"{path} is not in a format that relsql reads. Give {_ACCEPTED_SOURCES}.")


def tables_at(path: Path, csv: CsvOptions) -> list[SourceTable]:
    """List the tables of a folder, a glob or any file but a DuckDB database, without reading their rows."""
    file_format = format_of(path)
    if file_format is FileFormat.SQLITE:
        from relsql.sources.sqlite.tables import sqlite_tables

        return sqlite_tables(path)
    if file_format is FileFormat.GLOB:
        return [_united_table(glob_name(path), path, csv)]
    is_folder = file_format is FileFormat.FOLDER
    tables = folder_tables(path, csv) if is_folder else file_tables(path, file_format, csv)
    if not any(table.listed for table in tables):
        raise SourceError(f"{path} holds no {_FILE_FORMATS} file. Give {_ACCEPTED_SOURCES}.")
    if not is_folder and (name := COMPRESSED_NAME.sub("", path.name)).lower().endswith(".dat"):
        tables.append(replace(tables[0], name=name, listed=False, is_view=True))  # as older models call it
    return tables


def is_parquet_table(path: Path) -> bool:
    """Tell whether a path is a Parquet file, or a folder or a glob with Parquet files or a lake table."""
    file_format = format_of(path)
    return file_format is FileFormat.PARQUET or (
        file_format in (FileFormat.FOLDER, FileFormat.GLOB) and listing.holds_parquet(path)
    )


def table_for_name(name: str, path: Path, csv: CsvOptions) -> SourceTable:
    """Choose the table that `--table NAME=PATH` means: the path's only table, or the one called NAME."""
    file_format = format_of(path)
    if file_format in (FileFormat.PARQUET, FileFormat.FOLDER, FileFormat.GLOB):
        return _united_table(name, path, csv)
    if file_format is FileFormat.DUCKDB:
        raise SourceError(
            f"--table {name}={path} must be a {_FILE_FORMATS} file. Give a database as the source."
        )
    tables = sorted((each for each in tables_at(path, csv) if each.listed), key=lambda table: -table.rank)
    meant = matching(name, (table.name for table in tables))
    if matches := [table for table in tables if table.name in meant]:
        return matches[0]
    # A workbook's hidden sheets, which pass for views, do not count against its only visible one.
    shown = [table for table in tables if not (file_format is FileFormat.WORKBOOK and table.is_view)]
    if len(shown) != 1:
        hint = suggestion(name, (table.name for table in tables))
        raise SourceError(f'{path} holds several tables, and none is called "{name}". {hint}')
    return shown[0]


def _united_table(name: str, path: Path, csv: CsvOptions) -> SourceTable:
    """Describe all the parts at a path as one table. If any is Parquet, only those count."""
    if is_parquet_table(path):
        return parquet_table(name, path)
    if listing.parts_standing(path) is not None:
        return parts_table(name, path, csv)
    raise SourceError(
        f"{path} {'matches' if is_glob(path) else 'holds'} no Parquet, CSV, JSON Lines or Arrow file, and "
        "only those can be the parts of a table. Give a workbook or a database by itself."
    )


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
        return "A URL needs two slashes after its colon. In Python give it as a str, as pathlib drops one."
    siblings = os.listdir(path.parent) if os.access(path.parent, os.R_OK) else []
    nearest = get_close_matches(path.name, siblings, n=1, cutoff=_TYPO_SIMILARITY)
    hint = f"Did you mean {path.with_name(nearest[0])}?" if nearest else f"Give {_ACCEPTED_SOURCES}."
    return f"{path} does not exist. {hint}"
