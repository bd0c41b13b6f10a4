"""Ask the data about possible keys: whether they are unique, and whether their values meet."""

from collections.abc import Collection, Mapping, Sequence

from relsql.engines.base import Column, Engine, ForeignKey, Relation
from relsql.names import fold, literal, quoted
from relsql.query import types
from relsql.query.binding.type_lineage import types_clash
from relsql.query.infer.names import unprefixed

FIRST_ROWS = 100_000  # of a table, read where a sample will do, so that its size does not matter
_SAMPLED_VALUES = 100  # of a column: enough to tell a key's values from a chance overlap
_LONGEST_KEY = 64  # characters: longer text is prose


class Values:
    """Runs the checks of inference on some tables, and remembers their answers."""

    def __init__(self, engine: Engine, tables: Mapping[str, Relation]) -> None:
        self.engine, self.tables = engine, tables
        self._answers: dict[str, list[tuple]] = {}

    def ask(self, sql: str) -> list[tuple]:
        """The rows of a statement with a small result. Each statement runs only once."""
        if sql not in self._answers:
            self._answers[sql] = self.engine.rows(sql)
        return self._answers[sql]

    def column(self, table: str, name: str) -> Column:
        return next(each for each in self.tables[table].columns if fold(each.name) == fold(name))

    def short_names(self, table: str) -> dict[str, str]:
        """Map the table's column names to those names without a prefix that all of them share."""
        columns = [column.name for column in self.tables[table].columns]
        return dict(zip(columns, unprefixed(columns), strict=True))

    def primary_key(self, table: str) -> tuple[str, ...]:
        """The table's declared primary key. Empty if it has none, or if a part of it cannot be read."""
        known = {fold(column.name): column.name for column in self.tables[table].columns}
        key = [fold(name) for name in self.engine.catalog.primary_key(table)]
        return tuple(known[name] for name in key) if known.keys() >= set(key) else ()

    def rows(self, table: str) -> int:
        return int(self.ask(f"SELECT count(*) FROM {self.tables[table].sql} AS r")[0][0])

    def is_unique(self, table: str, columns: Sequence[str]) -> bool:
        """Whether no two rows have the same values in these columns, ignoring rows with a NULL in them."""
        listed, rows = ", ".join(map(quoted, columns)), self._present(table, columns)
        # A column that is no key nearly always repeats within the first rows, which spares the full scan.
        sources = [f"{rows} LIMIT {FIRST_ROWS}", rows] if self.rows(table) > FIRST_ROWS else [rows]
        return not any(
            self.ask(f"SELECT 1 AS one FROM ({each}) AS s GROUP BY {listed} HAVING count(*) > 1 LIMIT 1")
            for each in sources
        )

    def distinct_share(self, table: str, column: str) -> float:
        """The number of distinct values in the column's first rows, as a share of those rows."""
        [(rows, _, distinct)] = self._first_counts(table, column)
        return float(distinct / max(rows, 1))

    def starts_unique(self, table: str, column: str) -> bool:
        """Whether no value repeats in the column's first rows."""
        [(_, present, distinct)] = self._first_counts(table, column)
        return bool(distinct == present)

    def count_distinct(self, table: str, column: str, most: int) -> int:
        """The number of the column's distinct values. If that is over `most`, any number over `most`."""
        rows, counted = self._present(table, [column]), f"SELECT count(DISTINCT {quoted(column)}) FROM"
        [(found,)] = self.ask(f"{counted} ({rows} LIMIT {FIRST_ROWS}) AS s")
        if found <= most and self.rows(table) > FIRST_ROWS:
            [(found,)] = self.ask(f"{counted} ({rows}) AS s")
        return int(found)

    def bounds(self, table: str, column: str) -> tuple[int, int]:
        """The least and the greatest of a column's values, as integers. With no values, an empty range."""
        name = quoted(column)
        if not types.is_integer(self.column(table, column).type):
            name = f"TRY_CAST({name} AS BIGINT)"
        [(low, high)] = self.ask(f"SELECT min({name}), max({name}) FROM {self.tables[table].sql} AS r")
        return (0, -1) if low is None else (low, high)

    def matches(self, link: ForeignKey) -> bool:
        """Whether any row finds a partner along the link."""
        return bool(self.ask(f"SELECT 1 AS one FROM {self._with_partner(link)} LIMIT 1"))

    def refutes(self, link: ForeignKey) -> bool:
        """Whether the referring columns have values, and none of them finds a partner."""
        return not self.matches(link) and bool(self.ask(f"{self._present(link.table, link.columns)} LIMIT 1"))

    def has_unique_target(self, link: ForeignKey) -> bool:
        """Whether no row can find two partners along the link, as 7 would find both '7' and '07'."""
        if set(self.key_patterns(reverse(link))) == {"{}"}:
            return self.is_unique(link.target, link.target_columns)
        keys = [theirs for _, theirs in self.sides(link, "a", "b")]
        present = " AND ".join(f"{key} IS NOT NULL" for key in keys)
        rows = f"{self.tables[link.target].sql} AS b WHERE {present}"
        return not self.ask(
            f"SELECT 1 AS one FROM {rows} GROUP BY {', '.join(keys)} HAVING count(*) > 1 LIMIT 1"
        )

    def key_patterns(self, link: ForeignKey) -> list[str]:
        """For each referring column, SQL with {} for it whose GROUP BY agrees with the link's `=`."""
        pairs = zip(link.columns, link.target_columns, strict=True)
        return [
            _pattern(self.column(link.table, one), self.column(link.target, other)) for one, other in pairs
        ]

    def matched_share(self, link: ForeignKey) -> float:
        """The share of the referring table's rows that find a partner along the link."""
        [(matched,)] = self.ask(f"SELECT count(*) FROM {self._with_partner(link)}")
        return float(matched / max(self.rows(link.table), 1))

    def samples(self, table: str, columns: Sequence[str]) -> list[set[str]]:
        """For each column, some of the distinct values in its first rows, as text."""
        parts = []
        for position, column in enumerate(columns):
            first = f"{self._present(table, [column])} LIMIT {FIRST_ROWS}"
            value = quoted(column)
            if self.column(table, column).type.startswith(("FLOAT", "DOUBLE", "DECIMAL")):
                # pandas stores integers as floats if any is missing.
                value = f"CASE WHEN {value} = floor({value}) THEN TRY_CAST({value} AS BIGINT) END"
            distinct = f"SELECT DISTINCT coalesce(CAST({value} AS TEXT), '') AS k FROM ({first}) AS f"
            chosen = f"SELECT k FROM ({distinct}) AS d ORDER BY md5(k) LIMIT {_SAMPLED_VALUES}"
            parts.append(f"SELECT {position} AS p, left(k, {_LONGEST_KEY + 1}) AS k FROM ({chosen}) AS c")
        found = self.ask(" UNION ALL ".join(parts)) if parts else []
        return [{value for at, value in found if at == position} for position in range(len(columns))]

    def found_in(self, table: str, column: str, wanted: Collection[str]) -> set[str]:
        """The texts among `wanted` that the column holds."""
        texts = [literal(each) for each in sorted(wanted) if each.isprintable() and len(each) <= _LONGEST_KEY]
        if not texts:
            return set()
        text = f"CAST({quoted(column)} AS TEXT)"
        sql = (
            f"SELECT DISTINCT {text} FROM {self.tables[table].sql} AS r WHERE {text} IN ({', '.join(texts)})"
        )
        return {value for (value,) in self.ask(sql)}

    def sides(self, link: ForeignKey, ours: str, theirs: str) -> list[tuple[str, str]]:
        """For each column of the link, the two expressions that a query's join would compare.

        `ours` is the alias of the referring table, and `theirs` is the alias of its target.
        """
        pairs = []
        for names in zip(link.columns, link.target_columns, strict=True):
            column, target = self.column(link.table, names[0]), self.column(link.target, names[1])
            pairs.append((_compared(ours, column, target), _compared(theirs, target, column)))
        return pairs

    def condition(self, link: ForeignKey, ours: str, theirs: str) -> str:
        """The link as an ON condition between the aliases `ours` and `theirs`."""
        return " AND ".join(f"{left} = {right}" for left, right in self.sides(link, ours, theirs))

    def _first_counts(self, table: str, column: str) -> list[tuple]:
        first = f"SELECT {quoted(column)} AS k FROM {self.tables[table].sql} AS r LIMIT {FIRST_ROWS}"
        return self.ask(f"SELECT count(*), count(k), count(DISTINCT k) FROM ({first}) AS s")

    def _with_partner(self, link: ForeignKey) -> str:
        child, parent = self.tables[link.table].sql, self.tables[link.target].sql
        return f"{child} AS a SEMI JOIN {parent} AS b ON {self.condition(link, 'a', 'b')}"

    def _present(self, table: str, columns: Sequence[str]) -> str:
        """The SELECT of some columns, from the rows in which none of them is NULL."""
        names = [quoted(column) for column in columns]
        present = " AND ".join(f"{name} IS NOT NULL" for name in names)
        return f"SELECT {', '.join(names)} FROM {self.tables[table].sql} AS r WHERE {present}"


def reverse(link: ForeignKey) -> ForeignKey:
    """The same join, read from the target to the referring table."""
    return ForeignKey(link.target, link.target_columns, link.table, link.columns)


def _compared(alias: str, column: Column, other: Column) -> str:
    """The expression for a key column when it is compared with the column `other`."""
    if types_clash(column, other):
        return f"CAST({alias}.{quoted(column.text or column.name)} AS TEXT)"
    return _pattern(column, other).replace("{}", f"{alias}.{quoted(column.name)}")


def _pattern(column: Column, other: Column) -> str:
    """SQL, with {} for a text key, that gives it the type or collation of the key `other`."""
    if not types.is_text(column.type) or types_clash(column, other):
        return "{}"
    if not types.is_text(other.type):
        return f"TRY_CAST({{}} AS {other.type})"
    collation = types.collation(other.type)
    return f"{{}} COLLATE {collation}" if collation and column.type == "VARCHAR" else "{}"
