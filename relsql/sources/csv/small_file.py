"""Read a small CSV file, such as a list of centres, into Python, with the reader of a source's files."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from relsql.engines.duckdb.connection import configure
from relsql.engines.duckdb.engine import DuckDBEngine
from relsql.engines.needs import EVERYTHING
from relsql.names import quoted
from relsql.sources.catalog import bare_engine
from relsql.sources.column_types.text_table import TextRows, TextTable, header_names
from relsql.sources.csv.decode import EncodedFile, as_utf8
from relsql.sources.csv.layout import Layout, detect_layout
from relsql.sources.csv.rows import CsvFile, stage_files
from relsql.sources.csv.totals import drop_totals
from relsql.sources.csv_options import CsvOptions


@dataclass(frozen=True)
class SmallColumn:
    """A column's values as numbers, with dates and times in seconds, and as they were written."""

    name: str
    numbers: list[float | None]
    """Each value as a number, or None. In a column of text, each value is converted by itself."""
    texts: list[str | None]
    places: list[str]
    """Where each value is, for messages."""
    problem: str | None
    """The error of a column of numbers or dates that has a wrong or ambiguous value."""


class SmallFile:
    """A decoded file, which can be read under several options."""

    def __init__(self, engine: DuckDBEngine, path: Path, label: str) -> None:
        self._engine, self._path, self._label = engine, path, label

    def layout(self, options: CsvOptions) -> Layout:
        return detect_layout(self._path, self._label, options)

    def columns(self, layout: Layout, options: CsvOptions) -> list[SmallColumn]:
        """Read every column that has a name or a value."""
        engine, file = self._engine, CsvFile(self._path, self._label, layout)
        staged = stage_files([file], engine)
        [(count,)] = engine.rows(f"SELECT count(*) FROM {staged}")
        drop_totals(engine, staged, len(layout.header), [self._label])
        places = [f"{self._label}, line {file.line_of(position, count)}" for position in range(count)]
        rows = TextRows(staged, layout.header, lambda position, _: places[position], layout.delimiter == ",")
        table = TextTable("small", rows, options, engine, ExitStack()).relation(EVERYTHING)
        written = dict(zip(header_names(layout.header), layout.header, strict=True))
        items = [
            f"{_as_number(quoted(each.name), each.type)}, {quoted(each.text or each.name)}"
            for each in table.columns
        ]
        found = engine.rows(f"SELECT {', '.join(items)} FROM {table.sql} ORDER BY {table.row_id} ASC")

        def values(index: int) -> list[Any]:
            return [row[index] for row in found]

        return [
            SmallColumn(
                written[each.name] or each.name, values(2 * i), values(2 * i + 1), places, each.problem
            )
            for i, each in enumerate(table.columns)
        ]


@contextmanager
def small_file(content: bytes, label: str, encoding: str | None) -> Iterator[SmallFile]:
    """Decode a file's content, on an engine of its own. `label` names the file in messages."""
    with closing(bare_engine()) as engine:
        configure(engine, 1, None, None)
        yield SmallFile(
            engine, as_utf8(EncodedFile(label, content), engine.scratch() / "text", encoding), label
        )


def _as_number(column: str, sql_type: str) -> str:
    if sql_type == "VARCHAR":
        moment = f"epoch(TRY_CAST({column} AS TIMESTAMPTZ))"
        truth = f"CASE lower({column}) WHEN 'true' THEN 1 WHEN 'false' THEN 0 END"
        return f"coalesce(TRY_CAST({column} AS DOUBLE), {moment}, {truth})"
    return f"epoch({column})" if sql_type.startswith(("DATE", "TIME")) else f"CAST({column} AS DOUBLE)"
