"""The outcome of guessing a text column's type."""

from dataclasses import dataclass
from enum import Enum, auto


class Cure(Enum):
    """What would settle a doubt."""

    VALUE = auto()
    DECIMAL = auto()
    DATE_FORMAT = auto()
    TEXT = auto()


@dataclass(frozen=True)
class Conversion:
    type: str
    value: str
    """The SQL that converts the text."""
    convention: str | None = None
    """What the values prove of their writer: the decimal mark, or whether the day or month comes first."""


@dataclass(frozen=True)
class Doubt:
    """The first value that keeps a column from having a type."""

    position: int
    example: str
    reason: str
    """Completes a sentence whose subject is the value."""
    cure: Cure
