"""Scale each number by the deviation of the kept rows, so that an outlier does not crush its column."""

from dataclasses import dataclass, replace

import numpy as np

from relsql.clustering.coreset import Weighted
from relsql.clustering.metric import Metric
from relsql.clustering.trimming.shares import keep

_NOISE = 1e-14  # a deviation below this share of its mean is rounding error
_ROUGH_POINTS = 2_001  # enough for a median and a quantile that only start the steps
_WIDEST_QUANTILE = 0.9  # far enough out to see a column's groups, and short of its outliers
_MOST_STEPS = 20  # each step can unmask one more layer of outliers
_SETTLED = 0.01  # the relative change of the factors at which the steps stop


@dataclass(frozen=True)
class Scaler:
    """Finds metrics under which the kept part of `sample` has the deviations `target`."""

    sample: Weighted
    markers: np.ndarray
    """As in `Metric`."""
    target: np.ndarray
    """0 for a coordinate whose scale is to stay as it is."""

    def of_kept(self, fractions: np.ndarray, previous: Metric) -> Metric:
        """Return the metric for these fractions of the points.

        A number that is constant in them keeps its `previous` factor, so that its outliers stay far.
        """
        assert previous.mean is not None
        kept = np.flatnonzero(fractions)
        points, shares = self.sample.points, (self.sample.weights * fractions)[kept]
        shares /= shares.sum()
        factors, mean = previous.factors.copy(), previous.mean.copy()
        for axis, column in zip(points.layout.numeric, points.numbers, strict=True):
            values = column[kept]
            present = shares * (values != self.markers[axis])
            if present.any():
                first = values[present.argmax()]
                mean[axis] = first + present @ (values - first) / present.sum()
                deviation = np.sqrt(present @ (values - mean[axis]) ** 2)
                if self.target[axis] and deviation > _NOISE * abs(mean[axis]):
                    factors[axis] = self.target[axis] / deviation
        return replace(previous, factors=factors, mean=mean)

    def about_mean(self, share: float) -> Metric:
        """Return the metric for all but the `share` of the points that is farthest from their mean."""
        metric, weights = self._rough(share), self.sample.weights
        for _ in range(_MOST_STEPS):
            assert metric.mean is not None
            costs = metric.points(self.sample.points).distances(metric.centres(metric.mean))
            previous, metric = metric, self.of_kept(keep(costs, weights, share).fractions, metric)
            if np.allclose(metric.factors, previous.factors, rtol=_SETTLED, atol=0):
                break
        return metric

    def _rough(self, share: float) -> Metric:
        """Return a metric from each number's median and a quantile, which no outlier can move."""
        points = self.sample.spread_out(_ROUGH_POINTS)
        quantile = np.clip(1 - 2 * share, 0.5, _WIDEST_QUANTILE)
        factors, mean = np.ones(points.layout.width), points.mean(np.ones(len(points)))
        for axis, column in zip(points.layout.numeric, points.numbers, strict=True):
            if len(values := column[column != self.markers[axis]]):
                mean[axis] = np.median(values)
                spread = np.quantile(abs(values - mean[axis]), quantile)
                if self.target[axis] and spread > _NOISE * abs(mean[axis]):
                    factors[axis] = self.target[axis] / spread
        return Metric(factors, False, None if np.isnan(self.markers).all() else self.markers, mean)
