"""A Parquet file, or a folder of them, as a table that DuckDB scans in place."""

import glob
import os
from collections.abc import Iterator
from pathlib import Path

from relsql.engines.base import Relation
from relsql.engines.duckdb.engine import DuckDBEngine
from relsql.engines.duckdb.errors import brief
from relsql.errors import Error, SourceError
from relsql.names import fold, literal

SUFFIXES = (".parquet", ".parq", ".pq")
# Columns that DuckDB's Parquet reader adds, unless the file has a column of the same name.
_VIRTUAL_COLUMNS = ("file_row_number", "file_index", "filename")
# A row id is file number × this + row number. It fits a BIGINT for 8 million files of a trillion rows.
_ROW_IDS_PER_FILE = 2**40


def path_literal(path: Path) -> str:
    """Write a path as an SQL string for DuckDB's readers, escaping the wildcards * ? and [."""
    return literal(glob.escape(str(path.absolute())))


def part_files(folder: Path) -> Iterator[Path]:
    """Yield the Parquet files below a folder, skipping hidden files and folders such as _temporary/."""
    for parent, folders, files in os.walk(folder):
        folders[:] = [name for name in folders if name[0] not in "._" or "=" in name]
        for name in files:
            if name[0] not in "._" and name.lower().endswith(SUFFIXES):
                yield Path(parent, name)


def load_parquet(name: str, path: Path, engine: DuckDBEngine) -> Relation:
    """Describe a Parquet file or folder as a relation. Only its schema is read."""
    try:
        if path.is_dir():
            sql, row_id = _folder_scan(path, engine)
        else:
            sql, row_id = f"read_parquet({path_literal(path)}, hive_partitioning = false)", "file_row_number"
        columns = tuple(engine.describe(f"SELECT * FROM {sql}"))
    except Error as error:
        reason = brief(error.__cause__ or error)
        raise SourceError(f"{path} cannot be read as Parquet: {reason} Export it again.") from error
    names = {fold(column.name) for column in columns}
    shadowed = any(virtual in names and virtual in row_id for virtual in _VIRTUAL_COLUMNS)
    return Relation(name, sql, columns, None if shadowed else row_id)


def _folder_scan(folder: Path, engine: DuckDBEngine) -> tuple[str, str]:
    """Return the FROM item that reads a folder's Parquet files as one table, and its row id expression."""
    files = sorted(part_files(folder.absolute()), key=str)
    partitioned = any("=" in str(file.parent.relative_to(folder.absolute())) for file in files)
    options = f"union_by_name = true, hive_partitioning = {str(partitioned).lower()}"
    pattern = literal(os.path.join(glob.escape(str(folder.absolute())), "**", "*.parquet"))
    globbed = [Path(file) for (file,) in engine.rows(f"SELECT file FROM glob({pattern})")]
    if globbed != files:  # the short pattern would take in hidden files, or miss other extensions
        pattern = f"[{', '.join(map(path_literal, files))}]"
    index = "CAST(file_index AS BIGINT)"
    if partitioned:
        # A filter on a partition column prunes the file list, and file_index counts only what is left.
        names = ", ".join(literal(str(file)) for file in files)
        index = f"CAST(list_position([{names}], filename) - 1 AS BIGINT)"
    return f"read_parquet({pattern}, {options})", f"({index} * {_ROW_IDS_PER_FILE} + file_row_number)"
