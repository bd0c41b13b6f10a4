"""What the driver does to fetched points before it measures their distances.

SQL can only scale each feature by itself. The length of a row reads all its tables, and the scaling of
`--trim` is not known until the centres are, so both are applied to the rows that were fetched or drawn.
"""

from dataclasses import dataclass, replace

import numpy as np

from relsql.clustering.distance import squared
from relsql.points import Points, unit

_SAME_DIRECTION = 1e-26  # a squared distance between unit vectors that is only rounding error


@dataclass(frozen=True)
class Metric:
    """Multiplies each coordinate by its factor, and then, if `spherical`, scales each point to length 1."""

    factors: np.ndarray
    spherical: bool = False
    markers: np.ndarray | None = None
    """For each coordinate, the value that stands for a missing one, or NaN. `mean` takes its place."""
    mean: np.ndarray | None = None

    def points(self, points: Points) -> Points:
        """Convert a population's points.

        Unit vectors have their categories written out as numbers, since each row gives them another height.

        >>> Metric(np.array([3.0, 1.0]), spherical=True).points(Points.of(np.array([[1.0, 4.0]]))).dense()
        array([[0.6, 0.8]])
        """
        if self.markers is not None and self.mean is not None:
            numeric = points.layout.numeric
            is_missing = points.numbers == self.markers[numeric, None]
            points = replace(points, numbers=np.where(is_missing, self.mean[numeric, None], points.numbers))
        if (self.factors != 1).any():
            points = points.scaled(self.factors)
        if not self.spherical:
            return points
        return Points.of(unit(points.dense() if points.layout.spans else points.numbers.T))

    def centres(self, centres: np.ndarray) -> np.ndarray:
        """Convert centres that are in a population's coordinates."""
        return unit(centres * self.factors) if self.spherical else centres * self.factors

    def restore(self, centres: np.ndarray, correction: np.ndarray) -> np.ndarray:
        """Undo `centres`. If `spherical`, the length is 1 once a population's `correction` is applied too."""
        if self.spherical:
            centres = centres / np.sqrt(squared(centres * correction))[:, None]
        return centres / self.factors

    def distinct(self, centres: np.ndarray) -> np.ndarray:
        """Drop centres that repeat a direction, which a fit gives if there are fewer directions than k."""
        if not self.spherical:
            return centres
        return centres[
            [(squared(centres[:i] - each) > _SAME_DIRECTION).all() for i, each in enumerate(centres)]
        ]

    def corrected(self, correction: np.ndarray) -> "Metric":
        """Return this metric with a population's `correction`, for measuring a result."""
        return replace(self, factors=self.factors * correction)
