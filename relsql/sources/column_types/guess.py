"""Giving types to a table's text columns. Nothing is rounded, and nothing open is guessed."""

from collections.abc import Collection, Iterable, Sequence

from relsql.engines.duckdb.engine import DuckDBEngine
from relsql.sources.column_types.conversion import Conversion, Cure, Doubt
from relsql.sources.column_types.dates import ORDERS, order_in, read_dates, read_formatted, read_times
from relsql.sources.column_types.numbers import read_numbers
from relsql.sources.column_types.profile import DATES, NUMBERS, ColumnProfile
from relsql.sources.csv_options import CsvOptions


def guess_types(
    engine: DuckDBEngine, columns: Sequence[ColumnProfile], options: CsvOptions, usually_point: bool
) -> list[Conversion | Doubt]:
    """A column's own values decide first, then the options, then the other columns of the table.

    Where all are silent, `usually_point` reads 1.234 as a fraction.
    """
    order = order_in(options.date_format)
    results = [_guess(engine, column, options.decimal, order, options.date_format) for column in columns]
    shown = {result.convention for result in results if isinstance(result, Conversion)}
    for index, (column, result) in enumerate(zip(columns, results, strict=True)):
        if isinstance(result, Doubt) and result.cure in (Cure.DECIMAL, Cure.DATE_FORMAT):
            assumed = usually_point and "," not in shown and not column.having({"comma?"})
            decimal = "." if assumed else _only(shown, (".", ","))
            results[index] = _guess(engine, column, decimal, _only(shown, ORDERS), None)
    return results


def _only(shown: Collection[str | None], choices: Iterable[str]) -> str | None:
    found = [choice for choice in choices if choice in shown]
    return found[0] if len(found) == 1 else None


def _guess(
    engine: DuckDBEngine,
    profile: ColumnProfile,
    decimal: str | None,
    order: str | None,
    date_format: str | None,
) -> Conversion | Doubt:
    if date_format and profile.groups and (formatted := read_formatted(engine, profile, date_format)):
        return formatted
    if profile.mostly(NUMBERS):
        return read_numbers(engine, profile, decimal)
    if profile.mostly(DATES):
        return read_dates(engine, profile, order)
    if profile.mostly({"time"}):
        return read_times(engine, profile)
    if profile.groups and not profile.lacking({"boolean"}):
        return Conversion("BOOLEAN", f"TRY_CAST({profile.present} AS BOOLEAN)")
    return Conversion("VARCHAR", profile.value)
