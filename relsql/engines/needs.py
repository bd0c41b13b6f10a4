"""What a query can read of each table, so that a source need not convert or fetch the rest."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date
from decimal import Decimal
from functools import reduce
from typing import Literal

Operator = Literal["=", "<>", "<", "<=", ">", ">=", "IN", "IS NOT NULL"]
Constant = int | Decimal | str | bool | date
Names = frozenset[str] | None
"""Column names in lower case, perhaps among words that name no column. None stands for every column."""


@dataclass(frozen=True)
class Comparison:
    """A condition on one column, which NULL never meets. The constants are as the query wrote them."""

    column: str
    """In lower case. A table that has no such column is not subject to the condition."""
    operator: Operator
    values: tuple[Constant, ...] = ()


@dataclass(frozen=True)
class Need:
    """The columns of one table that may be read, and comparisons that every row which matters meets.

    The engine applies the comparisons again, so a source may apply any of them whose meaning it is sure of.
    """

    columns: Names = None
    comparisons: frozenset[Comparison] = frozenset()

    def reads(self, column: str) -> bool:
        """Whether the column of this name may be read."""
        return self.columns is None or column.lower() in self.columns

    def covers(self, other: "Need") -> bool:
        """Whether what was loaded for this need serves the `other` too."""
        has_columns = _union(self.columns, other.columns) == self.columns
        return has_columns and self.comparisons <= other.comparisons


EVERYTHING = Need()


@dataclass(frozen=True)
class Needs:
    """The `Need` of every table. The keys are tables' names in lower case, without their schemas."""

    anywhere: Names = frozenset()
    """The names that may be read from any table."""
    columns: Mapping[str, Names] = field(default_factory=dict)
    """The further names that may be read from one table."""
    comparisons: Mapping[str, frozenset[Comparison]] | None = field(default_factory=dict)
    """An entry for each table that the SQL reads, or None if it is not known which those are."""

    def of(self, *names: str) -> Need:
        """The need of the one table that the SQL calls by these names."""
        tables, comparisons = [name.lower() for name in names], self.comparisons or {}
        columns = reduce(_union, (self.columns.get(table, frozenset()) for table in tables), self.anywhere)
        made = [comparisons[table] for table in tables if table in comparisons]
        return Need(columns, frozenset.intersection(*made) if made else frozenset())

    def __or__(self, other: "Needs") -> "Needs":
        """What either may read: the columns of both, and the comparisons that both make."""
        columns = dict(self.columns)
        for table, names in other.columns.items():
            columns[table] = _union(columns.get(table, frozenset()), names)
        comparisons = None
        if self.comparisons is not None and other.comparisons is not None:
            comparisons = dict(self.comparisons)
            for table, made in other.comparisons.items():
                comparisons[table] = comparisons.get(table, made) & made
        return Needs(_union(self.anywhere, other.anywhere), columns, comparisons)


ALL_COLUMNS = Needs(anywhere=None)
"""Every column, of the rows that are needed already."""
ALL_DATA = Needs(anywhere=None, comparisons=None)
"""Every column and every row."""


def _union(first: Names, second: Names) -> Names:
    return None if first is None or second is None else first | second
