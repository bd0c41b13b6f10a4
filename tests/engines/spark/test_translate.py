"""Translation, and the checks made before Spark starts. None of this needs Java or pyspark."""

import socket
import subprocess
import sys

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import sqlglot

import relsql
from relsql.engines.base import Column
from relsql.engines.spark import start
from relsql.engines.spark.translate.statement import translate
from relsql.engines.spark.type_oracle import TypeOracle
from relsql.sources.spark.views import portable_select


@pytest.fixture(scope="module")
def oracle():
    oracle = TypeOracle()
    types = {"i": "INTEGER", "x": "DOUBLE", "m": "DECIMAL(9,2)", "s": "VARCHAR", "d": "DATE"}
    oracle.add("t", [Column(*pair) for pair in types.items()])
    return oracle


@pytest.fixture
def folder(tmp_path):
    pq.write_table(pa.table({"x": [1, 2]}), tmp_path / "t.parquet")
    return tmp_path


@pytest.mark.parametrize(
    ("duck", "spark"),
    [
        ("x::INT", "CAST(rint(`x`) AS INTEGER)"),
        ("m::INT", "CAST(round(`m`) AS INTEGER)"),
        ("i::HUGEINT", "CAST(`i` AS DECIMAL(38, 0))"),
        ("m / 2e0", "(CAST(`m` AS DOUBLE) / 2e0)"),
        ("d - d", "CAST(datediff(`d`, `d`) AS BIGINT)"),
        ("hash(i)", "shiftrightunsigned(xxhash64(`i`), 1)"),
        (r"'\''; {0} --'", r"'\\\'; {0} --'"),
        ('i AS "a`b"', "`i` AS `a``b`"),
    ],
)
def test_translations(oracle, duck, spark):
    assert translate(f"SELECT {duck} FROM t", oracle) == f"SELECT {spark} FROM `t`"


def test_a_querys_own_spark_dialect_comes_back(oracle):
    (duck,) = sqlglot.transpile("SELECT substring(s, 1, 2) FROM t", "spark", "duckdb")
    assert translate(duck, oracle).startswith("SELECT SUBSTRING(`s`, ")


def test_types_are_found_through_nested_ctes_of_one_name(oracle):
    inner = "WITH a AS (SELECT v::DOUBLE AS v FROM a) SELECT v::INT AS w FROM a"
    found = translate(f"WITH a AS MATERIALIZED (SELECT m AS v FROM t) FROM ({inner}) AS b", oracle)
    assert found.count("WITH `a` AS (") == 2 and "rint(`v`)" in found


@pytest.mark.parametrize(
    "select",
    [
        "SELECT gamma(x) FROM t",
        "SELECT try(ln(x)) FROM t",
        "SELECT x // 2 FROM t",
        "SELECT substr(s, 0, 2) FROM t",
        "SELECT left(s, -1) FROM t",
        "SELECT i::UTINYINT FROM t",
        "SELECT regexp_replace(s, 'a', 'b') FROM t",
        "SELECT strftime(d, '%U') FROM t",
        "SELECT date_diff('week', d, d) FROM t",
        "SELECT s COLLATE nocase FROM t",
        "SELECT * FROM t QUALIFY row_number() OVER (ORDER BY i) = 1",
        "SELECT * REPLACE (1 AS i) FROM t",
        "SELECT a.i FROM t a ASOF JOIN t b ON a.i >= b.i",
        "SELECT i, x FROM t UNION ALL BY NAME SELECT x, i FROM t",
        "SELECT i FROM t USING SAMPLE 5",
        "SELECT * FROM range(3)",
    ],
)
def test_what_might_differ_is_refused(oracle, select):
    with pytest.raises(relsql.QueryError, match=r"same meaning on Spark.*Write it another way"):
        translate(select, oracle)


def test_only_views_that_mean_the_same_are_inlined():
    select = portable_select("SELECT `a b` FROM t JOIN u USING (k) WHERE s = 'x\\'y'")
    assert select.sql("duckdb", identify=True) == (
        """SELECT "a b" FROM "t" JOIN "u" USING ("k") WHERE "s" = 'x''y'"""
    )
    for item in ("CAST(x AS INT)", "log(x)", "a / b", "concat(a, b)", "*"):
        assert portable_select(f"SELECT {item} FROM t JOIN u USING (k)") is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"engine": "flink"}, '"duckdb" or "spark"'),
        ({"master": "local"}, "Add --engine spark"),
        ({"engine": "spark", "master": "somewhere"}, "spark://HOST:PORT"),
        ({"engine": "spark", "master": "local", "threads": 2}, "Leave it out"),
        ({"engine": "spark", "memory_limit": "10MB"}, "512MB or more"),
        ({"engine": "spark", "tables": {"u": pa.table({"x": [1]})}}, "createDataFrame"),
    ],
)
def test_bad_options(folder, monkeypatch, options, message):
    monkeypatch.setattr(start, "check_installed", lambda: None)
    with pytest.raises(relsql.Error, match=message):
        relsql.Join(folder, "FROM t", **options)


def test_sources_that_spark_does_not_read(tmp_path):
    (tmp_path / "t.csv").write_text("x\n1\n")
    with pytest.raises(relsql.SourceError, match="Convert it to Parquet"):
        relsql.Join(tmp_path, "FROM t", engine="spark")
    with pytest.raises(relsql.SourceError, match="DuckDB connection"):
        relsql.Join(duckdb.connect(), "FROM t", engine="spark")


def test_an_unreachable_master(folder, monkeypatch):
    monkeypatch.setattr(start, "check_installed", lambda: None)
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))  # bound but not listening, so it refuses
        master = f"spark://127.0.0.1:{held.getsockname()[1]}"
        with pytest.raises(relsql.SourceError, match=f"Cannot reach the Spark master at {master}.*--master"):
            relsql.Join(folder, "FROM t", engine="spark", master=master)


def test_without_pyspark_only_its_engine_is_missing(folder):
    program = "import sys; sys.modules['pyspark'] = None; from relsql.cli import main; main()"
    command = [sys.executable, "-c", program, "count", folder, "--query", "FROM t"]
    assert subprocess.run(command, capture_output=True, text=True).stdout == "2\n"
    failed = subprocess.run([*command, "--engine", "spark"], capture_output=True, text=True)
    assert failed.returncode == 2
    assert failed.stderr == (
        "Error: The Spark engine needs pyspark. Install it with: pip install 'relsql[spark]'\n"
    )
