"""A trimmed fit: alternate between choosing the kept rows, scaling by them, and solving k-means on them."""

from dataclasses import dataclass, replace

import numpy as np

from relsql.clustering.coreset import Weighted
from relsql.clustering.distance import nearest
from relsql.clustering.measuring import measure_centres, share_set_aside
from relsql.clustering.metric import Metric
from relsql.clustering.population import Population
from relsql.clustering.problem import KeptScaling, Problem, Solution
from relsql.clustering.seeding.pool import Pool
from relsql.clustering.seeding.rounds import made_reliable
from relsql.clustering.solving.solver import Solved, Solver
from relsql.clustering.training_sample import Settings, TrainingSample, draws_to_fit, fetch, seeded, split
from relsql.clustering.trimming.enclosure import PADDING, REACH, Enclosed, enclose
from relsql.clustering.trimming.scaling import Scaler
from relsql.clustering.trimming.shares import keep
from relsql.clustering.trimming.swaps import swapped
from relsql.rounding import steady

_MOST_ROUNDS, _MOST_EXACT_ROUNDS = 12, 100  # of choosing the kept rows anew; a listing's go on to the end
_SETTLED = 0.02  # on a pool, the rounds stop when this share of the weight that is set aside changes
_SWAP_POINTS, _SWAP_POINTS_PER_CLUSTER = 5_000, 100  # enough to show a move that gains a whole cluster


@dataclass(frozen=True)
class Trimmed:
    """Centres in a metric's coordinates, and how much of each point of the sample they keep."""

    centres: np.ndarray
    metric: Metric
    fractions: np.ndarray
    iterations: int = 0


class TrimmedFit:
    """The steps of a fit with `Settings.trim`. Making one fetches the rows."""

    def __init__(self, population: Population, problem: Problem, rng: np.random.Generator) -> None:
        self._problem, self._settings = problem, problem.settings
        is_scaled = np.isin(np.arange(population.layout.width), population.layout.numeric)
        is_scaled &= (population.correction > 0) & problem.standardised
        self._deviation = np.where(is_scaled, np.sqrt(population.variance), 0.0)
        centred = population.rescaled(np.ones(population.layout.width), population.mean)
        size = draws_to_fit(centred, max(problem.ks), self._settings)
        rows = fetch(centred, size, self._settings, rng)
        share = share_set_aside(self._settings.trim, population, rows)
        self._kept_mass = (1 - share) * population.mass
        self._population, rows, self._share, self._stretch = self._enclosed(centred, rows, share, size, rng)
        self._sample, self._test_rows = split(rows)
        self._scaler = Scaler(self._sample, self._population.markers, steady(self._deviation))
        self._metric = self._scaler.about_mean(self._share)
        if self._settings.spherical:
            # A very long row need not be far in direction, so the scaling stays that about the mean.
            self._metric = replace(self._metric, spherical=True)
            self._sample, _ = split(rows, self._metric)
        self._central = self._about_mean()

    def solve(self, k: int, rng: np.random.Generator) -> Trimmed:
        """Find k centres, with no use of the engine."""
        settings, start = replace(self._settings, refine=True), self._problem.initial_centres
        if start is not None:
            centres = self._metric.centres(start * self._stretch)
            found = self._settled(replace(self._central, centres=centres), settings, rng)
        else:
            centres = self._solved(self._central, k, settings, rng).centres
            found = replace(self._central, centres=self._metric.distinct(centres))
            settings = replace(settings, n_init=1, relocate=True)
            found = self._settled(found, settings, rng)
            if (centres := self._swapped(found, rng)) is not found.centres:
                found = self._settled(replace(found, centres=centres), settings, rng)
        if self._settings.refine:
            return found
        solved = self._solved(found, k, self._settings, rng, None if start is None else found.centres)
        return replace(found, centres=solved.centres, iterations=solved.iterations)

    def measure(self, found: Trimmed, rng: np.random.Generator) -> Solution:
        population, metric = self._population, found.metric
        assert metric.mean is not None
        # The target was rounded, to be the same on every run. The model's scaling is not.
        is_scaled = self._deviation > 0
        exact = np.divide(self._deviation, self._scaler.target, out=np.ones(len(is_scaled)), where=is_scaled)
        metric, mean = metric.corrected(exact), metric.mean
        centres = population.representable(metric.restore(found.centres * exact, population.correction))
        estimate = measure_centres(population, self._test_rows, centres, rng, metric, self._share)
        scaling = KeptScaling(mean / self._stretch, metric.factors * self._stretch)
        return Solution(centres / self._stretch, estimate, found.iterations, scaling)

    def coreset(self, k: int, rng: np.random.Generator) -> Weighted:
        """Build a full coreset of the rows that k centres keep, in the whole population's coordinates."""
        found, settings = self.solve(k, rng), replace(self._settings, refine=False)
        coreset = self._training(found, k, settings, rng).coreset(settings, self._kept_mass)
        return Weighted(coreset.points.scaled(1 / found.metric.factors / self._stretch), coreset.weights)

    def _enclosed(
        self, population: Population, rows: Pool | Weighted, share: float, size: int, rng: np.random.Generator
    ) -> Enclosed:
        """Leave any gross outliers out of the rows, which are a listing or about `size` draws."""
        settings, k, ones = self._settings, max(self._problem.ks), np.ones(population.layout.width)
        enclosed = Enclosed(population, rows, share, ones)
        if not settings.spherical:
            scaler = Scaler(split(rows)[0], population.markers, steady(self._deviation))
            metric = scaler.about_mean(share * (PADDING if isinstance(rows, Pool) else 1))
            assert metric.mean is not None
            enclosed = enclose(population, rows, metric, metric.mean[None], share, size, rng)
        return enclosed._replace(rows=made_reliable(enclosed.population, enclosed.rows, k, size, rng))

    def _rows(self, metric: Metric) -> Weighted:
        """Return the sample in a metric's coordinates. Unit vectors were converted once and for all."""
        return (
            self._sample
            if metric.spherical
            else Weighted(metric.points(self._sample.points), self._sample.weights)
        )

    def _about_mean(self) -> Trimmed:
        """Return the start of every fit: one centre, and the rows that it keeps."""
        rows, metric = self._rows(self._metric), self._metric
        assert metric.mean is not None
        centre = rows.points.mean(rows.weights) if metric.spherical else metric.centres(metric.mean)
        return Trimmed(
            centre[None], metric, keep(rows.points.distances(centre), rows.weights, self._share).fractions
        )

    def _settled(self, found: Trimmed, settings: Settings, rng: np.random.Generator) -> Trimmed:
        """Choose the kept rows, their scaling and their centres in turn, until those rows stay the same."""
        weights, is_exact = self._sample.weights, isinstance(self._test_rows, Weighted)
        tolerance = 0.0 if is_exact else _SETTLED * self._share * weights.sum()
        for round_number in range(_MOST_EXACT_ROUNDS if is_exact else _MOST_ROUNDS):
            metric, centres = found.metric, found.centres
            fractions = keep(nearest(self._rows(metric).points, centres)[1], weights, self._share).fractions
            if round_number and weights @ abs(fractions - found.fractions) <= tolerance:
                break
            if not metric.spherical:
                metric = self._scaler.of_kept(fractions, metric)
                centres = centres * (metric.factors / found.metric.factors)
            found = Trimmed(centres, metric, fractions, found.iterations)
            solved = self._solved(found, len(centres), settings, rng, centres)
            found = Trimmed(solved.centres, metric, fractions, found.iterations + solved.iterations)
        return found

    def _swapped(self, found: Trimmed, rng: np.random.Generator) -> np.ndarray:
        """Move centres out of local optima, but never to an outlier far from all the other rows."""
        points = self._rows(found.metric).spread_out(
            _SWAP_POINTS + _SWAP_POINTS_PER_CLUSTER * len(found.centres)
        )
        costs = points.distances(self._central.centres * (found.metric.factors / self._metric.factors))
        limit = keep(costs, np.ones(len(points)), PADDING * self._share).limit
        return swapped(points, found.centres, self._share, costs <= (REACH / 2) ** 2 * limit, rng)

    def _solved(
        self,
        found: Trimmed,
        k: int,
        settings: Settings,
        rng: np.random.Generator,
        start: np.ndarray | None = None,
    ) -> Solved:
        """Solve plain k-means on the rows that `found` keeps."""
        if start is not None and settings.refine:  # no coreset is needed
            training = TrainingSample(start, self._kept(found), self._test_rows)
            coreset = training.sample
        else:
            training = self._training(found, k, settings, rng)
            coreset = training.coreset(settings, 1.0)
        mean = training.sample.points.mean(training.sample.weights)
        return Solver(self._problem.ks, settings, start, training, coreset, mean).solve(k, rng)

    def _training(
        self, found: Trimmed, k: int, settings: Settings, rng: np.random.Generator
    ) -> TrainingSample:
        return seeded(self._kept(found), self._test_rows, self._population.rows, k, settings, rng)

    def _kept(self, found: Trimmed) -> Weighted:
        rows = self._rows(found.metric)
        return Weighted(rows.points, rows.weights * found.fractions).without_zeros()
