"""Choose a type for each text column of a table. An ambiguous column is reported, never guessed at."""

from collections.abc import Callable, Sequence

from relsql.engines.duckdb.engine import DuckDBEngine
from relsql.sources.column_types.conversion import Conversion, ConversionFailure, Remedy
from relsql.sources.column_types.dates import ORDERS, order_in, read_dates, read_formatted, read_times
from relsql.sources.column_types.numbers import implied_decimal_mark, read_numbers
from relsql.sources.column_types.profile import DATES, NUMBERS, TIMES, ColumnProfile
from relsql.sources.csv_options import CsvOptions


def guess_types(
    engine: DuckDBEngine,
    columns: Sequence[ColumnProfile],
    options: CsvOptions,
    assume_point: bool,
    others: Callable[[], Sequence[ColumnProfile]] = tuple,
) -> list[Conversion | ConversionFailure]:
    """Return each column's conversion, or the reason why it has none.

    The decimal mark and the order of day and month are taken from the column's own values, failing that from
    `options`, and failing that from the table's other columns. If none of them decides, `assume_point` says
    whether to read the point in 1.234 as a decimal mark. `others` profiles the table's columns that are not
    among `columns`, and is called only if one of `columns` is ambiguous.
    """
    order = order_in(options.date_format)

    def guess_alone(column: ColumnProfile) -> Conversion | ConversionFailure:
        return _guess_column(engine, column, options.decimal, order, options.date_format)

    results = list(map(guess_alone, columns))
    ambiguous = [index for index, result in enumerate(results) if _is_ambiguous(result)]
    if not ambiguous:
        return results
    evidence = [*results, *map(guess_alone, others())]
    conventions = {result.convention or "" for result in evidence if isinstance(result, Conversion)}
    marks, orders = conventions & {".", ","}, conventions & set(ORDERS)
    order = orders.pop() if len(orders) == 1 else None
    for index in ambiguous:
        decimal = implied_decimal_mark(engine, columns[index], marks, assume_point)
        results[index] = _guess_column(engine, columns[index], decimal, order, None)
    return results


def _is_ambiguous(result: Conversion | ConversionFailure) -> bool:
    settled_by_others = (Remedy.GIVE_DECIMAL_MARK, Remedy.GIVE_DATE_FORMAT)
    return isinstance(result, ConversionFailure) and result.remedy in settled_by_others


def _guess_column(
    engine: DuckDBEngine,
    profile: ColumnProfile,
    decimal: str | None,
    order: str | None,
    date_format: str | None,
) -> Conversion | ConversionFailure:
    """Convert a column as the type that most of its values have. Any other column stays text."""
    if date_format and profile.groups and (formatted := read_formatted(engine, profile, date_format)):
        return formatted
    if profile.mostly(NUMBERS):
        return read_numbers(engine, profile, decimal)
    if profile.mostly(DATES):
        return read_dates(engine, profile, order)
    if profile.mostly(TIMES):
        return read_times(engine, profile)
    if profile.groups and not profile.lacking({"boolean"}):
        return Conversion("BOOLEAN", f"TRY_CAST({profile.present_sql} AS BOOLEAN)")
    return Conversion("VARCHAR", profile.text_sql)
