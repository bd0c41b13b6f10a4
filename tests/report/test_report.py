"""The HTML report."""

import base64
import datetime as dt
import html
import re
import subprocess
import sys

import matplotlib
import numpy as np
import pyarrow as pa
import pytest

import relsql
from relsql.cli import run
from relsql.clustering.coreset import Weighted
from relsql.points import Points
from relsql.report import projection, sample, write_report

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
BLOBS = {"x": [0, 1, 2, 1, 50, 52], "y": [5.0, 5, 5, 8, 5, 5]}


def joined(columns):
    return relsql.Join({"t": pa.table(columns)}, "SELECT * FROM t", threads=1)


@pytest.fixture
def report(tmp_path):
    def make(columns, k, new=None, **parameters):
        with joined(columns) as join:
            model = relsql.KMeans(k, **parameters).fit(join)
        with joined(new or columns) as join:
            write_report(model, join, tmp_path / "report.html")
        page = (tmp_path / "report.html").read_text(encoding="utf-8")
        assert not re.search(r"\b(nan|inf|None)\b", re.sub('src="[^"]*"', "", page))
        return page

    return make


def table(page, name):
    """Return the text of each cell of the page's table with the id `name`, leaving out the header."""
    body = re.search(f'<table id="{name}">(.*?)</table>', page, re.DOTALL)[1]
    rows = [re.findall("<td.*?</td>", row, re.DOTALL) for row in body.split("<tr>")[2:]]
    return [[" ".join(html.unescape(re.sub("<[^>]*>", "", cell)).split()) for cell in row] for row in rows]


def test_the_command_writes_every_part_and_needs_no_network(tmp_path):
    (tmp_path / "a.csv").write_text("id,x\n1,0\n1,1\n2,50\n")
    (tmp_path / "b.csv").write_text("id,y\n1,3\n1,3\n2,9\n2,9\n3,0\n")
    source, model, output = str(tmp_path), str(tmp_path / "m.json"), tmp_path / "r.html"
    query = "SELECT x, y FROM a JOIN b USING (id)"
    assert run(["cluster", source, "-k", "1..2", "--query", query, "--output", model]) == 0
    assert run(["report", model, source, "--output", str(output)]) == 0
    page = output.read_text(encoding="utf-8")
    assert [row[:3] for row in table(page, "clusters")] == [["0", "66.7%", "4"], ["1", "33.3%", "2"]]
    assert "8 table rows make 6 join rows" in page and query in page
    links = re.findall('(?:src|href)="([^"]*)"', page)
    assert [base64.b64decode(link.removeprefix("data:image/png;base64,"))[:4] for link in links] == [
        b"\x89PNG"
    ] * 3
    assert "<script" not in page and "url(" not in page
    assert run(["report", model, source, "--output", model]) == 2


def test_traits_and_example_rows(report):
    page = report(BLOBS, 2, scale="none")
    assert table(page, "clusters")[1][3].startswith("▲ x 51.0 vs 17.7")
    assert table(page, "typical")[0] == ["0", "0.75", "1", "5"]
    assert table(page, "outlying")[0] == ["0", "2.25", "1", "8"] and '<td class="odd">8</td>' in page
    assert "-k 2..12" in page


def test_one_seed_gives_one_page_and_matplotlib_is_left_alone(report):
    before = repr(matplotlib.rcParams)
    assert report(BLOBS, 2) == report(BLOBS, 2)
    assert repr(matplotlib.rcParams) == before


@pytest.mark.slow
def test_pyplot_is_not_loaded():
    code = "import sys, relsql.report.charts; print('matplotlib.pyplot' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


def test_users_text_stays_text(report):
    name, values = "<img src=x> $\\frac$ 価格", ["</td><script>alert(1)</script>", "{{ 7*7 }} $_$ & مرحبا"]
    page = report({name: [0, 1, 9], "kind": [values[0], *values]}, 2)
    assert "<script" not in page and "<img src=x" not in page
    assert name in [row[0] for row in table(page, "centres")]
    assert {row[3] for row in table(page, "typical")} == set(values)


def test_values_read_as_they_were_written(report):
    columns = {
        "day": [dt.date(2020, 1, 5), dt.date(2024, 2, 29)],
        "moment": [dt.datetime(2020, 1, 5, 8, 30), dt.datetime(2024, 2, 29, 23, 59, 59)],
        "clock": [dt.time(8, 30), dt.time(17)],
        "flag": [False, True],
        "kind": ["", None],
        "far": [1e10 + 0.25, 1e10 + 30],
        "constant": [0.1, 0.1],
    }
    page = report(columns, 2)
    assert [row[2:] for row in table(page, "typical")] == [
        ["2020-01-05", "2020-01-05 08:30:00", "8:30:00", "false", "(empty)", "10,000,000,000.25", "0.1"],
        ["2024-02-29", "2024-02-29 23:59:59", "17:00:00", "true", "NULL", "10,000,000,030", "0.1"],
    ]
    assert "lies on its centre" in page


def test_one_cluster_of_one_feature(report):
    page = report({"x": [1, 2, 6]}, 1)
    assert table(page, "clusters") == [["0", "100.0%", "3", "Near the mean in every column."]]
    assert "along one line" in page


def test_rows_that_are_all_the_same(report):
    assert "nothing to draw" in report({"x": [0.1] * 3, "kind": ["a"] * 3}, 1)


def test_a_hundred_clusters(report):
    page = report(dict(zip("xy", np.random.default_rng(0).normal(size=(2, 300)), strict=True)), 100)
    assert len(table(page, "clusters")) == len(table(page, "typical")) == 100


@pytest.mark.slow
def test_the_telling_one_of_hundreds_of_features_comes_first(report):
    columns = {f"f{i}": np.random.default_rng(i).normal(size=40) for i in range(200)}
    page = report(columns | {"telling": np.arange(40) % 2 * 100}, 2, scale="none")
    assert table(page, "centres")[0][0] == "telling" and "40 most telling of 201" in page


def test_an_empty_cluster_and_a_new_category(report):
    page = report({"x": [0, 0, 50], "kind": ["a"] * 3}, 2, new={"x": [1, 2], "kind": ["a", "b"]})
    assert table(page, "clusters")[1] == ["1", "0.0%", "0", "No row is nearest to this centre."]
    assert [row[3] for row in table(page, "typical")] == ["a", "(a new value)"]


def test_weights_shape_the_sizes_and_the_means(report):
    page = report({"x": [1, 1, 8]}, 2, weight="x")
    assert table(page, "clusters")[0] == ["0", "80.0%", "8", "▲ x 8.00 vs 6.60"]


def test_dots_follow_the_weights_and_not_the_draws():
    with joined(BLOBS) as join:
        model = relsql.KMeans(2, scale="none").fit(join)._fitted()
    rows = Weighted(Points.of(np.array([[0.0, 5]] + [[50.0, 5]] * 9)), np.array([81.0] + [1.0] * 9))
    view = projection.project(sample.labelled(model, rows), np.random.default_rng(0))
    assert np.bincount(view.clusters, view.counts) / view.counts.sum() == pytest.approx([0.9, 0.1], abs=1e-3)


def test_a_sampled_join_shows_its_errors(tmp_path):
    columns = {"x": np.arange(1000) // 750 * 1000 + np.arange(1000) % 7}
    with relsql.Join({"t": pa.table(columns)}, "SELECT a.x, b.x % 2 AS y FROM t a, t b") as join:
        write_report(relsql.KMeans(2, scale="none", sample_size=1000).fit(join), join, tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    size, error = (float(cell.replace(",", "")) for cell in table(page, "clusters")[0][2:4])
    assert abs(size - 750_000) <= 4 * error < 20_000
    assert float(table(page, "centres")[0][1]) == pytest.approx(253, abs=5)
    assert len({tuple(row) for row in table(page, "typical")}) == 10


def test_failures_leave_files_whole(tmp_path, monkeypatch):
    (source := tmp_path / "t.csv").write_text("x\n1\n2\n")
    (output := tmp_path / "r.html").write_text("earlier")
    with relsql.Join(source, "SELECT x FROM t") as join, joined({"other": [1]}) as unfit:
        model = relsql.KMeans(1).fit(join)
        with pytest.raises(relsql.ParameterError, match="one of the inputs"):
            write_report(model, join, source)
        with pytest.raises(relsql.ModelError, match='no column "x"'):
            write_report(model, unfit, output)
        monkeypatch.setitem(sys.modules, "matplotlib", None)
        with pytest.raises(relsql.Error, match="report extra"):
            write_report(model, join, output)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {
        "t.csv": "x\n1\n2\n",
        "r.html": "earlier",
    }


def text(page, name):
    """Return the words of the element with the id `name`."""
    body = re.search(f'<(\\w+) id="{name}">(.*?)</\\1>', page, re.DOTALL)[2]
    return " ".join(html.unescape(re.sub("<[^>]*>", "", body)).split())


@pytest.mark.slow
def test_the_outlying_rows_of_a_large_join_come_from_a_search(tmp_path):
    ids = np.arange(5_000)
    tables = {"t": pa.table({"id": ids, "x": np.where(ids == 77, 30, ids % 2 * 10)})}
    with relsql.Join(tables, "SELECT a.id, a.x, b.x AS y FROM t a, t b") as join:
        model = relsql.KMeans(1, scale="none", ids=["id"], sample_size=1000).fit(join)
        write_report(model, join, tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert table(page, "outlying")[0] == ["0", "35.3", "77", "30", "30"]
    assert "come from a search" in text(page, "outliers") and "proved" in text(page, "outliers")


def test_a_lopsided_clustering_gets_advice_and_trim_lists_what_it_set_aside(report):
    columns = {"<b>": [0, 1, 2] * 11 + [10, 11, 12] * 22 + [1e4]}
    assert 'stand apart in "<b>"' in text(report(columns, 2), "advice")
    page = report(columns, 2, trim=0.01)
    assert 'id="advice"' not in page and "are set aside" in page and "every row was read" in page
    assert table(page, "outlying")[0][2] == "10,000" and table(page, "centres")[0][1] == "7.67"


def test_logs_and_feature_weights(report):
    columns = {"spent": [0, 3, 999, 99_999], "age": [20, 30, 90, 80], "kind": list("aabb")}
    page = report(columns, 2, log=["spent"], feature_weights={"age": 0, "kind": 2})
    spent = next(row for row in table(page, "centres") if row[0] == "spent")
    assert spent[1] == "140" and set(spent[2:]) == {"1.00", "9999"}  # geometric means of 1 + spent, less 1
    assert {tuple(row[2:]) for row in table(page, "outlying")[:2]} == {
        ("999", "90", "b"),
        ("99,999", "80", "b"),
    }
    assert '<td class="odd">999</td>' in page and not re.search(
        r"[a-z]\.[A-Z]", re.sub("<img[^>]*>", "", page)
    )


def test_a_long_array_under_cosine_crowds_out_no_column(report):
    rng, group = np.random.default_rng(0), np.arange(40) % 2
    vectors = (np.eye(60)[group] + rng.normal(size=(40, 60)) / 100) * rng.uniform(1, 1000, (40, 1))
    page = report(
        {"v": vectors.tolist(), "noise": rng.normal(size=40) / 100}, 2, distance="cosine", scale="none"
    )
    centres = {row[0]: row[1:] for row in table(page, "centres")}
    assert len(centres) == 9 and "noise" in centres and "on 2 columns" in page
    assert sorted(map(float, centres["v[1]"])) == pytest.approx([0, 0.5, 1], abs=0.01)
    assert [row[3].split()[1] in ("v[1]", "v[2]") for row in table(page, "clusters")] == [True, True]
