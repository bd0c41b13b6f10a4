"""Fetch a DuckDB result as numpy arrays, without rounding wide integers and decimals."""

import re
from decimal import Decimal

import duckdb
import numpy as np

from relsql.names import fold

_WIDE = re.compile(r"U?HUGEINT|BIGNUM|DECIMAL\((?:1[6-9]|[23]\d),(?P<scale>\d+)\)")
"""The number types with more digits than a double holds."""
_EXACT_DIGITS = 15  # every number of so many digits has a double of its own, which prints as that number
_EXACT_INTEGERS = 2**53


def fetch_arrays(result: duckdb.DuckDBPyRelation) -> dict[str, np.ndarray]:
    """An array for each column, by its name in lower case, since a connection may fold names to upper case.

    DuckDB itself would give every wide number as a double, so that different keys would look the same.
    """
    names, types = [fold(name) for name in result.columns], [str(kind) for kind in result.types]
    stored = [f"#{place}" for place in range(1, len(types) + 1)]
    fetched = [_fetched(column, kind) for column, kind in zip(stored, types, strict=True)]
    if fetched != stored:
        result = result.project(", ".join(f"{item} AS c{place}" for place, item in enumerate(fetched)))
    columns = result.fetchnumpy().values()
    return {name: _restored(column, kind) for name, kind, column in zip(names, types, columns, strict=True)}


def _fetched(column: str, sql_type: str) -> str:
    """The SQL that fetches a column with all of its digits. A struct's fields arrive as Python's values.

    An ENUM is fetched as text, since DuckDB would otherwise need pandas, and give NaN for NULL.
    """
    if _WIDE.fullmatch(sql_type) or (sql_type.startswith("ENUM") and sql_type.endswith(")")):
        return f"CAST({column} AS TEXT)"
    return (
        f"CASE WHEN {column} IS NOT NULL THEN {{'value': {column}}} END"
        if _is_lossy_list(sql_type)
        else column
    )


def _is_lossy_list(sql_type: str) -> bool:
    """Whether the type is a list of wide whole numbers, or of an ENUM, which would arrive as its codes."""
    if sql_type.startswith("ENUM"):
        return sql_type.endswith("]")
    element = _WIDE.match(sql_type)
    return bool(element and sql_type.endswith("]") and not int(element["scale"] or 0))


def _restored(column: np.ndarray, sql_type: str) -> np.ndarray:
    """The values of a column that was fetched as `_fetched` says."""
    wide = _WIDE.fullmatch(sql_type)
    if not wide and not _is_lossy_list(sql_type):
        return column
    missing = np.ma.getmaskarray(column)
    present = np.ma.getdata(column)[~missing]
    if wide:
        present = _numbers(present, int(wide["scale"] or 0))
    else:
        present = np.fromiter((struct["value"] for struct in present), dtype=object)
    values = np.zeros(len(column), dtype=present.dtype)
    values[~missing] = present
    return np.ma.array(values, mask=missing) if missing.any() else values


def _numbers(texts: np.ndarray, scale: int) -> np.ndarray:
    """Numbers with `scale` digits after the point: doubles if those keep every digit, and else objects."""
    doubles = texts.astype(float)
    if not scale:
        exact = (abs(doubles) < _EXACT_INTEGERS).all()
        return doubles if exact else np.array([int(text) for text in texts], dtype=object)
    doubtful = abs(doubles) >= 10.0 ** (_EXACT_DIGITS - scale)
    if all(Decimal(repr(float(text))) == Decimal(text) for text in texts[doubtful]):
        return doubles
    return np.array([Decimal(text) for text in texts], dtype=object)
