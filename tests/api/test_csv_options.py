"""A model remembers how its fit read CSV files, and a column that --csv-text names must exist."""

import json
import pickle

import pytest

import relsql
from relsql.cli import run
from relsql.report import write_report

QUERY = "SELECT price FROM sales"
OPTIONS = relsql.CsvOptions(decimal=",", null_values="-999", text_columns="zip")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A folder with old sales, new ones that have no column zip, and the model of the old ones."""
    folder = tmp_path_factory.mktemp("sales")
    (folder / "old.csv").write_text("zip;price\n1;1.000\n2;-999\n3;3.000\n")
    (folder / "new.csv").write_text("price\n1.500\n-999\n2.500\n")
    with relsql.Join({"sales": folder / "old.csv"}, QUERY, csv=OPTIONS) as join:
        relsql.KMeans(2, scale="none").fit(join).save(folder / "model.json")
    return folder


def test_the_file_holds_the_options_that_were_set(folder):
    document = json.loads((folder / "model.json").read_text())
    assert document["csv"] == {"decimal": ",", "null_values": ["-999"], "text_columns": ["zip"]}
    assert (document["format_version"], document["centers"]) == (1, [[1000], [3000]])
    assert "csv" not in relsql.KMeans(1).fit([[0], [1]]).to_dict()


def test_methods_use_them_and_the_join_keeps_its_meaning(folder):
    model = pickle.loads(pickle.dumps(relsql.KMeans.load(folder / "model.json")))
    assert model.csv_ == OPTIONS
    with relsql.Join({"sales": folder / "new.csv"}, QUERY) as join:
        assert set(model.predict(join).fetchall()) == {(1500, 0, 500), (None, None, None), (2500, 1, 500)}
        assert model.evaluate(join, exact=True).inertia == 2 * 500**2
        assert model.outliers(join, 1)["distance"].tolist() == [500]
        assert set(join.sample(9, away_from=model)["price"]) <= {1500, 2500}
        again = relsql.KMeans(2, scale="none", init=model).fit(join)
        assert (again.cluster_centers_.tolist(), again.csv_) == ([[1500], [2500]], OPTIONS)
        assert join.sum("price") == -995


def test_a_saved_query_brings_them_along(folder):
    model = relsql.KMeans.load(folder / "model.json")
    assert relsql.Join({"sales": folder / "new.csv"}, model.query_).sum("price") == 4000
    assert relsql.Join({"sales": folder / "new.csv"}, QUERY, csv=model.csv_).sum("price") == 4000


@pytest.mark.slow
def test_the_report_uses_them(folder, tmp_path):
    with relsql.Join({"sales": folder / "new.csv"}, QUERY) as join:
        write_report(relsql.KMeans.load(folder / "model.json"), join, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "2 clusters of 2 rows" in page and ">-999<" not in page and ">−999<" not in page


@pytest.mark.parametrize(
    ("flags", "inertia"),
    [((), 2 * 500**2), (("--csv-null", ""), 2 * 500**2 + 1999**2)],
    ids=["saved", "given"],
)
def test_commands_use_each_unless_it_is_given(folder, capsys, flags, inertia):
    data = ["--table", f"sales={folder / 'new.csv'}", "--query", QUERY]
    assert run(["evaluate", str(folder / "model.json"), *data, "--exact", "--format", "json", *flags]) == 0
    assert json.loads(capsys.readouterr().out)["inertia"] == inertia


def test_sample_gives_them_to_the_file_of_centres(folder, tmp_path, capsys):
    (tmp_path / "centres.csv").write_text("price;note\n1.000;a\n")
    data = ["--table", f"sales={folder / 'old.csv'}", "--query", QUERY, "--csv-decimal=,", "--csv-null=-999"]
    assert run(["sample", *data, "-n", "9", "--away-from", str(tmp_path / "centres.csv")]) == 0
    assert capsys.readouterr().out == "price\n" + "3000\n" * 9


@pytest.mark.parametrize("csv", [[], {"decimal": ";"}, {"null_values": [1]}, {"header_line": "2"}])
def test_damaged_options_are_refused(folder, tmp_path, csv):
    document = json.loads((folder / "model.json").read_text())
    (tmp_path / "model.json").write_text(json.dumps(document | {"csv": csv}))
    with pytest.raises(relsql.ModelError, match="damaged"):
        relsql.KMeans.load(tmp_path / "model.json")


def test_a_name_to_keep_as_text_must_be_in_some_table(tmp_path, caplog):
    (tmp_path / "sales.csv").write_text("price\n1\n")
    (tmp_path / "shops.csv").write_text("postcode,area\n,m²\n2,3\n", encoding="utf-8")
    (tmp_path / "broken.csv").touch()

    def join(*names):
        return relsql.Join(tmp_path, QUERY, csv=relsql.CsvOptions(text_columns=names))

    assert join("POSTCODE", "shops.area").count() == 1
    assert not caplog.text
    for name, meant in {"postcod": "postcode", "sales.area": "shops.area"}.items():
        with pytest.raises(relsql.ParameterError, match=f'the column "{name}". Did you mean "{meant}"'):
            join(name)
