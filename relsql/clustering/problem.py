"""What a fit is asked to do, and what it returns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from relsql.clustering.estimate import Estimate
from relsql.clustering.training_sample import Settings


@dataclass(frozen=True)
class Problem:
    """The k-means problem to solve: the numbers of clusters to try, and how to fit them."""

    ks: Sequence[int]
    settings: Settings
    initial_centres: np.ndarray | None = None
    """Centres to continue from, in the population's scaled coordinates. None starts from k-means++."""
    standardised: bool = False
    """Whether numbers were divided by their deviations, so that trimming must put the kept rows' in place."""


@dataclass(frozen=True)
class KeptScaling:
    """The scaling of the rows that a trimmed fit kept, in the population's scaled coordinates."""

    mean: np.ndarray
    stretch: np.ndarray
    """The factor by which each coordinate counts for more in a distance than it does in the population."""


@dataclass(frozen=True)
class Solution:
    """The centres found for one k, in the population's scaled coordinates, with their cost and sizes."""

    centres: np.ndarray
    estimate: Estimate
    iterations: int
    scaling: KeptScaling | None = None
