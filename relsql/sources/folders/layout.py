"""Say which columns a Parquet table has, of what types, and where each file holds their values."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from relsql.engines.base import Column, Engine
from relsql.engines.duckdb.errors import brief
from relsql.errors import Error, SourceError
from relsql.names import fold
from relsql.sources.folders.file_set import DataFile, DeclaredColumn, FileSet
from relsql.sources.folders.footers import NULL_TYPE, StoredColumn, stored_columns
from relsql.sources.folders.listing import table_files
from relsql.sources.folders.partitions import inferred_type

log = logging.getLogger("relsql")


@dataclass(frozen=True)
class FileValues:
    """The values of a column that is constant in each file, such as a partition column."""

    texts: list[str | None]
    """One value for each file of a group, as text that casts to the column's type. None is NULL."""


@dataclass(frozen=True)
class FileGroup:
    """Files with one schema, which an engine can read in one scan."""

    paths: list[Path]
    stored: tuple[StoredColumn, ...]
    origins: list[StoredColumn | FileValues | None]
    """Where the values of each of the table's columns come from. None means that all are NULL."""


@dataclass(frozen=True)
class Layout:
    """A table as the union of its groups' rows. Files are numbered in the order in which they are listed."""

    columns: tuple[Column, ...]
    groups: list[FileGroup]

    @property
    def row_id(self) -> str:
        """A name, which no column has, for the hidden column that identifies a row."""
        name = "__position"
        while any(fold(column.name) == name for column in self.columns):
            name += "_"
        return name


@dataclass(frozen=True)
class _Offer:
    """What one group of files holds of a column."""

    name: str
    type: str
    origin: StoredColumn | FileValues | None


def table_layout(path: Path, duckdb: Engine) -> Layout:
    """Lay out the table at `path`. `duckdb` is a DuckDB engine, which reads only the files' footers."""
    file_sets = table_files(path)
    with _reading(path):
        stored = stored_columns([file.path for each in file_sets for file in each.files], duckdb)
    folder_types = _folder_types(file_sets)
    groups, offers = [], []
    for file_set in file_sets:
        _warn_of_unreadable_columns(path, file_set.columns or ())
        for files in _grouped(file_set.files, stored):
            groups.append(files)
            columns = stored[files[0].path] if files else ()
            offers.append(_offers(files, columns, file_set.columns, folder_types))
    keys = list(dict.fromkeys(key for offered in offers for key in offered))
    if not keys:
        raise SourceError(f"{path} holds no Parquet file with columns that can be read. Export it again.")
    # Partition columns come last, whichever files have them.
    keys.sort(key=lambda key: key in folder_types and not all(_stores(each, key) for each in stored.values()))
    with _reading(path):
        united = [_united(path, [each[key] for each in offers if key in each], duckdb) for key in keys]
    laid_out = []
    for files, offered in zip(groups, offers, strict=True):
        if files:
            origins = [offered[key].origin if key in offered else None for key in keys]
            laid_out.append(FileGroup([file.path for file in files], stored[files[0].path], origins))
    return Layout(tuple(united), laid_out)


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except Error as error:
        reason = brief(error.__cause__ or error)
        raise SourceError(f"{path} cannot be read as Parquet: {reason} Export it again.") from error


def _stores(columns: Sequence[StoredColumn], key: str) -> bool:
    return any(fold(column.name) == key for column in columns)


def _folder_types(file_sets: Sequence[FileSet]) -> dict[str, str]:
    """The type of each column that folder names give, by case-folded name."""
    values: dict[str, set[str | None]] = {}
    for file_set in file_sets:
        for file in file_set.files:
            for name, value in file.folder_values.items():
                values.setdefault(fold(name), set()).add(value)
    return {key: inferred_type(texts) for key, texts in values.items()}


def _grouped(files: list[DataFile], stored: dict[Path, tuple[StoredColumn, ...]]) -> list[list[DataFile]]:
    """Group files by schema and partition columns. An empty table has one group, for its columns."""
    groups: dict[object, list[DataFile]] = {}
    for file in files:
        groups.setdefault((id(stored[file.path]), *file.folder_values), []).append(file)
    return list(groups.values()) or [[]]


def _offers(
    files: list[DataFile],
    stored: Sequence[StoredColumn],
    declared: Sequence[DeclaredColumn] | None,
    folder_types: dict[str, str],
) -> dict[str, _Offer]:
    """The columns of one group, by case-folded name. A folder's value hides a stored column of its name."""
    if declared is None:
        offers = [_Offer(each.name, each.type, None if each.type == NULL_TYPE else each) for each in stored]
    else:
        offers = [
            _Offer(each.name, each.type, _origin(each, files, stored)) for each in declared if each.type
        ]
    for name in files[0].folder_values if files else ():
        kind, texts = folder_types[fold(name)], [file.folder_values[name] for file in files]
        if kind != "VARCHAR":
            texts = [text or None for text in texts]
        offers.append(_Offer(name, kind, FileValues(texts)))
    return {fold(offer.name): offer for offer in offers}


def _origin(
    column: DeclaredColumn, files: list[DataFile], stored: Sequence[StoredColumn]
) -> StoredColumn | FileValues | None:
    """Find a lake table's column in a group's files, or else take its values from the table's log."""
    if column.field_id is not None and any(each.field_id is not None for each in stored):
        matches = [each for each in stored if each.field_id == column.field_id]
    else:
        matches = [each for each in stored if fold(each.name) in map(fold, column.stored_names)]
    if matches:
        return None if matches[0].type == NULL_TYPE else matches[0]
    texts = [file.logged_values.get(column.name, column.default) for file in files]
    return FileValues(texts) if any(text is not None for text in texts) else None


def _united(path: Path, offers: Sequence[_Offer], duckdb: Engine) -> Column:
    return united_column(path, offers[0].name, [offer.type for offer in offers], duckdb)


def united_column(path: Path, name: str, types: Sequence[str], duckdb: Engine) -> Column:
    """The column whose type holds the values of all the `types` that the files at `path` give it."""
    types = list(dict.fromkeys(kind for kind in types if kind != NULL_TYPE)) or ["INTEGER"]
    if len(types) == 1:
        return Column(name, types[0])
    # DuckDB would unite FLOAT with an integer or a decimal as FLOAT, which rounds them to 7 digits.
    widened = ["DOUBLE" if kind == "FLOAT" else kind for kind in types]
    (united,) = duckdb.describe(" UNION ALL ".join(f"SELECT CAST(NULL AS {kind})" for kind in widened))
    if united.type == "VARCHAR":
        log.warning(
            'The files of %s store "%s" as %s, so it is read as text.', path, name, " and ".join(types)
        )
    return Column(name, united.type)


def cast_sql(stored: str, stored_type: str, sql_type: str) -> str:
    """Convert a file's column to its united type. A time with no zone is in UTC, if it needs one."""
    if stored_type == sql_type:
        return stored
    if sql_type == "TIMESTAMP WITH TIME ZONE" and stored_type in ("TIMESTAMP", "TIMESTAMP_NS", "DATE"):
        return f"timezone('UTC', CAST({stored} AS TIMESTAMP))"
    return f"CAST({stored} AS {sql_type})"


def _warn_of_unreadable_columns(path: Path, columns: Sequence[DeclaredColumn]) -> None:
    for column in columns:
        if column.type is None:
            log.warning(
                'The table %s leaves out the column "%s": relsql does not read its type, '
                "or fields inside it are stored under other names.",
                path,
                column.name,
            )
