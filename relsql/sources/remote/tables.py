"""List the tables at a URL, and fetch each when a query names it."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from relsql.engines.base import Relation
from relsql.engines.duckdb.engine import DuckDBEngine
from relsql.errors import SourceError
from relsql.sources.csv_options import CsvOptions
from relsql.sources.database import DatabaseFile
from relsql.sources.folders import listing
from relsql.sources.folders.file_names import FileFormat
from relsql.sources.folders.globs import is_glob, matching_files
from relsql.sources.formats.parquet import ParquetTable
from relsql.sources.local.discover import format_of, table_for_name, tables_at
from relsql.sources.remote import survey
from relsql.sources.remote.parquet import RemoteParquet
from relsql.sources.remote.scope import RemoteStamp, Scope
from relsql.sources.source_table import SourceTable, StagedTable
from relsql.stores.mirror import Copy, Mirror
from relsql.stores.opening import open_store
from relsql.stores.store import Url

T = TypeVar("T")
TempDir = str | os.PathLike[str] | None


def remote_tables(url: str, csv: CsvOptions, temp_dir: TempDir) -> list[SourceTable] | DatabaseFile:
    """The tables of a file, a folder or a glob at a URL; or a DuckDB file, for the engine to attach."""
    with _mirror_for(url, temp_dir) as (mirror, key):
        path = mirror.path(key)
        if not (scope := survey.survey_file(mirror, key) or survey.survey_glob(mirror, key)):
            survey.survey_source(mirror, key)
            return [
                _RemoteTable(each, mirror, each.path or path).described() for each in tables_at(path, csv)
            ]
        if scope.file and format_of(path) is FileFormat.DUCKDB:
            return DatabaseFile(path, partial(survey.fetch_file, mirror, scope), mirror.close)
        return [_RemoteTable(each, mirror, path, scope).described() for each in tables_at(path, csv)]


def remote_table(name: str, url: str, csv: CsvOptions, temp_dir: TempDir) -> SourceTable:
    """The table that `--table NAME=URL` means."""
    with _mirror_for(url, temp_dir) as (mirror, key):
        path, scope = mirror.path(key), survey.survey_file(mirror, key) or survey.survey_glob(mirror, key)
        scope = scope or survey.survey_table(mirror, Scope(folder=key))
        return _RemoteTable(table_for_name(name, path, csv), mirror, path, scope).described()


class _RemoteTable:
    """A table that was found in a mirror. Its bytes are fetched just before the local code reads them."""

    def __init__(self, local: SourceTable, mirror: Mirror, path: Path, scope: Scope | None = None) -> None:
        self._local, self._mirror, self._path = local, mirror, path
        if not scope:
            copy = mirror.copies.get(path)
            scope = Scope(file=copy.object.key) if copy else Scope(folder=mirror.key(path))
        self._scope = scope
        self._copies: list[Copy] = []
        self._outside: list[Path] = []

    def described(self) -> SourceTable:
        """The table as the catalog takes it."""
        local, is_database = self._local, bool(self._scope.log)
        return replace(
            local,
            load=self._load,
            stamp=self._stamp,
            close=self._close,
            outside_paths=self._outside_paths,
            header=partial(self._fetching, local.header) if local.header else None,
            contents=partial(self._contents, local.contents) if local.contents else None,
            foreign_keys=partial(self._fetching, local.foreign_keys) if is_database else list,
            primary_key=partial(self._fetching, local.primary_key) if is_database else tuple,
        )

    def _stamp(self) -> RemoteStamp:
        stamp = RemoteStamp(self._scope, self._mirror)
        self._copies = stamp.copies
        if not self._copies:
            raise SourceError(f"{self._path} no longer exists. Restore it, or change the query.")
        survey.fetch_signatures(self._mirror, self._copies)
        return stamp

    def _load(self, engine: DuckDBEngine) -> Relation | StagedTable:
        if isinstance(parquet := getattr(self._local.load, "__self__", None), ParquetTable):
            return RemoteParquet(self._local.name, parquet.layout(engine), self._mirror, engine)
        return self._fetching(self._local.load, engine)

    def _fetching(self, read: Callable[..., T], *arguments: Any) -> T:
        """Fetch the table's files in full, and then call `read`."""
        paths = [copy.path for copy in self._copies or self._stamp().copies]
        if not self._scope.file:
            paths = matching_files(self._path if is_glob(self._path) else self._path / "**")
            paths = [path for path in paths if listing.part_format(path.name)]
        self._mirror.fetch_whole(paths)
        return read(*arguments)

    def _contents(self, list_sheets: Callable[[], Sequence[SourceTable]]) -> list[SourceTable]:
        return [
            _RemoteTable(each, self._mirror, self._path).described() for each in self._fetching(list_sheets)
        ]

    def _outside_paths(self) -> list[Path]:
        """These include the mirror's own folder, which a confined engine must be allowed to read."""
        if self._mirror.copies:  # otherwise it is closed, and a glob would match nothing
            self._outside = self._local.outside_paths()
        return [*self._outside, self._mirror.folder]

    def _close(self) -> None:
        self._outside_paths()
        self._copies = []
        self._local.close()
        self._mirror.close()


@contextmanager
def _mirror_for(location: str, temp_dir: TempDir) -> Iterator[tuple[Mirror, str]]:
    """Yield a new mirror of a URL's store, and the URL's key. The mirror is removed if the block fails."""
    url = Url.parse(location)
    mirror = Mirror(open_store(url), temp_dir)
    try:
        yield mirror, url.key
    except BaseException:
        mirror.close()
        raise
