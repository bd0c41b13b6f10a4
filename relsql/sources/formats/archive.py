"""The CSV files in a zip archive, as tables."""

import zipfile
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path, PurePosixPath

from relsql.errors import SourceError
from relsql.sources.folders.file_names import CSV_NAME, Standing, standing_by_name, table_name
from relsql.sources.folders.file_set import Part
from relsql.sources.source_table import SourceTable


def zip_tables(path: Path, csv_table: Callable[[str, Part], SourceTable]) -> list[SourceTable]:
    """List a table for each CSV file in the archive. `csv_table` describes one, given its name.

    A lone CSV file takes the archive's name. Several files keep their own names, and a file outside the
    archive hides one of the same name. If two folders hold the same name, the bare name means the file in the
    folder with more CSV files, and the other is FOLDER.NAME.
    """
    members = csv_members(path)
    if len(members) == 1:
        return [csv_table(table_name(path.name), Part(path, member=members[0]))]
    files_in_folder = Counter(PurePosixPath(member).parent for member in members)
    tables = []
    for member in members:
        inner = PurePosixPath(member)
        table = csv_table(table_name(inner.name), Part(path, member=member))
        rank = files_in_folder[inner.parent] - len(members) - 1  # negative, so below any loose file
        tables.append(replace(table, rank=rank, schema=inner.parent.name or "main"))
    return tables


def csv_members(path: Path) -> list[str]:
    """List the archive's CSV files, leaving out hidden files such as the ones macOS adds."""
    try:
        with zipfile.ZipFile(path) as archive:
            names = [name for name in archive.namelist() if not name.endswith("/")]
    except (zipfile.BadZipFile, OSError) as error:
        raise SourceError(
            f"{path} cannot be read as a zip archive: {error}. Fetch or export it again."
        ) from error
    names = [name for name in names if not PurePosixPath(name).name.startswith(".")]
    if len(names) == 1 and CSV_NAME.search(path.stem):
        return names  # orders.csv.zip says what it holds, whatever the member is called
    return [name for name in names if CSV_NAME.search(name) and standing_by_name(name) is Standing.PRIMARY]
