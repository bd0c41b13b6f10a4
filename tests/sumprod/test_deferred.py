"""Multi-table terms on merged tables are exact. On draws alone they are estimates, marked as such."""

import duckdb
import numpy as np
import pytest
from sklearn.cluster import KMeans as Reference

import relsql
from relsql import limits
from relsql.cli import run
from relsql.sumprod.sampling import deferred
from tests.any_select import Case, only_draws
from tests.support import P_VALUE, connect, materialise, p_value, squared_distances, stacked, true_cost

QUERY = "SELECT a.x * b.y AS product, a.z FROM a JOIN b USING (k) WHERE a.x < b.y"


def pairs(rows=300, keys=3, seed=0):
    rng = np.random.default_rng(seed)
    a = {"k": rng.integers(keys, size=rows), "x": rng.normal(size=rows), "z": rng.normal(size=rows)}
    return {"a": a, "b": {"k": rng.integers(keys, size=rows), "y": rng.normal(1, size=rows)}}


@pytest.fixture
def on_draws(monkeypatch):
    with only_draws(monkeypatch):
        yield


def uniform_p_value(source, tables, query):
    rows = materialise(connect(tables), query)
    with relsql.Join(source, query) as join:
        return p_value(stacked(join.sample(8_000)), rows, np.ones(len(rows)))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.usual_seeds(3)
def test_uniform_draws_on_merged_tables_and_by_rejection(seed, monkeypatch):
    case = Case(seed)
    assert uniform_p_value(connect(case.tables), case.tables, query := case.with_terms()) > P_VALUE
    with only_draws(monkeypatch):
        assert uniform_p_value(connect(case.tables), case.tables, query) > P_VALUE


def test_that_test_catches_a_sampler_that_rejects_nothing(on_draws, monkeypatch):
    monkeypatch.setattr(deferred, "_all_conditions", lambda _: None)
    with pytest.raises(AssertionError, match="cannot be"):
        uniform_p_value(connect(pairs(20)), pairs(20), QUERY)


def test_draws_by_distance_and_histograms_on_merged_tables():
    tables = pairs(14) | {"c": {"k": [0, 1, 1, 2] * 20}}
    query = QUERY.replace(" WHERE", " JOIN c USING (k) WHERE")
    rows = materialise(connect(tables), query)
    distances = squared_distances(rows, [[0, 0]])[:, 0]
    with relsql.Join(connect(tables), query) as join:
        sample = stacked(join.sample(8_000, away_from=[[0, 0]], scale="none"))
        within = join.histogram([0, 0], 0.01, scale="none").count_within(1)
        assert join.sum("a.x * b.y") == pytest.approx(rows[:, 0].sum())
    assert p_value(sample, rows, distances) > P_VALUE
    assert (distances <= 1).sum() <= within <= 1.01 * (distances <= 1).sum()


def test_a_fit_on_draws_is_marked_and_as_good_as_scikit_learns(database, on_draws, caplog):
    rows = materialise(connect(pairs()), QUERY)
    with relsql.Join(database(pairs()), QUERY) as join:
        model = relsql.KMeans(4, sample_size=60_000).fit(join)
    saved, std = model.to_dict(), rows.std(axis=0)
    assert "The count and the scaling are estimates" in caplog.text
    assert saved["join_rows_exact"] is False and type(saved["join_rows"]) is int
    assert abs(saved["join_rows"] - len(rows)) <= 4 * saved["join_rows_stderr"] < 0.02 * len(rows)
    assert saved["scaling"]["std"] == pytest.approx(std, rel=0.02)
    cost = squared_distances(rows, model.cluster_centers_, std).min(axis=1).sum()
    assert cost <= 1.01 * Reference(4, n_init=3, random_state=0).fit(rows / std).inertia_


@pytest.mark.slow
def test_the_intervals_of_a_fit_on_draws_cover_the_truth(on_draws):
    connection = connect(pairs(100))
    rows, covered = materialise(connection, QUERY), {"rows": [], "cost": [], "size": []}
    with relsql.Join(connection, QUERY) as join:
        for seed in range(50):
            model = relsql.KMeans(3, sample_size=3_000, random_state=seed).fit(join)
            std = np.array(model.to_dict()["scaling"]["std"])
            sizes = np.bincount(squared_distances(rows, model.cluster_centers_, std).argmin(axis=1))
            covered["rows"].append(abs(model.join_rows_ - len(rows)) <= 1.96 * model.join_rows_stderr_)
            covered["cost"].append(
                abs(model.inertia_ - true_cost(rows, model)) <= 1.96 * model.inertia_stderr_
            )
            covered["size"] += list(abs(model.cluster_sizes_ - sizes) <= 1.96 * model.cluster_sizes_stderr_)
    assert all(np.mean(each) >= 0.87 for each in covered.values()), covered
    assert np.mean([hit for each in covered.values() for hit in each]) <= 0.99


@pytest.mark.parametrize("nulls", ["drop", "mean"])
def test_weights_categories_and_missing_values_on_draws(on_draws, nulls):
    items = "nullif(round(a.x + b.y), 1) AS s, CASE WHEN a.z < b.y THEN 'low' ELSE 'high' END AS c"
    body, connection = "FROM a JOIN b USING (k) WHERE a.x < b.y", connect(pairs())
    rows = materialise(connection, f"SELECT s, c = 'high', w FROM (SELECT {items}, b.y - a.x AS w {body})")
    complete = rows[np.isfinite(rows[:, 0])]
    kept = complete if nulls == "drop" else rows
    with relsql.Join(connection, f"SELECT {items} {body}") as join:
        model = relsql.KMeans(1, weight="b.y - a.x", nulls=nulls, sample_size=60_000).fit(join)
        evaluated = model.evaluate(join)
    high = np.average(kept[:, 1], weights=kept[:, 2])
    expected = [np.average(complete[:, 0], weights=complete[:, 2]), high, 1 - high]
    assert model.cluster_centers_[0] == pytest.approx(expected, abs=0.03)
    assert abs(model.join_rows_ - len(kept)) <= 4 * model.join_rows_stderr_
    assert model.dropped_rows_ == pytest.approx(len(rows) - len(kept), rel=0.04)
    assert abs(evaluated.sizes[0] - kept[:, 2].sum()) <= 0.02 * kept[:, 2].sum()
    assert not evaluated.join_rows_exact and evaluated.join_rows_stderr > 0


def test_a_far_input_is_found_in_a_join_too_large_to_merge():
    connection = duckdb.connect()
    connection.execute(
        """CREATE TABLE a AS SELECT 0 k, 1 + range % 10 / 10 AS x FROM range(60000) UNION ALL SELECT 1, 1e7;
        CREATE TABLE b AS SELECT 0 AS k, 1 + range % 7 / 10 AS y FROM range(60000) UNION ALL SELECT 1, 2"""
    )
    with relsql.Join(connection, "SELECT x * y FROM a JOIN b USING (k)") as join:
        assert join.count() == 60_000**2 + 1
        model = relsql.KMeans(2, sample_size=20_000).fit(join)
    assert model.cluster_centers_.ravel() == pytest.approx([1.45 * 1.3, 2e7], rel=0.01)
    assert model.cluster_sizes_[1] == pytest.approx(1, rel=0.2)
    assert not model.join_rows_exact_


def test_an_estimated_count_says_so(on_draws, tmp_path, capsys):
    connection = connect(pairs())
    truth = len(materialise(connection, QUERY))
    with relsql.Join(connection, QUERY) as join:
        count, plan = join.count(), join.explain()
    assert abs(count - truth) <= 4 * count.stderr < 0.012 * truth
    assert "estimated" in repr(count) and not plan.join_rows_exact
    assert [(part.level, part.exact) for part in plan.parts] == [(1, True), (4, False), (4, False)]
    for name in "ab":
        connection.execute(f"COPY {name} TO '{tmp_path / name}.parquet'")
    assert run(["count", str(tmp_path), "--query", QUERY]) == 0
    printed = capsys.readouterr()
    assert int(printed.out) == pytest.approx(truth, rel=0.01) and "is an estimate" in printed.err


def test_labels_are_exact_though_the_fit_was_on_draws(on_draws, tmp_path):
    connection = connect(pairs(40))
    with relsql.Join(connection, QUERY) as join:
        model = relsql.KMeans(2, sample_size=2_000).fit(join)
        labelled = np.array(model.predict(join).fetchall())
    assert sorted(labelled[:, 0]) == sorted(materialise(connection, QUERY)[:, 0])
    assert labelled[:, 2].tolist() == model.predict(labelled[:, :2]).tolist()
    model.save(tmp_path / "model.json")
    assert relsql.KMeans.load(tmp_path / "model.json").join_rows_stderr_ == model.join_rows_stderr_


@pytest.mark.parametrize(
    "call",
    [
        lambda join: join.histogram([0, 0]),
        lambda join: join.sample_ball([0, 0], 1, 5),
        lambda join: join.sample(5, away_from=[[0, 0]]),
        lambda join: join.sum("a.x"),
        lambda join: join.count(by="a"),
        lambda join: relsql.KMeans(2, per="a").fit(join),
        lambda join: relsql.KMeans(2, weighting="balls").fit(join),
    ],
)
def test_what_cannot_be_estimated_says_why(on_draws, call):
    with pytest.raises(relsql.QueryError, match=r"cannot be estimated from draws, and a.x < b.y reads a, b"):
        call(relsql.Join(connect(pairs(20)), QUERY))


@pytest.mark.parametrize("call", [relsql.Join.count, relsql.KMeans(2, sample_size=1_000).fit])
def test_a_condition_that_almost_no_draw_passes_is_refused(call, monkeypatch):
    for limit in ("MERGED_ROWS", "COUNTED_ROWS", "SEARCHED_ROWS"):
        monkeypatch.setattr(limits, limit, 10)
    monkeypatch.setattr(limits, "REJECTED_DRAWS", 50_000)
    query = "SELECT a.x FROM a JOIN b USING (k) WHERE abs(a.x - b.y) < 1e-4"
    with pytest.raises(relsql.QueryError, match=r"Only \d+ of [\d,]+ random join rows pass abs"):
        call(relsql.Join(connect(pairs(3_000)), query))
