"""Get the rows on which centres are fitted and measured: all of a small join, or pools of random draws."""

from dataclasses import dataclass, replace

import numpy as np

from relsql.clustering.balls import BallSettings
from relsql.clustering.coreset import Weighted, default_size
from relsql.clustering.estimate import Estimate, estimate
from relsql.clustering.population import Population, Superset
from relsql.clustering.seeding.plusplus import plus_plus
from relsql.clustering.seeding.pool import MOST_POOL_VALUES, MOST_ROUNDS, Pool, draw_pool
from relsql.clustering.seeding.rounds import SeedingGoal, hold_out, reliable_pool, seed
from relsql.rounding import steady

_MOST_LISTED_ROWS = 100_000  # a join this small is smaller than a pool, so it is fetched whole
_SAME_VALUE = 1e-14  # relative; a subquery's sums differ by about this much from one run to the next

# The default number of draws in a pool.
_BASE_DRAWS = 220_000  # for a pool that gives an evaluation, or of which only part passes
BASE_DRAWS_TO_FIT = 120_000  # for a pool that is fitted on, and measured on its held-out part
_DRAWS_PER_CLUSTER = 3_000  # fitting on a sample adds a relative cost of about k / draws
_MOST_DRAWS = 450_000  # bounds the time of the refinement for a large k
_FEWEST_DRAWS_PER_CLUSTER = 8  # a pool is never cut below this to save memory, however many the features

# For a query whose conditions or features are only evaluated on draws.
_LEAST_PASSING_OF_POOL = 3  # a third of a pool is enough to fit on, and saves drawing a second
_REDRAW_MARGIN = 1.2  # so that a second pool seldom falls short
_SEEDING_DRAWS = 20_000  # the coreset only starts the refinement, so its seeds come from this many

# When a second, larger pool is drawn to measure the cost.
_TARGET_ERROR = 0.005  # the relative standard error aimed at
_TOLERATED_EXCESS = 1.3  # an error within this factor of the target is not worth another pass
_FEWEST_DRAWS_TO_ENLARGE = 10_000  # fewer held-out draws mean that the user or the memory limit wants few
_LEAST_ENLARGEMENT = 1.5  # a pool that is not this much larger would hardly lower the error
_MOST_MEASURING_DRAWS = 1_000_000  # bounds the time that a very heavy tail can take


@dataclass(frozen=True)
class Settings:
    """The user's choices of how to fit. A size of None means the default."""

    balls: BallSettings | None = None
    """If set, the coreset gets the paper's weights. Otherwise it is weighted by counting sampled rows."""
    refine: bool = True
    """Whether Lloyd's algorithm improves the coreset's solution on the sample."""
    coreset_size: int | None = None
    sample_size: int | None = None
    """The number of draws in a pool. If it is set, even a small join is sampled."""
    approximate: bool = False
    """Whether the count and the scaling may be estimated from the draws, to save a pass."""
    n_init: int = 1
    """How many independent searches for the centres are made. The best is kept."""
    relocate: bool = False
    """Whether an initial centre that gets no rows is moved to where it lowers the cost most."""
    trim: float = 0.0
    """The share of the mass, that farthest from any centre, which is set aside."""
    spherical: bool = False
    """Whether points and centres are scaled to length 1, as for the cosine distance."""


@dataclass(frozen=True)
class TrainingSample:
    """The points that a fit holds in memory."""

    seeds: np.ndarray
    """The centres chosen by k-means++, which become the coreset's points."""
    sample: Weighted
    """The rows to fit on: a pool's draws, or the distinct rows of a small join."""
    test_rows: Pool | Weighted
    """The rows to measure the result on: draws held out from the fit, or all rows of a small join."""

    @property
    def exact(self) -> bool:
        """Whether the sample is the whole join."""
        return isinstance(self.test_rows, Weighted)

    def at_most(self, size: int) -> Weighted:
        """Return the first `size` draws, which are a random sample too. A whole join is returned uncut."""
        if self.exact:
            return self.sample
        return Weighted(self.sample.points[:size], self.sample.weights[:size])


def gather(population: Population, k: int, settings: Settings, rng: np.random.Generator) -> TrainingSample:
    """Fetch or sample the rows for a fit of k clusters, and choose the coreset's points by k-means++."""
    if population.rows_stderr is not None:
        held_out, pool = hold_out(Pool.of_sample(population, rng))
        sample = Weighted(pool.points, pool.steady_weights)
        count = settings.coreset_size or default_size(k, population.rows, settings.refine)
        first = pool[: max(_SEEDING_DRAWS, _FEWEST_DRAWS_PER_CLUSTER * count)] if settings.refine else pool
        return TrainingSample(plus_plus(first.points, first.steady_weights, count, rng), sample, held_out)
    if _is_small(population, settings):
        rows, distinct = _all_and_distinct_rows(population)
        count = settings.coreset_size or default_size(k, len(distinct), settings.refine)
        seeds = plus_plus(distinct.points, distinct.weights, count, rng)
        return TrainingSample(seeds, distinct, rows)
    goal = SeedingGoal(
        k=k,
        count=settings.coreset_size or default_size(k, population.rows, settings.refine),
        pool_size=pool_size(
            population.layout.features, k, settings, BASE_DRAWS_TO_FIT if settings.refine else _BASE_DRAWS
        ),
        needs_full_count=not settings.refine,
    )
    seeded = seed(population, goal, rng)
    sample = Weighted(seeded.pool.points, seeded.pool.steady_weights)
    return TrainingSample(seeded.centres, sample, seeded.held_out)


def draw_stand_in(superset: Superset, k: int, settings: Settings, rng: np.random.Generator) -> None:
    """Draw pools from the superset until its last is reliable, and enough of it passes for a fit of k."""
    size = pool_size(superset.layout.features, k, settings)
    pool = reliable_pool(superset, k, size, rng)
    wanted = size // _LEAST_PASSING_OF_POOL
    while superset.passed < wanted and (needed := superset.draws_needed(int(_REDRAW_MARGIN * wanted))) > size:
        size = needed
        draw_pool(superset, pool.cells, size, rng)


def report(
    population: Population, test_rows: Pool | Weighted, centres: np.ndarray, rng: np.random.Generator
) -> Estimate:
    """Measure the cost and the cluster sizes of `centres` on `test_rows`.

    If heavy tails leave the cost too uncertain, a larger pool is drawn and the measurement is made on that
    alone.
    """
    if isinstance(test_rows, Weighted):
        return estimate(test_rows, centres, population.correction)
    if population.rows_stderr is not None:
        # The mass is itself an estimate, whose relative error adds to that of each total.
        found, error = (
            estimate(test_rows, centres, population.correction),
            population.rows_stderr / population.rows,
        )
        sizes_stderr = np.hypot(found.sizes_stderr, error * found.sizes)
        inertia_stderr = float(np.hypot(found.inertia_stderr, error * found.inertia))
        return replace(found, sizes_stderr=sizes_stderr, inertia_stderr=inertia_stderr)
    if len(centres) == 1:
        return _one_cluster(population, centres[0])
    first = estimate(test_rows, centres, population.correction)
    excess = first.inertia_stderr / (_TARGET_ERROR * first.inertia) if first.inertia else 0.0
    if len(test_rows) > _FEWEST_DRAWS_TO_ENLARGE and excess > _TOLERATED_EXCESS:
        needed = len(test_rows) * excess**2
        size = int(steady(min(needed, _MOST_MEASURING_DRAWS, MOST_POOL_VALUES / population.layout.features)))
        if size > _LEAST_ENLARGEMENT * len(test_rows):
            larger = draw_pool(population, test_rows.cells, size, rng)
            return estimate(larger, centres, population.correction)
    return first


def assess(
    population: Population, centres: np.ndarray, rng: np.random.Generator
) -> tuple[Estimate, Pool | Weighted]:
    """Measure an existing model's centres on a population. Also return the rows fetched or drawn to do so."""
    if population.rows_stderr is not None:
        pool = Pool.of_sample(population, rng)
        return report(population, pool, centres, rng), pool
    if _is_small(population, Settings()):
        rows, _ = _all_and_distinct_rows(population)
        return report(population, rows, centres, rng), rows
    size = pool_size(population.layout.features, len(centres), Settings())
    pool = draw_pool(population, None, size, rng)
    for _ in range(MOST_ROUNDS):
        if pool.is_reliable_for(centres):
            break
        cells = pool.better_cells(centres)
        if cells is None:
            break
        pool = draw_pool(population, cells, size, rng)
    return report(population, pool, centres, rng), pool


def _one_cluster(population: Population, centre: np.ndarray) -> Estimate:
    """Compute the exact cost of a single centre from the population's mean and variance."""
    mean_squares = population.variance + (centre - population.mean) ** 2
    inertia = population.mass * float(mean_squares @ population.correction**2)
    return Estimate(np.array([population.mass]), np.zeros(1), inertia, 0.0, None, None)


def pool_size(features: int, k: int, settings: Settings, base: int = _BASE_DRAWS) -> int:
    """The number of draws in a pool, for a fit of k clusters."""
    if settings.sample_size:
        return settings.sample_size
    memory_limit = max(MOST_POOL_VALUES // features, _FEWEST_DRAWS_PER_CLUSTER * k)
    return min(base + _DRAWS_PER_CLUSTER * k, _MOST_DRAWS, memory_limit)


def _is_small(population: Population, settings: Settings) -> bool:
    """Whether to fetch the whole join in place of sampling it."""
    most_rows = min(_MOST_LISTED_ROWS, MOST_POOL_VALUES // population.layout.features)
    return not settings.sample_size and population.rows <= most_rows


def _all_and_distinct_rows(population: Population) -> tuple[Weighted, Weighted]:
    """Fetch a small join. Return all its rows, and its distinct rows with the weights of repeats added up.

    Fitting on the distinct rows makes a weight of 2 act exactly as a repeated row does. Both results are
    sorted, so that the model does not depend on the order in which the engine returns rows.
    """
    points, weights = population.listing()
    row_ranks = np.zeros(len(points), dtype=np.int64)
    for column in (*points.numbers, *points.codes):
        row_ranks = np.unique(row_ranks * len(points) + _ranks(column), return_inverse=True)[1]
        if row_ranks.max() == len(points) - 1:  # no two rows are alike, whatever their other features
            break
    order = np.lexsort([weights, row_ranks])
    points, weights = points[order], weights[order]
    firsts = np.flatnonzero(np.diff(row_ranks[order], prepend=-1))
    return Weighted(points, weights), Weighted(points[firsts], np.add.reduceat(weights, firsts))


def _ranks(column: np.ndarray) -> np.ndarray:
    """Rank values from 0, giving one rank to values that differ only by rounding error.

    >>> _ranks(np.array([0.3, 0.1 + 0.2, -1.0])).tolist()
    [1, 1, 0]
    """
    values, positions = np.unique(column, return_inverse=True)
    is_step = np.diff(values) > _SAME_VALUE * abs(values[1:])
    return np.append(0, np.cumsum(is_step))[positions]
