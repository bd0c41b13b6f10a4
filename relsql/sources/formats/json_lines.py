"""Stage JSON objects as rows of text, with a column for each key. Types are decided from all the rows."""

import json
import logging
import re
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path

from relsql.engines.duckdb.engine import DuckDBEngine
from relsql.errors import DataError, QueryError, SourceError
from relsql.files import writing_in
from relsql.names import fold, literal
from relsql.sources.column_types.text_table import TextRows, TextTable, header_names
from relsql.sources.csv.decode import EncodedFile, Utf8Copies
from relsql.sources.csv_options import CsvOptions
from relsql.sources.folders.file_set import Part
from relsql.sources.folders.footers import paths_sql
from relsql.sources.folders.parts import partition_columns
from relsql.sources.staging import (
    LONGEST_ROW,
    PART,
    POSITION,
    ColumnDefinition,
    place_in_part,
    scratch_file,
    stage,
)

log = logging.getLogger("relsql")

# How a file holds its objects, in the words of DuckDB's reader.
_LINES, _ARRAY, _SPREAD = "newline_delimited", "array", "unstructured"
_NESTED = {"OBJECT", "ARRAY"}
_NUMBERS = {"BIGINT", "UBIGINT", "HUGEINT", "DOUBLE"}
_MOST_KEYS = 10_000  # more than any table has columns: such keys are values, as in {"user_17": 3}
_LARGEST_TRACED = 2**26  # bytes of a malformed array that are parsed again, in memory, to find the line
_END_BYTES = 4096  # more than the white space that follows an array
_REMEDY = "Each row must be one object, on its own line or in one array."


@dataclass(frozen=True)
class _JsonFile:
    path: Path
    """The file itself or a copy of it, in uncompressed UTF-8."""
    label: str
    shape: str

    def place(self, row: int) -> str:
        """Word where the row of this number, from 0, is."""
        if self.shape != _LINES:
            return f"{self.label}, object {row + 1}"
        with self.path.open("rb") as file:
            lines = (number for number, line in enumerate(file, 1) if line.strip())
            return f"{self.label}, line {next(islice(lines, row, None), row + 1)}"


@dataclass
class _Key:
    """One column: the keys that spell it, and the JSON types of its values other than null."""

    spellings: list[str]
    kinds: set[str]


def staged_json(name: str, parts: Sequence[Part], options: CsvOptions, engine: DuckDBEngine) -> TextTable:
    """Stage the objects of all parts in one table. A key that an object lacks is NULL there."""
    with ExitStack() as stack, writing_in(engine.scratch().parent):
        copies = Utf8Copies(engine, options.encoding, stack)
        files = [_opened(copies.of(EncodedFile(part.label, part.path)), part.label) for part in parts]

        def place(table: str, position: int, _column: int = 0) -> str:
            part, row, _ = place_in_part(engine, table, position)
            return files[part].place(row)

        objects = _stage_objects(files, engine)
        try:
            [(count, broken)] = engine.rows(
                f"SELECT count(*), min({POSITION}) FILTER (prefix(object, '{{') IS NOT TRUE) FROM {objects}"
            )
            if broken is not None:
                raise SourceError(f"{place(objects, broken)}, is not a whole JSON object. {_REMEDY}")
            keys = _keys(engine, objects, files[0].label, partial(place, objects))
            table = stage(engine, _values_select(objects, keys, ordered=engine.borrowed))
        finally:
            engine.drop(objects)
        stack.callback(engine.drop, table)
        if count == 1 and all(key.kinds & _NESTED for key in keys):
            log.warning("%s is one object, and so one row. %s", files[0].label, _REMEDY)

        header = [key.spellings[0] for key in keys]
        names = header_names(header)
        rows = TextRows(
            table,
            names,
            partial(place, table),
            assume_point=True,
            typed_numbers={index for index, key in enumerate(keys) if key.kinds & _NUMBERS},
            typed_text={index for index, key in enumerate(keys) if key.kinds == {"VARCHAR"}},
            defined={
                index: partial(_nested_column, names[index], f"c{index}", table, engine)
                for index, key in enumerate(keys)
                if key.kinds & _NESTED
            },
        )
        rows = rows.with_columns(partition_columns(parts, names))
        return TextTable(name, rows, options, engine, stack.pop_all())


def json_names(parts: Sequence[Part], options: CsvOptions, engine: DuckDBEngine) -> list[str]:
    """Name the parts' columns, which only a reading of all their rows can tell."""
    with closing(staged_json("objects", parts, options, engine)) as table:
        return table.names


def _opened(text: Path, label: str) -> _JsonFile:
    """Tell from a file's first line how it holds its objects."""
    with text.open("rb") as file:
        first = next(filter(None, map(bytes.strip, iter(partial(file.readline, LONGEST_ROW), b""))), b"{}")
        if not first.startswith(b"["):
            return _JsonFile(text, label, _LINES if first.endswith(b"}") else _SPREAD)
        file.seek(max(0, text.stat().st_size - _END_BYTES))
        if not file.read().rstrip().endswith(b"]"):  # DuckDB overlooks this if the file ends in a comma
            raise SourceError(f"{label} is cut short: its array is not closed. Fetch or export it again.")
    return _JsonFile(text, label, _ARRAY)


def _stage_objects(files: Sequence[_JsonFile], engine: DuckDBEngine) -> str:
    """Stage each object's text. A broken line gives NULL, and so spares a caller's transaction an error."""
    selects = []
    for shape in dict.fromkeys(file.shape for file in files):
        numbers = [number for number, file in enumerate(files) if file.shape == shape]
        scan = (
            f"read_json_objects({paths_sql(files[number].path for number in numbers)}, format = '{shape}', "
            f"ignore_errors = {shape == _LINES}, compression = 'uncompressed', hive_partitioning = false)"
        )
        part = f"{numbers}[CAST(file_index AS INTEGER) + 1]"
        selects.append(f"SELECT CAST(json AS VARCHAR) AS object, {part} AS {PART} FROM {scan}")
    try:
        return stage(engine, "\nUNION ALL ".join(selects))
    except (DataError, QueryError, SourceError) as error:
        named = [file for file in files if f'"{file.path.absolute()}"' in str(error.__cause__)]
        if not named:
            raise
        raise SourceError(f"{_first_fault(named[0])} cannot be read as JSON. {_REMEDY}") from error


def _first_fault(file: _JsonFile) -> str:
    """Name a malformed file, with the line at fault if that can be found."""
    if file.path.stat().st_size <= _LARGEST_TRACED:
        text, end = file.path.read_text(encoding="utf-8"), 0
        decoder, value_start = json.JSONDecoder(object_hook=lambda _: None), re.compile(r"\S")
        with suppress(RecursionError):
            try:
                while start := value_start.search(text, end):
                    _, end = decoder.raw_decode(text, start.start())
            except json.JSONDecodeError as error:
                return f"{file.label}, line {error.lineno},"
    return file.label


def _keys(engine: DuckDBEngine, objects: str, label: str, place: Callable[[int], str]) -> list[_Key]:
    """List the keys in order of first appearance. Case tells two apart only if some object has both."""
    found = engine.rows(f"""\
WITH shapes AS (
  SELECT keys, kinds, min(position) AS first FROM (
    SELECT list_transform(json_keys(object), lambda key: encode(key)) AS keys,
      json_type(object, '$.*') AS kinds, {POSITION} AS position
    FROM {objects}
  ) GROUP BY keys, kinds
), entries AS (
  SELECT *, count(*) OVER (PARTITION BY first, key) > 1 AS repeats,
    count(*) OVER (PARTITION BY first, lower(decode(key))) > 1 AS has_cases
  FROM (SELECT unnest(keys) AS key, unnest(kinds) AS kind, unnest(range(len(keys))) AS place, first
    FROM shapes)
)
SELECT decode(key), list(DISTINCT kind), min(first) FILTER (repeats), bool_or(has_cases)
FROM entries GROUP BY key ORDER BY min([first, place]) ASC LIMIT {_MOST_KEYS + 1}""")
    if not found:
        raise SourceError(f"{label} is empty. Export it again.")
    if len(found) > _MOST_KEYS:
        raise SourceError(
            f"{label} has over {_MOST_KEYS:,} different keys, which cannot be columns. {_REMEDY}"
        )
    if repeats := [position for _, _, position, _ in found if position is not None]:
        raise SourceError(f"{place(min(repeats))}, has the same key twice. Keep only one.")
    keys: dict[str, _Key] = {}
    apart = {fold(spelling) for spelling, *_, has_cases in found if has_cases}
    for spelling, kinds, *_ in found:
        key = keys.setdefault(spelling if fold(spelling) in apart else fold(spelling), _Key([], set()))
        key.spellings.append(spelling)
        key.kinds |= set(kinds) - {"NULL"}
    return list(keys.values())


def _values_select(objects: str, keys: Sequence[_Key], ordered: bool) -> str:
    """Build the query for each key's values: as text, or as JSON if any is nested."""
    pointers: dict[str, list[str]] = {"json_extract_string": [], "json_extract": []}
    items = []
    for index, key in enumerate(keys):
        function = "json_extract" if key.kinds & _NESTED else "json_extract_string"
        values = []
        for spelling in key.spellings:
            pointers[function].append(literal("/" + spelling.replace("~", "~0").replace("/", "~1")))
            values.append(f"{function}[{len(pointers[function])}]")
        items.append(f"coalesce({', '.join(values)}) AS c{index}")
    lists = [f"{name}(object, [{', '.join(each)}]) AS {name}" for name, each in pointers.items() if each]
    rows = f"SELECT {', '.join(lists)}, {PART}, {POSITION} AS position FROM {objects}"
    return f"SELECT {', '.join(items)}, {PART} FROM ({rows})" + (" ORDER BY position ASC" if ordered else "")


def _nested_column(name: str, column: str, table: str, engine: DuckDBEngine) -> ColumnDefinition:
    """Define a column of objects or arrays by the type that DuckDB's reader finds in all of its values."""
    with scratch_file(engine) as path:
        engine.execute(f"COPY (SELECT {column} AS value FROM {table}) TO {literal(str(path))} (FORMAT json)")
        [found] = engine.describe(
            f"SELECT * FROM read_json({paths_sql([path])}, format = '{_LINES}', records = true, "
            "sample_size = -1, dateformat = 'iso', timestampformat = 'iso', hive_partitioning = false)"
        )
    return ColumnDefinition(name, found.type, f"json_transform({column}, {literal(json.dumps(found.type))})")
