"""Profile text columns: count in SQL, over all rows, how many values have each shape.

A shape is a named pattern of spelling, such as "integer" or "year last". Finding a value's shape is slow,
so values are first sorted into sets that must share one shape, and one value of each set is examined.
"""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

from relsql.engines.duckdb.engine import DuckDBEngine
from relsql.names import literal
from relsql.sources.column_types.signs import DECORATED, UNIT, bare_number
from relsql.sources.staging import POSITION

# A table with this many rows is scanned once for each column, which is the fastest way for each value. In a
# shorter table, compiling the patterns for each scan would cost more, so one scan unnests many columns.
_LONG_TABLE_ROWS = 100_000
# Each statement compiles the patterns again, which is slow, but may hold every distinct value of its columns.
_LONG_COLUMNS_PER_STATEMENT = 16
_SHORT_COLUMNS_PER_STATEMENT = 256

# A column with this many distinct numbers or dates for each distinct word is not text, however often the
# words occur: they are likely placeholders, such as "unknown".
_VALUES_PER_PLACEHOLDER = 10

# What programs write for a missing number or date. In a text column these are words: NA is Namibia.
MISSING = (
    r"|n/?a|n\.a\.|-?nan|nat|null|\(null\)|none|nil|<na>|\\n|[?.–—]|--?|0000-00-00( 00:00:00)?"
    r"|#(n/?a|div/0!|value!|num!|ref!|null!)"
)
# Thousands separators that are never a decimal mark: spaces of several widths, and apostrophes.
GROUP_MARKS = " '’\xa0\u202f\u2009"

MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
CLOCK = r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?:\s?[ap]m)?"
ZONE = r"z|utc|gmt|[+-]\d\d(?::?\d\d)?"
YEAR_FIRST = r"\d{4}[-/.]\d\d?[-/.]\d\d?"
YEAR_LAST = r"\d\d?[-/.]\d\d?[-/.]\d{4}"
NAMED_MONTH = rf"(?:\d\d?\.?[- ]{MONTH}|{MONTH}\.? \d\d?)[.,]?[- ]\d{{4}}"
_TIME_OF_DAY = rf"(?:(?:t|,? +){CLOCK} ?(?:{ZONE})?)?"


def _number_pattern(decimal: str, group: str) -> str:
    """Build the regular expression for a number with this decimal mark and thousands separator."""
    thousands = rf"[1-9]\d{{0,2}}(?:(?:{group}\d{{3}})+|(?:[{GROUP_MARKS}]\d{{3}})+)"
    lakhs = r"[1-9]\d?(?:,\d\d)+,\d{3}"
    whole = rf"\d+|{thousands}|{lakhs}" if group == "," else rf"\d+|{thousands}"
    return rf"[+-]?(?:(?:{whole})(?:{decimal}\d*)?|{decimal}\d+)(?:e[+-]?\d{{1,3}})?"


# A value's shape is the name of the first pattern that it matches. "padded" has leading zeros, and "long"
# may overflow a BIGINT. "point" and "comma" prove the decimal mark, whereas in "point?" and "comma?"
# (1.234 and 1,234) the mark may be a thousands separator.
_NUMBER_SHAPES = {
    "integer": r"[+-]?(?:0|[1-9]\d{0,17})",
    "padded": r"[+-]?0\d+",
    "long": r"[+-]?\d+",
    "point?": r"[+-]?[1-9]\d{0,2}\.\d{3}",
    "comma?": r"[+-]?[1-9]\d{0,2},\d{3}",
    "float": r"[+-]?(?:\d+e[+-]?\d{1,3}|inf|infinity)",
    "grouped": rf"[+-]?[1-9]\d{{0,2}}(?:[{GROUP_MARKS}]\d{{3}})+",
    "point": _number_pattern(r"\.", ","),
    "comma": _number_pattern(",", r"\."),
}
_LOCAL_ISO = r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d:\d\d(?:\.\d+)?)?"  # the shape "iso" with no zone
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
TIMES = frozenset({"time"})


@dataclass(frozen=True)
class ShapeGroup:
    """A summary of the values in one column that have the same shape and unit."""

    shape: str
    unit: str
    """The currency or percent sign on a number."""
    rows: int
    distinct: int
    """The number of distinct values. It is only a lower bound if `ColumnProfile.mostly` does not need it."""
    position: int
    """The first row that has a value of this group. `example` is that value."""
    example: str
    plain: bool
    """Whether the values have nothing but digits, a sign, a point and an exponent."""
    has_clock: bool
    has_zone: bool
    valid_iso: bool
    """Whether every value is an ISO date or timestamp that exists in the calendar and has no zone."""
    spellings: list[str] | None
    """The group's distinct values if they mean "missing", and otherwise None."""


@dataclass(frozen=True)
class ColumnProfile:
    """The shapes that a text column's values have, from which its type is chosen."""

    source: str
    """The staging table that holds the column."""
    column: str
    groups: tuple[ShapeGroup, ...]
    """The groups in order of first appearance, leaving out the values that mean "missing"."""
    nulls: tuple[str, ...]
    """The column's values that are NULL whatever its type, such as those given with --csv-null."""
    missing: tuple[str, ...]
    """The column's values, such as NA, that are NULL among numbers or dates but are words in text."""
    typed_numbers: bool = False
    """Whether the source stored the numbers as numbers, so that they were written with a decimal point."""

    @property
    def text_sql(self) -> str:
        """The SQL that reads the column as text, with NULL in place of `nulls`."""
        return null_if_in(self.column, self.nulls)

    @property
    def present_sql(self) -> str:
        """The SQL that reads the column for conversion, with NULL in place of `nulls` and `missing`."""
        return null_if_in(self.column, self.nulls + self.missing)

    def having(self, shapes: Collection[str]) -> list[ShapeGroup]:
        """List the groups whose shape is one of `shapes`."""
        return [group for group in self.groups if group.shape in shapes]

    def lacking(self, shapes: Collection[str]) -> list[ShapeGroup]:
        """List the groups whose shape is none of `shapes`."""
        return [group for group in self.groups if group.shape not in shapes]

    def mostly(self, shapes: Collection[str]) -> bool:
        """Tell whether `shapes` cover at least half of the rows, or nearly all of the distinct values."""
        inside, outside = self.having(shapes), self.lacking(shapes)
        varied = sum(group.distinct for group in inside) >= _VALUES_PER_PLACEHOLDER * sum(
            group.distinct for group in outside
        )
        return bool(inside) and (rows_in(inside) >= rows_in(outside) or varied)


def rows_in(groups: Iterable[ShapeGroup]) -> int:
    return sum(group.rows for group in groups)


def null_if_in(column: str, values: Collection[str]) -> str:
    """Build SQL that reads `column` with NULL in place of any of `values`."""
    listed = ", ".join(map(literal, values))
    return f"CASE WHEN {column} COLLATE c IN ({listed}) THEN NULL ELSE {column} END" if values else column


def profile_columns(
    engine: DuckDBEngine, table: str, columns: Sequence[str], nulls: Collection[str]
) -> list[ColumnProfile]:
    """Profile columns of a staging table. `nulls` are the values that mean NULL in every column."""
    profiles = _profiles(engine, table, columns, nulls, _look_alike_set(nulls))
    mixed = [column for column, profile in profiles.items() if _needs_distinct_counts(profile)]
    profiles |= _profiles(engine, table, mixed, nulls, "NULL")
    return list(profiles.values())


def _needs_distinct_counts(profile: ColumnProfile) -> bool:
    """Tell whether numbers, dates or times are a minority of the rows, so that their variety decides."""
    return any(
        0 < rows_in(profile.having(shapes)) < rows_in(profile.lacking(shapes))
        for shapes in (NUMBERS, DATES, TIMES)
    )


def _look_alike_set(nulls: Collection[str]) -> str:
    """Build SQL that numbers the set of look-alikes to which the value `v` belongs, or gives NULL for none.

    Any value of a set can stand for the others, since all have one shape and unit and are converted alike.
    The sets are plain integers, plain decimals, ISO dates and timestamps, and text that has no shape.
    """

    def matches(pattern: str) -> str:
        return f"regexp_full_match(v, {literal(pattern)})"

    plain_number = _NUMBER_SHAPES["integer"] + r"(?:[.,]\d+)?"
    any_shape = [MISSING, *_NUMBER_SHAPES.values(), *_OTHER_SHAPES.values(), f"(?s:{DECORATED})"]
    shapeless = f"CASE WHEN NOT {matches('(?i)' + '|'.join(any_shape))} THEN 0 END"
    # The comparison with 'A' and the LIKE patterns only spare most values a regular expression.
    return f"""CASE
      WHEN v IN ({", ".join(map(literal, nulls))}) THEN NULL
      WHEN v >= 'A' THEN {shapeless}
      WHEN {matches(plain_number)} THEN CASE
        WHEN contains(v, '.') THEN CASE WHEN v NOT LIKE '%.___' THEN 1
          WHEN {matches(_NUMBER_SHAPES["point?"])} THEN 2 ELSE 1 END
        WHEN contains(v, ',') THEN CASE WHEN {matches(_NUMBER_SHAPES["comma?"])} THEN 3 ELSE 4 END
        ELSE 5 END
      WHEN {matches(_LOCAL_ISO)} THEN CASE
        WHEN TRY_CAST(v AS TIMESTAMP) IS NULL THEN NULL WHEN contains(v, ':') THEN 6 ELSE 7 END
      WHEN {matches(_OTHER_SHAPES["iso"])} THEN 8
      ELSE {shapeless} END"""


def _profiles(
    engine: DuckDBEngine, table: str, columns: Sequence[str], nulls: Collection[str], look_alike_set: str
) -> dict[str, ColumnProfile]:
    """Profile columns, counting the values for which `look_alike_set` gives the same number as one value."""
    if not columns:
        return {}
    [(rows,)] = engine.rows(f"SELECT count(*) FROM {table}")
    is_long = rows >= _LONG_TABLE_ROWS
    step = _LONG_COLUMNS_PER_STATEMENT if is_long else _SHORT_COLUMNS_PER_STATEMENT
    groups: list[list[ShapeGroup]] = [[] for _ in columns]
    for start in range(0, len(columns), step):
        cells = _cells_sql(table, columns[start : start + step], is_long)
        for index, *fields in engine.rows(_profile_sql(cells, nulls, look_alike_set)):
            groups[start + index].append(ShapeGroup(*fields))
    return {column: _profile(table, column, found) for column, found in zip(columns, groups, strict=True)}


def _cells_sql(table: str, columns: Sequence[str], is_long: bool) -> str:
    """Build the query that gives a row for each cell: its column's index, its row's position and its text."""
    if is_long:
        return "\n  UNION ALL ".join(
            f"SELECT {index} AS col, {POSITION} AS pos, {column} AS cell FROM {table}"
            for index, column in enumerate(columns)
        )
    return (
        f"SELECT unnest({list(range(len(columns)))}) AS col, {POSITION} AS pos, "
        f"unnest([{', '.join(columns)}]) AS cell FROM {table}"
    )


def _profile(table: str, column: str, groups: list[ShapeGroup]) -> ColumnProfile:
    absent = {group.shape: tuple(sorted(group.spellings)) for group in groups if group.spellings}
    present = tuple(group for group in groups if not group.spellings)
    return ColumnProfile(table, column, present, absent.get("null", ()), absent.get("missing", ()))


def _profile_sql(cells: str, nulls: Collection[str], look_alike_set: str) -> str:
    """Build the query that gives a column's index and then a `ShapeGroup`, for each shape and unit in it."""

    def cases(shapes: dict[str, str], subject: str) -> str:
        return "\n      ".join(
            f"WHEN regexp_full_match({subject}, {literal('(?i)' + pattern)}) THEN '{shape}'"
            for shape, pattern in shapes.items()
        )

    return f"""\
WITH cells AS (
  {cells}
), sorted AS (
  SELECT *, {look_alike_set} AS alike
  FROM (SELECT col, pos, cell COLLATE c AS v FROM cells WHERE cell IS NOT NULL)
), distinct_values AS (
  SELECT col, arg_min(v, pos) COLLATE c AS v, count(*) AS n, min(pos) AS first
  FROM sorted GROUP BY col, alike, CASE WHEN alike IS NULL THEN sorted.v END
), stripped AS (
  SELECT *, regexp_full_match(v, '[-+0-9.eE]*[0-9]') AS plain,
    CASE WHEN plain THEN v ELSE {bare_number("v")} END AS bare
  FROM distinct_values
), shaped AS (
  SELECT *, CASE
      WHEN v IN ({", ".join(map(literal, nulls))}) THEN 'null'
      {cases({"missing": MISSING}, "v")}
      {cases(_NUMBER_SHAPES, "bare")}
      {cases(_OTHER_SHAPES, "v")}
      ELSE 'text' END AS shape
  FROM stripped
)
SELECT col, shape,
  CASE WHEN plain OR shape IN ('text', 'null') THEN '' ELSE regexp_extract(v, '{UNIT}') END AS unit,
  sum(n), count(*), min(first), arg_min(v, first), bool_and(plain), bool_or(contains(v, ':')),
  bool_or(contains(v, ':') AND regexp_matches(v, '(?i):.*({ZONE})$')),
  bool_and(CASE WHEN regexp_full_match(v, '{_LOCAL_ISO}') THEN TRY_CAST(v AS TIMESTAMP) END IS NOT NULL),
  list(v) FILTER (shape IN ('null', 'missing'))
FROM shaped GROUP BY col, shape, unit ORDER BY min(first) ASC"""
