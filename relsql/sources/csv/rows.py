"""A CSV file's rows as trimmed text in DuckDB, and the line that each came from."""

import csv
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path

from relsql.engines.duckdb.engine import DuckDBEngine
from relsql.errors import DataError, QueryError, SourceError
from relsql.names import literal
from relsql.sources.csv.layout import Layout
from relsql.sources.staging import spooled, staged, text_scan

_PADDING = " \t\xa0"


@dataclass(frozen=True)
class CsvFile:
    path: Path
    """Plain UTF-8."""
    label: str
    layout: Layout

    @contextmanager
    def stage(self, engine: DuckDBEngine) -> Iterator[str]:
        """Yield a FROM item with text columns c0, c1, ... Empty rows and repeated headers are left out."""
        with ExitStack() as stack:
            yield self._stage_directly(engine, stack) or self._stage_tidied(engine, stack)

    def line_of(self, position: int, row_count: int) -> int:
        if self._line_count == self.layout.skip + row_count:
            return self.layout.skip + position + 1
        return next(islice(self._rows(), position, None), (self._line_count, []))[0]

    def _stage_directly(self, engine: DuckDBEngine, stack: ExitStack) -> str | None:
        """The fast way, for a regular file. A failure here would abort a caller's transaction."""
        if engine.borrowed or self.layout.skip > 1 or self.layout.delimiter == " ":
            return None
        dialect = f"delim = {literal(self.layout.delimiter)}, skip = {self.layout.skip}"
        scan = text_scan(self.path, len(self.layout.header), dialect)
        try:
            return stack.enter_context(staged(engine, self._select(scan)))
        except (DataError, QueryError, SourceError):
            return None

    def _stage_tidied(self, engine: DuckDBEngine, stack: ExitStack) -> str:
        """Python's reader takes mixed line ends and comments, and knows the line at which a file is wrong."""
        with spooled(engine, (cells for _, cells in self._rows()), len(self.layout.header)) as scan:
            return stack.enter_context(staged(engine, f"SELECT * FROM {scan}"))

    def _select(self, scan: str) -> str:
        columns = [f"c{index}" for index in range(len(self.layout.header))]
        padding = self._padding()
        trimmed = ", ".join(f"{_trimmed(column, padding)} AS {column}" for column in columns)
        wanted = f"coalesce({', '.join(columns)}) IS NOT NULL"
        if self._may_repeat_header():
            header = ", ".join(literal(cell) if cell else "NULL" for cell in self.layout.header)
            first = next(index for index, cell in enumerate(self.layout.header) if cell)
            wanted += (
                f" AND CASE WHEN c{first} = {literal(self.layout.header[first])}"
                f" THEN [{', '.join(columns)}] IS DISTINCT FROM [{header}] ELSE true END"
            )
        return f"SELECT * FROM (SELECT {trimmed} FROM {scan}) WHERE {wanted}"

    def _padding(self) -> str:
        """The padding characters that the file has at all. Each costs a test of every value."""
        found = {" "}
        with self.path.open("rb") as file:
            while block := file.read(2**20):
                found.update(character for character in _PADDING if ord(character) in block)
        return "".join(sorted(found))

    def _may_repeat_header(self) -> bool:
        """Files joined end to end do. In a file of one column the name may well be a value."""
        return sum(map(bool, self.layout.header)) > 1

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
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
                        cells = self._fitted(cells, line)
                    if any(cells) and cells != header:
                        yield line, cells
                    line = skip + reader.line_num + 1
            except csv.Error as error:
                raise SourceError(
                    f"{self.label}, line {line}, has a quote that is not closed ({error}). "
                    'Close it, and write a quote inside a value as "".'
                ) from None

    def _fitted(self, cells: list[str], line: int) -> list[str]:
        """A row of the wrong width. Which cell is missing or split cannot be known, so that is an error."""
        width = len(self.layout.header)
        if not any(cells) or cells == ["\x1a"] or (len(cells) == 1 and cells[0].startswith("#")):
            return []
        named = max((index + 1 for index, cell in enumerate(self.layout.header) if cell), default=width)
        if len(cells) >= named and not any(cells[width:]):
            return (cells + [""] * width)[:width]
        shown = self.layout.delimiter.join(cells)
        raise SourceError(
            f"{self.label}, line {line}, has {len(cells)} value{'s' * (len(cells) > 1)} where the header has "
            f"{width}: {shown[:60] + '...' * (len(shown) > 60)!r}. Correct or remove the line, or check "
            "--csv-delimiter and --csv-header-line."
        )

    @cached_property
    def _line_count(self) -> int:
        with self.path.open(encoding="utf-8") as file:
            return sum(1 for _ in file)


def _trimmed(column: str, padding: str) -> str:
    # trim() is slow, so only the values that need it go through it.
    padded = " OR ".join(
        f"{end}({column}, {literal(pad)})" for pad in padding for end in ("prefix", "suffix")
    )
    return f"CASE WHEN {padded} THEN nullif(trim({column}, {literal(padding)}), '') ELSE {column} END"
