"""A Parquet file, a folder of them or a lake table, as a table that DuckDB scans in place."""

from collections.abc import Sequence
from pathlib import Path

from relsql.engines.base import Column, Relation
from relsql.engines.duckdb.engine import DuckDBEngine
from relsql.names import quoted
from relsql.sources.folders.footers import StoredColumn, paths_sql, values_sql
from relsql.sources.folders.globs import is_glob, matching_files
from relsql.sources.folders.layout import FileGroup, FileValues, Layout, cast_sql, table_layout
from relsql.sources.folders.listing import links_in

# A row id is file number × this + row number. It fits a BIGINT for 8 million files of a trillion rows.
ROW_IDS_PER_FILE = 2**40
_FILE_INDEX = "CAST(file_index AS BIGINT)"


class ParquetTable:
    """The table at a path, whose files are listed each time that it is loaded."""

    def __init__(self, name: str, path: Path) -> None:
        self._name, self._path = name, path
        self._loaded_files: list[Path] = []

    def load(self, engine: DuckDBEngine) -> Relation:
        """Describe the table as a relation. Only its files' footers are read."""
        return parquet_relation(self._name, self.layout(engine))

    def layout(self, engine: DuckDBEngine) -> Layout:
        """List the table's files, and read their footers."""
        layout = table_layout(self._path, engine)
        self._loaded_files = [path for group in layout.groups for path in group.paths]
        return layout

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


def parquet_relation(
    name: str,
    layout: Layout,
    columns: Sequence[int] | None = None,
    files: Sequence[Sequence[int]] | None = None,
) -> Relation:
    """The relation that scans a table, or only its `columns` and each group's `files`, given by position.

    A row has the same id whichever files are left out.
    """
    columns = range(len(layout.columns)) if columns is None else columns
    chosen = tuple(layout.columns[position] for position in columns)
    selects, first_file = [], 0
    for number, group in enumerate(layout.groups):
        if kept := range(len(group.paths)) if files is None else files[number]:
            numbers = [first_file + position for position in kept]
            selects.append(_group_select(_part_of(group, columns, kept), chosen, numbers, layout.row_id))
        first_file += len(group.paths)
    seekable = first_file == 1 and bool(selects)
    if not selects:
        nulls = [f"CAST(NULL AS {column.type}) AS {quoted(column.name)}" for column in chosen]
        selects = [f"SELECT {', '.join([*nulls, f'CAST(0 AS BIGINT) AS {layout.row_id}'])} LIMIT 0"]
    sql = "(" + "\nUNION ALL\n".join(selects) + ")"
    names = tuple(column.name for column in layout.columns)
    return Relation(name, sql, chosen, layout.row_id, possible_names=names, seekable=seekable)


def _part_of(group: FileGroup, columns: Sequence[int], files: Sequence[int]) -> FileGroup:
    """A group with only the columns and the files at these positions."""
    origins = [
        FileValues([origin.texts[file] for file in files]) if isinstance(origin, FileValues) else origin
        for origin in (group.origins[position] for position in columns)
    ]
    return FileGroup([group.paths[file] for file in files], group.stored, origins)


def _group_select(group: FileGroup, columns: tuple[Column, ...], numbers: list[int], row_id: str) -> str:
    """The SELECT of a group's rows, with the columns and then the row id. `numbers` are its files'."""
    items = []
    for column, origin in zip(columns, group.origins, strict=True):
        items.append(f"{_value(origin, column.type)} AS {quoted(column.name)}")
    if numbers[-1] - numbers[0] < len(numbers):
        number = f"({numbers[0]} + {_FILE_INDEX})"
    else:
        number = _value(FileValues([str(each) for each in numbers]), "BIGINT")
    # DuckDB seeks only by the bare row number.
    first_row = "" if numbers == [0] else f"{number} * {ROW_IDS_PER_FILE} + "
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
