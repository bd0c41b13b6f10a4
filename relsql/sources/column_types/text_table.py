"""A table that was staged as text, from CSV, JSON or a sheet. A column gets its type when it is needed."""

import logging
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from shlex import quote

from relsql.engines.base import Relation
from relsql.engines.duckdb.engine import DuckDBEngine
from relsql.engines.needs import Need
from relsql.errors import SourceError
from relsql.names import distinct_names, fold
from relsql.sources.column_types.conversion import Conversion, ConversionFailure, Remedy
from relsql.sources.column_types.dates import date_formats
from relsql.sources.column_types.guess import guess_types
from relsql.sources.column_types.profile import NUMBERS, ColumnProfile, null_if_in, profile_columns
from relsql.sources.csv_options import CsvOptions, kept_as_text
from relsql.sources.staging import EXAMPLE_LENGTH, ColumnDefinition, store_typed_table

log = logging.getLogger("relsql")


@dataclass(frozen=True)
class TextRows:
    """A staging table with the text columns c0, c1, ..., and what is known of the file that it came from."""

    table: str
    header: Sequence[str]
    """The header's cells as written."""
    place: Callable[[int, int], str]
    """Given the numbers of a staged row and column, words where the value is, as in "sales.csv, line 3"."""
    assume_point: bool
    """Whether the point in 1.234 is a decimal mark if nothing else decides, as in a comma-delimited file."""
    typed_numbers: Collection[int] = ()
    """The columns whose numbers were stored as numbers, so that their point is surely a decimal mark."""
    problems: Mapping[int, str] = field(default_factory=dict)
    """For each column whose values are not known, the error to raise if a query uses it, even as a key."""
    mixes_delimiters: bool = False
    """Whether the rows come from files with different delimiters, whose decimal marks may differ too."""
    typed_text: Collection[int] = ()
    """The columns whose values were stored as text, and stay so unless they are dates or times."""
    defined: Mapping[int, Callable[[], ColumnDefinition]] = field(default_factory=dict)
    """The columns whose types are not guessed, such as a partition's. They need not be in the table."""

    def with_columns(self, columns: Sequence[ColumnDefinition]) -> "TextRows":
        """Add columns of known types. Each takes the place of any column that has its name."""
        header, defined = list(self.header), dict(self.defined)
        indexes = {fold(name): index for index, name in enumerate(header_names(header))}
        for column in columns:
            index = indexes.get(fold(column.name), len(header))
            header[index : index + 1] = [column.name]
            defined[index] = partial(replace, column)
        return replace(self, header=header, defined=defined)


class TextTable:
    """A `StagedTable` of text. The text is kept until every column has its type.

    All columns are staged, since any of them may show that a row is empty, a header or the totals, and may
    settle an ambiguous column. A column that is mentioned later then needs no second reading of the file.
    """

    def __init__(
        self, name: str, rows: TextRows, options: CsvOptions, engine: DuckDBEngine, cleanup: ExitStack
    ) -> None:
        """`cleanup` drops the staging table, and removes whatever `rows.place` reads."""
        self._name, self._rows, self._options, self._engine = name, rows, options, engine
        self._cleanup = cleanup
        self._index = {f"c{index}": index for index in range(len(rows.header))}
        self._names = dict(zip(self._index, header_names(rows.header), strict=True))
        self.names = list(self._names.values())
        self._unnamed = {column for column, index in self._index.items() if not rows.header[index]}
        self.header_width = len(self._names) - len(self._unnamed)
        self._nulls = ["\\N", *(value.strip() for value in options.null_values)]  # \N is a database's NULL
        self._as_text = kept_as_text(name, self._names.values(), options.text_columns)
        self._profiles: dict[str, ColumnProfile] = {}
        self._definitions: dict[str, ColumnDefinition] = {}
        """The columns of the latest typed table, by their names in the staging table."""

    def lacks(self, need: Need) -> bool:
        return bool(self._missing(need.columns))

    def relation(self, need: Need) -> Relation:
        missing = self._missing(need.columns)
        self._report_unknown(missing, need.columns or ())
        definitions = self._definitions | self._define(missing)
        kept = [definitions[each] for each in self._names if each in definitions and not self._is_blank(each)]
        relation = store_typed_table(self._engine, self._name, self._rows.table, self.names, kept)
        self._definitions = definitions
        if not self._missing(None):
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

    def _report_unknown(self, columns: Sequence[str], named: Collection[str]) -> None:
        """Refuse a column whose values are not known if a query names it, and warn if only * takes it.

        A column's `problem` is not enough, since it lets the column be a key, or be shown, with all NULL.
        """
        for column in columns:
            if problem := self._rows.problems.get(self._index[column]):
                if self._names[column].lower() in named:
                    raise SourceError(problem)
                log.warning('"%s" is NULL in every row. %s', self._names[column], problem)

    def _define(self, columns: Sequence[str]) -> dict[str, ColumnDefinition]:
        """Choose the type of each of these staging columns."""
        definitions = {
            column: ColumnDefinition(self._names[column], "VARCHAR", null_if_in(column, self._nulls))
            for column in columns
        }
        others = [column for column in self._names if column not in definitions]
        profiles = self._profiled(columns)
        results = guess_types(
            self._engine, profiles, self._options, self._rows.assume_point, lambda: self._profiled(others)
        )
        for profile, result in zip(profiles, results, strict=True):
            definitions[profile.column] = self._definition(profile, result)
        for column in columns:
            if define := self._rows.defined.get(self._index[column]):
                definitions[column] = define()
            if problem := self._rows.problems.get(self._index[column]):
                unknown = "CAST(NULL AS VARCHAR)"
                definitions[column] = ColumnDefinition(
                    self._names[column], "VARCHAR", unknown, unknown, problem
                )
        return definitions

    def _definition(self, profile: ColumnProfile, result: Conversion | ConversionFailure) -> ColumnDefinition:
        """Define a column by its conversion, or after a failure as text that carries an error message."""
        name = self._names[profile.column]
        is_temporal = (
            result.type.startswith(("DATE", "TIME"))
            if isinstance(result, Conversion)
            else not profile.mostly(NUMBERS)
        )
        if self._index[profile.column] in self._rows.typed_text and not is_temporal:
            return ColumnDefinition(name, "VARCHAR", null_if_in(profile.column, self._options.null_values))
        if self._rows.mixes_delimiters and isinstance(result, Conversion):
            result = self._doubted_mark(profile, result.convention) or result
        if isinstance(result, Conversion):
            return ColumnDefinition(name, result.type, result.sql, profile.present_sql)
        where = f'{self._rows.place(result.position, self._index[profile.column])}, column "{name}"'
        problem = f"{where}: {result.example[:EXAMPLE_LENGTH]!r} {result.reason}. {_advice(result, name)}"
        return ColumnDefinition(name, "VARCHAR", profile.present_sql, profile.present_sql, problem)

    def _doubted_mark(self, profile: ColumnProfile, mark: str | None) -> ConversionFailure | None:
        """Report a value like 1.234 if the decimal `mark` that its column proves may be another part's.

        That is so if the mark makes thousands of it, or if any column has the other decimal mark.
        """
        if mark not in (".", ",") or mark == self._options.decimal:
            return None
        own, other = ("point", "comma") if mark == "." else ("comma", "point")
        doubtful = profile.having({f"{other}?"})
        if not doubtful and (fractions := profile.having({f"{own}?"})):
            columns = self._profiled(list(self._names))
            doubtful = (
                fractions if any(each.having({other}) and each.mostly(NUMBERS) for each in columns) else []
            )
        if not doubtful:
            return None
        reason = "may have a decimal mark or a thousands separator, since the parts' delimiters differ"
        return ConversionFailure(doubtful[0].position, doubtful[0].example, reason, Remedy.GIVE_DECIMAL_MARK)

    def _profiled(self, columns: Sequence[str]) -> list[ColumnProfile]:
        """Return the profiles of those staging columns that the user does not keep as text."""
        guessed = [column for column in columns if self._names[column] not in self._as_text]
        guessed = [column for column in guessed if self._index[column] not in self._rows.defined]
        new = [column for column in guessed if column not in self._profiles]
        for profile in profile_columns(self._engine, self._rows.table, new, self._nulls):
            is_typed = self._index[profile.column] in self._rows.typed_numbers
            self._profiles[profile.column] = replace(profile, typed_numbers=is_typed)
        return [self._profiles[column] for column in guessed]

    def _is_blank(self, column: str) -> bool:
        """Tell whether a column has no name and no values, as when every line ends in a delimiter."""
        profile = self._profiles.get(column) if column in self._unnamed else None
        return profile is not None and not (profile.groups or profile.missing or profile.nulls)


def header_names(header: Sequence[str]) -> list[str]:
    """Name a header's columns as DuckDB would: column3 for an empty cell, and x_1 for a second x."""
    cleaned = [" ".join(cell.split()) for cell in header]
    return distinct_names(name or f"column{index}" for index, name in enumerate(cleaned))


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
