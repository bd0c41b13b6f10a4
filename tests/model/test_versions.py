"""Which version of the file a model gets, and the keys that version 2 adds."""

import json
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import relsql
from relsql.model import file
from relsql.model.model import Input
from tests.model.support import array, model_of

FIXTURES = Path(__file__).parents[1] / "fixtures"
KIND, X = Input("kind", "category", ("a", "b")), Input("x", "number")
CENTRES = [[1, 0, 2], [0.5, 0.5, -3]]
EVERYTHING = model_of(
    [
        KIND,
        replace(X, fill=1.5, log=True),
        *array("v", 2, fill=0.5)[:1],
        *array("v", 2, fill=2.0, log=True)[1:],
    ],
    [[1, 0, 2, 3, 4], [0.5, 0.5, -3, 0, 1]],
    [0.5, 0.5, 3, math.inf, math.inf],
    distance="cosine",
    trim_distance=0.25,
    iterations=7,
    parameters={
        "n_init": 2,
        "log": ["X", "v[2]"],
        "trim": 0.01,
        "feature_weights": {"kind": 2.0, "v": 0.0},
        "distance": "cosine",
    },
)


@pytest.mark.parametrize(
    ("model", "version"),
    [
        (model_of([KIND, X], CENTRES, [1, 1, 0.25], parameters={"feature_weights": {"x": 4}}), 1),
        (model_of([KIND, X], CENTRES, trim_distance=2.0, iterations=3, parameters={"trim": 0.1}), 1),
        (model_of([KIND, X], CENTRES, parameters={"log": "auto"}), 1),
        (model_of([KIND, replace(X, log=True)], CENTRES), 2),
        (model_of([KIND, X], CENTRES, distance="cosine"), 2),
        (model_of([KIND, *array("v", 1)], CENTRES), 2),
        (model_of([KIND, X], CENTRES, [2, 2, 1]), 2),
        (model_of([KIND, X], CENTRES, [1, 1, math.inf]), 2),
        (EVERYTHING, 2),
    ],
)
def test_a_model_has_the_oldest_version_that_can_express_it(tmp_path, model, version):
    file.save(model, path := tmp_path / "m.json")
    document = json.loads(path.read_bytes())
    assert document["format_version"] == version
    np.testing.assert_equal(vars(file.load(path)), vars(model))
    if version == 1:
        assert "distance" not in document
        assert all(list(each) == ["name", "kind", "categories", "fill"] for each in document["inputs"])
    else:
        path.write_text(json.dumps(document | {"format_version": 1}))
        with pytest.raises(relsql.ModelError, match='needs "format_version" 2'):
            file.load(path)


def test_an_embedding_is_one_input_and_a_centre_is_one_line(tmp_path):
    file.save(model_of(array("v", 768), np.eye(10, 768)), path := tmp_path / "m.json")
    assert json.loads(path.read_bytes())["inputs"] == [
        {"name": "v", "kind": "number", "categories": [], "fill": None, "length": 768}
    ]
    assert len(path.read_text().splitlines()) < 50


def test_every_key_is_documented():
    document = file.to_json(EVERYTHING)
    text = (Path(__file__).parents[2] / "docs" / "model.md").read_text(encoding="utf-8")
    assert [key for key in [*document, *document["inputs"][-1]] if f"`{key}`" not in text] == []


@pytest.mark.parametrize(
    ("place", "value", "message"),
    [
        (["distance"], "manhattan", 'no "distance" called "manhattan"'),
        (["distance"], "euclidean", '"distance" is "cosine" in "parameters"'),
        (["trim_distance"], -1, '"trim_distance" holds -1'),
        (["iterations"], 1.5, '"iterations" holds 1.5'),
        (["centers", 1], [0, 0, 0, 1, 1], "all zeros"),
        (["centers", 0, 0], None, '"centers" holds null'),
        (["scaling", "mean", 2], 1, '"mean" must be 0'),
        (["scaling", "std"], [None] * 5, 'every "std" is null'),
        (["scaling", "std"], [1, 1, 3, None, None], "disagree on the weight of kind"),
        (["scaling", "std", 0], 1, '"std" differs within kind'),
        (["scaling", "std", 2], None, "disagree on the weight of x"),
        (["scaling", "std", 3], 1, r"disagree on the weight of v\[1\]"),
        (["inputs", 0, "log"], True, 'a category cannot have a "log"'),
        (["inputs", 0, "length"], 2, 'a category cannot have a "length"'),
        (["inputs", 1, "log"], 1, '"log" holds 1'),
        (["inputs", 1, "log"], False, 'disagree on the "log" of x'),
        (["inputs", 1, "fill"], [1], r'"fill" holds \[1\]'),
        (["inputs", 2, "length"], 0, '"length" of v is 0'),
        (["inputs", 2, "length"], 10**12, "must be from 1 to 4,096"),
        (["inputs", 2, "length"], 3, '"fill" of v has 2 values for 3 elements'),
        (["inputs", 2, "fill"], True, '"fill" holds true'),
        (["inputs", 2, "log", 0], "yes", '"log" holds "yes"'),
        (["parameters", "log"], "x", '"log" holds "x"'),
        (["parameters", "log"], None, 'disagree on the "log" of x'),
        (["parameters", "log", 0], "y", '"log" names "y"'),
        (["parameters", "trim"], 0.5, '"trim" holds 0.5'),
        (["parameters", "trim"], 0, 'a "trim_distance", but "trim" is 0'),
        (["parameters", "n_init"], 0, '"n_init" holds 0'),
        (["parameters", "feature_weights"], [1], r'"feature_weights" holds \[1\]'),
        (["parameters", "feature_weights", "kind"], -2, "negative"),
        (["parameters", "feature_weights", "y"], 2, '"feature_weights" names "y"'),
    ],
)
def test_a_wrong_value_is_named(tmp_path, place, value, message):
    holder = document = json.loads(json.dumps(file.to_json(EVERYTHING)))
    for key in place[:-1]:
        holder = holder[key]
    holder[place[-1]] = value
    (path := tmp_path / "m.json").write_text(json.dumps(document))
    with pytest.raises(relsql.ModelError, match=message):
        file.load(path)


@pytest.mark.parametrize(
    ("name", "clusters", "distances"),
    [
        ("model-v2.json", [1, 0, 2, 0, 0], [0.615872, 3.028187, 1.985879, 4.517279, 1.366119]),
        ("model-v2-cosine.json", [0, 1, 2, 0, 1], [0.102691, 0.478576, 0.436464, 0.364834, 0.432525]),
    ],
)
def test_a_version_2_file_predicts_as_it_always_has(name, clusters, distances):
    """The files stand for users' files, and are never to be written again."""
    model = relsql.KMeans.load(FIXTURES / name)
    rows = {
        "plan": ["pro", None, "team's", "unseen", "basic"],
        "spend": [200.0, None, 40.0, 0.0, 10.0],
        "joined": [[0, 3, 1], [-2, -3, 0], [2, 2, 9], [0, 0, 5], None],
    }
    assert model.predict(rows).tolist() == clusters
    assert model.transform(rows).min(axis=1) == pytest.approx(distances, abs=1e-6)
    with relsql.Join(FIXTURES / "members.csv", model.query_) as join:
        found = model.evaluate(join, exact=True)
    assert found.sizes == pytest.approx(model.cluster_sizes_)
    assert found.inertia == pytest.approx(model.inertia_)
