"""The interface between the clustering algorithm and the join, which implements it in SQL.

A *population* is the join's rows as weighted points in scaled coordinates. *Mass* is total weight, and *cost*
is a weighted sum of squared distances. A *draw* is one random row of the join.
"""

from contextlib import AbstractContextManager
from typing import NamedTuple, Protocol

import numpy as np

from relsql.points import Layout, Points

Draws = tuple[Points, np.ndarray, dict[str, np.ndarray]]
"""Drawn rows, in random order: their points, the index of the cell or ball that each came from, and their
*payload*, which is any other columns that the caller wants of them, by name."""


class Cells(NamedTuple):
    """A partition of the space into regions lower ≤ x < upper, each with a centre. Row i describes cell i."""

    centres: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class Proposal(Protocol):
    """The population divided into cells, ready to be drawn from: the proposal of rejection sampling.

    R(x) is the squared distance from a row x to the centre of its cell.
    """

    @property
    def centres(self) -> np.ndarray:
        """The centre of each cell."""

    @property
    def mass(self) -> np.ndarray:
        """The total weight of the rows in each cell."""

    @property
    def cost(self) -> np.ndarray:
        """The weighted sum of R over the rows in each cell."""

    @property
    def farthest(self) -> float:
        """An upper bound on R over all rows."""

    def draw(self, base: np.ndarray, slope: float, rng: np.random.Generator) -> Draws:
        """Draw every row a Poisson number of times, with a mean of its weight × (base[cell] + slope × R)."""


class Balls(Protocol):
    """Approximate histograms of the rows' distances from some centres, which can also draw rows.

    A *ball* is the rows within a given distance of a centre.
    """

    @property
    def work(self) -> int:
        """The number of rows in the temporary tables that the engine keeps for these histograms."""

    def entries(self) -> dict[str, np.ndarray]:
        """Return the histograms' buckets as columns, in order of distance for each centre.

        A bucket counts `n` rows whose squared distance from centre number `cell` is `distance` or a little
        more.
        """

    def draw(self, centres: np.ndarray, radii: np.ndarray, size: int, rng: np.random.Generator) -> Draws:
        """Draw `size` rows from each ball i, given by a centre's index `centres[i]` and a squared `radii[i]`.

        Draws are uniform over the buckets within the radius, so a few of them lie outside the true ball.
        """


class Population(Protocol):
    """The join's rows as weighted points: their number, mass, mean and variance, and ways to draw them."""

    rows: int
    rows_stderr: float | None
    """Set if `rows` is an estimate. The population is then only a weighted sample of the join, which
    `listing` gives in random order."""
    mass: float
    layout: Layout
    mean: np.ndarray
    variance: np.ndarray
    correction: np.ndarray
    """A factor for each coordinate, within 1e-6 of 1. Points are scaled by rounded standard deviations, so
    that a seed gives the same model on every run. Multiplying by the factors undoes that rounding, for
    reported costs. A feature of weight 0 has a negligible scale, and the factor 0."""

    @property
    def markers(self) -> np.ndarray:
        """For each coordinate, the value that stands for a missing one, or NaN if none is missing."""

    def rescaled(self, factors: np.ndarray, fills: np.ndarray | None) -> "Population":
        """Return the same rows with each coordinate multiplied by a factor, which is 1 for categories.

        Missing values move to very near the point `fills`, if it is given, where no real value is likely
        to be. Then `markers` tells them apart.
        """

    def representable(self, points: np.ndarray) -> np.ndarray:
        """Round points as converting them to the user's units will, which matters if the mean is large."""

    def listing(self, most: int | None = None) -> tuple[Points, np.ndarray]:
        """Fetch the points and weights of all rows, or the first `most`. The join must be small."""

    def propose(self, cells: Cells | None) -> AbstractContextManager[Proposal]:
        """Measure the rows in each cell, ready for drawing. None means one cell, centred on the mean."""

    def sketch(self, centres: np.ndarray, delta: float) -> AbstractContextManager[Balls]:
        """Build each centre's histogram of distances. It overcounts a ball by at most a factor 1 + delta."""


class Superset(Population, Protocol):
    """More rows than the query has, of which only the draws that pass its conditions are kept."""

    passed: int
    """How many draws of the last pool passed."""

    def draws_needed(self, wanted: int) -> int:
        """The size of pool in which `wanted` draws would pass. Raises an error if almost none do."""


def first_rows(payloads: list[dict[str, np.ndarray]], size: int) -> dict[str, np.ndarray]:
    """Concatenate batches of named columns and keep the first `size` rows. Masked values (NULLs) stay masked.

    >>> first_rows([{"x": np.array([1, 2])}, {"x": np.array([3, 4])}], 3)["x"].tolist()
    [1, 2, 3]
    """
    return {name: np.ma.concatenate([batch[name] for batch in payloads])[:size] for name in payloads[0]}
