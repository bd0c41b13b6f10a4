"""Stage the CSV files of one table in DuckDB as text. Each has its own encoding, layout and totals."""

import re
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from itertools import islice
from pathlib import Path

from relsql.engines.duckdb.engine import DuckDBEngine
from relsql.errors import SourceError
from relsql.files import writing_in
from relsql.names import fold
from relsql.sources.column_types.text_table import TextRows, TextTable, header_names
from relsql.sources.csv.decode import EncodedFile, Utf8Copies
from relsql.sources.csv.layout import Layout, detect_layout
from relsql.sources.csv.rows import CsvFile, long_fields, stage_files
from relsql.sources.csv.separators import detect_splitting, write_as_csv
from relsql.sources.csv.totals import drop_totals
from relsql.sources.csv_options import CsvOptions
from relsql.sources.folders.file_names import CSV_NAME
from relsql.sources.folders.file_set import Part
from relsql.sources.folders.parts import partition_columns, united_names
from relsql.sources.staging import PART, POSITION, place_in_part, stage

_BLANK_BYTES = 64  # a writer leaves no more than this, in line ends and quotes, for a part with no rows
_JSON_START_BYTES = 256  # enough for a first key
_STARTS_JSON = re.compile(rb'\[?\s*\{\s*"[^"]*"\s*:')
_STARTS_NUMBER = re.compile(r"(^|[,;|\t])\W*\d")


def staged_csv(name: str, parts: Sequence[Part], options: CsvOptions, engine: DuckDBEngine) -> TextTable:
    """Stage the parts' rows in one table, whose columns are united by name and typed once for all parts."""
    with ExitStack() as stack, long_fields(), writing_in(engine.scratch().parent):
        # The decoded copies outlive this call, since the line of a doubtful value is looked up in them.
        read = _read_layouts(parts, Utf8Copies(engine, options.encoding, stack), options)
        files = list(read.values())
        names, header = _united_header(files)
        table = _stage_united(files, names, engine)
        stack.callback(engine.drop, table)

        def place(position: int, _column: int) -> str:
            part, row, count = place_in_part(engine, table, position)
            return f"{files[part].label}, line {files[part].line_of(row, count)}"

        delimiters = {file.layout.delimiter for file in files}
        rows = TextRows(table, header, place, delimiters == {","}, mixes_delimiters=len(delimiters) > 1)
        rows = rows.with_columns(partition_columns(list(read), names))
        return TextTable(name, rows, options, engine, stack.pop_all())


def csv_names(parts: Sequence[Part], options: CsvOptions, engine: DuckDBEngine) -> list[str]:
    """Name the parts' columns without staging their rows."""
    with ExitStack() as stack, long_fields(), writing_in(engine.scratch().parent):
        read = _read_layouts(parts, Utf8Copies(engine, options.encoding, stack), options)
    return [name for file in read.values() for name in file.layout.names()]


def _read_layouts(parts: Sequence[Part], copies: Utf8Copies, options: CsvOptions) -> dict[Part, CsvFile]:
    """Decode each part that is not blank, and detect its layout."""
    files: dict[Part, CsvFile] = {}
    layout_of = _layout_detector(options)
    for part in parts:
        text = copies.of(EncodedFile(part.label, part.path, part.member))
        # A table needs a header, so if all parts are blank the last is reported as empty.
        if _is_blank(text) and (files or part is not parts[-1]):
            continue
        is_plain_text = not (options.delimiter or part.member or CSV_NAME.search(part.path.name))
        if is_plain_text and _is_json(text):
            raise SourceError(f"{part.label} holds JSON, and not delimited text. End its name in .jsonl.")
        if is_plain_text and (splitting := detect_splitting(text)):
            write_as_csv(text, splitting, copy := copies.new_path())
            files[part] = CsvFile(
                copy, part.label, detect_layout(copy, part.label, replace(options, delimiter=","))
            )
        else:
            files[part] = CsvFile(text, part.label, layout_of(text, part.label))
    return files


def _is_blank(text: Path) -> bool:
    return text.stat().st_size <= _BLANK_BYTES and not text.read_bytes().strip(b' \t\r\n"')


def _is_json(text: Path) -> bool:
    with text.open("rb") as file:
        return bool(_STARTS_JSON.match(file.readline(_JSON_START_BYTES)))


def _layout_detector(options: CsvOptions) -> Callable[[Path, str], Layout]:
    """Make a `detect_layout` that skips its work, which is slow, for a file that starts like the last one."""
    last: tuple[Layout, object] | None = None

    def start(text: Path, layout: Layout) -> object:
        """The lines above the rows, and what the first row tells of units, or of the width."""
        with text.open(encoding="utf-8", newline="") as file:
            above, row = list(islice(file, layout.skip)), file.readline()
        return above, bool(_STARTS_NUMBER.search(row)), any(layout.header) or row.count(layout.delimiter)

    def detect(text: Path, label: str) -> Layout:
        nonlocal last
        if last is None or start(text, last[0]) != last[1]:
            layout = detect_layout(text, label, options)
            last = layout, start(text, layout)
        return last[0]

    return detect


def _united_header(files: Sequence[CsvFile]) -> tuple[list[str], list[str]]:
    """The names of all parts' columns, and the header, which is empty where no part gives a name."""
    examples: dict[tuple[str, ...], CsvFile] = {}
    for file in files:
        examples.setdefault(file.layout.header, file)
    names = united_names({file.label: file.layout.names() for file in examples.values()})
    cells = [pair for header in examples for pair in zip(header, header_names(header), strict=True)]
    named = {name for cell, name in cells if cell}
    return names, [name if name in named else "" for name in names]


def _stage_united(files: Sequence[CsvFile], names: Sequence[str], engine: DuckDBEngine) -> str:
    """Stage the files' rows in order, without totals. Files of one layout are read together."""
    groups: dict[Layout, list[int]] = {}
    for number, file in enumerate(files):
        groups.setdefault(file.layout, []).append(number)
    with ExitStack() as stack:
        selects = []
        for layout, numbers in groups.items():
            table = stage_files([files[number] for number in numbers], engine)
            stack.callback(engine.drop, table)
            drop_totals(engine, table, len(layout.header), [files[number].label for number in numbers])
            own = {fold(name): f"t.c{index}" for index, name in enumerate(layout.names())}
            items = [f"{own.get(fold(name), 'NULL')} AS c{index}" for index, name in enumerate(names)]
            items += [f"{numbers}[t.{PART} + 1] AS {PART}", f"{POSITION} AS position"]
            selects.append(f"SELECT {', '.join(items)} FROM {table} AS t")
        if len(groups) == 1:
            stack.pop_all()
            return table
        union = "\nUNION ALL ".join(selects)
        return stage(engine, f"SELECT * EXCLUDE (position) FROM ({union}) ORDER BY {PART} ASC, position ASC")
