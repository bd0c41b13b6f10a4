"""List the files in the current snapshot of a lake table, whatever its format."""

import os
from dataclasses import replace
from pathlib import Path

from relsql.errors import SourceError
from relsql.sources.folders.file_set import FileSet
from relsql.sources.folders.lake.markers import is_delta, refused_format
from relsql.stores.copies import mirror_of


def lake_files(table: Path) -> FileSet:
    """List a lake table's snapshot in path order, so that row ids do not depend on the order of its log."""
    if name := refused_format(table):
        raise SourceError(
            f"{table} is a {name} table, which relsql does not read: its files may hold outdated rows. "
            "Export it to Parquet, or read it in a Spark session and pass that."
        )
    # Imported late, since most sources hold no lake table.
    from relsql.sources.folders.lake import delta, iceberg

    snapshot = delta.delta_files(table) if is_delta(table) else iceberg.iceberg_files(table)
    if mirror := mirror_of(table):
        mirror.find(file.path for file in snapshot.files)  # some may be outside the table's folder
    for file in snapshot.files:
        if not os.path.isfile(file.path):
            raise SourceError(f"{table} lacks {file.path}, which its log lists. Restore it from a copy.")
    return replace(snapshot, files=sorted(snapshot.files, key=lambda file: str(file.path)))
