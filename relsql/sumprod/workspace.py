"""The temporary tables of a run, released in the reverse order of their making."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from relsql.engines.base import Engine


class Workspace:
    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self.trace: list[str] | None = None
        """Collects the statements, if set."""
        self._kept: list[str] = []

    def keep(self, label: str, sql: str, numbered: bool = False) -> str:
        name = (self.engine.keep_numbered if numbered else self.engine.keep)(sql, label)
        self._kept.append(name)
        self._note(f"-- kept as {name}\n{sql}")
        return name

    def rows(self, sql: str) -> list[tuple[Any, ...]]:
        self._note(sql)
        return self.engine.rows(sql)

    def scalar(self, sql: str) -> Any:
        return self.rows(sql)[0][0]

    def arrays(self, sql: str) -> dict[str, np.ndarray]:
        self._note(sql)
        return self.engine.arrays(sql)

    @contextmanager
    def scope(self) -> Iterator[None]:
        """What is kept inside is dropped on leaving."""
        mark = len(self._kept)
        try:
            yield
        finally:
            self.release(mark)

    def release(self, mark: int = 0) -> None:
        while len(self._kept) > mark:
            self.engine.drop(self._kept.pop())

    def _note(self, sql: str) -> None:
        if self.trace is not None:
            self.trace.append(sql)
