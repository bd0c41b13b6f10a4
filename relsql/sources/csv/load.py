"""Load a CSV file into DuckDB as text, and give types to the columns that are asked for."""

import csv
import logging
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from shlex import quote

from relsql.engines.base import Relation
from relsql.engines.duckdb.engine import DuckDBEngine
from relsql.engines.needs import EVERYTHING, Need
from relsql.files import writing_in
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
    store_typed_table,
)

log = logging.getLogger("relsql")


class StagedCsv:
    """A `StagedTable` of a CSV file's rows. The text is kept until every column has its type.

    All columns are staged, since any of them may show that a row is empty, a header or the totals, and may
    settle an ambiguous column. A column that is mentioned later then needs no second reading of the file.
    """

    def __init__(
        self, name: str, path: Path, member: str | None, options: CsvOptions, engine: DuckDBEngine
    ) -> None:
        """Decode the file, detect its layout and stage its rows. `member` is its name inside a zip `path`."""
        self._name, self._options, self._engine = name, options, engine
        label = f"{member} in {path}" if member else str(path)
        # The decoded copy outlives this call, since the line of a doubtful value is looked up in it.
        scratch = engine.scratch() / engine.unique("rows")
        with ExitStack() as stack, _long_fields(), writing_in(engine.scratch().parent):
            stack.callback(scratch.unlink, missing_ok=True)
            text = as_utf8(EncodedFile(label, path, member), scratch, options.encoding)
            self._file = CsvFile(text, label, detect_layout(text, label, options))
            self._rows = self._file.stage(engine)
            stack.callback(engine.drop, self._rows)
            [(self._count,)] = engine.rows(f"SELECT count(*) FROM {self._rows}")
            if ends_in_totals(engine, self._rows, self._count, len(self._file.layout.header)):
                log.warning("The last row of %s holds totals, and is left out.", label)
                engine.execute(f"DELETE FROM {self._rows} WHERE {POSITION} = {self._count - 1}")
            self._cleanup = stack.pop_all()
        layout = self._file.layout
        self._names = {f"c{index}": each for index, each in enumerate(layout.names())}
        self._unnamed = {f"c{index}" for index, cell in enumerate(layout.header) if not cell}
        self.header_width = len(self._names) - len(self._unnamed)
        self._nulls = ["\\N", *(value.strip() for value in options.null_values)]  # \N is a database's NULL
        self._as_text = _kept_as_text(name, self._names, options.text_columns)
        self._profiles: dict[str, ColumnProfile] = {}
        self._definitions: dict[str, ColumnDefinition] = {}
        """The columns of the latest typed table, by their names in the staging table."""

    def lacks(self, need: Need) -> bool:
        return bool(self._missing(need.columns))

    def relation(self, need: Need) -> Relation:
        with _long_fields():
            definitions = self._definitions | self._define(self._missing(need.columns))
        kept = [definitions[each] for each in self._names if each in definitions and not self._is_blank(each)]
        relation = store_typed_table(self._engine, self._name, self._rows, list(self._names.values()), kept)
        self._definitions = definitions
        if not self.lacks(EVERYTHING):
            self.close()
        return relation

    def close(self) -> None:
        self._cleanup.close()

    def _missing(self, names: Collection[str] | None) -> list[str]:
        """List the staging columns that these names call for, and that have no type yet."""
        missing = [column for column in self._names if column not in self._definitions]
        # Columns whose names generated SQL might use are renamed, in a way that depends on all the others.
        if names is None or any(name.startswith("__") for name in self._names.values()):
            return missing
        mentioned = [column for column in missing if self._names[column].lower() in names]
        if self._definitions or set(mentioned) - self._unnamed:
            return mentioned
        # A table needs a column, and one with no name may turn out to be blank.
        named = [column for column in missing if column not in self._unnamed]
        return [*mentioned, named[0]] if named else missing

    def _define(self, columns: Sequence[str]) -> dict[str, ColumnDefinition]:
        """Choose the type of each of these staging columns."""
        definitions = {
            column: ColumnDefinition(self._names[column], "VARCHAR", null_if_in(column, self._nulls))
            for column in columns
        }
        others = [column for column in self._names if column not in definitions]
        profiles, assume_point = self._profiled(columns), self._file.layout.delimiter == ","
        results = guess_types(
            self._engine, profiles, self._options, assume_point, lambda: self._profiled(others)
        )
        for profile, result in zip(profiles, results, strict=True):
            name = self._names[profile.column]
            definitions[profile.column] = _define_column(name, profile, result, self._file, self._count)
        return definitions

    def _profiled(self, columns: Sequence[str]) -> list[ColumnProfile]:
        """Return the profiles of those staging columns that the user does not keep as text."""
        guessed = [column for column in columns if column not in self._as_text]
        new = [column for column in guessed if column not in self._profiles]
        for profile in profile_columns(self._engine, self._rows, new, self._nulls):
            self._profiles[profile.column] = profile
        return [self._profiles[column] for column in guessed]

    def _is_blank(self, column: str) -> bool:
        """Tell whether a column has no name and no values, as when every line ends in a delimiter."""
        profile = self._profiles.get(column) if column in self._unnamed else None
        return profile is not None and not (profile.groups or profile.missing or profile.nulls)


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
