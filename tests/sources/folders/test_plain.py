"""Folders of Parquet files are the same table on both engines: the table that their writer meant."""

import datetime as dt
import json

import duckdb
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import relsql
from relsql.files import check_output
from relsql.sources import open_source
from tests.spark_support import spark_session
from tests.support import stacked


def write(path, **columns):
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(columns), path)


def column(rows, name="x"):
    return [row[name] for row in rows]


def test_linked_folders_are_followed_and_read_once(read, tmp_path, caplog):
    table = tmp_path / "source/t"
    write(table / "year=2023/a.parquet", x=[1])
    write(tmp_path / "elsewhere/a.parquet", x=[2])
    (table / "year=2024").symlink_to(tmp_path / "elsewhere")
    (table / "latest").symlink_to("year=2023")
    (table / "year=2023/loop").symlink_to("../..")
    write(table.parent / "other.parquet", x=[3])
    (table / "year=2023/alias.parquet").symlink_to("a.parquet")
    (table / "year=2025").symlink_to("unmounted")
    assert read(table.parent) == [{"x": 1, "year": 2023}, {"x": 2, "year": 2024}]
    assert "latest, year=2023/alias.parquet, year=2023/loop (a link to something" in caplog.text
    assert "year=2025 (a link to nothing)" in caplog.text


def test_no_output_may_go_into_a_linked_folder(engine_name, tmp_path):
    write(tmp_path / "elsewhere/a.parquet", x=[2])
    (tmp_path / "source/t").mkdir(parents=True)
    (tmp_path / "source/t/p=1").symlink_to(tmp_path / "elsewhere")
    engine = open_source(tmp_path / "source", engine=engine_name)
    with pytest.raises(relsql.ParameterError, match="part of the table"):
        check_output(tmp_path / "elsewhere/out.parquet", engine.catalog.files())
    engine.close()


@pytest.mark.parametrize(
    ("names", "inside"),
    [
        (["a.parquet", "b", "c.parquet.gzip"], ""),
        (["000000_0", "000001_0"], ""),
        (["000000_0", "000001_0"], "t"),
    ],
)
def test_parts_without_the_usual_suffix(read, tmp_path, caplog, names, inside):
    for number, name in enumerate(names):
        write(tmp_path / "t" / name, x=[number])
    assert column(read(tmp_path / inside)) == list(range(len(names)))
    assert not caplog.text


def test_files_that_are_not_read_are_warned_of_if_they_may_hold_rows(read, tmp_path, caplog):
    for name in ("a.parquet", "a.parquet.bak", "_b.parquet", "_temporary/0/c.parquet", "_metadata"):
        write(tmp_path / "t" / name, x=[1])
    for name, text in {"README.md": "hello", "_SUCCESS": "", "more.csv": "x\n2", "cut.parquet": ""}.items():
        (tmp_path / "t" / name).write_text(text)
    assert read(tmp_path) == [{"x": 1}]
    left_out = [message.partition("leaves out ")[2].partition(" (")[0] for message in caplog.messages]
    assert left_out == ["_b.parquet, _temporary", "a.parquet.bak", "more.csv", "cut.parquet"]


def test_folders_above_the_table_give_no_values(read, tmp_path):
    write(tmp_path / "year=1999/t/m=1/a.parquet", year=[2023])
    assert read(tmp_path / "year=1999") == [{"year": 2023, "m": 1}]


def test_partition_values_and_their_types(read, tmp_path):
    null = "__HIVE_DEFAULT_PARTITION__"
    for number, folders in enumerate(
        [
            "p=0.25/code=007/v=1.1/day=2024-01-31/at=2024-01-31 01%3A02%3A03/n=-1/s%20s=a%2Fb+%25|'[é]*",
            "p=0.5/code=7/v=1.10/day=2024-02-29/at=2024-02-29 00:00:00/n=/s%20s=",
            "/".join(f"{name}={null}" for name in ("p", "code", "v", "day", "at", "n", "s%20s")),
        ]
    ):
        write(tmp_path / "t" / folders / "a.parquet", x=[number])
    rows = read(tmp_path)
    assert {name: column(rows, name) for name in rows[0]} == {
        "x": [0, 1, 2],
        "p": [0.25, 0.5, None],
        "code": ["007", "7", None],
        "v": ["1.1", "1.10", None],
        "day": [dt.date(2024, 1, 31), dt.date(2024, 2, 29), None],
        "at": [dt.datetime(2024, 1, 31, 1, 2, 3), dt.datetime(2024, 2, 29), None],
        "n": [-1, None, None],
        "s s": ["a/b+%|'[é]*", "", None],
    }
    assert read(tmp_path, "x", "code = '7'") == [{"x": 1}]


def test_partitions_at_mixed_depths(read, tmp_path):
    write(tmp_path / "t/a.parquet", x=[0], year=[2020])
    write(tmp_path / "t/batch/YEAR=2021/a.parquet", x=[1])
    write(tmp_path / "t/year=2022/m=3/a.parquet", x=[2])
    assert [tuple(row.values()) for row in read(tmp_path)] == [(0, 2020, None), (1, 2021, None), (2, 2022, 3)]


def test_files_that_differ_in_types_and_case(read, tmp_path, caplog):
    day = dt.date(2024, 1, 1)
    write(tmp_path / "t/a.parquet", x=[2**24 + 1], code=[7], day=pa.nulls(1), s=[{"a": 1}], file_index=[5])
    write(
        tmp_path / "t/b.parquet", code=["A"], X=pa.array([0.5], pa.float32()), day=[day], s=[{"b": 2, "a": 3}]
    )
    assert read(tmp_path) == [
        {"x": 2**24 + 1, "code": "7", "day": None, "s": {"a": 1, "b": None}, "file_index": 5},
        {"x": 0.5, "code": "A", "day": day, "s": {"a": 3, "b": 2}, "file_index": None},
    ]
    assert 'store "code" as BIGINT and VARCHAR' in caplog.text


def test_only_the_files_that_a_stream_committed_are_read(read, tmp_path, caplog):
    log = tmp_path / "t/_spark_metadata"
    log.mkdir(parents=True)
    for batch, numbers in {"8": [0], "9.compact": [1], "10": [2, 4]}.items():
        lines = [
            json.dumps({"path": f"file:///moved/p=1/part-{n}.parquet", "action": "add"}) for n in numbers
        ]
        (log / batch).write_text("\n".join(["v1", *lines]))
    for number in range(4):
        write(tmp_path / f"t/p=1/part-{number}.parquet", x=[number])
    assert column(read(tmp_path)) == [1, 2]
    assert "p=1/part-0.parquet, p=1/part-3.parquet (not committed" in caplog.text
    assert "part-4.parquet (listed in _spark_metadata, but missing)" in caplog.text


def test_files_that_databricks_replaced_are_not_read(read, tmp_path):
    for number in (1, 2):
        write(tmp_path / f"t/part-{number}.parquet", x=[number])
    commit = {"added": ["part-2.parquet"], "removed": ["part-1.parquet"]}
    (tmp_path / "t/_committed_2").write_text(json.dumps(commit))
    assert read(tmp_path) == [{"x": 2}]


def test_the_row_id_is_no_column_of_the_table(engine_name, tmp_path):
    for name in ("a", "b"):
        write(tmp_path / f"t/p=1/{name}.parquet", x=[1, 1], __position=[5, 5])
    assert relsql.Join(tmp_path, "SELECT * FROM (SELECT DISTINCT * FROM t)", engine=engine_name).count() == 1


def test_the_settings_of_a_callers_connection_do_not_change_a_folder(tmp_path):
    write(tmp_path / "t/p=a/a.parquet", x=[1], s=[{"y": 1}], e=[10])
    write(tmp_path / "t/p=á/a.parquet", x=[2], s=[{"y": 2}], é=[20])
    settings = {"default_order": "DESC", "default_collation": "noaccent", "preserve_insertion_order": "false"}
    engine = open_source(duckdb.connect(config=settings), tables={"t": tmp_path / "t"})
    found = engine.rows(f"SELECT x, s.y, e, é, p FROM {engine.catalog.lookup(['t']).sql} ORDER BY x ASC")
    assert found == [(1, 1, 10, None, "a"), (2, 2, None, 20, "á")]


def test_hudi_is_refused_by_name(tmp_path):
    write(tmp_path / "t/a.parquet", x=[1])
    write(tmp_path / "other.parquet", x=[1])
    (tmp_path / "t/.hoodie").mkdir()
    assert relsql.Join(tmp_path, "FROM other").count() == 1
    for source in (tmp_path, tmp_path / "t"):
        with pytest.raises(relsql.SourceError, match="Hudi"):
            relsql.Join(source, "FROM t").count()


def test_nanosecond_timestamps_from_pandas(read, engine_name, tmp_path, caplog):
    times = pd.to_datetime(["1969-12-31 23:59:59.999999", "2024-03-10 02:30:00.000001", None]).as_unit("ns")
    frame = pd.DataFrame(
        {"x": [1.0, 2.0, 9.0], "seen": times, "zoned": times.tz_localize("UTC"), "p": [1, 1, 2]}
    )
    frame.to_parquet(tmp_path / "t", partition_cols=["p"])
    rows = read(tmp_path, "epoch(seen) AS seen, epoch(zoned) AS zoned")
    for name in ("seen", "zoned"):
        assert column(rows, name)[:2] == pytest.approx([-1e-6, 1710037800.000001], rel=0, abs=4e-7)
        assert column(rows, name)[2] is None
    assert not caplog.text
    for query, centres in (("x FROM t", [1.5, 9]), ("seen FROM t WHERE p = 1", [0, times[1].timestamp()])):
        with relsql.Join(tmp_path, f"SELECT {query}", engine=engine_name) as join:
            found = relsql.KMeans(2).fit(join).cluster_centers_
        np.testing.assert_allclose(sorted(found[:, 0]), centres, atol=1e-3)


@pytest.mark.spark
def test_spark_says_what_it_cannot_read_of_a_file(tmp_path, caplog):
    spark_session()
    clock, fine = pa.array([1], pa.time64("ns")), pa.array([1001], pa.timestamp("ns"))
    write(tmp_path / "t.parquet", x=[1], clock=clock, fine=fine, half=pa.array([b"x" * 16], pa.uuid()))
    assert relsql.Join(tmp_path, "SELECT x FROM t", engine="spark").count() == 1
    assert 'column "clock"' in caplog.text and 'nanoseconds of "fine"' in caplog.text
    write(tmp_path / "_hidden.parquet", x=[1])
    with pytest.raises(relsql.SourceError, match="Rename it"):
        relsql.Join(tmp_path, "FROM _hidden", engine="spark").count()


@pytest.mark.spark
@pytest.mark.parametrize("paths", [("t/a.parquet", "t/a.parquet"), ("t", "t"), ("t", "t/a.parquet")])
def test_the_rows_of_a_file_that_spark_reads_twice_have_ids_of_their_own(tmp_path, paths):
    write(tmp_path / "t/a.parquet", x=np.arange(2000.0))
    frame = spark_session().read.parquet(*(str(tmp_path / path) for path in paths))
    assert frame.count() == 4000
    with relsql.Join({"t": frame}, "FROM t") as join:
        drawn = stacked(join.sample(400))[:, 0]
    # Copies with one id would be drawn in pairs, so that every count would be even.
    counts = np.unique(drawn, return_counts=True)[1]
    assert (counts % 2).any()
