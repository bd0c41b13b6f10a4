"""The paper's alternative weights for a coreset, and uniform draws from a ball.

Counting the rows nearest to a centre is NP-hard, even approximately, so the paper weights centres another
way. About each centre it takes balls that hold 1, 2, 4, ... rows. A *ring* is one ball less the ball before
it. *Test points* drawn uniformly from each ring estimate how many of its rows are nearest to that centre, and
the centre's weight is the sum over its rings. Below, N is the number of join rows and k′ the number of
centres.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from relsql.clustering.coreset import Weighted
from relsql.clustering.distance import nearest
from relsql.clustering.population import Balls, Population, first_rows
from relsql.points import Points
from relsql.rounding import steady

_MOST_BATCH_ROWS = 6_000_000  # bounds the engine's temporary tables for one batch of centres
_MOST_BATCH_VALUES = 16_000_000  # bounds the values of one batch's test points, at 128 MB
_SLACK = 1e-12  # relative; the engine and numpy sum a distance in different orders, so its last bits differ
_TAU = 30  # the paper's constant τ in the number of test points
_SPARE_DRAWS = 32  # added to each request, so that the last few rows do not take many statements


@dataclass(frozen=True)
class BallSettings:
    """The accuracy of the paper's weights.

    `epsilon` is the paper's ε, the relative error aimed at. `delta` is the relative error allowed in the
    number of rows in a ball. `test_points`, if given, replaces the number of draws from each ball that ε
    implies.
    """

    epsilon: float = 0.5
    delta: float = 0.5
    test_points: int | None = None

    @property
    def tests(self) -> int:
        """The number of test points, τ/ε² by default. The paper's k′²·log²N times as many cannot be run."""
        return self.test_points or math.ceil(_TAU / self.epsilon**2)


class _Rings(NamedTuple):
    """The rings about one or more centres. Ring i holds the rows with inner[i] < distance² ≤ outer[i]."""

    inner: np.ndarray
    outer: np.ndarray
    ball_rows: np.ndarray
    """How many rows the histogram counts within `outer`. The ring's test points are drawn from these rows."""


def ball_weights(
    population: Population, centres: np.ndarray, settings: BallSettings, rng: np.random.Generator
) -> Weighted:
    """Weight each centre by the paper's estimate of the rows nearest to it, dropping centres of weight 0.

    Centres are handled in batches that share their SQL statements. The first batch has one centre, and the
    size of each batch's temporary tables decides how many centres the next can take.
    """
    ring_count = math.log2(population.rows + 1)
    weigher = _RingWeigher(centres, settings.tests, 1 / (2 * len(centres) ** 2 * ring_count))
    values_per_centre = ring_count * settings.tests * population.layout.features
    largest_batch = max(1, int(_MOST_BATCH_VALUES / values_per_centre))
    weights = np.zeros(len(centres))
    start, batch_size = 0, 1
    while start < len(centres):
        batch = np.arange(start, min(start + batch_size, len(centres)))
        with population.sketch(centres[batch], settings.delta) as balls:
            weights[batch] = weigher.weights(balls, batch, rng)
            batch_size = int(np.clip(_MOST_BATCH_ROWS * len(batch) // balls.work, 1, largest_batch))
        start += len(batch)
    return Weighted(Points.of(centres, population.layout), weights).without_zeros()


def inside_ball(
    balls: Balls, centre: np.ndarray, radius: float, size: int, rng: np.random.Generator
) -> dict[str, np.ndarray] | None:
    """Draw `size` rows uniformly from within the squared `radius` of `centre`, and return their payload.

    Returns None if the ball is empty. The histogram's ball is a little larger than the true one, so draws
    that fall outside are rejected. At least half are kept, since the histogram counts under twice the true
    number of rows.
    """
    radius *= 1 + _SLACK
    if not (balls.entries()["distance"] <= radius).any():
        return None
    batches: list[dict[str, np.ndarray]] = []
    missing = size
    while missing > 0:
        request = missing + missing // 4 + _SPARE_DRAWS  # a quarter more makes up for the usual rejections
        points, _, payload = balls.draw(np.array([0]), np.array([radius]), request, rng)
        inside = points.distances(centre) <= radius * (1 + _SLACK)
        batches.append({name: column[inside] for name, column in payload.items()})
        missing -= inside.sum()
    return first_rows(batches, size)


@dataclass(frozen=True)
class _RingWeigher:
    """Estimates the weights of centres from test points in their rings."""

    centres: np.ndarray
    draws_per_ball: int
    threshold: float
    """A ring counts only if this share of its test points, 1/(2·k′²·log N), is nearest to its centre."""

    def weights(self, balls: Balls, batch: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return the weights of the centres with the indices `batch`, whose histograms are `balls`."""
        rings, owner = _rings_of_batch(balls, len(batch))
        points, ring, _ = balls.draw(owner, rings.outer, self.draws_per_ball, rng)
        centre = batch[owner[ring]]
        distances = points.distances(self.centres, centre) * (1 - _SLACK / 2)
        in_ring = (distances > rings.inner[ring]) & (distances <= rings.outer[ring])
        is_hit = in_ring & (nearest(points, self.centres)[0] == centre)
        tested = np.bincount(ring, in_ring, len(owner))
        hits = np.bincount(ring, is_hit, len(owner))
        # The paper takes ring j to hold 2^(j−1) rows. Ties make that false, so the ball's count is used.
        nearest_rows = rings.ball_rows * hits / self.draws_per_ball
        return np.bincount(owner, np.where(hits >= self.threshold * tested, nearest_rows, 0))


def _rings_of_batch(balls: Balls, centre_count: int) -> tuple[_Rings, np.ndarray]:
    """Return the rings of all centres in a batch, and for each ring its centre's index within the batch."""
    buckets = balls.entries()
    by_centre = []
    for centre in range(centre_count):
        own = buckets["cell"] == centre
        by_centre.append(_rings(buckets["distance"][own], buckets["n"][own]))
    owner = np.repeat(np.arange(centre_count), [len(rings.outer) for rings in by_centre])
    return _Rings(*np.hstack(by_centre)), owner


def _rings(distances: np.ndarray, counts: np.ndarray) -> _Rings:
    """Cut one centre's histogram into rings, ending a ring wherever the running count of rows has doubled."""
    totals = counts.cumsum()
    doublings = np.floor(np.log2(steady(totals / totals[0])))
    outer = distances[np.diff(doublings, prepend=-1) > 0] * (1 + _SLACK)
    outer = np.append(outer, np.inf)  # the last ball holds the whole join
    inner = np.append(-1.0, outer[:-1])  # the first ring includes distance 0
    last_bucket = np.searchsorted(distances, outer, side="right") - 1
    return _Rings(inner, outer, totals[last_bucket])
