"""What the rest of relsql asks of a database. All SQL that crosses this line is in DuckDB's dialect."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np

ROW_ID = "__row"


@dataclass(frozen=True)
class Column:
    name: str
    type: str
    """As DuckDB spells it: BIGINT, DECIMAL(9,2), VARCHAR."""
    text: str | None = None
    """Where the type is a guess, as in a CSV file: the column (maybe hidden) with the values as written."""
    problem: str | None = None
    """Why the column cannot be trusted. An error only if the query reads it for more than a key."""


@dataclass(frozen=True)
class Relation:
    """What a name in FROM stands for."""

    name: str
    sql: str
    """A FROM item that takes an alias: a quoted name, or a table function."""
    columns: tuple[Column, ...]
    row_id: str | None = None
    """A BIGINT expression over unqualified columns of `sql`, unique to a row and the same at every scan."""
    definition: str | None = None
    """A view's SELECT. Its columns match `columns` by position."""
    home: tuple[str, ...] = ()
    """The database and schema in which a view's own table names are looked up first."""


@dataclass(frozen=True)
class ForeignKey:
    table: str
    columns: tuple[str, ...]
    target: str
    target_columns: tuple[str, ...]


class Catalog(Protocol):
    def names(self) -> list[str]:
        """The tables and views that need no qualifier. Opens no file."""

    def lookup(self, parts: Sequence[str]) -> Relation | None:
        """The relation called `[[database.]schema.]name`, in any case. Loads it on first use."""

    def foreign_keys(self) -> list[ForeignKey]: ...

    def primary_key(self, name: str) -> tuple[str, ...]:
        """The columns of the table's declared primary key, if it has one."""

    def files(self) -> list[Path]:
        """The source's files and table folders, which no output may replace or enter."""


class Engine(Protocol):
    """Runs SELECT statements. What the user's SQL or data makes fail is raised as a `relsql.Error`."""

    catalog: Catalog
    distributed: bool
    """Whether a window's partition runs as one task, so that hot keys must be cut into blocks."""
    exact_limit: float
    """HUGEINT arithmetic is exact up to about this."""
    borrowed: bool
    """Whether the connection is the caller's, on which nothing may be left between calls."""

    def describe(self, sql: str) -> list[Column]:
        """The statement's columns, without running it."""

    def rows(self, sql: str) -> list[tuple[Any, ...]]:
        """A small result, as Python values. Integers are exact."""

    def arrays(self, sql: str) -> dict[str, np.ndarray]:
        """A sample-sized result, by column. A column with NULLs is a masked array."""

    def keep(self, sql: str, label: str) -> str:
        """Store the result, and return its name: `label` made unique, in need of no quotes."""

    def keep_numbered(self, sql: str, label: str) -> str:
        """Like `keep`, with a BIGINT column ROW_ID that does not depend on the thread count."""

    def drop(self, name: str) -> None:
        """Release a kept result. Never raises."""

    def capacity(self) -> int:
        """About how many bytes a kept result may take."""

    def write(self, sql: str, path: Path, file_format: str) -> None:
        """Stream the result to `path` as "parquet" or "csv"."""

    def relation(self, sql: str) -> Any:
        """The result, unevaluated, as the engine's own kind of object."""

    def close(self) -> None:
        """Release all that is kept, and the connection too unless it is borrowed."""
