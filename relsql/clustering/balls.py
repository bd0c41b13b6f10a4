"""The paper's alternative weights: balls of doubling size about each centre, probed with test points."""

import math
from dataclasses import dataclass

import numpy as np

from relsql.clustering.coreset import Weighted
from relsql.clustering.distance import nearest, squared
from relsql.clustering.population import Balls, Population, first_rows
from relsql.rounding import steady

_BATCH_WORK = 6_000_000  # rows that the engine holds for one batch of centres
_BATCH_VALUES = 16_000_000  # coordinates of its test points
_SLACK = 1e-12  # a distance summed in another order differs in its last bits


@dataclass(frozen=True)
class BallSettings:
    epsilon: float = 0.5
    delta: float = 0.5
    test_points: int | None = None

    @property
    def tests(self) -> int:
        """The paper's τ/ε² for each ball with τ = 30, without its factor k′²·log²N."""
        return self.test_points or math.ceil(30 / self.epsilon**2)


def ball_weights(
    population: Population, centres: np.ndarray, settings: BallSettings, rng: np.random.Generator
) -> Weighted:
    """Centres share statements in batches, and a centre's rings all share its one sketch."""
    rings = math.log2(population.rows + 1)
    threshold = 1 / (2 * len(centres) ** 2 * rings)
    most = max(1, int(_BATCH_VALUES / (rings * settings.tests * centres.shape[1])))
    weights, start, batch = np.zeros(len(centres)), 0, 1
    while start < len(centres):
        chosen = np.arange(start, min(start + batch, len(centres)))
        with population.sketch(centres[chosen], settings.delta) as balls:
            weights[chosen] = _weigh(balls, centres, chosen, settings.tests, threshold, rng)
            start, batch = start + batch, int(np.clip(_BATCH_WORK * len(chosen) // balls.work, 1, most))
    return Weighted(centres, weights).without_zeros()


def inside_ball(
    balls: Balls, centre: np.ndarray, radius: float, size: int, rng: np.random.Generator
) -> dict[str, np.ndarray] | None:
    """The payload of `size` exactly uniform rows within a squared radius. None if there is no such row."""
    radius *= 1 + _SLACK
    if not (balls.entries()["distance"] <= radius).any():
        return None
    found: list[dict[str, np.ndarray]] = []
    missing = size
    while missing > 0:  # at least half of the draws are inside, since δ < 1
        points, _, payload = balls.draw(np.array([0]), np.array([radius]), missing + missing // 4 + 32, rng)
        inside = squared(points - centre) <= radius * (1 + _SLACK)
        found.append({name: column[inside] for name, column in payload.items()})
        missing -= inside.sum()
    return first_rows(found, size)


def _weigh(
    balls: Balls,
    centres: np.ndarray,
    chosen: np.ndarray,
    tests: int,
    threshold: float,
    rng: np.random.Generator,
) -> np.ndarray:
    entries = balls.entries()
    rings = [
        _rings(entries["distance"][mine], entries["n"][mine])
        for mine in entries["cell"] == np.arange(len(chosen))[:, None]
    ]
    owner = np.repeat(np.arange(len(chosen)), [ring.shape[1] for ring in rings])
    inner, outer, counts = np.hstack(rings)
    points, ball, _ = balls.draw(owner, outer, tests, rng)
    centre = chosen[owner[ball]]
    distances = squared(points - centres[centre]) * (1 - _SLACK / 2)
    in_ring = (distances > inner[ball]) & (distances <= outer[ball])
    hit = in_ring & (nearest(points, centres)[0] == centre)
    tested, hits = np.bincount(ball, in_ring, len(owner)), np.bincount(ball, hit, len(owner))
    # With ties no ring holds just 2^(j−1) rows, so its size is estimated: counts × tested / tests.
    return np.bincount(owner, np.where(hits >= threshold * tested, counts * hits / tests, 0))


def _rings(distances: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Each ring's inner and outer squared radius, and how many rows the draws for its ball come from."""
    totals = counts.cumsum()
    doublings = np.floor(np.log2(steady(totals / totals[0])))
    outer = distances[np.diff(doublings, prepend=-1) > 0] * (1 + _SLACK)
    outer = np.append(outer, np.inf)  # the last ball holds the whole join
    return np.array([[-1.0, *outer[:-1]], outer, totals[np.searchsorted(distances, outer, side="right") - 1]])
