"""Copy a SQLite table into DuckDB. SQLite types each value, so the values decide a column's type."""

import os
import re
import sqlite3

from relsql.engines.base import Relation
from relsql.engines.duckdb.engine import DuckDBEngine
from relsql.names import quoted
from relsql.sources.column_types.conversion import ConversionFailure
from relsql.sources.column_types.guess import guess_types
from relsql.sources.column_types.profile import profile_columns
from relsql.sources.csv_options import CsvOptions
from relsql.sources.sqlite.schema import is_text, storage_classes
from relsql.sources.staging import EXAMPLE_LENGTH, ColumnDefinition, scan_of_rows, staged, store_typed_table


def copy_rows(
    engine: DuckDBEngine,
    database: sqlite3.Connection,
    name: str,
    table: str,
    declared: dict[str, str],
    label: str,
) -> Relation:
    """Copy the rows of `table`, a FROM item of SQLite's, into a typed DuckDB table that goes by `name`.

    `declared` maps each column to its declared type, and `label` names the file in error messages.
    """
    stored = storage_classes(database, table, list(map(quoted, declared)))
    sql_types = dict(zip(declared, map(_column_type, declared.values(), stored), strict=True))
    null = f"null-{os.urandom(4).hex()}"  # a random marker for NULL, since empty text is a value here
    values = ", ".join(
        f"CASE typeof({column}) WHEN 'null' THEN '{null}' WHEN 'blob' THEN hex({column}) ELSE {column} END"
        for column in map(quoted, declared)
    )
    with (
        scan_of_rows(engine, database.execute(f"SELECT {values} FROM {table}"), len(declared), null) as scan,
        staged(engine, f"SELECT * FROM {scan}") as rows,
    ):
        where = f'{label}, table "{name}"'
        definitions = [
            _define_column(engine, rows, f"c{i}", column, sql_types[column], where)
            for i, column in enumerate(sql_types)
        ]
        return store_typed_table(engine, name, rows, list(declared), definitions)


def _column_type(declared: str, stored: set[str]) -> str | None:
    """Choose a DuckDB type from a column's declared type and the storage classes of its values.

    Return None if a column that is not declared as text holds text, as a column of dates does. The type must
    then be guessed from the text.
    """
    if stored == {"blob"}:
        return "BLOB"
    if is_text(declared) or (not declared and stored <= {"text"}):
        return "VARCHAR"
    if stored - {"integer", "real"}:
        return None
    return "DOUBLE" if "real" in stored or re.search("real|floa|doub", declared, re.I) else "BIGINT"


def _define_column(
    engine: DuckDBEngine, rows: str, column: str, name: str, sql_type: str | None, label: str
) -> ColumnDefinition:
    """Define a column as a cast to `sql_type`, or, if that is None, by guessing its type as for CSV."""
    if sql_type:
        return ColumnDefinition(
            name, sql_type, f"unhex({column})" if sql_type == "BLOB" else f"CAST({column} AS {sql_type})"
        )
    [profile] = profile_columns(engine, rows, [column], nulls=[""])
    [result] = guess_types(engine, [profile], CsvOptions(), assume_point=True)
    if isinstance(result, ConversionFailure):
        where = f'{label}, row {result.position + 1}, column "{name}"'
        problem = (
            f"{where}: {result.example[:EXAMPLE_LENGTH]!r} {result.reason}. "
            "Correct it, or convert the column in a view of the SQLite file."
        )
        return ColumnDefinition(name, "VARCHAR", profile.present_sql, profile.present_sql, problem)
    if result.type == "VARCHAR":
        return ColumnDefinition(name, "VARCHAR", column, column)
    return ColumnDefinition(name, result.type, result.sql, profile.present_sql)
