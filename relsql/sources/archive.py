"""The CSV files in a zip archive, as tables."""

import zipfile
from collections import Counter
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import NoReturn

from relsql.engines.duckdb.engine import DuckDBEngine
from relsql.errors import SourceError
from relsql.sources.csv_options import CsvOptions
from relsql.sources.file_tables import CSV_NAME, csv_table, table_name
from relsql.sources.source_table import SourceTable

# Below every other table, so that a damaged archive never hides a readable table of its name.
_DAMAGED_RANK = -(2**31)


def zip_tables(path: Path, options: CsvOptions) -> list[SourceTable]:
    """List a table for each CSV file in the archive.

    A lone CSV file takes the archive's name. Several files keep their own names, and a file outside the
    archive hides one of the same name. If two folders hold the same name, the bare name means the file in the
    folder with more CSV files, and the other is FOLDER.NAME.
    """
    try:
        members = _csv_members(path)
    except (zipfile.BadZipFile, OSError) as error:
        return [_damaged_table(path, error)]
    if len(members) == 1:
        return [csv_table(table_name(path.name), path, members[0], options)]
    files_in_folder = Counter(PurePosixPath(member).parent for member in members)
    tables = []
    for member in members:
        inner = PurePosixPath(member)
        table = csv_table(table_name(inner.name), path, member, options)
        rank = files_in_folder[inner.parent] - len(members) - 1  # negative, so below any loose file
        tables.append(replace(table, rank=rank, schema=inner.parent.name or "main"))
    return tables


def _csv_members(path: Path) -> list[str]:
    """List the archive's CSV files, leaving out hidden files such as the ones macOS adds."""
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if not name.endswith("/")]
    names = [name for name in names if not PurePosixPath(name).name.startswith(".")]
    if len(names) == 1 and CSV_NAME.search(path.stem):
        return names  # orders.csv.zip says what it holds, whatever the member is called
    return [name for name in names if CSV_NAME.search(name)]


def _damaged_table(path: Path, error: Exception) -> SourceTable:
    """Stand in for an unreadable archive with a table that raises an error only when a query names it."""

    def load(engine: DuckDBEngine) -> NoReturn:
        raise SourceError(f"{path} cannot be read as a zip archive: {error}. Fetch or export it again.")

    return SourceTable(table_name(path.name), load, str(path), path, rank=_DAMAGED_RANK)
