"""`init` keeps the clusters' numbers, whichever options the two fits have."""

import numpy as np
import pytest

import relsql
from relsql.cli import run
from tests.support import connect

OPTIONS = {
    "plain": {},
    "log": {"log": ["spend"]},
    "weights": {"feature_weights": {"spend": 3, "kind": 0}},
    "cosine": {"distance": "cosine"},
    "trim": {"trim": 0.02},
}


@pytest.fixture(scope="module")
def join():
    rng, group = np.random.default_rng(0), np.repeat([0, 1, 2], [50, 30, 20])
    vectors = np.array([[9, 1], [1, 9], [-9, 1]])[group] + rng.normal(size=(100, 2))
    spend = np.array([100, 300, 200])[group] + rng.normal(size=100)
    columns = {"spend": spend, "v": vectors.tolist(), "kind": np.array(["p", "q", "q"])[group]}
    return relsql.Join(connect({"t": columns}), "SELECT * FROM t")


@pytest.mark.parametrize("name", OPTIONS)
def test_options_may_change_between_fits(join, name):
    earlier = relsql.KMeans(3, **OPTIONS[name]).fit(join)
    earlier.cluster_centers_ = earlier.cluster_centers_[::-1]
    for options in (OPTIONS[name], OPTIONS["cosine" if name == "plain" else "plain"]):
        later = relsql.KMeans(3, init=earlier, **options).fit(join)
        assert later.cluster_sizes_ == pytest.approx([20, 30, 50], abs=2)


def test_the_columns_that_auto_chose_stay_logged():
    ranks = np.arange(1.0, 500)
    before, after = (
        connect({"t": {"a": a, "b": b}}) for a, b in [(1e6 / ranks, ranks), (ranks, 1e6 / ranks)]
    )
    model = relsql.KMeans(2, log="auto").fit(relsql.Join(before, "SELECT * FROM t"))
    for _ in range(2):
        model = relsql.KMeans(2, log="auto", init=model).fit(relsql.Join(after, "SELECT * FROM t"))
        assert [each.log for each in model._fitted().inputs] == [True, False]


def test_an_empty_log_drops_the_logarithms_of_the_earlier_model(tmp_path):
    source, path = tmp_path / "t.csv", str(tmp_path / "model.json")
    source.write_text("x\n0\n99\n")
    assert run(["cluster", str(source), "-k", "1", "--log", "x", "--output", path]) == 0
    for options, centre in [([], 9), (["--log", ""], 49.5)]:
        assert run(["cluster", str(source), "--init", path, *options, "--output", path]) == 0
        assert relsql.KMeans.load(path).cluster_centers_[0, 0] == pytest.approx(centre)
