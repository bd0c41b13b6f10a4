"""`--approximate` estimates the count and the scaling, says so, and finds the same clusters."""

import json
import logging

import duckdb
import numpy as np
import pytest

import relsql
from bench import families
from relsql import limits
from relsql.api.features import approximate
from relsql.cli import run
from tests.stars import MIXED, NUMBERS, star
from tests.support import SHOP_QUERY, connect, materialise, true_cost


@pytest.fixture(autouse=True)
def small_is_large(monkeypatch, caplog):
    monkeypatch.setattr(limits, "LARGE_TABLE", 2_000)
    caplog.set_level(logging.INFO, "relsql")


def fit(source, query, k=5, **parameters):
    with relsql.Join(source, query) as join:
        return relsql.KMeans(k, **{"approximate": True, "sample_size": 10_000} | parameters).fit(join)


def test_the_count_and_scaling_are_close_and_marked_as_estimates(caplog):
    tables = star(100_000)
    rows, model = materialise(connect(tables), NUMBERS), fit(connect(tables), NUMBERS, sample_size=30_000)
    assert not model.join_rows_exact_
    assert 0 < model.join_rows_stderr_ < 0.01 * len(rows)
    assert abs(model.join_rows_ - len(rows)) < 4 * model.join_rows_stderr_
    assert model.to_dict()["scaling"]["std"] == pytest.approx(rows.std(axis=0), rel=0.02)
    assert model.inertia_ == pytest.approx(true_cost(rows, model), rel=0.03)
    assert "the count and the scaling are estimates" in caplog.text


def test_one_table_on_each_engine(database):
    x = np.random.default_rng(0).normal(size=12_000)
    model = fit(database({"t": {"x": x}}), "SELECT x FROM t", 2, sample_size=2_000)
    assert model.join_rows_ == pytest.approx(len(x), abs=4 * model.join_rows_stderr_)
    assert np.sort(model.cluster_centers_[:, 0]) == pytest.approx([-0.8, 0.8], abs=0.15)


@pytest.mark.parametrize("options", [{}, {"nulls": "mean", "weight": "f.weight"}])
def test_nulls_text_and_weights(options):
    source = connect(star(100_000))
    exact, model = (
        fit(source, MIXED, approximate=each, sample_size=20_000, **options) for each in (False, True)
    )
    assert list(model.feature_names_in_) == list(exact.feature_names_in_)
    assert model.join_rows_ == pytest.approx(exact.join_rows_, abs=4 * model.join_rows_stderr_)
    assert model.dropped_rows_ == pytest.approx(exact.dropped_rows_, rel=0.1)
    assert model.cluster_sizes_.sum() == pytest.approx(exact.cluster_sizes_.sum(), rel=0.03)
    assert model.to_dict()["scaling"]["std"] == pytest.approx(exact.to_dict()["scaling"]["std"], rel=0.03)


@pytest.mark.slow
def test_intervals_cover_the_truth():
    source = connect(star(20_000))
    rows, counts, costs = materialise(source, NUMBERS), [], []
    with relsql.Join(source, NUMBERS) as join:
        for seed in range(40):
            model = relsql.KMeans(2, approximate=True, sample_size=2_000, random_state=seed).fit(join)
            counts.append((model.join_rows_ - len(rows)) / model.join_rows_stderr_)
            costs.append((model.inertia_ - true_cost(rows, model)) / model.inertia_stderr_)
    for errors in (counts, costs):
        assert 0.6 < np.sqrt(np.mean(np.square(errors))) < 1.3


@pytest.mark.parametrize("order", ["x", "x DESC", "abs(x) > 3, hash(x)"])
def test_a_table_in_any_order_gives_the_same_scale(order):
    """Few rows are far, so rates that are set from the first rows, or from slices, are poor."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=100_000) * np.where(rng.random(100_000) < 0.002, 1_000, 1)
    source = connect({"raw": {"x": x, "y": rng.normal(size=len(x))}})
    source.execute(f"CREATE TABLE t AS FROM raw ORDER BY {order}")
    model = fit(source, "SELECT x, y FROM t", 2)
    assert model.to_dict()["scaling"]["std"][0] == pytest.approx(x.std(), rel=0.01)
    assert not model.join_rows_exact_


@pytest.mark.slow
def test_giant_sales_keep_their_centres():
    connection = duckdb.connect()
    family = families.heavy_tailed(rows=200_000).write(connection)
    rows = materialise(connection, family.query)
    exact, drawn = (
        [
            fit(connection, family.query, 10, approximate=each, random_state=seed, sample_size=40_000)
            for seed in range(3)
        ]
        for each in (False, True)
    )
    assert not any(model.join_rows_exact_ for model in drawn)
    assert max(true_cost(rows, each) for each in drawn) < 1.05 * np.median(
        [true_cost(rows, each) for each in exact]
    )


def test_tight_clusters_far_apart_are_measured_exactly(caplog):
    """One rare row is far from its neighbours, and yet nearer to the mean than most rows are."""
    rng = np.random.default_rng(0)
    x = np.append(rng.normal(size=60_000) + rng.choice([-1e6, 1e6], 60_000), 0)
    model = fit(connect({"t": {"x": x}}), "SELECT x FROM t", 3, sample_size=4_000)
    assert (model.join_rows_exact_, model.cluster_centers_[-1, 0]) == (True, pytest.approx(0, abs=1e-3))
    assert "--approximate was not used" in caplog.text


@pytest.fixture
def facts():
    connection = duckdb.connect()
    connection.execute(
        "CREATE TABLE f AS SELECT i, i % 10 AS key, sin(i) AS x, cos(3 * i) AS y FROM range(30000) r(i);"
        "CREATE TABLE d AS SELECT i AS key, i / 10 AS z FROM range(10) r(i)"
    )
    return connection


@pytest.mark.parametrize("bad", ["NULL", "-0.01", "'inf'::DOUBLE"])
@pytest.mark.parametrize("good", ["1", "abs(x)", "abs(x) * z"])
def test_one_bad_weight_is_refused_and_counted_exactly(facts, good, bad):
    weight = f"CASE WHEN i = 9999 THEN {bad} ELSE {good} END"
    with pytest.raises(relsql.DataError, match="in 1 of the join's rows"):
        fit(facts, "SELECT x, y FROM f JOIN d USING (key)", weight=weight, sample_size=2_000)


def test_one_missing_value_is_refused_under_nulls_error(facts):
    with pytest.raises(relsql.DataError, match="NULL, NaN or infinite"):
        fit(facts, "SELECT x, CASE WHEN i <> 9999 THEN y END AS v FROM f", nulls="error", sample_size=2_000)


@pytest.mark.parametrize(
    "columns",
    [
        pytest.param("CASE WHEN i = 9999 AND z >= 0 THEN 1e6 ELSE y END, x", id="far only in a formula"),
        pytest.param("CASE WHEN i % 300 = 7 THEN y END, x", id="few complete rows"),
        pytest.param(
            "CASE WHEN i = 9999 THEN 1e4 WHEN key = 0 THEN 1e9 ELSE y END, CASE WHEN key > 0 THEN x END",
            id="dropped rows hide a far row",
        ),
        pytest.param(
            "CASE WHEN i = 9999 THEN 1e9 + 1e4 WHEN i > 2000 THEN 1e9 + y END, x",
            id="no value in the first rows",
        ),
    ],
)
def test_the_scale_is_right_where_draws_would_miss_rows_that_matter(facts, columns):
    query = f"SELECT {columns} FROM f JOIN d USING (key)"
    [(deviation,)] = facts.sql(f"SELECT stddev_pop(a) FROM ({query}) t(a, b) WHERE b IS NOT NULL").fetchall()
    model = fit(facts, query, 3, sample_size=2_000)
    assert model.to_dict()["scaling"]["std"][0] == pytest.approx(deviation, rel=1e-3)


def test_a_rarely_present_value_is_filled_with_its_true_mean(facts):
    query = "SELECT CASE WHEN i % 6000 = 77 THEN i END AS v, x FROM f"
    model = fit(facts, query, 3, nulls="mean", sample_size=2_000)
    assert model.to_dict()["scaling"]["mean"][0] == pytest.approx(12_077)


def test_a_join_that_fans_out_is_measured_exactly(shop, caplog):
    assert fit(shop, SHOP_QUERY).join_rows_ == 360_000
    assert "It would save nothing" in caplog.text


def test_it_is_suggested_only_after_a_slow_exact_pass(monkeypatch, caplog):
    source = connect(star(20_000))
    fit(source, NUMBERS, approximate=False)
    assert "--approximate" not in caplog.text
    monkeypatch.setattr(approximate, "SECONDS_WORTH_SAVING", 0)
    fit(source, NUMBERS, approximate=False, per="s")
    assert "--approximate" not in caplog.text
    fit(source, NUMBERS, approximate=False)
    assert "--approximate would estimate them" in caplog.text


def test_the_flag_and_the_saved_model(tmp_path, capsys):
    families.heavy_tailed(rows=40_000, outliers=2).write(tmp_path / "data")
    query, path = (
        "SELECT age, quantity FROM sales JOIN customers USING (customer_id)",
        tmp_path / "model.json",
    )
    flags = ["-k", "3", "--approximate", "--sample-size", "4000", "--format", "json", "--output", str(path)]
    assert run(["cluster", str(tmp_path / "data"), "--query", query, *flags]) == 0
    assert json.loads(capsys.readouterr().out)["join_rows_exact"] is False
    loaded = relsql.KMeans.load(path)
    assert (loaded.approximate, loaded.join_rows_exact_) == (True, False)
