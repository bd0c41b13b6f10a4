"""DuckDB's date and time functions, in Spark SQL."""

import re

from sqlglot import exp

from relsql.engines.spark.translate.rules import (
    Rule,
    Rules,
    Translation,
    fixed,
    is_integer,
    is_moment,
    refusal,
    string,
)
from relsql.engines.spark.type_oracle import ZONED, Types

_INTERVAL_MICROSECONDS = "CAST(CAST(CAST({0} AS INTERVAL SECOND) AS DECIMAL(25, 6)) * 1000000 AS BIGINT)"
# For each type, the pattern for a value's microseconds since 1970, or for an interval's length.
_MICROSECONDS = {
    "DATE": "(unix_date({0}) * 86400000000)",
    # timestampdiff would move the hour that the session's time zone skips in spring.
    "TIMESTAMP": _INTERVAL_MICROSECONDS.format("({0} - TIMESTAMP_NTZ '1970-01-01 00:00:00')"),
    ZONED: "unix_micros({0})",
    "INTERVAL": _INTERVAL_MICROSECONDS,
}
_PARTS = {
    **{unit: f"{unit}({{0}})" for unit in ("year", "quarter", "month", "day")},
    **{unit: f"{unit}(CAST({{0}} AS TIMESTAMP_NTZ))" for unit in ("hour", "minute", "second")},
    **dict.fromkeys(("week", "weekofyear"), "weekofyear({0})"),
    **dict.fromkeys(("dow", "dayofweek"), "dayofweek({0}) - 1"),
    **dict.fromkeys(("doy", "dayofyear"), "dayofyear({0})"),
    "dayofmonth": "day({0})",
    "isodow": "weekday({0}) + 1",
}
_SECONDS = {"hour": 3600, "minute": 60, "second": 1}
# For each calendar unit, a pattern whose value goes up by one at the start of every such period.
_PERIOD_NUMBERS = {
    "year": "year({0})",
    "quarter": "year({0}) * 4 + quarter({0})",
    "month": "year({0}) * 12 + month({0})",
    "day": "unix_date(CAST({0} AS DATE))",
}
_FORMATS = {"Y": "yyyy", "y": "yy", "m": "MM", "d": "dd", "j": "DDD", "b": "MMM", "B": "MMMM"}
_FORMATS |= {"a": "EEE", "A": "EEEE"}
_CLOCK = {"H": "hour", "M": "minute", "S": "second"}


def shifted(node: exp.Binary, sign: str, kinds: tuple[str, str]) -> Translation | None:
    """Translate a sum or difference with a date in it. `kinds` are the types of its two operands."""
    left, right = node.this, node.expression
    if sign == "+" and not is_moment(kinds[0]):
        left, right, kinds = right, left, (kinds[1], kinds[0])
    if kinds == ("DATE", "DATE"):
        return Translation("CAST(datediff({0}, {1}) AS BIGINT)", left, right)
    if kinds[0] == "DATE" and is_integer(kinds[1]):
        return Translation(f"date_add({{0}}, {sign}CAST({{1}} AS INT))", left, right)
    if kinds == ("DATE", "INTERVAL"):
        return Translation(f"(CAST({{0}} AS TIMESTAMP_NTZ) {sign} {{1}})", left, right)
    return None


def _epoch(node: exp.Expr, value: exp.Expr, types: Types) -> Translation:
    """Translate `epoch`, except of an interval of months or years, which has no fixed length in Spark."""
    months = any(re.search("MON|YEAR", each.text("unit").upper()) for each in value.find_all(exp.Interval))
    if types(value) not in _MICROSECONDS or (months and types(value) == "INTERVAL"):
        raise refusal(node)
    return Translation(f"(CAST({_MICROSECONDS[types(value)]} AS DOUBLE) / 1e6)", value)


def _part(node: exp.Expr, unit: str, value: exp.Expr, types: Types) -> Translation:
    """Translate the extraction of one `unit`, such as the year or the day of the week, from `value`."""
    unit = unit.lower().removesuffix("s")
    if unit == "epoch":
        return _epoch(node, value, types)
    if unit not in _PARTS or not is_moment(types(value)):
        raise refusal(node)
    return Translation(f"CAST({_PARTS[unit]} AS BIGINT)", value)


def _named_part(unit: str) -> Rule:
    """The rule for a function that extracts `unit`, as `year(d)` does."""
    return lambda node, types: _part(node, unit, node.this or node.expressions[0], types)


def _date_part(node: exp.Anonymous, types: Types) -> Translation:
    unit, value = node.expressions
    return _part(node, unit.name if unit.is_string else "", value, types)


def _unit(node: exp.Expr) -> str:
    """The node's time unit, in the singular and in lower case."""
    return node.text("unit").lower().removesuffix("s")


def _truncated(node: exp.Func, types: Types) -> Translation:
    """Translate `date_trunc`, using Spark's own only for a timestamp with a time zone.

    Spark's converts to the session's time zone, in which daylight saving skips some hours.
    """
    unit, kind = _unit(node), types(node.this)
    if kind == ZONED and unit in (*_PERIOD_NUMBERS, "week", *_SECONDS):
        return Translation(f"date_trunc('{unit}', {{0}})", node.this)
    if is_moment(kind) and unit in (*_PERIOD_NUMBERS, "week"):
        day = "CAST({0} AS DATE)" if unit == "day" else f"trunc(CAST({{0}} AS DATE), '{unit}')"
        return Translation(day if types(node) == "DATE" else f"CAST({day} AS TIMESTAMP_NTZ)", node.this)
    if kind == "TIMESTAMP" and unit in _SECONDS:
        excess = f"pmod({_MICROSECONDS[kind]}, {_SECONDS[unit] * 10**6})"
        return Translation(f"({{0}} - {excess} * INTERVAL '0.000001' SECOND)", node.this)
    raise refusal(node)


def _difference(node: exp.DateDiff, types: Types) -> Translation:
    """Translate `date_diff`. DuckDB counts the unit boundaries crossed, whereas Spark counts whole units."""
    unit, ends = _unit(node), []
    for position, value in enumerate((node.this, node.expression)):
        kind = types(value)
        if unit in _PERIOD_NUMBERS and (is_moment(kind) or value.is_string):
            count = _PERIOD_NUMBERS[unit]
        elif unit in _SECONDS and kind in ("DATE", "TIMESTAMP"):
            step = _SECONDS[unit] * 10**6
            count = f"({_MICROSECONDS[kind]} - pmod({_MICROSECONDS[kind]}, {step})) DIV {step}"
        else:
            raise refusal(node)
        ends.append(count.replace("{0}", f"{{{position}}}"))
    return Translation(f"CAST(({ends[0]}) - ({ends[1]}) AS BIGINT)", node.this, node.expression)


def _formatted(node: exp.TimeToStr, types: Types) -> Translation:
    """Translate `strftime` with a constant format, one format code at a time."""
    if not node.args["format"].is_string or not is_moment(types(node.this)):
        raise refusal(node)
    pieces = []
    for code, text in re.findall(r"%(.?)|([^%]+)", node.args["format"].name):
        if text:
            pieces.append(string(text))
        elif code in _CLOCK:
            pieces.append(f"lpad({_PARTS[_CLOCK[code]]}, 2, '0')")
        elif code in _FORMATS:
            pieces.append(f"date_format(CAST({{0}} AS DATE), '{_FORMATS[code]}')")
        else:
            raise refusal(node)
    return Translation(f"concat({', '.join(pieces)})", node.this)


def _interval(node: exp.Interval, _: Types) -> Translation:
    """Translate an INTERVAL of a whole number of one unit. Spark's interval types have no weeks."""
    unit, amount = _unit(node), node.this
    if unit not in ("year", "month", "week", "day", *_SECONDS):
        raise refusal(node)
    times, unit = (" * 7", "day") if unit == "week" else ("", unit)
    return Translation(f"(CAST({{0}} AS INT){times} * INTERVAL '1' {unit})", amount)


RULES: Rules = {
    exp.TimeToUnix: lambda node, types: _epoch(node, node.this, types),
    exp.Extract: lambda node, types: _part(node, node.name, node.expression, types),
    "date_part": _date_part,
    "datepart": _date_part,
    exp.Year: _named_part("year"),
    exp.Quarter: _named_part("quarter"),
    exp.Month: _named_part("month"),
    exp.Week: _named_part("week"),
    exp.WeekOfYear: _named_part("week"),
    exp.Day: _named_part("day"),
    exp.DayOfMonth: _named_part("day"),
    exp.DayOfWeek: _named_part("dow"),
    exp.DayOfWeekIso: _named_part("isodow"),
    exp.DayOfYear: _named_part("doy"),
    exp.Hour: _named_part("hour"),
    exp.Minute: _named_part("minute"),
    exp.Second: _named_part("second"),
    exp.Dayname: fixed("date_format(CAST({0} AS DATE), 'EEEE')"),
    exp.Monthname: fixed("date_format(CAST({0} AS DATE), 'MMMM')"),
    exp.TimestampTrunc: _truncated,
    exp.DateTrunc: _truncated,
    exp.DateDiff: _difference,
    exp.TimeToStr: _formatted,
    exp.Interval: _interval,
    exp.CurrentDate: fixed("current_date()"),
    exp.CurrentTimestamp: fixed("current_timestamp()"),
    "today": fixed("current_date()"),
    "now": fixed("current_timestamp()"),
}
