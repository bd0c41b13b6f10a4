"""List the files in the current snapshot of an Iceberg table.

The `pyiceberg` library reads the manifests. Without it, a table that was only appended to is still read.
"""

import gzip
import json
import logging
import re
from collections.abc import Iterator
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from urllib.parse import unquote_plus

from relsql.errors import Error, SourceError
from relsql.sources.folders.file_set import (
    DataFile,
    DeclaredColumn,
    FileSet,
    local_path,
    missing_extra,
    unreadable,
)
from relsql.sources.folders.lake import avro, schemas
from relsql.sources.folders.lake.markers import iceberg_metadata_versions
from relsql.stores.copies import fetch

log = logging.getLogger("relsql")

_KIND = "an Iceberg"
_NEWEST_FORMAT_VERSION = 3
_DELETED = 2  # the status of a manifest's entry whose file was removed

Metadata = dict[str, Any]
"""The contents of a table's metadata file."""


def iceberg_files(table: Path) -> FileSet:
    """List the table's live files and current columns, or raise if its rows cannot be read rightly."""
    try:
        metadata = _current_metadata(table)
        if metadata["format-version"] > _NEWEST_FORMAT_VERSION:
            raise ValueError(f"its format version is {metadata['format-version']}")
        if _current_snapshot(metadata) is None:
            files = []
        elif find_spec("pyiceberg"):
            files = _files_in_manifests(table, metadata)
        else:
            files = _appended_files(table, metadata)
        return FileSet(files, _columns(metadata))
    except Error:
        raise
    except Exception as error:  # the library's errors have no common base class
        raise unreadable(table, _KIND, error) from error


def _current_metadata(table: Path) -> Metadata:
    """Read the latest metadata file. The catalog that points at the current one is not in the folder."""
    versions = iceberg_metadata_versions(table)
    highest = max(versions.values())
    if len(set(versions.values())) == len(versions):
        return _read_metadata(max(versions, key=versions.__getitem__))
    # A version number repeats after a commit lost a race, or after the table was dropped and made again.
    written = {}
    fetch(versions)
    for path in versions:
        metadata = _read_metadata(path)
        written[path] = metadata["last-updated-ms"], versions[path], metadata.get("table-uuid")
    latest = max(written, key=lambda path: written[path][:2])
    *_, table_id = written[latest]
    rivals = [path for path in versions if path != latest and versions[path] >= versions[latest]]
    if any(written[path][-1] == table_id for path in rivals):
        raise SourceError(
            f"{table} is {_KIND} table with rival metadata files, up to version {highest}, and only its "
            "catalog knows which was committed. Commit to the table again, or remove its orphan files."
        )
    if rivals:
        log.warning("%s holds the metadata of several Iceberg tables. The latest one is read.", table)
    return _read_metadata(latest)


def _read_metadata(path: Path) -> Metadata:
    fetch([path])
    contents = path.read_bytes()
    return json.loads(gzip.decompress(contents) if ".gz" in path.name else contents)


def _current_snapshot(metadata: Metadata) -> dict[str, Any] | None:
    current = metadata.get("current-snapshot-id")
    if current in (None, -1):
        return None
    return {snapshot["snapshot-id"]: snapshot for snapshot in metadata["snapshots"]}[current]


def _current_fields(metadata: Metadata) -> list[dict[str, Any]]:
    if "current-schema-id" not in metadata:  # format version 1 may hold a single schema
        return metadata["schema"]["fields"]
    by_id = {schema["schema-id"]: schema for schema in metadata["schemas"]}
    return by_id[metadata["current-schema-id"]]["fields"]


def _columns(metadata: Metadata) -> tuple[DeclaredColumn, ...]:
    # Files that were added to the table, not written for it, have no field ids. A mapping gives their names.
    mapping = json.loads(metadata.get("properties", {}).get("schema.name-mapping.default", "[]"))
    names = {entry.get("field-id"): entry["names"] for entry in mapping}
    history = [field for schema in metadata.get("schemas", ()) for field in schema["fields"]]
    columns = []
    for field in _current_fields(metadata):
        kind, default = schemas.duckdb_type(field["type"], schemas.ICEBERG), field.get("initial-default")
        # The engines match the fields of a struct by name, which is wrong once one was renamed or dropped.
        if any(_nested_names(old) - _nested_names(field) for old in history if old["id"] == field["id"]):
            kind = None
        if any("initial-default" in each for each in schemas.nested_fields(field["type"])):
            kind = None
        stored_names = tuple(names.get(field["id"], ())) if mapping else (field["name"],)
        text = None if default is None else str(default)
        columns.append(DeclaredColumn(field["name"], kind, stored_names, field["id"], text))
    return tuple(columns)


def _nested_names(field: dict[str, Any]) -> set[tuple[int, str]]:
    return {(each["id"], each["name"]) for each in schemas.nested_fields(field["type"])}


def _files_in_manifests(table: Path, metadata: Metadata) -> list[DataFile]:
    from pyiceberg.io.pyarrow import PyArrowFileIO
    from pyiceberg.table.metadata import TableMetadataUtil
    from pyiceberg.transforms import IdentityTransform

    class LocalFileIO(PyArrowFileIO):
        def new_input(self, location: str) -> Any:
            return super().new_input(str(*_readable([location], table, metadata)))

    parsed, io = TableMetadataUtil.parse_obj(metadata), LocalFileIO()
    snapshot, specs = parsed.current_snapshot(), parsed.specs()
    columns = {column.field_id: column for column in parsed.schema().fields}
    files = []
    manifests = snapshot.manifests(io) if snapshot else []
    _readable([manifest.manifest_path for manifest in manifests], table, metadata)
    for manifest in manifests:
        for entry in manifest.fetch_manifest_entry(io, discard_deleted=True):
            file, values = entry.data_file, {}
            _check_readable(table, file.content, file.file_format.name)
            for position, field in enumerate(specs[manifest.partition_spec_id].fields):
                if isinstance(field.transform, IdentityTransform) and field.source_id in columns:
                    column, value = columns[field.source_id], file.partition[position]
                    text = (
                        None if value is None else field.transform.to_human_string(column.field_type, value)
                    )
                    values[column.name] = text
            files.append(DataFile(_relocated(file.file_path, table, metadata), logged_values=values))
    return files


def _check_readable(table: Path, content: int, file_format: str) -> None:
    """Refuse a manifest's entry unless it is a Parquet file of rows."""
    if content:
        raise SourceError(
            f"{table} is {_KIND} table with delete files or deletion vectors, which relsql does not read. "
            "Apply them with rewrite_data_files, or export the table to Parquet."
        )
    if file_format.upper() != "PARQUET":
        raise SourceError(
            f"{table} is {_KIND} table with {file_format} files, and relsql reads only Parquet. "
            "Export it to Parquet."
        )


def _relocated(location: str, table: Path, metadata: Metadata) -> Path:
    """Find a file that the metadata names by its absolute location, in a table that may have been moved."""
    location, root = (re.sub("^file:/+", "/", each) for each in (location, metadata["location"]))
    return local_path(location.removeprefix(root.rstrip("/") + "/"), table)


def _readable(locations: list[str], table: Path, metadata: Metadata) -> list[Path]:
    """Find files of metadata, and fetch them together if the table is not local."""
    paths = [_relocated(location, table, metadata) for location in locations]
    fetch(paths)
    return paths


def _appended_files(table: Path, metadata: Metadata) -> list[DataFile]:
    """List the files of a table that was only appended to, without the library."""
    operations = {snapshot.get("summary", {}).get("operation") for snapshot in metadata["snapshots"]}
    snapshot = _current_snapshot(metadata) or {}
    if operations != {"append"}:
        raise missing_extra(table, _KIND)
    if "manifest-list" in snapshot:
        with suppress(avro.UnknownEncoding):
            manifests = list(avro.records(*_readable([snapshot["manifest-list"]], table, metadata)))
            _readable([manifest["manifest_path"] for manifest in manifests], table, metadata)
            return [file for manifest in manifests for file in _listed_files(table, metadata, manifest)]
    return _files_in_folder(table, metadata, snapshot.get("summary", {}))


def _listed_files(table: Path, metadata: Metadata, manifest: dict[str, Any]) -> Iterator[DataFile]:
    """Yield the live files of one manifest, given as its record in the snapshot's list of manifests."""
    names = {field["id"]: field["name"] for field in _current_fields(metadata)}
    specs = {spec["spec-id"]: spec["fields"] for spec in metadata.get("partition-specs", ())}
    fields = specs[manifest["partition_spec_id"]] if specs else metadata["partition-spec"]
    for entry in avro.records(_relocated(manifest["manifest_path"], table, metadata)):
        if entry["status"] == _DELETED:
            continue
        file, values = entry["data_file"], {}
        _check_readable(table, file.get("content", 0), file["file_format"])
        for field, value in zip(fields, file["partition"].values(), strict=True):
            if field["transform"] == "identity" and field["source-id"] in names:
                values[names[field["source-id"]]] = _as_text(value)
        yield DataFile(_relocated(file["file_path"], table, metadata), logged_values=values)


def _as_text(value: object) -> str | None:
    """Write a partition value as text that casts to its column's type."""
    if isinstance(value, bytes):
        return "".join(f"\\x{byte:02X}" for byte in value)
    return None if value is None else str(value)


def _files_in_folder(table: Path, metadata: Metadata, summary: dict[str, str]) -> list[DataFile]:
    """List the Parquet files in the table's folder, if the snapshot's totals show that all are live."""
    paths = [path for path in table.rglob("*.parquet") if path.relative_to(table).parts[0] != "metadata"]
    totals = [summary.get(f"total-{name}") for name in ("data-files", "files-size", "delete-files")]
    size = sum(path.stat().st_size for path in paths)
    if totals != [str(len(paths)), str(size), "0"]:
        raise missing_extra(table, _KIND)
    return [DataFile(path, logged_values=_values_in_path(path, table, metadata)) for path in paths]


def _values_in_path(path: Path, table: Path, metadata: Metadata) -> dict[str, str | None]:
    """The partition values that Iceberg's writers repeat in folder names, for files that lack the columns."""
    names = {field["id"]: field["name"] for field in _current_fields(metadata)}
    fields = [field for spec in metadata.get("partition-specs", ()) for field in spec["fields"]]
    sources = {field["name"]: field["source-id"] for field in fields if field["transform"] == "identity"}
    values = {}
    for folder in path.parent.relative_to(table).parts:
        name, _, value = map(unquote_plus, folder.partition("="))
        if sources.get(name) in names:
            values[names[sources[name]]] = None if value in ("null", "__HIVE_DEFAULT_PARTITION__") else value
    return values
