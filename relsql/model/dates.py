"""Notice numbers that stand for dates in another unit than the models' own, which is seconds since 1970."""

import datetime
import logging

import numpy as np

from relsql.errors import ModelError
from relsql.model.model import Input, Model

log = logging.getLogger("relsql")

# Years, day numbers, spreadsheets' serial dates and 20240101 all stay below this, which as seconds is 1973.
_SMALL = 1e8
_LARGE = 3e11  # as seconds this is past the year 9999, so such numbers are milliseconds or finer
_DEVIATIONS = 2  # dates are taken to reach this many deviations beyond their mean or outermost centres
_COMPACT_DATES = range(1900_01_01, 2200_01_01)


def check_scored(model: Model, each: Input, low: float, high: float, are_dates: bool) -> None:
    """Refuse numbers for an input that was fitted on dates, or the reverse, unless the numbers are seconds.

    `low` and `high` are the least and greatest of the values to score, and `are_dates` tells their kind.
    """
    if are_dates == (each.kind == "timestamp"):
        return
    position = next(span.start for other, span in model.spans() if other is each)
    centres, margin = model.centers[:, position], _DEVIATIONS * model.std[position]
    if are_dates and _is_other_unit(abs(centres).max(), low, high):
        raise ModelError(
            f'"{each.name}" holds dates here, but the model was fitted on numbers such as {centres[0]:.15g}, '
            "which are not seconds since 1970. Convert the column to the unit of the fit."
        )
    largest = max(low, high, key=abs)
    if not are_dates and _is_other_unit(largest, centres.min() - margin, centres.max() + margin):
        raise ModelError(
            f'"{each.name}" holds numbers such as {largest:.15g} here, but the model was fitted on dates, '
            "and as seconds since 1970 those numbers are far from the fitted dates. Cast it to a date."
        )


def warn_of_centres(name: str, values: np.ndarray, mean: float, deviation: float) -> None:
    """Warn if a user's centres give the date column `name` a number that is not seconds since 1970.

    `values` are the centres' coordinates, and `mean` and `deviation` describe the column's own dates.
    """
    earliest, latest = mean - _DEVIATIONS * deviation, mean + _DEVIATIONS * deviation
    if misread := [value for value in values if _is_other_unit(value, earliest, latest)]:
        log.warning(
            'A centre has %.15g for "%s", which is read as seconds since 1970 and is far from the dates in '
            "that column. Give a date, as in 2024-12-31, or its seconds.",
            misread[0],
            name,
        )


def _is_other_unit(number: float, earliest: float, latest: float) -> bool:
    """Tell whether `number` cannot be meant as seconds, among dates from `earliest` to `latest` seconds.

    Dates that are merely years later than the fitted ones must pass, so only the order of magnitude counts.

    >>> [_is_other_unit(number, 1.70e9, 1.71e9) for number in (20240101, 45292, 1.7e12, 0.9e9, 2.5e9)]
    [True, True, True, False, False]
    """
    reach = max(abs(earliest), abs(latest))
    if abs(number) > _LARGE:
        return reach < _LARGE
    if abs(number) >= _SMALL or reach < _SMALL:
        return False
    # Among dates on both sides of 1970, such as birthdays, only its digits can give a small number away.
    return earliest > _SMALL or latest < -_SMALL or _is_compact_date(number)


def _is_compact_date(number: float) -> bool:
    """Tell whether a number's digits spell a date, as 20240101 does."""
    if number % 1 or int(number) not in _COMPACT_DATES:
        return False
    try:
        datetime.date.fromisoformat(str(int(number)))
    except ValueError:
        return False
    return True
