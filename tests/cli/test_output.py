"""What the command line prints and writes is valid, and is safe in a spreadsheet if the user asks."""

import csv
import io
import json
import subprocess
import sys

import duckdb
import pytest

import relsql
from relsql.cli import run
from tests.spark_support import on_each_engine

TEXTS = ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\t=1", "\r=1", "plain", "a=b", "two\n=lines"]
ESCAPED = [f"'{text}" for text in TEXTS[:6]] + TEXTS[6:]
TABLE = {"note": TEXTS, "=x": [-1.5 - i for i in range(len(TEXTS))]}


@pytest.fixture
def cli(capsys, tmp_path):
    with duckdb.connect(source := tmp_path / "t.duckdb") as connection:
        connection.execute(
            'CREATE TABLE t AS SELECT unnest(?) AS note, unnest(?) AS "=x"', list(TABLE.values())
        )

    def call(command, *arguments, query="FROM t"):
        assert run([command, *map(str, arguments), str(source), "--query", query]) == 0
        return capsys.readouterr()

    return call


def rows_of(text):
    return list(csv.reader(io.StringIO(text, newline="")))


def test_sample_is_exact_with_a_warning_or_escaped_without(cli):
    exact, escaped = cli("sample", "-n", 200), cli("sample", "-n", 200, "--escape-formulas")
    for printed, name, texts in ((exact, "=x", TEXTS), (escaped, "'=x", ESCAPED)):
        header, *rows = rows_of(printed.out)
        assert header == ["note", name]
        assert dict(rows) == dict(zip(texts, map(str, TABLE["=x"]), strict=True))
    assert 'in the header, the column "note". Add --escape-formulas' in exact.err
    assert escaped.err == ""


@pytest.mark.parametrize("command", ["cluster", "coreset"])
def test_the_names_of_features_are_escaped(cli, command):
    arguments, query = (command, "-k", 2, "--format", "csv"), 'SELECT "=x" FROM t'
    exact, escaped = cli(*arguments, query=query), cli(*arguments, "--escape-formulas", query=query)
    assert "in the header." in exact.err and escaped.err == ""
    assert escaped.out == exact.out.replace("=x", "'=x") and "-" in escaped.out


def test_negative_numbers_and_times_are_not_formulas(cli):
    query = "SELECT -1 AS a, '-inf'::DOUBLE AS b, -INTERVAL 1 DAY AS c FROM t"
    for flag in ([], ["--escape-formulas"]):
        assert tuple(cli("sample", "-n", 1, *flag, query=query)) == ("a,b,c\n-1,-inf,-1 day\n", "")


def test_every_command_with_csv_output_takes_the_flag(cli, tmp_path):
    model, output, query = tmp_path / "m.json", tmp_path / "out.csv", 'SELECT "=x" FROM t'
    cli("cluster", "-k", 1, "--output", model, query=query)
    for command in (["count"], ["histogram", "--center", 0], ["evaluate", model]):
        arguments = [*command, "--format", "csv"]
        assert cli(*arguments, "--escape-formulas", query=query) == cli(*arguments, query=query)
    cli("predict", model, "--output", output, "--escape-formulas", query=query)
    assert output.read_text().startswith("'=x,cluster,distance\n-1.5,0,")


@on_each_engine("per", [None, "t"], spark=[None])
def test_predict_writes_exact_or_escaped_text(database, tmp_path, caplog, per):
    path, table = tmp_path / "out.csv", {"note": [*TEXTS, None], "=x": [*TABLE["=x"], -20]}
    with relsql.Join(database({"t": table}), 'SELECT "=x" FROM t') as join:
        model = relsql.KMeans(1).fit(relsql.Join(duckdb.connect(), 'FROM range(2) t("=x")'))
        for escape, name, texts in ((False, "=x", TEXTS), (True, "'=x", ESCAPED)):
            caplog.clear()
            model.predict(join, output=path, keep=["note", '"=x"'], per=per, escape_formulas=escape)
            header, *rows = rows_of(path.read_bytes().decode())
            assert header[:2] == ["note", name]
            assert {row[0]: float(row[1]) for row in rows} == dict(
                zip([*texts, ""], table["=x"], strict=True)
            )
            assert ('in the header, the column "note".' in caplog.text) != escape


def test_json_has_no_nan_or_infinity_at_any_depth(cli):
    query = """SELECT 'nan'::DOUBLE AS a, '-inf'::FLOAT AS b, [1.5, NULL, 'nan'::DOUBLE] AS c,
        {'d': 'inf'::DOUBLE} AS d, TIMESTAMP_NS '2024-01-01 00:00:00.000000001' AS e FROM t"""
    rows = json.loads(cli("sample", "-n", 1, "--format", "json", query=query).out, parse_constant=str)
    assert rows == [
        {"a": None, "b": None, "c": [1.5, None, None], "d": {"d": None}, "e": "2024-01-01 00:00:00.000000001"}
    ]


@pytest.mark.parametrize("exact", [[], ["--exact"]])
@pytest.mark.parametrize("k", [1, 2])
def test_rows_in_one_cluster_get_no_davies_bouldin(cli, tmp_path, k, exact):
    cli("cluster", "-k", k, "--output", tmp_path / "m.json", query='SELECT "=x" FROM t')
    printed = cli("evaluate", tmp_path / "m.json", *exact, query='SELECT "=x" FROM t WHERE "=x" > -2').out
    assert "Davies" not in printed and ("silhouette" in printed) == (k == 2)


def test_an_enum_is_text_with_a_mask_and_needs_no_pandas():
    program = """
import sys
sys.modules["pandas"] = None
import duckdb, relsql
query = "SELECT e, [e] AS list FROM (SELECT unnest(['b', NULL])::ENUM('a', 'b') AS e)"
rows = relsql.Join(duckdb.connect(), query).sample(40)
print(sorted(set(map(str, zip(rows["e"].tolist(), map(list, rows["list"]))))))
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == (str(["('b', ['b'])", "(None, [None])"]) + "\n", "")
