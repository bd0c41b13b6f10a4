"""Recognise the row of units that instruments and laboratories put under a header, such as "s, kg, m/s"."""

import re
from collections.abc import Collection, Sequence

from relsql.sources.column_types.profile import MISSING

_METRIC = "[pnµμumcdhkKMGT]?(?:m|g|s|l|L|A|V|W|J|N|K|B|T|S|Hz|Pa|Wh|Ah|VA|Nm|eV|mol|bar|cal|Ω|ohm|bps|bit)"
_WORDS = (
    "%|‰|#|[$€£¥₹]|[°º] ?[cfnesw]?|deg(?:rees?)?[ _]?[cfk]?|c|f|celsius|fahrenheit|kelvin|rad|percent|pct"
    "|pp[mbt]|psu|psi|atm|mm ?hg|db[am]?|rpm|bpm|mp[hg]|km?ph|kn|kts?|knots|hp|lux|ntu|ha|acres?|cc|gal|kg|t"
    "|(?:kilo|centi|milli)?(?:met(?:er|re)|gram|lit(?:er|re)|second|watt|volt)s?|ton(?:ne)?s?|lbs?|oz|pounds"
    "|in|inch(?:es)?|ft|feet|yd|mi|miles|secs?|min(?:ute)?s?|h|hrs?|hours?|d|days?|weeks?|months?|y|yrs?|years?"
    "|usd|eur|gbp|chf|jpy|dollars|euros?|cents|thousands|millions|counts?|pcs|pieces|units?|persons|people"
    "|utc|gmt|date|time|text|(?:yyyy|yy|mm|dd|hh|ss|[-/.: ]){5,}"
)
_FACTOR = rf"(?:{_METRIC}|(?i:{_WORDS}))(?:\^?-?[1-4]|[⁻¹²³]+)?"
_UNIT = re.compile(rf"(?:1?/)?{_FACTOR}(?:(?: ?[/*·] ?| per | ){_FACTOR})*")
# Brackets mark any word as a unit. A number in brackets is an accountant's negative, or a typo in one.
_BRACKETED = re.compile(r"[(\[](?:1/)?(?![-$€£¥₹\s]*[.,]?\d).+[)\]]")
_NO_UNIT = re.compile(r"[-–—]*|[(\[][-–1]?[)\]]|(?i:units?:?)")
# Statistical offices mark a value that they withhold with a letter in brackets.
_WITHHELD = r"missing|unknown|blank|empty|redacted|withheld|suppressed|confidential|(?:not|no) \w+"
_IS_MISSING = re.compile(rf"[(\[]?(?:{MISSING}|{_WITHHELD})[)\]]?|(?-i:\([DXZ]\)|\[[cxz]\])", re.I)
_MARK = re.compile(r"[(\[]?[A-Z][)\]]?")


def are_units(
    cells: Sequence[str], header: Sequence[str], value_columns: Collection[int], nulls: Collection[str]
) -> bool:
    """Tell whether the row under a header gives the units of `value_columns`, which hold numbers or dates.

    A row of data must not pass, even with typos. So none of those cells may start like a number or mean
    "missing", and most must be known units. A single unit counts only if the row has no other words.

    >>> are_units(["", "kg", "m/s"], ["name", "mass", "speed"], {1, 2}, ())
    True
    >>> are_units(["Ann", "m"], ["name", "age"], {1}, ())
    False
    """
    # A name that is merged over both rows is repeated.
    said = {
        index: cell
        for index, (cell, name) in enumerate(zip(cells, header, strict=False))
        if cell != name and not _NO_UNIT.fullmatch(cell)
    }
    above_values = [cell for index, cell in said.items() if index in value_columns]
    if any(cell in nulls or _IS_MISSING.fullmatch(cell) for cell in above_values):
        return False
    unknown = [cell for cell in above_values if not _is_unit(cell)]
    known = len(above_values) - len(unknown)
    if known <= len(unknown) or any(re.match(r"\W*\d", cell) for cell in unknown):
        return False
    # One capital throughout is as likely a mark, such as T for a trace of rain.
    is_mark = len(set(above_values)) == 1 and _MARK.fullmatch(above_values[0])
    return (known > 1 and not is_mark) or all(map(_is_unit, said.values()))


def _is_unit(cell: str) -> bool:
    return bool(_UNIT.fullmatch(cell) or _BRACKETED.fullmatch(cell))
