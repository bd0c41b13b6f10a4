"""The tables of a SQLite file, read with Python's own driver so that no extension is needed."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial
from itertools import groupby
from pathlib import Path

from relsql.engines.base import ForeignKey, Relation
from relsql.engines.duckdb.engine import DuckDBEngine
from relsql.errors import SourceError
from relsql.names import literal
from relsql.sources.catalog import SourceTable
from relsql.sources.sqlite.copy import copy_table
from relsql.sources.sqlite.views import open_view

_ENTRIES = """
SELECT name, type, sql FROM sqlite_master
WHERE type IN ('table', 'view') AND name NOT LIKE 'sqlite!_%' ESCAPE '!' ORDER BY name"""


def sqlite_tables(path: Path) -> list[SourceTable]:
    with _connect(path) as database:
        entries = database.execute(_ENTRIES).fetchall()
    if not entries:
        raise SourceError(f"{path} has no tables. Check that it is the right file.")
    collated = any("collate" in (ddl or "").lower() for _, _, ddl in entries)
    return [
        SourceTable(
            name,
            partial(_load, path, name, ddl if kind == "view" and not collated else None),
            f"{name} in {path}",
            path,
            foreign_keys=partial(_foreign_keys, path, name),
            primary_key=partial(_primary_key, path, name),
        )
        for name, kind, ddl in entries
    ]


def _load(path: Path, name: str, view: str | None, engine: DuckDBEngine) -> Relation:
    with _connect(path) as database:
        database.execute("BEGIN")  # the types and the rows come from one snapshot
        declared = dict(
            database.execute(f"SELECT name, type FROM pragma_table_xinfo({literal(name)}) WHERE hidden <> 1")
        )
        opened = open_view(engine, name, view, list(declared)) if view else None
        return opened or copy_table(engine, database, name, declared, str(path))


def _foreign_keys(path: Path, table: str) -> list[ForeignKey]:
    with _connect(path) as database:
        names = {name.lower(): name for name, _, _ in database.execute(_ENTRIES)}
        listed = 'SELECT id, "table", "from", "to" FROM pragma_foreign_key_list(?) ORDER BY id DESC, seq'
        keys = []
        for (_, target), group in groupby(database.execute(listed, [table]).fetchall(), lambda row: row[:2]):
            _, _, columns, targets = zip(*group, strict=True)
            if None in targets:  # REFERENCES without columns means the primary key
                targets = _primary_key(path, target)
            if target.lower() in names and len(targets) == len(columns):
                keys.append(ForeignKey(table, columns, names[target.lower()], targets))
        return keys


def _primary_key(path: Path, table: str) -> tuple[str, ...]:
    with _connect(path) as database:
        listed = "SELECT name FROM pragma_table_info(?) WHERE pk ORDER BY pk"
        return tuple(name for (name,) in database.execute(listed, [table]))


@contextmanager
def _connect(path: Path) -> Iterator[sqlite3.Connection]:
    try:
        with closing(sqlite3.connect(_uri(path.resolve()), uri=True, timeout=2)) as database:
            yield database
    except (sqlite3.Error, OSError) as error:
        locked = "locked" in str(error)
        cure = (
            "Wait for the program that is writing it." if locked else "Repair it, or restore it from a copy."
        )
        raise SourceError(f"Cannot read {path}: {str(error)[:200]}. {cure}") from error


def _uri(path: Path) -> str:
    with path.open("rb") as file:
        uses_log = file.read(20)[18:] == b"\2\2"
    # Even a read-only open of a WAL database leaves two files beside it. With no log there is no writer.
    idle = uses_log and not path.with_name(f"{path.name}-wal").exists()
    return f"{path.as_uri()}?mode=ro{'&immutable=1' * idle}"
