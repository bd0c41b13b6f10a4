"""Under the cosine distance a row of zeros is a missing value, in any join."""

import numpy as np
import pytest

import relsql
from relsql import limits
from relsql.clustering.population import Cells
from tests.support import P_VALUE, connect, materialise, p_value, population_of

TABLES = {
    "a": {
        "id": range(7),
        "k": [0, 0, 0, 1, 1, 1, 1],
        "x": [0.0, 0, 2, 0, 5, None, 0],
        "w": [1, 2, 3, 1, 2, 1, 0],
    },
    "b": {"k": [0, 0, 1, 1, 1], "y": [0.0, 1, 0, 0, 3], "z": [0.0, 0, 0, 4, 0]},
    "c": {"k": [0, 0, 1, 1], "u": [0.0, 6, 0, 0]},
}
JOIN = "FROM a JOIN b USING (k) JOIN c USING (k)"
QUERY = f"SELECT x, y, z, u {JOIN}"


def truth(nulls, weight=None, per=None):
    """The rows that are clustered, their weights, and how many are dropped."""
    rows = materialise(connect(TABLES), f"SELECT x, y, z, u, w, id {JOIN}")
    zero = (rows[:, :4] == 0).all(axis=1)
    kept = np.ones(len(rows), dtype=bool) if nulls == "mean" else ~zero & ~np.isnan(rows[:, 0])
    points, owners = rows[kept, :4], rows[kept, 5].astype(int)
    weights = (rows[kept, 4] if weight else np.ones(len(points))) / (
        np.bincount(owners)[owners] if per else 1
    )
    points[zero[kept]] = np.nan
    present = ~np.isnan(points)
    fills = weights @ np.where(present, points, 0) / (weights @ present)
    return np.where(present, points, fills), weights, int((~kept).sum())


@pytest.mark.parametrize(
    ("nulls", "how"),
    [("drop", {"weight": "w", "per": "a"}), pytest.param("mean", {"weight": "w"}, marks=pytest.mark.slow)],
)
def test_the_population_is_that_of_the_rows_with_a_direction(nulls, how, caplog):
    points, weights, dropped = truth(nulls, **how)
    with population_of(connect(TABLES), QUERY, distance="cosine", nulls=nulls, **how) as population:
        listed, listed_weights = population.listing()
        lower, upper = np.full((2, 4), -np.inf), np.full((2, 4), np.inf)
        upper[0, 1] = lower[1, 1] = 0.5
        with population.propose(Cells(np.eye(4)[:2], lower, upper)) as proposal:
            drawn, cells, _ = proposal.draw(np.full(2, 50.0), 20, np.random.default_rng(0))
    mean = np.average(points, axis=0, weights=weights)
    assert (population.rows, population.summary.dropped) == (len(points), dropped)
    assert population.mean == pytest.approx(mean)
    assert population.variance == pytest.approx(np.average((points - mean) ** 2, axis=0, weights=weights))
    assert (len(listed), listed_weights.sum()) == (np.count_nonzero(weights), pytest.approx(weights.sum()))
    assert listed.mean(listed_weights) == pytest.approx(mean)
    cell = (points[:, 1] >= 0.5).astype(int)
    costs = ((points - np.eye(4)[cell]) ** 2).sum(axis=1)
    assert proposal.mass == pytest.approx(np.bincount(cell, weights))
    assert proposal.cost == pytest.approx(np.bincount(cell, weights * costs))
    assert cells.tolist() == (drawn.numbers[1] >= 0.5).tolist()
    first = drawn[: len(drawn) // 2].dense().round(9)  # so the parts must be shuffled together
    assert p_value(first, points.round(9), weights * (50 + 20 * costs)) > P_VALUE
    assert "6 join rows (16.7%) of all zeros" in caplog.text


@pytest.mark.slow
def test_a_huge_join_that_is_nearly_all_zeros_is_counted_exactly():
    tables = ", ".join(f"range(10000) t{i}(n{i})" for i in range(4))
    query = f"SELECT {', '.join(f'7 * (n{i} = 0)::INT AS x{i}' for i in range(4))} FROM {tables}"
    with (
        population_of(connect({}), query, distance="cosine") as population,
        population.propose(None) as proposal,
    ):
        drawn = proposal.draw(1000 / proposal.mass, 0, np.random.default_rng(0))[0]
    assert (population.rows, population.summary.dropped) == (10_000**4 - 9_999**4, 9_999**4)
    assert 800 < len(drawn) < 1200
    assert drawn.numbers.any(axis=0).all()


@pytest.mark.slow
def test_only_features_with_a_weight_give_a_direction():
    def dropped(**weights):
        query = f"SELECT y, z, 'all' AS kind {JOIN}"
        with population_of(connect(TABLES), query, distance="cosine", feature_weights=weights) as population:
            return population.summary.dropped

    assert [dropped(), dropped(kind=0), dropped(kind=0, z=0)] == [0, 14, 22]


@pytest.mark.slow
def test_a_stand_in_drops_rows_of_zeros(monkeypatch):
    monkeypatch.setattr(limits, "MERGED_ROWS", 0)
    query = "SELECT i % 2 AS x, j % 5 AS y FROM range(300) a(i), range(300) b(j) WHERE (i + j) % 3 = 0"
    with relsql.Join(connect({}), query) as join:
        model = relsql.KMeans(2, distance="cosine", sample_size=9_000, random_state=0).fit(join)._fitted()
    assert model.join_rows == pytest.approx(27_000, abs=4 * model.join_rows_stderr)
    assert model.dropped_rows == pytest.approx(3_000, rel=0.25)


@pytest.mark.parametrize(
    ("query", "nulls", "message"),
    [
        (f"SELECT y, z {JOIN}", "error", "Every feature is 0 in 14 of the join's rows"),
        ("SELECT u FROM c WHERE k = 1", "drop", "Every row is all zeros"),
        ("SELECT u FROM c WHERE k = 1", "mean", "Every row is all zeros"),
    ],
)
def test_rows_of_zeros_that_are_refused(query, nulls, message):
    with relsql.Join(connect(TABLES), query) as join, pytest.raises(relsql.DataError, match=message):
        relsql.KMeans(1, distance="cosine", nulls=nulls).fit(join)
