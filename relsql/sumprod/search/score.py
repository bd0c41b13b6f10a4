"""What a search maximises."""

from collections.abc import Mapping, Sequence
from typing import Protocol

from relsql.query.spec import Term
from relsql.sumprod import sql


class Score(Protocol):
    """A function of some sums, to each of which every one of a row's `values` adds a part."""

    @property
    def values(self) -> Mapping[str, Term]:
        """The terms that the score reads, by column name."""

    @property
    def conditions(self) -> Sequence[Term]:
        """What a row must meet to have a score."""

    def shared(self, names: Sequence[str]) -> Mapping[str, str]:
        """SQL for further columns that `parts` reads, computed from the columns `names`."""

    def parts(self, names: Sequence[str]) -> list[str]:
        """SQL for what the columns `names`, some of `values` or none, add to each of the sums."""

    def of(self, sums: Sequence[str]) -> str:
        """SQL for the score, given the columns of the sums. It must not fall when a sum grows.

        It is at least 0, or NULL for a row that is not wanted.
        """


def with_shared(score: Score, names: Sequence[str], rows: str) -> str:
    """The statement for `rows` with the columns that `score.parts(names)` needs besides."""
    shared = sql.select(["w.*", *sql.named(score.shared(names))], f"{sql.nested(rows)} AS w")
    # Without this join, which changes no row, DuckDB 2.0 would copy their expressions into every part.
    return sql.select(["w.*"], f"{sql.nested(shared)} AS w", ["CROSS JOIN (SELECT 1 AS one) AS fence"])
