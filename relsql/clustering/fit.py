"""The steps of a fit, in order: seed, weight a coreset, solve k-means on it, refine, and measure."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np

from relsql.clustering.balls import ball_weights
from relsql.clustering.coreset import Weighted, sampled_weights
from relsql.clustering.estimate import Estimate
from relsql.clustering.population import Population
from relsql.clustering.solving.solver import Solver
from relsql.clustering.training_sample import Settings, TrainingSample, gather, report
from relsql.rounding import steady

Progress = Callable[[str, float], None]
"""A callback that is given the name of each step as it starts, and the share of the fit that is done."""

_DONE_AT_DRAWING, _DONE_AT_WEIGHTING, _DONE_AT_SOLVING = 0.4, 0.6, 0.7  # rough shares, for the progress bar
_WEIGHTING_DRAWS = 30_000  # rough weights are enough for a coreset that only starts the refinement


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
    iterations: int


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
    solver = Solver(problem.ks, problem.settings, problem.initial_centres, training, coreset, population.mean)
    with ThreadPoolExecutor(1) as executor:
        background = executor.submit(background_task)
        solved = []
        for position, k in enumerate(problem.ks):
            done = _DONE_AT_SOLVING + (1 - _DONE_AT_SOLVING) * position / len(problem.ks)
            progress(f"Solving for k = {k}", done)
            solved.append(solver.solve(k, rng))
        background.result()
    solutions = []
    for each in solved:
        centres = population.representable(each.centres)
        solutions.append(
            Solution(centres, report(population, training.test_rows, centres, rng), each.iterations)
        )
    return solutions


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
