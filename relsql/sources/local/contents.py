"""List the tables in a file or a folder, by names alone wherever those tell."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NoReturn

from relsql.engines.duckdb.engine import DuckDBEngine
from relsql.errors import SourceError
from relsql.names import fold
from relsql.sources.csv_options import CsvOptions
from relsql.sources.folders import listing
from relsql.sources.folders.file_names import (
    NOTES_NAME,
    PARQUET_PART_NAME,
    PART_NAME,
    FileFormat,
    Standing,
    format_by_name,
    parquet_name,
    standing_by_name,
    table_name,
)
from relsql.sources.folders.file_set import Part
from relsql.sources.local.file_tables import file_table, parquet_table, parts_table
from relsql.sources.source_table import SourceTable

# Below every other table of its standing, so that a damaged file never hides a readable table of its name.
_DAMAGED_RANK = -(2**31)
_RANKS_PER_STANDING = 2**32  # more than the ranks within one standing span
_MODEL_START = re.compile(rb'\{\s*"format_version"')
_MODEL_START_BYTES = 32


def file_tables(path: Path, file_format: FileFormat, csv: CsvOptions) -> list[SourceTable]:
    """List the tables in a file that is not a database."""
    if file_format is FileFormat.PARQUET:
        return [parquet_table(parquet_name(path.name), path)]
    if file_format is FileFormat.ZIP:
        from relsql.sources.formats.archive import zip_tables

        return zip_tables(path, partial(file_table, file_format=FileFormat.CSV, options=csv))
    if file_format is FileFormat.WORKBOOK:
        from relsql.sources.excel.tables import excel_tables

        return excel_tables(path, csv)
    return [file_table(table_name(path.name), Part(path), file_format, csv)]


def folder_tables(folder: Path, csv: CsvOptions) -> list[SourceTable]:
    """List a table for each file and subfolder, or one for the whole folder if it holds only parts."""
    try:
        entries = sorted(entry for entry in folder.iterdir() if not entry.name.startswith((".", "~$")))
    except OSError as error:
        raise SourceError(f"Cannot read {folder}: {error.strerror}.") from error
    visible, name = [entry for entry in entries if not _is_hidden(entry)], folder.resolve().name
    if _is_one_parquet_table(folder, visible):
        others = [entry for entry in entries if standing_by_name(entry.name) is not Standing.PRIMARY]
        others = [entry for entry in others if format_by_name(entry.name) and not os.path.isdir(entry)]
        return [parquet_table(parquet_name(name), folder), *_tables(others, csv, best=Standing.PRIMARY)]
    tables = _tables(entries, csv, best=Standing.DOUBTFUL)
    whole = replace(parts_table(table_name(name), folder, csv), rank=_DAMAGED_RANK)
    if not _holds_only_parts(folder, visible):
        # Whether 2024-01.csv and 2024-02.csv are parts is for the user to say, by naming the folder.
        return [*tables, _unadvertised(replace(whole, header=None))] if _is_series(visible) else tables
    primary = [
        entry for entry in entries if standing_by_name(entry.name) is Standing.PRIMARY and entry.is_file()
    ]
    if primary and not _share_a_header(primary):
        return [*tables, _unadvertised(whole)]
    return [whole, *map(_unadvertised, tables)]


def _tables(entries: Sequence[Path], csv: CsvOptions, best: Standing) -> list[SourceTable]:
    """The tables of a folder's entries. Only those of the best standing, `best` or better, are listed."""
    found = [(entry, standing) for entry in entries if (standing := _standing(entry)) is not None]
    tables: list[SourceTable] = []
    for entry, standing in sorted(found, key=lambda pair: pair[1]):
        is_aside = standing is not Standing.PRIMARY and _is_aside(entry)
        listed = standing <= best and not is_aside
        added = _entry_tables(entry, standing, listed, csv)
        tables += map(_unadvertised, added) if is_aside else added
        best = standing if listed and added else best
    # Most workbooks have a Sheet1. A name that several files give, and none for inference, is no table's.
    counts = Counter(fold(table.name) for table in tables)
    return [_unadvertised(each) if each.is_view and counts[fold(each.name)] > 1 else each for each in tables]


def _unadvertised(table: SourceTable) -> SourceTable:
    """Keep a table that repeats others, or is not data, out of inference and of its notice."""
    return replace(table, listed=False, is_view=True)


def _standing(entry: Path) -> Standing | None:
    """The standing of a file or a subfolder, or None if it is no table."""
    if os.path.isdir(entry):
        return Standing.PRIMARY if listing.holds_parquet(entry) else listing.parts_standing(entry)
    if not (file_format := format_by_name(entry.name)):
        return Standing.PRIMARY if _is_unsuffixed_parquet(entry) else None
    # A .txt file is doubtful only as a part of another table.
    return min(
        standing_by_name(entry.name),
        Standing.SECONDARY if file_format is FileFormat.CSV else Standing.DOUBTFUL,
    )


def _entry_tables(entry: Path, standing: Standing, listed: bool, csv: CsvOptions) -> list[SourceTable]:
    """The tables of a file or a subfolder, ranked below all those of a better standing."""
    file_format = format_by_name(entry.name) or FileFormat.PARQUET

    def tables() -> list[SourceTable]:
        if not os.path.isdir(entry):
            found = _tables_or_stand_in(entry, file_format, csv)
        elif standing is Standing.PRIMARY:
            found = [parquet_table(parquet_name(entry.name), entry)]
        else:
            found = [parts_table(table_name(entry.name), entry, csv)]
        return [
            replace(each, rank=each.rank - standing * _RANKS_PER_STANDING, listed=listed) for each in found
        ]

    if file_format is FileFormat.WORKBOOK and standing is not Standing.PRIMARY and not listed:
        unopened = _stand_in(entry, SourceError(f"{entry} was not opened."))
        return [replace(unopened, listed=False, contents=tables)]
    return tables()


def _tables_or_stand_in(path: Path, file_format: FileFormat, csv: CsvOptions) -> list[SourceTable]:
    try:
        return file_tables(path, file_format, csv)
    except SourceError as error:
        return [_stand_in(path, error)]


def _stand_in(path: Path, error: SourceError) -> SourceTable:
    """Stand in for a file that cannot be listed, with a table that raises only when a query names it."""

    def load(engine: DuckDBEngine) -> NoReturn:
        raise error

    return SourceTable(table_name(path.name), load, str(path), path, rank=_DAMAGED_RANK)


def _is_hidden(entry: Path) -> bool:
    return entry.name.startswith("_") and "=" not in entry.name


def _is_aside(entry: Path) -> bool:
    """Tell whether a file is about the data, as notes and a saved model are, and not one of its tables."""
    if _is_hidden(entry) or NOTES_NAME.fullmatch(entry.name):
        return True
    with suppress(OSError):
        if entry.suffix.lower() == ".json" and entry.is_file():
            with entry.open("rb") as file:
                return bool(_MODEL_START.match(file.read(_MODEL_START_BYTES)))
    return False


def _is_one_parquet_table(folder: Path, visible: Sequence[Path]) -> bool:
    """Tell whether a folder is a lake table, or holds only the partitions or Parquet parts of one table."""
    if listing.keeps_log(folder) and (listing.holds_parquet(folder) or not listing.parts_standing(folder)):
        return True
    subfolders = [entry for entry in visible if os.path.isdir(entry)]
    files = [e for e in visible if standing_by_name(e.name) is Standing.PRIMARY and not os.path.isdir(e)]
    if not subfolders and not files:
        unsuffixed = [entry for entry in visible if _is_unsuffixed_parquet(entry)]
        return bool(unsuffixed) and all(PARQUET_PART_NAME.match(file.name) for file in unsuffixed)
    return _are_parts(subfolders, files, PARQUET_PART_NAME) and listing.holds_parquet(folder)


def _holds_only_parts(folder: Path, visible: Sequence[Path]) -> bool:
    """Tell whether a folder holds only the partitions or part files of one CSV, JSON or Arrow table."""
    subfolders = [entry for entry in visible if os.path.isdir(entry)]
    files = [e for e in visible if standing_by_name(e.name) < Standing.DOUBTFUL and not os.path.isdir(e)]
    # DuckDB counts its parts from data_0. People, whose files may be tables to join, count from 1.
    numbered = [name for file in files if re.fullmatch(r"data_\d+", name := table_name(file.name))]
    if numbered and (len(numbered) == 1 or "data_0" not in numbered):
        return False
    if not (subfolders or files) or not _are_parts(subfolders, files, PART_NAME):
        return False
    return not listing.holds_parquet(folder) and listing.parts_standing(folder) is not None


def _are_parts(subfolders: Sequence[Path], files: Sequence[Path], names: re.Pattern[str]) -> bool:
    return all("=" in each.name for each in subfolders) and all(names.match(each.name) for each in files)


def _is_series(entries: Sequence[Path]) -> bool:
    """Tell whether a folder's data is several CSV, JSON or Arrow files whose names differ only in numbers."""
    data = [
        each for each in entries if os.path.isdir(each) or (format_by_name(each.name) and not _is_aside(each))
    ]
    shapes = {re.sub(r"\d+", "0", each.name) for each in data}
    return len(data) > 1 and len(shapes) == 1 and listing.part_format(data[0].name) is not None


def _share_a_header(files: Sequence[Path]) -> bool:
    """Tell whether there are several CSV files, and the first lines of all that have one hold the same names.

    Files such as part-1.csv and part-2.csv that have different columns may be tables that are to be joined.
    """
    if len(files) < 2:
        return False
    from relsql.sources.csv.decode import first_line_words

    return len({words for words in map(first_line_words, files) if words}) <= 1


def _is_unsuffixed_parquet(path: Path) -> bool:
    """Tell whether a file whose name gives no format is Parquet, and is not hidden or a backup."""
    return not path.name.startswith("_") and listing.is_parquet_part(path)
