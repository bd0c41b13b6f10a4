"""Centres given on the command line."""

import csv
import datetime
import io
import math
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import relsql
from relsql.cli.options import decoded

Line = tuple[int, list[str]]
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def from_text(text: str) -> list[float]:
    try:
        return [float(value) for value in text.split(",")]
    except ValueError:
        raise relsql.ParameterError(
            f"--center takes numbers with commas between them, not {text!r}."
        ) from None


def from_file(path: Path) -> Any:
    """A model, or a CSV of centres by column."""
    try:
        text = decoded(path.read_bytes(), path)
    except OSError as error:
        raise relsql.ParameterError(
            f"Cannot read {path}: {error.strerror}. Give a model, or a CSV of centres."
        ) from None
    if path.suffix.lower() == ".json" or text.lstrip().startswith("{"):
        return relsql.KMeans.load(path)
    if "\0" in text:
        raise relsql.ParameterError(f"{path} is not UTF-8 text. Save the centres as CSV, in UTF-8.")
    delimiter = max(",;\t|", key=re.sub('"[^"]*"', "", text).lstrip().partition("\n")[0].count)
    return _Columns(path, _lines(path, text, delimiter), delimiter)


def _lines(path: Path, text: str, delimiter: str) -> list[Line]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    try:
        lines = [(reader.line_num, [value.strip() for value in row]) for row in reader]
    except csv.Error as error:
        raise relsql.ParameterError(f"Line {reader.line_num} of {path}: {error}. Check its quotes.") from None
    lines = [(number, row) for number, row in lines if any(row)]
    if len(lines) < 2:
        raise relsql.ParameterError(
            f"{path} has no centres. It needs the feature names, then a line for each centre."
        )
    first, header = lines[0]
    lines[1:] = [(n, [value.replace("\N{MINUS SIGN}", "-") for value in row]) for n, row in lines[1:]]
    for number, row in lines:
        if len(row) < len(header) - (not header[-1]) or any(row[len(header) :]):
            raise relsql.ParameterError(
                f"Line {number} of {path} has {len(row)} values, but the header on line {first} has "
                f"{len(header)}. Keep only the feature names, then a line for each centre."
            )
    return lines


class _Columns(Mapping[str, list[float]]):
    """A column is read when it is asked for, so those that are not features may hold anything."""

    def __init__(self, path: Path, lines: list[Line], delimiter: str) -> None:
        self._path, ((_, self._header), *self._lines) = path, lines
        marks = {
            mark
            for _, row in self._lines
            for value in row
            for mark in ".,"
            if re.fullmatch(rf"[-+]?\d*[{mark}]\d+([eE][-+]?\d+)?", value) and not _GROUPED.fullmatch(value)
        }
        # 1.234 may be a thousand and more. Other values, or else a comma as delimiter, must settle that.
        self._decimal = marks.pop() if len(marks) == 1 else "." if delimiter == "," or marks else None

    def __iter__(self) -> Iterator[str]:
        return iter(dict.fromkeys(self._header))

    def __len__(self) -> int:
        return len(set(self._header))

    def __getitem__(self, name: str) -> list[float]:
        if name not in self._header:
            raise KeyError(name)
        if self._header.count(name) > 1:
            raise relsql.ParameterError(f'{self._path} has the column "{name}" twice. Keep one of them.')
        place = self._header.index(name)
        return [self._value(row[place], number, name) for number, row in self._lines]

    def _value(self, text: str, line: int, name: str) -> float:
        if (value := _number(text, self._decimal)) is None:
            value = _truth_or_date(text)
        if value is None:
            raise relsql.ParameterError(
                f'Line {line} of {self._path}, column "{name}": {text[:60]!r} is not a plain number. '
                "Write it as in 1234.5, with commas between the columns, or a date as in 2024-12-31."
            )
        return value


def _number(text: str, decimal: str | None) -> float | None:
    if decimal != "." and "." in text:
        return None
    with suppress(ValueError):
        value = float(text.replace(decimal or ".", "."))
        return value if math.isfinite(value) else None
    return None


def _truth_or_date(text: str) -> float | None:
    """As `relsql sample` prints them, so that its rows can serve as centres."""
    with suppress(ValueError):
        moment = datetime.datetime.fromisoformat(text)
        return (moment if moment.tzinfo else moment.replace(tzinfo=datetime.UTC)).timestamp()
    return {"true": 1.0, "false": 0.0}.get(text.lower())
