"""A column of numeric arrays of one length is that many features."""

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import relsql
from relsql.cli.centres import from_file
from relsql.model.model import Element
from tests.spark_support import on_each_engine
from tests.support import connect

VECTORS = np.random.default_rng(0).normal(size=(12, 3)).astype(np.float32) + np.arange(12)[:, None] % 2 * 9
TABLES = {
    "docs": {
        "k": [*(np.arange(14) % 3), 7],
        "v": [*VECTORS.tolist(), None, [1.0, None, 2.0], [5.0]],  # the short array has no partner
    },
    "tags": {"k": [0, 0, 1, 2, 2], "y": [1.0, 2, 3, 4, 5]},
}
JOIN = "FROM docs JOIN tags USING (k)"


def fit(source, query, k=2, **parameters):
    with relsql.Join(source, query) as join:
        return relsql.KMeans(k, random_state=0, **parameters).fit(join)


@on_each_engine("nulls", ["drop", "mean"], spark=["drop"])
def test_an_array_is_its_elements(database, nulls):
    how = {"log": ["V"], "feature_weights": {"v[2]": 3, "v": 0.5}, "nulls": nulls}
    model = fit(database(TABLES), f"SELECT v, y {JOIN}", **how)._fitted()
    how |= {"log": ["a", "b", "c"], "feature_weights": {"a": 0.5, "b": 3, "c": 0.5}}
    truth = fit(connect(TABLES), f"SELECT v[1] AS a, v[2] AS b, v[3] AS c, y {JOIN}", **how)._fitted()
    assert model.features == ["v[1]", "v[2]", "v[3]", "y"]
    assert [each.element for each in model.inputs] == [*(Element("v", i, 3) for i in (1, 2, 3)), None]
    assert model.dropped_rows == truth.dropped_rows == (3 if nulls == "drop" else 0)
    assert model.centers == pytest.approx(truth.centers)
    assert model.std == pytest.approx(truth.std)


@pytest.mark.parametrize(
    "source", ["ARRAY", "DECIMAL", "Parquet", "Arrow", "pandas", "pandas lists", "Polars"]
)
def test_arrays_from_each_source(source, tmp_path):
    table, query = pa.table({"v": pa.FixedSizeListArray.from_arrays(VECTORS.ravel(), 3)}), "SELECT v FROM t"
    pq.write_table(table, tmp_path / "t.parquet")
    if source == "DECIMAL":
        query = "SELECT CAST(v AS DECIMAL(18, 9)[]) AS v FROM t"
    sources = {
        "Parquet": lambda: tmp_path,
        "Arrow": lambda: {"t": table},
        "pandas": lambda: {"t": pd.DataFrame({"v": list(VECTORS)})},
        "pandas lists": lambda: {"t": pd.DataFrame({"v": VECTORS.tolist()})},
        "Polars": lambda: {"t": pytest.importorskip("polars").from_arrow(table)},
    }
    model = fit(sources.get(source, lambda: connect({"t": table}))(), query)
    centres = np.sort(model.cluster_centers_, axis=0)
    assert centres == pytest.approx(
        np.array([VECTORS[::2].mean(axis=0), VECTORS[1::2].mean(axis=0)]), abs=1e-5
    )


@pytest.mark.slow
def test_an_array_of_several_tables_or_from_a_group_by():
    model = fit(connect(TABLES), f"SELECT [v[1], y] AS pair {JOIN}", 1)
    truth = connect(TABLES).execute(f"SELECT avg(v[1]), avg(y) {JOIN} WHERE v IS NOT NULL").fetchall()
    assert model.cluster_centers_ == pytest.approx(np.array(truth))
    model = fit(
        connect(TABLES), "SELECT list(y ORDER BY y) AS ys FROM tags GROUP BY k HAVING count(*) = 2", 1
    )
    assert model.cluster_centers_.tolist() == [[2.5, 3.5]]


@pytest.mark.slow
def test_a_sample_of_arrays_can_serve_as_centres(tmp_path):
    (path := tmp_path / "centres.csv").write_text('v\n"[1.5, 2.0]"\n')
    with relsql.Join(
        connect({"t": {"v": [[1.5, 2.0], [3.0, 4.0]]}}), "SELECT CAST(v AS FLOAT[2]) AS v FROM t"
    ) as join:
        first = join.sample(1, away_from={"v[1]": 3, "v[2]": 4})
        for centres in (first, pd.DataFrame(first), from_file(path)):
            assert {tuple(each) for each in join.sample(20, away_from=centres)["v"]} == {(3, 4)}
        with pytest.raises(relsql.ParameterError, match='needs an array of 2 numbers for "v"'):
            join.sample(1, away_from={"v": [[1, 2, 3]]})


def test_an_array_stays_one_column_in_a_sample_or_as_an_id():
    with relsql.Join(connect(TABLES), "SELECT v, k FROM docs WHERE k = 7") as join:
        assert [list(each) for each in join.sample(2)["v"]] == [[5.0], [5.0]]
        assert join.histogram([3, 7], scale="none").radius_squared.tolist() == [4]
    assert fit(connect(TABLES), "SELECT v, k FROM docs", ids=["v"])._fitted().features == ["k"]


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ("SELECT v FROM docs", 'The arrays of "v" differ in length, from 1 to 3 elements'),
        ("SELECT v FROM docs WHERE v IS NULL", '"v" is NULL or an empty array in every row'),
        ("SELECT v[2:1] AS v FROM docs", '"v" is NULL or an empty array in every row'),
        ("SELECT v FROM docs WHERE k > 9", "empty"),
        ("SELECT range(5000) AS v FROM docs", 'With the 5,000 elements of "v"'),
        (f'SELECT v, y AS "v[2]" {JOIN}', "names both a column and an element"),
        ("SELECT [v] AS v FROM docs", r"is DOUBLE\[\]\[\], which cannot be a feature"),
    ],
)
def test_arrays_that_cannot_be_features(query, message):
    with pytest.raises(relsql.Error, match=message):
        fit(connect(TABLES), query)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ("([1, 2, 3]), ([1, 2, 3, 4])", "differ in length, from 3 to 4"),
        ("([1, 2, 3, 4])", "have 4 elements here, but the model was fitted on arrays of 3"),
        ("(1)", "is INTEGER here, but the model was fitted on arrays of 3"),
    ],
)
def test_a_model_refuses_arrays_of_another_length(values, message):
    model = fit(duckdb.connect(), "SELECT CAST([1, 2, 3] AS FLOAT[3]) AS v FROM range(1)", 1)
    with relsql.Join(duckdb.connect(), f"SELECT v FROM (VALUES {values}) t(v)") as join:
        for score in (model.predict, model.evaluate):
            with pytest.raises(relsql.Error, match=message):
                score(join)
