"""Read checked values from a JSON document. A bad value raises ValueError, with the name of its key."""

import json
import math
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

_MOST_CHARACTERS_SHOWN = 40  # of a bad value, so that the error message stays one line


def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Build a JSON object, refusing a repeated key. Python would silently keep the last of its values."""
    check_distinct("the key", (key for key, _ in pairs))
    return dict(pairs)


def check_distinct(what: str, values: Iterable[str | None]) -> None:
    """Refuse a repeated value, which the message calls `what`."""
    for value, times in Counter(values).items():
        if times > 1:
            raise ValueError(f"{what} {shown(value)} appears {times} times")


def typed(document: Any, key: str, kind: Any) -> Any:
    """Return `document[key]`, which must exist and be of the type `kind`. A bool is not a number here."""
    if not isinstance(document, dict) or key not in document:
        raise ValueError(f'"{key}" is missing')
    value = document[key]
    if not isinstance(value, kind) or (isinstance(value, bool) and kind not in (bool, object)):
        raise ValueError(f'"{key}" holds {shown(value)}, which has the wrong type')
    return value


def shown(value: Any) -> str:
    """Format a value as JSON for an error message, cut short if it is long."""
    text = json.dumps(value, ensure_ascii=False)
    return text if len(text) <= _MOST_CHARACTERS_SHOWN else f"{text[:_MOST_CHARACTERS_SHOWN]}..."


def whole(document: Any, key: str) -> int:
    """Read a non-negative integer. A whole float will do, since some tools write a large count as 1e+30."""
    value = typed(document, key, int | float)
    if value < 0 or value % 1:
        raise ValueError(f'"{key}" holds {shown(value)}, which is not a whole number from 0')
    return int(value)


def number(document: Any, key: str) -> float:
    """Read a finite number."""
    value = float(typed(document, key, int | float))
    if not math.isfinite(value):
        raise ValueError(f'"{key}" holds {shown(value)}, which is not finite')
    return value


def optional_number(document: Any, key: str) -> float | None:
    """Read a finite number, or None for JSON's null."""
    return None if typed(document, key, int | float | None) is None else number(document, key)


def numbers(document: Any, key: str, *shape: int, null: float | None = None) -> np.ndarray:
    """Read nested lists of finite numbers as an array of the given shape. `null`, if given, replaces null."""
    values = np.array(typed(document, key, list), dtype=object)
    if values.shape != shape or not values.size:
        raise ValueError(f'"{key}" must hold {" by ".join(map(str, shape))} numbers')
    read = [
        null if value is None and null is not None else number({key: value}, key) for value in values.flat
    ]
    return np.array(read).reshape(shape)
