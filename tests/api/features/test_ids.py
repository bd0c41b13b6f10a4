"""Ids are carried along and never clustered."""

import json

import duckdb
import pytest

import relsql
from relsql.cli import run
from tests.support import connect

TABLES = {
    "customers": {
        "customer_id": list(range(100, 130)),
        "name": [f"n{i}" for i in range(30)],
        "age": [20, 60] * 15,
    },
    "orders": {"customer_id": list(range(100, 130)) * 2, "total": [1.0, 9.0] * 30},
}
GROUPED = """SELECT c.customer_id, c.name AS who, any_value(age) AS age, sum(total) AS spent
    FROM customers c JOIN orders USING (customer_id) GROUP BY {}"""


def fit(query, **parameters):
    with relsql.Join(connect(TABLES), query) as join:
        return relsql.KMeans(2, **parameters).fit(join)


def test_ids_change_nothing_but_are_written(caplog):
    plain = fit("SELECT age FROM customers")
    with relsql.Join(connect(TABLES), "SELECT c.customer_id, [name] AS l, age FROM customers c") as join:
        model = relsql.KMeans(2, ids=["L", "c.customer_id"]).fit(join)
        assert model.predict(join).columns == ["customer_id", "l", "age", "cluster", "distance"]
        assert list(relsql.KMeans(2, ids=["l", "customer_id"]).coreset(join)) == ["age", "weight"]
        assert relsql.KMeans(2, init=model).fit(join).to_dict()["parameters"]["ids"] == ["customer_id", "l"]
    assert model.cluster_centers_.tolist() == plain.cluster_centers_.tolist()
    assert not caplog.text


@pytest.mark.parametrize("keys", ["ALL", "1, 2", "customer_id, who", "c.customer_id, name"])
def test_the_keys_of_a_group_by_are_ids(keys, caplog):
    with relsql.Join(connect(TABLES), GROUPED.format(keys)) as join:
        model = relsql.KMeans(2).fit(join)
        assert join.histogram([20, 2], scale="none").count_within(0) == 15
        assert list(join.sample(1)) == ["customer_id", "who", "age", "spent"]
    assert sorted(model.cluster_centers_.tolist()) == [[20, 2], [60, 18]]
    assert "are ids, and are not clustered: customer_id, who" in caplog.text


def test_keys_with_nothing_beside_them_are_features():
    assert sorted(fit("SELECT age FROM customers GROUP BY age").cluster_centers_.ravel()) == [20, 60]


@pytest.mark.parametrize(
    ("item", "suspect"),
    [("customer_id", "customer_id"), ("customer_id AS n", "n"), ("name", "name"), ("age * 2 AS grid", None)],
)
def test_a_feature_that_looks_like_an_identifier_brings_a_warning(item, suspect, caplog):
    fit(f"SELECT {item}, age FROM customers")
    assert f"add --id {suspect}." in caplog.text if suspect else not caplog.text


@pytest.mark.parametrize(
    ("ids", "message"),
    [(["customer"], 'Did you mean "customer_id"'), (["age", "customer_id"], "nothing to"), (3, "list")],
)
def test_bad_ids(ids, message):
    with pytest.raises(relsql.ParameterError, match=message):
        fit("SELECT customer_id, age FROM customers", ids=ids)


def test_the_command_line_remembers_ids(tmp_path):
    for name in TABLES:
        connect(TABLES).execute(f"COPY {name} TO '{tmp_path / name}.parquet'")
    source, model, output = str(tmp_path), str(tmp_path / "model.json"), tmp_path / "out.csv"
    assert (
        run(
            [
                "cluster",
                source,
                "-k",
                "2",
                "--query",
                "FROM customers",
                "--id",
                "customer_id, name",
                "--output",
                model,
            ]
        )
        == 0
    )
    assert run(["cluster", source, "--init", model, "--output", model]) == 0
    assert run(["predict", model, source, "--output", str(output)]) == 0
    saved = json.loads((tmp_path / "model.json").read_text())
    assert (saved["features"], saved["format_version"]) == (["age"], 1)
    assert duckdb.execute(
        f"SELECT count(DISTINCT name), count(DISTINCT cluster) FROM '{output}'"
    ).fetchall() == [(30, 2)]
