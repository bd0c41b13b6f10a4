"""Write typed cells as text that is read back as the same values, whatever the --csv-* options say."""

import datetime
import re
from collections.abc import Collection, Iterable, Sequence
from decimal import Decimal

from relsql.sources.column_types.profile import MISSING
from relsql.sources.column_types.signs import UNIT

_EXACT_INTEGERS = 2**53  # beyond this, a double's last digits are not those that were typed
_MISSING = re.compile(MISSING, re.I)
_AROUND = rf"\W*?(?:{UNIT})?\W*?"
_NUMBER = re.compile(
    rf"{_AROUND}[.,]?\d[\d.,'’\s]*(?:[eE][-+]?\d+)?{_AROUND}|[-+]?(?i:inf|infinity)|\W*(?:{UNIT})\W*"
)
_MARK = re.compile("[.,]")


def as_text(cell: object) -> str:
    """Write a cell's value. A duration becomes its seconds, and an empty or error cell empty text.

    >>> [as_text(each) for each in (7.0, 1.234, " 007 ", True, datetime.date(2024, 1, 2))]
    ['7', '1.234', '007', 'true', '2024-01-02']
    """
    if isinstance(cell, str):
        return cell.strip()
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() and abs(cell) <= _EXACT_INTEGERS else repr(cell)
    if isinstance(cell, datetime.timedelta):
        return as_text(cell.total_seconds())
    return str(cell).lower()


def without_mark(cell: object) -> str:
    """Write a cell as `as_text` does, but a fraction in a form that means the same under either decimal mark.

    >>> without_mark(-1.234), without_mark("1.234")
    ('-1234e-3', '1.234')
    """
    text = as_text(cell)
    if isinstance(cell, float) and "." in text:
        sign, digits, exponent = Decimal(text).as_tuple()
        return f"{'-' * sign}{int(''.join(map(str, digits)))}e{exponent}"
    return text


def columns_of_written_numbers(rows: Iterable[Sequence[object]], nulls: Collection[str]) -> set[int]:
    """Find the columns in which text such as "1,5" stands for a number, and no text is a word.

    Their decimal mark is yet to be found, so their typed numbers are written `without_mark`. In any other
    column of numbers, every mark is the point of a typed number.
    """
    marked, worded = set(), set()
    for row in rows:
        for index, cell in enumerate(row):
            if isinstance(cell, str) and cell and index not in worded:
                text = cell.strip()
                if text in nulls or _MISSING.fullmatch(text):
                    continue
                if not _NUMBER.fullmatch(text):
                    worded.add(index)
                elif _MARK.search(text):
                    marked.add(index)
    return marked - worded
