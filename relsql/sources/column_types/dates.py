"""Convert a text column of dates or times, in any of the common spellings."""

import re

from relsql.engines.duckdb.engine import DuckDBEngine
from relsql.errors import Error, ParameterError
from relsql.names import literal
from relsql.sources.column_types.conversion import Conversion, ConversionFailure, Remedy
from relsql.sources.column_types.profile import (
    CLOCK,
    DATES,
    NAMED_MONTH,
    YEAR_FIRST,
    YEAR_LAST,
    ZONE,
    ColumnProfile,
)
from relsql.sources.staging import POSITION

ORDERS = {"day first": "%d-%m-%Y", "month first": "%m-%d-%Y"}
_CLOCK_FORMATS = ["%H:%M", "%H:%M:%S", "%H:%M:%S.%n", "%I:%M%p", "%I:%M:%S%p", "%I:%M:%S.%n%p"]


def read_dates(
    engine: DuckDBEngine, profile: ColumnProfile, order: str | None
) -> Conversion | ConversionFailure:
    """Choose the SQL that converts a text column to dates or timestamps, or say why none does.

    `order`, a key of ORDERS, is assumed if the values do not show whether the day or month comes first.
    """
    if short := profile.having({"short year"}):
        return ConversionFailure(
            short[0].position, short[0].example, "has a year of two digits", Remedy.GIVE_DATE_FORMAT
        )
    if non_dates := profile.lacking(DATES):
        reason = "is not a date, unlike the rest of the column"
        return ConversionFailure(non_dates[0].position, non_dates[0].example, reason, Remedy.CORRECT_VALUE)
    sql_type = _sql_type(profile)
    if not profile.lacking({"iso"}):
        cast = Conversion(sql_type, f"TRY_CAST({profile.present_sql} AS {sql_type})")
        return cast if all(group.valid_iso for group in profile.groups) else _validated(engine, profile, cast)
    if not profile.having({"year last"}):
        return _validated(
            engine, profile, Conversion(sql_type, _datetime_sql(profile.present_sql, sql_type, "day first"))
        )
    return _choose_order(engine, profile, sql_type, order)


def read_times(engine: DuckDBEngine, profile: ColumnProfile) -> Conversion | ConversionFailure:
    """Convert a column of times of day."""
    return _validated(engine, profile, Conversion("TIME", _time_sql(profile.present_sql)))


def read_formatted(
    engine: DuckDBEngine, profile: ColumnProfile, date_format: str
) -> Conversion | ConversionFailure | None:
    """Convert a column with the user's `strptime` format. Return None if the format does not apply."""
    value, pattern = profile.present_sql, literal(date_format)
    sql_type = _type_of_format(date_format)
    parsed = f"try_strptime({value}, {pattern})"
    # %Y would take the 24 of 01/02/24 as the year 24, and %Y%m%d would take most integers.
    exact = f"strftime({parsed}, {pattern}) = {value} OR regexp_matches({value}, '\\D')"
    plausible = f"year({parsed}) >= 1000 AND ({exact})"
    sql = f"CAST(CASE WHEN {plausible} THEN {parsed} END AS {sql_type})"
    try:
        [(converted, total)] = engine.rows(f"SELECT count({sql}), count({value}) FROM {profile.source}")
    except Error as error:
        raise ParameterError(f"--csv-date-format {date_format} is not valid: {error}") from error
    if converted == total:
        return Conversion("TIMESTAMP WITH TIME ZONE" if sql_type == "TIMESTAMPTZ" else sql_type, sql)
    fits_most = 2 * converted >= total
    readable_without_format = not profile.lacking(DATES - {"short year"})
    if not fits_most or readable_without_format:
        return None
    return _validated(engine, profile, Conversion(sql_type, sql))


def _type_of_format(date_format: str) -> str:
    if "%z" in date_format:
        return "TIMESTAMPTZ"
    has_hour = re.search("%-?[HIX]", date_format)
    return "TIMESTAMP" if has_hour else "DATE"


def order_in(date_format: str | None) -> str | None:
    """Return the key of ORDERS that a date format starts with, or None if it starts otherwise.

    The order also applies to columns that the whole format does not fit, such as ones with a time of day.
    """
    match = re.match(r"%-?([dm])", date_format or "")
    return {"d": "day first", "m": "month first"}[match[1]] if match else None


def date_formats(example: str) -> list[str]:
    """List the `strptime` formats that an ambiguous date such as 01/02/24 may have, for an error message."""
    first, middle, second, year, rest = re.split(r"^\d+(\W)(\w+)(\W)(\d+)", example)[1:]
    clock = iter(("%I" if rest.lower().endswith("m") else "%H", "%M", "%S", "%f"))
    rest = re.sub(r"(?i)[ap]m", "%p", re.sub(r"[+-][\d:]+$", "%z", rest))
    year_format = "%Y" if len(year) == 4 else "%y"
    clock_format = re.sub(r"\d+", lambda _: next(clock), rest)
    tail = second + year_format + clock_format
    if middle.isalpha():
        return [f"%d{first}{'%b' if len(middle) == 3 else '%B'}{tail}"]
    return [f"%d{first}%m{tail}", f"%m{first}%d{tail}"]


def _sql_type(profile: ColumnProfile) -> str:
    if any(group.has_zone for group in profile.groups):
        return "TIMESTAMP WITH TIME ZONE"
    return "TIMESTAMP" if any(group.has_clock for group in profile.groups) else "DATE"


def _choose_order(
    engine: DuckDBEngine, profile: ColumnProfile, sql_type: str, order: str | None
) -> Conversion | ConversionFailure:
    """Convert dates such as 01/02/2024 by trying both the day first and the month first.

    If both readings are valid and differ, `order` decides. Without `order` the column is ambiguous.
    """
    values = {name: _datetime_sql(profile.present_sql, sql_type, name) for name in ORDERS}
    results = [_validated(engine, profile, Conversion(sql_type, sql, name)) for name, sql in values.items()]
    valid = [result for result in results if isinstance(result, Conversion)]
    if len(valid) == 1:
        return valid[0]
    if not valid:  # the order that fails on the later row is the likelier one
        failures = [result for result in results if isinstance(result, ConversionFailure)]
        return max(failures, key=lambda failure: failure.position)
    differing = _first_row(engine, profile, " <> ".join(values.values()))
    if differing is None or order or re.match(r"\d+\.", differing[1]):  # 01.02.2024 has the day first
        return Conversion(sql_type, values[order or "day first"])
    return ConversionFailure(*differing, "may have the day or the month first", Remedy.GIVE_DATE_FORMAT)


def _datetime_sql(value: str, sql_type: str, order: str) -> str:
    """Build SQL that parses the date, time of day and zone of `value` separately, and combines them."""
    date = f"regexp_extract({value}, {literal(f'(?i)^(?:{YEAR_FIRST}|{YEAR_LAST}|{NAMED_MONTH})')})"
    date = rf"regexp_replace(regexp_replace({date}, '[-/., ]+', '-', 'g'), '([A-Za-z]{{3}})[A-Za-z]*', '\1')"
    formats = [ORDERS[order], "%d-%b-%Y", "%b-%d-%Y"]
    year_first = f"WHEN regexp_matches({value}, '^\\d{{4}}') THEN try_strptime({date}, '%Y-%m-%d')"
    day = f"CAST(CASE {year_first} ELSE try_strptime({date}, {formats}) END AS DATE)"
    if sql_type == "DATE":
        return day
    clock = _time_sql(f"coalesce(nullif(regexp_extract({value}, '(?i){CLOCK}'), ''), '0:00')")
    zone = f"regexp_replace(regexp_extract({value}, '(?i):.*?({ZONE})$', 1), '(?i)^[a-z]+', '+00')"
    return f"TRY_CAST({day} || ' ' || {clock} || {zone} AS {sql_type})"


def _time_sql(value: str) -> str:
    """Build SQL that parses `value` as a 12-hour or 24-hour time of day, or gives NULL."""
    return f"CAST(CAST(try_strptime(translate({value}, ', ', '.'), {_CLOCK_FORMATS}) AS TIMESTAMP) AS TIME)"


def _validated(
    engine: DuckDBEngine, profile: ColumnProfile, conversion: Conversion
) -> Conversion | ConversionFailure:
    """Return `conversion` if it converts every value, and otherwise a failure for the first it cannot."""
    failure = _first_row(engine, profile, f"{profile.present_sql} IS NOT NULL AND {conversion.sql} IS NULL")
    if failure is None:
        return conversion
    noun = "time" if conversion.type == "TIME" else "date"
    return ConversionFailure(
        *failure, f"is not a valid {noun} like the rest of the column", Remedy.CORRECT_VALUE
    )


def _first_row(engine: DuckDBEngine, profile: ColumnProfile, condition: str) -> tuple[int, str] | None:
    """Return the position and text of the first row that meets `condition`, testing each value once."""
    values = f"SELECT {profile.column}, min({POSITION}) AS first FROM {profile.source} GROUP BY ALL"
    # In a WHERE clause, DuckDB would push the condition below the GROUP BY and test every row.
    [(position, example)] = engine.rows(
        f"SELECT min(hit), arg_min(text, hit) FROM "
        f"(SELECT CASE WHEN {condition} THEN first END AS hit, {profile.column} AS text FROM ({values}))"
    )
    return None if position is None else (position, example)
