"""What a column's name says: whether it is a key, and of which table."""

import re
from collections.abc import Sequence
from functools import cache

_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[^\W\d_A-Z]+|\d+")
_KEY_WORDS = frozenset(
    {"id", "key", "code", "no", "nr", "nbr", "num", "number", "uuid", "guid", "sku", "pk", "fk", "sk", "ref"}
)
_GLUED = re.compile(r"(.{3,}?)(id|key|code|num|number)")
_ORDINARY = re.compile(
    r".*(paid|valid|acid|bid|grid|humid|liquid|fluid|solid|lipid|rapid|hybrid|oid|covid|rigid|pyramid|"
    r"turkey|monkey|donkey|hockey|whiskey|jockey|platinum|aluminum|medicaid)"
)
# Labels written in digits, and what data frames and spreadsheets call a row's position.
_LABEL = re.compile(
    r"(.* )?(zip|postcode|phone|fax|ssn|isbn|ean|upc|fips)|id .*|"
    r"index|idx|row|row ?names?|unnamed \d+|index level \d+|level 0|"
)
# Two tables may well both have one of these, each with its own meaning.
_GENERIC = re.compile(
    r"id|uuid|guid|pk|code|no|nr|num|number|ref|rowid|rowguid|rownum|rownumber|index|name|title|label|type|"
    r"kind|status|description|comments?|notes?|value|text|date|time|year|month|day|address|phone(number)?|"
    r"(zip|post|postal|status|type)code|url|parentid|externalid"
)


def words(name: str) -> list[str]:
    """`customerID`, `Customer Id` and `customerid` are all ["customer", "id"]."""
    found = [word.lower() for word in _WORD.findall(name)]
    if found and not _ORDINARY.fullmatch(found[-1]) and (glued := _GLUED.fullmatch(found[-1])):
        return [*found[:-1], *glued.groups()]
    return found


def unprefixed(columns: Sequence[str]) -> list[str]:
    """Without a short prefix that all of a table's columns carry, as TPC-H's `l_` is."""
    prefixes = {name.lower().partition("_")[0] if "_" in name else "" for name in columns}
    prefix = prefixes.pop()
    if prefixes or len(columns) < 2 or not 1 <= len(prefix) <= 3:
        return list(columns)
    return [name[len(prefix) + 1 :] for name in columns]


def is_key(name: str) -> bool:
    found = words(name)
    if len(found) > 1 and found[-1].isdigit():
        found.pop()
    return bool(found) and (found[-1] in _KEY_WORDS or (len(found) > 1 and found[0] in ("id", "fk")))


def is_label(name: str) -> bool:
    """Whether numbers under this name identify and do not measure."""
    return is_key(name) or (name.isascii() and bool(_LABEL.fullmatch(" ".join(words(name)))))


def is_generic(name: str) -> bool:
    return bool(_GENERIC.fullmatch(spelling(name)))


def spelling(name: str) -> str:
    """The same for all ways to write one name."""
    return "".join(words(name)) or name


def refers_to(column: str, table: str, roles: bool = False) -> bool:
    """As `customer_id` does to `customers`. With `roles`, `billing_customer_id` does too."""
    stem = [word for word in words(column) if word not in _KEY_WORDS]
    starts = range(len(stem) if roles else min(len(stem), 1))
    return any("".join(stem[start:]) in _singulars(table) for start in starts)


def is_one_of(column: str, tables: Sequence[str]) -> bool:
    """As `store` is one of `stores`. But `sales` beside a table of sales is a number of them."""
    return any(spelling(column) in _singulars(table) - {spelling(table)} for table in tables)


@cache
def _singulars(table: str) -> set[str]:
    name = "".join(word for word in words(table) if word not in ("dim", "tbl", "stg", "raw"))
    endings = {"s": "", "es": "", "ies": "y", "people": "person"}
    return {name, *(name.removesuffix(old) + new for old, new in endings.items() if name.endswith(old))}
