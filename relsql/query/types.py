"""Classify SQL types as features, and convert join keys of two types to a common one."""

import re
from collections.abc import Callable

from relsql.names import literal
from relsql.query.spec import FeatureKind

UNCOLLATED = "decode(encode({}))"
"""A pattern that removes the collation of the text substituted for `{}`."""
_COLLATORS = {"nocase": "lower", "noaccent": "strip_accents", "nfc": "nfc_normalize"}
_INTEGER = re.compile(r"U?(TINYINT|SMALLINT|INTEGER|BIGINT|HUGEINT)")
_NUMBER = re.compile(rf'{_INTEGER.pattern}|FLOAT|DOUBLE|BIGNUM|DECIMAL\(.*\)|"?NULL"?')
_TIME = re.compile(r"DATE|INTERVAL|TIME(STAMP)?(_\w+| WITH TIME ZONE)?")
_TEXT = re.compile(r"VARCHAR( COLLATE .*)?|ENUM\(.*\)", re.DOTALL)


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
        return "category", "CAST({} AS TEXT)"
    return None, "{}"


def is_number(sql_type: str) -> bool:
    return bool(_NUMBER.fullmatch(sql_type))


def is_integer(sql_type: str) -> bool:
    return bool(_INTEGER.fullmatch(sql_type))


def is_text(sql_type: str) -> bool:
    return bool(_TEXT.fullmatch(sql_type))


def comparable(left: str, right: str) -> bool:
    """Whether the two types are equal, or are both numbers, both times or both text."""
    return left == right or any(
        kind.fullmatch(left) and kind.fullmatch(right) for kind in (_NUMBER, _TIME, _TEXT)
    )


def key_pattern(left: str, right: str, supertype: Callable[[str, str], str]) -> str:
    """The pattern to apply to join keys of types `left` and `right`, so that GROUP BY agrees with `=`.

    Without it '7' and '07' would be two groups, and both would match the integer 7. `supertype` gives the
    type in which the engine compares two others.

    >>> key_pattern("VARCHAR", "INTEGER", supertype=lambda left, right: "DOUBLE")
    'CAST({} AS INTEGER)'
    """
    if collation := left.partition(" COLLATE ")[2] or right.partition(" COLLATE ")[2]:
        return _collation_key(collation)
    if left == right or (_INTEGER.fullmatch(left) and _INTEGER.fullmatch(right)):
        return "{}"
    others = [each for each in (left, right) if not _TEXT.fullmatch(each)]
    if len(others) == 2:
        common = supertype(left, right)
    elif others:
        common = others[0]  # DuckDB converts text to the other key's type
    else:
        common = "TEXT"
    return f"CAST({{}} AS {common})"


def _collation_key(collation: str) -> str:
    """SQL, with {} for a text, that is equal for two texts just when the collation calls them equal.

    It stands in for COLLATE, which DuckDB 1.5 ignores in some of the sampler's joins.
    """
    pattern = "CAST({} AS TEXT)"
    for name in collation.replace('"', "").lower().split("."):
        if name in _COLLATORS:
            pattern = f"{_COLLATORS[name]}({pattern})"
        elif name not in ("c", "posix", "binary"):
            pattern = f"icu_sort_key({pattern}, {literal(name)})"
    return UNCOLLATED.replace("{}", pattern)
