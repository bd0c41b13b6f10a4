"""A factorised query, as plain data.

Users' names and values occur only inside `Term.sql` and `Table.source`, where sqlglot has quoted them.
Everything built on top uses generated names, so the templates never have to escape anything.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

FeatureKind = Literal["number", "category"]


def table_name(index: int) -> str:
    """What terms call a table. Users' aliases may repeat once views are opened up."""
    return f"_t{index}"


def null_safe(variable: str) -> bool:
    """NULL matches NULL in the variables o0, o1, ... and the groups g0, g1, ..., but not in k0, k1, ..."""
    return variable[0] in "og" and variable[1:].isdigit()


@dataclass(frozen=True)
class Term:
    """An expression over one table's columns."""

    table: int
    sql: str
    label: str = field(default="", compare=False)
    joins: tuple[str, ...] = ()
    """Lookups that `sql` reads, as JOIN clauses that neither add nor repeat rows."""

    def wrap(self, pattern: str) -> "Term":
        """The term inside `pattern`, where `{}` stands for it."""
        return replace(self, sql=pattern.replace("{}", self.sql))


@dataclass(frozen=True)
class Feature:
    name: str
    kind: FeatureKind | None
    """None for a type that can be listed but not clustered."""
    type: str
    raw: Term
    value: Term
    """A DOUBLE for a number, text for a category."""
    problem: str | None = None
    """Why a column that it reads cannot be trusted as a feature."""


@dataclass(frozen=True)
class Outer:
    """How the optional side of a LEFT JOIN hangs from its anchor.

    The table gains one all-NULL row, and an anchor row without a partner gets a NULL key, which matches
    that row. From there on the join is an inner one.
    """

    anchor: int
    keys: Mapping[str, tuple[Term, Term]]  # variable: (the anchor's side, this table's side)
    anchor_filters: tuple[Term, ...]
    own_filters: tuple[Term, ...]


@dataclass(frozen=True)
class Table:
    alias: str
    name: str
    source: str
    row_id: str | None
    """None until the table is stored: a subquery has no row identity of its own."""
    columns: tuple[str, ...] = ()
    filters: tuple[Term, ...] = ()
    keys: Mapping[str, Term] = field(default_factory=dict)
    outer: Outer | None = None
    obstacle: str | None = None
    """For a join that the engine must compute, what kept it from being opened up."""

    @property
    def label(self) -> str:
        return self.name if self.alias.lower() == self.name.lower() else f"{self.name} AS {self.alias}"


@dataclass(frozen=True)
class Query:
    tables: Mapping[int, Table]
    features: tuple[Feature, ...]

    def variables(self, table: int) -> frozenset[str]:
        outers = [
            each.outer
            for index, each in self.tables.items()
            if each.outer and table in (index, each.outer.anchor)
        ]
        return frozenset(self.tables[table].keys).union(*(outer.keys for outer in outers))

    def restricted(self, indices: Collection[int]) -> "Query":
        """The join of just these tables."""
        return Query({index: self.tables[index] for index in indices}, ())
