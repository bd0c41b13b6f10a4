"""Translate the types in the JSON schemas of Delta Lake and Iceberg, which are much alike, into DuckDB's."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from relsql.names import quoted

_SHARED = {
    "boolean": "BOOLEAN",
    "long": "BIGINT",
    "float": "FLOAT",
    "double": "DOUBLE",
    "string": "VARCHAR",
    "binary": "BLOB",
    "date": "DATE",
}
DELTA = _SHARED | {
    "byte": "TINYINT",
    "short": "SMALLINT",
    "integer": "INTEGER",
    "void": "INTEGER",
    "timestamp": "TIMESTAMP WITH TIME ZONE",
    "timestamp_ntz": "TIMESTAMP",
}
ICEBERG = _SHARED | {
    "int": "INTEGER",
    "unknown": "INTEGER",
    "fixed": "BLOB",
    "uuid": "UUID",
    "time": "TIME",
    "timestamp": "TIMESTAMP",
    "timestamp_ns": "TIMESTAMP_NS",
    "timestamptz": "TIMESTAMP WITH TIME ZONE",
    "timestamptz_ns": "TIMESTAMP WITH TIME ZONE",
}


def duckdb_type(declared: Any, primitives: Mapping[str, str]) -> str | None:
    """DuckDB's name for a declared type, or None if it has none. `primitives` is DELTA or ICEBERG.

    >>> duckdb_type({"type": "list", "element": "decimal(9, 2)"}, ICEBERG)
    'DECIMAL(9,2)[]'
    """
    if isinstance(declared, str):
        if decimal := re.fullmatch(r"decimal\( *(\d+), *(\d+) *\)", declared):
            return f"DECIMAL({decimal[1]},{decimal[2]})"
        return primitives.get(declared.partition("[")[0])
    inner = [duckdb_type(each, primitives) for each in _inner_types(declared)]
    if not inner or None in inner:
        return None
    if declared["type"] == "struct":
        fields = zip(declared["fields"], inner, strict=True)
        return "STRUCT(" + ", ".join(f"{quoted(field['name'])} {kind}" for field, kind in fields) + ")"
    return f"MAP({inner[0]}, {inner[1]})" if declared["type"] == "map" else f"{inner[0]}[]"


def nested_fields(declared: Any) -> Iterator[dict[str, Any]]:
    """Yield the fields of every struct in a declared type, at any depth."""
    if not isinstance(declared, str):
        yield from declared.get("fields", ())
        for inner in _inner_types(declared):
            yield from nested_fields(inner)


def _inner_types(declared: dict[str, Any]) -> list[Any]:
    """The types of a struct's fields, of a list's elements, or of a map's keys and values."""
    if declared["type"] == "struct":
        return [field["type"] for field in declared["fields"]]
    keys = ("element", "elementType", "key", "keyType", "value", "valueType")
    return [declared[key] for key in keys if key in declared]
