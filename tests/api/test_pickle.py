"""Objects that release 0.1 pickled still load and work. The fixture is never regenerated."""

import pickle
from pathlib import Path

import duckdb
import pytest

import relsql

FIXTURE = Path(__file__).parents[1] / "fixtures" / "objects-0.1.pickle"
CENTRES = [[1, 1, 0], [11, 0, 1]]  # x, c=a, c=b


@pytest.fixture
def released():
    return pickle.loads(FIXTURE.read_bytes())


@pytest.fixture
def join():
    """The rows that the pickled model was fitted on: x is 0, 1 or 2 where c is a, and 10 more where b."""
    with duckdb.connect() as connection:
        connection.execute(
            """CREATE TABLE t AS
            SELECT (range % 2 * 10 + range % 3)::DOUBLE AS x, ['a', 'b'][range % 2 + 1] AS c FROM range(12)"""
        )
        with relsql.Join(connection, "SELECT x, c FROM t") as join:
            yield join


def test_a_fitted_model_predicts_and_evaluates(released, join):
    model = released["model"]
    assert model.cluster_centers_.tolist() == CENTRES
    labelled = {(x, cluster) for x, _, cluster, _ in model.predict(join).fetchall()}
    assert labelled == {(0, 0), (1, 0), (2, 0), (10, 1), (11, 1), (12, 1)}
    assert model.evaluate(join, exact=True).inertia == pytest.approx(8)


def test_a_fitted_model_is_saved_and_loaded(released, tmp_path):
    released["model"].save(tmp_path / "model.json")
    loaded = relsql.KMeans.load(tmp_path / "model.json")
    assert loaded.cluster_centers_.tolist() == CENTRES
    assert loaded.to_dict() == released["model"].to_dict()


def test_parameters_are_kept(released):
    model = released["model"]
    assert model.get_params() == relsql.KMeans(2, scale="none", init=model.init).get_params()
    assert repr(model) == "KMeans(n_clusters=2, scale='none', init=KMeans(n_clusters=2, scale='none'))"
    assert repr(released["unfitted"]) == "KMeans(n_clusters=range(2, 5), nulls='mean')"


def test_a_fitted_model_refits_from_its_init(released, join):
    model = released["model"]
    model.init.cluster_centers_ = model.init.cluster_centers_[::-1]
    assert model.fit(join).cluster_centers_.round(9).tolist() == CENTRES[::-1]


def test_an_unfitted_model_fits_as_a_new_one_does(released, join):
    fresh = relsql.KMeans(range(2, 5), nulls="mean")
    assert released["unfitted"].fit(join).to_dict() == fresh.fit(join).to_dict()


@pytest.mark.parametrize("name", relsql.KMeans().get_params())
def test_a_parameter_that_a_pickle_lacks_gets_its_default(name):
    old = relsql.KMeans()
    delattr(old, name)
    assert pickle.loads(pickle.dumps(old)).get_params() == relsql.KMeans().get_params()


def test_csv_options_read_a_file(released, tmp_path):
    assert released["csv"] == relsql.CsvOptions(delimiter=";")
    (tmp_path / "t.csv").write_text("x;y\n1;2\n3;4\n")
    with relsql.Join(tmp_path / "t.csv", "SELECT x, y FROM t", csv=released["csv"]) as join:
        assert join.sum("y") == 6


def test_an_evaluation_keeps_its_figures(released, join):
    figures = released["evaluation"].to_dict()
    assert (figures["join_rows"], figures["sizes"], figures["inertia"]) == (12, [6, 6], 8)
    assert figures.keys() == released["model"].evaluate(join).to_dict().keys()


def test_a_histogram_answers(released):
    histogram = released["histogram"]
    assert (histogram.count_within(50), histogram.radius_holding(7)) == (6, 102)


def test_a_plan_prints(released):
    printed = str(released["plan"])
    assert "t: 12 rows" in printed and "features x, c" in printed and "Join: 12 rows." in printed
