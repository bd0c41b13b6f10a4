"""Choose the DuckDB type of a PostgreSQL column, and the form in which its values travel."""

from dataclasses import dataclass
from decimal import Decimal

from relsql.names import literal
from relsql.sources.postgres.schema import Field

_DECIMAL_DIGITS = 38  # the most that DuckDB's DECIMAL holds
_BIGINT_DIGITS = 18

INTEGERS = {"int2": "SMALLINT", "int4": "INTEGER", "int8": "BIGINT"}
_AS_THEY_ARE = INTEGERS | {
    "bool": "BOOLEAN",
    "float4": "FLOAT",
    "float8": "DOUBLE",
    "bytea": "BLOB",
    "time": "TIME",
    "interval": "INTERVAL",
}
_THROUGH_TEXT = dict.fromkeys(("text", "varchar", "bpchar", "name", "char", "inet", "cidr"), "VARCHAR") | {
    "macaddr": "VARCHAR",
    "citext": "VARCHAR COLLATE nocase",
    "uuid": "UUID",
    "json": "JSON",
    "jsonb": "JSON",
    "timetz": "TIME WITH TIME ZONE",
}
MOMENTS = {"date": "DATE", "timestamp": "TIMESTAMP", "timestamptz": "TIMESTAMP WITH TIME ZONE"}
# The driver turns an infinite date into a wrong finite one, so the infinities travel as two remote dates.
_SEND_MOMENT = (
    "CASE {0} WHEN 'infinity' THEN '290000-01-01 00:00+00' "
    "WHEN '-infinity' THEN '4713-01-01 00:00+00 BC' ELSE {0} END"
)
_RECEIVE_MOMENT = (
    "CASE {0} WHEN '290000-01-01 00:00:00+00' THEN 'infinity' "
    "WHEN '4713-01-01 (BC) 00:00:00+00' THEN '-infinity' ELSE {0} END"
)


@dataclass(frozen=True)
class Transfer:
    """A DuckDB type, and patterns with {0} for a value: PostgreSQL's to send it, and DuckDB's to read it."""

    type: str
    send: str = "{0}::text"
    receive: str = "{0}"


AS_TEXT = Transfer("VARCHAR")
"""For a type that DuckDB lacks. Its text can be a join key, or be parsed by the query."""


def transfer(field: Field) -> Transfer | None:
    """How to copy a column that `is_measured` is false for. None if DuckDB has no type with its meaning."""
    base = field.base
    if field.depth:
        return _array(base) if field.depth == 1 else None
    if base in _AS_THEY_ARE:
        return Transfer(_AS_THEY_ARE[base], f"{{0}}::{base}")
    if base in MOMENTS:
        send = _SEND_MOMENT.replace("{0}", f"{{0}}::{base}")
        return Transfer(MOMENTS[base], send, _RECEIVE_MOMENT)
    if base == "numeric":
        return _numeric("DECIMAL({},{})".format(*_declared_digits(field)))
    if base == "enum":
        return Transfer(f"ENUM({', '.join(map(literal, field.labels))})" if field.labels else "VARCHAR")
    if base == "oid":
        return Transfer("BIGINT", "{0}::int8")
    if base in ("vector", "halfvec"):
        return _array("float4")
    return Transfer(_THROUGH_TEXT[base]) if base in _THROUGH_TEXT else None


def is_measured(field: Field) -> bool:
    """Whether the column holds exact numbers whose declaration fits no DECIMAL, so that its values decide."""
    if field.depth or field.base not in ("numeric", "money"):
        return False
    precision, scale = _declared_digits(field)
    return field.modifier < 0 or not scale <= precision <= _DECIMAL_DIGITS


def measured_transfer(largest: Decimal, scale: int) -> Transfer:
    """How to copy numbers up to `largest` in magnitude, with up to `scale` digits after the point.

    The type is DOUBLE only if no exact type holds them.
    """
    digits = max(largest.adjusted() + 1, 0) + scale
    if largest.is_infinite() or (scale and digits > _DECIMAL_DIGITS):
        return _numeric("DOUBLE")
    if digits > _DECIMAL_DIGITS:
        return _numeric("BIGNUM")
    return _numeric(f"DECIMAL({_DECIMAL_DIGITS},{scale})" if scale or digits > _BIGINT_DIGITS else "BIGINT")


def _numeric(sql_type: str) -> Transfer:
    """The server writes a NUMERIC as text several times faster than the driver. No exact type has NaN."""
    return Transfer(sql_type, "{0}::numeric::text", "nullif({0}, 'NaN')")


def _declared_digits(field: Field) -> tuple[int, int]:
    """The precision and scale of a NUMERIC. A negative scale comes out as a very large one."""
    return divmod(field.modifier - 4, 2**16)


def _array(element: str) -> Transfer | None:
    element = "float8" if element == "numeric" else element
    if element in (*INTEGERS, "bool", "float4", "float8"):
        return Transfer(f"{_AS_THEY_ARE[element]}[]", f"{{0}}::{element}[]")
    return Transfer("VARCHAR[]", "{0}::text[]") if element in ("text", "varchar", "enum", "uuid") else None
