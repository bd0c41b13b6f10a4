"""`log` and `feature_weights` mean what they would on the materialised query."""

import logging

import duckdb
import numpy as np
import pytest

import relsql
from relsql import limits
from relsql.clustering.population import Cells
from relsql.query.spec import Feature, Term
from tests.support import P_VALUE, connect, p_value, population_of, squared_distances

RNG = np.random.default_rng(0)
TABLES = {
    "a": {
        "k": np.arange(60) % 3,
        "x": RNG.lognormal(3, 2, 60) * RNG.choice([-1, 1, 1], 60),
        "c": RNG.choice(["p", "q", "r"], 60),
    },
    "b": {"k": np.arange(45) % 3, "y": RNG.normal(size=45) + np.arange(45) % 3, "z": np.arange(45) % 3 * 7.0},
}
QUERY = "SELECT x, y, z, c FROM a JOIN b USING (k)"


def signed_log(values):
    return np.sign(values) * np.log1p(abs(values))


def rows():
    """The join's coordinates: x, y, z, and one for each category."""
    found = connect(TABLES).execute(QUERY).fetchall()
    return np.array([[*row[:3], *(row[3] == each for each in "pqr")] for row in found], dtype=float)


def fit(source, query, k=3, **parameters):
    with relsql.Join(source, query) as join:
        return relsql.KMeans(k, random_state=0, **parameters).fit(join)._fitted()


def test_the_signed_log_is_accurate_at_every_size():
    sizes = np.array(
        [0, 5e-324, 1e-17, 1.5e-16, 3e-16, 1e-12, 1e-5, 0.3, 1, 1e9, 1e16, 1.7e308, np.inf, np.nan]
    )
    values = np.concatenate([sizes, -sizes])
    term = Feature("x", "number", "DOUBLE", Term(0, "x"), Term(0, "x"), log=True).clustered
    found = connect({"t": {"x": values}}).execute(f"SELECT {term.sql} FROM t").fetchall()
    np.testing.assert_allclose(np.ravel(found), signed_log(values), rtol=5e-16)


@pytest.mark.parametrize(
    "how",
    [
        {},
        {"scale": "none"},
        {"sample_size": 5_000},
        pytest.param({"sample_size": 5_000, "weighting": "balls", "coreset_size": 6}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_a_fit_is_that_of_the_logged_and_weighted_rows(how):
    model = fit(connect(TABLES), QUERY, log=["A.X"], feature_weights={"y": 2, "z": 0, "C": 3}, **how)
    points = rows()
    points[:, 0] = signed_log(points[:, 0])
    standard = np.array([True] * 3 + [False] * 3) & ("scale" not in how)
    with np.errstate(divide="ignore"):
        std = np.where(standard, points.std(axis=0), 1) / [1, 2, 0, 3, 3, 3]
    assert [each.log for each in model.inputs] == [True, False, False, False]
    assert model.std == pytest.approx(std)
    assert model.mean == pytest.approx(np.where(standard, points.mean(axis=0), 0))
    centres = np.column_stack([signed_log(model.centers[:, 0]), model.centers[:, 1:]])
    distances = squared_distances(points, centres, std)
    means = np.array([points[distances.argmin(axis=1) == i].mean(axis=0) for i in range(3)])
    # A cluster has some 1,000 draws, so 0.2 deviations are six standard errors.
    assert (abs(centres - means) <= (0.2 if "sample_size" in how else 1e-9) * points.std(axis=0)).all()
    assert model.inertia == pytest.approx(distances.min(axis=1).sum(), rel=1e-9, abs=4 * model.inertia_stderr)


@pytest.mark.parametrize("how", [{}, {"trim": 0.001}], ids=str)
def test_a_feature_of_weight_zero_never_splits_a_cluster(how, caplog):
    query = "SELECT i % 2 AS x, i AS y FROM range(100) t(i)"
    model = fit(duckdb.connect(), query, 4, feature_weights={"y": 0}, **how)
    assert np.sort(model.centers, axis=0) == pytest.approx(np.array([[0, 49], [1, 50]]), abs=0.1)
    assert "only 2 distinct rows" in caplog.text


@pytest.mark.parametrize("distance", [pytest.param("euclidean", marks=pytest.mark.slow), "cosine"])
def test_draws_away_from_a_model_use_its_distance(distance):
    how = {"log": ["x"], "feature_weights": {"z": 0, "c": 2}, "distance": distance}
    with relsql.Join(connect(TABLES), QUERY) as join:
        estimator = relsql.KMeans(3, random_state=0, **how).fit(join)
        drawn, model = join.sample(5_000, away_from=estimator), estimator._fitted()
    points, centres = rows(), model.centers.copy()
    for each in (points, centres):
        each[:, 0] = signed_log(each[:, 0])
        each /= model.std
        each /= np.linalg.norm(each, axis=1, keepdims=True) if distance == "cosine" else 1
    chances = squared_distances(points, centres).min(axis=1)
    assert p_value(np.column_stack([drawn["x"], drawn["y"]]), rows()[:, :2], chances) > P_VALUE


def test_cells_and_draws_see_a_weighted_category():
    points = rows()[:, 1:] * [1, 0.5, 3, 3, 3]
    weights = {"z": 0.5, "c": 3}
    with population_of(connect(TABLES), QUERY.replace("x, ", ""), feature_weights=weights) as population:
        lower, upper = np.full((2, 5), -np.inf), np.full((2, 5), np.inf)
        upper[0, 2] = lower[1, 2] = 2  # between 0 and 3, so it parts "p" from the others
        centres, cell = np.array([[0, 1, 0, 1, 2], [1, 0, 3, 0, 0.0]]), (points[:, 2] >= 2).astype(int)
        costs = ((points - centres[cell]) ** 2).sum(axis=1)
        with population.propose(Cells(centres, lower, upper)) as proposal:
            assert proposal.mass.tolist() == np.bincount(cell).tolist()
            assert proposal.cost == pytest.approx(np.bincount(cell, costs))
            drawn = proposal.draw(np.zeros(2), 10_000 / costs.sum(), np.random.default_rng(0))[0]
    assert p_value(drawn.dense(), points, costs) > P_VALUE


def test_a_logged_fill_is_the_mean_of_the_logs_in_the_users_units():
    source = connect({"t": {"x": [0.0, 3, 15, None]}})
    model = fit(source, "SELECT x FROM t", 1, log="x", nulls="mean")
    assert (model.inputs[0].fill, model.centers[0, 0]) == pytest.approx((3, 3))
    assert model.inertia == pytest.approx(4)


def test_a_coreset_is_in_the_users_units():
    with relsql.Join(connect(TABLES), QUERY) as join:
        coreset = relsql.KMeans(3, log=["x"], feature_weights={"z": 0, "c": 3}).coreset(join)
    found = np.column_stack([coreset[name] for name in ["x", "y", "z", "c=p", "c=q", "c=r"]])
    assert squared_distances(found, rows()).min(axis=1).max() < 1e-15


@pytest.mark.parametrize("estimate", ["approximate", pytest.param("deferred", marks=pytest.mark.slow)])
def test_a_stand_in_is_logged_and_weighted(estimate, monkeypatch):
    monkeypatch.setattr(limits, "LARGE_TABLE", 1_000)
    monkeypatch.setattr(limits, "MERGED_ROWS", 0)
    source = duckdb.connect()
    source.execute(
        "CREATE TABLE t AS SELECT exp(range * 7919 % 1000 / 100) AS x, range % 10 AS y FROM range(30000)"
    )
    query = "SELECT x, y FROM t"
    if estimate == "deferred":
        query += ", range(9) r(i) WHERE (y + i) % 3 = 0"
    how = {"approximate": True, "sample_size": 6_000}
    model = fit(source, query, 2, log=["x"], feature_weights={"y": 4}, **how)
    logs = np.log1p(np.exp(np.arange(1000) / 100))
    assert model.join_rows_stderr
    assert model.std == pytest.approx([logs.std(), np.arange(10).std() / 4], rel=0.05)
    assert signed_log(model.centers[:, 0]) == pytest.approx([logs.mean()] * 2, rel=0.1)


@pytest.mark.parametrize("thinned", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_auto_logs_only_the_heavily_skewed(thinned, caplog, monkeypatch):
    rng, size = np.random.default_rng(1), 60_000 if thinned else 5_000
    monkeypatch.setattr(limits, "LARGE_TABLE", 10_000)
    columns = {
        "sales": np.sort(rng.lognormal(4, 1.5, size)),
        "debt": -rng.lognormal(4, 1.5, size),
        "stray": np.append(rng.normal(50, 5, size - 1), 1e9),
        "flag": (rng.random(size) < 0.02).astype(int),
        "tiny": rng.lognormal(-20, 1.5, size),
        "day": rng.lognormal(4, 1.5, size).astype("datetime64[D]"),
        "same": np.ones(size),
    }
    with caplog.at_level(logging.INFO, "relsql"):
        model = fit(connect({"t": columns}), "SELECT * FROM t", 1, log="auto", sample_size=1_000)
    assert [each.name for each in model.inputs if each.log] == ["sales", "debt"]
    assert 'the logarithm of "sales", "debt",' in caplog.text


@pytest.mark.parametrize(
    ("how", "message"),
    [
        ({"log": ["xx"]}, '--log takes columns that are clustered, and "xx" is not one. Did you mean'),
        ({"log": ["c"]}, '--log takes numbers, and "c" is VARCHAR'),
        ({"log": ["day"]}, '--log takes numbers, and "day" is DATE'),
        ({"log": ["x"], "ids": ["x"]}, '"x" is not one'),
        ({"feature_weights": {"c=p": 2}}, "--feature-weight takes columns that are clustered"),
        ({"feature_weights": {"x": 2, "X": 3}}, "one column, with two weights"),
        ({"feature_weights": {"x": 0, "c": 0, "day": 0}}, "Every feature has weight 0"),
        ({"feature_weights": {"x": 1e50}, "scale": "none"}, 'the squares of "x" would overflow'),
    ],
)
def test_bad_names_and_weights(how, message):
    with pytest.raises(relsql.Error, match=message):
        fit(duckdb.connect(), "SELECT 1e100 AS x, 'p' AS c, DATE '2024-01-01' AS day", 1, **how)
