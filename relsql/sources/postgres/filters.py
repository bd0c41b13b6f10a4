"""Write a query's comparisons as PostgreSQL's SQL, where that is sure to keep every row that DuckDB keeps."""

import re
from contextlib import suppress
from datetime import date, datetime
from decimal import Decimal

from relsql.engines.needs import Comparison
from relsql.names import literal
from relsql.sources.postgres.schema import Field
from relsql.sources.postgres.types import INTEGERS, MOMENTS

_DOUBLE_DIGITS = 15  # a number with this many digits becomes the same double in both databases
_FLOAT_DIGITS = 7  # a whole number with this many digits is exact as a real
_MOMENT = re.compile(r"\d{4}-\d\d-\d\d( \d\d:\d\d:\d\d)?", re.ASCII)
_UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")
_TEXTS = ("text", "varchar", "bpchar")


def condition(column: str, field: Field, comparison: Comparison, in_utc: bool) -> str | None:
    """The comparison as a condition on `column`, which holds `field`. None if PostgreSQL might differ.

    `in_utc` says that DuckDB's time zone is known to be UTC.
    """
    operator = comparison.operator
    if field.depth or field.refusal:
        return None
    if operator == "IS NOT NULL":
        return f"{column} IS NOT NULL" if field.base else None  # a row with one NULL field would fail it
    is_equality = operator in ("=", "IN")
    if field.base in _TEXTS or (field.base == "enum" and (is_equality or operator == "<>")):
        # Equal bytes are equal under any collation, and the column's own lets the server use an index.
        column += "::text" if is_equality else '::text COLLATE "C"'
        constants = [_text(value) for value in comparison.values]
    else:
        constants = [_constant(field, value, in_utc) for value in comparison.values]
    if not constants or None in constants:
        return None
    return f"{column} {operator} ({', '.join(filter(None, constants))})"


def _text(value: object) -> str | None:
    """Only ASCII exists in every encoding that a server may have, and sorts alike in all of them."""
    return literal(value) if isinstance(value, str) and value.isascii() and "\0" not in value else None


def _constant(field: Field, value: object, in_utc: bool) -> str | None:
    if isinstance(value, bool):
        return str(value) if field.base == "bool" else None
    if isinstance(value, int | Decimal):
        return _number(field, Decimal(value))
    text = value.isoformat() if isinstance(value, date) else str(value)
    if field.base == "uuid" and _UUID.fullmatch(text):
        return f"'{text}'::uuid"
    if field.base in MOMENTS and (moment := _MOMENT.fullmatch(text)):
        with suppress(ValueError):
            datetime.fromisoformat(text)
            if field.base == "timestamptz":
                return f"'{text}{'' if moment[1] else ' 00:00'}+00'::timestamptz" if in_utc else None
            return None if field.base == "date" and moment[1] else f"'{text}'::{field.base}"
    return None


def _number(field: Field, number: Decimal) -> str | None:
    text = f"{number:f}"
    digits = sum(map(str.isdigit, text))
    if field.base == "float4":  # DuckDB rounds the constant to a real, and PostgreSQL does not
        is_sure = "." not in text and digits <= _FLOAT_DIGITS
    else:
        is_sure = field.base in INTEGERS or (field.base in ("numeric", "float8") and digits <= _DOUBLE_DIGITS)
    return text if is_sure else None
