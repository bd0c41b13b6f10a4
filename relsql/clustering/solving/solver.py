"""Find the centres for each k of a fit, from the points that it holds in memory."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from relsql.clustering.coreset import Weighted
from relsql.clustering.seeding.plusplus import plus_plus
from relsql.clustering.solving.lloyd import Optimum, on_sphere
from relsql.clustering.solving.solve import refine, resume, solve
from relsql.clustering.training_sample import Settings, TrainingSample

_CENTRES_IN_ALL_STARTS = 320  # a start takes time in proportion to k, so k-means gets 320 / k of them
_FEWEST_STARTS, _MOST_STARTS = 2, 24  # enough to have a choice; and more would mostly repeat the same optima
_MOST_KS_AT_FULL_EFFORT = 3  # a longer range of k is a search, which must stay quick


class Solved(NamedTuple):
    centres: np.ndarray
    iterations: int
    """The steps of Lloyd's algorithm in the last run that gave the centres."""


@dataclass(frozen=True)
class Solver:
    """Finds the centres for any k from points that are in memory, with no use of the engine."""

    ks: Sequence[int]
    settings: Settings
    initial_centres: np.ndarray | None
    training: TrainingSample
    coreset: Weighted
    mean: np.ndarray

    def solve(self, k: int, rng: np.random.Generator) -> Solved:
        spherical = self.settings.spherical
        if self.initial_centres is not None:
            points = self.training.sample if self.settings.refine else self.coreset
            optimum = resume(points, self.initial_centres, self.training.exact, spherical)
        elif k == 1:
            centre = on_sphere(self.mean, self.coreset.points.dense(0)) if spherical else self.mean
            return Solved(centre[None, :], 1)
        else:
            optimum = self._best_of_many_starts(k, rng)
        return Solved(optimum.centres, optimum.steps)

    def _best_of_many_starts(self, k: int, rng: np.random.Generator) -> Optimum:
        """Solve k-means on the coreset from several starts, and refine the results on the sample if asked."""
        starts = int(np.clip(_CENTRES_IN_ALL_STARTS // k, _FEWEST_STARTS, _MOST_STARTS))
        sample_size = len(self.training.sample)
        if len(self.ks) > _MOST_KS_AT_FULL_EFFORT:
            starts, sample_size = starts // 2, sample_size // 2
        candidates = solve(self.coreset, k, starts, rng, self.settings.spherical)
        sample = self.training.at_most(sample_size)
        if len(candidates[0]) < k:  # a seed that no draw was nearest to is missing from the coreset
            candidates = plus_plus(sample.points, sample.weights, k, rng, start=candidates[0])[None]
        if self.settings.refine:
            return refine(sample, candidates, rng, self.training.exact, self.settings.spherical)
        return resume(self.coreset, candidates[0], exact=True, spherical=self.settings.spherical)
