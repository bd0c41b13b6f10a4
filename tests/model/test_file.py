"""The model file, scikit-learn's conventions, and refits."""

import datetime as dt
import json
import pickle
import re
from pathlib import Path

import pyarrow as pa
import pytest
from sklearn.base import clone

import relsql
from relsql.cli import run

FIXTURES = Path(__file__).parents[1] / "fixtures"
VERSION_1 = FIXTURES / "model-v1.json"  # never to be written again: it stands for users' files
MEMBERS = {
    "plan": ["pro", None, "team's", "unseen", "basic"],
    "joined": [dt.date(2023, 7, 1), dt.date(2021, 1, 1), dt.date(2025, 6, 1), dt.date(2023, 1, 1), None],
    "spend": [200.0, None, 40.0, 300.0, 10.0],
}


def fit(columns, *arguments, **parameters):
    with relsql.Join({"t": pa.table(columns)}, "SELECT * FROM t") as join:
        return relsql.KMeans(*arguments, **parameters).fit(join)


def test_a_version_1_file_predicts_as_it_always_has():
    model = relsql.KMeans.load(VERSION_1)
    expected = [0.414204, 1.271841, 0.504445, 1.692306, 1.295217]
    assert model.predict(MEMBERS).tolist() == [0, 1, 2, 0, 1]
    assert model.transform(MEMBERS).min(axis=1) == pytest.approx(expected, abs=1e-6)
    with relsql.Join({"members": pa.table(MEMBERS)}, model.query_) as join:
        assert sorted(row[-1] for row in model.predict(join).fetchall()) == pytest.approx(
            sorted(expected), abs=1e-6
        )


def test_a_version_1_file_still_describes_its_own_data():
    model = relsql.KMeans.load(VERSION_1)
    with relsql.Join(FIXTURES / "members.csv", model.query_) as join:
        found = model.evaluate(join)
    assert found.sizes.tolist() == [4, 4, 3] and found.inertia == pytest.approx(model.inertia_)


def test_saving_and_pickling_lose_nothing(tmp_path):
    model = fit(
        MEMBERS | {"東 'x'": [1e10 + 0.1, 1e10, 1e10, 1e10, 1e-300]}, range(1, 4), nulls="mean", weight="2"
    )
    model.save(tmp_path / "m.json")
    loaded = relsql.KMeans.load(tmp_path / "m.json")
    assert loaded.get_params() == model.get_params() | {"n_clusters": [1, 2, 3]}
    for copy in (loaded, pickle.loads(pickle.dumps(model))):
        assert copy.to_dict() == model.to_dict() and copy.to_sql() == model.to_sql()
        assert copy.scores_ == model.scores_


def test_every_key_is_documented():
    document = relsql.KMeans.load(VERSION_1).to_dict()
    text = (Path(__file__).parents[2] / "docs" / "model.md").read_text(encoding="utf-8")
    keys = [*document, *document["inputs"][0], *document["scores"][0], *document["scaling"]]
    assert [key for key in keys if f"`{key}`" not in text] == []


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_that_other_tools_have_rewritten(tmp_path, encoding):
    document = json.loads(VERSION_1.read_bytes()) | {"join_rows": 11.0, "added_later": [1]}
    document["parameters"]["n_clusters"] = 3.0
    (path := tmp_path / "m.json").write_text(json.dumps(document, sort_keys=True), encoding=encoding)
    assert repr(relsql.KMeans.load(path)) == "KMeans(n_clusters=3, nulls='mean')"
    assert relsql.KMeans.load(path).to_dict() == relsql.KMeans.load(VERSION_1).to_dict()


@pytest.mark.parametrize(
    ("place", "value", "message"),
    [
        (["format_version"], 3, "format version 3, newer.*Upgrade"),
        (["format_version"], 0, "no format version 0"),
        (["centers"], [], '"centers" must hold'),
        (["centers", 1], [1, 2], '"centers" must hold 3 by 6'),
        (["centers", 0, 0], "1,5", '"centers" holds "1,5"'),
        (["centers", 0, 0], True, '"centers" holds true'),
        (["centers", 0, 0], float("nan"), '"centers" holds NaN'),
        (["sizes"], [1], '"sizes" must hold 3'),
        (["join_rows"], 1.5, '"join_rows" holds 1.5'),
        (["scaling", "std", 5], 0, '"std" of spend is 0'),
        (["scaling", "std", 0], 2, "categories are not scaled"),
        (["features", 0], "other", '"features" has "other" where "inputs" gives "plan=basic"'),
        (["inputs", 1, "kind"], "date", 'no input of kind "date"'),
        (["inputs", 0, "categories", 1], "basic", '"basic" appears 2 times'),
        (["inputs", 0, "categories", 1], [], '"categories" holds'),
        (["inputs", 0, "fill"], 1, "cannot have"),
        (["parameters", "weight"], 3, '"weight" holds 3'),
    ],
)
def test_a_wrong_value_is_named(tmp_path, place, value, message):
    holder = document = json.loads(VERSION_1.read_bytes())
    for key in place[:-1]:
        holder = holder[key]
    holder[place[-1]] = value
    (path := tmp_path / "m.json").write_text(json.dumps(document))
    with pytest.raises(relsql.ModelError, match=message):
        relsql.KMeans.load(path)


@pytest.mark.parametrize("key", json.loads(VERSION_1.read_bytes()))
def test_a_missing_key_is_named(tmp_path, key):
    document = json.loads(VERSION_1.read_bytes())
    del document[key]
    (path := tmp_path / "m.json").write_text(json.dumps(document))
    with pytest.raises(relsql.ModelError, match=f'"{key}" is missing'):
        relsql.KMeans.load(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "Cannot read the model"),
        (b"", "damaged"),
        (b"[1]", "not a relsql model"),
        (b"PAR1\xff\xfe\x80", "not a relsql model"),
        (VERSION_1.read_bytes()[:400], r"line \d+"),
        (VERSION_1.read_bytes().replace(b'"seed"', b'"centers"'), '"centers" appears 2 times'),
    ],
    ids=["absent", "empty", "other JSON", "binary", "cut short", "repeated key"],
)
def test_a_damaged_file_is_bad_input(tmp_path, capsys, content, message):
    if content is not None:
        (tmp_path / "m.json").write_bytes(content)
    assert run(["sql", str(tmp_path / "m.json")]) == 2
    printed = capsys.readouterr()
    assert re.search(message, printed.err) and "m.json" in printed.err and not printed.out


def test_a_model_is_not_saved_over_its_source(tmp_path):
    (source := tmp_path / "t.csv").write_text("x\n1\n2\n")
    with relsql.Join(source, "SELECT x FROM t") as join:
        model = relsql.KMeans(1).fit(join)
    with pytest.raises(relsql.ParameterError, match="one of the inputs"):
        model.save(source)
    assert source.read_text() == "x\n1\n2\n"


def test_a_clone_has_the_parameters_and_is_not_fitted():
    model = fit(MEMBERS, 2, random_state=5, scale="none")
    copy = clone(model)
    assert copy.get_params() == model.get_params() and not hasattr(copy, "cluster_centers_")
    with pytest.raises(relsql.ModelError, match="not fitted"):
        copy.predict(MEMBERS)
    assert clone(relsql.KMeans(2, init=model)).init.to_dict() == model.to_dict()


def test_set_params():
    model = relsql.KMeans()
    assert model.set_params(n_clusters=3) is model and repr(model) == "KMeans(n_clusters=3)"
    with pytest.raises(relsql.ParameterError, match='Did you mean "n_clusters"'):
        model.set_params(n_cluster=3)


@pytest.mark.parametrize("given", ["model", "file", "centres"])
def test_a_refit_keeps_the_numbers_though_the_sizes_swap(tmp_path, given):
    earlier = fit({"x": [0.0] * 5 + [50.0] * 3 + [100.0]}, 3)
    earlier.save(tmp_path / "m.json")
    init = {"model": earlier, "file": tmp_path / "m.json", "centres": earlier.cluster_centers_}[given]
    later = fit({"x": [2.0] + [52.0] * 3 + [102.0] * 5}, 3, init=init)
    assert later.cluster_centers_.ravel() == pytest.approx([2, 52, 102])
    assert later.cluster_sizes_.tolist() == [1, 3, 5]


def test_a_refit_follows_categories_that_come_go_and_move():
    earlier = fit({"kind": ["m"] * 4 + ["z"] * 2 + ["gone"], "x": [0.0] * 6 + [9.0]}, 3)
    rows = {"X": [0.0] * 5 + [9.0] * 5, "kind": ["m"] + ["z"] * 4 + ["a new one"] * 5}
    later = fit(rows, 3, init=earlier)
    assert later.predict(rows).tolist() == [0] + [1] * 4 + [2] * 5


def test_a_refit_that_cannot_start_from_the_model():
    earlier = fit({"x": [0.0, 1, 2]}, 2)
    with pytest.raises(relsql.ModelError, match="differ in x, y"):
        fit({"y": [0.0, 1, 2]}, 2, init=earlier)
    with pytest.raises(relsql.ParameterError, match="k must be 2"):
        fit({"x": [0.0, 1, 2]}, 3, init=earlier)
