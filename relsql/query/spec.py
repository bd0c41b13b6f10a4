"""A factorised query, as plain data.

Users' names and values reach SQL only inside `Term.sql` and `Table.source`, where they are already quoted.
Everything built on top uses generated names, so the SQL templates never have to escape anything.
"""

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

from relsql.logarithm import signed_log_sql
from relsql.names import fold

FeatureKind = Literal["number", "category"]
GROUPS = "__groups"

# Infinity stays as it is, so that a warning can tell it from NaN.
_SIGNED_LOG = f"CASE WHEN isfinite({{}}) THEN {signed_log_sql('{}')} ELSE {{}} END"


def table_name(index: int) -> str:
    """The alias that generated SQL gives a table, since users' aliases may repeat once views are inlined.

    >>> table_name(2)
    '_t2'
    """
    return f"_t{index}"


def null_safe(variable: str) -> bool:
    """Whether NULL equals NULL in the column called `variable`, which its generated name tells.

    NULL matches NULL in the join variables o0, o1, ... (from outer joins and IS NOT DISTINCT FROM) and in the
    grouping columns g0, g1, ..., but not in the ordinary join variables k0, k1, ...
    """
    return variable[0] in "og" and variable[1:].isdigit()


@dataclass(frozen=True)
class TermInput:
    """A column that a multi-table term reads under the generated name `name`."""

    name: str
    column: "Term"
    number: "Term | None" = None
    """The column as a DOUBLE, if it is a number or a time."""


@dataclass(frozen=True)
class Term:
    """An SQL expression over the columns of the table whose index is `table`, or of several tables.

    A multi-table term is evaluated once its tables are joined, from its `inputs`. Its `table` is the first.
    """

    table: int
    sql: str
    label: str = field(default="", compare=False)
    """The user's own name or SQL for the expression, for messages."""
    joins: tuple[str, ...] = ()
    """JOIN clauses that bring in other columns that `sql` reads. They neither add nor repeat rows."""
    inputs: tuple[TermInput, ...] = ()

    @property
    def tables(self) -> frozenset[int]:
        """The indices of all the tables that the term reads."""
        return frozenset({self.table, *(each.column.table for each in self.inputs)})

    def wrap(self, pattern: str) -> "Term":
        """A copy of this term whose SQL is substituted for `{}` in `pattern`.

        >>> Term(0, "_t0.x").wrap("abs({})").sql
        'abs(_t0.x)'
        """
        return replace(self, sql=pattern.replace("{}", self.sql))


def joins_of(terms: Iterable[Term]) -> tuple[str, ...]:
    """The JOIN clauses that these terms need, each once."""
    return tuple(dict.fromkeys(clause for term in terms for clause in term.joins))


@dataclass(frozen=True)
class Feature:
    """A column of the query's select list."""

    name: str
    kind: FeatureKind | None
    """None for a type, such as a list, that can be output but not clustered as it is."""
    type: str
    raw: Term
    """The expression as selected, of SQL type `type`."""
    value: Term
    """The expression as a DOUBLE for a number, or as text for a category."""
    problem: str | None = None
    """An error message, if the expression reads a column whose guessed type is doubtful."""
    conversion: str = "{}"
    """The pattern that makes `value` from `raw`."""
    log: bool = False

    @property
    def clustered(self) -> Term:
        """The value, or its signed logarithm if `log` is set."""
        return self.value.wrap(_SIGNED_LOG) if self.log else self.value


@dataclass(frozen=True)
class Summand:
    """One signed term of a sum such as `a.x - b.y`."""

    value: Term
    """The term as a DOUBLE."""
    integer: Term | None
    """The term as a HUGEINT, if its type holds whole numbers only."""


@dataclass(frozen=True)
class Outer:
    """How the optional (right) table of a LEFT JOIN is joined to its anchor, the table its ON clause reads.

    A LEFT JOIN is computed as an inner join. The optional table gains one all-NULL row, and each anchor row
    without a partner gets a NULL key, which matches that row.
    """

    anchor: int
    keys: Mapping[str, tuple[Term, Term]]
    """For each join variable, the anchor's key and then the optional table's key."""
    anchor_filters: tuple[Term, ...]
    """Conditions of the ON clause on the anchor. A row that fails one is kept, but has no partner."""
    own_filters: tuple[Term, ...]
    """Conditions of the ON clause on the optional table."""


@dataclass(frozen=True)
class JoinCondition:
    """A condition on several tables that is not an equality between a key of one and a key of another."""

    term: Term
    compares_sides: bool
    """Whether it compares some tables with others, so that the engine need not try every pair of rows."""


@dataclass(frozen=True)
class Aggregate:
    """An aggregate function of the sum, or of the product, of `operands`. `count(*)` has none."""

    function: str
    """count, sum, avg, min, max, var_pop, var_samp, stddev_pop or stddev_samp."""
    operands: tuple[Term, ...]
    operator: Literal["+", "*"]
    type: str


@dataclass(frozen=True)
class Grouping:
    """A GROUP BY over a join, which can be answered by message passing."""

    query: "Query"
    keys: tuple[Term, ...]
    aggregates: tuple[Aggregate, ...]
    select: str
    """The rest of the statement. It reads the table GROUPS, with keys __g0, ... and aggregates __a0, ..."""


@dataclass(frozen=True)
class Materialised:
    """Why a view, a subquery or a join of some tables is stored as one table, and what that takes."""

    reason: str
    """Completes a sentence that starts "It is computed by the engine, because"."""
    is_join: bool = False
    """Whether the table stands for several of the query's, whose kind of join cannot be factorised."""
    must_fit: bool = False
    """Whether it has a row for each row of a join, and so is refused unless those fit in memory."""
    most_rows: float = math.inf
    """The largest join that the engine may enumerate for it."""
    joins: tuple["Query", ...] = ()
    """The joins that the engine would enumerate."""
    grouping: Grouping | None = None
    """A way to compute it that enumerates no join."""


@dataclass(frozen=True)
class Table:
    """One table of the join, with the filters and join keys that apply to it."""

    alias: str
    name: str
    source: str
    """SQL that can follow FROM and take an alias."""
    row_id: str | None
    """An expression that identifies a row. A subquery has None until a numbered copy is stored."""
    columns: tuple[str, ...] = ()
    filters: tuple[Term, ...] = ()
    keys: Mapping[str, Term] = field(default_factory=dict)
    """This table's key for each join variable of an inner join."""
    outer: Outer | None = None
    """Set if this table is the optional side of a LEFT JOIN."""
    materialised: Materialised | None = None
    seekable: bool = False
    """Whether `row_id` counts up from 0, and the engine can skip to a range of it."""
    whole_rows: Callable[[], int] | None = field(default=None, compare=False)
    """If `source` leaves out rows that the filters drop, this counts the table with them."""
    first_partner: int | None = None
    """A table that is to be joined to this one before any other is."""

    @property
    def label(self) -> str:
        """The table as messages name it: `orders`, or `orders AS o`."""
        return self.name if fold(self.alias) == fold(self.name) else f"{self.name} AS {self.alias}"


@dataclass(frozen=True)
class Query:
    """A join of filtered tables, by index, and the features selected from it."""

    tables: Mapping[int, Table]
    features: tuple[Feature, ...]
    conditions: tuple[JoinCondition, ...] = ()

    def variables(self, table: int) -> frozenset[str]:
        """The join variables in which the table takes part, through inner and outer joins alike."""
        outers = [
            each.outer
            for index, each in self.tables.items()
            if each.outer and table in (index, each.outer.anchor)
        ]
        return frozenset(self.tables[table].keys).union(*(outer.keys for outer in outers))

    def terms(self) -> Iterator[Term]:
        """Every term of the query: its features, conditions, filters and keys."""
        yield from (feature.raw for feature in self.features)
        yield from (condition.term for condition in self.conditions)
        for table in self.tables.values():
            yield from (*table.filters, *table.keys.values())
            if table.outer:
                yield from (*table.outer.anchor_filters, *table.outer.own_filters)
                yield from (key for pair in table.outer.keys.values() for key in pair)

    def restricted(self, indices: Collection[int]) -> "Query":
        """The join of only the tables at `indices` on their keys, with no features or other conditions."""
        return Query({index: self.tables[index] for index in indices}, ())
