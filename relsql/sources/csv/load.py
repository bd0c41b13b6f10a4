"""Load a CSV file into DuckDB as a typed table."""

import csv
import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from shlex import quote

from relsql.engines.base import Relation
from relsql.engines.duckdb.engine import DuckDBEngine
from relsql.names import matching
from relsql.sources.column_types.conversion import Conversion, ConversionFailure, Remedy
from relsql.sources.column_types.dates import date_formats
from relsql.sources.column_types.guess import guess_types
from relsql.sources.column_types.profile import ColumnProfile, null_if_in, profile_columns
from relsql.sources.csv.decode import EncodedFile, as_utf8
from relsql.sources.csv.layout import detect_layout
from relsql.sources.csv.rows import CsvFile
from relsql.sources.csv.totals import ends_in_totals
from relsql.sources.csv_options import CsvOptions
from relsql.sources.staging import (
    EXAMPLE_LENGTH,
    LONGEST_ROW,
    POSITION,
    ColumnDefinition,
    scratch_file,
    store_typed_table,
)

log = logging.getLogger("relsql")


def load_csv(
    name: str, path: Path, member: str | None, options: CsvOptions, engine: DuckDBEngine
) -> Relation:
    """Decode a CSV file, detect its layout, stage its rows as text, and convert each column to its type.

    `member` is the file's name inside `path`, if that is a zip archive.
    """
    label = f"{member} in {path}" if member else str(path)
    with scratch_file(engine) as scratch, _long_fields():
        text = as_utf8(EncodedFile(label, path, member), scratch, options.encoding)
        file = CsvFile(text, label, detect_layout(text, label, options))
        with file.stage(engine) as rows:
            [(count,)] = engine.rows(f"SELECT count(*) FROM {rows}")
            if ends_in_totals(engine, rows, count, len(file.layout.header)):
                log.warning("The last row of %s holds totals, and is left out.", file.label)
                engine.execute(f"DELETE FROM {rows} WHERE {POSITION} = {count - 1}")
            return store_typed_table(
                engine, name, rows, _define_columns(engine, name, file, rows, count, options)
            )


def _define_columns(
    engine: DuckDBEngine, table: str, file: CsvFile, rows: str, count: int, options: CsvOptions
) -> list[ColumnDefinition]:
    """Choose the name and type of each column of the staging table `rows`, which has `count` rows."""
    names = {f"c{index}": name for index, name in enumerate(file.layout.names())}
    nulls = ["\\N", *(value.strip() for value in options.null_values)]  # \N is a database's NULL
    as_text = _kept_as_text(table, names, options.text_columns)
    guessed = [column for column in names if column not in as_text]
    profiles = profile_columns(engine, rows, guessed, nulls)
    results = guess_types(engine, profiles, options, assume_point=file.layout.delimiter == ",")
    definitions = {
        column: ColumnDefinition(name, "VARCHAR", null_if_in(column, nulls)) for column, name in names.items()
    }
    for profile, result in zip(profiles, results, strict=True):
        definitions[profile.column] = _define_column(names[profile.column], profile, result, file, count)
    # A delimiter at the start or end of every line makes a column with no name and no values.
    unnamed = {f"c{index}" for index, cell in enumerate(file.layout.header) if not cell}
    empty = {
        profile.column for profile in profiles if not (profile.groups or profile.missing or profile.nulls)
    }
    return [definition for column, definition in definitions.items() if column not in unnamed & empty]


def _kept_as_text(table: str, names: dict[str, str], requested: Sequence[str]) -> set[str]:
    """Return the staging columns that `requested` names, each as COLUMN or TABLE.COLUMN."""
    spellings = {column: (name, f"{table}.{name}") for column, name in names.items()}
    known = [spelling for pair in spellings.values() for spelling in pair]
    meant = {spelling for each in requested for spelling in matching(each, known)}
    return {column for column, pair in spellings.items() if meant.intersection(pair)}


def _define_column(
    name: str, profile: ColumnProfile, result: Conversion | ConversionFailure, file: CsvFile, count: int
) -> ColumnDefinition:
    """Define a column by its conversion, or after a failure as text that carries an error message."""
    if isinstance(result, Conversion):
        return ColumnDefinition(name, result.type, result.sql, profile.present_sql)
    where = f'{file.label}, line {file.line_of(result.position, count)}, column "{name}"'
    problem = f"{where}: {result.example[:EXAMPLE_LENGTH]!r} {result.reason}. {_advice(result, name)}"
    return ColumnDefinition(name, "VARCHAR", profile.present_sql, profile.present_sql, problem)


def _advice(failure: ConversionFailure, column: str) -> str:
    """Word the remedy for a failed conversion in terms of the command line's options."""
    as_text = f"--csv-text {quote(column)}"
    match failure.remedy:
        case Remedy.GIVE_DECIMAL_MARK:
            return "Name the decimal mark with --csv-decimal . or --csv-decimal ,"
        case Remedy.GIVE_DATE_FORMAT:
            formats = " or ".join(map(quote, date_formats(failure.example)))
            return f"Give --csv-date-format {formats}, or keep the column as text with {as_text}."
        case Remedy.CORRECT_VALUE:
            as_null = f"--csv-null={quote(failure.example[:EXAMPLE_LENGTH])}"
            return (
                f"Correct it, read it as missing with {as_null}, or keep the column as text with {as_text}."
            )
    return f"Correct it, or keep the column as text with {as_text} and convert it in the query."


@contextmanager
def _long_fields() -> Iterator[None]:
    """Raise the csv module's limit on a value's length, and restore it after, since it is process-wide."""
    before = csv.field_size_limit(LONGEST_ROW)
    try:
        yield
    finally:
        csv.field_size_limit(before)
