"""Profile a table's columns, to find those that can describe an entity."""

import logging
from collections.abc import Collection
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from itertools import compress
from typing import Literal

from relsql.engines.base import Column
from relsql.names import fold, literal, quoted
from relsql.query import types
from relsql.query.infer import names, write
from relsql.query.infer.features import is_row_number
from relsql.query.infer.values import Values

log = logging.getLogger("relsql")

Kind = Literal["number", "boolean", "date", "text"]

_ISO_DATE = "'____-__-__%'"  # a LIKE pattern
_FIRST_ROWS = 1_000  # of a table, which show whether a text column may hold dates
_CALENDAR_WORDS = frozenset({"month", "day", "hour", "minute", "second", "weekday"})
_LARGEST_CALENDAR_PART = 60  # a column called "day" or "minute" with larger values measures something
# Dates beyond these stand for "never" or "always", as 9999-12-31 and infinity do.
_REAL_DATES = "year({}) BETWEEN 1000 AND 2999"


@dataclass(frozen=True)
class Profile:
    """A column with its statistics. `low` and `high` are in seconds for a date, and lengths for a text."""

    table: str
    column: Column
    short_name: str
    """The column's name, less a prefix that all columns of its table share."""
    kind: Kind
    pattern: str = "{}"
    """SQL, with {} for the column, that gives its value, or NULL in place of an infinite or NaN value."""
    present: float = 0.0
    """The share of the table's rows that have a value."""
    low: float = 0.0
    high: float = 0.0

    def sql(self, alias: str | None = None) -> str:
        """The expression for the column's value, qualified by `alias` if one is given."""
        return self.pattern.replace("{}", write.column(alias, self.column.name))

    @property
    def words(self) -> tuple[str, ...]:
        return tuple(names.words(self.short_name))

    @property
    def is_year(self) -> bool:
        """Whether the column holds calendar years, as `year` and `yearID` may."""
        plausible = types.is_integer(self.column.type) and 1000 <= self.low <= self.high < 3000
        return plausible and bool({"year", "season"}.intersection(self.words))

    @property
    def is_measure(self) -> bool:
        """Whether the column is a number that varies, and is neither a label nor a part of a date."""
        is_part = (
            bool(_CALENDAR_WORDS.intersection(self.words[-1:]))
            and "per" not in self.words
            and types.is_integer(self.column.type)
            and self.high <= _LARGEST_CALENDAR_PART
        )
        is_label = names.is_label(self.short_name)
        return self.kind == "number" and self.low < self.high and not (is_part or is_label)


def profiles(values: Values, table: str, keys: Collection[str] = (), text: bool = True) -> list[Profile]:
    """Profile the table's numbers, booleans, dates and, if `text`, text in one pass.

    Row numbers are left out, and so are the columns whose case-folded names are in `keys`.
    """
    drafts, dates = [], _dates_in_text(values, table)
    for name, short in values.short_names(table).items():
        column = values.column(table, name)
        if fold(name) in keys or (column.problem and names.is_label(short)):
            continue
        if column.problem:
            log.warning('"%s" is not a feature. %s', name, column.problem)
        elif name in dates:
            drafts.append(Profile(table, column, short, "date", "TRY_CAST({} AS TIMESTAMP)"))
        elif (kind := _kind(column.type)) and (text or kind != "text"):
            drafts.append(Profile(table, column, short, kind))
    if not drafts:
        return []
    items = []
    for draft in drafts:
        number = _as_number(_guarded(draft))
        items += [f"count({draft.sql('r')})", f"count({number})", f"min({number})", f"max({number})"]
    [row] = values.ask(f"SELECT {', '.join(items)} FROM {values.tables[table].sql} AS r")
    found = []
    for draft, written, usable, low, high in zip(drafts, *(row[start::4] for start in range(4)), strict=True):
        profile = draft if usable == written else _guarded(draft)
        profile = replace(profile, present=usable / values.rows(table), low=low or 0, high=high or 0)
        may_count_rows = (
            profile.is_measure and types.is_integer(draft.column.type) and high - low + 1 == usable
        )
        if not (may_count_rows and is_row_number(values, table, draft.column)):
            found.append(profile)
    return found


def typical(values: Values, profile: Profile) -> str:
    """The median of a column of numbers, booleans or dates, as an SQL constant."""
    [(median,)] = values.ask(
        f"SELECT median({_as_number(profile)}) FROM {values.tables[profile.table].sql} AS r"
    )
    if profile.kind == "date":
        return f"DATE {literal((datetime(1970, 1, 1) + timedelta(seconds=median)).date().isoformat())}"
    if profile.kind == "boolean":
        return "true" if median > 0.5 else "false"
    if types.is_integer(profile.column.type):
        return str(round(median))
    return f"{median:.12g}"


def _kind(sql_type: str) -> Kind | None:
    if types.is_number(sql_type):
        return "number"
    if sql_type.startswith(("DATE", "TIMESTAMP")):
        return "date"
    if sql_type == "BOOLEAN":
        return "boolean"
    return "text" if types.is_text(sql_type) else None


def _dates_in_text(values: Values, table: str) -> set[str]:
    """The names of the table's text columns that hold only ISO dates, which is how SQLite stores dates."""
    relation = values.tables[table]
    found = [each.name for each in relation.columns if types.is_text(each.type) and not each.problem]
    for rows in (f"(SELECT * FROM {relation.sql} AS f LIMIT {_FIRST_ROWS})", relation.sql):
        items = []
        for text in (f"CAST({quoted(name)} AS TEXT)" for name in found):
            dated = f"CASE WHEN {text} LIKE {_ISO_DATE} THEN TRY_CAST({text} AS TIMESTAMP) END"
            items.append(f"count({dated}) > 0 AND count({dated}) = count(nullif({text}, ''))")
        if items:
            found = list(compress(found, values.ask(f"SELECT {', '.join(items)} FROM {rows} AS r")[0]))
    return set(found)


def _guarded(profile: Profile) -> Profile:
    """The profile with a pattern that gives NULL for the values that cannot be clustered."""
    if profile.kind == "date":
        usable = _REAL_DATES.replace("{}", profile.pattern)
    elif profile.column.type in ("FLOAT", "DOUBLE"):
        usable = "isfinite({})"
    else:
        return profile
    return replace(profile, pattern=f"CASE WHEN {usable} THEN {profile.pattern} END")


def _as_number(profile: Profile) -> str:
    """The column of the alias `r` as a DOUBLE. For a text, that is its length."""
    pattern = {"date": "epoch({})", "text": "length(CAST({} AS TEXT))"}.get(profile.kind, "{}")
    return f"CAST({pattern.replace('{}', profile.sql('r'))} AS DOUBLE)"
