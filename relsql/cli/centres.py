"""Parse the centres that the command line gives, as a list of numbers or in a file."""

import datetime
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import relsql

# A number such as 1.234, whose mark may be a decimal mark or a thousands separator.
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def from_text(text: str) -> list[float]:
    """Parse the value of --center, which is numbers with commas between them."""
    try:
        return [float(value) for value in text.split(",")]
    except ValueError:
        raise relsql.ParameterError(
            f"--center takes numbers with commas between them, not {text!r}."
        ) from None


def from_file(path: Path) -> Any:
    """Read a file of centres: a saved model as a `KMeans`, or a CSV file as its columns by name."""
    from relsql.api import text_files  # late, because it imports DuckDB

    try:
        text = text_files.decode(path.read_bytes(), str(path))
    except OSError as error:
        raise relsql.ParameterError(
            f"Cannot read {path}: {error.strerror}. Give a model, or a CSV of centres."
        ) from None
    if path.suffix.lower() == ".json" or text.lstrip().startswith("{"):
        return relsql.KMeans.load(path)
    if "\0" in text:
        raise relsql.ParameterError(f"{path} is not UTF-8 text. Save the centres as CSV, in UTF-8.")
    layout, rows = text_files.parse_csv(text, str(path))
    if not rows:
        raise relsql.ParameterError(
            f"{path} has no centres. It needs the feature names, then a line for each centre."
        )
    return _Columns(path, layout.header, rows, layout.delimiter)


class _Columns(Mapping[str, list[float | list[float]]]):
    """The centres' coordinates by column name.

    A column is converted to numbers only when it is asked for, so columns that are not features may hold
    anything. Conversion is stricter than for a source, because a few rows give little to infer a format from.
    """

    def __init__(self, path: Path, header: Sequence[str], rows: dict[int, list[str]], delimiter: str) -> None:
        """`rows` holds the cells of each centre by its line number."""
        self._path = path
        self._header = header
        self._rows = {
            line: [cell.replace("\N{MINUS SIGN}", "-") for cell in cells] for line, cells in rows.items()
        }
        self._decimal = _decimal_mark([cell for cells in self._rows.values() for cell in cells], delimiter)

    def __iter__(self) -> Iterator[str]:
        return iter(dict.fromkeys(self._header))

    def __len__(self) -> int:
        return len(set(self._header))

    def __getitem__(self, name: str) -> list[float | list[float]]:
        if name not in self._header:
            raise KeyError(name)
        if self._header.count(name) > 1:
            raise relsql.ParameterError(f'{self._path} has the column "{name}" twice. Keep one of them.')
        place = self._header.index(name)
        return [self._cell(cells[place], line, name) for line, cells in self._rows.items()]

    def _cell(self, text: str, line: int, name: str) -> float | list[float]:
        """Convert a number, or an array as `relsql sample` prints it."""
        if text.startswith("[") and text.endswith("]"):
            return [self._value(each.strip(), ".", line, name) for each in text[1:-1].split(",")]
        return self._value(text, self._decimal, line, name)

    def _value(self, text: str, decimal: str | None, line: int, name: str) -> float:
        if (value := _number(text, decimal)) is None:
            value = _boolean_or_date(text)
        if value is None:
            raise relsql.ParameterError(
                f'Line {line} of {self._path}, column "{name}": {text[:60]!r} is not a plain number. '
                "Write it as in 1234.5, with commas between the columns, or a date as in 2024-12-31."
            )
        return value


def _decimal_mark(cells: Sequence[str], delimiter: str) -> str | None:
    """Return the decimal mark that the cells prove, or that a comma as delimiter implies, or else None."""
    unambiguous = [cell for cell in cells if not _GROUPED.fullmatch(cell)]
    for mark in ".,":
        fraction = re.compile(rf"[-+]?\d*[{mark}]\d+([eE][-+]?\d+)?")
        if any(map(fraction.fullmatch, unambiguous)):
            return mark
    return "." if delimiter == "," else None


def _number(text: str, decimal: str | None) -> float | None:
    """Parse a finite number with the given decimal mark. Return None if `text` is not one."""
    if decimal != "." and "." in text:
        return None
    with suppress(ValueError):
        value = float(text.replace(decimal or ".", "."))
        return value if math.isfinite(value) else None
    return None


def _boolean_or_date(text: str) -> float | None:
    """Parse true or false as 1 or 0, and an ISO 8601 date as seconds since 1970, or return None.

    `relsql sample` prints values in these forms, so its rows can serve as centres.
    """
    with suppress(ValueError):
        moment = datetime.datetime.fromisoformat(text)
        return (moment if moment.tzinfo else moment.replace(tzinfo=datetime.UTC)).timestamp()
    return {"true": 1.0, "false": 0.0}.get(text.lower())
