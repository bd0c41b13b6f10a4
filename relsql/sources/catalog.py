"""One name space over a source's files, frames and database."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from relsql.engines.base import ForeignKey, Relation
from relsql.engines.duckdb.engine import DuckDBEngine
from relsql.errors import SourceError
from relsql.sources.database import DatabaseCatalog


@dataclass(frozen=True)
class SourceTable:
    """A table outside DuckDB, not read until a query names it."""

    name: str
    load: Callable[[DuckDBEngine], Relation]
    origin: str
    """Where it is, for messages."""
    path: Path | None = None
    rank: int = 0
    """Of tables with one name the highest is meant. A tie is ambiguous."""
    schema: str = "main"
    foreign_keys: Callable[[], list[ForeignKey]] = list
    primary_key: Callable[[], tuple[str, ...]] = tuple


class SourceCatalog:
    def __init__(self, engine: DuckDBEngine, tables: Sequence[SourceTable], database: Path | bool) -> None:
        """`database` says whether the connection has tables of its own, and in which file if known."""
        self._engine = engine
        self._tables = tables
        self._database = DatabaseCatalog(engine) if database else None
        self._database_file = database if isinstance(database, Path) else None
        self._loaded: dict[int, Relation] = {}

    def names(self) -> list[str]:
        names = self._database.names() if self._database else []
        names += [table.name for table in sorted(self._tables, key=lambda table: table.rank)]
        return sorted({name.lower(): name for name in names}.values(), key=str.lower)

    def lookup(self, parts: Sequence[str]) -> Relation | None:
        table = self._find([part.lower() for part in parts])
        if table is None:
            return self._database.lookup(parts) if self._database else None
        if id(table) not in self._loaded:
            self._loaded[id(table)] = table.load(self._engine)
        return self._loaded[id(table)]

    def foreign_keys(self) -> list[ForeignKey]:
        declared = self._database.foreign_keys() if self._database else []
        return declared + [key for table in self._tables for key in table.foreign_keys()]

    def primary_key(self, name: str) -> tuple[str, ...]:
        if table := self._find([name.lower()]):
            return table.primary_key()
        return self._database.primary_key(name) if self._database else ()

    def files(self) -> list[Path]:
        paths = [self._database_file] if self._database_file else []
        if self._database and not paths:
            paths = self._database.files()
        return list(dict.fromkeys(paths + [table.path for table in self._tables if table.path]))

    def forget(self) -> None:
        self._loaded.clear()
        if self._database:
            self._database.forget()

    def _find(self, parts: list[str]) -> SourceTable | None:
        *qualifier, name = parts
        # Beside a database, a qualified name always means the database's table.
        unqualified = not qualifier or (qualifier == ["main"] and not self._database)
        matches = [
            table
            for table in self._tables
            if table.name.lower() == name
            and (unqualified or (qualifier == [table.schema.lower()] != ["main"]))
        ]
        best = [table for table in matches if table.rank == max(match.rank for match in matches)]
        if len(best) > 1:
            raise SourceError(
                f'The table "{best[0].name}" could be {" or ".join(table.origin for table in best)}. '
                f"Choose with --table {best[0].name}=PATH."
            )
        return best[0] if best else None
