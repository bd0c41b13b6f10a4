"""Read centres from a CSV file, as columns by name."""

import logging
import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace

from relsql.errors import ParameterError, SourceError
from relsql.sources.csv.layout import Layout
from relsql.sources.csv.small_file import SmallColumn, SmallFile, small_file
from relsql.sources.csv_options import CsvOptions
from relsql.sources.staging import EXAMPLE_LENGTH

log = logging.getLogger("relsql")

Coordinates = list[float | list[float]]


class CentresFile(Mapping[str, Coordinates]):
    """The centres' coordinates by column name. Only a column that is asked for must hold numbers.

    The options describe the source's files, and the centres may be written like those. They may also be
    relsql's own output, in which 1.234 is a fraction whatever --csv-decimal says. So the file is read both
    as a plain file and under the options, and a column comes from the first reading that can give it.
    """

    def __init__(self, content: bytes, label: str, options: CsvOptions) -> None:
        self._label = label
        self._readings: list[list[SmallColumn]] = []
        errors: dict[int, SourceError] = {}  # by the number of names that the reading found
        try:
            with small_file(content, label, options.encoding) as file:
                for layout, each in _ways_to_read(file, replace(options, text_columns=())):
                    try:
                        self._readings.append(file.columns(layout, each))
                    except SourceError as error:
                        errors[_names_in(layout)] = error
        except SourceError as error:
            raise ParameterError(str(error)) from None
        self._readings = [reading for reading in self._readings if reading and reading[0].texts]
        if not self._readings:
            empty = f"{label} has no centres. It needs the feature names, then a line for each centre."
            raise ParameterError(str(errors[max(errors)]) if errors else empty)

    def __iter__(self) -> Iterator[str]:
        return iter(dict.fromkeys(column.name for reading in self._readings for column in reading))

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __getitem__(self, name: str) -> Coordinates:
        found: list[Coordinates] = []
        failure: Exception = KeyError(name)
        for reading in self._readings:
            columns = [column for column in reading if column.name == name]
            if len(columns) > 1:
                raise ParameterError(f'{self._label} has the column "{name}" twice. Keep one of them.')
            try:
                found += map(_coordinates, columns)
            except ParameterError as error:
                failure = error
        if not found:
            raise failure
        if found[-1] != found[0]:
            log.warning(
                '%s is a plain CSV file, so the points in its column "%s" are decimal marks, despite '
                "--csv-decimal.",
                self._label,
                name,
            )
        return found[0]


def _ways_to_read(file: SmallFile, options: CsvOptions) -> list[tuple[Layout, CsvOptions]]:
    """List the readings to try: as a plain file, whose first line has the names, and then under `options`."""
    plain = replace(options, delimiter=None, header_line=1, decimal=None)
    layouts = []
    for each in (replace(plain, delimiter=","), plain):
        with suppress(SourceError):
            layouts.append(file.layout(each))
    ways = [(max(layouts, key=_names_in), plain)] if layouts else []
    try:
        ways.append((file.layout(options), options if options.decimal else plain))
    except SourceError:
        if not ways:
            raise
    return list(dict.fromkeys(ways))


def _names_in(layout: Layout) -> int:
    return sum(map(bool, layout.header))


def _coordinates(column: SmallColumn) -> Coordinates:
    """Return a column's numbers, or its arrays as `relsql sample` prints them."""
    pairs = list(zip(column.numbers, column.texts, strict=True))
    # Dates and truth values may stand among numbers, as in a model's centres. Any other problem is real.
    is_mixed = any(number is not None and not _parsed(text or "") for number, text in pairs)
    if column.problem and not (is_mixed and None not in column.numbers):
        raise ParameterError(column.problem)
    coordinates: Coordinates = []
    for place, (number, text) in zip(column.places, pairs, strict=False):
        value = number if number is not None and math.isfinite(number) else _array(text or "")
        if value is None:
            shown = f"{text[:EXAMPLE_LENGTH]!r} is not a finite number" if text else "the value is missing"
            raise ParameterError(
                f'{place}, column "{column.name}": {shown}. Write a number, or a date as in 2024-12-31.'
            )
        coordinates.append(value)
    return coordinates


def _parsed(text: str) -> list[float] | None:
    """Parse finite numbers with commas between them, or return None."""
    with suppress(ValueError):
        numbers = [float(each) for each in text.split(",")]
        return numbers if all(map(math.isfinite, numbers)) else None
    return None


def _array(text: str) -> list[float] | None:
    return _parsed(text[1:-1]) if text.startswith("[") and text.endswith("]") else None
