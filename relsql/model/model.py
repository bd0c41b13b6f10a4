"""All that scoring needs, and the figures of the fit."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

InputKind = Literal["number", "boolean", "timestamp", "time", "interval", "category"]


@dataclass(frozen=True)
class Input:
    """One column of the query."""

    name: str
    kind: InputKind
    categories: tuple[str | None, ...] = ()
    fill: float | None = None
    """What stands in for a missing value. If None, such a row has no cluster."""

    @property
    def features(self) -> list[str]:
        if self.kind != "category":
            return [self.name]
        # The text NULL is quoted only where it must be told from the missing value.
        spelled: dict[str | None, str] = {None: "NULL", "NULL": "'NULL'"} if None in self.categories else {}
        return [f"{self.name}={spelled.get(value, value)}" for value in self.categories]


def feature_names(inputs: Iterable[Input]) -> list[str]:
    return [name for each in inputs for name in each.features]


@dataclass(frozen=True)
class Score:
    k: int
    inertia: float
    inertia_stderr: float
    silhouette: float | None
    davies_bouldin: float | None


@dataclass(frozen=True)
class Model:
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

    @property
    def features(self) -> list[str]:
        return feature_names(self.inputs)

    def spans(self) -> Iterator[tuple[Input, slice]]:
        """Each input, with its place among the features."""
        start = 0
        for each in self.inputs:
            yield each, slice(start, start := start + len(each.features))
