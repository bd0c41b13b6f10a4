"""The interface between relsql and a database. A new engine has to provide all of the following.

- An `Engine`, which runs SELECT statements and stores their results.
- A `Catalog`, which presents the source's tables as `Relation`s, and a branch in `relsql.sources.open_source`
  that builds the two. Catalogs live in `relsql.sources`.
- DuckDB's dialect, with DuckDB's meaning. All SQL that crosses this interface is DuckDB's: the generated
  statements, the user's own expressions inside them, `Relation.sql` and view definitions. Another database
  must translate each statement, and raise `QueryError` for what it cannot give the same meaning. Generated
  statements use CTEs, window functions, SEMI JOIN, IS NOT DISTINCT FROM, HUGEINT (which must fail on
  overflow), `unnest(range(...))` and `hash`. A hash need not equal DuckDB's, but must be non-negative, well
  mixed and repeatable, since random draws are made from it.
- DuckDB's types. `describe` spells types as DuckDB does, and results are the values that DuckDB would return.
- relsql's errors. A failure caused by the user's SQL, data, files or settings is raised as a `relsql.Error`,
  and `describe` raises `BindError` with its cause and names filled in.

The Spark engine meets the last three by binding each statement against empty DuckDB tables
(`spark/type_oracle.py`), which another engine can reuse. `shared.py` has the statement log and the names for
stored results.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from enum import Enum, auto
from pathlib import Path
from typing import Any, Protocol, TypeVar

import numpy as np

from relsql.engines.needs import Needs
from relsql.errors import QueryError
from relsql.names import fold

T = TypeVar("T")

BatchFunction = Callable[[Sequence[np.ndarray]], Mapping[str, np.ndarray]]
"""Computes named columns from some columns of a batch of rows. NULL arrives as NaN, and leaves as a mask."""

ROW_ID = "__row"
"""The name of the column in which relsql numbers the rows of a table."""


class BindCause(Enum):
    """The reasons for rejecting a statement that the query layer needs to tell apart."""

    VOLATILE = auto()
    """A function whose value changes from call to call, such as random(), is inside TRY(...)."""
    AGGREGATE = auto()
    """An aggregate is in a WHERE clause."""
    WINDOW = auto()
    """A window function is in a WHERE clause."""
    UNNEST = auto()
    """An unnest is in a WHERE clause."""
    COLLATION = auto()
    """Two text values with different collations are compared."""
    UNGROUPED = auto()
    """A column of a query with aggregates is neither aggregated nor in its GROUP BY."""


class BindError(QueryError):
    """A statement was rejected while its names and types were being resolved, before any row was read.

    The query layer learns what a macro does, or which query a name belongs to, by describing a trial
    statement and examining this error. `cause` is None for any reason that `BindCause` does not list. `names`
    are the tables and columns that the error complains of, case-folded.
    """

    def __init__(self, message: str, cause: BindCause | None = None, names: Iterable[str] = ()) -> None:
        super().__init__(message)
        self.cause = cause
        self.names = frozenset(map(fold, names))


@dataclass(frozen=True)
class Column:
    """A column of a table or of a statement's result."""

    name: str
    type: str
    """The type as DuckDB spells it: BIGINT, DECIMAL(9,2), VARCHAR, VARCHAR COLLATE nocase."""
    text: str | None = None
    """Set only if the type was guessed, as in a CSV file. It names the column that holds the values as they
    were written, which may be this column or one that `Relation.columns` does not list.
    """
    problem: str | None = None
    """An error message, if the guessed type is doubtful, as for numbers with one typo among them. It is
    raised only if the query uses the column as more than a join key.
    """
    internal: bool = False
    """True for a column that relsql added for a view's definition to read. No output lists it."""


@dataclass(frozen=True)
class Relation:
    """What a name in FROM stands for: a table, a view, a file or a frame."""

    name: str
    sql: str
    """SQL that can follow FROM and take an alias: a quoted name, a table function or a subquery."""
    columns: tuple[Column, ...]
    row_id: str | None = None
    """A BIGINT expression over unqualified columns of `sql` that identifies a row, with the same value at
    every scan. If it is None, relsql stores a numbered copy when it needs to identify rows.
    """
    definition: str | None = None
    """For a view, its SELECT, whose columns match `columns` by position. None prevents inlining."""
    home: tuple[str, ...] = ()
    """The database and schema in which a view's own table names are looked up first."""
    tables: Mapping[str, "Relation"] = field(default_factory=dict, compare=False)
    """Relations that only `definition` can read, by the names that it gives them."""
    possible_names: tuple[str, ...] = ()
    """For a table that is loaded column by column, every name that `columns` and their texts can have."""
    seekable: bool = False
    """Whether `row_id` counts up from 0, and the engine can skip to a range of it."""
    remote: bool = False
    """Whether the rows are on a server, so that a first look at them costs a copy."""
    whole_rows: Callable[[], int] | None = field(default=None, compare=False)
    """If `sql` leaves out rows that the query's filters drop, this counts the table with them."""


@dataclass(frozen=True)
class ForeignKey:
    """A link from `columns` of `table` to `target_columns` of `target`, paired by position."""

    table: str
    columns: tuple[str, ...]
    target: str
    target_columns: tuple[str, ...]


@dataclass(frozen=True)
class Definition:
    """A SELECT in DuckDB's dialect, and the words that start a sentence about it, such as 'The view "v"'."""

    label: str
    sql: str


class StoredSql:
    """The SQL that a source stores and DuckDB would run. This base class is for a source that has none."""

    def views(self, parts: Sequence[str] | None) -> list[Definition]:
        """The views and generated columns that a table's name may mean, or all for None. Binds none."""
        return []

    def macros(self, name: str) -> list[Definition]:
        """The bodies of the source's macros that have this case-folded name."""
        return []

    def is_built_in(self, name: str) -> bool:
        """Whether a name for which `macros` found something is also that of one of the engine's functions."""
        return False

    def check_replaced_functions(self) -> None:
        """Refuse a macro that replaces a built-in function, if relsql needs that or the macro writes."""


class Catalog(Protocol):
    """The tables and views of a source, by name."""

    stored: StoredSql

    def names(self) -> list[str]:
        """The names of the tables and views that need no schema qualifier. Listing them loads no table."""

    def unlisted_names(self) -> list[str]:
        """The names of further tables that may hold data, which are read only if they are named."""

    def has(self, parts: Sequence[str]) -> bool:
        """Whether the source itself has a table or view of this name. Asking loads no table."""

    def is_view(self, name: str) -> bool:
        """Whether the name means a view that the source defines in SQL. Asking computes no view."""

    def lookup(self, parts: Sequence[str], home: Sequence[str] = ()) -> Relation | None:
        """The relation called `[[database.]schema.]name`, ignoring case, or None. Loads it on first use.

        For a name in a view's definition, `home` is that view's. The name then means what it does to the
        view's own database, even if a file or frame hides that table from the user's query. Outside a view, a
        name of one part that the source does not have may be the path of a file or folder.
        """

    def mention(self, needs: Needs) -> bool:
        """Say what some SQL may read.

        From the first call on, `lookup` may leave out the columns and rows that no call has mentioned.
        Returns whether a loaded table lacks any, and must be looked up again. What was looked up earlier can
        be read until `refresh`.
        """

    def header_width(self, parts: Sequence[str]) -> int:
        """How many columns a table that is loaded column by column has. 0 for any other table."""

    def refresh(self) -> bool:
        """Discard the loaded tables that may have changed since. Returns whether there may be any."""

    def watch(self, patterns: Iterable[str]) -> None:
        """Let `check_unchanged` cover these paths and glob patterns, which SQL reads by itself."""

    def check_unchanged(self) -> None:
        """Raise `SourceError` if a file that was read has changed since, so results may be a mix."""

    def release(self) -> None:
        """End the transactions on a server that a call has begun."""

    def read_together(self, read: Callable[[], T]) -> T:
        """Call `read` so that all the tables that it loads from one database file are in one committed state.

        `read` is called again if a writer got in its way.
        """

    def retain(self) -> None:
        """Keep the data of the tables loaded so far until the engine closes, for a lazy result to read."""

    def foreign_keys(self) -> list[ForeignKey]:
        """The foreign keys that the source declares. Empty if its format has none."""

    def primary_key(self, name: str) -> tuple[str, ...]:
        """The columns of the table's declared primary key. Empty if it declares none."""

    def files(self) -> list[Path]:
        """The source's files and table folders, which no output may replace or be written into."""


class CachingCatalog(Catalog, Protocol):
    """A catalog as its engine sees it: one that remembers the tables it has loaded."""

    def forget(self) -> None:
        """Discard the loaded tables. The engine calls this as it closes, since it then drops their data."""


class Engine(Protocol):
    """Runs SELECT statements written in DuckDB's dialect, without ever changing the source.

    relsql may call an engine from a thread other than the one that created it.
    """

    catalog: Catalog
    distributed: bool
    """True for a cluster, where each partition of a window runs as one task. relsql then chooses statements
    that split frequent keys into blocks and that shuffle fewer rows.
    """
    exact_limit: float
    """The largest magnitude, roughly, up to which the engine's HUGEINT arithmetic is exact."""
    borrowed: bool
    """True if the connection or session belongs to the caller. relsql then calls `close` between operations,
    to leave nothing behind, and the engine must remain usable afterwards.
    """

    @property
    def default_collation(self) -> str:
        """The collation under which text is compared if it has none of its own. Empty for byte by byte."""

    def describe(self, sql: str) -> list[Column]:
        """The names and types of the statement's columns, found without running it.

        Raises `BindError` if the statement is invalid. The query layer sends invalid statements on purpose,
        so a failure must leave the engine, and any transaction of the caller's, usable.
        """

    def rows(self, sql: str) -> list[tuple[Any, ...]]:
        """Run a statement with a small result, and return its rows. Integers of any size are exact."""

    def arrays(self, sql: str) -> dict[str, np.ndarray]:
        """Run a statement whose result fits in memory, and return an array for each column name.

        A column with NULLs is a masked array. Wide integers and decimals are doubles, unless that would lose
        a digit of one: the column then holds Python's integers or decimals.
        """

    def keep(self, sql: str, label: str) -> str:
        """Compute the result once, store it as a temporary table, and return that table's name.

        The name is `label` made unique, and later statements use it without quotes.
        """

    def keep_numbered(self, sql: str, label: str) -> str:
        """Store the result as `keep` does, with an added BIGINT column ROW_ID that numbers the rows.

        The numbers must not depend on the thread count or on the order in which rows arrive, so that a seed
        always draws the same rows.
        """

    def drop(self, name: str) -> None:
        """Drop a table that `keep` or `keep_numbered` stored. Never raises, even if the table is gone."""

    def capacity(self) -> int:
        """Roughly how many bytes one stored result may take. relsql refuses plans that need more."""

    def write(self, sql: str, path: Path, file_format: str) -> None:
        """Stream the result into the single local file `path`, as "parquet" or as "csv" with a header."""

    def pipe(
        self, sql: str, inputs: Sequence[str], compute: BatchFunction, table: str
    ) -> "AbstractContextManager[Engine] | None":
        """Stream the result through numpy in bounded memory, or return None if this engine cannot.

        The context gives another engine, on which one statement may read `table`: the result, with the
        columns that `compute` makes from its columns `inputs`. Several threads call `compute` at once.
        """

    def relation(self, sql: str) -> Any:
        """The result as the engine's own lazy object, such as a DuckDB relation or a Spark DataFrame."""

    def close(self) -> None:
        """Drop every stored result, and close the connection unless it is borrowed. May be called twice."""
