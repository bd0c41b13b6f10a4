"""Convert a text column of numbers, with any common decimal mark and thousands separator."""

from collections.abc import Collection

from relsql.engines.duckdb.engine import DuckDBEngine
from relsql.names import literal
from relsql.sources.column_types.conversion import Conversion, ConversionFailure, Remedy
from relsql.sources.column_types.profile import GROUP_MARKS, NUMBERS, ColumnProfile, ShapeGroup, rows_in
from relsql.sources.column_types.signs import POINT_CURRENCIES, bare_number

_DIGITS_ONLY = {"integer", "padded", "long"}


def read_numbers(
    engine: DuckDBEngine, profile: ColumnProfile, decimal: str | None
) -> Conversion | ConversionFailure:
    """Convert a column of numbers. `decimal` is the decimal mark to assume if the values do not show it."""
    if profile.having({"padded"}) and not profile.having(NUMBERS - _DIGITS_ONLY - {"float"}):
        # Integers with leading zeros are codes, in which 007 is not 7.
        has_words = bool(profile.lacking(NUMBERS))
        return Conversion("VARCHAR", profile.text_sql if has_words else profile.present_sql)
    if failure := _non_number(profile) or _mixed_units(profile) or _mixed_marks(profile):
        return failure
    # Typed numbers say nothing of how the table's text is written.
    proven_mark = None if profile.typed_numbers else _proven_decimal_mark(profile)
    mark = "." if profile.typed_numbers else proven_mark or decimal
    if mark is None and (ambiguous := profile.having({"point?", "comma?"})):
        return _failure(
            ambiguous[0], "may have a decimal mark or a thousands separator", Remedy.GIVE_DECIMAL_MARK
        )
    text = _normalised_sql(profile, mark or ".")
    if any(group.unit == "%" for group in profile.groups):
        return Conversion("DOUBLE", f"TRY_CAST({text} || 'e-2' AS DOUBLE)", proven_mark)
    sql_type = _narrowest_type(engine, profile, text, mark or ".")
    if sql_type is None:
        return _failure(
            profile.groups[0], "is among integers too long to be kept exactly", Remedy.KEEP_AS_TEXT
        )
    return Conversion(sql_type, f"TRY_CAST({text} AS {sql_type})", proven_mark)


def implied_decimal_mark(
    engine: DuckDBEngine, profile: ColumnProfile, proven: Collection[str], assume_point: bool
) -> str | None:
    """Return the decimal mark of a column like 1.234 or 1,234, or None if its surroundings leave a doubt.

    `proven` are the decimal marks of the table's other columns. `assume_point` is true of a comma-delimited
    file. Money seldom has three decimals, so it takes more to read an amount as a fraction.
    """
    by_others = next(iter(proven)) if len(proven) == 1 else None
    has_point, has_comma = bool(profile.having({"point?"})), bool(profile.having({"comma?"}))
    usual = "." if assume_point and "," not in proven and not has_comma else by_others
    currencies = {group.unit for group in profile.groups} - {"", "%"}
    if not currencies or has_point == has_comma:
        return usual
    as_thousands = "." if has_comma else ","
    is_point_currency = currencies <= POINT_CURRENCIES
    if by_others == as_thousands or (has_comma and is_point_currency):
        return as_thousands
    if _any_value(engine, profile, rf"regexp_matches({profile.column}, '[.,]\d\d[1-9]')"):
        return usual if is_point_currency else by_others  # perhaps a unit price, such as $3.459
    # Nobody writes a third decimal that is always 0. If the rest of the file says otherwise, it is in doubt.
    by_delimiter = "." if assume_point else ","
    is_contradicted = proven or by_delimiter != as_thousands or is_point_currency
    return None if is_contradicted else as_thousands


def _proven_decimal_mark(profile: ColumnProfile) -> str | None:
    if profile.having({"point"}):
        return "."
    return "," if profile.having({"comma"}) else None


def _non_number(profile: ColumnProfile) -> ConversionFailure | None:
    """Report the first value that is not a number, if there is one."""
    others = profile.lacking(NUMBERS)
    return (
        _failure(others[0], "is not a number, unlike the rest of the column", Remedy.CORRECT_VALUE)
        if others
        else None
    )


def _mixed_units(profile: ColumnProfile) -> ConversionFailure | None:
    """Report a column that mixes currencies, or mixes percentages with other numbers."""
    units = {group.unit for group in profile.groups}
    if len(units - {""}) > 1 or units == {"", "%"}:
        usual = max(profile.groups, key=lambda group: group.rows)
        odd = next(group for group in profile.groups if group.unit != usual.unit)
        return _failure(odd, f"is not in the same unit as {usual.example!r}", Remedy.KEEP_AS_TEXT)
    return None


def _mixed_marks(profile: ColumnProfile) -> ConversionFailure | None:
    """Report a column in which some values have a decimal point and others a decimal comma."""
    points, commas = profile.having({"point"}), profile.having({"comma"})
    if commas and profile.typed_numbers:
        return _failure(
            commas[0], "has a decimal comma, among values stored as numbers", Remedy.CORRECT_VALUE
        )
    if points and commas:
        odd, usual = sorted((commas, points), key=rows_in)
        return _failure(
            odd[0], f"does not have the same decimal mark as {usual[0].example!r}", Remedy.CORRECT_VALUE
        )
    return None


def _normalised_sql(profile: ColumnProfile, decimal: str) -> str:
    """Build SQL that respells the column's numbers as DuckDB casts them: $1.234,5 becomes 1234.5."""
    if decimal == "." and all(group.plain for group in profile.groups):
        return profile.present_sql
    separators = GROUP_MARKS + ("," if decimal == "." else ".")
    return f"translate({bare_number(profile.present_sql)}, {literal(decimal + separators)}, '.')"


def _narrowest_type(engine: DuckDBEngine, profile: ColumnProfile, text: str, decimal: str) -> str | None:
    """Return the narrowest type that holds every value, or None for integers too long for any type."""
    if not profile.lacking({"integer"}):
        return "BIGINT"
    # The shape "point" does not imply a fraction: 1,234,567 has that shape too. So query for one.
    plain_points = decimal == "." and any(group.plain for group in profile.having({"point", "point?"}))
    if (
        profile.having({"float"})
        or plain_points
        or _any_value(engine, profile, f"regexp_matches({text}, '[.eE]')")
    ):
        return "DOUBLE"
    for sql_type in ("BIGINT", "HUGEINT"):
        if not _any_value(engine, profile, f"TRY_CAST({text} AS {sql_type}) IS NULL"):
            return sql_type
    return None


def _any_value(engine: DuckDBEngine, profile: ColumnProfile, condition: str) -> bool:
    where = f"{profile.present_sql} IS NOT NULL AND {condition}"
    return bool(engine.rows(f"SELECT 1 FROM {profile.source} WHERE {where} LIMIT 1"))


def _failure(group: ShapeGroup, reason: str, remedy: Remedy) -> ConversionFailure:
    return ConversionFailure(group.position, group.example, reason, remedy)
