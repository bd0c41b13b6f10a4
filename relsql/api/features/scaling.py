"""What is subtracted from each coordinate, and what it is divided by."""

from dataclasses import dataclass

import numpy as np

from relsql.api.features.named import feature_weights
from relsql.api.features.options import FeatureOptions
from relsql.errors import DataError
from relsql.sumprod.statistics.moments import LARGEST_VALUE
from relsql.sumprod.statistics.summary import JoinSummary

# A feature whose deviation is within this many units in the last place of its mean varies only by rounding
# error, which scaling would blow up to look like a signal.
_NOISE_ULPS = 64
# Whole numbers near 1e15 also differ only in their last bits, so a larger deviation than this is always real.
_LARGEST_NOISE = 0.01


@dataclass(frozen=True)
class Scaling:
    """A coordinate x is clustered as (x − mean) / std. A feature weight divides `std`, so 0 makes it inf."""

    mean: np.ndarray
    std: np.ndarray
    is_noise: np.ndarray
    """Whether the coordinate varies only by rounding error, and is treated as constant."""


def scaling(summary: JoinSummary, options: FeatureOptions) -> Scaling:
    """Choose the scaling for a fit."""
    mean, deviation, reach, numeric = summary.coordinates()
    scaled = numeric & (options.scale == "standard")
    noise = deviation <= np.minimum(_NOISE_ULPS * np.spacing(abs(mean)), _LARGEST_NOISE)
    by_feature = feature_weights(options.feature_weights, summary.features)
    names = [name for name in by_feature for _ in summary.categories.get(name, [None])]
    weights = np.array([by_feature[name] for name in names])
    with np.errstate(divide="ignore"):
        std = np.where(scaled & ~noise, deviation, 1.0) / weights
    sizes = (abs(mean) + reach) / std
    for axis in np.flatnonzero(
        (weights != 1) & (sizes > 0) & (sizes.clip(1 / LARGEST_VALUE, LARGEST_VALUE) != sizes)
    ):
        raise DataError(
            f'With its feature weight, the squares of "{names[axis]}" would overflow or vanish. '
            "Give it a weight nearer to 1."
        )
    centred = scaled & (options.distance != "cosine")
    return Scaling(np.where(centred, mean, 0.0), std, scaled & noise & (deviation > 0))
