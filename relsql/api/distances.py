"""Questions about distance from given centres: histograms, balls, and draws away from them."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from relsql.api import checks
from relsql.api.aggregates import Arrays, By, grouping
from relsql.api.features.columns import clustered, output_terms
from relsql.api.features.options import FeatureOptions
from relsql.api.features.space import feature_space
from relsql.api.session import Session
from relsql.clustering.balls import inside_ball
from relsql.clustering.seeding import rejection
from relsql.errors import DataError, ParameterError, suggestion
from relsql.model.model import Element, Input, feature_names
from relsql.names import pair_names


@dataclass(frozen=True)
class Histogram:
    """How many of a join's rows lie within each squared distance of a point, from `Join.histogram`.

    A count is never too low, and is at most 1 + delta times the true one.

    Attributes
    ----------
    radius_squared : ndarray
        Squared distances in scaled units, ascending.
    rows : ndarray
        `rows[i]` rows lie within `radius_squared[i]`.

    Examples
    --------
    >>> import duckdb, relsql
    >>> join = relsql.Join(duckdb.connect(), "SELECT x, y FROM range(4) a(x), range(3) b(y)")
    >>> histogram = join.histogram([0, 0], delta=0.01, scale="none")
    >>> histogram.radius_squared[:3].tolist(), histogram.rows[:3].tolist()
    ([0.0, 1.0, 2.0], [1.0, 3.0, 4.0])
    """

    radius_squared: np.ndarray
    rows: np.ndarray

    def count_within(self, radius_squared: float) -> float:
        """Count the rows within a squared distance of the point.

        Parameters
        ----------
        radius_squared : float
            The squared distance, in scaled units. Rows at just this distance count.

        Returns
        -------
        float
            At least the true count, and at most 1 + delta times that.

        Examples
        --------
        >>> import duckdb, relsql
        >>> join = relsql.Join(duckdb.connect(), "SELECT x, y FROM range(4) a(x), range(3) b(y)")
        >>> histogram = join.histogram([0, 0], delta=0.01, scale="none")
        >>> histogram.count_within(2.5)
        4.0
        """
        entries_within = np.searchsorted(self.radius_squared, radius_squared, side="right")
        return float(self.rows[entries_within - 1]) if entries_within else 0.0

    def radius_holding(self, rows: float) -> float:
        """Find the squared radius of a ball around the point that holds about so many rows.

        Parameters
        ----------
        rows : float
            The number of rows, at most the join's.

        Returns
        -------
        float
            A squared radius that holds at least rows / (1 + delta). Any smaller one holds under `rows`.

        Examples
        --------
        >>> import duckdb, relsql
        >>> join = relsql.Join(duckdb.connect(), "SELECT x, y FROM range(4) a(x), range(3) b(y)")
        >>> histogram = join.histogram([0, 0], delta=0.01, scale="none")
        >>> histogram.radius_holding(3)
        1.0
        """
        if not rows <= self.rows[-1]:
            raise ParameterError(f"No ball holds {rows:,} rows: there are {self.rows[-1]:,.0f} in all.")
        return float(self.radius_squared[np.searchsorted(self.rows, rows)])


@dataclass(frozen=True)
class DrawRequest:
    """How many rows to draw, with which random numbers, and whether to return their values as text."""

    size: int
    rng: np.random.Generator
    as_text: bool


@dataclass(frozen=True)
class Ball:
    """The rows within a squared distance of a point, and the accuracy of the sketch that finds them."""

    center: Any
    radius_squared: float
    delta: float


def histogram(
    session: Session, options: FeatureOptions, center: Any, delta: float, by: By
) -> Histogram | dict[tuple[Any, ...], Histogram]:
    """Sketch the rows' squared distances from `center`, for the whole join or for each group of `by`."""
    groups = grouping(session, by)
    _check_centre_early(session, options, center)
    space = feature_space(session, options, "A histogram", groups, exact_scale=True)
    centre = space.embed(_single_centre(center, space.features))
    with space.population.sketch(centre, delta, groups, drawable=False) as sketch:
        entries = sketch.entries()
    if not groups:
        return Histogram(entries["distance"], entries["n"].cumsum())
    starts = np.unique(entries["place"], return_index=True)[1]
    labels = zip(*(entries[name][starts].tolist() for name in groups), strict=True)
    distances, counts = (np.split(entries[name], starts[1:]) for name in ("distance", "n"))
    return {
        _hashable(label): Histogram(distance, count.cumsum())
        for label, distance, count in zip(labels, distances, counts, strict=True)
    }


def sample_ball(session: Session, options: FeatureOptions, ball: Ball, draws: DrawRequest) -> Arrays:
    """Draw uniform rows from a ball, or raise `DataError` if the ball is empty."""
    radius_squared = ball.radius_squared
    if not isinstance(radius_squared, Real) or not radius_squared >= 0:
        raise ParameterError(f"radius_squared must be a number from 0, not {radius_squared!r}.")
    _check_centre_early(session, options, ball.center)
    space = feature_space(
        session, options, "A ball", output_terms(session.features, draws.as_text), exact_scale=True
    )
    centre = space.embed(_single_centre(ball.center, space.features))
    with space.population.sketch(centre, ball.delta) as sketch:
        if not (rows := inside_ball(sketch, centre, float(radius_squared), draws.size, draws.rng)):
            nearest = sketch.entries()["distance"][0]
            raise DataError(
                f"The ball is empty: the nearest row is at squared distance {nearest:.6g}. Enlarge it."
            )
    return rows


def away_from(session: Session, options: FeatureOptions, centres: Any, draws: DrawRequest) -> Arrays:
    """Draw rows in proportion to their squared distance from the nearest of the user's centres."""
    if hasattr(centres, "_fitted"):  # a KMeans, whose module imports this one
        model = centres._fitted()
        options, centres = options.for_model(model), model.centers
    space = feature_space(
        session, options, "The distribution of --away-from", output_terms(session.features, draws.as_text)
    )
    if isinstance(centres, Mapping) or hasattr(centres, "columns"):
        centres = _by_name(centres, space.inputs)
    scaled_centres = space.embed(checks.centres(centres, space.features))
    spherical = options.distance == "cosine"
    return rejection.away_from(space.population, scaled_centres, draws.size, draws.rng, spherical)


def _hashable(label: Any) -> Any:
    """Convert a group's label to a dict key: a BLOB to bytes, and a list or a struct to a tuple."""
    if isinstance(label, np.ndarray):
        label = label.tolist()
    if isinstance(label, dict):
        label = list(label.items())
    if isinstance(label, list | tuple):
        return tuple(_hashable(part) for part in label)
    return bytes(label) if isinstance(label, bytearray) else label


def _by_name(table: Any, inputs: Sequence[Input]) -> list[Any]:
    """Read centres from a dict or data frame that has a column for each feature, in any order.

    The elements of an array may also be one column, as they are in a sample.
    """
    keys = {str(key): key for key in getattr(table, "columns", table)}
    elements = {each.name: each.element for each in inputs if each.element}
    features, arrays = feature_names(inputs), {each.column: each for each in elements.values()}
    column_of = pair_names([*features, *arrays], list(keys))
    matrices = {
        name: _matrix(table[keys[column_of[name]]], element)
        for name, element in arrays.items()
        if name in column_of
    }
    columns = []
    for feature in features:
        if feature in column_of:
            columns.append(np.atleast_1d(table[keys[column_of[feature]]]))
        elif (element := elements.get(feature)) and element.column in matrices:
            columns.append(matrices[element.column][:, element.position - 1])
        else:
            raise ParameterError(f'The centres have no column "{feature}". {suggestion(feature, keys)}')
    if len({len(column) for column in columns}) > 1:
        raise ParameterError("The centres' columns differ in length. Give each one value for each centre.")
    return list(zip(*columns, strict=True))


def _matrix(column: Any, element: Element) -> np.ndarray:
    """Convert the centres' column of arrays to a matrix with a row for each centre."""
    with suppress(TypeError, ValueError):
        matrix = np.atleast_2d(np.array(list(column), dtype=float))
        if matrix.shape[1:] == (element.length,):
            return matrix
    raise ParameterError(f'Each centre needs an array of {element.length:,} numbers for "{element.column}".')


def _single_centre(center: Any, features: Sequence[str]) -> np.ndarray:
    centres = checks.centres(center, features)
    if len(centres) > 1:
        raise ParameterError(f"Give one centre, not {len(centres)}.")
    return centres


def _check_centre_early(session: Session, options: FeatureOptions, center: Any) -> None:
    """Refuse a bad centre before any row is read. With text columns, its length is not yet known."""
    features = clustered(session, options)
    if all(feature.kind == "number" for feature in features):
        _single_centre(center, [feature.name for feature in features])
