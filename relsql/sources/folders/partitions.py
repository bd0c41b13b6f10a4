"""Read partition values from `column=value` folder names, and infer their types."""

import re
from collections.abc import Iterable
from datetime import datetime
from urllib.parse import unquote

from relsql.sources.folders.file_set import Values

_NULLS = ("__HIVE_DEFAULT_PARTITION__", "NULL")
_WHOLE = r"-?(0|[1-9][0-9]*)"
# An exponent needs a point or a sign, since 12e4 is more likely a hexadecimal code than a number.
_NUMBER = rf"(?i){_WHOLE}(\.[0-9]+(e[-+]?[0-9]+)?|e[-+][0-9]+)?|nan|-?inf(inity)?"
_DATE = r"[0-9]{4}-[0-9]{2}-[0-9]{2}"
_TIME = r"[ T][0-9]{2}:[0-9]{2}:[0-9]{2}(\.[0-9]+)?"
_DATE_TYPES = {
    "DATE": _DATE,
    "TIMESTAMP": f"{_DATE}({_TIME})?",
    "TIMESTAMP WITH TIME ZONE": f"{_DATE}{_TIME}(Z|[-+][0-9]{{2}}(:?[0-9]{{2}})?)",
}


def folder_value(folder_name: str) -> Values:
    """The partition value in a folder's name, if it has one.

    >>> folder_value("city=New%20York"), folder_value("city=__HIVE_DEFAULT_PARTITION__"), folder_value("x")
    ({'city': 'New York'}, {'city': None}, {})
    """
    name, equals, value = folder_name.partition("=")
    if not name or not equals:
        return {}
    return {_unescaped(name): None if value in _NULLS else _unescaped(value)}


def inferred_type(values: Iterable[str | None]) -> str:
    """DuckDB's type for a partition column. It is text unless another type keeps all values apart.

    >>> [inferred_type(each) for each in (["7", None], ["0.25", "1"], ["007", "7"], ["1.1", "1.10"])]
    ['BIGINT', 'DOUBLE', 'VARCHAR', 'VARCHAR']
    """
    texts = {value for value in values if value}
    if not texts:
        return "VARCHAR"
    if _all_match(_WHOLE, texts):
        return "BIGINT" if all(-(2**63) <= int(text) < 2**63 for text in texts) else "VARCHAR"
    if _all_match(_NUMBER, texts) and any(text[-1].isdigit() for text in texts):
        spellings = {text.removesuffix(".0") for text in texts}  # 1 and 1.0 are one value, written two ways
        return "DOUBLE" if len(set(map(float, texts))) == len(spellings) else "VARCHAR"
    for date_type, pattern in _DATE_TYPES.items():
        if _all_match(pattern, texts) and all(map(_is_real_date, texts)):
            return date_type
    return "VARCHAR"


def _unescaped(text: str) -> str:
    """Decode %XX escapes. Text whose escapes are not UTF-8 was not escaped, and stays as it is."""
    try:
        return unquote(text, errors="strict")
    except UnicodeDecodeError:
        return text


def _all_match(pattern: str, texts: Iterable[str]) -> bool:
    return all(re.fullmatch(pattern, text) for text in texts)


def _is_real_date(text: str) -> bool:
    try:
        datetime.fromisoformat(text)
    except ValueError:
        return False
    return True
