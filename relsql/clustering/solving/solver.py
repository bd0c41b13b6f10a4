"""Find the centres for each k of a fit, from the points that it holds in memory."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from relsql.clustering.coreset import Weighted
from relsql.clustering.distance import nearest
from relsql.clustering.seeding.plusplus import plus_plus
from relsql.clustering.solving.lloyd import Optimum, on_sphere
from relsql.clustering.solving.relocate import relocate
from relsql.clustering.solving.solve import refine, resume, solve
from relsql.clustering.training_sample import Settings, TrainingSample

_CENTRES_IN_ALL_STARTS = 320  # a start takes time in proportion to k, so k-means gets 320 / k of them
_FEWEST_STARTS, _MOST_STARTS = 2, 24  # enough to have a choice; and more would mostly repeat the same optima
_MOST_KS_AT_FULL_EFFORT = 3  # a longer range of k is a survey, which must stay quick
_MOST_RELOCATIONS = 5  # a relocated centre can empty another cluster, but seldom twice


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
        if self.initial_centres is not None:
            optimum = self._resume(self.initial_centres, rng)
        elif k == 1:
            centre = self.mean
            if self.settings.spherical:
                centre = on_sphere(centre, self.coreset.points.dense(0))
            return Solved(centre[None, :], 1)
        else:
            # The first attempt uses `rng` just as a default fit does, so further ones can only improve on it.
            generators = [rng, *rng.spawn(self.settings.n_init - 1)]
            optimum = self._cheapest([self._attempt(k, generator) for generator in generators])
        return Solved(optimum.centres, optimum.steps)

    @property
    def _fitted_points(self) -> Weighted:
        return self.training.sample if self.settings.refine else self.coreset

    def _attempt(self, k: int, rng: np.random.Generator) -> Optimum:
        """Solve k-means on the coreset from several starts, and refine the results on the sample if asked."""
        starts = int(np.clip(_CENTRES_IN_ALL_STARTS // k, _FEWEST_STARTS, _MOST_STARTS))
        sample_size, spherical = len(self.training.sample), self.settings.spherical
        if len(self.ks) > _MOST_KS_AT_FULL_EFFORT:
            starts, sample_size = starts // 2, sample_size // 2
        candidates = solve(self.coreset, k, starts, rng, spherical)
        sample = self.training.at_most(sample_size)
        if len(candidates[0]) < k:  # a seed that no draw was nearest to is missing from the coreset
            candidates = plus_plus(sample.points, sample.weights, k, rng, start=candidates[0])[None]
        if self.settings.refine:
            return refine(sample, candidates, rng, exact=self.training.exact, spherical=spherical)
        return resume(self.coreset, candidates[0], exact=True, spherical=spherical)

    def _cheapest(self, optima: list[Optimum]) -> Optimum:
        """Return the optimum of least cost, measured afresh, since a run's own is rounded and a step old."""
        if len(optima) == 1:
            return optima[0]
        rows = self._fitted_points
        return min(optima, key=lambda optimum: rows.weights @ nearest(rows.points, optimum.centres)[1])

    def _resume(self, centres: np.ndarray, rng: np.random.Generator) -> Optimum:
        """Continue from given centres. If asked, move those that get no rows, and continue again."""
        rows, exact, spherical = self._fitted_points, self.training.exact, self.settings.spherical
        optimum = resume(rows, centres, exact, spherical)
        for _ in range(_MOST_RELOCATIONS if self.settings.relocate else 0):
            moved = relocate(rows, optimum.centres, rng)
            if moved is None:
                break
            optimum = resume(rows, moved, exact, spherical)
        return optimum
