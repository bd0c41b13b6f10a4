"""Get the rows on which centres are fitted and measured: all of a small join, or pools of random draws."""

from dataclasses import dataclass

import numpy as np

from relsql.clustering.balls import BallSettings
from relsql.clustering.coreset import Weighted, default_size, sampled_weights
from relsql.clustering.metric import Metric
from relsql.clustering.population import Population, Superset
from relsql.clustering.seeding.plusplus import plus_plus
from relsql.clustering.seeding.pool import MOST_POOL_VALUES, Pool, draw_pool, values_per_row
from relsql.clustering.seeding.rounds import SeedingGoal, hold_out, made_reliable, seed

_MOST_LISTED_ROWS = 100_000  # a join this small is smaller than a pool, so it is fetched whole
_SEEDING_DRAWS = 20_000  # the coreset only starts the refinement, so its seeds come from this many
_WEIGHTING_DRAWS = 30_000  # rough weights are enough for a coreset that only starts the refinement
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

    def coreset(self, settings: Settings, mass: float) -> Weighted:
        """Turn the seeds into a coreset of total weight `mass`, by counting the rows nearest to each."""
        sample = self.at_most(_WEIGHTING_DRAWS) if settings.refine else self.sample
        return sampled_weights(self.seeds, sample, mass)


def gather(population: Population, k: int, settings: Settings, rng: np.random.Generator) -> TrainingSample:
    """Fetch or sample the rows for a fit of k clusters, and choose the coreset's points by k-means++.

    Under `spherical` the seeds and the sample are unit vectors, and the test rows are as they were fetched.
    """
    size = draws_to_fit(population, k, settings)
    if settings.spherical or population.rows_stderr is not None or _is_small(population, settings):
        rows = made_reliable(population, fetch(population, size, settings, rng), k, size, rng)
        sample, test_rows = split(rows, Metric(np.ones(population.layout.width), settings.spherical))
        return seeded(sample, test_rows, population.rows, k, settings, rng)
    count = settings.coreset_size or default_size(k, population.rows, settings.refine)
    found = seed(population, SeedingGoal(k, count, size, needs_full_count=not settings.refine), rng)
    return TrainingSample(
        found.centres, Weighted(found.pool.points, found.pool.steady_weights), found.held_out
    )


def fetch(population: Population, size: int, settings: Settings, rng: np.random.Generator) -> Pool | Weighted:
    """Fetch a stand-in, or all the rows of a small join, or else draw a first pool of about `size` rows.

    That pool suits unit vectors too. At least half of it is uniform, so rows near the origin are seen. If all
    rows are far from the origin, those of another direction are far from the mean, which the rest favours.
    """
    if population.rows_stderr is not None:
        pool = Pool.of_sample(population, rng)
        return pool[: MOST_POOL_VALUES // population.layout.width] if settings.spherical else pool
    if _is_small(population, settings):
        return Weighted(*population.listing())
    return draw_pool(population, None, size, rng)


def split(rows: Pool | Weighted, metric: Metric | None = None) -> tuple[Weighted, Pool | Weighted]:
    """Return the rows to fit on, converted by any `metric`, and the rows to measure on, as they are.

    A listing is fitted on its distinct rows, with the weights of repeats added up, so that a weight of 2 acts
    exactly as a repeated row does. Both results are then sorted, so that the model does not depend on the
    order in which the engine returns rows.
    """
    if isinstance(rows, Pool):
        held_out, pool = hold_out(rows)
        return Weighted(metric.points(pool.points) if metric else pool.points, pool.steady_weights), held_out
    points = metric.points(rows.points) if metric else rows.points
    row_ranks = np.zeros(len(points), dtype=np.int64)
    for column in (*points.numbers, *points.codes):
        row_ranks = np.unique(row_ranks * len(points) + _ranks(column), return_inverse=True)[1]
        if row_ranks.max() == len(points) - 1:  # no two rows are alike, whatever their other features
            break
    order = np.lexsort([rows.weights, row_ranks])
    weights, firsts = rows.weights[order], np.flatnonzero(np.diff(row_ranks[order], prepend=-1))
    distinct = Weighted(points[order[firsts]], np.add.reduceat(weights, firsts))
    return distinct, Weighted(rows.points[order], weights)


def seeded(
    sample: Weighted,
    test_rows: Pool | Weighted,
    join_rows: int,
    k: int,
    settings: Settings,
    rng: np.random.Generator,
) -> TrainingSample:
    """Choose the coreset's points by k-means++ on rows that are already in memory."""
    is_exact = isinstance(test_rows, Weighted)
    count = settings.coreset_size or default_size(k, len(sample) if is_exact else join_rows, settings.refine)
    first = slice(
        max(_SEEDING_DRAWS, _FEWEST_DRAWS_PER_CLUSTER * count) if settings.refine and not is_exact else None
    )
    return TrainingSample(
        plus_plus(sample.points[first], sample.weights[first], count, rng), sample, test_rows
    )


def draw_stand_in(superset: Superset, k: int, settings: Settings, rng: np.random.Generator) -> None:
    """Draw pools from the superset until its last is reliable, and enough of it passes for a fit of k."""
    size = pool_size(superset.layout.features, k, settings)
    pool = made_reliable(superset, draw_pool(superset, None, size, rng), k, size, rng)
    assert isinstance(pool, Pool)
    wanted = size // _LEAST_PASSING_OF_POOL
    while superset.passed < wanted and (needed := superset.draws_needed(int(_REDRAW_MARGIN * wanted))) > size:
        size = needed
        draw_pool(superset, pool.cells, size, rng)


def pool_size(features: int, k: int, settings: Settings, base: int = _BASE_DRAWS) -> int:
    """The number of draws in a pool, for a fit of k clusters."""
    if settings.sample_size:
        return settings.sample_size
    memory_limit = max(MOST_POOL_VALUES // features, _FEWEST_DRAWS_PER_CLUSTER * k)
    return min(base + _DRAWS_PER_CLUSTER * k, _MOST_DRAWS, memory_limit)


def draws_to_fit(population: Population, k: int, settings: Settings) -> int:
    """The number of draws in the pool that a fit of k clusters is made on."""
    base = BASE_DRAWS_TO_FIT if settings.refine else _BASE_DRAWS
    return pool_size(values_per_row(population, settings.spherical), k, settings, base)


def _is_small(population: Population, settings: Settings) -> bool:
    """Whether to fetch the whole join in place of sampling it."""
    most_rows = min(_MOST_LISTED_ROWS, MOST_POOL_VALUES // values_per_row(population, settings.spherical))
    return not settings.sample_size and population.rows <= most_rows


def _ranks(column: np.ndarray) -> np.ndarray:
    """Rank values from 0, giving one rank to values that differ only by rounding error.

    >>> _ranks(np.array([0.3, 0.1 + 0.2, -1.0])).tolist()
    [1, 1, 0]
    """
    values, positions = np.unique(column, return_inverse=True)
    is_step = np.diff(values) > _SAME_VALUE * abs(values[1:])
    return np.append(0, np.cumsum(is_step))[positions]
