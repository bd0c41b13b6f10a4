"""A CSV file as a typed table in DuckDB."""

import csv
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from shlex import quote

from relsql.engines.base import Relation
from relsql.engines.duckdb.engine import DuckDBEngine
from relsql.sources.column_types.conversion import Conversion, Cure, Doubt
from relsql.sources.column_types.dates import date_formats
from relsql.sources.column_types.guess import guess_types
from relsql.sources.column_types.profile import ColumnProfile, profile_columns, without
from relsql.sources.csv.decode import SavedFile
from relsql.sources.csv.layout import detect_layout
from relsql.sources.csv.rows import CsvFile
from relsql.sources.csv.totals import ends_in_totals
from relsql.sources.csv_options import CsvOptions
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
                engine.execute(f"DELETE FROM {rows} WHERE {POSITION} = {count - 1}")
            return finish(engine, name, rows, _fields(engine, name, file, rows, count, options))


def _fields(
    engine: DuckDBEngine, table: str, file: CsvFile, rows: str, count: int, options: CsvOptions
) -> list[Field]:
    names = {f"c{index}": name for index, name in enumerate(file.layout.names())}
    nulls = ["\\N", *(value.strip() for value in options.null_values)]  # \N is never a word
    as_text = {name.lower() for name in options.text_columns}
    guessed = [c for c, name in names.items() if not {name.lower(), f"{table}.{name}".lower()} & as_text]
    profiles = profile_columns(engine, rows, guessed, nulls)
    results = guess_types(engine, profiles, options, usually_point=file.layout.delimiter == ",")
    fields = {column: Field(name, "VARCHAR", without(column, nulls)) for column, name in names.items()}
    for profile, result in zip(profiles, results, strict=True):
        fields[profile.column] = _field(names[profile.column], profile, result, file, count)
    # A delimiter at the start or end of every line makes a column with no name and no values.
    unnamed = {f"c{index}" for index, cell in enumerate(file.layout.header) if not cell}
    empty = {
        profile.column for profile in profiles if not (profile.groups or profile.missing or profile.nulls)
    }
    return [field for column, field in fields.items() if column not in unnamed & empty]


def _field(name: str, profile: ColumnProfile, result: Conversion | Doubt, file: CsvFile, count: int) -> Field:
    if isinstance(result, Conversion):
        return Field(name, result.type, result.value, profile.present)
    where = f'{file.label}, line {file.line_of(result.position, count)}, column "{name}"'
    problem = f"{where}: {result.example[:60]!r} {result.reason}. {_cure(result, name)}"
    return Field(name, "VARCHAR", profile.present, profile.present, problem)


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
