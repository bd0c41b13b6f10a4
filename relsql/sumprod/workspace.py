"""Runs the statements of one call on the engine, and drops its temporary tables afterwards."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from relsql.engines.base import Engine
from relsql.sumprod import sql

_BYTES_PER_VALUE = 32  # 8, and several copies while the rows are sorted to be numbered


class Workspace:
    """An engine, and the stack of temporary tables that have been kept on it."""

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self.trace: list[str] | None = None
        """If this is a list, every statement is appended to it."""
        self._kept: list[str] = []
        self._lasting: list[str] = []

    def keep(self, label: str, statement: str, numbered: bool = False, lasting: bool = False) -> str:
        """Store the result as a temporary table, and return its name.

        `numbered` adds the column ROW_ID. A `lasting` table outlives every scope, until `release`.
        """
        keep = self.engine.keep_numbered if numbered else self.engine.keep
        name = keep(statement, label)
        (self._lasting if lasting else self._kept).append(name)
        self._note(f"-- kept as {name}\n{statement}")
        return name

    def rows(self, statement: str) -> list[tuple[Any, ...]]:
        self._note(statement)
        return self.engine.rows(statement)

    def scalar(self, statement: str) -> Any:
        return self.rows(statement)[0][0]

    def arrays(self, statement: str) -> dict[str, np.ndarray]:
        self._note(statement)
        return self.engine.arrays(statement)

    def count(self, statement: str) -> int:
        """How many rows the statement gives."""
        return self.scalar(f"SELECT count(*) AS n FROM {sql.nested(statement)} AS r")

    def exceeds(self, statement: str, limit: int) -> bool:
        """Whether the statement gives more than `limit` rows. It is stopped there, and nothing is stored."""
        return self.count(f"SELECT 1 AS one FROM {sql.nested(statement)} AS r LIMIT {limit + 1}") > limit

    def row_limit(self, columns: int) -> int:
        """The most rows that a temporary table with this many columns may have."""
        return self.engine.capacity() // (_BYTES_PER_VALUE * (columns + 1))

    @contextmanager
    def scope(self) -> Iterator[None]:
        """Drops the tables that are kept inside the `with` block, when it ends."""
        earlier = len(self._kept)
        try:
            yield
        finally:
            self._drop_all_but(earlier)

    def release(self) -> None:
        """Drop every kept table."""
        self._kept += self._lasting
        self._lasting.clear()
        self._drop_all_but(0)

    def hand_over(self) -> None:
        """Leave the tables that are kept so far to the engine, which drops them when it is closed."""
        self._kept.clear()

    def _drop_all_but(self, spared: int) -> None:
        while len(self._kept) > spared:
            self.engine.drop(self._kept.pop())

    def _note(self, statement: str) -> None:
        if self.trace is not None:
            self.trace.append(statement)
