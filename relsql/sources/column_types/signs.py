"""What is written around a number: a currency, a percent sign, and accountants' ways to write a sign."""

from relsql.names import literal

# Currencies whose users write a decimal point, so that the comma in $90,000 groups thousands.
POINT_CURRENCIES = frozenset(
    {"$", "US$", "A$", "AU$", "C$", "CA$", "NZ$", "HK$", "S$", "NT$", "MX$", "£", "¥", "￥", "CN¥", "JP¥"}
    | {"円", "元", "₹", "Rs.", "Rs", "₩", "₪", "₱", "₦", "฿"}
    | {"USD", "GBP", "JPY", "CNY", "INR", "AUD", "CAD", "NZD", "HKD", "SGD", "KRW", "MXN"}
)
# A code needs a space beside the number, since CAD101 is more likely a name than an amount.
_CODES = "USD|EUR|GBP|JPY|CNY|CHF|INR|AUD|CAD|NZD|HKD|SGD|KRW|MXN|BRL|SEK|NOK|DKK|PLN|CZK|HUF|RUB|TRY|ZAR"
_SYMBOLS = r"[A-Z]{0,2}\$|(?:CN|JP)¥|[$¢-¥฿₠-₿￥]|Rs\.?|kr\.?|zł|Kč|円|元"
_BEFORE = f"{_SYMBOLS}|%|(?:{_CODES}) "
_AFTER = f"{_SYMBOLS}|%| (?:{_CODES})"
_DASHES, _SPACES = "−–", "\xa0\u202f\u2009"

UNIT = f"{_SYMBOLS}|%|{_CODES}"
"""The pattern of a currency or a percent sign, for DuckDB and for Python."""
DECORATED = rf"[\PLe]*(?:{UNIT})[\PLe]*|.*[{_DASHES}{_SPACES}].*|\(.*\)|.*[- ]|-? .*"
"""A pattern that matches every value of which `bare_number` makes a number, other than by leaving it be."""

_RESPELLINGS = (
    (f"^(?:(?:{_BEFORE}) *-|- *(?:{_AFTER}))$", "0"),  # the accounting format writes zero as $ -
    (f"^([-+( ]*)(?:{_BEFORE}) *| *(?:{_AFTER})([-) ]*)$", r"\1\2"),
    (r"(\d[.,])--?$", r"\1"),  # 12,- is a whole amount, and not negative
    (r"^\( *([.,]?\d.*?) *\)$|^(\d.*?) *-$|^- +", r"-\1\2"),
)


def bare_number(value: str) -> str:
    """Build SQL that strips a currency or percent sign, and respells (5), 5- and −5 as -5."""
    sql = f"translate({value}, '{_DASHES}{_SPACES}', '{'-' * len(_DASHES)}{' ' * len(_SPACES)}')"
    sql = f"trim({sql})"
    for pattern, replacement in _RESPELLINGS:
        sql = f"regexp_replace({sql}, {literal(pattern)}, {literal(replacement)})"
    return sql
