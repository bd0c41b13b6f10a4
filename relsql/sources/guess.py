"""Giving types to a table's text columns. Nothing is rounded, and nothing open is guessed."""

from collections.abc import Collection, Iterable, Sequence

from relsql.engines.duckdb import DuckDBEngine
from relsql.sources.census import DATES, NUMBERS, Census
from relsql.sources.csv_options import CsvOptions
from relsql.sources.guess_dates import ORDERS, order_in, read_dates, read_formatted, read_times
from relsql.sources.guess_numbers import read_numbers
from relsql.sources.reading import Cure, Doubt, Reading


def guess_types(
    engine: DuckDBEngine, columns: Sequence[Census], options: CsvOptions, usually_point: bool
) -> list[Reading | Doubt]:
    """A column's own values decide first, then the options, then the other columns of the table.

    Where all are silent, `usually_point` reads 1.234 as a fraction.
    """
    order = order_in(options.date_format)
    results = [_guess(engine, column, options.decimal, order, options.date_format) for column in columns]
    shown = {result.convention for result in results if isinstance(result, Reading)}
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
    engine: DuckDBEngine, census: Census, decimal: str | None, order: str | None, date_format: str | None
) -> Reading | Doubt:
    if date_format and census.groups and (formatted := read_formatted(engine, census, date_format)):
        return formatted
    if census.mostly(NUMBERS):
        return read_numbers(engine, census, decimal)
    if census.mostly(DATES):
        return read_dates(engine, census, order)
    if census.mostly({"time"}):
        return read_times(engine, census)
    if census.groups and not census.lacking({"boolean"}):
        return Reading("BOOLEAN", f"TRY_CAST({census.present} AS BOOLEAN)")
    return Reading("VARCHAR", census.value)
