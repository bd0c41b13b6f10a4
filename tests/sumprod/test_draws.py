"""Draws have exactly the distribution that they claim."""

import numpy as np
import pytest
from scipy import stats

import relsql
from relsql.clustering.seeding import rejection
from relsql.clustering.seeding.cells import cut_cells
from relsql.clustering.seeding.pool import draw_pool
from relsql.engines.duckdb.engine import DuckDBEngine
from relsql.points import Points
from relsql.sumprod.sampling import choose
from tests.random_joins import random_join
from tests.spark_support import on_each_engine
from tests.support import P_VALUE, connect, materialise, p_value, population_of, squared_distances, stacked

SHAPES = [{}, {"left": True}, {"cycle": 3}]
QUERY = "SELECT x, y, z FROM a JOIN b USING (k) JOIN c USING (j)"


def three_tables(gaps=(0, 0, 0)):
    """Three keys, each moved away by its gap. Some rows repeat, and one has no partner."""
    k = np.array([0, 0, 0, 1, 1, 2, 3])
    return {
        "a": {"k": k, "x": np.array([0, 1, 1, 0, 3, 1, 9.0]) + np.append(gaps, 0)[k]},
        "b": {
            "k": [0, 0, 1, 2, 2],
            "j": [0, 1, 1, 0, 1],
            "y": np.array([0, 2, 1, 0, 4.0]) + np.take(gaps, [0, 0, 1, 2, 2]),
        },
        "c": {"j": [0, 1, 1], "z": [0, 1, 5.0]},
    }


@on_each_engine("seed", range(9), spark=[2])
@pytest.mark.usual_seeds(3)
@pytest.mark.sweep_cases("sorted-spark-2")
def test_uniform_draws(database, seed, children):
    case = random_join(seed, missing=True, **SHAPES[seed % 3])
    connection = connect(case.tables)
    rows = materialise(connection, case.query)
    with relsql.Join(database(case.tables), case.query) as join:
        sample = stacked(join.sample(20_000, random_state=seed))
    assert p_value(sample, rows, np.ones(len(rows))) > P_VALUE


@on_each_engine("seed", range(9), spark_defaults=[1])
@pytest.mark.usual_seeds(3)
@pytest.mark.sweep_cases("sorted-spark-defaults-1")
def test_draws_away_from_centres(database, seed, children):
    case = random_join(50 + seed, missing=True, **SHAPES[seed % 3])
    connection = connect(case.tables)
    rows = materialise(connection, case.query)
    rows = rows[np.isfinite(rows).all(axis=1)]
    centres, std = [rows[0], rows[-1] + 0.25], np.where(np.ptp(rows, axis=0), rows.std(axis=0), 1)
    chances = squared_distances(rows, centres, std).min(axis=1)
    with relsql.Join(database(case.tables), case.query) as join:
        sample = stacked(join.sample(10_000, away_from=centres, random_state=seed))
    assert p_value(sample, rows, chances) > P_VALUE


def test_draws_away_from_centres_at_many_scales(children):
    tables = three_tables(gaps=(0, 1e4, 1e10))
    rows = materialise(connect(tables), QUERY)
    centres = [[0, 0, 0], [1e4, 1e4, 1], [1e10, 1e10, 2]]
    with relsql.Join(connect(tables), QUERY) as join:
        sample = stacked(join.sample(5_000, away_from=centres, scale="none"))
    assert p_value(sample, rows, squared_distances(rows, centres).min(axis=1)) > P_VALUE


def test_successive_draws_are_independent(children):
    rows = materialise(connect(three_tables()), QUERY)
    with relsql.Join(connect(three_tables()), QUERY) as join:
        pairs = stacked(join.sample(40_000)).reshape(-1, 6)
    every_pair = np.hstack([np.repeat(rows, len(rows), axis=0), np.tile(rows, (len(rows), 1))])
    assert p_value(pairs, every_pair, np.ones(len(every_pair))) > P_VALUE


@pytest.mark.parametrize("rate", [0.05, 0.5, 0.8, 3.7])
def test_each_row_gets_a_poisson_number_of_copies(rate):
    size = 40_000
    with (
        population_of(connect({"t": {"x": np.arange(size)}}), "SELECT x FROM t") as population,
        population.propose(None) as proposal,
    ):
        points, _, _ = proposal.draw(np.array([rate]), 0.0, np.random.default_rng(0))
        copies = np.bincount(population.restore(points.dense())[:, 0].astype(int), minlength=size)
    assert p_value(copies, np.arange(40), stats.poisson.pmf(np.arange(40), rate)) > P_VALUE


def test_blocked_running_totals_draw_alike(monkeypatch):
    monkeypatch.setattr(DuckDBEngine, "distributed", True)
    rng = np.random.default_rng(0)
    tables = {
        "a": {"k": [0, 1] * 200, "x": [0.0, 1] * 200},
        "b": {"k": rng.integers(2, size=300), "y": np.arange(300.0)},
    }
    query = "SELECT x, y FROM a JOIN b USING (k)"
    rows = materialise(connect(tables), query)
    with relsql.Join(connect(tables), query) as join:
        sample = stacked(join.sample(20_000, away_from=[[0, 100]], scale="none"))
    assert p_value(sample, rows, squared_distances(rows, [[0, 100]])[:, 0]) > P_VALUE


def _plus_plus_chances(rows, count):
    """Every sequence of distinct rows, with its probability under k-means++."""
    distinct, repeats = np.unique(rows, axis=0, return_counts=True)
    sequences = {(i,): repeats[i] / len(rows) for i in range(len(distinct))}
    for _ in range(count - 1):
        following = {}
        for sequence, chance in sequences.items():
            costs = repeats * squared_distances(distinct, distinct[list(sequence)]).min(axis=1)
            following |= {(*sequence, i): chance * cost / costs.sum() for i, cost in enumerate(costs) if cost}
        sequences = following
    return [distinct[list(sequence)].ravel() for sequence in sequences], list(sequences.values())


def _seeding_p_value(gaps, count, boxes):
    """Each run takes all of its centres from one short stretch of a pool."""
    connection, rng = connect(three_tables(gaps)), np.random.default_rng(0)
    rows, runs, stretch = materialise(connection, QUERY), 2_500, 256
    with population_of(connection, QUERY) as population:
        points = population.embed(rows)
        one_in_each = points[np.unique(np.digitize(rows[:, 0], np.array(gaps) - 1), return_index=True)[1]]
        cells = cut_cells(one_in_each, Points.of(points), np.ones(len(rows)))[0] if boxes else None
        pool = draw_pool(population, cells, int(1.02 * runs * stretch), rng)
        assert len(pool.mass) == (3 if boxes else 1)
        found = [
            rejection.extend(np.empty((0, 3)), pool[i * stretch : (i + 1) * stretch], count, rng)
            for i in range(runs)
        ]
        assert all(len(centres) == count for centres in found)
        return p_value(
            [population.restore(centres).ravel() for centres in found], *_plus_plus_chances(rows, count)
        )


def test_successive_centres_from_a_reused_pool_follow_k_means_plus_plus():
    assert _seeding_p_value((0, 0, 0), 3, boxes=False) > P_VALUE


def test_they_do_so_at_many_scales_through_boxes():
    assert _seeding_p_value((0, 1e3, 1e10), 4, boxes=True) > P_VALUE


def test_the_seeding_test_catches_an_envelope_that_is_too_low(monkeypatch):
    envelope = rejection.envelope
    monkeypatch.setattr(rejection, "envelope", lambda *arguments: envelope(*arguments) / 8)
    assert _seeding_p_value((0, 0, 0), 2, boxes=False) < P_VALUE


def test_the_draw_test_catches_a_sampler_that_ignores_fan_out(monkeypatch):
    render = choose.sql.render

    def broken(template, **context):
        return render(template, **context | ({"weight": "1e0"} if template == "draws/sorted" else {}))

    monkeypatch.setattr(choose.sql, "render", broken)
    connection = connect(three_tables())
    rows = materialise(connection, QUERY)
    with relsql.Join(connection, QUERY) as join:
        assert p_value(stacked(join.sample(20_000)), rows, np.ones(len(rows))) < P_VALUE


def test_draws_away_from_centres_count_categories(database):
    tables = {"a": {"k": [0, 0, 1], "c": ["u", None, "v"]}, "b": {"k": [0, 1, 1], "y": [0.0, 0, 1]}}
    with relsql.Join(database(tables), "SELECT c, y FROM a JOIN b USING (k)") as join:
        sample = join.sample(
            10_000, away_from={"c=u": [0.5], "c=v": [0.5], "c=NULL": [0], "y": [0]}, scale="none"
        )
    drawn = [f"{c} {y}" for c, y in zip(sample["c"].tolist(), sample["y"], strict=True)]
    assert p_value(drawn, ["u 0.0", "None 0.0", "v 0.0", "v 1.0"], [0.5, 1.5, 0.5, 1.5]) > P_VALUE


def test_no_row_is_away_from_centres_that_cover_the_join():
    connection = connect(three_tables())
    with (
        relsql.Join(connection, QUERY) as join,
        pytest.raises(relsql.DataError, match="Every row lies on one of the centres"),
    ):
        join.sample(5, away_from=materialise(connection, QUERY))
