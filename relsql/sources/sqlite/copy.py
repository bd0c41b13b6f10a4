"""Copying a SQLite table into DuckDB. SQLite types values, not columns, so the values decide."""

import os
import re
import sqlite3

from relsql.engines.base import Relation
from relsql.engines.duckdb.engine import DuckDBEngine
from relsql.names import quoted
from relsql.sources.column_types.conversion import Doubt
from relsql.sources.column_types.guess import guess_types
from relsql.sources.column_types.profile import profile_columns
from relsql.sources.csv_options import CsvOptions
from relsql.sources.staging import Field, finish, spooled, staged


def copy_table(
    engine: DuckDBEngine, database: sqlite3.Connection, name: str, declared: dict[str, str], label: str
) -> Relation:
    """`declared` holds each column's declared type."""
    table = f"{quoted(name)} NOT INDEXED"  # an index would change the order of the rows
    kinds = _types(database, table, declared)
    null = f"null-{os.urandom(4).hex()}"  # unlike in CSV, empty text is a value
    values = ", ".join(
        f"CASE typeof({column}) WHEN 'null' THEN '{null}' WHEN 'blob' THEN hex({column}) ELSE {column} END"
        for column in map(quoted, declared)
    )
    with (
        spooled(engine, database.execute(f"SELECT {values} FROM {table}"), len(declared), null) as scan,
        staged(engine, f"SELECT * FROM {scan}") as rows,
    ):
        where = f'{label}, table "{name}"'
        fields = [
            _field(engine, rows, f"c{i}", column, kinds[column], where) for i, column in enumerate(kinds)
        ]
        return finish(engine, name, rows, fields)


def _types(database: sqlite3.Connection, table: str, declared: dict[str, str]) -> dict[str, str | None]:
    listed = ", ".join(f"group_concat(DISTINCT typeof({quoted(column)}))" for column in declared)
    stored = database.execute(f"SELECT {listed} FROM {table}").fetchone()
    return {
        column: _type(declared[column], set((kinds or "null").split(",")) - {"null"})
        for column, kinds in zip(declared, stored, strict=True)
    }


def _type(declared: str, stored: set[str]) -> str | None:
    """None where text stands in a column of another type, as dates always do, and must be looked at."""
    if stored == {"blob"}:
        return "BLOB"
    if re.search("char|clob|text", declared, re.I) or (not declared and stored <= {"text"}):
        return "VARCHAR"
    if stored - {"integer", "real"}:
        return None
    return "DOUBLE" if "real" in stored or re.search("real|floa|doub", declared, re.I) else "BIGINT"


def _field(engine: DuckDBEngine, rows: str, column: str, name: str, kind: str | None, label: str) -> Field:
    if kind:
        return Field(name, kind, f"unhex({column})" if kind == "BLOB" else f"CAST({column} AS {kind})")
    [profile] = profile_columns(engine, rows, [column], nulls=[""])
    [result] = guess_types(engine, [profile], CsvOptions(), usually_point=True)
    if isinstance(result, Doubt):
        problem = (
            f'{label}, row {result.position + 1}, column "{name}": {result.example[:60]!r} {result.reason}. '
            "Correct it, or convert the column in a view of the SQLite file."
        )
        return Field(name, "VARCHAR", profile.present, profile.present, problem)
    if result.type == "VARCHAR":
        return Field(name, "VARCHAR", column, column)
    return Field(name, result.type, result.value, profile.present)
