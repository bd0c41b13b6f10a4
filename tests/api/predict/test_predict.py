"""`predict` and `evaluate`, against the materialised join."""

import json
import logging

import duckdb
import numpy as np
import pyarrow as pa
import pytest
from sklearn.metrics import davies_bouldin_score

import relsql
from relsql import limits
from relsql.cli import run
from tests.spark_support import on_each_engine

QUERY = """
    SELECT o.total, c.age, v.minutes
    FROM orders o JOIN customers c USING (id) LEFT JOIN visits v ON v.id = c.id
"""
TABLES = """
    CREATE TABLE customers AS SELECT range AS id, 20 + range * 7 % 50 AS age FROM range(40);
    CREATE TABLE orders AS
      SELECT range AS order_id, range % 37 AS id,
        CASE WHEN range % 23 > 0 THEN range * 7919 % 1000 END AS total
      FROM range(200);
    CREATE TABLE visits AS
      SELECT range AS visit_id, range % 33 AS id, range * 31 % 97 AS minutes FROM range(120);
"""


def make_shop(path, changes=""):
    with duckdb.connect(path) as connection:
        connection.execute(TABLES + changes)
    return path


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    return make_shop(tmp_path_factory.mktemp("predict") / "shop.duckdb")


@pytest.fixture(scope="module")
def model(shop):
    with relsql.Join(shop, QUERY) as join:
        return relsql.KMeans(4).fit(join)


@pytest.fixture(scope="module")
def saved(model, shop):
    model.save(path := shop.with_name("model.json"))
    return path


def cli(*arguments):
    return run([str(each) for each in arguments])


def rows_of(source, query):
    with duckdb.connect(source, read_only=True) as connection:
        return np.array(connection.execute(query).fetchall(), dtype=float)


def tables_of(source):
    """The tables of a DuckDB file, in the form that the `database` fixture takes."""
    with duckdb.connect(source, read_only=True) as connection:
        names = [name for (name,) in connection.execute("SHOW TABLES").fetchall()]
        return {name: connection.table(name).to_arrow_table() for name in names}


def read(path):
    with duckdb.connect() as connection:
        relation = connection.sql(f"FROM '{path}' ORDER BY ALL")
        return relation.columns, np.array(relation.fetchall(), dtype=float)


def distances(model, rows):
    return np.linalg.norm(
        (rows[:, None] - model.cluster_centers_) / model.to_dict()["scaling"]["std"], axis=2
    )


def nearest(model, rows):
    return np.where(np.isnan(rows).any(axis=1), np.nan, distances(model, rows).argmin(axis=1))


@pytest.mark.parametrize("name", ["out.parquet", "it's out.csv"])
def test_the_file_holds_every_row_and_the_kept_columns(model, saved, shop, tmp_path, capsys, name):
    output = tmp_path / name
    assert (
        cli("predict", saved, shop, "--output", output, "--keep", "o.order_id", "--keep", "visit_id, c.id")
        == 0
    )
    truth = rows_of(shop, QUERY.replace("SELECT", "SELECT order_id, visit_id, c.id,") + "ORDER BY ALL")
    columns, rows = read(str(output).replace("'", "''"))
    assert columns == ["order_id", "visit_id", "id", "total", "age", "minutes", "cluster", "distance"]
    expected = np.column_stack(
        [truth, nearest(model, truth[:, 3:]), distances(model, truth[:, 3:]).min(axis=1)]
    )
    np.testing.assert_allclose(rows, expected, rtol=1e-12)
    assert np.isnan(rows[:, -2]).any()
    printed = capsys.readouterr()
    assert f"{len(truth):,} rows" in printed.err and not printed.out


@on_each_engine("name", ["out.csv"], spark_defaults=["out.parquet"])
def test_each_row_gets_its_nearest_centre(database, model, shop, tmp_path, name):
    with relsql.Join(database(tables_of(shop)), QUERY) as join:
        model.predict(join, output=tmp_path / name)
    truth = rows_of(shop, QUERY + "ORDER BY ALL")
    expected = np.column_stack([truth, nearest(model, truth), distances(model, truth).min(axis=1)])
    np.testing.assert_allclose(read(tmp_path / name)[1], expected, rtol=1e-12)


def test_the_outputs_folder_may_have_wildcards_in_its_name(saved, shop, tmp_path, capsys):
    (folder := tmp_path / "run [1]").mkdir()
    assert cli("predict", saved, shop, "--output", folder / "out.parquet") == 0
    assert [each.name for each in folder.iterdir()] == ["out.parquet"]
    assert "No cluster for" in capsys.readouterr().err


def test_features_named_like_the_results_give_way(caplog):
    table = pa.table({"distance": [1.0, 1.0, 9.0], "Cluster": [0, 0, 5]})
    with relsql.Join({"t": table}, "SELECT * FROM t") as join, caplog.at_level(logging.WARNING, "relsql"):
        labelled = relsql.KMeans(2).fit(join).predict(join)
        assert labelled.columns == ["distance_1", "Cluster_1", "cluster", "distance"]
        assert np.array(sorted(labelled.fetchall())[-1]) == pytest.approx([9, 5, 1, 0])
    assert '"distance" is written as "distance_1"' in caplog.text


def test_a_relation_on_the_callers_connection_can_fill_a_table(model):
    with duckdb.connect() as connection:
        connection.execute(TABLES)
        with relsql.Join(connection, QUERY) as join:
            model.predict(join).create("labelled")
            model.predict(join, per="c").create("by_customer")
            rows = join.count()
        assert connection.execute("SELECT count(*) FROM labelled").fetchone() == (rows,)
        tables = {name for (name,) in connection.execute("SELECT table_name FROM duckdb_tables()").fetchall()}
        assert tables == {"customers", "orders", "visits", "labelled", "by_customer"}


@pytest.mark.parametrize("command", [["predict", "--output", "out.csv"], ["evaluate", "--exact"]])
def test_a_join_over_the_limit_needs_force(saved, shop, tmp_path, monkeypatch, capsys, command):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(limits, "PREDICT_ROWS", 100)
    assert cli(command[0], saved, shop, *command[1:]) == 2
    assert "--force" in capsys.readouterr().err and not list(tmp_path.iterdir())
    assert cli(command[0], saved, shop, *command[1:], "--force") == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--keep", "o.order_idd"], "order_id"),
        (["--per", "custmers"], "custmers"),
        (["--per", "c", "--keep", "o.order_id"], "columns of c only"),
        (["--query", "SELECT total FROM orders"], 'no column "age"'),
        (["--query", "SELECT 'x' || age AS total, age, id AS minutes FROM customers"], "Cast it"),
        (["--output", "out.xlsx"], ".parquet or .csv"),
    ],
)
def test_bad_requests(saved, shop, tmp_path, monkeypatch, capsys, arguments, message):
    monkeypatch.chdir(tmp_path)
    assert cli("predict", saved, shop, "--output", "out.csv", *arguments) == 2
    assert message in capsys.readouterr().err and not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["t.csv", "link.csv"])
def test_an_output_never_replaces_a_source(model, tmp_path, name):
    (source := tmp_path / "t.csv").write_text(content := "total,age,minutes\n1,2,3\n")
    (tmp_path / "link.csv").symlink_to(source)
    with (
        relsql.Join(source, "SELECT * FROM t") as join,
        pytest.raises(relsql.Error, match="one of the inputs"),
    ):
        model.predict(join, output=tmp_path / name)
    assert source.read_text() == content


def test_a_failure_while_writing_leaves_the_earlier_output(saved, shop, tmp_path, capsys):
    (output := tmp_path / "out.csv").write_text("earlier")
    failing = "CAST(CASE WHEN order_id = 199 THEN 'oops' ELSE '1' END AS INTEGER)"
    assert cli("predict", saved, shop, "--output", output, "--keep", failing) == 2
    message = capsys.readouterr().err
    assert "Enumerating" in message and "oops" in message
    assert output.read_text() == "earlier" and list(tmp_path.iterdir()) == [output]


def test_per_on_the_command_line_writes_what_python_does(model, saved, shop, tmp_path):
    assert cli("predict", saved, shop, "--output", tmp_path / "cli.csv", "--per", "c", "--keep", "c.id") == 0
    with relsql.Join(shop, QUERY) as join:
        model.predict(join, output=tmp_path / "python.csv", per="c", keep="c.id")
    np.testing.assert_equal(read(tmp_path / "cli.csv"), read(tmp_path / "python.csv"))


@on_each_engine("alias", ["o", "c", "v"], spark=["v"], spark_defaults=["c"])
@pytest.mark.sweep_cases("spark-v")
def test_per_is_exact_for_rows_with_few_join_rows(database, model, shop, tmp_path, alias):
    key = {"o": "order_id", "c": "c.id", "v": "visit_id"}[alias]
    with relsql.Join(database(tables_of(shop)), QUERY) as join:
        model.predict(join, output=tmp_path / "per.csv", per=alias, keep=key)
    joined = rows_of(shop, QUERY.replace("SELECT", f"SELECT {key},"))
    owners, clusters, expected = joined[:, 0], nearest(model, joined[:, 1:]), []
    for owner in np.unique(owners[~np.isnan(owners)]):
        votes = [np.mean(clusters[owners == owner] == cluster) for cluster in range(4)]
        expected.append([owner, np.argmax(votes), max(votes)] if any(votes) else [owner, np.nan, 1])
    columns, rows = read(tmp_path / "per.csv")
    assert columns[1:] == ["cluster", "share"]
    np.testing.assert_allclose(rows, expected)


def test_per_shows_the_whole_row_and_keeps_duplicates():
    with relsql.Join({"t": pa.table({"name": ["a", "a", "b"], "x": [0, 0, 9]})}, "SELECT x FROM t") as join:
        rows = relsql.KMeans(2).fit(join).predict(join, per="t").fetchall()
    assert sorted(rows) == [("a", 0, 0, 1), ("a", 0, 0, 1), ("b", 9, 1, 1)]


@pytest.fixture(scope="module")
def enormous():
    """x is 10 in g / 10 of the 2,000⁴ rows of groups 1 to 3, and in a third of group 0's 3⁴."""
    with duckdb.connect() as connection:
        connection.execute(
            """
            CREATE TABLE groups AS SELECT range AS g FROM range(4);
            CREATE TABLE facts AS
              SELECT g, 10 * (range % 10 < g)::INTEGER AS x FROM groups, range(2000) WHERE g > 0
              UNION ALL VALUES (0, 0), (0, 0), (0, 10);
            CREATE TABLE notes AS FROM (VALUES (0, 0), (1, 1), (2, 1), (3, 3), (4, 99)) AS v(note, g);
            """
        )
        with relsql.Join(connection, "SELECT x FROM facts") as join:
            model = relsql.KMeans(2).fit(join)
        query = """
            SELECT a.x FROM facts a JOIN facts b ON b.g = a.g JOIN facts c ON c.g = a.g
            JOIN facts d ON d.g = a.g JOIN groups ON groups.g = a.g LEFT JOIN notes ON notes.g = a.g
        """
        with relsql.Join(connection, query) as join:
            yield model, join


def test_an_enormous_join_is_refused_with_its_size(enormous):
    model, join = enormous
    with pytest.raises(relsql.ParameterError, match=f"{4 * 2000**4 + 3**4:,} rows.*--per"):
        model.predict(join)


@pytest.mark.parametrize(("alias", "groups"), [("groups", [0, 1, 2, 3]), ("notes", [0, 1, 1, 3])])
def test_per_samples_rows_with_many_join_rows(enormous, alias, groups):
    model, join = enormous
    rows = sorted(model.predict(join, per=alias, keep=f"{alias}.g").fetchall())
    assert [row[:2] for row in rows] == [(g, 0) for g in groups]
    assert rows[0][2] == pytest.approx(2 / 3, abs=1e-12)
    assert [row[2] for row in rows[1:]] == pytest.approx([1 - g / 10 for g in groups[1:]], abs=0.02)


def measures(model, rows, weights):
    """Sizes, cost, simplified silhouette and Davies–Bouldin, from their definitions."""
    found, k = distances(model, rows), model.n_clusters_
    labels, (own, other) = found.argmin(axis=1), np.sort(found)[:, :2].T
    spreads = [np.average(own[labels == i], weights=weights[labels == i]) for i in range(k)]
    gaps = distances(model, model.cluster_centers_)
    worst = [max((spreads[i] + spreads[j]) / gaps[i, j] for j in range(k) if j != i) for i in range(k)]
    return {
        "sizes": np.bincount(labels, weights, k),
        "inertia": weights @ own**2,
        "silhouette": np.average((other - own) / other, weights=weights),
        "davies_bouldin": np.mean(worst),
    }


@pytest.mark.parametrize("exact", [[], ["--exact"]])
@pytest.mark.parametrize("weighting", [[], ["--weight", "o.order_id % 3"], ["--per", "c"]])
def test_evaluate_on_new_data(model, saved, tmp_path, capsys, exact, weighting):
    changed = make_shop(
        tmp_path / "new.duckdb", "UPDATE orders SET total = total * 1.5; DELETE FROM visits WHERE id < 5"
    )
    assert cli("evaluate", saved, changed, "--format", "json", *exact, *weighting) == 0
    found = json.loads(capsys.readouterr().out)
    joined = rows_of(changed, QUERY.replace("SELECT", "SELECT o.order_id % 3, c.id,"))
    rows = joined[~np.isnan(joined).any(axis=1)]
    _, owner, counts = np.unique(rows[:, 1], return_inverse=True, return_counts=True)
    weights = {"": np.ones(len(rows)), "--weight": rows[:, 0], "--per": 1 / counts[owner]}[
        "".join(weighting[:1])
    ]
    for name, truth in measures(model, rows[:, 2:], weights).items():
        assert found[name] == pytest.approx(truth, rel=1e-9), name
    if "--weight" not in weighting:
        assert (found["join_rows"], found["dropped_rows"]) == (len(rows), len(joined) - len(rows))
    assert found["inertia_stderr"] == 0


@on_each_engine("exact", [False, True], spark=[False], spark_defaults=[True])
def test_evaluate_agrees_with_the_definitions_and_scikit_learn(database, model, shop, exact):
    """scikit-learn's Davies–Bouldin index applies, since each centre is the mean of its rows."""
    rows = rows_of(shop, QUERY)
    rows = rows[~np.isnan(rows).any(axis=1)]
    truth = davies_bouldin_score(rows / model.to_dict()["scaling"]["std"], nearest(model, rows))
    with relsql.Join(database(tables_of(shop)), QUERY) as join:
        found = model.evaluate(join, exact=exact)
    assert found.davies_bouldin == pytest.approx(truth)
    for name, value in measures(model, rows, np.ones(len(rows))).items():
        assert getattr(found, name) == pytest.approx(value, rel=1e-12), name


@pytest.mark.parametrize("exact", [False, True])
def test_evaluate_uses_the_models_categories_and_imputed_values(exact):
    with relsql.Join({"t": pa.table({"kind": ["a", "a", "b"], "x": [0.0, 0, 9]})}, "SELECT * FROM t") as join:
        model = relsql.KMeans(2, nulls="mean", scale="none").fit(join)
    with relsql.Join({"t": pa.table({"kind": ["new", "b"], "x": [None, 8.0]})}, "SELECT * FROM t") as join:
        found = model.evaluate(join, exact=exact)
    assert found.sizes.tolist() == [1, 1]
    assert found.inertia == pytest.approx((1 + 3**2) + 1)


def test_an_estimate_is_within_its_errors_of_the_exact_figures():
    """Each order expects between ½ and 1 draws here, the range where a row is first split into pieces."""
    rng = np.random.default_rng(0)
    orders = pa.table({"id": rng.integers(1000, size=250_000), "total": rng.normal(size=250_000)})
    visits = pa.table({"id": np.arange(3000) % 1000, "minutes": rng.exponential(size=3000)})
    with relsql.Join({"o": orders, "v": visits}, "SELECT total, minutes FROM o JOIN v USING (id)") as join:
        model = relsql.KMeans(3, sample_size=2000).fit(join)
        found, truth = model.evaluate(join), model.evaluate(join, exact=True)
    assert abs(found.inertia - truth.inertia) < 4 * found.inertia_stderr < 0.02 * truth.inertia
    assert (abs(found.sizes - truth.sizes) < 4 * found.sizes_stderr).all()
    assert found.silhouette == pytest.approx(truth.silhouette, abs=0.005)
    assert found.davies_bouldin == pytest.approx(truth.davies_bouldin, rel=0.01)


def test_columns_that_differ_only_in_the_case_of_a_greek_letter_stay_apart():
    query = "SELECT 10 * x AS Δ, -x AS δ FROM range(2) t(x)"
    with relsql.Join(duckdb.connect(), query) as join:
        model = relsql.KMeans(2, scale="none").fit(join)
        assert model.evaluate(join, exact=True).inertia == 0
        refitted = relsql.KMeans(2, scale="none", init=model).fit(join)
        assert refitted.cluster_centers_.tolist() == [[0, 0], [10, -1]]
    with (
        relsql.Join(duckdb.connect(), "SELECT x AS δ FROM range(2) t(x)") as join,
        pytest.raises(relsql.ModelError, match='no column "Δ"'),
    ):
        model.evaluate(join)
