"""Stage CSV files' rows in DuckDB as trimmed text, and trace a row back to its line."""

import csv
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path

from relsql.engines.duckdb.engine import DuckDBEngine
from relsql.errors import DataError, QueryError, SourceError
from relsql.names import literal
from relsql.sources.csv.decode import BLOCK_BYTES
from relsql.sources.csv.layout import Layout
from relsql.sources.staging import (
    EXAMPLE_LENGTH,
    LONGEST_ROW,
    PART,
    WIDEST_SELECT,
    scan_of_rows,
    stage,
    text_scan,
)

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

    def line_of(self, position: int, row_count: int) -> int:
        """Return the line, from 1, on which the row at `position` of `row_count` staged rows starts."""
        if self._line_count == self.layout.skip + row_count:  # every row is one line, and none was left out
            return self.layout.skip + position + 1
        with long_fields():
            return next(islice((line for line, _ in self.rows()), position, None), self._line_count)

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """Yield the line number and trimmed cells of each data row."""
        width, skip = len(self.layout.header), self.layout.skip
        header = list(self.layout.header) if _may_repeat_header(self.layout) else None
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


def stage_files(files: Sequence[CsvFile], engine: DuckDBEngine) -> str:
    """Stage files of one layout as text columns c0, c1, ... and PART, less empty rows and extra headers."""
    return _stage_with_duckdb(files, engine) or _stage_with_python(files, engine)


@contextmanager
def long_fields() -> Iterator[None]:
    """Raise the csv module's limit on a value's length, and restore it after, since it is process-wide."""
    before = csv.field_size_limit(LONGEST_ROW)
    try:
        yield
    finally:
        csv.field_size_limit(before)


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


def _stage_with_duckdb(files: Sequence[CsvFile], engine: DuckDBEngine) -> str | None:
    """Stage the rows with DuckDB's fast reader. Return None if a file is too irregular for it.

    A borrowed connection never tries, because a failed read would abort the caller's transaction.
    """
    layout, paths = files[0].layout, [file.path for file in files]
    if engine.borrowed or layout.skip > 1 or layout.delimiter == " ":
        return None
    scan = text_scan(paths, len(layout.header), f"delim = {literal(layout.delimiter)}, skip = {layout.skip}")
    try:
        return stage(engine, _select(scan, layout, _padding_in(paths)))
    except (DataError, QueryError, SourceError):
        return None


def _stage_with_python(files: Sequence[CsvFile], engine: DuckDBEngine) -> str:
    """Stage the rows with Python's reader, which takes irregular files and finds an error's line."""
    width = len(files[0].layout.header)
    rows = ((*cells, part) for part, file in enumerate(files) for _, cells in file.rows())
    with scan_of_rows(engine, rows, width + 1) as scan:
        return stage(engine, f"SELECT * EXCLUDE (c{width}), CAST(c{width} AS INTEGER) AS {PART} FROM {scan}")


def _select(scan: str, layout: Layout, padding: str) -> str:
    """Build the query that trims the values of `scan`, and drops empty rows and repeated headers."""
    header = layout.header
    columns = [f"c{index}" for index in range(len(header))]
    cells = f"list_transform([{', '.join(columns)}], lambda cell: {_trimmed('cell', padding)})"
    first = next((index for index, cell in enumerate(header) if cell), 0)
    unwanted = [[""] * len(header), header] if _may_repeat_header(layout) else [[""] * len(header)]
    is_wanted = " AND ".join(
        f"{cells} IS DISTINCT FROM [{', '.join(literal(cell or None) for cell in row)}]" for row in unwanted
    )
    # One value shows that nearly any row is neither empty nor a header, which spares the other tests.
    is_plainly_wanted = f"{_trimmed(columns[first], padding)} <> {literal(header[first])}"
    rows = f"{scan} WHERE CASE WHEN {is_plainly_wanted} THEN true ELSE {is_wanted} END"
    part = f"CAST(file_index AS INTEGER) AS {PART}"
    if padding and len(columns) > WIDEST_SELECT:
        items = [f"cells[{place}] AS {column}" for place, column in enumerate(columns, 1)]
        return f"SELECT {', '.join(items)}, {PART} FROM (SELECT {cells} AS cells, {part} FROM {rows})"
    items = [f"{_trimmed(column, padding)} AS {column}" for column in columns]
    return f"SELECT {', '.join(items)}, {part} FROM {rows}"


def _padding_in(paths: Sequence[Path]) -> str:
    """Return the padding characters that may occur in the files, as each costs a test per value."""
    found: set[str] = set()
    for path in paths:
        with path.open("rb") as file:
            while block := file.read(BLOCK_BYTES):
                found.update(character for character in _PADDING if ord(character) in block)
    return "".join(sorted(found))


def _may_repeat_header(layout: Layout) -> bool:
    """Tell whether a row equal to the header should be dropped, as when files were concatenated.

    In a file of one column such a row is kept, because the column's name may well be a value.
    """
    return sum(map(bool, layout.header)) > 1


def _trimmed(column: str, padding: str) -> str:
    """Build SQL that trims `padding` from a column, and gives NULL if nothing is left."""
    if not padding:
        return column
    # trim() is slow, so only the values that need it go through it.
    padded = " OR ".join(
        f"{end}({column}, {literal(pad)})" for pad in padding for end in ("prefix", "suffix")
    )
    return f"CASE WHEN {padded} THEN nullif(trim({column}, {literal(padding)}), '') ELSE {column} END"
