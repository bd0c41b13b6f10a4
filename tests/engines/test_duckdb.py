import logging
import os
import signal
import threading
import time
from contextlib import closing

import duckdb
import numpy as np
import pytest

from relsql.engines.base import ROW_ID, BindCause, BindError, Column
from relsql.engines.spark.type_oracle import TypeOracle
from relsql.errors import DataError, ParameterError, QueryError, SourceError
from relsql.sources import open_source


@pytest.fixture
def source(tmp_path):
    (tmp_path / "t.csv").write_text("x,y\n1,a\n2,b\n")
    return tmp_path / "t.csv"


@pytest.fixture
def engine(source):
    with closing(open_source(source)) as engine:
        yield engine


def state(connection):
    tables = connection.execute("SELECT table_name FROM information_schema.tables ORDER BY ALL").fetchall()
    return tables, connection.execute("SELECT name, value FROM duckdb_settings()").fetchall()


def test_results(engine):
    assert engine.describe("SELECT 1.5 AS a, 'x' AS b") == [
        Column("a", "DECIMAL(2,1)"),
        Column("b", "VARCHAR"),
    ]
    assert engine.rows(f"SELECT {10**30} + 1") == [(10**30 + 1,)]
    values = engine.arrays("SELECT unnest([1, NULL]) AS v")["v"]
    assert np.ma.getmaskarray(values).tolist() == [False, True]
    assert engine.relation("SELECT 7").fetchall() == [(7,)]


def test_keep_and_drop(engine):
    first, second = engine.keep("SELECT 1", "odd label!"), engine.keep("SELECT 2", "odd label!")
    assert engine.rows(f"SELECT * FROM {first}, {second}") == [(1, 2)]
    engine.drop(first)
    engine.drop(first)
    with pytest.raises(QueryError):
        engine.rows(f"SELECT * FROM {first}")


def test_numbering_depends_on_the_rows_alone(engine):
    rows = "SELECT i % 5 AS n, ['a', 'A', NULL][i % 3 + 1] COLLATE nocase AS s FROM range(15) r(i) ORDER BY i"
    kept = [engine.keep_numbered(f"{rows} {way}", "rows") for way in ("ASC", "DESC")]
    first, second = (engine.rows(f"SELECT {ROW_ID}, n, s FROM {name} ORDER BY 1") for name in kept)
    assert first == second
    assert [row[0] for row in first] == list(range(15))


def test_write_takes_the_format_and_not_the_suffix(engine, tmp_path):
    engine.write("SELECT 1 AS a", tmp_path / "it's.gz", "csv")
    engine.write("SELECT 1 AS a", tmp_path / "out.tmp", "parquet")
    assert (tmp_path / "it's.gz").read_text() == "a\n1\n"
    assert engine.rows(f"FROM read_parquet('{tmp_path}/out.tmp')") == [(1,)]


@pytest.mark.parametrize(
    ("sql", "kind", "words"),
    [
        ("SELECT nope", QueryError, "nope"),
        ("SELECT lnn(1)", QueryError, "lnn"),
        ("SELECT ln(DATE '2024-01-01')", QueryError, "ln(DATE)"),
        ("SELECT CAST('abc' AS INT)", DataError, "TRY_CAST"),
        ("SELECT 2147483647 + 1", DataError, "Overflow"),
    ],
)
def test_errors_are_one_short_line(engine, sql, kind, words):
    with pytest.raises(kind) as caught:
        engine.rows(sql)
    message = str(caught.value)
    assert words in message
    assert "\n" not in message and "LINE" not in message and len(message) < 250


def test_out_of_memory_names_the_cure(source):
    with closing(open_source(source, memory_limit="20MB")) as engine:
        assert 1e6 < engine.capacity() < 20e6
        with pytest.raises(ParameterError, match="--memory-limit"):
            engine.rows("SELECT len(list(i)) FROM range(50000000) r(i)")


def test_ctrl_c_is_a_keyboard_interrupt(engine, ctrl_c):
    start = time.monotonic()
    threading.Timer(0.1, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        engine.rows("SELECT sum(hash(i)) FROM range(1000000000) r(i)")
    assert engine.describe("SELECT 1 AS a") == [Column("a", "INTEGER")]
    assert engine.rows("SELECT 1") == [(1,)]
    assert time.monotonic() - start < 3  # the statement has stopped, too


def test_statements_are_logged(engine, caplog):
    with caplog.at_level(logging.DEBUG, "relsql.sql"):
        engine.rows("SELECT 42")
    assert " ms\nSELECT 42;" in caplog.text


def test_spill_folder_is_private_and_removed(source, tmp_path):
    engine = open_source(source, temp_dir=tmp_path)
    assert engine.rows("SELECT current_setting('temp_directory')")[0][0].startswith(f"{tmp_path}/relsql-")
    engine.close()
    engine.close()
    assert list(tmp_path.iterdir()) == [source]


@pytest.mark.parametrize("option", [{"threads": 0}, {"memory_limit": "lots"}, {"temp_dir": "no/such/folder"}])
def test_bad_settings(source, option):
    with pytest.raises(ParameterError, match="--" + next(iter(option)).replace("_", "-")):
        open_source(source, **option)


def test_a_callers_connection_is_left_as_it_was(source):
    connection = duckdb.connect()
    connection.execute("SET preserve_insertion_order = false; BEGIN; CREATE TABLE mine AS SELECT 1 AS x")
    before = state(connection)
    engine = open_source(connection, tables={"t": source})
    for _ in range(2):
        table = engine.catalog.lookup(["t"])
        assert engine.rows(f"SELECT {table.row_id}, x FROM {table.sql} ORDER BY 1") == [(0, 1), (1, 2)]
        engine.keep_numbered("FROM mine", "copy")
        for call in (engine.rows, engine.describe, lambda sql: engine.keep(sql, "bad")):
            with pytest.raises(QueryError):
                call("SELECT nope FROM mine")
        engine.close()
        assert state(connection) == before
    connection.execute("ROLLBACK")
    assert state(connection)[0] == []


def test_two_engines_share_a_connection():
    connection = duckdb.connect()
    first, second = open_source(connection), open_source(connection)
    first.keep("SELECT 1", "x")
    kept = second.keep("SELECT 2", "x")
    first.close()
    assert second.rows(f"FROM {kept}") == [(2,)]


def test_a_callers_connection_takes_no_settings_and_may_be_closed():
    connection = duckdb.connect()
    with pytest.raises(ParameterError, match="SET them"):
        open_source(connection, threads=1)
    engine = open_source(connection)
    engine.keep("SELECT 1", "x")
    connection.close()
    with pytest.raises(SourceError, match="closed"):
        engine.rows("SELECT 1")
    engine.close()


@pytest.mark.parametrize(
    ("condition", "cause", "names"),
    [
        ("TRY(random()) > 0", BindCause.VOLATILE, set()),
        ("sum(x) > 0", BindCause.AGGREGATE, set()),
        ("sum(x) OVER () > 0", BindCause.WINDOW, set()),
        ("unnest([x]) > 0", BindCause.UNNEST, set()),
        ("'a' COLLATE nocase = 'b' COLLATE noaccent", BindCause.COLLATION, set()),
        ("Aggregates > 0", None, {"aggregates"}),
        ("other.x > 0", None, {"other"}),
        ('"5"" nail" > 0', None, {'5" nail'}),
    ],
)
def test_a_rejected_statement_carries_its_cause_on_both_engines(engine, condition, cause, names):
    for describe in (engine.describe, TypeOracle().describe):
        with pytest.raises(BindError) as caught:
            describe(f"SELECT x FROM (SELECT 1 AS x) AS t WHERE {condition}")
        assert caught.value.cause is cause
        assert names <= caught.value.names
        assert "x" not in caught.value.names  # DuckDB offers it as a candidate
