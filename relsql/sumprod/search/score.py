"""What a search maximises."""

from collections.abc import Mapping, Sequence
from typing import Protocol

from relsql.query.spec import Term


class Score(Protocol):
    """A function of some sums, to each of which every one of a row's `values` adds a part."""

    @property
    def values(self) -> Mapping[str, Term]:
        """The terms that the score reads, by column name."""

    def parts(self, names: Sequence[str]) -> list[str]:
        """SQL for what the columns `names`, some of `values` or none, add to each of the sums."""

    def of(self, sums: Sequence[str]) -> str:
        """SQL for the score, given the columns of the sums. It must not fall when a sum grows.

        It is at least 0, or NULL for a row that is not wanted.
        """
