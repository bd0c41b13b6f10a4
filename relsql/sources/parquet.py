"""A Parquet file, a folder of them or a lake table, as a table that DuckDB scans in place."""

from pathlib import Path

from relsql.engines.base import Column, Relation
from relsql.engines.duckdb.engine import DuckDBEngine
from relsql.names import quoted
from relsql.sources.folders.footers import StoredColumn, paths_sql, values_sql
from relsql.sources.folders.globs import is_glob, matching_files
from relsql.sources.folders.layout import FileGroup, FileValues, cast_sql, table_layout
from relsql.sources.folders.listing import links_in

# A row id is file number × this + row number. It fits a BIGINT for 8 million files of a trillion rows.
_ROW_IDS_PER_FILE = 2**40
_FILE_INDEX = "CAST(file_index AS BIGINT)"


class ParquetTable:
    """The table at a path, whose files are listed each time that it is loaded."""

    def __init__(self, name: str, path: Path) -> None:
        self._name, self._path = name, path
        self._loaded_files: list[Path] = []

    def load(self, engine: DuckDBEngine) -> Relation:
        """Describe the table as a relation. Only its files' footers are read."""
        layout = table_layout(self._path, engine)
        self._loaded_files = [path for group in layout.groups for path in group.paths]
        row_id = layout.row_id
        selects, first_file = [], 0
        for group in layout.groups:
            selects.append(_group_select(group, layout.columns, first_file, row_id))
            first_file += len(group.paths)
        if not selects:
            nulls = [f"CAST(NULL AS {column.type}) AS {quoted(column.name)}" for column in layout.columns]
            selects = [f"SELECT {', '.join(nulls)}, CAST(0 AS BIGINT) AS {row_id} LIMIT 0"]
        sql = "(" + "\nUNION ALL\n".join(selects) + ")"
        return Relation(self._name, sql, layout.columns, row_id, seekable=len(self._loaded_files) == 1)

    def files_read(self) -> list[Path]:
        """The files that the latest `load` listed."""
        return self._loaded_files

    def outside_paths(self) -> list[Path]:
        """The files and folders of the table that are not, or are only linked, inside its own folder."""
        return outside_paths(self._path, self._loaded_files)


def outside_paths(table: Path, files: list[Path]) -> list[Path]:
    """List a glob's matches, or a folder's links and those `files` that its lake table keeps elsewhere."""
    if is_glob(table):
        return matching_files(table)
    if not table.is_dir():
        return []
    folder = table.absolute()
    return [*links_in(table), *(file for file in files if not file.is_relative_to(folder))]


def _group_select(group: FileGroup, columns: tuple[Column, ...], first_file: int, row_id: str) -> str:
    """The SELECT of a group's rows, with the table's columns and then the row id."""
    items = []
    for column, origin in zip(columns, group.origins, strict=True):
        items.append(f"{_value(origin, column.type)} AS {quoted(column.name)}")
    is_first_alone = not first_file and len(group.paths) == 1  # DuckDB seeks only by the bare row number
    first_row = "" if is_first_alone else f"({first_file} + {_FILE_INDEX}) * {_ROW_IDS_PER_FILE} + "
    items.append(f"{first_row}file_row_number AS {row_id}")
    # The stored columns are renamed, so that none can hide the reader's file_index or file_row_number.
    aliases = ", ".join(f"c{stored.position}" for stored in group.stored)
    scan = f"read_parquet({paths_sql(group.paths)}, hive_partitioning = false) AS files({aliases})"
    return f"SELECT {', '.join(items)} FROM {scan}"


def _value(origin: StoredColumn | FileValues | None, sql_type: str) -> str:
    """The expression for a column's values in one group."""
    if origin is None:
        return f"CAST(NULL AS {sql_type})"
    if isinstance(origin, FileValues):
        return f"{values_sql(origin.texts, sql_type)}[{_FILE_INDEX} + 1]"
    return cast_sql(f"files.c{origin.position}", origin.type, sql_type)
