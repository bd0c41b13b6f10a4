"""Classify SQL types as features, and convert join keys of two types to a common one."""

import re
from collections.abc import Callable

from relsql.names import quoted
from relsql.query.spec import FeatureKind

_COLLATORS = {"nocase": "lower", "noaccent": "strip_accents", "nfc": "nfc_normalize"}
_INTEGER = re.compile(r"U?(TINYINT|SMALLINT|INTEGER|BIGINT|HUGEINT)")
_DECIMAL = re.compile(r"DECIMAL\((\d+),(\d+)\)")
_NUMBER = re.compile(rf'{_INTEGER.pattern}|FLOAT|DOUBLE|BIGNUM|DECIMAL\(.*\)|"?NULL"?')
_TIME = re.compile(r"DATE|INTERVAL|TIME(STAMP)?((TZ)?_\w+| WITH TIME ZONE)?")
_TEXT = re.compile(r"VARCHAR( COLLATE .*)?|ENUM\(.*\)", re.DOTALL)
_ARRAY = re.compile(r"(?P<element>.*)\[(?P<length>\d*)\]", re.DOTALL)


def feature_kind(sql_type: str) -> tuple[FeatureKind | None, str]:
    """The kind of feature that a type gives, and the pattern that converts a value to a DOUBLE or to text.

    >>> feature_kind("DATE")
    ('number', 'CAST(epoch({}) AS DOUBLE)')
    """
    if _NUMBER.fullmatch(sql_type) or sql_type == "BOOLEAN":
        return "number", "CAST({} AS DOUBLE)"
    if _TIME.fullmatch(sql_type):
        return "number", "CAST(epoch({}) AS DOUBLE)"
    if _TEXT.fullmatch(sql_type) or sql_type == "UUID":
        # Under the column's collation or the connection's default, 'a' and 'A' might be one category.
        return "category", "(CAST({} AS TEXT) COLLATE c)"
    return None, "{}"


def numeric_element(sql_type: str) -> str | None:
    """The type of the elements, if this is a list or an array of numbers or booleans.

    >>> [numeric_element(each) for each in ("FLOAT[3]", "DECIMAL(4,1)[]", "FLOAT[][]", "VARCHAR[]")]
    ['FLOAT', 'DECIMAL(4,1)', None, None]
    """
    array = _ARRAY.fullmatch(sql_type)
    return (
        array["element"] if array and (is_number(array["element"]) or array["element"] == "BOOLEAN") else None
    )


def fixed_length(sql_type: str) -> int | None:
    """The length that an array's type states. A list's type states none."""
    array = _ARRAY.fullmatch(sql_type)
    return int(array["length"]) if array and array["length"] else None


def is_number(sql_type: str) -> bool:
    return bool(_NUMBER.fullmatch(sql_type))


def is_integer(sql_type: str) -> bool:
    return bool(_INTEGER.fullmatch(sql_type))


def is_whole(sql_type: str) -> bool:
    """Whether the type holds whole numbers only: an integer, or a DECIMAL with no digits after the point."""
    return is_integer(sql_type) or bool(_DECIMAL.fullmatch(sql_type) and not _scale(sql_type))


def is_text(sql_type: str) -> bool:
    return bool(_TEXT.fullmatch(sql_type))


def collation(sql_type: str) -> str:
    """The collation that a text type names, or the empty string."""
    return sql_type.partition(" COLLATE ")[2]


def comparable(left: str, right: str) -> bool:
    """Whether the two types are equal, or are both numbers, both times or both text."""
    return left == right or any(
        kind.fullmatch(left) and kind.fullmatch(right) for kind in (_NUMBER, _TIME, _TEXT)
    )


def key_pattern(left: str, right: str, supertype: Callable[[str, str], str], default_collation: str) -> str:
    """The pattern to apply to join keys of types `left` and `right`, so that GROUP BY agrees with `=`.

    Without it '7' and '07' would be two groups, and both would match the integer 7. `supertype` gives the
    type to which the engine converts two others, and `default_collation` applies to text that has none.

    >>> key_pattern("VARCHAR", "INTEGER", lambda left, right: "DOUBLE", default_collation="")
    'CAST({} AS INTEGER)'
    """
    others = [each for each in (left, right) if not _TEXT.fullmatch(each)]
    if not others:
        if left == right and left.startswith("ENUM"):
            return "{}"  # values of one ENUM are compared by position, under no collation
        if name := collation(left) or collation(right) or default_collation:
            return _collation_key(name)
    if left == right or all(is_integer(each) and each != "UHUGEINT" for each in (left, right)):
        return "{}"  # some integer type holds both keys, unless one is a UHUGEINT
    if any(each == "BOOLEAN" or (is_number(each) and each != "BIGNUM") for each in others):
        others = [each for each in others if each != "JSON"]  # beside a number, JSON is converted like text
    if len(others) < 2:
        common = others[0] if others else "TEXT"  # DuckDB converts text to the other key's type
    else:
        common = supertype(left, right)
        if decimal := _DECIMAL.fullmatch(common):
            # Where 38 digits are too few, the supertype drops digits after the point, but `=` keeps them.
            common = f"DECIMAL({decimal[1]},{max(_scale(left), _scale(right))})"
    return f"CAST({{}} AS {common})"


def _scale(sql_type: str) -> int:
    """How many digits a DECIMAL has after the point, and 0 for any other type."""
    decimal = _DECIMAL.fullmatch(sql_type)
    return int(decimal[2]) if decimal else 0


def _collation_key(collation: str) -> str:
    """A pattern that maps text to bytes that are equal exactly when the collation says so.

    COLLATE itself is not used, because DuckDB 1.5 ignores it in some of the joins that draw rows. The steps
    are in DuckDB's order: its own from last to first, and then a language's.
    """
    names = collation.replace('"', "").lower().split(".")
    functions = [_COLLATORS[name] for name in reversed(names) if name in _COLLATORS]
    languages = [name for name in names if name not in (*_COLLATORS, "c", "posix", "binary")]
    functions += [quoted(f"icu_collate_{name.removeprefix('icu_')}") for name in languages]
    pattern = "CAST({} AS TEXT)"
    for function in functions:
        pattern = f"{function}({pattern})"
    return f"encode({pattern})"
