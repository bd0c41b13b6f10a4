"""Load rows into DuckDB in two steps: as text into a staging table, and from there into a typed table.

CSV files and SQLite tables are loaded this way, so that SQL can examine every value before a column's type is
chosen.
"""

import csv
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from relsql.engines.base import Column, Relation
from relsql.engines.duckdb.engine import DuckDBEngine
from relsql.files import writing_in
from relsql.names import literal, quoted
from relsql.sources.folders.footers import paths_sql

POSITION = "rowid"
"""The column of a staging table that numbers its rows from 0, in the file's order."""
PART = "part"
"""The column of a staging table that tells which of the table's files a row is from, counted from 0."""
LONGEST_ROW = 2**23
"""The most bytes in one row. DuckDB allocates read buffers of this size, so a higher limit costs memory."""
EXAMPLE_LENGTH = 60
"""The most characters of a value or row that an error message quotes, so that it stays readable."""
WIDEST_SELECT = 200
"""The most computed columns in one select list. DuckDB's search for common subexpressions in a list takes
time that grows with the square of its length: seconds for a thousand columns.
"""


@dataclass(frozen=True)
class ColumnDefinition:
    """A column of the typed table, defined by SQL expressions over the staging table."""

    name: str
    type: str
    sql: str
    """The expression that gives the typed values."""
    text: str | None = None
    """The expression that gives the values as written. None unless the type was guessed."""
    problem: str | None = None
    """The error to raise if a query uses the column as more than a join key."""


def text_scan(paths: Sequence[Path], width: int, dialect: str) -> str:
    """Return a FROM item that reads UTF-8 CSV files as text columns c0, c1, ..., with no auto-detection.

    `dialect` holds further arguments of DuckDB's `read_csv`, such as the delimiter.
    """
    columns = ", ".join(f"'c{index}': 'VARCHAR'" for index in range(width))
    return (
        f"read_csv({paths_sql(paths)}, columns = {{{columns}}}, {dialect}, quote = '\"', escape = '\"', "
        f"header = false, max_line_size = {LONGEST_ROW}, buffer_size = {LONGEST_ROW}, "
        "auto_detect = false, compression = 'none', hive_partitioning = false)"
    )


@contextmanager
def scan_of_rows(
    engine: DuckDBEngine, rows: Iterable[Sequence[object]], width: int, null: str = ""
) -> Iterator[str]:
    """Write Python rows to a scratch CSV file, and yield a FROM item that reads them as text columns.

    Going through a file needs no frame library and never holds all rows in memory. A value equal to `null` is
    read as NULL.
    """
    with scratch_file(engine) as path:
        with path.open("w", encoding="utf-8", newline="") as file:
            csv.writer(file, quoting=csv.QUOTE_ALL).writerows(rows)
        dialect = rf"delim = ',', new_line = '\r\n', nullstr = {literal(null)}, parallel = false"
        yield text_scan([path], width, dialect)


def stage(engine: DuckDBEngine, select: str) -> str:
    """Store the rows of `select` as a staging table, numbered by POSITION, which the caller must drop."""
    # The real rowid allows a parallel load, but a caller's transaction or settings may shift or shuffle it.
    if engine.borrowed:
        select = f"SELECT *, row_number() OVER () - 1 AS {POSITION} FROM ({select})"
    return engine.keep(select, "staged")


@contextmanager
def staged(engine: DuckDBEngine, select: str) -> Iterator[str]:
    """Yield a staging table with the rows of `select`, and drop it afterwards."""
    table = stage(engine, select)
    try:
        yield table
    finally:
        engine.drop(table)


def place_in_part(engine: DuckDBEngine, table: str, position: int) -> tuple[int, int, int]:
    """Find a staged row's part, its number from 0 within that part, and the part's number of rows."""
    part = f"(SELECT {PART} FROM {table} WHERE {POSITION} = {position})"
    counts = f"count(*) FILTER ({POSITION} < {position}), count(*)"
    return engine.rows(f"SELECT min({PART}), {counts} FROM {table} WHERE {PART} = {part}")[0]


@contextmanager
def scratch_file(engine: DuckDBEngine) -> Iterator[Path]:
    """Yield an unused path in the engine's scratch folder, and delete the file afterwards."""
    path = engine.scratch() / engine.unique("rows")
    try:
        with writing_in(engine.scratch().parent):
            yield path
    finally:
        path.unlink(missing_ok=True)


def store_typed_table(
    engine: DuckDBEngine, name: str, rows: str, names: Sequence[str], definitions: Iterable[ColumnDefinition]
) -> Relation:
    """Convert the staging table `rows` into the typed table that queries read.

    Hidden columns hold each row's position, which is its row id, and the original text of each column whose
    type was guessed, so that keys can be joined as they were written. `names` lists all the columns of
    `rows`, so that a hidden column's name does not depend on which of them `definitions` has.
    """
    prefix = hidden_prefix(names)
    text_names = {column: f"{prefix}text_{index}" for index, column in enumerate(names)}
    items, columns = [f"{POSITION} AS {prefix}position"], []
    for definition in definitions:
        items.append(f"{definition.sql} AS {quoted(definition.name)}")
        text = definition.name if definition.text else None
        if definition.text and definition.type != "VARCHAR":
            text = text_names[definition.name]
            items.append(f"{definition.text} AS {text}")
        columns.append(Column(definition.name, definition.type, text, definition.problem))
    table = engine.keep(_select(items, rows), name)
    return Relation(
        name, table, tuple(columns), f"{prefix}position", possible_names=(*names, *text_names.values())
    )


def _select(items: Sequence[str], table: str) -> str:
    """Build the query for `items` of each row of a table. A wide one is put together from narrower halves."""
    if len(items) <= WIDEST_SELECT:
        return "SELECT " + ",\n  ".join(items) + f"\nFROM {table}"
    middle = len(items) // 2
    left, right = _select(items[:middle], table), _select(items[middle:], table)
    return f"SELECT * FROM ({left})\nPOSITIONAL JOIN ({right})"


def hidden_prefix(names: Sequence[str]) -> str:
    """Return a run of underscores that starts none of `names`, so that hidden columns cannot clash."""
    prefix = "__"
    while any(name.startswith(prefix) for name in names):
        prefix += "_"
    return prefix
