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
from relsql.files import is_full_disk
from relsql.names import fold, literal
from relsql.sources.catalog import SourceTable
from relsql.sources.sqlite.copy import copy_table
from relsql.sources.sqlite.views import inline_view

# Long enough for another program's commit to finish, and short enough that a held lock is soon reported.
_LOCK_WAIT_SECONDS = 2
# Bytes 18 and 19 of a SQLite file are both 2 if the database uses a write-ahead log (WAL).
_WAL_FLAG = slice(18, 20)

_ENTRIES = """
SELECT name, type, sql FROM sqlite_master
WHERE type IN ('table', 'view') AND name NOT LIKE 'sqlite!_%' ESCAPE '!' ORDER BY name"""


def sqlite_tables(path: Path) -> list[SourceTable]:
    """List the tables and views of a SQLite file, without reading their rows."""
    with _connect(path) as database:
        entries = database.execute(_ENTRIES).fetchall()
    if not entries:
        raise SourceError(f"{path} has no tables. Check that it is the right file.")
    # The copies in DuckDB have no collations, so SQLite must compute every view of a file that uses one.
    collated = any("collate" in (ddl or "").lower() for _, _, ddl in entries)
    return [
        SourceTable(
            name,
            partial(_load, path, name, ddl if entry_type == "view" and not collated else None),
            f"{name} in {path}",
            path,
            foreign_keys=partial(_foreign_keys, path, name),
            primary_key=partial(_primary_key, path, name),
        )
        for name, entry_type, ddl in entries
    ]


def _load(path: Path, name: str, view: str | None, engine: DuckDBEngine) -> Relation:
    """Copy a table or view into DuckDB. `view` is the CREATE VIEW of a view that may be inlined instead."""
    with _connect(path) as database:
        database.execute("BEGIN")  # the types and the rows come from one snapshot
        declared = dict(
            database.execute(f"SELECT name, type FROM pragma_table_xinfo({literal(name)}) WHERE hidden <> 1")
        )
        inlined = inline_view(engine, name, view, list(declared)) if view else None
        return inlined or copy_table(engine, database, name, declared, str(path))


def _foreign_keys(path: Path, table: str) -> list[ForeignKey]:
    """List a table's declared foreign keys, leaving out any whose target table or key does not exist."""
    with _connect(path) as database:
        names = {fold(name): name for name, _, _ in database.execute(_ENTRIES)}
        listed = 'SELECT id, "table", "from", "to" FROM pragma_foreign_key_list(?) ORDER BY id DESC, seq'
        keys = []
        for (_, target), group in groupby(database.execute(listed, [table]).fetchall(), lambda row: row[:2]):
            _, _, columns, targets = zip(*group, strict=True)
            if None in targets:  # REFERENCES without columns means the primary key
                targets = _primary_key(path, target)
            if fold(target) in names and len(targets) == len(columns):
                keys.append(ForeignKey(table, columns, names[fold(target)], targets))
        return keys


def _primary_key(path: Path, table: str) -> tuple[str, ...]:
    with _connect(path) as database:
        listed = "SELECT name FROM pragma_table_info(?) WHERE pk ORDER BY pk"
        return tuple(name for (name,) in database.execute(listed, [table]))


@contextmanager
def _connect(path: Path) -> Iterator[sqlite3.Connection]:
    """Open the file read-only, and report any SQLite error in the block as a SourceError."""
    try:
        with closing(
            sqlite3.connect(_read_only_uri(path.resolve()), uri=True, timeout=_LOCK_WAIT_SECONDS)
        ) as database:
            yield database
    except (sqlite3.Error, OSError) as error:
        if is_full_disk(error):
            raise
        locked = "locked" in str(error)
        remedy = (
            "Wait for the program that is writing it." if locked else "Repair it, or restore it from a copy."
        )
        raise SourceError(f"Cannot read {path}: {str(error)[:200]}. {remedy}") from error


def _read_only_uri(path: Path) -> str:
    with path.open("rb") as file:
        uses_wal = file.read(_WAL_FLAG.stop)[_WAL_FLAG] == b"\2\2"
    # Even a read-only open of a WAL database leaves two files beside it, unless it is opened as immutable.
    # That is safe when there is no log file, since a writer would have made one.
    idle = uses_wal and not path.with_name(f"{path.name}-wal").exists()
    uri = f"{path.as_uri()}?mode=ro"
    return f"{uri}&immutable=1" if idle else uri
