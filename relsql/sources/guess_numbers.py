"""Reading a column of numbers, however its writer marks decimals and thousands."""

from relsql.engines.duckdb import DuckDBEngine, literal
from relsql.sources.census import GROUP_MARKS, NUMBERS, Census, Group, bare_number, rows_in
from relsql.sources.reading import Cure, Doubt, Reading

_DIGITS_ONLY = {"integer", "padded", "long"}


def read_numbers(engine: DuckDBEngine, census: Census, decimal: str | None) -> Reading | Doubt:
    """`decimal` is the mark to assume where the column's own values leave it open."""
    if census.having({"padded"}) and not census.having(NUMBERS - _DIGITS_ONLY - {"float"}):
        return Reading("VARCHAR", census.present if not census.lacking(NUMBERS) else census.value)  # 007
    if doubt := _stray(census) or _mixed_units(census) or _mixed_marks(census):
        return doubt
    shown = "." if census.having({"point"}) else "," if census.having({"comma"}) else None
    mark = shown or decimal
    if mark is None and (open_groups := census.having({"point?", "comma?"})):
        return _doubt(open_groups[0], "may have a decimal mark or a thousands separator", Cure.DECIMAL)
    text = _normalised(census, mark or ".")
    if any(group.unit == "%" for group in census.groups):
        return Reading("DOUBLE", f"TRY_CAST({text} || 'e-2' AS DOUBLE)", shown)
    kind = _type(engine, census, text, mark or ".")
    if kind is None:
        return _doubt(census.groups[0], "is among integers too long to be kept exactly", Cure.TEXT)
    return Reading(kind, f"TRY_CAST({text} AS {kind})", shown)


def _stray(census: Census) -> Doubt | None:
    strays = census.lacking(NUMBERS)
    return _doubt(strays[0], "is not a number, unlike the rest of the column", Cure.VALUE) if strays else None


def _mixed_units(census: Census) -> Doubt | None:
    units = {group.unit for group in census.groups}
    if len(units - {""}) > 1 or units == {"", "%"}:
        usual = max(census.groups, key=lambda group: group.rows)
        odd = next(group for group in census.groups if group.unit != usual.unit)
        return _doubt(odd, f"is not in the same unit as {usual.example!r}", Cure.TEXT)
    return None


def _mixed_marks(census: Census) -> Doubt | None:
    points, commas = census.having({"point"}), census.having({"comma"})
    if points and commas:
        odd, usual = sorted((commas, points), key=rows_in)
        return _doubt(odd[0], f"does not have the same decimal mark as {usual[0].example!r}", Cure.VALUE)
    return None


def _normalised(census: Census, decimal: str) -> str:
    if decimal == "." and all(group.plain for group in census.groups):
        return census.present
    separators = GROUP_MARKS + ("," if decimal == "." else ".")
    return f"translate({bare_number(census.present)}, {literal(decimal + separators)}, '.')"


def _type(engine: DuckDBEngine, census: Census, text: str, decimal: str) -> str | None:
    """The narrowest type that holds every value. None for integers that no type holds exactly."""
    if not census.lacking({"integer"}):
        return "BIGINT"
    # 1,234,567 shows the decimal mark without having one, so a grouped number must be looked at.
    plain_points = decimal == "." and any(group.plain for group in census.having({"point", "point?"}))
    if census.having({"float"}) or plain_points or _has(engine, census, f"regexp_matches({text}, '[.eE]')"):
        return "DOUBLE"
    kinds = ("BIGINT", "HUGEINT")
    return next((k for k in kinds if not _has(engine, census, f"TRY_CAST({text} AS {k}) IS NULL")), None)


def _has(engine: DuckDBEngine, census: Census, condition: str) -> bool:
    where = f"{census.present} IS NOT NULL AND {condition}"
    return bool(engine.rows(f"SELECT 1 FROM {census.source} WHERE {where} LIMIT 1"))


def _doubt(group: Group, reason: str, cure: Cure) -> Doubt:
    return Doubt(group.position, group.example, reason, cure)
