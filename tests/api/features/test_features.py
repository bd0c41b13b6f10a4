"""Categories, missing values and weights mean what they would on the materialised query."""

import numpy as np
import pytest

import relsql
from tests.random_joins import random_join
from tests.spark_support import on_each_engine
from tests.support import connect, materialise, true_cost

TABLES = {
    "a": {"k": [0, 0, 1, 2], "x": [1.0, 2, None, 4], "w": [1, 3, 0, 2], "c": ["u", None, "v", "u"]},
    "b": {"k": [0, 1, 1, 1, 3], "y": [5.0, 6, 7, 8, 9]},
}
JOIN = "FROM a JOIN b USING (k)"


def fit(tables, query, k=1, **parameters):
    with relsql.Join(connect(tables), query) as join:
        return relsql.KMeans(k, **parameters).fit(join)


@on_each_engine("seed", range(24), spark=[3], spark_defaults=[5])
@pytest.mark.usual_seeds(6)
@pytest.mark.sweep_cases("spark-defaults-5")
def test_left_joins_views_categories_weights_and_imputation(database, seed):
    case = random_join(400 + seed, left=True, missing=True)
    connection, d = connect(case.tables), len(case.features)
    nulls, weight, per = ["drop", "mean"][seed % 2], ["w", None, "w"][seed % 3], seed % 4 == 3
    numbers = [f"f{i}" for i in range(d)]
    items = [f"{feature} AS f{i}" for i, feature in enumerate(case.features)]
    view = case.select([*items, "t1.s", "t0.y + 0.5 AS w", "t0.u AS owner"])
    connection.execute(f"CREATE VIEW v AS {view}")
    categories = np.array(
        [repr(value) for (value,) in connection.execute("SELECT s FROM v ORDER BY ALL").fetchall()]
    )
    rows = materialise(connection, f"SELECT {', '.join(numbers)}, w, owner FROM v ORDER BY s")
    if nulls == "drop":
        kept = np.isfinite(rows).all(axis=1)
        rows, categories = rows[kept], categories[kept]
    values, owners = rows[:, :d], rows[:, -1].astype(int)
    weights = (rows[:, d] if weight else np.ones(len(rows))) / (np.bincount(owners)[owners] if per else 1)
    present = np.isfinite(values)
    mean = weights @ np.where(present, values, 0) / (weights @ present)
    values = np.where(present, values, mean)
    levels = list(dict.fromkeys(categories))
    points = np.hstack([values, categories[:, None] == levels])

    how = {
        "nulls": nulls,
        "weight": weight,
        "per": "t0" if per else None,
        "sample_size": 30_000 if seed % 5 < 2 else None,
    }
    with relsql.Join(database(case.tables, {"v": view}), f"SELECT {', '.join(numbers)}, s FROM v") as join:
        model = relsql.KMeans(2, **how).fit(join)
    saved, std = model.to_dict(), np.sqrt(np.average((values - mean) ** 2, axis=0, weights=weights))
    assert [repr(value) for value in saved["inputs"][-1]["categories"]] == levels
    assert saved["scaling"]["mean"] == pytest.approx([*mean, *[0] * len(levels)], abs=1e-12)
    assert saved["scaling"]["std"] == pytest.approx([*np.where(std > 1e-12, std, 1), *[1] * len(levels)])
    assert (model.join_rows_, model.cluster_sizes_.sum()) == (len(rows), pytest.approx(weights.sum()))
    assert model.inertia_ == pytest.approx(
        true_cost(points, model, weights), rel=1e-9, abs=4 * model.inertia_stderr_ + 1e-12
    )


def test_integer_weights_equal_repeated_rows():
    rng = np.random.default_rng(0)
    a = {"k": rng.integers(5, size=60), "x": rng.normal(size=60), "w": rng.integers(4, size=60)}
    b = {"k": rng.integers(5, size=40), "y": rng.normal(size=40)}
    repeated = {name: np.repeat(column, a["w"]) for name, column in a.items()}
    weighted, plain = (
        fit({"a": a, "b": b}, f"SELECT x, y {JOIN}", 4, weight="a.w"),
        fit({"a": repeated, "b": b}, f"SELECT x, y {JOIN}", 4),
    )
    for name in ("cluster_centers_", "cluster_sizes_", "inertia_"):
        assert getattr(weighted, name) == pytest.approx(getattr(plain, name), rel=1e-9)


def test_categories_on_each_engine(database):
    with relsql.Join(database(TABLES), f"SELECT c, y {JOIN}") as join:
        model = relsql.KMeans(1, sample_size=1_000).fit(join)
    assert list(model.feature_names_in_) == ["c=u", "c=v", "c=NULL", "y"]
    assert model.cluster_centers_[0] == pytest.approx([0.2, 0.6, 0.2, 6.2])


def test_a_rare_category_is_found_through_boxes():
    tables = {
        "a": {"k": [0] * 2_000 + [1], "c": ["u", "v"] * 1_000 + ["rare"]},
        "b": {"k": [0] * 2_000 + [1]},
    }
    model = fit(tables, f"SELECT c {JOIN}", 3)
    assert model.cluster_sizes_ == pytest.approx([2e6, 2e6, 1])
    assert model.cluster_centers_[2].tolist() == [1, 0, 0]


def test_per_counts_each_row_once_and_shares_it_by_another_tables_weight():
    assert fit(TABLES, f"SELECT y {JOIN}", per="a").cluster_centers_[0] == pytest.approx([(5 + 5 + 7) / 3])
    model = fit(TABLES, f"SELECT y {JOIN}", per="a", weight="y - 4")
    assert model.cluster_centers_[0] == pytest.approx([(5 + 5 + (12 + 21 + 32) / 9) / 3])
    assert model.cluster_sizes_ == pytest.approx([3])


def test_per_on_the_optional_side_counts_no_row_for_the_unmatched():
    assert fit(TABLES, "SELECT y FROM b LEFT JOIN a USING (k)", per="a").cluster_sizes_ == pytest.approx([3])


def test_imputing_leaves_a_constant_feature_constant():
    model = fit({"t": {"x": [None] * 600 + [0.1] * 7}}, "SELECT x FROM t", nulls="mean")
    assert model.to_dict()["scaling"] == {"mean": [0.1], "std": [1]}


def test_what_is_left_out_is_reported(caplog):
    fit(TABLES, f"SELECT x, y {JOIN}")
    assert "Dropped 3 join rows (60%) with missing values: x 60%" in caplog.text
    assert "25% of a, 20% of b" in caplog.text


@pytest.mark.parametrize(
    ("query", "parameters", "message"),
    [
        (f"SELECT x {JOIN}", {"nulls": "error"}, '"x" in 60%'),
        (f"SELECT x {JOIN} WHERE k = 1", {}, "Every row has a missing value"),
        (f"SELECT x {JOIN} WHERE k = 1", {"nulls": "mean"}, "no mean"),
        (f"SELECT y {JOIN}", {"weight": "w - 1"}, "negative, NULL or infinite in 3 of"),
        (f"SELECT y {JOIN}", {"weight": "x"}, "negative, NULL or infinite"),
        (f"SELECT y {JOIN}", {"weight": "0 * w"}, "positive weight"),
        (f"SELECT y {JOIN}", {"weight": "sum(w)"}, "an aggregate"),
        (f"SELECT y {JOIN}", {"weight": "c"}, "not a number"),
        (f"SELECT y {JOIN}", {"per": "aa"}, 'Did you mean "a"'),
        (f"SELECT y * 1e200 {JOIN}", {}, "overflow"),
        (f"SELECT y * 1e-170 AS tiny {JOIN}", {}, '"tiny" is so small'),
        (f"SELECT y {JOIN}", {"weight": "y * 1e300"}, "scale the weight"),
        (f"SELECT y {JOIN}", {"weight": "y * 1e-320", "sample_size": 1_000}, "Rescale the weight"),
        (f"SELECT y {JOIN}", {"epsilon": 1e-200}, "at least 1e-12"),
        (f"SELECT y {JOIN} WHERE y > 0 AND y > 100", {}, "the filter y > 100 leaves no row of b"),
        ("SELECT y FROM a JOIN b ON a.k = b.k + 10", {}, r"no row of b matches a on a.k = b.k \+ 10"),
        ("SELECT range::TEXT AS code FROM range(2000)", {}, "identifier"),
        ("SELECT range::TEXT AS code FROM range(100)", {}, "identifier"),
    ],
)
def test_rows_that_cannot_be_clustered_are_refused(query, parameters, message):
    with pytest.raises(relsql.Error, match=message):
        fit(TABLES, query, **parameters)
