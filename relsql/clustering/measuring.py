"""Measure centres on a population: on all the rows of a small join, or on enough draws."""

from dataclasses import replace

import numpy as np

from relsql.clustering.coreset import Weighted
from relsql.clustering.distance import nearest
from relsql.clustering.estimate import Estimate, estimate
from relsql.clustering.metric import Metric
from relsql.clustering.population import Population
from relsql.clustering.seeding.pool import MOST_POOL_VALUES, Pool, draw_pool, values_per_row
from relsql.clustering.seeding.rounds import made_reliable
from relsql.clustering.training_sample import Settings, fetch, pool_size, split
from relsql.clustering.trimming.enclosure import enclose
from relsql.clustering.trimming.shares import in_whole_rows, keep
from relsql.rounding import steady

# When a second, larger pool is drawn to measure the cost.
_TARGET_ERROR = 0.005  # the relative standard error aimed at
_TOLERATED_EXCESS = 1.3  # an error within this factor of the target is not worth another pass
_FEWEST_DRAWS_TO_ENLARGE = 10_000  # fewer held-out draws mean that the user or the memory limit wants few
_LEAST_ENLARGEMENT = 1.5  # a pool that is not this much larger would hardly lower the error
_MOST_MEASURING_DRAWS = 1_000_000  # bounds the time that a very heavy tail can take


def measure_centres(
    population: Population,
    test_rows: Pool | Weighted,
    centres: np.ndarray,
    rng: np.random.Generator,
    metric: Metric,
    trim: float = 0.0,
) -> Estimate:
    """Measure the cost and the cluster sizes of `centres` on `test_rows`, less their farthest share `trim`.

    If heavy tails leave the cost too uncertain, a larger pool is drawn and the measurement is made on that
    alone.
    """
    metric = metric.corrected(population.correction)

    def measured(rows: Pool | Weighted) -> Estimate:
        return estimate(replace(rows, points=metric.points(rows.points)), metric.centres(centres), trim)

    first = measured(test_rows)
    if isinstance(test_rows, Weighted):
        return first
    if population.rows_stderr is not None:
        # The mass is itself an estimate, whose relative error adds to that of each total.
        error = population.rows_stderr / population.rows
        sizes_stderr = np.hypot(first.sizes_stderr, error * first.sizes)
        inertia_stderr = float(np.hypot(first.inertia_stderr, error * first.inertia))
        return replace(first, sizes_stderr=sizes_stderr, inertia_stderr=inertia_stderr)
    excess = first.inertia_stderr / (_TARGET_ERROR * first.inertia) if first.inertia else 0.0
    if len(test_rows) > _FEWEST_DRAWS_TO_ENLARGE and excess > _TOLERATED_EXCESS:
        needed = len(test_rows) * excess**2
        room = MOST_POOL_VALUES / values_per_row(population, metric.spherical)
        size = int(steady(min(needed, _MOST_MEASURING_DRAWS, room)))
        if size > _LEAST_ENLARGEMENT * len(test_rows):
            return measured(draw_pool(population, test_rows.cells, size, rng))
    return first


def measure_untrimmed(
    population: Population,
    test_rows: Pool | Weighted,
    centres: np.ndarray,
    rng: np.random.Generator,
    metric: Metric,
) -> Estimate:
    """Do as `measure_centres`, but give a single centre the exact cost that the moments imply."""
    if len(centres) > 1 or metric.spherical or isinstance(test_rows, Weighted) or population.rows_stderr:
        return measure_centres(population, test_rows, centres, rng, metric)
    mean_squares = population.variance + (centres[0] - population.mean) ** 2
    inertia = population.mass * float(mean_squares @ population.correction**2)
    return Estimate(np.array([population.mass]), np.zeros(1), inertia, 0.0, None, None)


def share_set_aside(trim: float, population: Population, fetched: Pool | Weighted) -> float:
    """Round `trim` up to whole rows. A listing shows which have weight 0, and those count as absent."""
    rows = np.count_nonzero(fetched.weights) if isinstance(fetched, Weighted) else population.rows
    return in_whole_rows(trim, int(rows), population.mass)


def assess(
    population: Population, centres: np.ndarray, settings: Settings, rng: np.random.Generator
) -> tuple[Estimate, Weighted]:
    """Measure an existing model's centres on a population. Also return the rows fetched or drawn to do so.

    Those that are set aside have no weight, or are left out.
    """
    metric = Metric(np.ones(population.layout.width), settings.spherical)
    size = pool_size(values_per_row(population, settings.spherical), len(centres), settings)
    rows = fetch(population, size, settings, rng)
    trim = share_set_aside(settings.trim, population, rows)
    if isinstance(rows, Weighted):
        rows = split(rows)[1]
    elif trim and not settings.spherical:
        population, rows, trim, _ = enclose(population, rows, metric, centres, trim, size, rng)
    # Under the cosine distance, the centres are not among the rows, so they cannot shape cells.
    rows = made_reliable(population, rows, len(centres) if settings.spherical else centres, size, rng)
    if not settings.trim:
        return measure_untrimmed(population, rows, centres, rng, metric), Weighted(rows.points, rows.weights)
    kept = keep(nearest(metric.points(rows.points), metric.centres(centres))[1], rows.weights, trim)
    found = measure_centres(population, rows, centres, rng, metric, trim)
    return found, Weighted(rows.points, rows.weights * kept.fractions)
