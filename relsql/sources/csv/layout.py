"""A CSV file's delimiter and header, from its first lines."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from relsql.errors import SourceError
from relsql.sources.csv_options import CsvOptions

_SAMPLE_LINES = 500
_DELIMITERS = "\t;|,"  # the comma loses a tie, since it also occurs in names and numbers
_VALUE = re.compile(r"[-+]?[.,]?\d[\d.,:/ T-]*([eE][-+]?\d+|Z)?")


@dataclass(frozen=True)
class Record:
    line: int
    last_line: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))


@dataclass(frozen=True)
class Layout:
    delimiter: str
    header: tuple[str, ...]
    """As written. All empty if the file has none."""
    skip: int
    """Lines before the first row."""

    def names(self) -> list[str]:
        """Unique names, made as DuckDB makes them."""
        names: dict[str, str] = {}
        for index, cell in enumerate(self.header):
            name = base = " ".join(cell.split()) or f"column{index}"
            copies = 0
            while name.lower() in names:
                copies += 1
                name = f"{base}_{copies}"
            names[name.lower()] = name
        return list(names.values())


def detect_layout(path: Path, label: str, options: CsvOptions) -> Layout:
    start = max((options.header_line or 0) - 1, 0)
    with path.open(encoding="utf-8", newline="") as file:
        lines = list(islice(file, start, start + _SAMPLE_LINES))
    declared = re.fullmatch(r'"?sep=(.)"?[,;\s]*', lines[0]) if lines else None  # Excel's hint
    if declared:
        lines[0] = "\n"
    delimiter = options.delimiter or (declared[1] if declared else _delimiter(lines))
    records = list(_records(lines, delimiter, start))
    if not records:
        where = f" from line {start + 1} on. Check --csv-header-line" if start else ". Export it again"
        raise SourceError(f"{label} is empty{where}.")
    if options.header_line == 0:
        return Layout(delimiter, ("",) * len(records[0].cells), records[0].line - 1)
    header = records[0] if options.header_line else _header(records, label)
    return Layout(delimiter, tuple(header.cells), header.last_line)


def _records(lines: Iterable[str], delimiter: str, start: int = 0) -> Iterator[Record]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = start + 1
    for row in reader:
        cells = [cell.strip() for cell in row]
        if any(cells):
            yield Record(line, start + reader.line_num, cells)
        line = start + reader.line_num + 1


def _delimiter(lines: list[str]) -> str:
    """The one that splits the most lines into the same number of cells."""
    scores = {delimiter: _regularity(list(_records(lines, delimiter))) for delimiter in _DELIMITERS}
    best = max(scores, key=scores.__getitem__)
    return best if scores[best] else ","


def _regularity(records: list[Record]) -> float:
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


def _header(records: list[Record], label: str) -> Record:
    width = max(Counter(len(record.cells) for record in reversed(records)).items(), key=lambda c: c[::-1])[0]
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
    cells = record.cells
    if cells[0].startswith("#") and len(cells) != width:
        return True
    if record.filled >= len(used) or (not cells[0] and record.filled == len(used) - 1):
        return False  # pandas and R leave the index column unnamed
    caption = record.filled == 2 and (len(cells) != width or cells[0].endswith(":") or _VALUE.match(cells[1]))
    return bool(caption) or 2 * record.filled <= len(used)


def _is_data(header: Record, rows: list[Record]) -> bool:
    """Whether every column of numbers or dates is headed by one more of them."""
    heads = []
    for index, head in enumerate(header.cells):
        below = [row.cells[index] for row in rows[:50] if index < len(row.cells) and row.cells[index]]
        if head and 2 * sum(bool(_VALUE.fullmatch(cell)) for cell in below) > len(below):
            heads.append(head)
    if not heads or not all(_VALUE.fullmatch(head) or head in ("NA", "\\N") for head in heads):
        return False
    return not _are_years(heads) and heads != ["NA"]


def _are_years(heads: list[str]) -> bool:
    ascending = len(heads) > 1 and heads == sorted(set(heads))
    return ascending and all(re.fullmatch(r"(19|20)\d\d", head) for head in heads)
