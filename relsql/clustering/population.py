"""What the driver asks of the data. A join provides it in SQL; the driver never sees a table."""

from contextlib import AbstractContextManager
from typing import NamedTuple, Protocol

import numpy as np

Draws = tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]
"""Points in random order, the box or ball of each, and any other columns that were asked for."""


class Cells(NamedTuple):
    """Disjoint boxes lower ≤ x < upper that cover the space, each with a centre."""

    centres: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Proposal(Protocol):
    """With R(x) the squared distance from x to its cell's centre: each cell's Σ 1 and Σ R, both weighted."""

    @property
    def centres(self) -> np.ndarray: ...
    @property
    def mass(self) -> np.ndarray: ...
    @property
    def cost(self) -> np.ndarray: ...
    @property
    def farthest(self) -> float:
        """No row's R is greater."""

    def draw(self, base: np.ndarray, slope: float, rng: np.random.Generator) -> Draws:
        """Each row a Poisson number of times, of mean weight × (base[cell] + slope × R)."""


class Balls(Protocol):
    @property
    def work(self) -> int:
        """How many rows the engine holds for this."""

    def entries(self) -> dict[str, np.ndarray]:
        """Each centre's (`cell`) histogram: `n` rows at squared `distance`, or somewhat beyond it."""

    def draw(self, centres: np.ndarray, radii: np.ndarray, size: int, rng: np.random.Generator) -> Draws:
        """For each centre's index and squared radius, uniform draws from the entries within it."""


class Population(Protocol):
    rows: int
    mass: float
    mean: np.ndarray
    variance: np.ndarray
    correction: np.ndarray
    """Factors within 1e-6 of 1 that turn coordinates into the exact scale, in which costs are reported."""

    def representable(self, points: np.ndarray) -> np.ndarray:
        """As they will be in the user's units, where a large offset rounds them."""

    def listing(self) -> tuple[np.ndarray, np.ndarray]:
        """Every row, and its weight."""

    def propose(self, cells: Cells | None) -> AbstractContextManager[Proposal]:
        """None is one cell, about the mean."""

    def sketch(self, centres: np.ndarray, delta: float) -> AbstractContextManager[Balls]: ...


def first_rows(payloads: list[dict[str, np.ndarray]], size: int) -> dict[str, np.ndarray]:
    """Several batches of draws as one, with their NULLs still masked."""
    return {name: np.ma.concatenate([batch[name] for batch in payloads])[:size] for name in payloads[0]}
