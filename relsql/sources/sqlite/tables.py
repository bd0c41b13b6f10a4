"""The tables of a SQLite file, read with Python's own driver so that no extension is needed."""

import sqlite3
from functools import partial
from itertools import groupby
from pathlib import Path

from relsql.engines.base import ForeignKey, Relation
from relsql.engines.duckdb.engine import DuckDBEngine
from relsql.errors import SourceError
from relsql.names import fold, quoted
from relsql.sources.catalog import SourceCatalog
from relsql.sources.source_table import SourceTable
from relsql.sources.sqlite.copy import copy_rows
from relsql.sources.sqlite.schema import Schema
from relsql.sources.sqlite.transaction import Transaction, brief_reading
from relsql.sources.sqlite.views import inline_view


def sqlite_tables(path: Path) -> list[SourceTable]:
    """List the tables and views of a SQLite file, without reading their rows."""
    with brief_reading(path) as database:
        schema = Schema(database)
    if not schema.names:
        raise SourceError(f"{path} has no tables. Check that it is the right file.")
    return [
        SourceTable(
            name,
            partial(_load, path, name),
            f"{name} in {path}",
            path,
            foreign_keys=partial(_foreign_keys, path, name),
            primary_key=partial(_primary_key, path, name),
            is_view=fold(name) in schema.views,
            files_read=list,  # its tables are copied in one transaction, so a later change spoils nothing
        )
        for name in schema.names.values()
    ]


def _load(path: Path, name: str, engine: DuckDBEngine) -> Relation:
    """Copy a table or view into DuckDB, in the transaction that the file's other tables are read in."""
    assert isinstance(engine.catalog, SourceCatalog)
    with (
        engine.catalog.transaction(path, Transaction) as transaction,
        transaction.reading() as database,
    ):
        schema = Schema(database)
        if fold(name) not in schema.names:
            raise SourceError(f'{path} no longer has the table "{name}". Restore it, or change the query.')
        if fold(name) in schema.views and (inlined := inline_view(engine, schema, name, str(path))):
            return inlined
        rows = f"{quoted(name)} NOT INDEXED"  # an index would change the order of the rows
        return copy_rows(engine, database, name, rows, schema.columns(name), str(path))


def _foreign_keys(path: Path, table: str) -> list[ForeignKey]:
    """List a table's declared foreign keys, leaving out any whose target table or key does not exist."""
    with brief_reading(path) as database:
        names = Schema(database).names
        listed = 'SELECT id, "table", "from", "to" FROM pragma_foreign_key_list(?) ORDER BY id DESC, seq'
        keys = []
        for (_, target), group in groupby(database.execute(listed, [table]).fetchall(), lambda row: row[:2]):
            _, _, columns, targets = zip(*group, strict=True)
            if None in targets:  # REFERENCES without columns means the primary key
                targets = _key_columns(database, target)
            if fold(target) in names and len(targets) == len(columns):
                keys.append(ForeignKey(table, columns, names[fold(target)], targets))
        return keys


def _primary_key(path: Path, table: str) -> tuple[str, ...]:
    with brief_reading(path) as database:
        return _key_columns(database, table)


def _key_columns(database: sqlite3.Connection, table: str) -> tuple[str, ...]:
    listed = "SELECT name FROM pragma_table_info(?) WHERE pk ORDER BY pk"
    return tuple(name for (name,) in database.execute(listed, [table]))
