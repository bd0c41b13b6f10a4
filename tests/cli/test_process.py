"""The command line under adverse conditions: a full disk, a poor locale, and signals."""

import os
import resource
import signal
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

import duckdb
import pytest

import relsql

ROOM = 1_000  # bytes that a file may take on the "full disk"
ASCII_LOCALE = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}


@pytest.fixture
def folder(tmp_path):
    """A folder with an empty database, an empty folder `spill`, and a model of the column x."""
    (tmp_path / "spill").mkdir()
    duckdb.connect(tmp_path / "empty.duckdb").close()
    with relsql.Join(duckdb.connect(), "FROM range(2000) t(x)") as join:
        relsql.KMeans(2).fit(join).save(tmp_path / "m.json")
    return tmp_path


def start(folder, *arguments, environment=None, before=None, stdout=subprocess.PIPE):
    command = [sys.executable, "-B", "-m", "relsql", *map(str, arguments), "--temp-dir", "spill"]
    variables = os.environ | {"PYTHONPATH": str(Path(relsql.__file__).parents[1])} | (environment or {})
    return subprocess.Popen(
        command, cwd=folder, env=variables, preexec_fn=before, stdout=stdout, stderr=subprocess.PIPE
    )


def finish(process):
    out, err = process.communicate()
    return process.returncode, out, err.decode()


def fill_disk():
    resource.setrlimit(resource.RLIMIT_FSIZE, (ROOM, ROOM))


def names_in(folder):
    return sorted(path.name for path in folder.rglob("*"))


@pytest.mark.parametrize(("output_format", "unbuffered"), [("json", "1"), ("table", "1"), ("csv", "")])
@pytest.mark.slow
def test_standard_output_on_a_full_disk(folder, output_format, unbuffered):
    arguments = ["sample", "empty.duckdb", "--query", "FROM range(999)", "-n", 500, "--format", output_format]
    with (folder / "out").open("w") as file:
        environment = {"PYTHONUNBUFFERED": unbuffered}
        status, _, err = finish(
            start(folder, *arguments, environment=environment, before=fill_disk, stdout=file)
        )
    assert (status, err) == (
        1,
        "Error: Cannot write standard output: File too large. The output is incomplete.\n",
    )


@pytest.mark.parametrize(
    "arguments",
    [
        ["predict", "m.json", "empty.duckdb", "--output", "out.csv"],
        ["predict", "m.json", "empty.duckdb", "--output", "out.parquet"],
        ["cluster", "empty.duckdb", "-k", 9, "--query", "FROM range(99)", "--output", "out.json"],
    ],
)
@pytest.mark.slow
def test_an_output_on_a_full_disk_is_named(folder, arguments):
    before = names_in(folder)
    status, _, err = finish(start(folder, *arguments, "--quiet", before=fill_disk))
    cure = "Free some room there, or write to another disk."
    assert (status, err) == (1, f"Error: Cannot write {arguments[-1]}: File too large. {cure}\n")
    assert names_in(folder) == before


@pytest.mark.parametrize("source", ["t.sqlite", "t.csv", "empty.duckdb"])
@pytest.mark.slow
def test_a_temporary_folder_on_a_full_disk_is_named(folder, source):
    with closing(sqlite3.connect(folder / "t.sqlite")) as database, database:
        database.execute("CREATE TABLE t (x)").executemany("INSERT INTO t VALUES (?)", [[12345]] * 5000)
    (folder / "t.csv").write_text("x\n" + "12345\n" * 5000, encoding="utf-16")
    spilling = "WITH t AS MATERIALIZED (SELECT hash(range) AS x FROM range(20000000)) FROM t"
    query = spilling if source == "empty.duckdb" else "FROM t"
    arguments = ["count", source, "--query", query, "--memory-limit", "60MB", "--threads", 1, "--quiet"]
    status, _, err = finish(start(folder, *arguments, before=fill_disk))
    assert status == 1 and err.startswith(f"Error: Cannot write {folder / 'spill'}")
    assert err.endswith(
        ": File too large. Free some room there, or give --temp-dir a folder on another disk.\n"
    )
    assert names_in(folder / "spill") == []


def test_an_ascii_locale_reads_and_prints_utf8(folder):
    (folder / "été.csv").write_text("größe\n1\n3\n", encoding="utf-8")
    arguments = ["cluster", "été.csv", "-k", 1, "--query", "SELECT größe FROM été"]
    status, out, _ = finish(start(folder, *arguments, environment=ASCII_LOCALE))
    assert (status, out.decode().split()[:5]) == (0, ["cluster", "size", "±", "share", "größe"])


def test_a_narrow_encoding_escapes_a_table_and_refuses_csv(folder):
    arguments = ["sample", "empty.duckdb", "-n", 1, "--query", "FROM (SELECT 'é東' AS x)", "--quiet"]
    environment = {"PYTHONIOENCODING": "latin-1"}
    status, out, _ = finish(start(folder, *arguments, "--format", "table", environment=environment))
    assert (status, out.decode("latin-1").split()[-1]) == (0, "é\\u6771")
    status, _, err = finish(start(folder, *arguments, environment=environment))
    assert status == 1 and err.endswith("Set PYTHONIOENCODING=utf-8.\n")


def start_writing(folder, before):
    """Start a `predict` that would take minutes, and return its process once it has begun its file."""
    query = "SELECT x FROM range(30000) a(x), range(30000) b(y)"
    arguments = ["predict", "m.json", "empty.duckdb", "--query", query, "--output", "out.parquet"]
    process = start(folder, *arguments, "--threads", 1, before=before)
    while not any(folder.glob(".relsql-*")):
        assert process.poll() is None
        time.sleep(0.01)
    return process


@pytest.mark.parametrize("number", [signal.SIGHUP, signal.SIGQUIT])
def test_a_signal_leaves_nothing_behind(folder, number):
    before = names_in(folder)
    process = start_writing(folder, lambda: signal.signal(number, signal.SIG_DFL))
    process.send_signal(number)
    assert finish(process)[0] == 128 + number
    assert names_in(folder) == before


def test_nohup_still_shields_a_run(folder):
    process = start_writing(folder, lambda: signal.signal(signal.SIGHUP, signal.SIG_IGN))
    process.send_signal(signal.SIGHUP)
    process.send_signal(signal.SIGTERM)
    assert finish(process)[0] == 128 + signal.SIGTERM
