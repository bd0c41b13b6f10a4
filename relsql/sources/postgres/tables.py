"""List the tables of a PostgreSQL database, with their declared keys, without reading their rows."""

from dataclasses import dataclass
from functools import partial

from relsql.engines.base import ForeignKey
from relsql.engines.duckdb.engine import DuckDBEngine
from relsql.errors import SourceError
from relsql.names import quoted
from relsql.sources.postgres import schema
from relsql.sources.postgres.connection import Connection, Snapshot
from relsql.sources.postgres.copy import TableCopy
from relsql.sources.postgres.schema import Entry, Table
from relsql.sources.postgres.views import split_view
from relsql.sources.source_table import SourceTable, StagedTable


@dataclass(frozen=True)
class _SnapshotStamp:
    """A `Stamp` that stays current until anything on the server is written."""

    connection: Connection
    snapshot: Snapshot
    repeatable: bool
    """Whether the same snapshot is sure to give the same rows."""

    def is_current(self) -> bool:
        return self.repeatable and self.connection.snapshot() == self.snapshot

    def check(self) -> None:
        """A snapshot does not change."""


def postgres_tables(uri: str) -> list[SourceTable]:
    """The tables and views of the database at `uri`, which are all read in one transaction for each call."""
    connection = Connection(uri)
    try:
        entries, declared = {each.oid: each for each in schema.entries(connection)}, schema.keys(connection)
    finally:
        connection.release()
    if not entries:
        raise SourceError(f"{connection.server} has no tables. Check that it is the right database.")
    primary_keys = {oid: tuple(columns) for oid, columns, target, _ in declared if not target}
    readable = {oid for oid, entry in entries.items() if entry.readable}
    links: dict[int, list[ForeignKey]] = {oid: [] for oid in entries}
    pairs = []
    for oid, columns, target, target_columns in declared:
        if {oid, target} <= readable:
            key = ForeignKey(
                _name(entries[oid]), tuple(columns), _name(entries[target]), tuple(target_columns)
            )
            links[oid].append(key)
            pairs.append({oid, target})
    inferred = _inferred(entries, pairs)
    return [
        SourceTable(
            _name(entry),
            partial(_load, connection, entry),
            _origin(connection, entry),
            schema=entry.schema,
            foreign_keys=links[oid].copy,
            primary_key=partial(tuple, primary_keys.get(oid, ())),
            is_view=oid not in inferred,
            stamp=partial(_stamp, connection, entry),
            release=connection.release,
            close=connection.close,
        )
        for oid, entry in entries.items()
    ]


def _inferred(entries: dict[int, Entry], linked: list[set[int]]) -> set[int]:
    """The tables from which a query is inferred: those on the search path, and any that keys link to them."""
    stored = {oid for oid, entry in entries.items() if entry.readable and not entry.derived}
    chosen = {oid for oid in stored if entries[oid].visible} or stored
    while more := {oid for pair in linked if pair & chosen for oid in pair & stored} - chosen:
        chosen |= more
    return chosen


def _name(entry: Entry) -> str:
    return entry.name if entry.visible else f"{entry.schema}.{entry.name}"


def _origin(connection: Connection, entry: Entry) -> str:
    return f'"{_name(entry)}" in {connection.server}'


def _describe(connection: Connection, entry: Entry) -> Table:
    return schema.describe(connection, quoted(entry.schema, entry.name), _origin(connection, entry))


def _stamp(connection: Connection, entry: Entry) -> _SnapshotStamp:
    snapshot = connection.snapshot()
    repeatable = _describe(connection, entry).volatility == "i" and not snapshot.on_standby
    return _SnapshotStamp(connection, snapshot, repeatable)


def _load(connection: Connection, entry: Entry, engine: DuckDBEngine) -> StagedTable:
    table = _describe(connection, entry)
    return split_view(engine, connection, table, _name(entry)) or TableCopy(
        engine, connection, table, _name(entry)
    )
