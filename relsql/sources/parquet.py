"""A Parquet file, or a folder of them, as a table that DuckDB scans in place."""

import glob
import os
from collections.abc import Iterator
from pathlib import Path

from relsql.engines.base import Relation
from relsql.engines.duckdb.engine import DuckDBEngine
from relsql.engines.duckdb.errors import brief
from relsql.errors import Error, SourceError
from relsql.names import literal

SUFFIXES = (".parquet", ".parq", ".pq")
_VIRTUAL = ("file_row_number", "file_index", "filename")


def path_literal(path: Path) -> str:
    """A file name for DuckDB's readers, which would take * ? [ as a pattern."""
    return literal(glob.escape(str(path.absolute())))


def part_files(folder: Path) -> Iterator[Path]:
    """The Parquet files below a folder, but for writers' hidden files such as _temporary/."""
    for parent, folders, files in os.walk(folder):
        folders[:] = [name for name in folders if name[0] not in "._" or "=" in name]
        for name in files:
            if name[0] not in "._" and name.lower().endswith(SUFFIXES):
                yield Path(parent, name)


def load_parquet(name: str, path: Path, engine: DuckDBEngine) -> Relation:
    try:
        if path.is_dir():
            sql, row_id = _folder_scan(path, engine)
        else:
            sql, row_id = f"read_parquet({path_literal(path)}, hive_partitioning = false)", "file_row_number"
        columns = tuple(engine.describe(f"SELECT * FROM {sql}"))
    except Error as error:
        reason = brief(error.__cause__ or error)
        raise SourceError(f"{path} cannot be read as Parquet: {reason} Export it again.") from error
    shadowed = any(column.name.lower() in _VIRTUAL and column.name.lower() in row_id for column in columns)
    return Relation(name, sql, columns, None if shadowed else row_id)


def _folder_scan(folder: Path, engine: DuckDBEngine) -> tuple[str, str]:
    files = sorted(part_files(folder.absolute()), key=str)
    partitioned = any("=" in str(file.parent.relative_to(folder.absolute())) for file in files)
    options = f"union_by_name = true, hive_partitioning = {str(partitioned).lower()}"
    pattern = literal(os.path.join(glob.escape(str(folder.absolute())), "**", "*.parquet"))
    if [Path(file) for (file,) in engine.rows(f"SELECT file FROM glob({pattern})")] != files:
        pattern = f"[{', '.join(map(path_literal, files))}]"
    index = "CAST(file_index AS BIGINT)"
    if partitioned:
        # A filter on a partition column prunes the file list, and file_index counts only what is left.
        names = ", ".join(literal(str(file)) for file in files)
        index = f"CAST(list_position([{names}], filename) - 1 AS BIGINT)"
    return f"read_parquet({pattern}, {options})", f"({index} * {2**40} + file_row_number)"
