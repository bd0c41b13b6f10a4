"""The main job: seed, weight, solve, refine, report."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from relsql.clustering import coreset as coresets
from relsql.clustering.balls import BallSettings, ball_weights
from relsql.clustering.coreset import Weighted
from relsql.clustering.estimate import Estimate, estimate
from relsql.clustering.plusplus import plus_plus
from relsql.clustering.pool import MOST_ROUNDS, Pool, draw_pool, least_acceptance
from relsql.clustering.population import Population
from relsql.clustering.seeding import seed
from relsql.clustering.solve import refine, resume, solve
from relsql.rounding import steady

LISTED_ROWS = 100_000  # a join this small is its own best sample
_MOST_VALUES = 40_000_000  # coordinates of one pool
_RELATIVE_ERROR = 0.005  # aimed at for the reported cost

Progress = Callable[[str, float], None]


@dataclass(frozen=True)
class Settings:
    balls: BallSettings | None = None
    refine: bool = True
    coreset_size: int | None = None
    sample_size: int | None = None
    """If set, even a small join is sampled."""


@dataclass(frozen=True)
class Solution:
    centres: np.ndarray
    estimate: Estimate


@dataclass(frozen=True)
class _Evidence:
    seeds: np.ndarray
    sample: Weighted
    fresh: Pool | Weighted
    """What to report from: draws that took no part in the fit, or all the rows."""


def fit(
    population: Population,
    ks: Sequence[int],
    settings: Settings,
    rng: np.random.Generator,
    progress: Progress,
    start: np.ndarray | None = None,
) -> list[Solution]:
    """One solution for each k, all from one coreset and one sample."""
    progress("Drawing rows", 0.4)
    evidence = _gather(population, max(ks), settings, rng, all_seeds=not settings.refine)
    exact = isinstance(evidence.fresh, Weighted)
    progress("Weighting the coreset", 0.6)
    coreset = _weigh(population, evidence, settings, rng)
    coreset = Weighted(coreset.points, steady(coreset.weights / population.mass))
    solutions = []
    for position, k in enumerate(ks):
        progress(f"Solving for k = {k}", 0.7 + 0.3 * position / len(ks))
        if start is not None:
            centres = resume(
                evidence.sample if settings.refine else coreset, start, exact or not settings.refine
            )
        elif k == 1:
            centres = population.mean[None, :]
        else:
            candidates = solve(coreset, k, _restarts(k, ks), rng)
            if len(candidates[0]) < k:  # the coreset may have lost light points to a sampled weight of 0
                candidates = [
                    plus_plus(evidence.sample.points, evidence.sample.weights, k, rng, candidates[0])
                ]
            if settings.refine:
                centres = refine(evidence.sample, candidates, rng, exact)
            else:
                centres = resume(coreset, candidates[0], exact=True)
        solutions.append(Solution(centres, _report(population, evidence.fresh, centres, rng)))
    return solutions


def build_coreset(population: Population, k: int, settings: Settings, rng: np.random.Generator) -> Weighted:
    return _weigh(population, _gather(population, k, settings, rng, all_seeds=True), settings, rng)


def assess(
    population: Population, centres: np.ndarray, rng: np.random.Generator
) -> tuple[Estimate, Pool | Weighted]:
    """How given centres fit the population, and the rows that say so."""
    if _is_small(population, Settings()):
        rows = _distinct_rows(population)
        return estimate(rows, centres, population.correction), rows
    size = _pool_size(population, len(centres), Settings())
    pool = draw_pool(population, None, size, rng)
    for _ in range(MOST_ROUNDS):
        if pool.acceptance(centres) >= least_acceptance(size) or not (cells := pool.better_cells(centres)):
            break
        pool = draw_pool(population, cells, size, rng)
    return _report(population, pool, centres, rng), pool


def _gather(
    population: Population, k: int, settings: Settings, rng: np.random.Generator, all_seeds: bool
) -> _Evidence:
    if _is_small(population, settings):
        rows = _distinct_rows(population)
        count = settings.coreset_size or coresets.default_size(k, len(rows), not all_seeds)
        return _Evidence(plus_plus(rows.points, rows.weights, count, rng), rows, rows)
    count = settings.coreset_size or coresets.default_size(k, population.rows, not all_seeds)
    seeded = seed(population, k, count, _pool_size(population, k, settings), rng, all_seeds)
    return _Evidence(seeded.centres, Weighted(seeded.pool.points, seeded.pool.steady_weights), seeded.fresh)


def _weigh(
    population: Population, evidence: _Evidence, settings: Settings, rng: np.random.Generator
) -> Weighted:
    if settings.balls:
        return ball_weights(population, evidence.seeds, settings.balls, rng)
    sample = evidence.sample
    if settings.refine and isinstance(evidence.fresh, Pool):  # only a start: a part of the pool will do
        sample = Weighted(sample.points[:40_000], sample.weights[:40_000])
    return coresets.sampled_weights(
        evidence.seeds, Weighted(sample.points, sample.weights * (population.mass / sample.weights.sum()))
    )


def _report(
    population: Population, fresh: Pool | Weighted, centres: np.ndarray, rng: np.random.Generator
) -> Estimate:
    """Heavy tails can leave the estimate vague. Then a larger pool is drawn, and it alone is used."""
    if len(centres) == 1 and isinstance(fresh, Pool):
        offset = (centres[0] - population.mean) ** 2
        inertia = population.mass * float((population.variance + offset) @ population.correction**2)
        return Estimate(np.array([population.mass]), np.zeros(1), inertia, 0.0, None, None)
    found = estimate(fresh, centres, population.correction)
    if (
        isinstance(fresh, Pool)
        and len(fresh) > 10_000
        and found.inertia_stderr > 1.3 * _RELATIVE_ERROR * found.inertia
    ):
        needed = len(fresh) * (found.inertia_stderr / (_RELATIVE_ERROR * found.inertia)) ** 2
        size = int(steady(min(needed, 1_000_000, _MOST_VALUES / centres.shape[1])))
        if size > 1.5 * len(fresh):
            found = estimate(draw_pool(population, fresh.cells, size, rng), centres, population.correction)
    return found


def _restarts(k: int, ks: Sequence[int]) -> int:
    return int(np.clip(320 // k // (2 if len(ks) > 2 else 1), 1, 24))


def _pool_size(population: Population, k: int, settings: Settings) -> int:
    return settings.sample_size or min(
        230_000 + 2_000 * k, 1_000_000, max(_MOST_VALUES // len(population.mean), 8 * k)
    )


def _is_small(population: Population, settings: Settings) -> bool:
    return not settings.sample_size and population.rows <= min(
        LISTED_ROWS, _MOST_VALUES // len(population.mean)
    )


def _distinct_rows(population: Population) -> Weighted:
    """Sorted, so that the result depends on the rows alone, and a weight of 2 is the same as a repeat."""
    points, weights = population.listing()
    order = np.lexsort([weights, *points.T[::-1]])
    points, weights = points[order], weights[order]
    first = np.flatnonzero(np.append(True, (points[1:] != points[:-1]).any(axis=1)))
    return Weighted(points[first], np.add.reduceat(weights, first))
