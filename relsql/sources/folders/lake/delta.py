"""List the files in the current snapshot of a Delta Lake table.

The `deltalake` library reads the log. Without it, a table from which no file was removed is still read.
"""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from relsql.engines.duckdb.connection import connect
from relsql.errors import Error, SourceError
from relsql.sources.folders.file_set import (
    DataFile,
    DeclaredColumn,
    FileSet,
    local_path,
    missing_extra,
    unreadable,
)
from relsql.sources.folders.footers import paths_sql
from relsql.sources.folders.lake import schemas
from relsql.sources.folders.lake.markers import DELTA_LOG
from relsql.stores.copies import mirror_of

_KIND = "a Delta Lake"
_NEWEST_READER_VERSION = 3
# Features that do not change what a file's rows mean, or that are dealt with here.
_KNOWN_FEATURES = {
    *("columnMapping", "deletionVectors", "timestampNtz", "v2Checkpoint", "vacuumProtocolCheck"),
    *("typeWidening", "typeWidening-preview", "variantType", "variantType-preview"),
}
_PHYSICAL_NAME = "delta.columnMapping.physicalName"


@dataclass(frozen=True)
class _Snapshot:
    """What the log says of the table's latest version."""

    fields: list[dict[str, Any]]
    partition_columns: list[str]
    configuration: dict[str, str]
    files: list[tuple[str, dict[str, Any]]]
    """Each live file's URI, and its partition values by the columns' current or physical names."""


def delta_files(table: Path) -> FileSet:
    """List the table's live files and current columns, or raise if its rows cannot be read rightly."""
    try:
        if mirror := mirror_of(table):
            mirror.fetch_whole([*_log_files(table)[0], *(table / DELTA_LOG / "_sidecars").glob("*")])
        snapshot = _read_with_library(table) if find_spec("deltalake") else _read_appends(table)
        columns = tuple(_column(field, snapshot) for field in snapshot.fields)
        files = [_data_file(table, uri, values, snapshot) for uri, values in snapshot.files]
    except Error:
        raise
    except Exception as error:  # the library's errors have no common base class
        raise unreadable(table, _KIND, error) from error
    return FileSet(files, columns)


def _read_with_library(table: Path) -> _Snapshot:
    from deltalake import DeltaTable

    with _plainly_named(table) as folder:
        delta = DeltaTable(folder)
        protocol, metadata = delta.protocol(), delta.metadata()
        _check_protocol(table, protocol.min_reader_version, protocol.reader_features)
        if "deletionVectors" in (protocol.reader_features or ()) and _has_deletion_vectors(delta):
            raise _deletion_vectors(table)
        added = delta.get_add_actions()
        fields = json.loads(delta.schema().to_json())["fields"]
    uris: Any = added["path"].to_pylist() if added.num_rows else []
    partitioned = uris and metadata.partition_columns
    values: Any = added["partition"].to_pylist() if partitioned else [{}] * len(uris)
    files = list(zip(uris, values, strict=True))
    return _Snapshot(fields, metadata.partition_columns, metadata.configuration, files)


@contextmanager
def _plainly_named(table: Path) -> Iterator[Path]:
    """Yield a folder with the table's log, at a path that deltalake accepts: it fails on brackets."""
    if re.fullmatch(r"[\w ./:=-]*", table.resolve().as_posix(), re.ASCII):
        yield table.resolve()
        return
    from tempfile import TemporaryDirectory

    with TemporaryDirectory(prefix="relsql-") as folder:
        Path(folder, DELTA_LOG).symlink_to(table.resolve() / DELTA_LOG, target_is_directory=True)
        yield Path(folder)


def _has_deletion_vectors(delta: Any) -> bool:
    """Tell whether a live file has a deletion vector. The library loads each, and fails on one it cannot."""
    try:
        return any(batch.num_rows for batch in delta.deletion_vectors())
    except Exception:
        return True


def _read_appends(table: Path) -> _Snapshot:
    """Read a log that only adds files, which needs no library."""
    added = {}
    latest: dict[str, Any] = {}
    for action in _actions(table):
        if action.get("remove"):
            raise missing_extra(table, _KIND)
        if file := action.get("add"):
            if file.get("deletionVector"):
                raise _deletion_vectors(table)
            added[file["path"]] = file.get("partitionValues") or {}
        latest |= {kind: action[kind] for kind in ("protocol", "metaData") if action.get(kind)}
    protocol, metadata = latest["protocol"], latest["metaData"]
    _check_protocol(table, protocol["minReaderVersion"], protocol.get("readerFeatures"))
    fields = json.loads(metadata["schemaString"])["fields"]
    configuration = metadata.get("configuration") or {}
    return _Snapshot(fields, metadata["partitionColumns"], configuration, list(added.items()))


def _log_files(table: Path) -> tuple[list[Path], bool]:
    """The files of the last complete checkpoint and then of later commits, and whether none is missing."""
    commits: dict[int, Path] = {}
    parts: dict[tuple[int, int], list[Path]] = {}  # by version and number of parts
    checkpoints: dict[int, list[Path]] = {}
    for path in (table / DELTA_LOG).iterdir():
        if re.fullmatch(r"\d{20}\.json", path.name):
            commits[int(path.stem)] = path
        elif name := re.fullmatch(r"(\d{20})\.checkpoint\.\d{10}\.(\d{10})\.parquet", path.name):
            parts.setdefault((int(name[1]), int(name[2])), []).append(path)
        elif name := re.fullmatch(r"(\d{20})\.checkpoint(\.[-\w]+)?\.(parquet|json)", path.name):
            checkpoints[int(name[1])] = [path]
    checkpoints |= {version: paths for (version, count), paths in parts.items() if len(paths) == count}
    start = max(checkpoints, default=-1)
    later = sorted(version for version in commits if version > start)
    files = [*checkpoints.get(start, ()), *(commits[version] for version in later)]
    return files, bool(files) and later == list(range(start + 1, start + 1 + len(later)))


def _actions(table: Path) -> Iterator[dict[str, Any]]:
    """Yield the log's actions in order."""
    files, is_complete = _log_files(table)
    if not is_complete:
        raise missing_extra(table, _KIND)
    for path in files:
        for action in _actions_in(path):
            if sidecar := action.get("sidecar"):  # a file with more of a version 2 checkpoint's actions
                name_only = unquote(sidecar["path"].rpartition("/")[2])
                yield from _actions_in(table / DELTA_LOG / "_sidecars" / name_only)
            else:
                yield action


def _actions_in(path: Path) -> Iterator[dict[str, Any]]:
    """Yield the actions in one of the log's files, which is JSON or Parquet."""
    if path.suffix == ".json":
        lines = path.read_bytes().splitlines()
    else:
        scan = f"read_parquet({paths_sql([path])}, hive_partitioning = false)"
        with connect() as connection:
            rows = connection.execute(f"SELECT to_json(actions) FROM {scan} AS actions").fetchall()
        lines = [text for (text,) in rows]
    yield from (json.loads(line) for line in lines if line.strip())


def _check_protocol(table: Path, reader_version: int, features: list[str] | None) -> None:
    unknown = [f'the table feature "{name}"' for name in features or () if name not in _KNOWN_FEATURES]
    if reader_version > _NEWEST_READER_VERSION:
        unknown.append(f"reader version {reader_version}")
    if unknown:
        raise SourceError(
            f"{table} is {_KIND} table with {unknown[0]}, which relsql does not read. Export it to Parquet."
        )


def _deletion_vectors(table: Path) -> SourceError:
    return SourceError(
        f"{table} is {_KIND} table with deletion vectors, which relsql does not read. "
        "Apply them with REORG TABLE ... APPLY (PURGE), or export the table to Parquet."
    )


def _column(field: dict[str, Any], snapshot: _Snapshot) -> DeclaredColumn:
    name, kind = field["name"], schemas.duckdb_type(field["type"], schemas.DELTA)
    if name in snapshot.partition_columns:
        # The log holds the values. Writers differ in how they spell binary ones.
        return DeclaredColumn(name, None if kind == "BLOB" else kind, ())
    mapping = snapshot.configuration.get("delta.columnMapping.mode", "none")
    if mapping == "none":
        return DeclaredColumn(name, kind, (name,))
    if any(_physical_name(each) != each["name"] for each in schemas.nested_fields(field["type"])):
        kind = None
    field_id = field["metadata"]["delta.columnMapping.id"] if mapping == "id" else None
    return DeclaredColumn(name, kind, (_physical_name(field),), field_id)


def _physical_name(field: dict[str, Any]) -> str:
    return (field.get("metadata") or {}).get(_PHYSICAL_NAME, field["name"])


def _data_file(table: Path, uri: str, values: dict[str, Any], snapshot: _Snapshot) -> DataFile:
    texts = {}
    for field in snapshot.fields:
        if field["name"] in snapshot.partition_columns:
            value = values.get(_physical_name(field), values.get(field["name"]))
            if field["type"] == "timestamp" and re.fullmatch(r"[-\d]+[ T][\d:.]+", str(value)):
                value = f"{value}Z"  # deltalake too takes a time with no zone for UTC
            # The protocol makes an empty partition value NULL, whatever the column's type.
            texts[field["name"]] = None if value in (None, "") else str(value)
    return DataFile(local_path(unquote(uri), table), logged_values=texts)
