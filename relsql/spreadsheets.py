"""Text in CSV output that a spreadsheet would run as a formula: how it is found, escaped and warned of."""

import logging
import re
from collections.abc import Sequence

from relsql.errors import short_list

log = logging.getLogger("relsql")

# A tab or a carriage return counts too, because some spreadsheets skip it and run what follows.
_FORMULA = re.compile(r"^[-=+@\t\r]")


def is_formula(text: str) -> bool:
    """Tell whether a spreadsheet would take a cell with this text for a formula."""
    return bool(_FORMULA.match(text))


def escaped(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run, which makes it show the text instead.

    >>> escaped("=1+1"), escaped("1+1")
    ("'=1+1", '1+1')
    """
    return f"'{text}" if is_formula(text) else text


def is_formula_sql(value: str) -> str:
    """Return DuckDB SQL that applies `is_formula` to the text of the SQL expression `value`."""
    return f"regexp_matches(CAST({value} AS TEXT), '{_FORMULA.pattern}')"


def escaped_sql(value: str) -> str:
    """Return DuckDB SQL that applies `escaped` to the text of the SQL expression `value`."""
    return f"CASE WHEN {is_formula_sql(value)} THEN '''' ELSE '' END || CAST({value} AS TEXT)"


def warn_of_formulas(header: Sequence[str], columns: Sequence[str]) -> None:
    """Warn of formulas in a CSV file's `header`, and in the values of the named `columns`, if any."""
    places = ["the header"] * any(map(is_formula, header)) + [f'the column "{name}"' for name in columns]
    if places:
        log.warning(
            "A spreadsheet would run some of this CSV's text as a formula, in %s. "
            "Add --escape-formulas if it will be opened in one.",
            short_list(places),
        )
