"""What the values of a text column look like, counted in SQL over all of its rows."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

from relsql.engines.duckdb.engine import DuckDBEngine
from relsql.names import literal
from relsql.sources.staging import POSITION

# Columns to a statement: its patterns take long to compile, but each column needs a hash table.
_BATCH = 8

# What programs write for a missing number or date. In a text column these are words: NA is Namibia.
_MISSING = (
    r"|n/?a|n\.a\.|-?nan|nat|null|\(null\)|none|nil|<na>|\\n|[?.–—]|--?|0000-00-00( 00:00:00)?"
    r"|#(n/?a|div/0!|value!|num!|ref!|null!)"
)
GROUP_MARKS = " '’\xa0\u202f\u2009"
UNITS = "$€£¥₹%"

MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
CLOCK = r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?:\s?[ap]m)?"
ZONE = r"z|utc|gmt|[+-]\d\d(?::?\d\d)?"
YEAR_FIRST = r"\d{4}[-/.]\d\d?[-/.]\d\d?"
YEAR_LAST = r"\d\d?[-/.]\d\d?[-/.]\d{4}"
NAMED_MONTH = rf"(?:\d\d?\.?[- ]{MONTH}|{MONTH}\.? \d\d?)[.,]?[- ]\d{{4}}"
_TIME_OF_DAY = rf"(?:(?:t|,? +){CLOCK} ?(?:{ZONE})?)?"


def _number(decimal: str, group: str) -> str:
    thousands = rf"[1-9]\d{{0,2}}(?:(?:{group}\d{{3}})+|(?:[{GROUP_MARKS}]\d{{3}})+)"
    lakhs = r"[1-9]\d?(?:,\d\d)+,\d{3}"
    whole = rf"\d+|{thousands}|{lakhs}" if group == "," else rf"\d+|{thousands}"
    return rf"[+-]?(?:(?:{whole})(?:{decimal}\d*)?|{decimal}\d+)(?:e[+-]?\d{{1,3}})?"


# The first that matches names a value's shape.
_NUMBER_SHAPES = {
    "integer": r"[+-]?(?:0|[1-9]\d{0,17})",
    "padded": r"[+-]?0\d+",
    "long": r"[+-]?\d+",
    "point?": r"[+-]?[1-9]\d{0,2}\.\d{3}",
    "comma?": r"[+-]?[1-9]\d{0,2},\d{3}",
    "float": r"[+-]?(?:\d+e[+-]?\d{1,3}|inf|infinity)",
    "grouped": rf"[+-]?[1-9]\d{{0,2}}(?:[{GROUP_MARKS}]\d{{3}})+",
    "point": _number(r"\.", ","),
    "comma": _number(",", r"\."),
}
_OTHER_SHAPES = {
    "iso": r"\d{4}-\d\d-\d\d(?:(?-i:[T ])\d\d:\d\d:\d\d(?:\.\d+)?(?-i:Z|[+-]\d\d(?::\d\d)?)?)?",
    "date": f"(?:{YEAR_FIRST}|{NAMED_MONTH}){_TIME_OF_DAY}",
    "year last": f"{YEAR_LAST}{_TIME_OF_DAY}",
    "short year": rf"(?:\d\d?[-/]\d\d?[-/]|\d\d\.\d\d\.|\d\d?[- ]{MONTH}[- ])\d\d{_TIME_OF_DAY}",
    "time": CLOCK,
    "boolean": "true|false",
}
NUMBERS = frozenset(_NUMBER_SHAPES)
DATES = frozenset({"iso", "date", "year last", "short year"})


@dataclass(frozen=True)
class Group:
    """The values of one shape, and the first of them."""

    shape: str
    unit: str
    """The currency or percent sign on a number."""
    rows: int
    distinct: int
    position: int
    example: str
    plain: bool
    """Whether they have nothing but digits, a sign, a point and an exponent."""
    has_clock: bool
    has_zone: bool
    spellings: list[str] | None
    """Every distinct value, if they stand for a missing one."""


@dataclass(frozen=True)
class ColumnProfile:
    source: str
    column: str
    groups: tuple[Group, ...]
    """In order of first appearance, without the missing values."""
    nulls: tuple[str, ...]
    """The values found that are missing in any column."""
    missing: tuple[str, ...]
    """The values found that are missing unless the column is text."""

    @property
    def value(self) -> str:
        """The column, if it is text."""
        return without(self.column, self.nulls)

    @property
    def present(self) -> str:
        """The column, if it is not text."""
        return without(self.column, self.nulls + self.missing)

    def having(self, shapes: Collection[str]) -> list[Group]:
        return [group for group in self.groups if group.shape in shapes]

    def lacking(self, shapes: Collection[str]) -> list[Group]:
        return [group for group in self.groups if group.shape not in shapes]

    def mostly(self, shapes: Collection[str]) -> bool:
        """Whether the other values are strays: the lesser part, or a few words among many values."""
        ours, others = self.having(shapes), self.lacking(shapes)
        varied = sum(group.distinct for group in ours) >= 10 * sum(group.distinct for group in others)
        return bool(ours) and (rows_in(ours) >= rows_in(others) or varied)


def rows_in(groups: Iterable[Group]) -> int:
    return sum(group.rows for group in groups)


def bare_number(value: str) -> str:
    """The value without its currency or percent sign, and with -5 for (5), 5- and −5."""
    unitless = f"regexp_replace(replace({value}, '−', '-'), '[ \xa0\u202f]*[{UNITS}][ \xa0]*', '')"
    return rf"regexp_replace({unitless}, '^\((\d.*)\)$|^(\d.*)-$', '-\1\2')"


def without(column: str, values: Collection[str]) -> str:
    """The column with NULL for these values."""
    listed = ", ".join(map(literal, values))
    return f"CASE WHEN {column} IN ({listed}) THEN NULL ELSE {column} END" if values else column


def profile_columns(
    engine: DuckDBEngine, table: str, columns: Sequence[str], nulls: Collection[str]
) -> list[ColumnProfile]:
    groups: dict[str, list[Group]] = {column: [] for column in columns}
    for start in range(0, len(columns), _BATCH):
        for column, *fields in engine.rows(_profile_sql(table, columns[start : start + _BATCH], nulls)):
            groups[column].append(Group(*fields))
    return [_profile(table, column, groups[column]) for column in columns]


def _profile(table: str, column: str, groups: list[Group]) -> ColumnProfile:
    absent = {group.shape: tuple(sorted(group.spellings)) for group in groups if group.spellings}
    present = tuple(group for group in groups if not group.spellings)
    return ColumnProfile(table, column, present, absent.get("null", ()), absent.get("missing", ()))


def _profile_sql(table: str, columns: Sequence[str], nulls: Collection[str]) -> str:
    def cases(shapes: dict[str, str], subject: str) -> str:
        return "\n      ".join(
            f"WHEN regexp_full_match({subject}, {literal('(?i)' + pattern)}) THEN '{shape}'"
            for shape, pattern in shapes.items()
        )

    distinct_values = "\n  UNION ALL\n  ".join(
        f"SELECT '{column}' AS name, {column} AS v, count(*) AS n, min({POSITION}) AS first "
        f"FROM {table} WHERE v IS NOT NULL GROUP BY v"
        for column in columns
    )
    return f"""\
WITH distinct_values AS (
  {distinct_values}
), stripped AS (
  SELECT *, regexp_full_match(v, '[-+0-9.eE]*[0-9]') AS plain,
    CASE WHEN plain THEN v ELSE {bare_number("v")} END AS bare
  FROM distinct_values
), shaped AS (
  SELECT *, CASE
      WHEN v IN ({", ".join(map(literal, nulls))}) THEN 'null'
      {cases({"missing": _MISSING}, "v")}
      {cases(_NUMBER_SHAPES, "bare")}
      {cases(_OTHER_SHAPES, "v")}
      ELSE 'text' END AS shape
  FROM stripped
)
SELECT name, shape,
  CASE WHEN plain OR shape IN ('text', 'null') THEN '' ELSE regexp_extract(v, '[{UNITS}]') END AS unit,
  sum(n), count(*), min(first), arg_min(v, first), bool_and(plain), bool_or(contains(v, ':')),
  bool_or(contains(v, ':') AND regexp_matches(v, '(?i):.*({ZONE})$')),
  list(v) FILTER (shape IN ('null', 'missing'))
FROM shaped GROUP BY name, shape, unit ORDER BY min(first)"""
