"""Reading a column of dates or times, however they are spelled."""

import re

from relsql.engines.duckdb.engine import DuckDBEngine
from relsql.errors import Error, ParameterError
from relsql.names import literal
from relsql.sources.column_types.conversion import Conversion, Cure, Doubt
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


def read_dates(engine: DuckDBEngine, profile: ColumnProfile, order: str | None) -> Conversion | Doubt:
    """`order`, a key of ORDERS, is assumed where the column's own values leave it open."""
    if short := profile.having({"short year"}):
        return Doubt(short[0].position, short[0].example, "has a year of two digits", Cure.DATE_FORMAT)
    if strays := profile.lacking(DATES):
        reason = "is not a date, unlike the rest of the column"
        return Doubt(strays[0].position, strays[0].example, reason, Cure.VALUE)
    kind = _type(profile)
    if not profile.lacking({"iso"}):
        return _checked(engine, profile, Conversion(kind, f"TRY_CAST({profile.present} AS {kind})"))
    if not profile.having({"year last"}):
        return _checked(engine, profile, Conversion(kind, _moment(profile.present, kind, "day first")))
    return _choose_order(engine, profile, kind, order)


def read_times(engine: DuckDBEngine, profile: ColumnProfile) -> Conversion | Doubt:
    return _checked(engine, profile, Conversion("TIME", _clock(profile.present)))


def read_formatted(
    engine: DuckDBEngine, profile: ColumnProfile, date_format: str
) -> Conversion | Doubt | None:
    """By the user's own format. None if the column is not of that kind."""
    value, pattern = profile.present, literal(date_format)
    kind = (
        "TIMESTAMPTZ"
        if "%z" in date_format
        else "TIMESTAMP"
        if re.search("%-?[HIX]", date_format)
        else "DATE"
    )
    parsed = f"try_strptime({value}, {pattern})"
    # %Y would take the 24 of 01/02/24 as the year 24, and %Y%m%d would take most integers.
    exact = f"strftime({parsed}, {pattern}) = {value} OR regexp_matches({value}, '\\D')"
    plausible = f"year({parsed}) >= 1000 AND ({exact})"
    sql = f"CAST(CASE WHEN {plausible} THEN {parsed} END AS {kind})"
    try:
        [(good, total)] = engine.rows(f"SELECT count({sql}), count({value}) FROM {profile.source}")
    except Error as error:
        raise ParameterError(f"--csv-date-format {date_format} is not valid: {error}") from error
    if good == total:
        return Conversion("TIMESTAMP WITH TIME ZONE" if kind == "TIMESTAMPTZ" else kind, sql)
    if 2 * good < total or not profile.lacking(DATES - {"short year"}):
        return None
    return _checked(engine, profile, Conversion(kind, sql))


def order_in(date_format: str | None) -> str | None:
    """The order that a format shows, which also settles columns that add or lack a time of day."""
    match = re.match(r"%-?([dm])", date_format or "")
    return {"d": "day first", "m": "month first"}[match[1]] if match else None


def date_formats(example: str) -> list[str]:
    """The formats that an open date such as 01/02/24 10:30 may have, for a message."""
    first, middle, second, year, rest = re.split(r"^\d+(\W)(\w+)(\W)(\d+)", example)[1:]
    clock = iter(("%I" if rest.lower().endswith("m") else "%H", "%M", "%S", "%f"))
    rest = re.sub(r"(?i)[ap]m", "%p", re.sub(r"[+-][\d:]+$", "%z", rest))
    tail = second + ("%Y" if len(year) == 4 else "%y") + re.sub(r"\d+", lambda _: next(clock), rest)
    if middle.isalpha():
        return [f"%d{first}{'%b' if len(middle) == 3 else '%B'}{tail}"]
    return [f"%d{first}%m{tail}", f"%m{first}%d{tail}"]


def _type(profile: ColumnProfile) -> str:
    if any(group.has_zone for group in profile.groups):
        return "TIMESTAMP WITH TIME ZONE"
    return "TIMESTAMP" if any(group.has_clock for group in profile.groups) else "DATE"


def _choose_order(
    engine: DuckDBEngine, profile: ColumnProfile, kind: str, order: str | None
) -> Conversion | Doubt:
    values = {name: _moment(profile.present, kind, name) for name in ORDERS}
    results = [_checked(engine, profile, Conversion(kind, sql, name)) for name, sql in values.items()]
    valid = [result for result in results if isinstance(result, Conversion)]
    if len(valid) == 1:
        return valid[0]
    if not valid:  # the order that holds out longer is the likelier one
        return max((result for result in results if isinstance(result, Doubt)), key=lambda d: d.position)
    differing = _first(engine, profile, " <> ".join(values.values()))
    if differing is None or order or re.match(r"\d+\.", differing[1]):  # dots are for the day first
        return Conversion(kind, values[order or "day first"])
    return Doubt(*differing, "may have the day or the month first", Cure.DATE_FORMAT)


def _moment(value: str, kind: str, order: str) -> str:
    """Respell the date, the clock and the zone apart, as ISO 8601."""
    date = f"regexp_extract({value}, {literal(f'(?i)^(?:{YEAR_FIRST}|{YEAR_LAST}|{NAMED_MONTH})')})"
    date = rf"regexp_replace(regexp_replace({date}, '[-/., ]+', '-', 'g'), '([A-Za-z]{{3}})[A-Za-z]*', '\1')"
    formats = [ORDERS[order], "%d-%b-%Y", "%b-%d-%Y"]
    year_first = f"WHEN regexp_matches({value}, '^\\d{{4}}') THEN try_strptime({date}, '%Y-%m-%d')"
    day = f"CAST(CASE {year_first} ELSE try_strptime({date}, {formats}) END AS DATE)"
    if kind == "DATE":
        return day
    clock = _clock(f"coalesce(nullif(regexp_extract({value}, '(?i){CLOCK}'), ''), '0:00')")
    zone = f"regexp_replace(regexp_extract({value}, '(?i):.*?({ZONE})$', 1), '(?i)^[a-z]+', '+00')"
    return f"TRY_CAST({day} || ' ' || {clock} || {zone} AS {kind})"


def _clock(value: str) -> str:
    return f"CAST(CAST(try_strptime(translate({value}, ', ', '.'), {_CLOCK_FORMATS}) AS TIMESTAMP) AS TIME)"


def _checked(engine: DuckDBEngine, profile: ColumnProfile, reading: Conversion) -> Conversion | Doubt:
    failure = _first(engine, profile, f"{profile.present} IS NOT NULL AND {reading.value} IS NULL")
    noun = "time" if reading.type == "TIME" else "date"
    return (
        Doubt(*failure, f"is not a valid {noun} like the rest of the column", Cure.VALUE)
        if failure
        else reading
    )


def _first(engine: DuckDBEngine, profile: ColumnProfile, condition: str) -> tuple[int, str] | None:
    """The first row that meets the condition. Each distinct value is tested once."""
    values = f"SELECT {profile.column}, min({POSITION}) AS first FROM {profile.source} GROUP BY ALL"
    # As a WHERE, the condition would be pushed below the grouping.
    [(position, example)] = engine.rows(
        f"SELECT min(hit), arg_min(text, hit) FROM "
        f"(SELECT CASE WHEN {condition} THEN first END AS hit, {profile.column} AS text FROM ({values}))"
    )
    return None if position is None else (position, example)
