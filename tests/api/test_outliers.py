"""The farthest rows, by reading the join and by searching it, against the materialised join."""

import math
import re
from dataclasses import replace

import numpy as np
import pytest

import relsql
from relsql import limits
from relsql.api.outliers import OutlierRequest, farthest, find, result
from relsql.cli import run
from relsql.model.model import Input, Model
from relsql.sumprod.plan import merging
from relsql.sumprod.search import top
from tests.random_joins import random_join
from tests.support import connect


def numbers(*names):
    return [Input(name, "number") for name in names]


def model_of(inputs, centres, std=None, distance="euclidean"):
    centres = np.array(centres, dtype=float)
    k, width = centres.shape
    std = np.ones(width) if std is None else np.array(std, dtype=float)
    sizes = np.ones(k)
    fields = (centres, np.zeros(width), std, sizes, sizes, 0.0, 0.0, 1, 0, True, (), {})
    return Model("", "duckdb", 0, tuple(inputs), *fields, distance=distance)


def true_distances(model, rows):
    """Each row's distance from its nearest centre, from the model's definition. NaN if it has no cluster."""

    def scaled(point):
        logged = [each.log for each in model.inputs for _ in each.features]
        return np.where(logged, np.sign(point) * np.log1p(np.abs(point)), point) / model.std

    def coordinates(each, value):
        if each.categories:
            return [float(value == category) for category in each.categories]
        return [value if value is not None and math.isfinite(value) else each.fill]

    points = [
        [x for pair in zip(model.inputs, row, strict=False) for x in coordinates(*pair)] for row in rows
    ]
    points, centres = scaled(np.array(points, dtype=float)), scaled(model.centers)
    if model.distance == "cosine":
        fills = [each.fill or 0.0 for each in model.inputs for _ in each.features]
        points[(points == 0).all(axis=1)] = scaled(np.array(fills))
        with np.errstate(invalid="ignore"):
            points, centres = (each / np.linalg.norm(each, axis=1)[:, None] for each in (points, centres))
    return np.sqrt(((points[:, None] - centres) ** 2).sum(axis=2)).min(axis=1)


@pytest.fixture
def searching(monkeypatch):
    """Search every join of several nodes, and merge none."""
    monkeypatch.setattr(result, "_MOST_READ", 0)
    monkeypatch.setattr(farthest, "_GROWTH", 0)
    monkeypatch.setattr(merging, "_GROWTH", 0)
    monkeypatch.setattr(limits, "MERGED_ROWS", 0)
    monkeypatch.setattr(merging._Merger, "_few_rows_pass", lambda *_: False)


@pytest.fixture
def narrow(monkeypatch):
    """Keep so few finds that a search of a small join must discard some."""
    monkeypatch.setattr(top, "_DRAWS", 5)
    monkeypatch.setattr(top, "_CLIMBERS", 2)
    monkeypatch.setattr(top, "_LIGHT", top.Effort(additions=1, values=1, scans=1))
    monkeypatch.setattr(top, "_THOROUGH", top.Effort(additions=1, values=1, scans=2))


def random_case(seed):
    """A random join with a text and perhaps multi-table terms, and a model with random options."""
    rng = np.random.default_rng(seed)
    case = random_join(
        seed, cycle=[0, 0, 3, 4][seed % 4], left=seed % 2, missing=seed % 3 == 0, most_rows=600
    )
    features = [*case.features, *["t0.x * t1.y"] * (seed % 5 == 1), "t1.s"]
    condition = f"{' AND' if 'WHERE' in case.body else ' WHERE'} coalesce(t0.y + t1.y, 0) <> 3"
    case = replace(case, features=features, body=case.body + condition * (seed % 5 == 2))
    fill = 0.5 if seed % 6 == 0 else None
    inputs = [Input(f"f{i}", "number", fill=fill, log=rng.random() < 0.3) for i in range(len(features) - 1)]
    inputs.append(Input(f"f{len(inputs)}", "category", ("p", None)))
    centres = np.hstack([rng.normal(size=(3, len(inputs) - 1)), rng.dirichlet([1, 1], size=3)])
    std = [*[1.0, *rng.choice([0.5, 3, np.inf], len(inputs) - 2)], *[rng.choice([0.5, 1, np.inf])] * 2]
    return case, model_of(inputs, centres, std, "cosine" if seed % 7 in (3, 4) else "euclidean")


def check(case, model, n):
    """Check that the rows found are distinct rows of the join, and that none beyond the bound is missing.

    Returns them, and the distances of the `n` rows that are truly farthest.
    """
    keep = [f"t{i}.u AS u{i}" for i in range(case.body.count(" AS t"))]
    with case.connect() as connection:
        rows = connection.execute(case.select([*case.features, *keep])).fetchall()
        found = find(relsql.Join(connection, case.query), model, OutlierRequest(n, keep))
    distances = true_distances(model, rows) if rows else []
    true = {row[-len(keep) :]: d for row, d in zip(rows, distances, strict=True) if not math.isnan(d)}
    names = list(zip(*(found[f"u{i}"].tolist() for i in range(len(keep))), strict=True))
    assert len(set(names)) == len(names)
    assert found["distance"].tolist() == pytest.approx([true[name] for name in names], abs=1e-9)
    assert (np.diff(found["distance"]) <= 0).all()
    assert all(distance <= found.bound + 1e-9 for name, distance in true.items() if name not in names)
    return found, sorted(true.values(), reverse=True)[:n]


@pytest.mark.parametrize("seed", [1, 18])
def test_reading_the_join_gives_the_farthest_rows(seed):
    found, true = check(*random_case(seed), 7)
    assert found.exact and found["distance"].tolist() == pytest.approx(true)


@pytest.mark.parametrize(
    "seed", [0, 18, *(pytest.param(seed, marks=pytest.mark.sweep) for seed in (1, 3, 4, 6, 7))]
)
def test_a_narrow_search_gives_rows_of_the_join_and_misses_none_beyond_its_bound(seed, searching, narrow):
    found, _ = check(*random_case(seed), 3)
    assert not found.exact and len(found["distance"]) == 3


@pytest.mark.parametrize("seed", [1, pytest.param(10, marks=pytest.mark.slow)])
def test_a_search_with_room_for_every_row_proves_its_finds(seed, searching):
    found, true = check(*random_case(seed), 5)
    assert not found.exact and found["distance"].tolist() == pytest.approx(true)
    assert found.bound == pytest.approx(true[-1])


def far_pair(keys, far):
    """Two tables whose join has 1e10 / `keys` rows. Two far rows meet in it, and two farther ones do not."""
    rng, ids = np.random.default_rng(0), np.arange(100_000)
    x, y = rng.normal(size=(2, len(ids))) + 10 * rng.integers(2, size=(2, len(ids)))
    x[777], y[5_777], x[3], y[4] = far, far, far + 5, far + 5
    return connect({"a": {"id": ids, "k": ids % keys, "x": x}, "b": {"id": ids, "k": ids % keys, "y": y}})


def test_the_one_row_of_a_billion_that_is_far_in_two_tables(caplog):
    model = model_of(numbers("x", "y"), [[0, 0], [0, 10], [10, 0], [10, 10]])
    join = relsql.Join(far_pair(keys=10, far=40), "SELECT x, y FROM a JOIN b USING (k)")
    found = find(join, model, OutlierRequest(1, ["a.id AS a", "b.id AS b"]))
    assert [each.item() for each in found.values()] == [777, 5_777, 40, 40, 3, pytest.approx(30 * 2**0.5)]
    assert not found.exact and "This is a search" in caplog.text and "proved that no other" in caplog.text


@pytest.mark.slow
def test_draws_and_improvement_alone_find_the_far_row(searching, monkeypatch, caplog):
    descend = top._descend
    monkeypatch.setattr(top, "_DRAWS", 2_000)  # too few for uniform draws to meet all 5,000 keys
    monkeypatch.setattr(top, "_descend", lambda *arguments: (descend(*arguments)[0].best(0), math.inf))
    join = relsql.Join(far_pair(keys=5_000, far=400), "SELECT x * y AS product FROM a JOIN b USING (k)")
    found = find(join, model_of(numbers("product"), [[0], [100]]), OutlierRequest(1))
    assert found["product"].tolist() == [160_000] and found.bound == math.inf
    assert re.search(r"fewer than 2.1\d*e\+04 rows are farther", caplog.text)


def test_a_far_row_of_a_child_raises_the_ceiling_of_an_ordinary_parent(searching, narrow):
    a = {"k": np.arange(40) // 2, "x": np.arange(40) / 40}
    b = {"k": [0, 0, *range(1, 20)], "y": [0, 9, *[0] * 19]}
    join = relsql.Join(connect({"a": a, "b": b}), "SELECT x, y FROM a JOIN b USING (k)")
    found = find(join, model_of(numbers("x", "y"), [[0, 0]]), OutlierRequest(1))
    assert (found["x"].item(), found["y"].item(), found.bound) == (0.025, 9, pytest.approx(9, abs=1e-4))


def test_a_search_says_how_many_of_its_rows_are_proved():
    distances = np.array([9.0, 8.0, 2.0])
    assert "over 7.13. The first 2 rows are" in farthest.Search(7.121, 1).assurance(distances)
    assert farthest.Search(9.5, 1).assurance(distances).endswith("at a distance over 9.5.")


def test_a_search_on_each_engine(database, searching):
    tables = {
        "a": {"k": [1, 1, 2, 3, 3], "x": [0.0, 1.0, 2.0, -9.0, None]},
        "b": {"k": [1, 1, 2, 2], "y": [1.0, 7.0, 2.0, 3.0], "s": ["p", "q", None, "p"]},
    }
    query = "SELECT x, coalesce(y, 0) AS y, s FROM a LEFT JOIN b USING (k)"
    inputs = [Input("x", "number", log=True), Input("y", "number"), Input("s", "category", ("p", "q"))]
    model = model_of(inputs, [[1, 1, 1, 0], [-1, 4, 0, 1]], [1, 2, 0.5, 0.5], "cosine")
    rows = connect(tables).execute(query).fetchall()
    with relsql.Join(database(tables), query) as join:
        found = find(join, model, OutlierRequest(2))
    true = true_distances(model, rows)
    assert found["distance"].tolist() == pytest.approx(sorted(true[~np.isnan(true)], reverse=True)[:2])


def test_force_reads_every_row_and_equal_rows_stay_apart(searching, caplog):
    tables = {"a": {"id": [1, 2, 3, 4], "distance": [5.0, None, -5.0, 5.0]}, "b": {"y": [0, 0]}}
    join = relsql.Join(connect(tables), "SELECT id, distance, y FROM a, b")
    request = OutlierRequest(100, force=True, as_text=True)
    found = find(join, model_of(numbers("distance", "y"), [[0, 0]]), request)
    assert found.exact and list(found) == found.numbers == ["id", "distance_1", "y", "cluster", "distance"]
    assert found["id"].tolist() == list("113344") and found["distance"].tolist() == [5.0] * 6
    assert "No cluster for 2 of 8 rows" in caplog.text and "search" not in caplog.text


def test_an_empty_join_and_a_bad_count(caplog):
    join = relsql.Join(connect({"t": {"x": [1, 2]}}), "SELECT x FROM t WHERE x > 2")
    model = model_of(numbers("x"), [[0]])
    assert find(join, model, OutlierRequest())["x"].tolist() == [] and "The join is empty" in caplog.text
    with pytest.raises(relsql.ParameterError, match="n must be a whole number"):
        find(join, model, OutlierRequest(0))


def test_a_search_refuses_a_length_that_overflows(searching):
    join = relsql.Join(connect({"a": {"x": [1e200, 1.0]}, "b": {"y": [0, 1]}}), "SELECT x, y FROM a, b")
    with pytest.raises(relsql.DataError, match="too large for a search"):
        find(join, model_of(numbers("x", "y"), [[1, 0]], distance="cosine"), OutlierRequest())


def test_the_command_prints_the_rows_as_csv(tmp_path, capsys):
    (tmp_path / "t.csv").write_text("name,note,x\nann,a,0\nbob,b,1\ncy,c,8\n")
    source, model = str(tmp_path / "t.csv"), str(tmp_path / "m.json")
    options = ["--query", "SELECT name, x FROM t", "--id", "name", "--scale", "none", "--output", model]
    assert run(["cluster", source, "-k", "1", *options]) == 0
    capsys.readouterr()
    assert run(["outliers", model, source, "-n", "2", "--keep", "note"]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert lines == ["note,name,x,cluster,distance", "c,cy,8,0,5.0", "a,ann,0,0,3.0"]
