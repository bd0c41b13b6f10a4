"""The main job: seed, weight, solve, refine, report."""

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


@dataclass(frozen=True)
class Solution:
    centres: np.ndarray
    estimate: Estimate


def fit(
    population: Population,
    ks: Sequence[int],
    settings: Settings,
    rng: np.random.Generator,
    progress: Progress,
    start: np.ndarray | None,
    meanwhile: Callable[[], None],
) -> list[Solution]:
    """One solution for each k, from one set of draws. `meanwhile` has the engine while numpy works."""
    progress("Drawing rows", 0.4)
    training = gather(population, max(ks), settings, rng)
    progress("Weighting the coreset", 0.6)
    coreset = _weigh(population, training, settings, rng)
    coreset = Weighted(coreset.points, steady(coreset.weights / population.mass))
    found = []
    with ThreadPoolExecutor(1) as background:
        errand = background.submit(meanwhile)
        for position, k in enumerate(ks):
            progress(f"Solving for k = {k}", 0.7 + 0.3 * position / len(ks))
            if start is not None:
                found.append(resume(training.sample if settings.refine else coreset, start, training.exact))
            elif k == 1:
                found.append(population.mean[None, :])
            else:
                found.append(_solve(training, coreset, k, settings, rng, one_of_many=len(ks) > 3))
        errand.result()
    return [
        Solution(centres, report(population, training.fresh, centres, rng))
        for centres in map(population.representable, found)
    ]


def build_coreset(population: Population, k: int, settings: Settings, rng: np.random.Generator) -> Weighted:
    settings = replace(settings, refine=False)
    return _weigh(population, gather(population, k, settings, rng), settings, rng)


def _weigh(
    population: Population, training: TrainingSample, settings: Settings, rng: np.random.Generator
) -> Weighted:
    if settings.balls:
        return ball_weights(population, training.seeds, settings.balls, rng)
    return sampled_weights(
        training.seeds, training.at_most(30_000) if settings.refine else training.sample, population.mass
    )


def _solve(
    training: TrainingSample,
    coreset: Weighted,
    k: int,
    settings: Settings,
    rng: np.random.Generator,
    one_of_many: bool,
) -> np.ndarray:
    """Each k of a long range gets half the starts and half the sample."""
    candidates = solve(coreset, k, int(np.clip(320 // k, 2, 24)) // (1 + one_of_many), rng)
    sample = training.at_most(len(training.sample) // (1 + one_of_many))
    if len(candidates[0]) < k:  # the coreset may have lost light points to a sampled weight of 0
        candidates = [plus_plus(sample.points, sample.weights, k, rng, candidates[0])]
    if settings.refine:
        return refine(sample, candidates, rng, training.exact)
    return resume(coreset, candidates[0], exact=True)
