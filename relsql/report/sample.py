"""The weighted rows from which the report's tables and charts are computed, each with its cluster."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from relsql.clustering.coreset import Weighted
from relsql.model.batches import BatchLabeller
from relsql.model.model import Model, to_logs
from relsql.points import Layout, Points, unit


@dataclass(frozen=True)
class Spread:
    """Each coordinate's mean and standard deviation. A category has only a mean, which is its share."""

    mean: np.ndarray
    deviation: np.ndarray

    @classmethod
    def of(cls, points: Points, shares: np.ndarray) -> "Spread":
        # The mean is measured from one of the rows, which gives a constant a deviation of exactly 0.
        mean, numeric = points.mean(shares), points.layout.numeric
        deviation = np.zeros(len(mean))
        deviation[numeric] = np.sqrt((points.numbers - mean[numeric, None]) ** 2 @ shares)
        return cls(mean, deviation)


@dataclass(frozen=True)
class Sample:
    """Rows of the join in the user's units, with each row's cluster and its distance from that centre."""

    model: Model
    points: Points
    shares: np.ndarray
    """The share of the join that each row stands for. Far rows are oversampled, so every mean needs these."""
    clusters: np.ndarray
    distances: np.ndarray

    @cached_property
    def logged(self) -> Points:
        """The rows, with the logarithm of each number that was clustered so."""
        numeric = [each for each in self.model.inputs if not each.categories]
        if not any(each.log for each in numeric):
            return self.points
        return replace(self.points, numbers=to_logs(numeric, self.points.numbers.T).T)

    @cached_property
    def spread(self) -> Spread:
        """That of the `logged` rows."""
        return Spread.of(self.logged, self.shares)

    def scaled(self, points: np.ndarray) -> np.ndarray:
        """Convert points in the user's units to the coordinates in which distances are measured."""
        logged = to_logs(self.model.inputs, points)
        if self.model.distance != "cosine":
            return (logged - self.spread.mean) / self.model.std
        return unit(logged / self.model.std)

    @cached_property
    def scaled_centres(self) -> np.ndarray:
        """The centres in those coordinates, each amid its rows.

        Under cosine a centre has length 1, and so lies beyond the mean of its rows. It is shortened to that.
        """
        centres = self.scaled(self.model.centers)
        if self.model.distance != "cosine":
            return centres
        mean_squares = np.bincount(self.clusters, self.shares_of_cluster * self.distances**2, len(centres))
        return centres * (1 - mean_squares / 2)[:, None]

    @cached_property
    def shares_of_cluster(self) -> np.ndarray:
        """The share of its own cluster that each row stands for."""
        return self.shares / np.bincount(self.clusters, self.shares)[self.clusters]

    def precision(self, point: np.ndarray) -> np.ndarray:
        """Return what one standard deviation is in the user's units, near a point, for each coordinate."""
        logged = [each.log for each in self.model.inputs for _ in each.features]
        return self.spread.deviation * np.where(logged, 1 + abs(point), 1.0)


def labelled(model: Model, rows: Weighted) -> Sample:
    """Assign weighted rows to the model's centres."""
    rows = rows.without_zeros()
    layout = Layout(len(model.features), [span for each, span in model.spans() if each.categories])
    points = replace(rows.points, layout=layout)
    numbers, codes = iter(points.numbers), iter(points.codes - layout.first_codes[:, None])
    labels = BatchLabeller(model)([next(codes if each.categories else numbers) for each in model.inputs])
    clusters, distances = np.ma.getdata(labels["cluster"]), np.ma.getdata(labels["distance"])
    return Sample(model, points, rows.weights / rows.weights.sum(), clusters, distances)
