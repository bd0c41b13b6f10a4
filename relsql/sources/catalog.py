"""The catalog of the DuckDB engine, which finds a source's tables by name."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from relsql.engines.base import ForeignKey, Relation, StoredSql
from relsql.engines.duckdb.connection import attach, connect, detach
from relsql.engines.duckdb.engine import DuckDBEngine
from relsql.engines.needs import ALL_DATA, Need, Needs
from relsql.errors import SourceError
from relsql.names import fold, matching
from relsql.sources.database import DatabaseCatalog, DatabaseFile
from relsql.sources.source_table import SourceTable, StagedTable
from relsql.sources.stamps import FileStamp, PatternWatch, SourceChanged, Stamp

T = TypeVar("T")

_ATTEMPTS = 3  # to read a file that is being written. The second takes a lock, so it seldom fails.


class SourceCatalog:
    """A `Catalog` of files and frames, and of the connection's own tables, which files and frames hide."""

    def __init__(
        self,
        engine: DuckDBEngine,
        tables: Sequence[SourceTable],
        database: DatabaseFile | bool,
        table_at: Callable[[str], SourceTable | None],
    ) -> None:
        """`database` says whether the connection has tables of its own. It is their file, if known.

        `table_at` opens a name that the source does not have as a path, or returns None.
        """
        self._engine = engine
        self._tables = tables
        self._database = DatabaseCatalog(engine) if database else None
        self._database_file = database if isinstance(database, DatabaseFile) else None
        self._database_stamp = self._database_file.stamp() if self._database_file else None
        self._loaded: dict[int, Relation] = {}
        self._staged: dict[int, StagedTable] = {}
        self._needs: Needs | None = None
        """All that was mentioned. Until something is, every table is loaded whole."""
        self._called: dict[int, set[str]] = {}
        """For each table that was looked up, its name and those it was called by: the keys to its need."""
        self._superseded: list[Relation] = []
        """The copies that gave way to one with more columns. The current call may still read them."""
        self._widened = False
        """Whether any copy gave way since the last `refresh`, even one that is retained."""
        self._stamps: dict[Path | int, Stamp] = {}
        """The state of each file, folder or other table just before its first table was read."""
        self._watch = PatternWatch()
        self._retained: set[int] = set()
        self._transactions: dict[Path, Any] | None = None
        """The open transaction on each database file. None outside `read_together`."""
        self._contended = False
        self._table_at = table_at
        self._at_paths: dict[str, SourceTable] = {}
        self.stored: StoredSql = self._database.stored if self._database else StoredSql()

    def names(self) -> list[str]:
        names = self._database.names() if self._database else []
        names += [table.name for table in sorted(self._tables, key=lambda table: table.rank) if table.listed]
        return listed_once(names)

    def unlisted_names(self) -> list[str]:
        known = set(map(fold, self.names()))
        return listed_once(
            each.name for each in self._tables if not (each.is_view or fold(each.name) in known)
        )

    def has(self, parts: Sequence[str]) -> bool:
        return bool(self._find(parts) or (self._database and self._database.has(parts)))

    def is_view(self, name: str) -> bool:
        if table := self._find([name]):
            return table.is_view
        return bool(self._database and self._database.is_view(name))

    def lookup(self, parts: Sequence[str], home: Sequence[str] = ()) -> Relation | None:
        table = None if home else self._find(parts) or self._at_path(parts)
        if table is None:
            return self._database.lookup(parts, home) if self._database else None
        self._open(table)
        staged = self._staged.get(id(table))
        self._called.setdefault(id(table), {table.name}).add(parts[-1])
        need = self._need(self._needs or ALL_DATA, id(table))
        if staged and (id(table) not in self._loaded or staged.lacks(need)):
            wider = staged.relation(need)
            if narrower := self._loaded.get(id(table)):
                self._widened = True
                if id(table) not in self._retained:
                    self._superseded.append(narrower)
            self._retained.discard(id(table))
            self._loaded[id(table)] = replace(wider, name=table.name)
        return self._loaded[id(table)]

    def mention(self, needs: Needs) -> bool:
        self._needs = needs = self._needs | needs if self._needs else needs
        loaded = [key for key in self._staged if key in self._loaded]
        return any(self._staged[key].lacks(self._need(needs, key)) for key in loaded)

    def header_width(self, parts: Sequence[str]) -> int:
        if not (table := self._find(parts) or self._at_path(parts)):
            return 0
        self._open(table)
        return self._staged[id(table)].header_width if id(table) in self._staged else 0

    def refresh(self) -> bool:
        self._watch.restart()
        self._stamps = {key: stamp for key, stamp in self._stamps.items() if stamp.is_current()}
        # A frame has no stamp, since nothing tells whether its owner has changed it.
        stale = [each for each in self._all() if self._is_open(each) and _stamp_key(each) not in self._stamps]
        for table in stale:
            self._unload(table)
        while self._superseded:
            self._drop(self._superseded.pop())
        widened, self._widened = self._widened, False
        return self._refresh_database() or bool(stale) or widened

    def watch(self, patterns: Iterable[str]) -> None:
        self._watch.add(patterns)

    def check_unchanged(self) -> None:
        self._watch.check()
        for table in filter(self._is_open, self._all()):
            stamp = self._stamps.get(_stamp_key(table))
            if isinstance(stamp, FileStamp) and table.files_read:
                stamp.check(among=table.files_read())
            elif stamp:
                stamp.check()

    def release(self) -> None:
        for table in self._all():
            table.release()

    def read_together(self, read: Callable[[], T]) -> T:
        self._contended = False
        for _ in range(_ATTEMPTS - 1):
            with suppress(SourceChanged), self._sharing_transactions():
                return read()
            self._contended = True
            self.refresh()
        with self._sharing_transactions():
            return read()

    @contextmanager
    def transaction(self, path: Path, begin: Callable[[Path, bool], Any]) -> Iterator[Any]:
        """Yield a transaction in which to load one table of a database file, in step with its other tables.

        `begin(path, contended)` starts a transaction, which has a `close` method. Raises `SourceChanged` if
        tables that an earlier transaction loaded are out of date.
        """
        real = path.resolve()
        if self._transactions is None:
            with closing(begin(path, False)) as transaction:
                yield transaction
        elif real in self._transactions:
            yield self._transactions[real]
            return
        else:
            self._transactions[real] = begin(path, self._contended)
            yield self._transactions[real]
        loaded = {table.path for table in self._tables if id(table) in self._loaded}
        for each in filter(None, loaded):
            if each.resolve() == real and self._stamps.get(each) not in (None, FileStamp.of(each)):
                raise SourceChanged(path)

    def retain(self) -> None:
        self._retained |= set(self._loaded)
        self._superseded.clear()

    def foreign_keys(self) -> list[ForeignKey]:
        declared = self._database.foreign_keys() if self._database else []
        return declared + [key for table in self._tables for key in table.foreign_keys()]

    def primary_key(self, name: str) -> tuple[str, ...]:
        if table := self._find([name]):
            return table.primary_key()
        return self._database.primary_key(name) if self._database else ()

    def files(self) -> list[Path]:
        paths = [self._database_file.path] if self._database_file else []
        if self._database and not paths:
            paths = self._database.files()
        tables = [table for table in self._all() if table.listed or id(table) in self._called]
        paths += [table.path for table in tables if table.path]
        paths += [path for table in tables for path in table.outside_paths()]
        return list(dict.fromkeys(paths))

    def text_tables(self) -> list[tuple[SourceTable, bool]]:
        """The tables that `CsvOptions` apply to, each with whether it is loaded."""
        return [(table, self._is_open(table)) for table in self._all() if table.header or table.contents]

    def forget(self) -> None:
        """Discard every cached table, so that the next lookup loads it again."""
        while self._staged:
            self._staged.popitem()[1].close()
        self._loaded.clear()
        self._superseded.clear()
        self._stamps.clear()
        self._retained.clear()
        if self._database:
            self._database.forget()
        self.release()
        for table in self._all():
            table.close()
        if self._database_file:
            self._database_file.close()

    def _all(self) -> list[SourceTable]:
        return [*self._tables, *self._at_paths.values()]

    def _need(self, needs: Needs, key: int) -> Need:
        """The need of one table. Under a collation, only the engine knows which texts are equal."""
        need = needs.of(*self._called[key])
        return Need(need.columns) if need.comparisons and self._engine.default_collation else need

    def _is_open(self, table: SourceTable) -> bool:
        return id(table) in self._loaded or id(table) in self._staged

    def _open(self, table: SourceTable) -> None:
        """Load or stage a table, unless that is already done."""
        if self._is_open(table):
            return
        if table.stamp:
            self._stamps[id(table)] = table.stamp()
        elif table.path and table.path not in self._stamps:
            self._stamps[table.path] = FileStamp.of(table.path)
        found = table.load(self._engine)
        if isinstance(found, Relation):
            # A table that the user named was loaded under its file's name.
            self._loaded[id(table)] = replace(found, name=table.name)
        else:
            self._staged[id(table)] = found

    def _unload(self, table: SourceTable) -> None:
        """Discard a loaded table, and drop its copy unless a lazy result reads that."""
        if staged := self._staged.pop(id(table), None):
            staged.close()
        relation = self._loaded.pop(id(table), None)
        if relation and id(table) not in self._retained:
            self._drop(relation)
        self._retained.discard(id(table))

    def _drop(self, relation: Relation) -> None:
        for each in (relation, *relation.tables.values()):
            self._engine.drop(each.sql)

    def _refresh_database(self) -> bool:
        """Discard what is known of the connection's tables if they may have changed, and say whether so."""
        file, stamp = self._database_file, self._database_stamp
        replaced = stamp is not None and not stamp.is_current()
        if file and replaced:
            # DuckDB keeps writers out of an attached file, but would go on reading one that was replaced.
            stamp = file.stamp()
            detach(self._engine)
            attach(self._engine, file.path)
        changed = replaced or self._engine.borrowed
        if self._database and changed:
            self._database.forget()
        if replaced:
            self.stored.check_replaced_functions()
            self._database_stamp = stamp  # only now, so that a file that is refused stays refused
        return changed

    @contextmanager
    def _sharing_transactions(self) -> Iterator[None]:
        self._transactions = {}
        try:
            yield
        finally:
            transactions, self._transactions = self._transactions, None
            for each in transactions.values():
                each.close()

    def _at_path(self, parts: Sequence[str]) -> SourceTable | None:
        """Find the file or folder whose path is the name, unless the source has a table of that name."""
        if len(parts) > 1 or self.has(parts):
            return None
        if parts[0] not in self._at_paths and (table := self._table_at(parts[0])):
            self._at_paths[parts[0]] = table
        return self._at_paths.get(parts[0])

    def _find(self, parts: Sequence[str]) -> SourceTable | None:
        """Find the file or frame that a possibly qualified name means, or return None."""
        *qualifier, name = parts
        tables = self._tables_under(qualifier)
        known = [table.name for table in tables]
        if qualifier and matching(".".join(parts), known):
            name = ".".join(parts)  # a server's table outside the search path has its schema in its name
        if self._database and not name.isascii():
            known += self._database.names()  # a frame called É must not hide the database's table é
        meant = matching(name, known)
        matches = [table for table in tables if table.name in meant]
        if not any(table.listed for table in matches) and any(table.contents for table in self._tables):
            self._tables = [
                each for one in self._tables for each in (one.contents() if one.contents else [one])
            ]
            return self._find(parts)
        best = [table for table in matches if table.rank == max(match.rank for match in matches)]
        if not any(table.path for table in best):  # PostgreSQL tells "Orders" from orders
            best = [table for table in best if table.name == name] or best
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


def bare_engine() -> DuckDBEngine:
    """A new engine with no tables, for reading a small file or a footer."""
    no_tables = partial(SourceCatalog, tables=[], database=False, table_at=lambda name: None)
    return DuckDBEngine(connect(), no_tables, borrowed=False)


def _stamp_key(table: SourceTable) -> Path | int:
    """The tables of one file share a stamp, so that they are all loaded again together."""
    return table.path if table.path and not table.stamp else id(table)


def listed_once(names: Iterable[str]) -> list[str]:
    """Sort table names alphabetically. Of names that DuckDB takes for the same, keep only the last."""
    spellings = {fold(name): name for name in names}
    return sorted(spellings.values(), key=str.lower)
