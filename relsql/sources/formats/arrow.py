"""Copy the needed columns of Arrow IPC files and streams, and of Feather files, into DuckDB in batches."""

import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import duckdb
import numpy as np
import pyarrow as pa

from relsql.engines.base import Column, Relation
from relsql.engines.duckdb.engine import DuckDBEngine
from relsql.engines.needs import Need
from relsql.errors import Error, SourceError
from relsql.names import distinct_names, fold, quoted
from relsql.sources.folders.file_set import Part
from relsql.sources.folders.layout import cast_sql, united_column
from relsql.sources.folders.parts import partition_columns, united_names
from relsql.sources.formats.parquet import ROW_IDS_PER_FILE
from relsql.sources.staging import PART, hidden_prefix

log = logging.getLogger("relsql")

_FILE_START, _FEATHER_1_START = b"ARROW1", b"FEA1"
_STREAM_START, _STREAM_END = b"\xff" * 4, b"\xff" * 4 + b"\0" * 4


@dataclass(frozen=True)
class _Field:
    """A column as the files of one schema store it."""

    index: int
    name: str
    arrow_type: Any
    """The type in which it is handed to DuckDB."""
    type: str


@dataclass(frozen=True)
class _Group:
    """The parts that have one schema, by their numbers, and its fields by their case-folded names."""

    paths: dict[int, Path]
    fields: dict[str, _Field]


class ArrowTable:
    """A `StagedTable` of Arrow files. Only their schemas are read until a statement reads rows."""

    def __init__(self, name: str, parts: Sequence[Part], engine: DuckDBEngine) -> None:
        self._name, self._engine = name, engine
        self._groups = _grouped(parts, engine)
        names = united_names(
            {str(min(each.paths.values())): [f.name for f in each.fields.values()] for each in self._groups}
        )
        self._partitions = {fold(each.name): each for each in partition_columns(parts, names)}
        self._columns = {fold(name): self._united(name, parts[0].path.parent) for name in names}
        self._columns |= {key: Column(each.name, each.type) for key, each in self._partitions.items()}
        if not names:
            raise SourceError(f"{parts[0].label} has no column that can be read. Export it again.")
        self.header_width = len(self._columns)
        self._copied: set[str] = set()

    def lacks(self, need: Need) -> bool:
        return not self._needed(need) <= self._copied

    def relation(self, need: Need) -> Relation:
        self._copied |= self._needed(need)
        self._copied = self._copied or {next(iter(self._columns))}  # a table needs a column
        columns = {key: column for key, column in self._columns.items() if key in self._copied}
        names = tuple(column.name for column in self._columns.values())
        position = hidden_prefix(names) + "position"
        items = [f"CAST(NULL AS {column.type}) AS {quoted(column.name)}" for column in columns.values()]
        table = self._engine.keep(
            f"SELECT {', '.join(items)}, CAST(0 AS BIGINT) AS {position} LIMIT 0", self._name
        )
        self._engine.fill_later(table, partial(self._fill, table, columns))
        return Relation(self._name, table, tuple(columns.values()), position, possible_names=names)

    def close(self) -> None:
        """Do nothing, since no file is held open."""

    def _needed(self, need: Need) -> set[str]:
        # Columns whose names generated SQL might use are renamed, in a way that depends on all the others.
        needs_all = any(key.startswith("__") for key in self._columns)
        return {key for key, column in self._columns.items() if needs_all or need.reads(column.name)}

    def _united(self, name: str, folder: Path) -> Column:
        types = [group.fields[fold(name)].type for group in self._groups if fold(name) in group.fields]
        return united_column(folder, name, types, self._engine)

    def _fill(self, table: str, columns: dict[str, Column]) -> None:
        """Insert the rows of all parts in one statement, so that a failure leaves none."""
        failures: list[SourceError] = []
        with ExitStack() as stack:
            selects = []
            for group in self._groups:
                stored = columns.keys() - self._partitions.keys()
                fields = [field for key, field in group.fields.items() if key in stored]
                view = self._engine.unique("batches")
                self._engine.connection.register(view, _stream(group, fields, failures).__arrow_c_stream__())
                stack.callback(self._unregister, view)
                values = [self._value(key, column.type, group) for key, column in columns.items()]
                selects.append(f"SELECT {', '.join(values)}, position FROM {view}")
            try:
                self._engine.execute(f"INSERT INTO {table} " + "\nUNION ALL ".join(selects))
            except Error as error:
                raise next(iter(failures), error) from error.__cause__

    def _value(self, key: str, sql_type: str, group: _Group) -> str:
        if key in self._partitions:
            return self._partitions[key].sql
        field = group.fields.get(key)
        return cast_sql(f"c{field.index}", field.type, sql_type) if field else f"CAST(NULL AS {sql_type})"

    def _unregister(self, view: str) -> None:
        with suppress(duckdb.Error):  # in an aborted transaction, the caller's rollback removes the view
            self._engine.connection.unregister(view)


def _grouped(parts: Sequence[Part], engine: DuckDBEngine) -> list[_Group]:
    groups: dict[Any, _Group] = {}
    for number, part in enumerate(parts):
        with _opened(part.path, []) as (schema, _):
            key = tuple(zip(schema.names, schema.types, strict=True))
        if key not in groups:
            groups[key] = _Group({}, {fold(field.name): field for field in _fields(schema, part, engine)})
        groups[key].paths[number] = part.path
    return list(groups.values())


def _fields(schema: Any, part: Part, engine: DuckDBEngine) -> Iterator[_Field]:
    """Yield the fields of a schema whose types DuckDB reads, and warn of the others."""
    names = distinct_names(name or f"column{index}" for index, name in enumerate(schema.names))
    for index, (name, arrow_type) in enumerate(zip(names, map(_widened, schema.types), strict=True)):
        empty = pa.RecordBatchReader.from_batches(pa.schema([("value", arrow_type)]), [])
        try:
            [sql_type] = engine.connection.from_arrow(empty.__arrow_c_stream__()).types
        except duckdb.Error:
            log.warning(
                '%s: the column "%s" is left out, since DuckDB does not read %s.',
                part.label,
                name,
                arrow_type,
            )
        else:
            yield _Field(index, name, arrow_type, str(sql_type))


def _widened(arrow_type: Any) -> Any:
    """Replace half-precision numbers, which DuckDB lacks, alone or in a list such as an embedding."""
    if isinstance(arrow_type, pa.ListType | pa.LargeListType | pa.FixedSizeListType):
        return pa.large_list(pa.float32()) if arrow_type.value_type == pa.float16() else arrow_type
    return pa.float32() if arrow_type == pa.float16() else arrow_type


def _stream(group: _Group, fields: Sequence[_Field], failures: list[SourceError]) -> Any:
    """Stream these fields of a group's rows, with PART and the row id. An error is added to `failures`."""
    stored = [(f"c{field.index}", field.arrow_type) for field in fields]
    schema = pa.schema([*stored, (PART, pa.int32()), ("position", pa.int64())])

    def batches() -> Iterator[Any]:
        try:
            for number, path in group.paths.items():
                first = number * ROW_IDS_PER_FILE
                with _opened(path, [field.index for field in fields] or [0]) as (_, read):
                    for batch in read:
                        batch.validate(full=True)  # DuckDB would trust a damaged file's offsets
                        arrays = [batch[i].cast(field.arrow_type) for i, field in enumerate(fields)]
                        ids: list[np.ndarray] = [
                            np.full(len(batch), number, np.int32),
                            np.arange(first, first + len(batch)),
                        ]
                        yield pa.record_batch([*arrays, *map(_as_arrow, ids)], schema=schema)
                        first += len(batch)
        except SourceError as error:
            failures.append(error)  # DuckDB keeps only the text of an error, inside its own
            raise

    return pa.RecordBatchReader.from_batches(schema, batches())


def _as_arrow(numbers: np.ndarray) -> Any:
    """Wrap a numpy array without `pa.array`, which imports pandas."""
    return pa.Array.from_buffers(
        pa.from_numpy_dtype(numbers.dtype), len(numbers), [None, pa.py_buffer(numbers)]
    )


@contextmanager
def _opened(path: Path, fields: list[int]) -> Iterator[tuple[Any, Iterator[Any]]]:
    """Yield a file's schema and its batches, with the fields at these indexes, or all for none."""
    options = pa.ipc.IpcReadOptions(included_fields=fields)
    try:
        with pa.OSFile(os.fspath(path)) as file:
            start = file.read(len(_FILE_START))
            file.seek(0)
            if start == _FILE_START:
                reader = pa.ipc.open_file(file, options=options)
                yield reader.schema, map(reader.get_batch, range(reader.num_record_batches))
            elif start.startswith(_FEATHER_1_START):  # never compressed, so mapping it reads nothing
                from pyarrow import feather

                table = feather.read_table(path, columns=fields or None, memory_map=True)
                yield table.schema, iter(table.to_batches())
            else:
                reader = pa.ipc.open_stream(file, options=options)
                # Between two batches, pyarrow takes the end of the file for the end of the stream.
                with path.open("rb") as ending:
                    ending.seek(-len(_STREAM_END), os.SEEK_END)
                    if start.startswith(_STREAM_START) and ending.read() != _STREAM_END:
                        raise EOFError("it is cut short, or its writer was not closed")
                yield reader.schema, iter(reader)
    except (pa.ArrowException, OSError, EOFError) as error:
        reason = " ".join(str(error).split()).rstrip(".")
        raise SourceError(f"{path} cannot be read as Arrow: {reason}. Fetch or export it again.") from error
