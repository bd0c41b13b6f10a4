"""A factorised query, as plain data.

Users' names and values reach SQL only inside `Term.sql` and `Table.source`, where they are already quoted.
Everything built on top uses generated names, so the SQL templates never have to escape anything.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

from relsql.names import fold

FeatureKind = Literal["number", "category"]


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
class Term:
    """An SQL expression over the columns of one table, the one whose index is `table`."""

    table: int
    sql: str
    label: str = field(default="", compare=False)
    """The user's own name or SQL for the expression, for messages."""
    joins: tuple[str, ...] = ()
    """JOIN clauses that bring in other columns that `sql` reads. They neither add nor repeat rows."""

    def wrap(self, pattern: str) -> "Term":
        """A copy of this term whose SQL is substituted for `{}` in `pattern`.

        >>> Term(0, "_t0.x").wrap("abs({})").sql
        'abs(_t0.x)'
        """
        return replace(self, sql=pattern.replace("{}", self.sql))


@dataclass(frozen=True)
class Feature:
    """A column of the query's select list."""

    name: str
    kind: FeatureKind | None
    """None for a type, such as a list, that can be output but not clustered."""
    type: str
    raw: Term
    """The expression as selected, of SQL type `type`."""
    value: Term
    """The expression as clustered: a DOUBLE for a number, text for a category."""
    problem: str | None = None
    """An error message, if the expression reads a column whose guessed type is doubtful."""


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
    obstacle: str | None = None
    """If this is a view or subquery whose join must be materialised, why it could not be inlined."""

    @property
    def label(self) -> str:
        """The table as messages name it: `orders`, or `orders AS o`."""
        return self.name if fold(self.alias) == fold(self.name) else f"{self.name} AS {self.alias}"


@dataclass(frozen=True)
class Query:
    """A join of filtered tables, by index, and the features selected from it."""

    tables: Mapping[int, Table]
    features: tuple[Feature, ...]

    def variables(self, table: int) -> frozenset[str]:
        """The join variables in which the table takes part, through inner and outer joins alike."""
        outers = [
            each.outer
            for index, each in self.tables.items()
            if each.outer and table in (index, each.outer.anchor)
        ]
        return frozenset(self.tables[table].keys).union(*(outer.keys for outer in outers))

    def restricted(self, indices: Collection[int]) -> "Query":
        """The join of only the tables at `indices`, with no features."""
        return Query({index: self.tables[index] for index in indices}, ())
