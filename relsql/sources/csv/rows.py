"""Stage a CSV file's rows in DuckDB as trimmed text, and trace a row back to its line."""

import csv
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path

from relsql.engines.duckdb.engine import DuckDBEngine
from relsql.errors import DataError, QueryError, SourceError
from relsql.names import literal
from relsql.sources.csv.decode import BLOCK_BYTES
from relsql.sources.csv.layout import Layout
from relsql.sources.staging import EXAMPLE_LENGTH, WIDEST_SELECT, scan_of_rows, stage, text_scan

_PADDING = " \t\xa0"
_DOS_END_OF_FILE = "\x1a"
_WIDTH_REMEDY = "Correct or remove the line, or check --csv-delimiter and --csv-header-line."


@dataclass(frozen=True)
class CsvFile:
    """A decoded CSV file whose delimiter and header are known."""

    path: Path
    """The file itself or a copy of it, in uncompressed UTF-8."""
    label: str
    """The name of the user's file in error messages."""
    layout: Layout

    def stage(self, engine: DuckDBEngine) -> str:
        """Store a staging table with text columns c0, c1, ..., without empty rows and repeated headers."""
        return self._stage_with_duckdb(engine) or self._stage_with_python(engine)

    def line_of(self, position: int, row_count: int) -> int:
        """Return the line, from 1, on which the row at `position` of `row_count` staged rows starts."""
        if self._line_count == self.layout.skip + row_count:  # every row is one line, and none was left out
            return self.layout.skip + position + 1
        lines = (line for line, _ in self._rows())
        return next(islice(lines, position, None), self._line_count)

    def _stage_with_duckdb(self, engine: DuckDBEngine) -> str | None:
        """Stage the rows with DuckDB's fast reader. Return None if the file is too irregular for it.

        A borrowed connection never tries, because a failed read would abort the caller's transaction.
        """
        if engine.borrowed or self.layout.skip > 1 or self.layout.delimiter == " ":
            return None
        dialect = f"delim = {literal(self.layout.delimiter)}, skip = {self.layout.skip}"
        scan = text_scan(self.path, len(self.layout.header), dialect)
        try:
            return stage(engine, self._select(scan))
        except (DataError, QueryError, SourceError):
            return None

    def _stage_with_python(self, engine: DuckDBEngine) -> str:
        """Stage the rows with Python's reader, which takes irregular files and finds an error's line."""
        with scan_of_rows(engine, (cells for _, cells in self._rows()), len(self.layout.header)) as scan:
            return stage(engine, f"SELECT * FROM {scan}")

    def _select(self, scan: str) -> str:
        """Build the query that trims the values of `scan`, and drops empty rows and repeated headers."""
        header, padding = self.layout.header, self._padding_in_file()
        columns = [f"c{index}" for index in range(len(header))]
        cells = f"list_transform([{', '.join(columns)}], lambda cell: {_trimmed('cell', padding)})"
        first = next((index for index, cell in enumerate(header) if cell), 0)
        unwanted = [[""] * len(header), header] if self._may_repeat_header() else [[""] * len(header)]
        is_wanted = " AND ".join(
            f"{cells} IS DISTINCT FROM [{', '.join(literal(cell or None) for cell in row)}]"
            for row in unwanted
        )
        # One value shows that nearly any row is neither empty nor a header, which spares the other tests.
        is_plainly_wanted = f"{_trimmed(columns[first], padding)} <> {literal(header[first])}"
        rows = f"{scan} WHERE CASE WHEN {is_plainly_wanted} THEN true ELSE {is_wanted} END"
        if padding and len(columns) > WIDEST_SELECT:
            items = [f"cells[{place}] AS {column}" for place, column in enumerate(columns, 1)]
            return f"SELECT {', '.join(items)} FROM (SELECT {cells} AS cells FROM {rows})"
        items = [f"{_trimmed(column, padding)} AS {column}" for column in columns]
        return f"SELECT {', '.join(items)} FROM {rows}"

    def _padding_in_file(self) -> str:
        """Return the padding characters that may occur in the file, as each costs a test per value."""
        found: set[str] = set()
        with self.path.open("rb") as file:
            while block := file.read(BLOCK_BYTES):
                found.update(character for character in _PADDING if ord(character) in block)
        return "".join(sorted(found))

    def _may_repeat_header(self) -> bool:
        """Tell whether a row equal to the header should be dropped, as when files were concatenated.

        In a file of one column such a row is kept, because the column's name may well be a value.
        """
        return sum(map(bool, self.layout.header)) > 1

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        """Yield the line number and trimmed cells of each data row."""
        width, skip = len(self.layout.header), self.layout.skip
        header = list(self.layout.header) if self._may_repeat_header() else None
        with self.path.open(encoding="utf-8", newline="") as file:
            lines = islice(file, skip, None)
            reader = csv.reader(lines, delimiter=self.layout.delimiter, skipinitialspace=True, strict=True)
            line = skip + 1
            try:
                for row in reader:
                    cells = [cell.strip(_PADDING) for cell in row]
                    if len(cells) != width:
                        cells = fit_to_header(cells, self.layout, f"{self.label}, line {line}", _WIDTH_REMEDY)
                    if any(cells) and cells != header:
                        yield line, cells
                    line = skip + reader.line_num + 1
            except csv.Error as error:
                raise SourceError(
                    f"{self.label}, line {line}, has a quote that is not closed ({error}). "
                    'Close it, and write a quote inside a value as "".'
                ) from None

    @cached_property
    def _line_count(self) -> int:
        with self.path.open(encoding="utf-8") as file:
            return sum(1 for _ in file)


def fit_to_header(cells: list[str], layout: Layout, where: str, remedy: str) -> list[str]:
    """Pad or cut a row to the header's width, if only trailing empty cells make the difference.

    Return no cells for an empty row or a comment. Any other row is an error, since nothing tells which
    of its values is missing or split. The error's message starts with `where` and ends with `remedy`.
    """
    width = len(layout.header)
    is_comment = len(cells) == 1 and cells[0].startswith("#")
    if not any(cells) or cells == [_DOS_END_OF_FILE] or is_comment:
        return []
    last_named = max((index + 1 for index, cell in enumerate(layout.header) if cell), default=width)
    if len(cells) >= last_named and not any(cells[width:]):
        return (cells + [""] * width)[:width]
    shown = layout.delimiter.join(cells)
    if len(shown) > EXAMPLE_LENGTH:
        shown = shown[:EXAMPLE_LENGTH] + "..."
    noun = "value" if len(cells) == 1 else "values"
    raise SourceError(f"{where}, has {len(cells)} {noun} where the header has {width}: {shown!r}. {remedy}")


def _trimmed(column: str, padding: str) -> str:
    """Build SQL that trims `padding` from a column, and gives NULL if nothing is left."""
    if not padding:
        return column
    # trim() is slow, so only the values that need it go through it.
    padded = " OR ".join(
        f"{end}({column}, {literal(pad)})" for pad in padding for end in ("prefix", "suffix")
    )
    return f"CASE WHEN {padded} THEN nullif(trim({column}, {literal(padding)}), '') ELSE {column} END"
