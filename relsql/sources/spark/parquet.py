"""A Parquet file, a folder of them or a lake table, as a DataFrame that Spark scans in place."""

import itertools
import json
import logging
import re
import zlib
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial, reduce
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from pyspark.errors import AnalysisException
from pyspark.sql import Column as Expression
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as f
from pyspark.sql import types as t

from relsql.engines.base import Column, Engine
from relsql.engines.spark.errors import FAILURES, brief, unlogged
from relsql.engines.spark.files import glob_escaped
from relsql.engines.spark.translate.rules import backticked
from relsql.errors import SourceError
from relsql.sources.catalog import bare_engine
from relsql.sources.folders.footers import StoredColumn, paths_sql
from relsql.sources.folders.layout import FileGroup, FileValues, Layout, table_layout

log = logging.getLogger("relsql")

_SETTINGS = {
    "legacy.parquet.nanosAsLong": "true",  # Spark otherwise refuses a file that has nanosecond timestamps
    # The files are local and already listed, so a job with a task for each would only cost time.
    "sources.parallelPartitionDiscovery.threshold": str(2**31 - 1),
}
_TYPES: dict[str, t.DataType] = {
    "BOOLEAN": t.BooleanType(),
    "TINYINT": t.ByteType(),
    **dict.fromkeys(("SMALLINT", "UTINYINT"), t.ShortType()),
    **dict.fromkeys(("INTEGER", "USMALLINT"), t.IntegerType()),
    **dict.fromkeys(("BIGINT", "UINTEGER"), t.LongType()),
    "UBIGINT": t.DecimalType(20),
    "HUGEINT": t.DecimalType(38),
    "FLOAT": t.FloatType(),
    "DOUBLE": t.DoubleType(),
    **dict.fromkeys(("VARCHAR", "JSON"), t.StringType()),
    "BLOB": t.BinaryType(),
    "DATE": t.DateType(),
    **dict.fromkeys(("TIMESTAMP", "TIMESTAMP_MS", "TIMESTAMP_NS"), t.TimestampNTZType()),
    **dict.fromkeys(("TIMESTAMP WITH TIME ZONE", "TIMESTAMPTZ_NS"), t.TimestampType()),
}
_FINER_THAN_MICROSECONDS = r":\d\d\.\d{6}0?0?[1-9]"  # in a timestamp written as text
_TIMESTAMPS = (t.TimestampType, t.TimestampNTZType)


@dataclass(frozen=True)
class ParquetScan:
    """A table's rows, and the files that hold them."""

    frame: DataFrame
    """The table's columns and then the row id, which is the row's position across the files."""
    files: list[Path]


def scan_parquet(path: Path, session: SparkSession) -> ParquetScan:
    """Scan the table at `path` in relsql's private session. The driver reads the files' footers first."""
    with closing(bare_engine()) as duckdb:
        duckdb.execute("SET enable_progress_bar = false")
        layout = table_layout(path, duckdb)
        files = [file for group in layout.groups for file in group.paths]
        sizes = _row_counts(files, duckdb)
        _warn_of_lost_nanoseconds(path, layout, duckdb)
    for name, value in _SETTINGS.items():
        session.conf.set(f"spark.sql.{name}", value)
    try:
        with unlogged():
            return ParquetScan(_united(path, layout, sizes, session), files)
    except FAILURES as error:
        raise SourceError(f"Spark cannot read {path}: {brief(error)} Export it again.") from error


def _row_counts(files: list[Path], duckdb: Engine) -> dict[Path, int]:
    if not files:
        return {}
    counts = duckdb.rows(f"SELECT file_name, num_rows FROM parquet_file_metadata({paths_sql(files)})")
    return {Path(name): count for name, count in counts}


def _warn_of_lost_nanoseconds(path: Path, layout: Layout, duckdb: Engine) -> None:
    """Warn of columns whose least or greatest values, which footers record, are finer than microseconds."""
    files = [
        file for group in layout.groups if any(c.nanoseconds for c in group.stored) for file in group.paths
    ]
    if not files:
        return
    extremes = "concat_ws(' ', stats_min_value, stats_max_value)"
    finer = duckdb.rows(
        f"SELECT DISTINCT path_in_schema FROM parquet_metadata({paths_sql(files)}) "
        f"WHERE type = 'INT64' AND regexp_matches({extremes}, '{_FINER_THAN_MICROSECONDS}') ORDER BY 1"
    )
    for (name,) in finer:
        log.warning('Spark cuts the nanoseconds of "%s" in %s to whole microseconds.', name, path)


def _united(path: Path, layout: Layout, sizes: dict[Path, int], session: SparkSession) -> DataFrame:
    """Unite the groups' scans, without the columns that Spark cannot read in some group."""
    schemas = [_readable_types(group, session) for group in layout.groups]
    types = {}
    for index, column in enumerate(layout.columns):
        origins = [group.origins[index] for group in layout.groups]
        stored = [
            (o, schema) for o, schema in zip(origins, schemas, strict=True) if isinstance(o, StoredColumn)
        ]
        if kind := _column_type(column, stored, any(isinstance(each, FileValues) for each in origins)):
            types[index] = kind
        else:
            log.warning('Spark cannot read the %s column "%s" of %s.', column.type, column.name, path)
    frames, first_row = [], 0
    for group, schema in zip(layout.groups, schemas, strict=True):
        *starts, first_row = itertools.accumulate(map(sizes.__getitem__, group.paths), initial=first_row)
        frames.append(_group_frame(group, schema, types, starts, session))
    if not frames:
        nulls = [f.lit(None).cast(kind) for kind in types.values()]
        frames = [session.range(0).select(*nulls, "id")]
    united = (
        reduce(partial(DataFrame.unionByName, allowMissingColumns=True), frames) if frames[1:] else frames[0]
    )
    return united.toDF(*(layout.columns[index].name for index in types), layout.row_id)


def _column_type(
    column: Column, stored: Sequence[tuple[StoredColumn, dict[str, t.DataType]]], has_file_values: bool
) -> t.DataType | None:
    """Spark's type for a column, given how each group stores it. None if Spark cannot read it."""
    if any(origin.name not in schema for origin, schema in stored):
        return None
    read_as = [schema[origin.name] for origin, schema in stored]
    as_stored = all(origin.type == column.type and not origin.nanoseconds for origin, _ in stored)
    if len(set(read_as)) == 1 and as_stored and not has_file_values:
        return read_as[0]  # Spark's own reading may know more, such as that an integer is an interval
    return _spark_type(column.type) or next(iter(read_as), None)


def _spark_type(duckdb_type: str) -> t.DataType | None:
    """Spark's counterpart of a DuckDB type that is not nested, if it has one."""
    if decimal := re.fullmatch(r"DECIMAL\((\d+),(\d+)\)", duckdb_type):
        return t.DecimalType(int(decimal[1]), int(decimal[2]))
    return _TYPES.get(duckdb_type)


def _readable_types(group: FileGroup, session: SparkSession) -> dict[str, t.DataType]:
    """The type as which Spark reads each stored column that it can read. Nanoseconds are read as integers."""
    try:
        schema = _read(session.read, group.paths[:1]).schema
        types: dict[str, Any] = {field.name: field.dataType for field in schema}
    except AnalysisException:  # one column of a type that Spark lacks makes it reject the whole schema
        types = {each.name: _spark_type(each.type) for each in group.stored}
    for each in group.stored:
        if each.nanoseconds:
            types[each.name] = t.LongType() if isinstance(_spark_type(each.type), _TIMESTAMPS) else None
    return {name: kind for name, kind in types.items() if kind is not None}


def _read(reader: Any, paths: Sequence[Path]) -> DataFrame:
    """Read exactly these files. A recursive lookup keeps Spark from making columns of folder names."""
    return reader.option("recursiveFileLookup", True).parquet(
        *(glob_escaped(f"file:{path}") for path in paths)
    )


def _group_frame(
    group: FileGroup,
    schema: dict[str, t.DataType],
    types: dict[int, t.DataType],
    starts: list[int],
    session: SparkSession,
) -> DataFrame:
    """Scan a group as the table's columns that `types` lists. `starts` has each file's first row id."""
    schema = dict(schema)
    for index, kind in types.items():
        origin = group.origins[index]
        if isinstance(origin, StoredColumn) and {type(kind), type(schema[origin.name])} == set(_TIMESTAMPS):
            schema[origin.name] = kind  # the reader takes a time with no zone for UTC, which a cast would not
    fields = [t.StructField(name, kind) for name, kind in schema.items()]
    frame = _read(session.read.schema(t.StructType(fields)), group.paths)
    file_number = _file_number(frame, group.paths)
    values = []
    for index, kind in types.items():
        origin = group.origins[index]
        if isinstance(origin, StoredColumn):
            value = frame[backticked(origin.name)]
            value = _from_nanoseconds(origin.name, kind) if origin.nanoseconds else value
            if not isinstance(kind, t.StructType | t.ArrayType | t.MapType):  # the union matches their fields
                value = value.cast(kind)
        else:
            value = _constant(origin.texts, "array<string>")[file_number] if origin else f.lit(None)
            value = value.cast(kind)
        values.append(value.alias(f"c{index}"))
    row_id = _constant(starts, "array<bigint>")[file_number] + frame.metadataColumn("_metadata")["row_index"]
    return frame.select(*values, row_id.alias("id"))


def _file_number(frame: DataFrame, paths: Sequence[Path]) -> Expression:
    """The position in `paths` of the file from which a row comes.

    It is looked up in a constant hash table, not by a join, so that Spark can evaluate a filter on a
    partition column once for each file and skip the files that fail it.
    """
    uris = {re.sub("^file:/+", "file:/", uri) for uri in frame.inputFiles()}
    uri_by_path = {Path(unquote(uri.removeprefix("file:"))): uri for uri in uris}
    buckets: list[dict[str, int]] = [{} for _ in paths]
    for number, path in enumerate(paths):
        if (uri := uri_by_path.get(path)) is None:
            raise SourceError(f"Spark skips {path}, as it does names that start with _ or a dot. Rename it.")
        buckets[zlib.crc32(uri.encode()) % len(paths)][uri] = number
    if len(paths) == 1:
        return f.lit(0)
    file = frame.metadataColumn("_metadata")["file_path"]
    bucket = (f.crc32(file.cast("binary")) % len(paths)).cast("int")
    number_found = _constant(buckets, "array<map<string,int>>")[bucket][file]
    return f.coalesce(number_found, f.lit(-1))  # as an index, -1 raises an error, where NULL would pass


def _constant(value: Any, spark_type: str) -> Expression:
    """A large constant, passed as JSON, since each literal of its own would cost a call to the JVM."""
    return f.from_json(f.lit(json.dumps(value)), spark_type)


def _from_nanoseconds(name: str, kind: t.DataType) -> Expression:
    """The timestamp for a stored column of nanoseconds since 1970, rounded down to microseconds."""
    microseconds = f"(({backticked(name)} - pmod({backticked(name)}, 1000)) div 1000)"
    if isinstance(kind, t.TimestampType):
        return f.expr(f"timestamp_micros({microseconds})")
    return f.expr(f"TIMESTAMP_NTZ '1970-01-01 00:00:00' + INTERVAL '0.000001' SECOND * {microseconds}")
