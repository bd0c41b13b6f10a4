"""The steps of a fit, in order: seed, weight a coreset, solve k-means on it, refine, and measure."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np

from relsql.clustering.balls import ball_weights
from relsql.clustering.coreset import Weighted, sampled_weights
from relsql.clustering.estimate import Estimate
from relsql.clustering.population import Population
from relsql.clustering.seeding.plusplus import plus_plus
from relsql.clustering.solving.solve import refine, resume, solve
from relsql.clustering.training_sample import Settings, TrainingSample, gather, report
from relsql.rounding import steady

Progress = Callable[[str, float], None]
"""A callback that is given the name of each step as it starts, and the share of the fit that is done."""

_DONE_AT_DRAWING, _DONE_AT_WEIGHTING, _DONE_AT_SOLVING = 0.4, 0.6, 0.7  # rough shares, for the progress bar
_WEIGHTING_DRAWS = 30_000  # rough weights are enough for a coreset that only starts the refinement
_CENTRES_IN_ALL_STARTS = 320  # a start takes time in proportion to k, so k-means gets 320 / k of them
_FEWEST_STARTS, _MOST_STARTS = 2, 24  # enough to have a choice; and more would mostly repeat the same optima
_MOST_KS_AT_FULL_EFFORT = 3  # a longer range of k is a search, which must stay quick


@dataclass(frozen=True)
class Problem:
    """The k-means problem to solve: the numbers of clusters to try, and how to fit them."""

    ks: Sequence[int]
    settings: Settings
    initial_centres: np.ndarray | None = None
    """Centres to continue from, in the population's scaled coordinates. None starts from k-means++."""


@dataclass(frozen=True)
class Solution:
    """The centres found for one k, in scaled coordinates, with their cost and cluster sizes."""

    centres: np.ndarray
    estimate: Estimate


def fit(
    population: Population,
    problem: Problem,
    rng: np.random.Generator,
    *,
    progress: Progress,
    background_task: Callable[[], None],
) -> list[Solution]:
    """Cluster the population once for each k of the problem. All values of k share one sample and coreset.

    `background_task` runs on a second thread while the centres are solved, since the engine is idle then.
    """
    progress("Drawing rows", _DONE_AT_DRAWING)
    training = gather(population, max(problem.ks), problem.settings, rng)
    progress("Weighting the coreset", _DONE_AT_WEIGHTING)
    coreset = _weigh_seeds(population, training, problem.settings, rng)
    coreset = Weighted(coreset.points, steady(coreset.weights / population.mass))
    solver = _Solver(problem, training, coreset, population.mean)
    with ThreadPoolExecutor(1) as executor:
        background = executor.submit(background_task)
        centres_by_k = []
        for position, k in enumerate(problem.ks):
            done = _DONE_AT_SOLVING + (1 - _DONE_AT_SOLVING) * position / len(problem.ks)
            progress(f"Solving for k = {k}", done)
            centres_by_k.append(solver.centres(k, rng))
        background.result()
    return [
        Solution(centres, report(population, training.test_rows, centres, rng))
        for centres in map(population.representable, centres_by_k)
    ]


def build_coreset(population: Population, k: int, settings: Settings, rng: np.random.Generator) -> Weighted:
    """Build a coreset for k clusters, at the full size that it needs when no refinement follows."""
    settings = replace(settings, refine=False)
    training = gather(population, k, settings, rng)
    return _weigh_seeds(population, training, settings, rng)


def _weigh_seeds(
    population: Population, training: TrainingSample, settings: Settings, rng: np.random.Generator
) -> Weighted:
    """Turn the k-means++ seeds into a coreset, by the paper's balls or by counting sampled rows."""
    if settings.balls:
        return ball_weights(population, training.seeds, settings.balls, rng)
    sample = training.at_most(_WEIGHTING_DRAWS) if settings.refine else training.sample
    return sampled_weights(training.seeds, sample, population.mass)


@dataclass(frozen=True)
class _Solver:
    """Finds the centres for any k from points that are in memory, with no use of the engine."""

    problem: Problem
    training: TrainingSample
    coreset: Weighted
    mean: np.ndarray

    def centres(self, k: int, rng: np.random.Generator) -> np.ndarray:
        if self.problem.initial_centres is not None:
            points = self.training.sample if self.problem.settings.refine else self.coreset
            return resume(points, self.problem.initial_centres, self.training.exact)
        if k == 1:
            return self.mean[None, :]
        return self._best_of_many_starts(k, rng)

    def _best_of_many_starts(self, k: int, rng: np.random.Generator) -> np.ndarray:
        """Solve k-means on the coreset from several starts, and refine the results on the sample if asked."""
        starts = int(np.clip(_CENTRES_IN_ALL_STARTS // k, _FEWEST_STARTS, _MOST_STARTS))
        sample_size = len(self.training.sample)
        if len(self.problem.ks) > _MOST_KS_AT_FULL_EFFORT:
            starts, sample_size = starts // 2, sample_size // 2
        candidates = solve(self.coreset, k, starts, rng)
        sample = self.training.at_most(sample_size)
        if len(candidates[0]) < k:  # a seed that no draw was nearest to is missing from the coreset
            candidates = plus_plus(sample.points, sample.weights, k, rng, start=candidates[0])[None]
        if self.problem.settings.refine:
            return refine(sample, candidates, rng, self.training.exact)
        return resume(self.coreset, candidates[0], exact=True)
