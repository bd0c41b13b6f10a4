"""A fitted model as plain data: all that is needed to label rows, and the statistics of the fit."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import groupby
from typing import Any, Literal

import numpy as np

from relsql.logarithm import signed_log

InputKind = Literal["number", "boolean", "timestamp", "time", "interval", "category"]


@dataclass(frozen=True)
class Element:
    """The place of a number in a column of arrays, all of which have `length` elements."""

    column: str
    position: int
    """Counted from 1, as in SQL."""
    length: int

    @property
    def name(self) -> str:
        return f"{self.column}[{self.position}]"


@dataclass(frozen=True)
class Input:
    """One selected column of the query, or one element of a column of arrays.

    A number gives one coordinate, and text one for each category.
    """

    name: str
    kind: InputKind
    categories: tuple[str | None, ...] = ()
    fill: float | None = None
    """The number that replaces a missing value. If None, a row that lacks this value gets no cluster."""
    log: bool = False
    """Whether sign(x)·ln(1 + |x|) is clustered in place of the value x, after any `fill`."""
    element: Element | None = None

    @property
    def column(self) -> str:
        """The name of the query's column that holds this input."""
        return self.element.column if self.element else self.name

    @property
    def features(self) -> list[str]:
        """The names of this input's coordinates.

        >>> Input("age", "number").features, Input("size", "category", ("S", None)).features
        (['age'], ['size=S', 'size=NULL'])
        """
        if self.kind != "category":
            return [self.name]
        # The text NULL is quoted only where it must be told from the missing value.
        spelled: dict[str | None, str] = {None: "NULL", "NULL": "'NULL'"} if None in self.categories else {}
        return [f"{self.name}={spelled.get(value, value)}" for value in self.categories]


def feature_names(inputs: Iterable[Input]) -> list[str]:
    """Return the names of the coordinates of all the inputs, in order."""
    return [name for each in inputs for name in each.features]


def by_column(inputs: Iterable[Input]) -> list[list[Input]]:
    """Group the inputs by the query's columns, so that an array's elements are together."""
    return [list(group) for _, group in groupby(inputs, key=lambda each: each.column)]


def to_logs(inputs: Iterable[Input], points: np.ndarray) -> np.ndarray:
    """Replace x by sign(x)·ln(1 + |x|) in those columns of `points` whose input has `log`."""
    return _with_logged(inputs, points, signed_log)


def from_logs(inputs: Iterable[Input], points: np.ndarray) -> np.ndarray:
    """Undo `to_logs`.

    >>> inputs = [Input("age", "number"), Input("debt", "number", log=True)]
    >>> from_logs(inputs, to_logs(inputs, np.array([[30.0, -99.0]]))).round(9).tolist()
    [[30.0, -99.0]]
    """
    return _with_logged(inputs, points, lambda logs: np.copysign(np.expm1(abs(logs)), logs))


def _with_logged(
    inputs: Iterable[Input], points: np.ndarray, function: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    logged = np.array([each.log for each in inputs for _ in each.features], dtype=bool)
    changed = np.array(points, dtype=float)
    changed[..., logged] = function(changed[..., logged])
    return changed


@dataclass(frozen=True)
class Score:
    """The cost and the separation of the clustering for one of the values of k that were tried."""

    k: int
    inertia: float
    inertia_stderr: float
    silhouette: float | None
    davies_bouldin: float | None


@dataclass(frozen=True)
class Model:
    """The result of a fit. docs/model.md describes each field as it appears in the model file.

    `centers` has a row for each cluster and a column for each coordinate, in the user's units. Distances are
    measured after taking any logarithm, and dividing each coordinate by its `std`: the deviation, divided by
    any feature weight. Under the cosine `distance`, rows and centres are then scaled to length 1.
    """

    query: str
    dialect: str
    seed: int
    inputs: tuple[Input, ...]
    centers: np.ndarray
    mean: np.ndarray
    std: np.ndarray
    sizes: np.ndarray
    sizes_stderr: np.ndarray
    inertia: float
    inertia_stderr: float
    join_rows: int
    dropped_rows: int
    join_rows_exact: bool
    scores: tuple[Score, ...]
    parameters: dict[str, Any]
    """`KMeans`'s parameters, as JSON values."""
    join_rows_stderr: float | None = None
    """Set if the count and the scaling were estimated from draws."""
    distance: str = "euclidean"
    trim_distance: float | None = None
    """Set if the fit set rows aside: those further than this from every centre."""
    iterations: int = 0
    """The steps of Lloyd's algorithm in the run that gave the centres, or 0 if that is not known."""
    csv: dict[str, Any] | None = None
    """The fields of `CsvOptions` that were set for the fit, if any."""

    @property
    def features(self) -> list[str]:
        """The names of the coordinates, which are the columns of `centers`."""
        return feature_names(self.inputs)

    @property
    def logged_centers(self) -> np.ndarray:
        """The centres, with the logarithm of each coordinate that was clustered so."""
        return to_logs(self.inputs, self.centers)

    def spans(self) -> Iterator[tuple[Input, slice]]:
        """Yield each input with the slice of the coordinates (columns of `centers`) that belongs to it."""
        start = 0
        for each in self.inputs:
            stop = start + len(each.features)
            yield each, slice(start, stop)
            start = stop
