"""Read text whose values are separated by :: or by spaces, as many .dat and .txt files are."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Sequence
from itertools import islice
from pathlib import Path

from relsql.sources.csv.layout import SAMPLE_LINES

Splitter = Callable[[str], list[str]]

_NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,]*(e[-+]?\d+)?", re.I)
_GAP = re.compile(r"[ \xa0]{2,}")
_DELIMITER = re.compile(r"[\t;|]|(?<!\d),|,(?!\d)")  # a comma between digits may be part of a number


def _at_colons(line: str) -> list[str]:
    return line.split("::")


def _at_gaps(line: str) -> list[str]:
    """Split aligned columns, whose values may hold single spaces."""
    return [cell[1:-1] if re.fullmatch('".*"', cell) else cell for cell in _GAP.split(line.strip())]


def _at_spaces(line: str) -> list[str]:
    return next(csv.reader([line.strip()], delimiter=" ", skipinitialspace=True))


def detect_splitter(path: Path) -> Splitter | None:
    """Find how to split the lines of a UTF-8 file, or return None if it is CSV or has one column.

    Spaces and colons occur in ordinary values too. So they count only if they split the first line, and split
    most lines alike, and so bring out a column of numbers.
    """
    with path.open(encoding="utf-8") as file:
        lines = [line.rstrip("\n") for line in islice(file, SAMPLE_LINES) if line.strip()]
    if not lines or ("::" not in lines[0] and len(lines[0].split()) < 2):
        return None
    is_delimited = 2 * sum(bool(_DELIMITER.search(line)) for line in lines) >= len(lines)
    splitters = [_at_colons] if is_delimited else [_at_colons, _at_gaps, _at_spaces]
    scores = {splitter: _regularity([splitter(line) for line in lines]) for splitter in splitters}
    if scores[_at_colons]:
        return _at_colons
    return max(scores, key=scores.__getitem__) if any(scores.values()) else None


def write_as_csv(path: Path, splitter: Splitter, copy: Path) -> None:
    """Copy a UTF-8 file with commas between its values. Each row keeps its line number."""
    with path.open(encoding="utf-8") as lines, copy.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows(splitter(line.rstrip("\n")) for line in lines)


def _regularity(rows: Sequence[list[str]]) -> int:
    """Count the rows of the commonest width, if they are the most, are split and have a column of numbers."""
    [(width, count)] = Counter(map(len, rows)).most_common(1)
    if width < 2 or 2 * count <= len(rows):
        return 0
    columns = zip(*(row for row in rows if len(row) == width), strict=True)
    numbers = max(sum(bool(_NUMBER.fullmatch(cell.strip())) for cell in column) for column in columns)
    return count if 2 * numbers >= count else 0
