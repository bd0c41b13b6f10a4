"""Iceberg tables are read as their current snapshot, which pyiceberg's own reader gives too."""

import datetime as dt
import json
import shutil
import subprocess
import sys
from decimal import Decimal
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import relsql
from relsql.files import check_output
from relsql.sources import open_source

sql_catalog = pytest.importorskip("pyiceberg.catalog.sql")
from pyiceberg import manifest, transforms, types  # noqa: E402

SCHEMA = pa.schema({"id": pa.int32(), "x": pa.float32(), "p": pa.string(), "seen": pa.timestamp("us")})


def rows(ids):
    parts = ["a/b %20é", "007", None]
    values = [{"id": i, "x": i / 10, "p": parts[i % 3], "seen": dt.datetime(2024, 1, 1 + i % 2)} for i in ids]
    return pa.Table.from_pylist(values, SCHEMA)


def by_id(found):
    return sorted(found, key=lambda row: row["id"])


def truth(table):
    return by_id(table.scan().to_arrow().to_pylist())


@pytest.fixture
def create(tmp_path):
    """A function that makes the table `t` in the folder db, dropping any earlier one from the catalog."""
    catalog = sql_catalog.SqlCatalog("test", uri="sqlite:///:memory:", warehouse=tmp_path.as_uri())
    catalog.create_namespace("db")

    def make(schema=SCHEMA, **properties):
        if catalog.table_exists("db.t"):
            catalog.drop_table("db.t")
        return catalog.create_table("db.t", schema, f"file://{tmp_path}/db/t", properties=properties)

    yield make
    catalog.close()


@pytest.mark.parametrize("version", ["1", "2"])
def test_a_table_after_each_kind_of_change(read, create, tmp_path, caplog, version):
    table = create(**{"format-version": version})
    assert read(tmp_path / "db") == []
    table.append(rows(range(10)))
    first = table.current_snapshot().snapshot_id
    table.delete("id < 3")
    assert len(read(tmp_path / "db/t")) == 7

    def repartition():
        table.update_spec().add_identity("p").add_field("seen", transforms.DayTransform(), "day").commit()
        table.append(rows(range(10, 14)))

    def evolve():
        table.update_schema().rename_column("x", "z").update_column("id", types.LongType()).commit()
        table.update_schema().update_column("z", types.DoubleType()).add_column(
            "x", types.LongType()
        ).commit()
        table.append(pa.Table.from_pylist([{"id": 2**40, "z": 0.1, "x": 5}], table.schema().as_arrow()))

    def drop_and_add_again():
        table.update_schema().delete_column("x").commit()
        table.update_schema().add_column("x", types.StringType()).move_first("x").commit()

    for change in (
        lambda: table.upsert(rows([9, 20]), ["id"]),
        repartition,
        lambda: table.overwrite(rows([31]), "p = '007'"),
        lambda: table.append(rows([40]), branch="audit") if version == "2" else None,
        evolve,
        drop_and_add_again,
        lambda: table.manage_snapshots().rollback_to_snapshot(first).commit(),
        lambda: table.maintenance.expire_snapshots().older_than(dt.datetime(2999, 1, 1)).commit(),
        table.delete,
    ):
        change()
        assert by_id(read(tmp_path / "db")) == truth(table)
    assert not caplog.text


def test_a_copy_is_read_from_its_own_files(read, create, tmp_path):
    table = create()
    table.append(rows(range(10)))
    table.delete("id < 3")
    expected = truth(table)
    copy = shutil.copytree(tmp_path / "db/t", tmp_path / "odd [1] #%20/t/deeper")
    shutil.rmtree(tmp_path / "db")
    assert by_id(read(tmp_path / "odd [1] #%20")) == expected
    assert by_id(read(None, tables={"t": copy})) == by_id(read(None, tables={"t": copy / "data"})) == expected


def test_a_table_that_was_dropped_and_made_again(read, create, tmp_path, caplog):
    old = create()
    old.append(rows([1]))
    old.append(rows([2]))
    create().append(rows([3]))
    assert read(tmp_path / "db", "id") == [{"id": 3}]
    assert "several Iceberg tables" in caplog.text


def test_added_files_have_no_field_ids_and_may_be_elsewhere(read, engine_name, create, tmp_path):
    table, added = create(), tmp_path / "added.parquet"
    pq.write_table(rows([1]), added)
    table.add_files([str(added)])
    table.update_schema().rename_column("x", "z").commit()
    assert read(tmp_path / "db") == truth(table)
    engine = open_source(tmp_path / "db", engine=engine_name)
    engine.catalog.lookup(["t"])
    with pytest.raises(relsql.ParameterError, match="one of the inputs"):
        check_output(added, engine.catalog.files())
    engine.close()


def test_partition_columns_that_the_files_lack(read, create, tmp_path):
    table = create()
    table.update_spec().add_identity("p").add_identity("seen").commit()
    table.append(rows(range(3)))
    expected = truth(table)
    for path in (tmp_path / "db/t/data").rglob("*.parquet"):
        pq.write_table(pq.ParquetFile(path).read(["id", "x"]), path)
    assert by_id(read(tmp_path / "db")) == expected


def test_a_struct_is_left_out_once_its_fields_are_renamed(read, create, tmp_path, caplog):
    data = pa.table({"id": [1], "s": [{"a": 1, "b": 2}], "l": [[1.5]]})
    table = create(data.schema)
    table.append(data)
    table.update_schema().add_column(("s", "c"), types.LongType()).commit()
    assert read(tmp_path / "db", "s.a AS a, s.b AS b, l") == [{"a": 1, "b": 2, "l": [1.5]}]
    table.update_schema().rename_column("s.a", "z").commit()
    assert read(tmp_path / "db") == [{"id": 1, "l": [1.5]}]
    assert 'leaves out the column "s"' in caplog.text


def test_without_the_library_only_appends_are_read(read, create, tmp_path, without_libraries):
    table = create()
    table.append(rows(range(3)))
    table.update_spec().add_identity("p").commit()
    table.append(rows(range(3, 6)))
    table.update_schema().rename_column("x", "z").commit()
    with_library = read(tmp_path / "db")
    without_libraries()
    assert read(tmp_path / "db") == with_library and by_id(with_library) == truth(table)
    table.manage_snapshots().rollback_to_snapshot(table.snapshots()[0].snapshot_id).commit()
    assert [row["id"] for row in by_id(read(tmp_path / "db"))] == [0, 1, 2]
    table.delete()
    with pytest.raises(relsql.SourceError, match=r"Iceberg.*relsql\[lake\]"):
        read(tmp_path / "db")


@pytest.mark.parametrize("version", ["1", "2"])
def test_orphans_and_files_elsewhere_need_no_library(read, create, tmp_path, without_libraries, version):
    table = create(**{"format-version": version})
    table.append(rows(range(3)))
    pq.write_table(rows([3, 4]), tmp_path / "elsewhere.parquet")
    table.add_files([str(tmp_path / "elsewhere.parquet")])
    pq.write_table(rows([99]), tmp_path / "db/t/data/orphan.parquet")
    without_libraries()
    assert by_id(read(tmp_path / "db")) == truth(table) and len(truth(table)) == 5


def test_without_the_library_manifests_give_partition_values(create, tmp_path, without_libraries):
    values = {
        "code": "007",
        "flag": True,
        "n": -(2**40),
        "day": dt.date(1969, 2, 28),
        "clock": dt.time(1, 2, 3, 4),
        "naive": dt.datetime(2024, 3, 10, 2, 30, 0, 5),
        "zoned": dt.datetime(2024, 1, 1, 0, 0, 1, tzinfo=dt.UTC),
        "price": Decimal("-1.50"),
        "share": 0.1,
    }
    data = pa.Table.from_pylist([{"id": 1, **values}])
    table = create(data.schema)
    with table.update_spec() as spec:
        for name in values:
            spec.add_identity(name)
    table.append(data)
    [path] = (tmp_path / "db/t/data").rglob("*.parquet")
    pq.write_table(pq.ParquetFile(path).read(["id"]), path)  # as in a table migrated from Hive
    without_libraries()
    same = " AND ".join(f"{name} = '{value}'" for name, value in values.items())
    with relsql.Join(tmp_path / "db", f"SELECT id FROM t WHERE {same}") as join:
        assert join.count() == 1


def test_without_the_library_other_codecs_need_the_totals_to_agree(create, tmp_path, without_libraries):
    create(**{"write.avro.compression-codec": "zstd"}).append(rows(range(3)))
    without_libraries()
    assert relsql.Join(tmp_path / "db", "FROM t").count() == 3
    pq.write_table(rows([99]), tmp_path / "db/t/data/orphan.parquet")
    with pytest.raises(relsql.SourceError, match=r"relsql\[lake\]"):
        relsql.Join(tmp_path / "db", "FROM t")


def test_without_the_library_a_manifest_that_is_cut_short_is_refused(create, tmp_path, without_libraries):
    create().append(rows(range(3)))
    [path] = (tmp_path / "db/t/metadata").glob("*-m0.avro")
    path.write_bytes(path.read_bytes()[:-20])
    without_libraries()
    with pytest.raises(relsql.SourceError, match="cut short"):
        relsql.Join(tmp_path / "db", "FROM t")


@pytest.mark.parametrize(
    ("content", "file_format", "message"),
    [(1, "PARQUET", "delete files"), (2, "PARQUET", "delete files"), (0, "ORC", "ORC files")],
)
def test_files_that_cannot_be_read_rightly_are_refused(create, tmp_path, content, file_format, message):
    table = create()
    table.append(rows([1]))
    file = manifest.DataFile.from_args(
        content=manifest.DataFileContent(content),
        file_path=f"{table.location()}/data/other",
        file_format=manifest.FileFormat(file_format),
        partition=next(iter(table.scan().plan_files())).file.partition,
        record_count=1,
        file_size_in_bytes=1,
    )
    file.spec_id = 0
    with table.transaction() as transaction, transaction.update_snapshot().fast_append() as append:
        append.append_data_file(file)
    with pytest.raises(relsql.SourceError, match=message):
        relsql.Join(tmp_path / "db", "FROM t").count()


def test_a_commit_that_may_have_lost_a_race_is_refused(create, tmp_path):
    table = create()
    table.append(rows([1]))
    current = Path(table.metadata_location.removeprefix("file://"))
    current.with_name("00001-rival.metadata.json").write_text(json.dumps(json.loads(current.read_text())))
    with pytest.raises(relsql.SourceError, match="rival metadata files"):
        relsql.Join(tmp_path / "db", "FROM t").count()
    table.append(rows([2]))
    assert relsql.Join(tmp_path / "db", "FROM t").count() == 2


def test_a_saved_query_may_read_files_that_the_table_keeps_elsewhere(create, tmp_path):
    pq.write_table(rows(range(4)), tmp_path / "added.parquet")
    create().add_files([str(tmp_path / "added.parquet")])
    pq.write_table(rows(range(4)), tmp_path / "linked.parquet")
    (tmp_path / "db/u").mkdir()
    (tmp_path / "db/u/a.parquet").symlink_to(tmp_path / "linked.parquet")
    with relsql.Join(tmp_path / "db", "SELECT t.x FROM t JOIN u USING (id)") as join:
        relsql.KMeans(2).fit(join).save(tmp_path / "model.json")
    command = ["predict", tmp_path / "model.json", tmp_path / "db", "--output", tmp_path / "out.parquet"]
    subprocess.run([sys.executable, "-m", "relsql", *command], check=True)
    assert pq.read_table(tmp_path / "out.parquet").num_rows == 4
