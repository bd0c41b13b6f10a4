"""The tables and views that a DuckDB connection already has."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, product
from pathlib import Path

from relsql.engines.base import Column, ForeignKey, Relation
from relsql.engines.duckdb.engine import DuckDBEngine
from relsql.errors import QueryError, SourceError
from relsql.names import fold, matching, quoted
from relsql.query.access.read_only import check_read_only
from relsql.query.access.stored import DatabaseSql
from relsql.sources.stamps import Stamp

# The table functions behind the view that DuckDB makes when a frame is registered on a connection.
_FRAME_SCANS = {"pandas_scan", "arrow_scan", "arrow_scan_dumb", "python_map_function"}

_ENTRIES = """
SELECT database_name, schema_name, table_name, false AS is_view, sql FROM system.main.duckdb_tables()
WHERE NOT internal
UNION ALL
SELECT database_name, schema_name, view_name, true, sql FROM system.main.duckdb_views() WHERE NOT internal"""

_FOREIGN_KEYS = """
SELECT database_name, schema_name, table_name, constraint_column_names,
       referenced_table, referenced_column_names
FROM duckdb_constraints() WHERE constraint_type = 'FOREIGN KEY'
ORDER BY encode(table_name) ASC, constraint_index ASC"""

_PRIMARY_KEYS = """
SELECT database_name, schema_name, table_name, constraint_column_names
FROM duckdb_constraints() WHERE constraint_type = 'PRIMARY KEY'"""


@dataclass(frozen=True)
class _Entry:
    """A table or view as DuckDB's system catalog lists it. `ddl` is its CREATE statement."""

    database: str
    schema: str
    name: str
    is_view: bool
    ddl: str | None


@dataclass(frozen=True)
class _Snapshot:
    """What DuckDB's system catalog held when it was last queried."""

    entries: dict[tuple[str, ...], _Entry]
    """Every table and view, by its case-folded database, schema and name."""
    search_path: list[tuple[str, str]]
    native: set[str]
    """The databases in DuckDB's own format, whose tables have a rowid."""


@dataclass(frozen=True)
class DatabaseFile:
    """A DuckDB file to attach: a local one, or the copy of one at a URL."""

    path: Path
    stamp: Callable[[], Stamp]
    """Notes the file's state just before it is attached, and brings a copy up to date."""
    close: Callable[[], None] = lambda: None


class DatabaseCatalog:
    """A connection's own tables and views, whose names are resolved as DuckDB does."""

    def __init__(self, engine: DuckDBEngine) -> None:
        self._engine = engine
        self._snapshot: _Snapshot | None = None
        self._relations: dict[_Entry, Relation] = {}
        self.stored = DatabaseSql(engine, lambda: self._current_snapshot().entries.values())

    def names(self) -> list[str]:
        snapshot = self._current_snapshot()
        return [
            entry.name
            for key, entry in snapshot.entries.items()
            if key[:2] in snapshot.search_path and not fold(entry.name).startswith("_relsql_")
        ]

    def has(self, parts: Sequence[str]) -> bool:
        return self._find(parts) is not None

    def is_view(self, name: str) -> bool:
        entry = self._find([name])
        return bool(entry and entry.is_view and _view_select(entry.ddl or ""))

    def lookup(self, parts: Sequence[str], home: Sequence[str] = ()) -> Relation | None:
        entry = self._find(parts, home)
        if entry and entry not in self._relations:
            self._relations[entry] = self._relation(entry)
        return self._relations[entry] if entry else None

    def foreign_keys(self) -> list[ForeignKey]:
        """List the declared foreign keys between tables that a query can name without a qualifier."""
        return [
            ForeignKey(table, tuple(columns), target, tuple(target_columns))
            for database, schema, table, columns, target, target_columns in self._engine.rows(_FOREIGN_KEYS)
            if all(self._find([name]) is self._find([database, schema, name]) for name in (table, target))
        ]

    def primary_key(self, name: str) -> tuple[str, ...]:
        entry = self._find([name])
        if entry is None or "PRIMARY KEY" not in (entry.ddl or ""):
            return ()
        rows = self._engine.rows(_PRIMARY_KEYS)
        return next((tuple(columns) for *parts, columns in rows if self._find(parts) is entry), ())

    def files(self) -> list[Path]:
        return [Path(path) for (path,) in self._engine.rows("SELECT path FROM duckdb_databases()") if path]

    def forget(self) -> None:
        """Discard the cached listing, since the connection's owner may change tables between calls."""
        self._snapshot = None
        self._relations.clear()
        self.stored.forget()

    def _find(self, parts: Sequence[str], home: Sequence[str] = ()) -> _Entry | None:
        snapshot = self._current_snapshot()
        for spelling in _spellings(parts, snapshot):
            for key in _candidates(spelling, snapshot.search_path, [fold(part) for part in home]):
                if key in snapshot.entries:
                    return snapshot.entries[key]
        return None

    def _current_snapshot(self) -> _Snapshot:
        if self._snapshot is None:
            entries = [_Entry(*row) for row in self._engine.rows(_ENTRIES)]
            native = self._engine.rows("SELECT database_name FROM duckdb_databases() WHERE type = 'duckdb'")
            self._snapshot = _Snapshot(
                {(fold(each.database), fold(each.schema), fold(each.name)): each for each in entries},
                self._search_path(),
                {name for (name,) in native},
            )
        return self._snapshot

    def _search_path(self) -> list[tuple[str, str]]:
        """List each (database, schema) in which DuckDB looks for an unqualified name, in order."""
        [(database, setting)] = self._engine.rows("SELECT current_database(), current_setting('search_path')")
        path = [_split(item, ".") for item in _split(fold(setting), ",")]
        path = [[re.sub('"(.?)', r"\1", name) for name in item] for item in path]  # unquote
        listed = [(item[0] if len(item) > 1 else fold(database), item[-1]) for item in path]
        return [("temp", "main"), *listed, (fold(database), "main")]

    def _relation(self, entry: _Entry) -> Relation:
        sql = quoted(entry.database, entry.schema, entry.name)
        for definition in self.stored.views([entry.database, entry.schema, entry.name]):
            check_read_only(definition, self.stored)
        try:
            columns = tuple(self._engine.describe(f"SELECT * FROM {sql}"))
        except QueryError as error:
            raise SourceError(f'The view "{entry.name}" no longer works: {error}') from error
        if entry.is_view:
            home = (entry.database, entry.schema)
            return Relation(entry.name, sql, columns, definition=_view_select(entry.ddl or ""), home=home)
        shadowed = any(fold(column.name) == "rowid" for column in columns)
        row_id = "rowid" if entry.database in self._current_snapshot().native and not shadowed else None
        return Relation(entry.name, sql, self._with_collations(columns, entry), row_id, seekable=bool(row_id))

    def _with_collations(self, columns: tuple[Column, ...], entry: _Entry) -> tuple[Column, ...]:
        """Append each column's declared COLLATE clause to its type, since it changes which keys are equal."""
        if " COLLATE " not in (entry.ddl or ""):
            return columns
        declared = _collations(entry.ddl or "")
        return tuple(
            replace(column, type=f"{column.type} COLLATE {declared[column.name]}")
            if column.name in declared
            else column
            for column in columns
        )


def _spellings(parts: Sequence[str], snapshot: _Snapshot) -> Iterator[Sequence[str]]:
    """Yield a qualified name case-folded, then its variants in the case of letters beyond ASCII."""
    folded = [fold(part) for part in parts]
    yield folded
    known = {part for key in snapshot.entries for part in key}
    choices = [[part, *matching(part, sorted(known - {part}))] for part in folded]
    yield from product(*choices)


def _candidates(
    parts: Sequence[str], search_path: list[tuple[str, str]], home: Sequence[str]
) -> Iterator[tuple[str, ...]]:
    """Yield each (database, schema, name) that a partly qualified name may mean, in DuckDB's order.

    Inside a view, `home` is the view's database and schema, which only temporary tables come before.
    """
    if len(parts) == 1:
        temporary, *others = search_path
        yield from ((*place, *parts) for place in (temporary, home, *others) if place)
    elif len(parts) == 2:
        first, name = parts
        if home:
            yield (home[0], first, name)
        yield from ((database, schema, name) for database, schema in search_path if schema == first)
        yield (search_path[-1][0], first, name)
        yield from ((database, schema, name) for database, schema in search_path if database == first)
        yield (first, "main", name)
    else:
        yield tuple(parts)


def _split(text: str, separator: str) -> list[str]:
    """Split `text` at each separator that is outside double quotes."""
    return re.findall(f'(?:"[^"]*"|[^"{separator}])+', text)


def _view_select(ddl: str) -> str | None:
    """Extract the SELECT of a CREATE VIEW. Return None for a registered frame, which has no runnable SQL."""
    from sqlglot import TokenType, tokenize
    from sqlglot.errors import TokenError

    try:
        tokens = tokenize(ddl, "duckdb")
    except TokenError:
        return None
    start = next((token.end + 1 for token in tokens if token.token_type == TokenType.ALIAS), None)
    if start is None or any(token.text in _FRAME_SCANS for token in tokens):
        return None
    return ddl[start:].strip().removesuffix(";")


def _collations(ddl: str) -> dict[str, str]:
    """Parse each column's collation out of a CREATE TABLE, the only place where DuckDB shows it."""
    from sqlglot import TokenType, tokenize

    tokens = tokenize(ddl, "duckdb")
    found, depth, column = {}, 0, ""
    for token, following in pairwise(tokens):
        if token.token_type == TokenType.L_PAREN:
            depth += 1
        elif token.token_type == TokenType.R_PAREN:
            depth -= 1
        if depth == 1 and token.token_type in (TokenType.L_PAREN, TokenType.COMMA):
            column = following.text
        elif depth == 1 and token.token_type == TokenType.COLLATE:
            found[column] = re.split(r"[\s,)]", ddl[following.start :])[0].replace('"', "")
    return found
