"""Reading a column of numbers, however its writer marks decimals and thousands."""

from relsql.engines.duckdb.engine import DuckDBEngine
from relsql.names import literal
from relsql.sources.column_types.conversion import Conversion, Cure, Doubt
from relsql.sources.column_types.profile import (
    GROUP_MARKS,
    NUMBERS,
    ColumnProfile,
    Group,
    bare_number,
    rows_in,
)

_DIGITS_ONLY = {"integer", "padded", "long"}


def read_numbers(engine: DuckDBEngine, profile: ColumnProfile, decimal: str | None) -> Conversion | Doubt:
    """`decimal` is the mark to assume where the column's own values leave it open."""
    if profile.having({"padded"}) and not profile.having(NUMBERS - _DIGITS_ONLY - {"float"}):
        return Conversion(
            "VARCHAR", profile.present if not profile.lacking(NUMBERS) else profile.value
        )  # 007
    if doubt := _stray(profile) or _mixed_units(profile) or _mixed_marks(profile):
        return doubt
    shown = "." if profile.having({"point"}) else "," if profile.having({"comma"}) else None
    mark = shown or decimal
    if mark is None and (open_groups := profile.having({"point?", "comma?"})):
        return _doubt(open_groups[0], "may have a decimal mark or a thousands separator", Cure.DECIMAL)
    text = _normalised(profile, mark or ".")
    if any(group.unit == "%" for group in profile.groups):
        return Conversion("DOUBLE", f"TRY_CAST({text} || 'e-2' AS DOUBLE)", shown)
    kind = _type(engine, profile, text, mark or ".")
    if kind is None:
        return _doubt(profile.groups[0], "is among integers too long to be kept exactly", Cure.TEXT)
    return Conversion(kind, f"TRY_CAST({text} AS {kind})", shown)


def _stray(profile: ColumnProfile) -> Doubt | None:
    strays = profile.lacking(NUMBERS)
    return _doubt(strays[0], "is not a number, unlike the rest of the column", Cure.VALUE) if strays else None


def _mixed_units(profile: ColumnProfile) -> Doubt | None:
    units = {group.unit for group in profile.groups}
    if len(units - {""}) > 1 or units == {"", "%"}:
        usual = max(profile.groups, key=lambda group: group.rows)
        odd = next(group for group in profile.groups if group.unit != usual.unit)
        return _doubt(odd, f"is not in the same unit as {usual.example!r}", Cure.TEXT)
    return None


def _mixed_marks(profile: ColumnProfile) -> Doubt | None:
    points, commas = profile.having({"point"}), profile.having({"comma"})
    if points and commas:
        odd, usual = sorted((commas, points), key=rows_in)
        return _doubt(odd[0], f"does not have the same decimal mark as {usual[0].example!r}", Cure.VALUE)
    return None


def _normalised(profile: ColumnProfile, decimal: str) -> str:
    if decimal == "." and all(group.plain for group in profile.groups):
        return profile.present
    separators = GROUP_MARKS + ("," if decimal == "." else ".")
    return f"translate({bare_number(profile.present)}, {literal(decimal + separators)}, '.')"


def _type(engine: DuckDBEngine, profile: ColumnProfile, text: str, decimal: str) -> str | None:
    """The narrowest type that holds every value. None for integers that no type holds exactly."""
    if not profile.lacking({"integer"}):
        return "BIGINT"
    # 1,234,567 shows the decimal mark without having one, so a grouped number must be looked at.
    plain_points = decimal == "." and any(group.plain for group in profile.having({"point", "point?"}))
    if profile.having({"float"}) or plain_points or _has(engine, profile, f"regexp_matches({text}, '[.eE]')"):
        return "DOUBLE"
    kinds = ("BIGINT", "HUGEINT")
    return next((k for k in kinds if not _has(engine, profile, f"TRY_CAST({text} AS {k}) IS NULL")), None)


def _has(engine: DuckDBEngine, profile: ColumnProfile, condition: str) -> bool:
    where = f"{profile.present} IS NOT NULL AND {condition}"
    return bool(engine.rows(f"SELECT 1 FROM {profile.source} WHERE {where} LIMIT 1"))


def _doubt(group: Group, reason: str, cure: Cure) -> Doubt:
    return Doubt(group.position, group.example, reason, cure)
