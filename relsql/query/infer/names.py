"""Guess from a column's name whether it is a key, and which table it refers to."""

import re
from collections.abc import Sequence
from functools import cache

_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[^\W\d_A-Z]+|\d+")
_LONGEST_PREFIX = 3  # letters: a table's abbreviation, as in ps_partkey. A longer prefix is a real word.
_KEY_WORDS = frozenset(
    {"id", "key", "code", "no", "nr", "nbr", "num", "number", "uuid", "guid", "sku", "pk", "fk", "sk", "ref"}
)
_COUNTER_WORDS = frozenset({"no", "nr", "nbr", "num", "number"})
_PROSE_WORDS = frozenset(
    {"comment", "comments", "description", "note", "notes", "address", "email", "phone", "url", "password"}
)
# A key word at the end of another word, as in "customerid". _ORDINARY lists words that only look that way.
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
    """Split a name into lower-case words, however they are joined.

    >>> words("customerID"), words("Customer Id"), words("customerid")
    (['customer', 'id'], ['customer', 'id'], ['customer', 'id'])
    """
    found = [word.lower() for word in _WORD.findall(name)]
    if found and not _ORDINARY.fullmatch(found[-1]) and (glued := _GLUED.fullmatch(found[-1])):
        return [*found[:-1], *glued.groups()]
    return found


def unprefixed(columns: Sequence[str]) -> list[str]:
    """A table's column names without a short prefix that all of them carry.

    >>> unprefixed(["l_orderkey", "l_tax"])
    ['orderkey', 'tax']
    """
    prefixes = {name.lower().partition("_")[0] if "_" in name else "" for name in columns}
    prefix = prefixes.pop()
    if prefixes or len(columns) < 2 or not 1 <= len(prefix) <= _LONGEST_PREFIX:
        return list(columns)
    return [name[len(prefix) + 1 :] for name in columns]


def is_key(name: str) -> bool:
    """Whether the name looks like a key's, as `order_id`, `sku` and `fk_store` do."""
    found = words(name)
    if len(found) > 1 and found[-1].isdigit():
        found.pop()
    return bool(found) and (found[-1] in _KEY_WORDS or (len(found) > 1 and found[0] in ("id", "fk")))


def is_label(name: str) -> bool:
    """Whether numbers in a column of this name identify something, as a key or a zip code does."""
    return is_key(name) or (name.isascii() and bool(_LABEL.fullmatch(" ".join(words(name)))))


def is_reference(name: str) -> bool:
    """Whether the name says that the column points at a row, as `user_id` and `created_by` do.

    A name such as `line_no` does not: it is as likely to count within a group.
    """
    found = words(name)
    return found[-1:] == ["by"] or (is_key(name) and found[-1] not in _COUNTER_WORDS)


def is_prose(name: str) -> bool:
    """Whether text in a column of this name is free text or a contact detail, and so not a category."""
    return bool(_PROSE_WORDS.intersection(words(name)))


def is_generic(name: str) -> bool:
    """Whether the name is so common, as `id` and `status` are, that sharing it suggests no join."""
    return bool(_GENERIC.fullmatch(normalised(name)))


def normalised(name: str) -> str:
    """The name without case or separators, so that `Customer_ID` and `customerId` compare equal."""
    return "".join(words(name)) or name


def refers_to(column: str, table: str, roles: bool = False) -> bool:
    """Whether a column is named after a table. With `roles`, other words may come first.

    >>> refers_to("customer_id", "customers"), refers_to("billing_customer_id", "customers")
    (True, False)
    >>> refers_to("billing_customer_id", "customers", roles=True)
    True
    """
    stem = [word for word in words(column) if word not in _KEY_WORDS]
    starts = range(len(stem) if roles else min(len(stem), 1))
    return any("".join(stem[start:]) in _singulars(table) for start in starts)


def role(column: str) -> str:
    """The part that a reference plays, which is its name without a word such as `id`.

    >>> role("payer_id"), role("origin"), role("id")
    ('payer', 'origin', 'id')
    """
    return "_".join(word for word in words(column) if word not in _KEY_WORDS) or column


def is_one_of(column: str, tables: Sequence[str]) -> bool:
    """Whether a column's name is the singular of a table's name, as `store` is of `stores`.

    The table's own name does not count: a column `sales` beside a table `sales` is an amount, not a key.
    """
    return any(normalised(column) in _singulars(table) - {normalised(table)} for table in tables)


@cache
def _singulars(table: str) -> set[str]:
    """The table's name and its possible singular forms, without warehouse affixes such as `dim`."""
    name = "".join(word for word in words(table) if word not in ("dim", "tbl", "stg", "raw"))
    endings = {"s": "", "es": "", "ies": "y", "people": "person"}
    return {name, *(name.removesuffix(old) + new for old, new in endings.items() if name.endswith(old))}
