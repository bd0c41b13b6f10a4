"""Score rows that are in memory: a data frame, a dict of columns or an array.

The rows are converted and scored a batch at a time, so little memory is needed beyond that of the result.
"""

import datetime
from collections import Counter
from collections.abc import Container, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from relsql.errors import MismatchError
from relsql.model import caveats, dates, frames
from relsql.model.batches import BatchLabeller
from relsql.model.frames import Block, is_missing
from relsql.model.model import Input, Model

_VALUES_PER_BATCH = 2**18  # a few megabytes, which stay near the processor's cache
_FEWEST_ROWS = 2048  # with fewer, the overhead of each numpy call would dominate


def clusters(model: Model, data: Any) -> np.ndarray:
    """Return the number of the nearest centre to each row of `data`, or -1 for a row that has none."""
    rows = _Rows(model, data)
    found = np.empty(rows.count, dtype=np.intp)
    for batch, columns in rows.batches():
        found[batch] = np.ma.filled(rows.labeller(columns)["cluster"], -1)
    rows.check(int((found < 0).sum()))
    return found


def squared_distances(model: Model, data: Any) -> np.ndarray:
    """Return the squared distance from every row of `data` (row) to every centre (column), or NaN."""
    rows = _Rows(model, data)
    found = np.empty((rows.count, len(model.centers)))
    for batch, columns in rows.batches():
        found[batch] = rows.labeller.squared_distances(columns)
    rows.check(int(np.isnan(found[:, 0]).sum()))
    return found


def as_floats(values: Any) -> np.ndarray:
    """Convert an array or nested lists to floats, with times as seconds and missing values as NaN."""
    block = np.asanyarray(values) if hasattr(values, "shape") else np.array(values, dtype=object)
    if block.dtype.kind in "mM":
        numbers = (block - np.zeros((), block.dtype)) / np.timedelta64(1, "s")
    elif block.dtype.kind == "O":
        items = block.ravel().tolist()
        numbers = np.array([each if type(each) is float else _number(each) for each in items])
        numbers = numbers.reshape(block.shape)
    elif block.dtype.kind == "c":
        raise TypeError("Complex data not supported")
    else:
        numbers = block.astype(float)
    return np.asarray(np.ma.filled(numbers, np.nan))


class _Rows:
    """Converts rows to the columns that a `BatchLabeller` takes, and counts what is doubtful in them."""

    def __init__(self, model: Model, data: Any) -> None:
        self._model, self._blocks = model, frames.blocks(model, data)
        self.count = len(self._blocks[0].parts[0])
        # Categories that arrive one-hot encoded may hold shares, as centres do, so they count as numbers.
        inputs = [each for block in self._blocks for each in _as_given(block)]
        self.labeller = BatchLabeller(replace(model, inputs=tuple(inputs)))
        self._step = max(_FEWEST_ROWS, _VALUES_PER_BATCH // len(inputs))
        self._unseen: Counter[str] = Counter()
        self._incomplete: set[str] = set()
        self._lacking = 0
        self._other_units: dict[Input, list[float]] = {}

    def batches(self) -> Iterator[tuple[slice, list[np.ndarray]]]:
        """Yield the place and the columns of each batch of rows."""
        for start in range(0, self.count, self._step):
            batch = slice(start, min(start + self._step, self.count))
            columns: list[np.ndarray] = []
            lacking = np.zeros(batch.stop - start, dtype=bool)
            for block in self._blocks:
                if block.inputs[0].categories and not block.is_encoded:
                    columns.append(self._codes(block.inputs[0], block.rows(batch)[:, 0]))
                else:
                    columns.extend(self._numbers(block, block.rows(batch), lacking))
            self._lacking += int(lacking.sum())
            yield batch, columns

    def check(self, unlabelled: int) -> None:
        """After the last batch, refuse dates in another unit, and warn of doubtful rows."""
        for each, values in self._other_units.items():
            dates.check_scored(self._model, each, min(values), max(values), each.kind != "timestamp")
        caveats.warn_of_unseen(self._unseen)
        names = dict.fromkeys(each.column for each in self._model.inputs if each.column in self._incomplete)
        caveats.warn_of_unlabelled(self._lacking, self.count, list(names))
        if self._model.distance == "cosine":
            caveats.warn_of_zeros(unlabelled - self._lacking, self.count)

    def _codes(self, each: Input, column: np.ndarray) -> np.ndarray:
        """Convert a text input's values to their places among its categories, or to the place after those."""
        places, unseen = {value: place for place, value in enumerate(each.categories)}, len(each.categories)
        texts = [value if type(value) is str else _category(value, places) for value in column.tolist()]
        codes = np.array([places.get(text, unseen) for text in texts], dtype=np.intp)
        self._unseen[each.name] += int((codes == unseen).sum())
        return codes

    def _numbers(self, block: Block, given: np.ndarray, lacking: np.ndarray) -> np.ndarray:
        """Convert a block's values to a row of doubles for each coordinate, and mark the `lacking` rows."""
        first = block.inputs[0]
        try:
            numbers = np.ascontiguousarray(as_floats(given).T)
        except (TypeError, ValueError) as error:
            raise MismatchError(
                f'"{first.column}" must be a {first.kind}, but: {error}. Convert that column first.'
            ) from None
        finite = np.isfinite(numbers)
        if first.categories:
            self._unseen[first.name] += int((~numbers.any(axis=0)).sum())
        elif not first.element and finite.any():
            are_dates = isinstance(given.flat[finite.argmax()], datetime.date | np.datetime64)
            if are_dates != (first.kind == "timestamp"):
                self._other_units.setdefault(first, []).extend([numbers[finite].min(), numbers[finite].max()])
        if not finite.all():
            absent = ~finite[[each.fill is None for each in _as_given(block)]].all(axis=0)
            lacking |= absent
            self._incomplete.update([first.column] if absent.any() else [])
        return numbers


def _as_given(block: Block) -> list[Input]:
    """Return a block's inputs, with a number for each category if it is one-hot encoded."""
    if block.is_encoded:
        return [Input(name, "number") for name in block.inputs[0].features]
    return block.inputs


def _category(value: Any, known: Container[str | None]) -> str | None:
    """Spell a value as SQL's cast to text would, unless Python's spelling is one of the `known` categories.

    A whole float loses its ".0", because pandas turns integer codes into floats when one of them is missing.

    >>> _category(7.0, {"7"}), _category(True, {"true"}), _category(float("nan"), {"7"})
    ('7', 'true', None)
    """
    if is_missing(value):
        return None
    if isinstance(value, bool | np.bool_) and str(value) not in known:
        return str(value).lower()
    if isinstance(value, float) and value.is_integer() and str(value) not in known:
        return str(int(value))
    return str(value)


def _number(value: Any) -> float:
    """Convert one Python value to a float. Dates count seconds from 1970 in UTC, and times from midnight."""
    if isinstance(value, list | tuple | np.ndarray) and np.ndim(value):
        raise TypeError("a list stands where one value belongs")
    if is_missing(value):
        return np.nan
    if isinstance(value, np.datetime64 | np.timedelta64):
        return float(as_floats(value))
    if isinstance(value, datetime.datetime):
        moment = value if value.tzinfo else value.replace(tzinfo=datetime.UTC)
        return moment.timestamp()
    if isinstance(value, datetime.date):
        return (value - datetime.date(1970, 1, 1)).total_seconds()
    if isinstance(value, datetime.time):
        return 3600 * value.hour + 60 * value.minute + value.second + value.microsecond / 1e6
    return value.total_seconds() if isinstance(value, datetime.timedelta) else float(value)
