"""Rows copied into DuckDB in their file's order, which every source outside DuckDB shares."""

import csv
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from relsql.engines.base import Column, Relation
from relsql.engines.duckdb.engine import DuckDBEngine
from relsql.names import literal, quoted
from relsql.sources.parquet import path_literal

POSITION = "rowid"
LONGEST_ROW = 2**23


@dataclass(frozen=True)
class Field:
    """A column of the finished table, as expressions over the staged one."""

    name: str
    type: str
    value: str
    text: str | None = None
    """The values as written, if the type is a guess. A text column serves as its own."""
    problem: str | None = None


def text_scan(path: Path, width: int, dialect: str) -> str:
    """Read a UTF-8 file as text columns c0, c1, ..., with none of DuckDB's own guessing."""
    columns = ", ".join(f"'c{index}': 'VARCHAR'" for index in range(width))
    return (
        f"read_csv({path_literal(path)}, columns = {{{columns}}}, {dialect}, quote = '\"', escape = '\"', "
        f"header = false, max_line_size = {LONGEST_ROW}, buffer_size = {LONGEST_ROW}, "
        "auto_detect = false, compression = 'none', hive_partitioning = false)"
    )


@contextmanager
def spooled(
    engine: DuckDBEngine, rows: Iterable[Sequence[object]], width: int, null: str = ""
) -> Iterator[str]:
    """Pass rows from Python to DuckDB through a file, which needs no frame library. Yields its scan."""
    with scratch_file(engine) as path:
        with path.open("w", encoding="utf-8", newline="") as file:
            csv.writer(file, quoting=csv.QUOTE_ALL).writerows(rows)
        dialect = rf"delim = ',', new_line = '\r\n', nullstr = {literal(null)}, parallel = false"
        yield text_scan(path, width, dialect)


@contextmanager
def staged(engine: DuckDBEngine, select: str) -> Iterator[str]:
    """Store the rows for a while. Yields a table in which POSITION counts them from 0."""
    # The real rowid allows a parallel load, but a caller's transaction or settings may shift or shuffle it.
    if engine.borrowed:
        select = f"SELECT *, row_number() OVER () - 1 AS {POSITION} FROM ({select})"
    table = engine.keep(select, "staged")
    try:
        yield table
    finally:
        engine.drop(table)


@contextmanager
def scratch_file(engine: DuckDBEngine) -> Iterator[Path]:
    path = engine.scratch() / engine.unique("rows")
    try:
        yield path
    finally:
        path.unlink(missing_ok=True)


def finish(engine: DuckDBEngine, name: str, rows: str, fields: Sequence[Field]) -> Relation:
    """Store the typed columns, with the position and the original text hidden beside them."""
    prefix = hidden_prefix([field.name for field in fields])
    items, columns = [f"{POSITION} AS {prefix}position"], []
    for index, field in enumerate(fields):
        items.append(f"{field.value} AS {quoted(field.name)}")
        text = field.name if field.text else None
        if field.text and field.type != "VARCHAR":
            text = f"{prefix}text_{index}"
            items.append(f"{field.text} AS {text}")
        columns.append(Column(field.name, field.type, text, field.problem))
    table = engine.keep("SELECT " + ",\n  ".join(items) + f"\nFROM {rows}", name)
    return Relation(name, table, tuple(columns), f"{prefix}position")


def hidden_prefix(names: Sequence[str]) -> str:
    prefix = "__"
    while any(name.startswith(prefix) for name in names):
        prefix += "_"
    return prefix
