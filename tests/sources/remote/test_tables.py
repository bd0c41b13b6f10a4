"""Tables at a URL give the rows and the models that the same files give locally, from few of their bytes."""

import datetime as dt
import gzip
import json
import sqlite3
import zipfile
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import closing
from itertools import pairwise

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import relsql
from relsql.cli import run
from relsql.sources import open_source

QUERY = "SELECT total, age FROM orders JOIN customers USING (id) WHERE kind = 'b'"


def orders(rows=6000, seed=0):
    rng = np.random.default_rng(seed)
    columns = {"nested": [{"a": i, "b": [i]} for i in range(rows)], "id": rng.integers(100, size=rows)}
    columns |= {"unused": rng.random(rows), "total": rng.random(rows), "more": rng.random(rows)}
    return pa.table(columns | {"kind": rng.choice(list("abc"), rows), "year": 2020 + np.arange(rows) % 3})


def parquet(table, **options):
    sink = pa.BufferOutputStream()
    pq.write_table(pa.table(table), sink, **options)
    return sink.getvalue().to_pybytes()


@pytest.fixture
def folder(tmp_path):
    """Orders with page indexes, customers with Bloom filters, and a table that no query names."""
    (folder := tmp_path / "shop").mkdir()
    pq.write_table(orders(), folder / "orders.parquet", row_group_size=3000, write_page_index=True)
    duckdb.execute(
        f"""COPY (SELECT range % 100 AS id, range % 7 AS spare, 20 + range % 50 AS age FROM range(400))
        TO '{folder}/customers.parquet'"""
    )
    (folder / "other.csv").write_text("a\n1\n")
    return folder


def rows_of(source, name="t", **options):
    with closing(open_source(source, **options)) as engine:
        relation = engine.catalog.lookup([name])
        columns = ", ".join(f'"{column.name}"' for column in relation.columns)
        return engine.rows(f"SELECT {columns} FROM {relation.sql} ORDER BY ALL")


def model_of(source, query, **options):
    with relsql.Join(source, query, threads=1, **options) as join:
        return relsql.KMeans(3).fit(join).to_dict()


def assert_each_byte_once(sent):
    for key in {key for key, _, _ in sent}:
        parts = sorted((start, end) for each, start, end in sent if each == key)
        assert all(before[1] <= after[0] for before, after in pairwise(parts))


def test_a_fit_fetches_only_its_columns_once_and_gives_the_local_model(memory, folder, tmp_path):
    (temp_dir := tmp_path / "temp").mkdir()
    assert model_of(memory.upload(folder, "shop"), QUERY, temp_dir=temp_dir) == model_of(folder, QUERY)
    [(used,)] = duckdb.execute(
        f"""SELECT sum(total_compressed_size) FROM parquet_metadata('{folder}/*.parquet')
        WHERE path_in_schema IN ('id', 'total', 'age', 'kind')"""
    ).fetchall()
    assert used < sum(end - start for _, start, end in memory.sent) < 1.2 * used
    assert {key for key, _, _ in memory.sent} == {"shop/orders.parquet", "shop/customers.parquet"}
    assert_each_byte_once(memory.sent)
    assert not list(temp_dir.iterdir())


@pytest.mark.parametrize("borrowed", [False, True])
def test_a_later_call_fetches_further_columns(memory, borrowed):
    memory.put("t.parquet", parquet(table := orders(1500)))
    source = duckdb.connect() if borrowed else None
    with relsql.Join(source, "SELECT total FROM t", tables={"t": f"{memory.url}/t.parquet"}) as join:
        for column in ("total", "unused"):
            assert join.sum(column) == pytest.approx(np.sum(table[column]))
        assert join.sum("nested.b[1]") == 1500 * 1499 / 2
    if not borrowed:
        assert_each_byte_once(memory.sent)


@pytest.mark.parametrize("validation", ["VALIDATE_ALL", "NO_VALIDATION"])
def test_duckdbs_cache_of_files_keeps_no_hole(memory, validation):
    """DuckDB reads the last values along with the footer. Stored plainly, they would pass for zeros."""
    memory.put("t.parquet", parquet({"x": np.ones(5000)}, compression="none", use_dictionary=False))
    connection = duckdb.connect()
    connection.execute(f"SET validate_external_file_cache = '{validation}'")
    if connection.execute("FROM duckdb_settings() WHERE name = 'cache_local_files'").fetchall():
        connection.execute("SET cache_local_files = true")
    with closing(open_source(connection, tables={"t": f"{memory.url}/t.parquet"})) as engine:
        total = f"SELECT sum(x) FROM {engine.catalog.lookup(['t']).sql}"
        engine.describe(total)
        assert engine.rows(total) == [(5000,)]


def test_partitions_that_fail_a_filter_are_not_fetched(memory, tmp_path):
    pq.write_to_dataset(orders(), tmp_path / "t", ["year", "kind"])
    url = memory.upload(tmp_path / "t", "t")
    query = "SELECT total, year FROM t WHERE year >= 2021 AND kind IN ('a', 'c')"
    with relsql.Join(url, query) as remote, relsql.Join(tmp_path / "t", query) as local:
        assert remote.count() == local.count()
        assert remote.sample(20)["total"].tolist() == local.sample(20)["total"].tolist()
    with_rows = {key.rpartition("/")[0] for key, start, end in memory.sent if end - start > 5000}
    assert with_rows == {f"t/year={year}/kind={kind}" for year in (2021, 2022) for kind in "ac"}
    assert relsql.Join(url, "SELECT total FROM t WHERE year = 1999").count() == 0
    assert relsql.Join(url, "SELECT 1 AS one FROM t").count() == 6000


def test_each_format_as_a_file_a_folder_and_a_glob(memory, tmp_path):
    expected, text = [(1, 2), (3, 4)], "a,b\n1,2\n3,4\n"
    (tmp_path / "t.csv.gz").write_bytes(gzip.compress(text.encode()))
    with zipfile.ZipFile(tmp_path / "t.zip", "w") as archive:
        archive.writestr("t.csv", text)
    for connect, name in ((duckdb.connect, "shop.duckdb"), (sqlite3.connect, "shop.sqlite")):
        with closing(connect(tmp_path / name)) as connection:
            connection.execute("CREATE TABLE t AS SELECT 1 AS a, 2 AS b UNION ALL SELECT 3, 4")
    files = memory.upload(tmp_path, "files")
    for name in ("t.csv.gz", "t.zip", "shop.duckdb", "shop.sqlite"):
        assert rows_of(f"{files}/{name}") == expected
    for number, (a, b) in enumerate(expected):
        memory.put(f"hive/t/00000{number}_0", parquet({"a": [a], "b": [b]}))
        memory.put(f"text/t/b={b}/part-0.csv", f"a\n{a}\n".encode())
        memory.put(f"globs/t_{number}.parquet", parquet({"a": [a], "b": [b]}))
    memory.put("globs/u.parquet", parquet({"a": [9], "b": [9]}))
    for source in ("hive", "hive/t/", "text", "text/t", "text/t/*/*.csv", "globs/t_?.parquet"):
        assert rows_of(f"{memory.url}/{source}") == expected
    for value in ("hive/t", "text/t", "globs/t_*", "files/shop.sqlite"):
        assert rows_of({"t": f"{memory.url}/{value}"}) == expected


def test_the_latest_commits_of_a_database_are_in_its_log(memory, tmp_path):
    with closing(sqlite3.connect(tmp_path / "shop.sqlite")) as connection:
        connection.executescript("PRAGMA journal_mode = WAL; CREATE TABLE t AS SELECT 7 AS a")
        url = memory.upload(tmp_path, "db")
    assert rows_of(f"{url}/shop.sqlite") == [(7,)]


def test_a_delta_table_is_read_by_its_log_from_the_last_checkpoint(memory, tmp_path):
    deltalake = pytest.importorskip("deltalake")
    write = lambda xs, mode: deltalake.write_deltalake(  # noqa: E731
        tmp_path / "t", pa.table({"x": xs, "p": ["a b", "c"]}), mode=mode, partition_by=["p"]
    )
    write([1, 2], "append")
    write([3, 4], "overwrite")
    deltalake.DeltaTable(tmp_path / "t").create_checkpoint()
    write([5, 6], "append")
    url = memory.upload(tmp_path / "t", "lake/t")
    assert rows_of(f"{memory.url}/lake") == [(3, "a b"), (4, "c"), (5, "a b"), (6, "c")]
    assert not any(key.endswith("0.json") for key, _, _ in memory.sent)
    assert rows_of({"t": f"{url}/p=c"}) == rows_of(f"{url}/p=c", "p=c") == [(4, "c"), (6, "c")]


@pytest.mark.parametrize(
    "outside", ["{url}/elsewhere/a.parquet", "{local}", "file://{local}", "../../../{local}"]
)
def test_a_log_may_lead_elsewhere_in_its_store_but_not_to_local_files(memory, tmp_path, monkeypatch, outside):
    monkeypatch.setattr("relsql.sources.folders.lake.delta.find_spec", lambda name: None)
    (local := tmp_path / "a.parquet").write_bytes(parquet({"x": [1]}))
    memory.put("elsewhere/a.parquet", parquet({"x": [2]}))
    schema = json.dumps({"fields": [{"name": "x", "type": "long"}]})
    actions = {
        "protocol": {"minReaderVersion": 1},
        "metaData": {"schemaString": schema, "partitionColumns": []},
    }
    actions["add"] = {"path": outside.format(url=memory.url, local=local)}
    memory.put(f"t/_delta_log/{0:020}.json", json.dumps(actions).encode())
    if "url" in outside:
        assert rows_of(f"{memory.url}/t") == [(2,)]
    else:
        with pytest.raises(relsql.SourceError, match=rf"^{memory.url}/t (keeps a file at|lacks)"):
            rows_of(f"{memory.url}/t")


def test_only_the_committed_files_of_a_stream_count(memory, caplog):
    for name, x in (("a", 1), ("b", 2)):
        memory.put(f"t/part-{name}.parquet", parquet({"x": [x]}))
    memory.put("t/_spark_metadata/0", b'v1\n{"path": "s3a://bucket/t/part-b.parquet"}')
    assert rows_of(f"{memory.url}/t") == [(2,)]
    assert f"The table {memory.url}/t leaves out part-a.parquet" in caplog.text


def test_each_call_sees_the_objects_as_they_are_then(memory):
    memory.put("t/part-0.parquet", parquet({"x": [1.0, 2.0]}))
    with relsql.Join(f"{memory.url}/t", "SELECT x FROM t") as join:
        lazy = relsql.KMeans(1).fit(join).predict(join)
        memory.put("t/part-1.parquet", parquet({"x": [4.0]}))
        memory.sent.clear()
        assert join.sum("x") == 7 and {key for key, _, _ in memory.sent} == {"t/part-1.parquet"}
        memory.put("t/part-0.parquet", parquet({"x": [8.0, 16.0]}))
        memory.fs.rm_file(f"{memory.url}/t/part-1.parquet")
        assert join.sum("x") == 24
        assert sorted(lazy.select("x").fetchall()) == [(1,), (2,)]


def test_an_object_that_is_replaced_during_a_fit_is_an_error(memory):
    memory.put("t.parquet", parquet({"x": [1.0, 2.0, 3.0]}))

    def replace(stage, done):
        if done == 1:
            memory.put("t.parquet", parquet({"x": [4.0, 5.0, 6.0]}))

    with pytest.raises(relsql.SourceError, match=f"^{memory.url}/t.parquet was changed"):
        relsql.KMeans(2).fit(relsql.Join(f"{memory.url}/t.parquet", "SELECT x FROM t"), progress=replace)


def test_bad_input_is_refused_by_its_url(memory, monkeypatch):
    memory.put("shop/cut.parquet", parquet(orders(9))[:-9])
    memory.put("shop/t.parquet", parquet({"x": [1]}))
    memory.put("shop/picture.png", b"PNG")
    for url, query, message in [
        ("shops", None, 'There is no file at or below {url}/shops. Did you mean "shop"'),
        ("shop/*.csv", None, r"{url}/shop/\*.csv matches no file"),
        ("nothing/*.csv", None, r"{url}/nothing/\*.csv matches no file"),
        ("shop/picture.png", None, "{url}/shop/picture.png is not in a format"),
        ("shop", "FROM cut", "{url}/shop/cut.parquet cannot be read as Parquet"),
    ]:
        with pytest.raises(relsql.SourceError, match=message.format(url=memory.url)) as refusal:
            relsql.Join(f"{memory.url}/{url}", query)
        assert "relsql-" not in str(refusal.value)
    monkeypatch.setattr("shutil.disk_usage", lambda path: type("Usage", (), {"free": 1}))
    with pytest.raises(OSError, match=f"{memory.url}/shop needs .* give --temp-dir"):
        relsql.Join(f"{memory.url}/shop", "FROM t")


@pytest.mark.parametrize(
    ("url", "cure"),
    [
        ("s3://b/t", r"pip install 'relsql\[s3\]'"),
        ("gs://b/t", "pip install gcsfs"),
        ("zip::memory://c", "chained"),
    ],
)
def test_a_missing_package_is_named(monkeypatch, url, cure):
    monkeypatch.setattr("relsql.stores.opening.find_spec", lambda name: None)
    with pytest.raises(relsql.SourceError, match=cure):
        relsql.Join(url)


def test_a_url_in_from_is_read_only_for_the_users_own_query(memory, capsys):
    memory.put("t.parquet", parquet({"x": [1.0, 5.0], "day": [dt.date(2020, 1, 1)] * 2}))
    memory.put("source.csv", b"y\n1\n")
    source, model, output = (f"{memory.url}/{name}" for name in ("source.csv", "model.json", "out.csv"))
    query = f"SELECT t.x FROM '{memory.url}/t.parquet'"
    assert run(["cluster", source, "-k2", "--query", query, "--output", model]) == 0
    memory.sent.clear()
    assert run(["predict", model, source, "--output", output]) == 2
    assert "which is not a local path" in capsys.readouterr().err
    assert [key for key, _, _ in memory.sent if key.endswith("parquet")] == []
    assert run(["predict", model, source, "--query", query, "--output", f"{memory.url}/t.parquet"]) == 2
    assert "it is one of the inputs" in capsys.readouterr().err
    with pytest.raises(relsql.SourceError, match="a model keeps its query") as refusal:
        relsql.Join(source, "FROM 'memory://ann:hunter2@t.parquet'")
    assert "hunter2" not in str(refusal.value)


def test_skipped_partitions_do_not_change_a_seeds_model(memory, tmp_path, monkeypatch):
    monkeypatch.setattr("relsql.limits.LARGE_TABLE", 500)
    duckdb.execute(f"""
        COPY (SELECT range % 3 AS year, range % 2 AS id, hash(range) % 99 AS x FROM range(900))
        TO '{tmp_path}/a' (FORMAT parquet, PARTITION_BY year);
        COPY (SELECT range % 2 AS id, hash(range) % 77 AS y FROM range(800)) TO '{tmp_path}/b.parquet'""")
    query = "SELECT x, y FROM a JOIN b USING (id) WHERE year = 1"
    assert model_of(memory.upload(tmp_path, "db"), query) == model_of(tmp_path, query)
    with pytest.raises(relsql.DataError, match="no rows with year = 7"):
        model_of(f"{memory.url}/db", "SELECT x FROM a WHERE year = 7")


def test_a_call_from_another_thread_waits_for_its_turn(memory):
    memory.put("t.parquet", parquet({"x": [1, 2]}))
    with relsql.Join(f"{memory.url}/t.parquet", "FROM t") as join, ThreadPoolExecutor(1) as pool:
        with join._one_state():
            counted = pool.submit(join.count)
            assert not wait([counted], timeout=0.2).done
        assert counted.result() == 2
