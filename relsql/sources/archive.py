"""The CSV files in a zip archive, as tables."""

import zipfile
from collections import Counter
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import NoReturn

from relsql.engines.duckdb.engine import DuckDBEngine
from relsql.errors import SourceError
from relsql.sources.catalog import SourceTable
from relsql.sources.csv_options import CsvOptions
from relsql.sources.file_tables import CSV_NAME, csv_table, table_name


def zip_tables(path: Path, options: CsvOptions) -> list[SourceTable]:
    """One CSV file takes the archive's name. Several keep their own, and yield to files outside it."""
    try:
        members = _members(path)
    except (zipfile.BadZipFile, OSError) as error:
        return [_damaged(path, error)]
    if len(members) == 1:
        return [csv_table(table_name(path.name), path, members[0], options)]
    # A name that occurs twice means the file in the fuller folder. The other is FOLDER.NAME.
    sizes = Counter(PurePosixPath(member).parent for member in members)
    tables = []
    for member in members:
        inner = PurePosixPath(member)
        table = csv_table(table_name(inner.name), path, member, options)
        rank = sizes[inner.parent] - len(members) - 1
        tables.append(replace(table, rank=rank, schema=inner.parent.name or "main"))
    return tables


def _members(path: Path) -> list[str]:
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if not name.endswith("/")]
    names = [name for name in names if not PurePosixPath(name).name.startswith(".")]
    if len(names) == 1 and CSV_NAME.search(path.stem):
        return names  # orders.csv.zip says what it holds, whatever the member is called
    return [name for name in names if CSV_NAME.search(name)]


def _damaged(path: Path, error: Exception) -> SourceTable:
    """A table that fails only if a query uses it."""

    def load(engine: DuckDBEngine) -> NoReturn:
        raise SourceError(f"{path} cannot be read as a zip archive: {error}. Fetch or export it again.")

    return SourceTable(table_name(path.name), load, str(path), path, rank=-(2**31))
