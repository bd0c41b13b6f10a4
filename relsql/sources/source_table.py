"""The interface between the catalog and each kind of source: a table that is loaded when it is named."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from relsql.engines.base import ForeignKey, Relation
from relsql.engines.duckdb.engine import DuckDBEngine
from relsql.engines.needs import Need
from relsql.sources.stamps import Stamp


class StagedTable(Protocol):
    """A table that is open, and whose columns are typed or fetched only once some SQL needs them."""

    header_width: int
    """How many columns the table has."""

    def lacks(self, need: Need) -> bool:
        """Whether the latest `relation` left out a column or a row of this need."""

    def relation(self, need: Need) -> Relation:
        """Make a new relation that meets the need. It lists only the columns that it really has."""

    def close(self) -> None:
        """Discard what was staged. The relations stay."""


def _nothing() -> None:
    pass


@dataclass(frozen=True)
class SourceTable:
    """A table held outside DuckDB. `load` opens it when a query first names it."""

    name: str
    load: Callable[[DuckDBEngine], Relation | StagedTable]
    origin: str
    """The table's location, as error messages give it."""
    path: Path | None = None
    rank: int = 0
    """When several tables share a name, the name means the one of highest rank. A tie is an error."""
    schema: str = "main"
    """The qualifier that also finds the table: its folder, for a file in a zip archive."""
    foreign_keys: Callable[[], list[ForeignKey]] = list
    primary_key: Callable[[], tuple[str, ...]] = tuple
    is_view: bool = False
    """Whether inference leaves it out unless asked: a view, a partition, or an unrelated schema's table."""
    listed: bool = True
    """False for a table that is there only if it is named, so that inference does not see it."""
    header: Callable[[DuckDBEngine], Sequence[str]] | None = None
    """Reads the column names without loading the table. Only tables that `CsvOptions` apply to have it."""
    contents: Callable[[], Sequence["SourceTable"]] | None = None
    """Lists the tables that replace this one when a name is not found. It is for a file that opens slowly."""
    outside_paths: Callable[[], list[Path]] = list
    """The table's files and folders that are not inside `path`, or are there only as links."""
    stamp: Callable[[], Stamp] | None = None
    """Notes the table's state just before it is loaded. The default is a stamp of `path`. A table with
    neither, such as a frame, is loaded again for every call.
    """
    files_read: Callable[[], Sequence[Path]] | None = None
    """Those files at `path` whose change spoils a running call. The default is all of them."""
    release: Callable[[], None] = _nothing
    """Called after each call on the join, to end a transaction or close a connection."""
    close: Callable[[], None] = _nothing
    """Called when the engine closes, to remove local copies. The table may be loaded again afterwards."""
