"""Distance histograms, draws from a ball, and the paper's weights."""

import itertools

import duckdb
import numpy as np
import pytest

import relsql
from bench import families
from relsql.clustering import fit
from relsql.clustering.balls import BallSettings, ball_weights
from relsql.clustering.coreset import Weighted
from relsql.clustering.seeding import rejection
from relsql.engines.duckdb.engine import DuckDBEngine
from relsql.points import Points
from tests.random_joins import random_join
from tests.support import P_VALUE, connect, materialise, p_value, population_of, squared_distances, stacked

SHAPES = [{}, {"left": True}, {"cycle": 3}]
CENTRE_TOLERANCE = 3  # ball weights are estimates, so a centre that two groups share is off by about 1


def assert_within(histogram, radii, counts, delta):
    """Check that a histogram counts from 1 to 1 + delta times the truth, at each radius and just below."""
    assert (np.diff(histogram.radius_squared) > 0).all()
    for radius, before, count in zip(radii, [0, *counts], counts, strict=False):
        assert count <= histogram.count_within(radius * (1 + 1e-12)) <= count * (1 + delta)
        assert radius == 0 or before <= histogram.count_within(radius * (1 - 1e-12)) <= before * (1 + delta)
    assert histogram.rows[-1] == counts[-1]


def running_counts(distances):
    """Return the distinct distances, to 13 digits, and the number of rows within each."""
    radii, counts = np.unique(np.array([float(f"{each:.13g}") for each in distances]), return_counts=True)
    return radii, counts.cumsum()


@pytest.fixture(scope="module")
def knapsack():
    connection = duckdb.connect()
    return families.knapsack(40).write(connection), connection


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.usual_seeds(4)
def test_histograms_of_random_joins_with_ties(seed, monkeypatch):
    monkeypatch.setattr(DuckDBEngine, "distributed", seed % 4 == 3)
    case, delta = random_join(seed, missing=True, **SHAPES[seed % 3]), [0.05, 0.5, 0.95][seed // 4]
    connection = connect(case.tables)
    rows = materialise(connection, case.query)
    rows = rows[np.isfinite(rows).all(axis=1)]
    std = np.where(np.ptp(rows, axis=0), rows.std(axis=0), 1)
    with relsql.Join(connection, case.query) as join:
        assert_within(
            join.histogram(rows[0], delta),
            *running_counts(squared_distances(rows, rows[:1], std)[:, 0]),
            delta,
        )


def test_a_histogram_is_small_whole_or_by_group(database):
    rng = np.random.default_rng(0)
    tables = {name: {"k": rng.integers(3, size=60), name: rng.integers(1000, size=60)} for name in "xyz"}
    query = "SELECT x, y, z FROM x JOIN y USING (k) JOIN z USING (k)"
    rows = materialise(connect(tables), query.replace("z FROM", "z, k FROM"))
    distances = (rows[:, :3] ** 2).sum(axis=1)
    with relsql.Join(database(tables), query) as join:
        groups = join.histogram([0, 0, 0], 0.3, by="y.k", scale="none")
    assert set(groups) == {(0,), (1,), (2,)}
    for (key,), histogram in groups.items():
        assert len(histogram.rows) < 250
        radii, counts = np.unique(distances[rows[:, 3] == key], return_counts=True)
        assert_within(histogram, radii, counts.cumsum(), 0.3)
        radius = histogram.radius_holding(1_000)
        assert counts[radii < radius].sum() < 1_000 <= 1.3 * counts[radii <= radius].sum()


@pytest.mark.slow
@pytest.mark.parametrize("chained", [False, True])
def test_histogram_of_the_knapsack_join_against_the_dynamic_program(chained):
    connection = duckdb.connect()
    family = families.knapsack(40, chained=chained).write(connection)
    centre = [weight // 3 for weight in family.weights]
    radii, counts = np.array(list(family.distance_counts(centre).items())).T
    with relsql.Join(connection, family.query) as join:
        histogram = join.histogram(centre, 0.5, scale="none")
    assert counts.sum() == 2**40
    assert len(histogram.rows) < len(counts)
    assert_within(histogram, radii, counts.cumsum(), 0.5)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.usual_seeds(3)
def test_draws_from_a_ball_are_uniform(seed, children):
    case = random_join(20 + seed, **SHAPES[seed % 3])
    connection = connect(case.tables)
    rows = materialise(connection, case.query)
    rows = rows[np.isfinite(rows).all(axis=1)]
    distances = squared_distances(rows, rows[:1])[:, 0]
    radius = np.quantile(distances, 0.6) + 1e-9
    with relsql.Join(connection, case.query) as join:
        sample = stacked(join.sample_ball(rows[0], radius, 8_000, delta=0.95, scale="none"))
    assert p_value(sample, rows, distances <= radius) > P_VALUE


@pytest.mark.slow
def test_draws_from_a_ball_of_100_rows_in_a_join_of_2_to_the_40(knapsack):
    family, connection = knapsack
    radius = next(r for r in itertools.count() if family.rows_within([0] * 40, r) >= 100)
    ball = [[]]
    for weight in family.weights:
        ball = [
            [*row, x]
            for row in ball
            for x in (0.0, float(weight))
            if sum(v * v for v in row) + x * x <= radius
        ]
    assert 100 <= len(ball) < 150
    with relsql.Join(connection, family.query) as join:
        sample = stacked(join.sample_ball([0] * 40, radius, 4_000, scale="none"))
    assert p_value(sample, ball, np.ones(len(ball))) > P_VALUE


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.usual_seeds(2)
def test_ball_weights_are_near_the_true_cluster_sizes(seed):
    """Whole numbers give ties, both in distance from a centre and between centres."""
    rng = np.random.default_rng(seed)
    values = rng.integers(6, size=(2, 60)) if seed % 2 else rng.normal(size=(2, 60))
    tables = {
        name: {"k": rng.integers(3, size=60), name: column} for name, column in zip("xy", values, strict=True)
    }
    connection, query = connect(tables), "SELECT x, y FROM x JOIN y USING (k)"
    rows = materialise(connection, query)
    centres = rng.permutation(np.unique(rows, axis=0))[:6]
    sizes = np.bincount(squared_distances(rows, centres).argmin(axis=1))
    with population_of(connection, query) as population:
        found = ball_weights(population, population.embed(centres), BallSettings(test_points=4_000), rng)
    assert found.weights == pytest.approx(sizes, rel=0.1, abs=3)
    assert found.weights.sum() == pytest.approx(len(rows), rel=0.03)


def fit_by_the_papers_algorithm(make_source, seed=0):
    """Fit 3 clusters to 4 tight groups of rows. Return the model, and the optimal centres and sizes.

    The groups at -1000 and -950 must share a centre. One has nine times the rows of the other, so only true
    weights put that centre at -995. The group at 0 has one row in 850 and lies near the mean, so a pool holds
    few of its rows, and only rejecting the other draws makes one of them a seed.
    """
    rng = np.random.default_rng(0)
    group = np.repeat([0, 1, 2, 3], [300, 100, 15, 300])
    position = np.array([-1000, -950, 0, 1000])[group]
    tables = {name: {"k": group, name: position + rng.normal(0, 0.1, len(group))} for name in "xy"}
    query = "SELECT x, y FROM x JOIN y USING (k)"
    model = relsql.KMeans(
        3,
        weighting="balls",
        refine=False,
        coreset_size=4,
        sample_size=50_000,
        scale="none",
        random_state=seed,
    )
    with relsql.Join(make_source(tables), query) as join:
        model.fit(join)
    rows = materialise(connect(tables), query)
    clusters = [rows[rows[:, 0] < -500], rows[rows[:, 0] > 500], rows[abs(rows[:, 0]) < 500]]
    return model, np.array([each.mean(axis=0) for each in clusters]), [len(each) for each in clusters]


def distances_to_the_fit(model, optimum):
    """The distance from each optimal centre to the nearest centre of the model."""
    return np.sqrt(squared_distances(optimum, model.cluster_centers_).min(axis=1))


def test_the_papers_algorithm_finds_the_optimal_centres(database):
    model, optimum, sizes = fit_by_the_papers_algorithm(database)
    assert distances_to_the_fit(model, optimum).max() < CENTRE_TOLERANCE
    assert model.cluster_sizes_ == pytest.approx(sizes)


def test_the_papers_algorithm_misplaces_a_centre_without_ball_weights(monkeypatch):
    monkeypatch.setattr(
        fit, "ball_weights", lambda _, centres, *__: Weighted(Points.of(centres), np.ones(len(centres)))
    )
    model, optimum, _ = fit_by_the_papers_algorithm(connect)
    assert distances_to_the_fit(model, optimum)[0] > 5 * CENTRE_TOLERANCE


def test_the_papers_algorithm_misses_the_small_cluster_without_rejection(monkeypatch):
    monkeypatch.setattr(rejection, "envelope", lambda *_: 1e-300)  # so low that every draw is accepted
    model, optimum, _ = fit_by_the_papers_algorithm(connect)
    assert distances_to_the_fit(model, optimum)[2] > 5 * CENTRE_TOLERANCE


@pytest.mark.parametrize(
    ("centre", "delta", "message"),
    [
        ([0] * 39, 0.1, "needs 40 values"),
        ([0] * 40, 1, "between 0 and 1"),
        ([0] * 40, 0, "between 0 and 1"),
        ([0] * 40, 1e-9, "larger delta"),
        ([np.nan] * 40, 0.1, "finite"),
    ],
)
def test_bad_histogram_requests_are_refused(knapsack, centre, delta, message):
    family, connection = knapsack
    with relsql.Join(connection, family.query) as join, pytest.raises(relsql.ParameterError, match=message):
        join.histogram(centre, delta)


def test_an_empty_ball_is_refused():
    with (
        relsql.Join(connect({"t": {"x": [3, 4]}}), "SELECT x FROM t") as join,
        pytest.raises(relsql.DataError, match="distance 9"),
    ):
        join.sample_ball([0], 8.5, 1, scale="none")
