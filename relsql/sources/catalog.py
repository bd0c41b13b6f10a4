"""The catalog of the DuckDB engine, which finds a source's tables by name."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from relsql.engines.base import ForeignKey, Relation
from relsql.engines.duckdb.engine import DuckDBEngine
from relsql.errors import SourceError
from relsql.names import fold, matching
from relsql.sources.database import DatabaseCatalog


@dataclass(frozen=True)
class SourceTable:
    """A table held outside DuckDB, in a file or a frame. `load` reads it when a query first names it."""

    name: str
    load: Callable[[DuckDBEngine], Relation]
    origin: str
    """The table's location, as error messages give it."""
    path: Path | None = None
    rank: int = 0
    """When several tables share a name, the name means the one of highest rank. A tie is an error."""
    schema: str = "main"
    """The qualifier that also finds the table: its folder, for a file in a zip archive."""
    foreign_keys: Callable[[], list[ForeignKey]] = list
    primary_key: Callable[[], tuple[str, ...]] = tuple


class SourceCatalog:
    """A `Catalog` of files and frames, and of the connection's own tables, which files and frames hide."""

    def __init__(self, engine: DuckDBEngine, tables: Sequence[SourceTable], database: Path | bool) -> None:
        """`database` says whether the connection has tables of its own. It is their file, if known."""
        self._engine = engine
        self._tables = tables
        self._database = DatabaseCatalog(engine) if database else None
        self._database_file = database if isinstance(database, Path) else None
        self._loaded: dict[int, Relation] = {}

    def names(self) -> list[str]:
        names = self._database.names() if self._database else []
        names += [table.name for table in sorted(self._tables, key=lambda table: table.rank)]
        return listed_once(names)

    def lookup(self, parts: Sequence[str]) -> Relation | None:
        table = self._find(parts)
        if table is None:
            return self._database.lookup(parts) if self._database else None
        if id(table) not in self._loaded:
            self._loaded[id(table)] = table.load(self._engine)
        return self._loaded[id(table)]

    def foreign_keys(self) -> list[ForeignKey]:
        declared = self._database.foreign_keys() if self._database else []
        return declared + [key for table in self._tables for key in table.foreign_keys()]

    def primary_key(self, name: str) -> tuple[str, ...]:
        if table := self._find([name]):
            return table.primary_key()
        return self._database.primary_key(name) if self._database else ()

    def files(self) -> list[Path]:
        paths = [self._database_file] if self._database_file else []
        if self._database and not paths:
            paths = self._database.files()
        return list(dict.fromkeys(paths + [table.path for table in self._tables if table.path]))

    def forget(self) -> None:
        """Discard every cached table, so that the next lookup loads it again."""
        self._loaded.clear()
        if self._database:
            self._database.forget()

    def _find(self, parts: Sequence[str]) -> SourceTable | None:
        """Find the file or frame that a possibly qualified name means, or return None."""
        *qualifier, name = parts
        tables = self._tables_under(qualifier)
        known = [table.name for table in tables]
        if self._database and not name.isascii():
            known += self._database.names()  # a frame called É must not hide the database's table é
        meant = matching(name, known)
        matches = [table for table in tables if table.name in meant]
        best = [table for table in matches if table.rank == max(match.rank for match in matches)]
        if len(best) > 1:
            raise SourceError(
                f'The table "{best[0].name}" could be {" or ".join(table.origin for table in best)}. '
                f"Choose with --table {best[0].name}=PATH."
            )
        return best[0] if best else None

    def _tables_under(self, qualifier: Sequence[str]) -> Sequence[SourceTable]:
        """List the files and frames that a name with this qualifier may mean."""
        if not qualifier:
            return self._tables
        if len(qualifier) > 1:
            return []
        if fold(qualifier[0]) == "main":
            # Beside a database, main.NAME always means the database's table.
            return [] if self._database else self._tables
        schemas = matching(qualifier[0], (table.schema for table in self._tables))
        return [table for table in self._tables if table.schema in schemas]


def listed_once(names: Iterable[str]) -> list[str]:
    """Sort table names alphabetically. Of names that DuckDB takes for the same, keep only the last."""
    spellings = {fold(name): name for name in names}
    return sorted(spellings.values(), key=str.lower)
