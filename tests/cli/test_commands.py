"""The command line, as a script sees it: standard output, standard error and the exit status."""

import csv
import io
import json
import os
import pty
import re
import signal
import subprocess
import sys
from pathlib import Path

import duckdb
import numpy as np
import pytest

from relsql.cli import run
from relsql.cli.commands import relsql as commands
from tests.support import SHOP_QUERY

MANUAL = (Path(__file__).parents[2] / "docs" / "cli.md").read_text()


@pytest.fixture
def cli(capsys, shop):
    def call(command, *arguments, query=SHOP_QUERY, source=shop, status=0):
        assert run([command, *map(str, arguments), str(source), "--query", query]) == status
        return capsys.readouterr()

    return call


def rows_of(text):
    return list(csv.reader(io.StringIO(text)))


def test_cluster_prints_the_model_that_it_saves(cli, tmp_path):
    printed = json.loads(cli("cluster", "-k", 3, "--format", "json", "--output", tmp_path / "m.json").out)
    assert printed == json.loads((tmp_path / "m.json").read_text())
    assert (printed["format_version"], printed["query"], printed["seed"]) == (1, SHOP_QUERY, 0)
    assert (printed["join_rows"], printed["dropped_rows"]) == (360_000, 0)
    assert printed["features"] == ["total", "age", "minutes"]
    assert np.shape(printed["centers"]) == (3, 3)
    assert printed["sizes"] == sorted(printed["sizes"], reverse=True)
    assert sum(printed["sizes"]) == pytest.approx(360_000)
    assert printed["scaling"]["mean"][:2] == pytest.approx([499.5, 44.5])


def test_the_table_shows_dates_leading_categories_and_odd_names(cli):
    query = """SELECT DATE '2024-03-01' + 100 * (id // 50)::INT AS "[bold]day",
        ['a', 'b'][1 + id // 50] AS c FROM customers"""
    lines = cli("cluster", "-k", 2, query=query).out.splitlines()
    assert lines[0].split() == ["cluster", "size", "±", "share", "[bold]day", "c"]
    assert lines[2].split() == ["0", "50", "0", "50%", "2024-03-01", "a", "100%"]
    assert lines[3].split() == ["1", "50", "0", "50%", "2024-06-09", "b", "100%"]


def test_count_prints_digits_alone(cli):
    assert tuple(cli("count")) == ("360000\n", "")


def test_sample_keeps_values_as_they_are(cli):
    query = """SELECT 123456789012345678901.25 AS "a,b", NULL::INT AS n,
        'say "hi"\n  twice' AS t FROM customers"""
    expected = [["a,b", "n", "t"], *[["123456789012345678901.25", "", 'say "hi"\n  twice']] * 3]
    assert rows_of(cli("sample", "-n", 3, query=query).out) == expected


def test_sample_away_from_a_csv_of_centres(cli, tmp_path):
    (tmp_path / "centres.csv").write_text("age\n20\n21\n")
    printed = cli(
        "sample",
        "-n",
        50,
        "--away-from",
        tmp_path / "centres.csv",
        query="SELECT age FROM customers WHERE age < 23",
    )
    assert printed.out == "age\n" + "22\n" * 50


def test_coreset_and_histogram_print_csv(cli):
    query = "SELECT age FROM customers WHERE age < 23"
    header, *rows = rows_of(cli("coreset", "-k", 2, query=query).out)
    assert (header, sorted(rows)) == (["age", "weight"], [["20.0", "2.0"], ["21.0", "2.0"], ["22.0", "2.0"]])
    printed = cli("histogram", "--center", 20, "--delta", 0.01, "--scale", "none", query=query)
    assert printed.out == "radius_squared,rows\n0.0,2\n1.0,4\n4.0,6\n"


def test_explain_shows_the_tree_the_sizes_and_the_sql(cli):
    printed = cli("explain").out
    for part in (
        "orders: 6,000 rows",
        "customers: 100 rows, looked up",
        "visits: 6,000 rows, grouped",
        "360,000",
        "GROUP BY",
    ):
        assert part in printed


def test_quiet_and_verbose(cli):
    query = "SELECT nullif(age, 20) FROM customers"
    assert "Warning: Dropped 2 join rows" in cli("cluster", "-k", 2, query=query).err
    assert cli("cluster", "-k", 2, "--quiet", query=query).err == ""
    assert " ms\nSELECT" in cli("count", "--verbose").err


@pytest.mark.parametrize(
    ("arguments", "query", "message"),
    [
        (["-k", 0], SHOP_QUERY, "at least 1"),
        (["-k", 10**6], SHOP_QUERY, "at most 4,096"),
        (["-k", "5..2"], SHOP_QUERY, "smaller end first"),
        (["-k", "many"], SHOP_QUERY, "2..12"),
        ([], SHOP_QUERY, "-k"),
        (["-k", 2, "--seed", -1], SHOP_QUERY, "seed"),
        (["-k", 2, "--memory-limit", "lots"], SHOP_QUERY, "memory"),
        (["-k", 2, "--weighting", "balls", "--delta", 2], SHOP_QUERY, "between 0 and 1"),
        (["-k", 2], "SELECT totl FROM orders", 'Did you mean "total"'),
        (["-k", 2], "SELECT total FROM ordrs", 'Did you mean "orders"'),
        (["-k", 2], "DROP TABLE orders", "one SELECT"),
        (["-k", 2], "SELECT total + random() FROM orders", "random()"),
        (["-k", 2], "SELECT total FROM orders WHERE total < 0", "total < 0"),
    ],
)
def test_bad_input_gets_one_message_and_status_2(cli, tmp_path, arguments, query, message):
    printed = cli("cluster", *arguments, "--output", tmp_path / "m.json", query=query, status=2)
    assert (printed.out, printed.err.count("Error:")) == ("", 1)
    assert message in printed.err
    assert [path.name for path in tmp_path.iterdir()] == ["shop.duckdb"]


def test_a_model_never_replaces_the_source(cli, shop):
    before = shop.read_bytes()
    assert "inputs" in cli("cluster", "-k", 2, "--output", shop, status=2).err
    assert shop.read_bytes() == before


def test_ctrl_c_leaves_nothing_behind(tmp_path, ctrl_c):
    (tmp_path / "spill").mkdir()
    duckdb.connect(tmp_path / "empty.duckdb").close()
    query = "SELECT s FROM (SELECT sum(hash(range)) AS s FROM range(1000000000000))"
    arguments = [
        "cluster",
        "empty.duckdb",
        "-k",
        "1",
        "--query",
        query,
        "--output",
        "m.json",
        "--temp-dir",
        "spill",
    ]
    with subprocess.Popen(
        [sys.executable, "-m", "relsql", *arguments, "--verbose"],
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        assert any("DESCRIBE" in line for line in process.stderr)
        with pytest.raises(subprocess.TimeoutExpired):
            process.wait(0.5)
        process.send_signal(signal.SIGINT)
        assert process.stderr.read().endswith("Interrupted.\n")
    assert process.returncode == 130
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["empty.duckdb", "spill"]


def test_a_terminal_gets_progress_and_standard_output_stays_clean(shop):
    ours, theirs = pty.openpty()
    command = [
        sys.executable,
        "-m",
        "relsql",
        "cluster",
        shop,
        "-k",
        "2",
        "--format",
        "json",
        "--query",
        SHOP_QUERY,
    ]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=theirs, env=os.environ | {"TERM": "xterm"}
    ) as process:
        os.close(theirs)
        shown = b""
        with open(ours, "rb", buffering=0) as terminal, pytest.raises(OSError):  # how a closed terminal ends
            while chunk := terminal.read(4096):
                shown += chunk
        assert json.loads(process.stdout.read())["join_rows"] == 360_000
    assert b"Done" in shown


def options_missing_from(manual, command):
    """The command's options that the manual never names as a whole word."""
    named = set(re.findall(r"(?<![\w-])--?\w[\w-]*", manual))
    options = [each for each in command.params if each.param_type_name == "option"]
    return [name for option in options for name in option.opts if name not in named]


@pytest.mark.parametrize("name", commands.commands)
def test_every_command_and_option_has_help_and_is_in_the_manual(name):
    command = commands.commands[name]
    assert command.help and re.search(rf"relsql {name}(?![\w-])", MANUAL)
    assert [each.name for each in command.params if each.param_type_name == "option" and not each.help] == []
    assert options_missing_from(MANUAL, command) == []


@pytest.mark.parametrize(
    ("option", "lookalike"), [("--table", "--tables"), ("--query", "--query-file"), ("-n", "--nulls")]
)
def test_a_longer_option_does_not_document_a_shorter_one(option, lookalike):
    manual = re.sub(rf"(?<![\w-]){option}(?![\w-])", lookalike, MANUAL)
    assert option in manual
    assert options_missing_from(manual, commands.commands["sample"]) == [option]


@pytest.mark.parametrize(
    ("arguments", "shown"),
    [
        (["host=db user=ann password=hunter2"], "connection string"),
        (["jdbc:postgresql://db/shop?user=ann&password=hunter2"], "connection string"),
        (["--table", "postgresql://ann:hunter2@db/shop"], "ann:***@db"),
        (["one.csv", "postgresql://ann:hunter2@db/shop"], "ann:***@db"),
        (["--threads", "postgresql://ann:hunter2@db/shop"], "ann:***@db"),
    ],
)
def test_a_misplaced_password_is_not_repeated(capsys, arguments, shown):
    assert run(["count", *arguments]) == 2
    message = capsys.readouterr().err
    assert shown in message and "hunter2" not in message
