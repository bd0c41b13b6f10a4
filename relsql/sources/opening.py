"""Hand each source and each `--table` to its reader, which is imported only then."""

import os
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from relsql.errors import SourceError, suggestion
from relsql.files import shown
from relsql.locations import is_postgres, is_url, without_file_scheme, without_secrets
from relsql.names import matching
from relsql.query.binding.table_names import stem
from relsql.sources.csv_options import CsvOptions, for_table
from relsql.sources.database import DatabaseFile
from relsql.sources.folders.file_names import FileFormat
from relsql.sources.local.discover import format_of, table_for_name, tables_at
from relsql.sources.source_table import SourceTable
from relsql.sources.stamps import FileStamp

_NAMED_RANK = 1  # above the tables found in the source, whose rank is at most 0


class Opener:
    """Lists the tables of one join's locations, without reading their rows."""

    def __init__(self, csv: CsvOptions, temp_dir: str | os.PathLike[str] | None = None) -> None:
        self._csv, self._temp_dir = csv, temp_dir
        self._databases: dict[str, list[SourceTable]] = {}
        """The tables of each server, listed once so that they are all read in one snapshot."""

    def tables(self, location: Path | str) -> list[SourceTable] | DatabaseFile:
        """The tables at a local path, or at a URL, which is text. Only DuckDB can list its own file's."""
        if isinstance(location, Path):
            if format_of(location) is FileFormat.DUCKDB:
                return DatabaseFile(location, partial(FileStamp.of, location))
            return tables_at(location, self._csv)
        if is_postgres(location):
            return self._server_tables(location)
        from relsql.sources.remote.tables import remote_tables

        return remote_tables(location, self._csv, self._temp_dir)

    def named(self, name: str, value: Any) -> SourceTable:
        """The table that the user gave as `name`: a path, a URL or a frame. It hides others of that name."""
        if not isinstance(name, str) or not name:
            raise SourceError(f"A table's name must be text, not {name!r}.")
        if "://" in name:  # `--table URL` was split at a parameter's =, so the value may be a password
            raise SourceError("A URL was given as a table's name. Write --table NAME=URL.")
        csv = for_table(self._csv, name)
        if is_postgres(value):
            table = self._database_table(name, value)
        elif is_url(value):
            from relsql.sources.remote.tables import remote_table

            table = remote_table(name, value, csv, self._temp_dir)
        elif isinstance(value, str | os.PathLike):
            table = table_for_name(name, Path(os.path.expanduser(value)), csv)
        else:
            from relsql.sources.frames import frame_table

            table = frame_table(name, value)
        return replace(
            table, name=name, rank=_NAMED_RANK, schema="main", foreign_keys=list, is_view=False, listed=True
        )

    def at_url(self, url: str) -> SourceTable:
        """The table that a query names by its URL."""
        if is_postgres(url) or shown(url).partition("://")[2] != url.partition("://")[2].rstrip("/"):
            raise SourceError(
                "The query names a table by a URL that may hold a secret, and a model keeps its query. "
                "Give the URL as --table NAME=URL, and write NAME in the query."
            )
        return self.named(stem(url), without_file_scheme(url))

    def _server_tables(self, uri: str) -> list[SourceTable]:
        from relsql.sources.postgres.tables import postgres_tables

        if uri not in self._databases:
            self._databases[uri] = postgres_tables(uri)
        return self._databases[uri]

    def _database_table(self, name: str, uri: str) -> SourceTable:
        tables = self._server_tables(uri)
        meant = matching(name, (table.name for table in tables))
        if not meant:
            hint = suggestion(name, (table.name for table in tables))
            raise SourceError(f'{without_secrets(uri)} has no table called "{name}". {hint}')
        return max((table for table in tables if table.name in meant), key=lambda table: table.rank)
