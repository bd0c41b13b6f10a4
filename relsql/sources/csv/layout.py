"""Detect a CSV file's delimiter and header from its first lines."""

import csv
import logging
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from relsql.errors import SourceError
from relsql.sources.column_types.text_table import header_names
from relsql.sources.csv.units import are_units
from relsql.sources.csv_options import CsvOptions
from relsql.sources.staging import EXAMPLE_LENGTH

log = logging.getLogger("relsql")

SAMPLE_LINES = 500  # enough for the rows to outnumber any titles, and quick to parse once per delimiter
_HEADER_CHECK_ROWS = 50  # enough to tell whether a column mostly holds numbers or dates
_DELIMITERS = "\t;|,"  # the comma loses a tie, since it also occurs in names and numbers
_NUMBER_OR_DATE = re.compile(r"[-+]?[.,]?\d[\d.,:/ T-]*([eE][-+]?\d+|Z)?")
_ANY_AMOUNT = re.compile(rf"\W*(?:{_NUMBER_OR_DATE.pattern})[\W\d]*")  # also $5 and 5%, which may be names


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
        return header_names(self.header)


def detect_layout(path: Path, label: str, options: CsvOptions) -> Layout:
    """Detect whatever `options` leave unsaid of a UTF-8 file's layout. `label` names it in errors."""
    start = max((options.header_line or 0) - 1, 0)
    with path.open(encoding="utf-8", newline="") as file:
        lines = list(islice(file, start, start + SAMPLE_LINES))
    declared = re.fullmatch(r'"?sep=(.)"?[,;\s]*', lines[0]) if lines else None  # as Excel allows
    if declared:
        lines[0] = "\n"
    delimiter = options.delimiter or (declared[1] if declared else _detect_delimiter(lines))
    records = list(read_records(lines, delimiter, start))
    if not records:
        where = f" from line {start + 1} on. Check --csv-header-line" if start else ". Export it again"
        raise SourceError(f"{label} is empty{where}.")
    return Layout(delimiter, *locate_header(records, label, options))


def locate_header(
    records: list[Record], label: str, options: CsvOptions, noun: str = "line"
) -> tuple[tuple[str, ...], int]:
    """Return the header's cells, and the number of lines before the data, given a table's first records.

    The records start at any `options.header_line`. `noun` is what messages call a line.
    """
    if options.header_line == 0:
        return ("",) * len(records[0].cells), records[0].line - 1
    index = 0 if options.header_line else _after_titles(records)
    header, rows = records[index], records[index + 1 :]
    if not options.header_line and _is_data(header, rows):
        raise SourceError(
            f"{label} seems to have no header: {noun} {header.line} holds values, not names. Give the "
            f"header's {noun} with --csv-header-line N, or 0 to call the columns column0, column1, ..."
        )
    value_columns = _value_columns(rows[1:], _ANY_AMOUNT)
    if value_columns and _is_rule(rows[0], options):
        return tuple(header.cells), rows[0].last_line
    if rows and are_units(rows[0].cells, header.cells, value_columns, options.null_values):
        shown = ", ".join(filter(None, rows[0].cells))[:EXAMPLE_LENGTH]
        log.warning("%s, %s %d, holds units (%s), and is left out.", label, noun, rows[0].line, shown)
        return tuple(header.cells), rows[0].last_line
    return tuple(header.cells), header.last_line


def read_records(lines: Iterable[str], delimiter: str, start: int = 0) -> Iterator[Record]:
    """Parse lines into trimmed records, skipping empty rows. `start` lines of the file precede `lines`."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = start + 1
    for row in reader:
        cells = [cell.strip() for cell in row]
        if any(cells):
            yield Record(line, start + reader.line_num, cells)
        line = start + reader.line_num + 1


def _detect_delimiter(lines: Sequence[str]) -> str:
    """Choose the delimiter that splits the most lines into the same number of cells."""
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


def _after_titles(records: list[Record]) -> int:
    """Return the index of the first record that is not a title."""
    widths = Counter(len(record.cells) for record in records)
    width = max(widths, key=lambda each: (widths[each], each))  # the commonest, and the widest on a tie
    if width == 1:  # titles may outnumber the rows of a short file
        width = len(records[-1].cells)
    body = [record for record in records if len(record.cells) == width]
    # A title may stand in a column of its own, to the left of the table.
    body = [record for record in body if record.filled > 1] or body
    used = [index for index in range(width) if any(record.cells[index] for record in body)]
    return next((index for index, record in enumerate(records) if not _is_title(record, width, used)), 0)


def _is_title(record: Record, width: int, used: list[int]) -> bool:
    """Tell whether a record is a title or comment above the header.

    `width` is the table's number of columns, and `used` lists the columns that hold any value.
    """
    cells = record.cells
    if cells[0].startswith("#") and len(cells) != width:
        return True
    named = [index for index, cell in enumerate(cells) if cell]
    unnamed_index = named == used[1:]  # as pandas and R write a header
    if record.filled >= len(used) or unnamed_index:
        return False
    # A caption is a label and a value, such as "Exported:,2024-01-01".
    caption = record.filled == 2 and (
        len(cells) != width or cells[named[0]].endswith(":") or _NUMBER_OR_DATE.match(cells[named[1]])
    )
    return bool(caption) or 2 * record.filled <= len(used)


def _is_rule(record: Record, options: CsvOptions) -> bool:
    """Tell whether a record is the line that SQL shells and Markdown draw under a header."""
    drawn = [cell for cell in record.cells if cell]
    is_drawn = all(re.fullmatch(r":?[-=+]+:?", cell) for cell in drawn)
    is_drawn = is_drawn and len(drawn) > 1 and not set(drawn) & set(options.null_values)
    return is_drawn and any(len(cell) > len("--") for cell in drawn)  # which alone means "missing"


def _value_columns(rows: list[Record], pattern: re.Pattern[str]) -> set[int]:
    """Return the columns in which most of the first rows' values match a pattern of numbers or dates."""
    balance: Counter[int] = Counter()
    for row in rows[:_HEADER_CHECK_ROWS]:
        for index, cell in enumerate(row.cells):
            if cell:
                balance[index] += 1 if pattern.fullmatch(cell) else -1
    return {index for index, lead in balance.items() if lead > 0}


def _is_data(header: Record, rows: list[Record]) -> bool:
    """Tell whether a supposed header has a number or date above every column of numbers or dates."""
    columns = _value_columns(rows, _NUMBER_OR_DATE)
    heads = [head for index, head in enumerate(header.cells) if head and index in columns]
    if not heads or not all(_NUMBER_OR_DATE.fullmatch(head) or head in ("NA", "\\N") for head in heads):
        return False
    return not _are_years(heads) and heads != ["NA"]


def _are_years(heads: list[str]) -> bool:
    """Tell whether header cells are ascending years, which name the columns of many published tables."""
    ascending = len(heads) > 1 and heads == sorted(set(heads))
    return ascending and all(re.fullmatch(r"(19|20)\d\d", head) for head in heads)
