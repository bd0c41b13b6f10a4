"""A CSV file as a typed table in DuckDB."""

import csv
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from shlex import quote

from relsql.engines.base import Relation
from relsql.engines.duckdb import DuckDBEngine, literal
from relsql.sources.census import take_census
from relsql.sources.csv_decode import SavedFile
from relsql.sources.csv_layout import detect_layout
from relsql.sources.csv_options import CsvOptions
from relsql.sources.csv_rows import CsvFile
from relsql.sources.csv_totals import ends_in_totals
from relsql.sources.guess import guess_types
from relsql.sources.guess_dates import date_formats
from relsql.sources.reading import Cure, Doubt
from relsql.sources.staging import LONGEST_ROW, POSITION, Field, finish, scratch_file

log = logging.getLogger("relsql")


def load_csv(
    name: str, path: Path, member: str | None, options: CsvOptions, engine: DuckDBEngine
) -> Relation:
    saved = SavedFile(path, member)
    with scratch_file(engine) as spare, _long_fields():
        text = saved.as_utf8(spare, options.encoding)
        file = CsvFile(text, saved.label, detect_layout(text, saved.label, options))
        with file.stage(engine) as rows:
            [(count,)] = engine.rows(f"SELECT count(*) FROM {rows}")
            if ends_in_totals(engine, rows, count, len(file.layout.header)):
                log.warning("The last row of %s holds totals, and is left out.", file.label)
                rows = f"(SELECT * FROM {rows} WHERE {POSITION} < {count - 1})"
            return finish(engine, name, rows, _fields(engine, name, file, rows, count, options))


def _fields(
    engine: DuckDBEngine, table: str, file: CsvFile, rows: str, count: int, options: CsvOptions
) -> list[Field]:
    names = file.layout.names()
    as_text = {name.lower() for name in options.text_columns}
    values = [_without_nulls(f"c{index}", options) for index in range(len(names))]
    fields = {index: Field(name, "VARCHAR", values[index]) for index, name in enumerate(names)}
    guessed = [i for i, name in enumerate(names) if not {name.lower(), f"{table}.{name}".lower()} & as_text]
    columns = [take_census(engine, rows, f"c{index}", values[index]) for index in guessed]
    results = guess_types(engine, columns, options, usually_point=file.layout.delimiter == ",")
    for index, census, result in zip(guessed, columns, results, strict=True):
        name = names[index]
        if isinstance(result, Doubt):
            where = f'{file.label}, line {file.line_of(result.position, count)}, column "{name}"'
            problem = f"{where}: {result.example[:60]!r} {result.reason}. {_cure(result, name)}"
            fields[index] = Field(name, "VARCHAR", census.present, problem=problem)
        elif any(file.layout.header) and not (
            file.layout.header[index] or census.groups or census.has_missing
        ):
            del fields[index]  # a delimiter at the start or end of every line
        else:
            text = None if result.type == "VARCHAR" else census.present
            fields[index] = Field(name, result.type, result.value, text)
    return list(fields.values())


def _without_nulls(column: str, options: CsvOptions) -> str:
    # \N, which databases write, is never a word.
    nulls = ", ".join(literal(value.strip()) for value in ("\\N", *options.null_values))
    return f"CASE WHEN {column} IN ({nulls}) THEN NULL ELSE {column} END"


def _cure(doubt: Doubt, column: str) -> str:
    as_text = f"--csv-text {quote(column)}"
    match doubt.cure:
        case Cure.DECIMAL:
            return "Name the decimal mark with --csv-decimal . or --csv-decimal ,"
        case Cure.DATE_FORMAT:
            formats = " or ".join(map(quote, date_formats(doubt.example)))
            return f"Give --csv-date-format {formats}, or keep the column as text with {as_text}."
        case Cure.VALUE:
            as_null = f"--csv-null={quote(doubt.example[:60])}"
            return (
                f"Correct it, read it as missing with {as_null}, or keep the column as text with {as_text}."
            )
    return f"Correct it, or keep the column as text with {as_text} and convert it in the query."


@contextmanager
def _long_fields() -> Iterator[None]:
    """The csv module has one limit for the whole process, so put it back."""
    before = csv.field_size_limit(LONGEST_ROW)
    try:
        yield
    finally:
        csv.field_size_limit(before)
