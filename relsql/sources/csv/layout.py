"""Detect a CSV file's delimiter and header from its first lines."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from relsql.errors import SourceError
from relsql.names import distinct_names
from relsql.sources.csv_options import CsvOptions

_SAMPLE_LINES = 500  # enough for the rows to outnumber any titles, and quick to parse once per delimiter
_HEADER_CHECK_ROWS = 50  # enough to tell whether a column mostly holds numbers or dates
_DELIMITERS = "\t;|,"  # the comma loses a tie, since it also occurs in names and numbers
_NUMBER_OR_DATE = re.compile(r"[-+]?[.,]?\d[\d.,:/ T-]*([eE][-+]?\d+|Z)?")


@dataclass(frozen=True)
class Record:
    """One non-empty row of a CSV file. It spans several lines if a quoted value has line breaks."""

    line: int
    last_line: int
    cells: list[str]

    @property
    def filled(self) -> int:
        """The number of cells that are not empty."""
        return sum(map(bool, self.cells))


@dataclass(frozen=True)
class Layout:
    """How a CSV file is split into columns, and where its data starts."""

    delimiter: str
    header: tuple[str, ...]
    """The header's cells as written, or an empty string for each column if the file has no header."""
    skip: int
    """The number of lines before the first data row."""

    def names(self) -> list[str]:
        """Name the columns as DuckDB would: column3 for an empty cell, and x_1 for a second x."""
        cleaned = [" ".join(cell.split()) for cell in self.header]
        return distinct_names(name or f"column{index}" for index, name in enumerate(cleaned))


def detect_layout(path: Path, label: str, options: CsvOptions) -> Layout:
    """Detect whatever `options` leave unsaid of a UTF-8 file's layout. `label` names it in errors."""
    start = max((options.header_line or 0) - 1, 0)
    with path.open(encoding="utf-8", newline="") as file:
        lines = list(islice(file, start, start + _SAMPLE_LINES))
    declared = re.fullmatch(r'"?sep=(.)"?[,;\s]*', lines[0]) if lines else None  # as Excel allows
    if declared:
        lines[0] = "\n"
    delimiter = options.delimiter or (declared[1] if declared else _detect_delimiter(lines))
    records = list(read_records(lines, delimiter, start))
    if not records:
        where = f" from line {start + 1} on. Check --csv-header-line" if start else ". Export it again"
        raise SourceError(f"{label} is empty{where}.")
    if options.header_line == 0:
        return Layout(delimiter, ("",) * len(records[0].cells), records[0].line - 1)
    header = records[0] if options.header_line else _find_header(records, label)
    return Layout(delimiter, tuple(header.cells), header.last_line)


def plain_layout(lines: Sequence[str]) -> Layout | None:
    """Detect the layout of a file whose first non-empty row is known to be its header.

    No line is taken for a title, and the column names may be numbers. Return None for an empty file.
    """
    delimiter = _detect_delimiter(lines, header_first=True)
    header = next(read_records(lines, delimiter), None)
    return Layout(delimiter, tuple(header.cells), header.last_line) if header else None


def read_records(lines: Iterable[str], delimiter: str, start: int = 0) -> Iterator[Record]:
    """Parse lines into trimmed records, skipping empty rows. `start` lines of the file precede `lines`."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = start + 1
    for row in reader:
        cells = [cell.strip() for cell in row]
        if any(cells):
            yield Record(line, start + reader.line_num, cells)
        line = start + reader.line_num + 1


def _detect_delimiter(lines: Sequence[str], header_first: bool = False) -> str:
    """Choose the delimiter that splits the most lines into the same number of cells.

    If the first line is known to be the header, the delimiter that occurs most often in it is chosen, so that
    text in the rows cannot mislead.
    """
    if header_first:
        unquoted = re.sub('"[^"]*"', "", "".join(lines))
        header = unquoted.lstrip().partition("\n")[0]
        return max(",;\t|", key=header.count)  # a header holds no decimal commas, so the comma wins a tie
    scores = {delimiter: _regularity(list(read_records(lines, delimiter))) for delimiter in _DELIMITERS}
    best = max(scores, key=scores.__getitem__)
    return best if scores[best] else ","


def _regularity(records: list[Record]) -> float:
    """Score a delimiter by the records it gave: how many share the commonest width above one cell."""
    widths = [len(record.cells) for record in records]
    if max(widths, default=0) < 2:
        return 0
    if all(cell.endswith((",", ";")) for record in records for cell in record.cells[:-1]):
        return 0  # a tab that only pads the real delimiter
    first = next(index for index, width in enumerate(widths) if width > 1)
    split = [width for width in widths if width > 1]
    if first and (len(split) < 2 or 2 * len(split) <= len(widths) - first):
        return 0  # a stray character in a file of one column
    return max(Counter(split).values())


def _find_header(records: list[Record], label: str) -> Record:
    """Return the first record that is not a title, or raise if that record looks like data."""
    widths = Counter(len(record.cells) for record in records)
    width = max(widths, key=lambda each: (widths[each], each))  # the commonest, and the widest on a tie
    if width == 1:  # titles may outnumber the rows of a short file
        width = len(records[-1].cells)
    body = [record for record in records if len(record.cells) == width]
    used = [index for index in range(width) if any(record.cells[index] for record in body)]
    index = next((i for i, record in enumerate(records) if not _is_title(record, width, used)), 0)
    header = records[index]
    if _is_data(header, records[index + 1 :]):
        raise SourceError(
            f"{label} seems to have no header: line {header.line} holds values, not names. Give the header's "
            "line with --csv-header-line N, or 0 to call the columns column0, column1, ..."
        )
    return header


def _is_title(record: Record, width: int, used: list[int]) -> bool:
    """Tell whether a record is a title or comment above the header.

    `width` is the table's number of columns, and `used` lists the columns that hold any value.
    """
    cells = record.cells
    if cells[0].startswith("#") and len(cells) != width:
        return True
    unnamed_index = not cells[0] and record.filled == len(used) - 1  # as pandas and R write a header
    if record.filled >= len(used) or unnamed_index:
        return False
    # A caption is a label and a value, such as "Exported:,2024-01-01".
    caption = record.filled == 2 and (
        len(cells) != width or cells[0].endswith(":") or _NUMBER_OR_DATE.match(cells[1])
    )
    return bool(caption) or 2 * record.filled <= len(used)


def _is_data(header: Record, rows: list[Record]) -> bool:
    """Tell whether a supposed header has a number or date above every column of numbers or dates."""
    heads = []
    for index, head in enumerate(header.cells):
        below = [
            row.cells[index]
            for row in rows[:_HEADER_CHECK_ROWS]
            if index < len(row.cells) and row.cells[index]
        ]
        if head and 2 * sum(bool(_NUMBER_OR_DATE.fullmatch(cell)) for cell in below) > len(below):
            heads.append(head)
    if not heads or not all(_NUMBER_OR_DATE.fullmatch(head) or head in ("NA", "\\N") for head in heads):
        return False
    return not _are_years(heads) and heads != ["NA"]


def _are_years(heads: list[str]) -> bool:
    """Tell whether header cells are ascending years, which name the columns of many published tables."""
    ascending = len(heads) > 1 and heads == sorted(set(heads))
    return ascending and all(re.fullmatch(r"(19|20)\d\d", head) for head in heads)
