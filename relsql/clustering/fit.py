"""The main job: seed, weight, solve, refine, report."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np

from relsql.clustering.balls import ball_weights
from relsql.clustering.coreset import Weighted, sampled_weights
from relsql.clustering.estimate import Estimate
from relsql.clustering.evidence import Evidence, Settings, gather, report
from relsql.clustering.plusplus import plus_plus
from relsql.clustering.population import Population
from relsql.clustering.solve import refine, resume, solve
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
    evidence = gather(population, max(ks), settings, rng)
    progress("Weighting the coreset", 0.6)
    coreset = _weigh(population, evidence, settings, rng)
    coreset = Weighted(coreset.points, steady(coreset.weights / population.mass))
    found = []
    with ThreadPoolExecutor(1) as background:
        errand = background.submit(meanwhile)
        for position, k in enumerate(ks):
            progress(f"Solving for k = {k}", 0.7 + 0.3 * position / len(ks))
            if start is not None:
                found.append(resume(evidence.sample if settings.refine else coreset, start, evidence.exact))
            elif k == 1:
                found.append(population.mean[None, :])
            else:
                found.append(_solve(evidence, coreset, k, settings, rng, one_of_many=len(ks) > 3))
        errand.result()
    return [
        Solution(centres, report(population, evidence.fresh, centres, rng))
        for centres in map(population.representable, found)
    ]


def build_coreset(population: Population, k: int, settings: Settings, rng: np.random.Generator) -> Weighted:
    settings = replace(settings, refine=False)
    return _weigh(population, gather(population, k, settings, rng), settings, rng)


def _weigh(
    population: Population, evidence: Evidence, settings: Settings, rng: np.random.Generator
) -> Weighted:
    if settings.balls:
        return ball_weights(population, evidence.seeds, settings.balls, rng)
    return sampled_weights(
        evidence.seeds, evidence.at_most(30_000) if settings.refine else evidence.sample, population.mass
    )


def _solve(
    evidence: Evidence,
    coreset: Weighted,
    k: int,
    settings: Settings,
    rng: np.random.Generator,
    one_of_many: bool,
) -> np.ndarray:
    """Each k of a long range gets half the starts and half the sample."""
    candidates = solve(coreset, k, int(np.clip(320 // k, 2, 24)) // (1 + one_of_many), rng)
    sample = evidence.at_most(len(evidence.sample) // (1 + one_of_many))
    if len(candidates[0]) < k:  # the coreset may have lost light points to a sampled weight of 0
        candidates = [plus_plus(sample.points, sample.weights, k, rng, candidates[0])]
    if settings.refine:
        return refine(sample, candidates, rng, evidence.exact)
    return resume(coreset, candidates[0], exact=True)
