"""Read text whose values are separated by ::, ^A or spaces, as many .dat and .txt files are."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice, takewhile
from pathlib import Path

from relsql.sources.csv.layout import SAMPLE_LINES

Splitter = Callable[[str], list[str]]

_NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,]*(e[-+]?\d+)?", re.I)
_GAP = re.compile(r"[ \xa0]{2,}")
_DELIMITER = re.compile(r"[\t;|]|(?<!\d),|,(?!\d)")  # a comma between digits may be part of a number
_QUOTED_OR_WORD = re.compile(r'"((?:\\"|""|[^"])*)"(?= |$)|([^ ]+)')
_HIVE_DELIMITER = "\x01"


@dataclass(frozen=True)
class Splitting:
    """How the lines of one file are split into values."""

    split: Splitter
    header: tuple[int, list[str]] | None = None
    """The number, from 0, and the names of a header line that does not split as the rows do. Only comments
    are above it.
    """


def _at_hive_delimiter(line: str) -> list[str]:
    return line.split(_HIVE_DELIMITER)


def _at_tabs(line: str) -> list[str]:
    return next(csv.reader([line], delimiter="\t"))


def _at_colons(line: str) -> list[str]:
    return line.split("::")


def _at_gaps(line: str) -> list[str]:
    """Split aligned columns, whose values may hold single spaces."""
    return [cell[1:-1] if re.fullmatch('".*"', cell) else cell for cell in _GAP.split(line.strip())]


def _at_spaces(line: str) -> list[str]:
    if '\\"' in line:  # as R escapes a quote
        found = _QUOTED_OR_WORD.findall(line.strip())
        return [word or re.sub(r'[\\"]"', '"', quoted) for quoted, word in found]
    return next(csv.reader([line.strip()], delimiter=" ", skipinitialspace=True))


def detect_splitting(path: Path) -> Splitting | None:
    """Find how to split the lines of a UTF-8 file, or return None if it is plain CSV or has one column."""
    with path.open(encoding="utf-8") as file:
        numbered = enumerate(islice(file, SAMPLE_LINES))
        lines = {number: line.rstrip("\n") for number, line in numbered if line.strip()}
    if not lines:
        return None
    uncommented = [line for line in lines.values() if not line.startswith("# ")]
    if splitter := _splitter(uncommented or list(lines.values())):
        return Splitting(splitter, _comment_header(lines, splitter) or _row_names_header(lines, splitter))
    header = _row_names_header(lines, _at_tabs)
    return Splitting(_at_tabs, header) if header else None


def write_as_csv(path: Path, splitting: Splitting, copy: Path) -> None:
    """Copy a UTF-8 file with commas between its values. Each row keeps its line number."""
    at, names = splitting.header or (-1, [])
    with path.open(encoding="utf-8") as lines, copy.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file)
        writer.writerows(names if number == at else [] for number, _ in enumerate(islice(lines, at + 1)))
        writer.writerows(splitting.split(line.rstrip("\n")) for line in lines)


def _splitter(lines: Sequence[str]) -> Splitter | None:
    """Choose what separates the values, unless it is a delimiter of CSV.

    Spaces and colons occur in ordinary values too. So they count only if they split most lines alike, and so
    bring out a column of numbers. They must also split the first line, or a header over rows of numbers.
    """
    if all(_HIVE_DELIMITER in line for line in lines):
        return _at_hive_delimiter
    has_title = len(lines) > 2 and len(lines[1].split()) > 1 and all(map(_NUMBER.fullmatch, lines[2].split()))
    has_title = has_title and not re.search(r"\d", lines[1])
    if "::" not in lines[0] and len(lines[0].split()) < 2 and not has_title:
        return None
    is_delimited = 2 * sum(bool(_DELIMITER.search(line)) for line in lines) >= len(lines)
    splitters = [_at_colons] if is_delimited else [_at_colons, _at_gaps, _at_spaces]
    scores = {splitter: _regularity([splitter(line) for line in lines]) for splitter in splitters}
    if scores[_at_colons]:
        return _at_colons
    return max(scores, key=scores.__getitem__) if any(scores.values()) else None


def _comment_header(lines: Mapping[int, str], split: Splitter) -> tuple[int, list[str]] | None:
    """Find a header such as "# x y", as numpy writes it: the last comment, with a name for each number."""
    comments = list(takewhile(lambda number: lines[number].startswith("# "), lines))
    if not 0 < len(comments) < len(lines):
        return None
    names, row = split(lines[comments[-1]][2:]), split(list(lines.values())[len(comments)])
    is_header = len(names) == len(row) and all(map(_NUMBER.fullmatch, row))
    return (comments[-1], names) if is_header else None


def _row_names_header(lines: Mapping[int, str], split: Splitter) -> tuple[int, list[str]] | None:
    """Find a header that lacks a name for the rows' labels, as R's write.table and pandas' to_string do.

    The labels must be quoted like the names, or count the rows, since a value with a space looks the same.
    """
    (number, header), *rest = lines.items()
    names, rows = split(header), [split(line) for _, line in rest]
    if not rows or any(len(row) != len(names) + 1 for row in rows) or any(map(_NUMBER.fullmatch, names)):
        return None
    labels = [row[0] for row in rows]
    are_quoted = len(set(labels)) == len(rows) and all(line.startswith('"') for line in lines.values())
    count_rows = any(labels == [str(start + index) for index in range(len(rows))] for start in (0, 1))
    # Above rows that are merely numbered, one word is as likely a title.
    return (number, ["", *names]) if are_quoted or (count_rows and len(names) > 1) else None


def _regularity(rows: Sequence[list[str]]) -> int:
    """Count the rows of the commonest width, if they are the most, are split and have a column of numbers."""
    [(width, count)] = Counter(map(len, rows)).most_common(1)
    if width < 2 or 2 * count <= len(rows):
        return 0
    columns = zip(*(row for row in rows if len(row) == width), strict=True)
    numbers = max(sum(bool(_NUMBER.fullmatch(cell.strip())) for cell in column) for column in columns)
    return count if 2 * numbers >= count else 0
