"""Delta Lake tables are read as their current snapshot, which deltalake's own reader gives too."""

import datetime as dt
import json
import shutil
import struct
import uuid
import zlib
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import relsql
from relsql.files import check_output
from relsql.sources import open_source

deltalake = pytest.importorskip("deltalake")


def rows(ids, **more):
    return pa.table({"id": list(ids), "x": [i / 2 for i in ids], "p": [PARTS[i % 3] for i in ids], **more})


PARTS = ["a/b %20é", "007", None]


def by_id(found):
    return sorted(found, key=lambda row: row["id"])


def truth(path):
    query = deltalake.QueryBuilder().register("t", deltalake.DeltaTable(path))
    return by_id(pa.table(query.execute("SELECT * FROM t").read_all()).to_pylist())


def commit(path, *actions):
    version = len(list((path / "_delta_log").glob("*.json")))
    (path / f"_delta_log/{version:020}.json").write_text("\n".join(map(json.dumps, actions)))


def write_deletion_vector(path, row):
    """Write the protocol's file for one deleted row: a magic number and a 64-bit Roaring bitmap."""
    bitmap = struct.pack("<IQIIIHHIH", 1681511377, 1, 0, 12346, 1, 0, 0, 16, row)
    path.write_bytes(struct.pack(">BI", 1, len(bitmap)) + bitmap + struct.pack(">I", zlib.crc32(bitmap)))


def logged(path, kind):
    lines = (path / f"_delta_log/{0:020}.json").read_text().splitlines()
    return next(action[kind] for action in map(json.loads, lines) if kind in action)


@pytest.mark.parametrize("partition_by", [None, ["p"]])
def test_a_table_after_each_kind_of_change(read, tmp_path, caplog, partition_by):
    path = tmp_path / "t"
    deltalake.write_deltalake(path, rows(range(10)), partition_by=partition_by)
    table = deltalake.DeltaTable(path)
    table.delete("id < 3")
    assert len(read(path)) == 7

    def merge():
        merger = table.merge(rows([9, 10]), "s.id = t.id", source_alias="s", target_alias="t")
        merger.when_matched_update({"x": "100.0"}).when_not_matched_insert_all().execute()

    def write(data, **options):
        deltalake.write_deltalake(table, data, **options)

    for change in (
        lambda: table.update({"x": "x + 1", "p": "'new'"}, predicate="id = 4"),
        merge,
        lambda: write(rows([11, 12], extra=["u", "v"]), mode="append", schema_mode="merge"),
        table.optimize.compact,
        lambda: table.optimize.z_order(["x"]),
        table.create_checkpoint,
        lambda: write(rows([13], extra=["w"]), mode="overwrite", predicate="p = '007'"),
        lambda: table.restore(2),
        lambda: write(rows([1], y=[5]).drop_columns("x"), mode="overwrite", schema_mode="overwrite"),
        lambda: table.vacuum(0, dry_run=False, enforce_retention_duration=False),
        table.delete,
    ):
        change()
        assert by_id(read(path.parent)) == truth(path)
    assert not caplog.text


def test_a_table_wherever_it_stands(read, tmp_path):
    deltalake.write_deltalake(tmp_path / "old", rows(range(10)), partition_by=["p"])
    deltalake.DeltaTable(tmp_path / "old").delete("id < 3")
    expected = truth(tmp_path / "old")
    for year in (2023, 2024):
        shutil.copytree(tmp_path / "old", tmp_path / f"deep/t/year={year}")
    path = (tmp_path / "old").rename(tmp_path / "odd [1] %20 #é")
    assert by_id(read(None, tables={"t": path})) == expected
    assert by_id(read(None, tables={"t": path / "p=007"})) == [row for row in expected if row["p"] == "007"]
    assert by_id(read(tmp_path / "deep", where="year = 2024")) == [row | {"year": 2024} for row in expected]


@pytest.mark.parametrize("library", [True, False])
def test_partition_columns_have_their_declared_types(read, tmp_path, without_libraries, library):
    values = {
        "code": "7",
        "flag": True,
        "day": dt.date(2024, 2, 29),
        "naive": dt.datetime(2024, 3, 10, 2, 30, 0, 5),
        "price": Decimal("1.50"),
        "share": 0.1,
    }
    zoned = dt.datetime(2024, 1, 1, 0, 0, 1, tzinfo=dt.UTC)
    data = pa.Table.from_pylist([{"id": 1, "zoned": zoned, **values}])
    deltalake.write_deltalake(tmp_path / "t", data, partition_by=["zoned", *values])
    if not library:
        without_libraries()
    assert read(tmp_path, f"epoch(zoned) AS zoned, {', '.join(values)}") == [
        {"zoned": zoned.timestamp(), **values}
    ]


@pytest.mark.parametrize("mode", ["name", "id"])
def test_renamed_dropped_and_added_columns(read, tmp_path, mode):
    path = tmp_path / "t"
    mapping = {"delta.columnMapping.mode": mode}
    deltalake.write_deltalake(path, rows([1], y=[5]), partition_by=["p"], configuration=mapping)
    metadata = logged(path, "metaData")
    schema = json.loads(metadata["schemaString"])
    _, x, p, y = schema["fields"]
    x["name"], p["name"], y["name"] = "z", "q", "x"
    y["metadata"] = {"delta.columnMapping.id": 5, "delta.columnMapping.physicalName": "col-new"}
    metadata["configuration"]["delta.columnMapping.maxColumnId"] = "5"
    commit(path, {"metaData": metadata | {"schemaString": json.dumps(schema), "partitionColumns": ["q"]}})
    assert read(path) == [{"id": 1, "z": 0.5, "q": "007", "x": None}]


@pytest.mark.parametrize(
    ("scan", "count"),
    [("'{}'", 7), ("'{}/*.parquet'", 17), ("read_parquet(['{}/*.parquet'])", 17), ("read_parquet('{}')", 17)],
)
def test_reading_a_tables_files_without_its_log_gives_one_warning(tmp_path, caplog, scan, count):
    deltalake.write_deltalake(tmp_path / "t", rows(range(10)))
    deltalake.DeltaTable(tmp_path / "t").delete("id < 3")
    with relsql.Join(tmp_path, f"SELECT x FROM {scan.format(tmp_path / 't')}") as join:
        assert join.count() == count
    assert caplog.text.count("without its log") == (count != 7)


def test_without_the_library_only_appends_are_read(read, tmp_path, without_libraries):
    path = tmp_path / "t"
    deltalake.write_deltalake(path, rows(range(4)), partition_by=["p"])
    deltalake.DeltaTable(path).create_checkpoint()
    deltalake.write_deltalake(path, rows([4], y=[1]), mode="append", schema_mode="merge")
    (path / f"_delta_log/{0:020}.json").unlink()
    shutil.copy(next(path.glob("p=007/*.parquet")), path / "p=007/never-committed.parquet")
    with_library = read(path)
    without_libraries()
    assert read(path) == with_library and by_id(with_library) == truth(path)
    deltalake.DeltaTable(path).delete("id = 0")
    with pytest.raises(relsql.SourceError, match=r"Delta Lake.*relsql\[lake\]"):
        read(path)


@pytest.mark.parametrize("name", ["parquet", f"{uuid.UUID(int=1)}.parquet", f"{uuid.UUID(int=1)}.json"])
def test_a_log_cleaned_up_to_a_v2_checkpoint_needs_no_library(read, tmp_path, without_libraries, name):
    path, log = tmp_path / "t", tmp_path / "t/_delta_log"
    deltalake.write_deltalake(path, rows(range(4)), partition_by=["p"])
    metadata = logged(path, "metaData")
    deltalake.DeltaTable(path).create_checkpoint()
    [classic] = log.glob("*.checkpoint.parquet")
    actions = pq.read_table(classic)
    deltalake.write_deltalake(path, rows([4]), mode="append")
    for old in (classic, log / "_last_checkpoint", log / f"{0:020}.json"):
        old.unlink()
    sidecar = log / "_sidecars/a.parquet"
    sidecar.parent.mkdir()
    pq.write_table(actions.filter(actions["add"].is_valid()).select(["add", "remove"]), sidecar)
    features = {"readerFeatures": ["v2Checkpoint"], "writerFeatures": ["v2Checkpoint"]}
    top = [
        {"checkpointMetadata": {"version": 0}},
        {"protocol": {"minReaderVersion": 3, "minWriterVersion": 7, **features}},
        {"metaData": metadata},
        {"sidecar": {"path": sidecar.name, "sizeInBytes": sidecar.stat().st_size, "modificationTime": 0}},
    ]
    checkpoint = log / f"{0:020}.checkpoint.{name}"
    if name.endswith("json"):
        checkpoint.write_text("\n".join(map(json.dumps, top)))
    else:
        types = {kind: actions.schema.field(kind).type for kind in ("protocol", "metaData", "sidecar")}
        schema = pa.schema({"checkpointMetadata": pa.struct({"version": pa.int64()}), **types})
        pq.write_table(pa.Table.from_pylist(top, schema), checkpoint)
    without_libraries()
    assert by_id(read(path)) == truth(path) and len(truth(path)) == 5


@pytest.mark.parametrize("library", [True, False])
@pytest.mark.parametrize(
    ("fault", "message"),
    [("feature", "teleport"), ("vector", "deletion vectors"), ("remote", "not local"), ("lost", "lacks")],
)
def test_what_cannot_be_read_rightly_is_refused(tmp_path, without_libraries, library, fault, message):
    path = tmp_path / "t"
    deltalake.write_deltalake(path, rows(range(40)))
    add, features = logged(path, "add"), ["teleport" if fault == "feature" else "deletionVectors"]
    protocol = {
        "minReaderVersion": 3,
        "minWriterVersion": 7,
        "readerFeatures": features,
        "writerFeatures": features,
    }
    commit(path, {"protocol": protocol})
    if not library:
        without_libraries()
    if fault != "feature":
        assert relsql.Join(path, "FROM t").count() == 40
    if fault == "vector":
        vector = {"storageType": "u", "pathOrInlineDv": "0" * 20, "offset": 1, "sizeInBytes": 34}
        write_deletion_vector(path / f"deletion_vector_{uuid.UUID(int=0)}.bin", row=3)
        removal = [{"remove": {"path": add["path"], "dataChange": True}}] if library else []
        commit(path, *removal, {"add": add | {"deletionVector": vector | {"cardinality": 1}}})
        assert not library or len(truth(path)) == 39
    elif fault == "remote":
        commit(path, {"add": add | {"path": "nowhere://bucket/a.parquet"}})
    elif fault == "lost":
        (path / add["path"]).unlink()
    with pytest.raises(relsql.SourceError, match=message):
        relsql.Join(path, "FROM t").count()


def test_no_output_may_go_into_the_table(engine_name, tmp_path):
    deltalake.write_deltalake(tmp_path / "t", rows([1]))
    engine = open_source(tmp_path / "t", engine=engine_name)
    with pytest.raises(relsql.ParameterError, match="part of the table"):
        check_output(tmp_path / "t/_delta_log/out.json", engine.catalog.files())
    engine.close()
