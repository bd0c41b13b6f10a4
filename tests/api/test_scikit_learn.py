"""`KMeans` on rows in memory, and among scikit-learn's tools."""

import pickle
import subprocess
import sys

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn import cluster
from sklearn.base import is_clusterer
from sklearn.exceptions import NotFittedError
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks
from sklearn.utils.validation import check_is_fitted

import relsql

RNG = np.random.default_rng(0)
GROUPS = RNG.permutation(np.repeat([0, 1, 2], [60, 40, 20]))
POINTS = np.array([[0, 0], [9, 0], [0, 9]])[GROUPS] + RNG.normal(size=(120, 2))
WEIGHTS = RNG.uniform(0.5, 2, size=120)
COLUMNS = {"x": POINTS[:, 0], 'the "y"': POINTS[:, 1]}


@pytest.mark.parametrize(
    "data",
    [
        POINTS,
        POINTS.tolist(),
        COLUMNS,
        pd.DataFrame(POINTS),
        pd.DataFrame(COLUMNS, index=pd.Index(range(120, 0, -1), name="id")),
        pl.DataFrame(COLUMNS),
        pa.table(COLUMNS),
    ],
    ids=["array", "lists", "dict", "unnamed", "indexed", "polars", "arrow"],
)
def test_weighted_rows_in_memory_get_scikit_learns_answer(data):
    truth = cluster.KMeans(3, n_init=10, random_state=0).fit(POINTS, sample_weight=WEIGHTS)
    order = np.argsort(-np.bincount(truth.labels_, WEIGHTS))
    model = relsql.KMeans(3, scale="none")
    distances = model.fit_transform(data, sample_weight=WEIGHTS)
    np.testing.assert_allclose(model.cluster_centers_, truth.cluster_centers_[order])
    np.testing.assert_allclose(distances, truth.transform(POINTS)[:, order])
    assert model.labels_.tolist() == GROUPS.tolist()
    assert model.inertia_ == pytest.approx(truth.inertia_)
    assert model.score(data, sample_weight=WEIGHTS) == pytest.approx(-truth.inertia_)
    assert model.score(POINTS[:9]) == pytest.approx(truth.score(POINTS[:9]))


def test_text_ids_and_missing_values_in_memory():
    rows = [[7, 0.0, "a"], [8, 1.0, "a"], [9, None, "a"], [10, 10.0, "b"]]
    model = relsql.KMeans(2, scale="none", ids=["x0"])
    assert model.fit_predict(rows).tolist() == [0, 0, -1, 1]
    assert model.feature_names_in_.tolist() == ["x1", "x2=a", "x2=b"]
    assert model.cluster_centers_.tolist() == [[0.5, 1, 0], [10, 0, 1]]


def test_sample_weight_multiplies_the_weight_and_is_no_feature():
    frame = pd.DataFrame({"x": [0.0, 10.0], "sample_weight": [1.0, 3.0]})
    model = relsql.KMeans(1, weight="sample_weight").fit(frame, sample_weight=[1, 3])
    np.testing.assert_allclose(model.cluster_centers_, [[9, 2.8]])
    assert list(frame) == ["x", "sample_weight"]


@pytest.mark.parametrize("weight", [None, "coalesce(x0 * 0, 0) + 1"])
def test_a_score_leaves_out_trimmed_and_incomplete_rows(weight):
    model = relsql.KMeans(1, scale="none", trim=0.2, weight=weight).fit([[0], [0], [0], [0], [90]])
    assert model.score([[1], [2], [np.nan], [3], [70]], sample_weight=[2, 1, 1, 1, 1]) == pytest.approx(-15)


def test_a_fit_of_a_join_keeps_no_labels():
    model = relsql.KMeans(2, scale="none").fit(POINTS)
    with relsql.Join(duckdb.connect(), "SELECT x FROM unnest([0, 2, 10]) t(x)") as join:
        assert sorted(model.fit_predict(join).fetchall()) == [(0, 0, 1), (2, 0, 1), (10, 1, 0)]
        assert not hasattr(model, "labels_")
        assert model.score(join) == pytest.approx(-2)
        with pytest.raises(relsql.ParameterError, match=r"KMeans\(weight="):
            model.fit(join, sample_weight=[1, 1, 1])
        with pytest.raises(relsql.ModelError, match="rows in memory"):
            model.transform(join)


@pytest.mark.parametrize(
    ("data", "weights", "message"),
    [
        ("shop.duckdb", None, r"relsql\.Join\(source, query\)"),
        ({"t": pd.DataFrame(POINTS)}, None, "tables by name"),
        ({"x": [1, 2], "y": [1]}, None, "equally long"),
        ([[1], ["a"]], None, "both text and other"),
        (pd.DataFrame(POINTS, columns=["x", "X"]), None, "same name"),
        (POINTS, -WEIGHTS, "negative"),
        (POINTS, WEIGHTS[1:], "each of the 120 rows"),
    ],
)
def test_bad_rows_are_refused(data, weights, message):
    with pytest.raises(relsql.ParameterError, match=message):
        relsql.KMeans(2).fit(data, sample_weight=weights)


def test_a_random_start_is_refused_by_name():
    with pytest.raises(relsql.ParameterError, match="Leave init out"):
        relsql.KMeans(2, init="random").fit(POINTS)


def test_a_pipeline_under_a_grid_search():
    pipeline = make_pipeline(StandardScaler(), relsql.KMeans())
    grid = {"kmeans__n_clusters": [2, 3, 5]}
    search = GridSearchCV(pipeline, grid, scoring="adjusted_rand_score", cv=2).fit(POINTS, GROUPS)
    assert search.best_params_ == {"kmeans__n_clusters": 3}
    assert adjusted_rand_score(search.predict(POINTS), GROUPS) == 1
    assert search.best_estimator_.get_feature_names_out().tolist() == ["kmeans0", "kmeans1", "kmeans2"]
    assert is_clusterer(pipeline)


def test_an_unfitted_estimator_is_known_as_such():
    with pytest.raises(NotFittedError):
        check_is_fitted(relsql.KMeans())
    with pytest.raises(NotFittedError) as caught:
        relsql.KMeans().predict(POINTS)
    assert isinstance(pickle.loads(pickle.dumps(caught.value)), relsql.ModelError)


def test_a_fit_of_an_array_needs_neither_scikit_learn_nor_pandas():
    code = (
        "import sys; sys.modules.update(sklearn=None, pandas=None, pyarrow=None); import relsql;"
        "print(relsql.KMeans(2).fit_predict([[0], [1], [9]]))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[0 0 1]\n"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_scikit_learns_own_checks():
    model = relsql.KMeans(3)
    results = estimator_checks.check_estimator(model, on_fail=None)
    assert len(results) > 40
    assert {each["check_name"]: each["exception"] for each in results if each["status"] == "failed"} == {}
    # check_estimator runs these only for a subclass of its ClusterMixin.
    estimator_checks.check_clustering("KMeans", model)
    estimator_checks.check_clusterer_compute_labels_predict("KMeans", model)


@pytest.mark.parametrize(
    "rows",
    [
        np.array([[7, 0.0], [8, 1.0], [9, 10.0]]),
        np.array([[7, 0.0], [8, 1.0], [9, 10.0]]).view(np.matrix),
        [[7, 0.0, "tea"], [8, 1.0, "tea"], [9, 10.0, "milk"]],
    ],
)
def test_an_array_with_an_id_is_scored_as_it_was_fitted(rows):
    model = relsql.KMeans(2, ids=["x0"], scale="none").fit(rows)
    assert model.predict(rows).tolist() == [0, 0, 1]
    assert model.score(rows) == pytest.approx(-0.5)


@pytest.mark.parametrize("kind", [pa.time64("ns"), pa.timestamp("ns", "Asia/Tokyo")])
def test_times_in_nanoseconds_are_features(kind):
    table = pa.table({"at": pa.array([1, 2 * 10**9 + 1, 60 * 10**9 + 1], kind)})
    model = relsql.KMeans(2, scale="none").fit(table)
    assert model.cluster_centers_.ravel() == pytest.approx([1, 60])
    assert model.labels_.tolist() == [0, 0, 1]
    with relsql.Join({"t": table}, "SELECT * FROM t") as join:
        assert model.evaluate(join, exact=True).inertia == pytest.approx(2)


def test_a_relation_and_an_empty_name_are_refused_with_a_cure():
    with pytest.raises(relsql.ParameterError, match="holds no rows yet"):
        relsql.KMeans(1).fit(duckdb.connect().sql("SELECT 1 AS x"))
    with pytest.raises(relsql.ParameterError, match="Column 1 of the data has an empty name"):
        relsql.KMeans(1).fit({"x": [1.0], "": [2.0]})


def test_a_model_of_many_plain_columns_is_scored_in_sql_as_vectors():
    rows = np.random.default_rng(0).normal(size=(40, 120))
    model = relsql.KMeans(10, scale="none").fit(rows)
    truth = np.linalg.norm(rows[:, None] - model.cluster_centers_, axis=2)
    connection = duckdb.connect()
    connection.register("data", pa.table({f"x{i}": column for i, column in enumerate(rows.T)}))
    assert model.to_sql().count('"x7"') < 5  # and so not once for each centre
    scored = connection.execute(f"SELECT {model.to_sql()} FROM data").fetchall()
    assert np.ravel(scored).tolist() == truth.argmin(axis=1).tolist()
    with relsql.Join(connection, model.query_) as join:
        distances = [row[-1] for row in model.predict(join).fetchall()]
    assert sorted(distances) == pytest.approx(sorted(truth.min(axis=1)))
