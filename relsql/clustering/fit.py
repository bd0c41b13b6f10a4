"""The steps of a fit, in order: seed, weight a coreset, solve k-means on it, refine, and measure."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from relsql.clustering.balls import ball_weights
from relsql.clustering.coreset import Weighted
from relsql.clustering.distance import squared
from relsql.clustering.measuring import measure_untrimmed
from relsql.clustering.metric import Metric
from relsql.clustering.population import Population
from relsql.clustering.problem import Problem, Solution
from relsql.clustering.solving.solver import Solved, Solver
from relsql.clustering.training_sample import Settings, TrainingSample, gather
from relsql.rounding import steady

if TYPE_CHECKING:
    from relsql.clustering.trimming.fit import TrimmedFit

Progress = Callable[[str, float], None]
"""A callback that is given the name of each step as it starts, and the share of the fit that is done."""

_DONE_AT_DRAWING, _DONE_AT_WEIGHTING, _DONE_AT_SOLVING = 0.4, 0.6, 0.7  # rough shares, for the progress bar
_SAME_CENTRE = 1e-28  # a squared distance below this share of a centre's squared length is rounding error


def fit(
    population: Population,
    problem: Problem,
    rng: np.random.Generator,
    *,
    progress: Progress,
    background_task: Callable[[], None],
) -> list[Solution]:
    """Cluster the population once for each k of the problem. All values of k share one sample.

    `background_task` runs on a second thread while the centres are solved, since the engine is idle then.
    """
    progress("Drawing rows", _DONE_AT_DRAWING)
    steps = (
        _trimmed_fit(population, problem, rng)
        if problem.settings.trim
        else _PlainFit(population, problem, rng, progress)
    )
    with ThreadPoolExecutor(1) as executor:
        background = executor.submit(background_task)
        solved: list[Any] = []
        for position, k in enumerate(problem.ks):
            done = _DONE_AT_SOLVING + (1 - _DONE_AT_SOLVING) * position / len(problem.ks)
            progress(f"Solving for k = {k}", done)
            found = steps.solve(k, rng)
            while problem.initial_centres is None and (fewer := _fewer_clusters(found.centres, population)):
                found = steps.solve(fewer, rng)
            solved.append(found)
        background.result()
    return [steps.measure(each, rng) for each in solved]


def build_coreset(population: Population, problem: Problem, rng: np.random.Generator) -> Weighted:
    """Build a coreset for the largest k, at the full size that it needs when no refinement follows."""
    k, settings = max(problem.ks), replace(problem.settings, refine=False)
    if settings.trim:
        return _trimmed_fit(population, problem, rng).coreset(k, rng)
    return _weigh_seeds(population, gather(population, k, settings, rng), settings, rng)


def _trimmed_fit(population: Population, problem: Problem, rng: np.random.Generator) -> "TrimmedFit":
    from relsql.clustering.trimming.fit import TrimmedFit  # late, to keep start-up short

    return TrimmedFit(population, problem, rng)


class _PlainFit:
    """The steps of a fit that keeps every row. Making one fetches the rows, and weights the coreset."""

    def __init__(
        self, population: Population, problem: Problem, rng: np.random.Generator, progress: Progress
    ) -> None:
        settings, start, mean = problem.settings, problem.initial_centres, population.mean
        self._population, self._metric = population, Metric(np.ones(len(mean)), settings.spherical)
        training = gather(population, max(problem.ks), settings, rng)
        progress("Weighting the coreset", _DONE_AT_WEIGHTING)
        coreset = _weigh_seeds(population, training, settings, rng)
        coreset = Weighted(coreset.points, steady(coreset.weights / population.mass))
        if settings.spherical:
            mean = training.sample.points.mean(training.sample.weights)
        start = None if start is None else self._metric.centres(start)
        self._solver = Solver(problem.ks, settings, start, training, coreset, mean)

    def solve(self, k: int, rng: np.random.Generator) -> Solved:
        """Find k centres, with no use of the engine."""
        solved = self._solver.solve(k, rng)
        if self._solver.initial_centres is not None:
            return solved
        return solved._replace(centres=self._metric.distinct(solved.centres))

    def measure(self, solved: Solved, rng: np.random.Generator) -> Solution:
        population, test_rows = self._population, self._solver.training.test_rows
        centres = population.representable(self._metric.restore(solved.centres, population.correction))
        estimate = measure_untrimmed(population, test_rows, centres, rng, self._metric)
        return Solution(centres, estimate, solved.iterations)


def _fewer_clusters(centres: np.ndarray, population: Population) -> int | None:
    """Count the distinct centres, if some differ only in features of weight 0. Otherwise return None.

    Those features have a tiny scale, so they split clusters once the others have no more distinct rows.
    """
    if population.correction.all():
        return None
    centres = centres[:, population.correction > 0]
    gaps = (squared(centres[:i] - each) > _SAME_CENTRE * squared(each) for i, each in enumerate(centres))
    count = sum(bool(is_apart.all()) for is_apart in gaps)
    return count if count < len(centres) else None


def _weigh_seeds(
    population: Population, training: TrainingSample, settings: Settings, rng: np.random.Generator
) -> Weighted:
    """Turn the k-means++ seeds into a coreset, by the paper's balls or by counting sampled rows."""
    if settings.balls:
        return ball_weights(population, training.seeds, settings.balls, rng)
    return training.coreset(settings, population.mass)
