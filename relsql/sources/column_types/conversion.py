"""The two outcomes of guessing a text column's type: a conversion, or the value that prevents one."""

from dataclasses import dataclass
from enum import Enum, auto


class Remedy(Enum):
    """What the user can do about a column that could not be converted."""

    CORRECT_VALUE = auto()
    GIVE_DECIMAL_MARK = auto()
    GIVE_DATE_FORMAT = auto()
    KEEP_AS_TEXT = auto()


@dataclass(frozen=True)
class Conversion:
    """The SQL type chosen for a text column, and the expression that converts the column to that type."""

    type: str
    sql: str
    convention: str | None = None
    """The decimal mark ("." or ",") or date order ("day first" or "month first") that the values prove."""


@dataclass(frozen=True)
class ConversionFailure:
    """The first invalid or ambiguous value in a column that mostly holds numbers, dates or times."""

    position: int
    """The value's row in the staging table, from 0."""
    example: str
    """The value as written."""
    reason: str
    """The rest of a sentence that starts with the value, such as "is not a number"."""
    remedy: Remedy
