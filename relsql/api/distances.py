"""Questions about distance from given centres: histograms, balls, and draws away from them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from relsql.api import checks
from relsql.api.aggregates import Arrays, By, grouping
from relsql.api.session import FeatureOptions, Session, written
from relsql.clustering.balls import inside_ball
from relsql.clustering.seeding import rejection
from relsql.errors import DataError, ParameterError, suggestion
from relsql.query.spec import Term


@dataclass(frozen=True)
class Histogram:
    """`rows[i]` rows lie within `radius_squared[i]`, in scaled units. Counts are never too low."""

    radius_squared: np.ndarray
    rows: np.ndarray

    def count_within(self, radius_squared: float) -> float:
        """Between the true count and 1 + delta times it."""
        lines = np.searchsorted(self.radius_squared, radius_squared, side="right")
        return float(self.rows[lines - 1]) if lines else 0.0

    def radius_holding(self, rows: float) -> float:
        """A squared radius that holds rows / (1 + delta) or more. Any smaller one holds under `rows`."""
        if not rows <= self.rows[-1]:
            raise ParameterError(f"No ball holds {rows:,} rows: there are {self.rows[-1]:,.0f} in all.")
        return float(self.radius_squared[np.searchsorted(self.rows, rows)])


def histogram(
    session: Session, options: FeatureOptions, center: Any, delta: float, by: By
) -> Histogram | dict[tuple[Any, ...], Histogram]:
    groups = grouping(session, by)
    _check_early(session, center)
    points = session.feature_space(options, exact=True)
    with points.population.sketch(
        points.population.embed(_one(center, points.features)), delta, groups, drawable=False
    ) as balls:
        entries = balls.entries()
    if not groups:
        return Histogram(entries["distance"], entries["n"].cumsum())
    lines: dict[tuple[Any, ...], list[int]] = {}
    for line, key in enumerate(zip(*(entries[name].tolist() for name in groups), strict=True)):
        lines.setdefault(key, []).append(line)
    return {
        key: Histogram(entries["distance"][mine], entries["n"][mine].cumsum()) for key, mine in lines.items()
    }


def ball(
    session: Session,
    options: FeatureOptions,
    center: Any,
    radius: float,
    delta: float,
    size: int,
    rng: np.random.Generator,
) -> Arrays:
    if not isinstance(radius, Real) or not radius >= 0:
        raise ParameterError(f"radius_squared must be a number from 0, not {radius!r}.")
    _check_early(session, center)
    points = session.feature_space(options, written(session.features, as_text=False), exact=True)
    centre = points.population.embed(_one(center, points.features))
    with points.population.sketch(centre, delta) as balls:
        if not (rows := inside_ball(balls, centre, float(radius), size, rng)):
            nearest = balls.entries()["distance"][0]
            raise DataError(
                f"The ball is empty: the nearest row is at squared distance {nearest:.6g}. Enlarge it."
            )
    return rows


def away_from(
    session: Session,
    options: FeatureOptions,
    centres: Any,
    values: Mapping[str, Term],
    size: int,
    rng: np.random.Generator,
) -> Arrays:
    if hasattr(centres, "_fitted"):
        model = centres._fitted()
        options, centres = options.through(model), model.centers
    points = session.feature_space(options, values)
    if isinstance(centres, Mapping) or hasattr(centres, "columns"):
        centres = _by_name(centres, points.features)
    return rejection.away_from(
        points.population, points.population.embed(checks.centres(centres, points.features)), size, rng
    )


def _by_name(table: Any, features: Sequence[str]) -> list[Any]:
    exact = {str(name): name for name in getattr(table, "columns", table)}
    # Case is ignored, except where it alone tells two features apart, as in kind=a and kind=A.
    spare = {text.lower(): name for text, name in exact.items() if text not in features}
    names = {feature: exact.get(feature, spare.get(feature.lower())) for feature in features}
    for feature in features:
        if names[feature] is None:
            raise ParameterError(f'The centres have no column "{feature}". {suggestion(feature, exact)}')
    return list(zip(*(np.atleast_1d(table[names[feature]]) for feature in features), strict=True))


def _one(center: Any, features: Sequence[str]) -> np.ndarray:
    centres = checks.centres(center, features)
    if len(centres) > 1:
        raise ParameterError(f"Give one centre, not {len(centres)}.")
    return centres


def _check_early(session: Session, center: Any) -> None:
    """Without categories, the number of features is known before any row is read."""
    if all(feature.kind == "number" for feature in session.features):
        _one(center, [feature.name for feature in session.features])
