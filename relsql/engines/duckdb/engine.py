"""The engine that runs on DuckDB, on a connection of its own or on the caller's."""

import errno
import os
import re
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any, TypeVar

import duckdb
import numpy as np

from relsql.engines.arrays import fetch_arrays
from relsql.engines.base import ROW_ID, BatchFunction, CachingCatalog, Catalog, Column, Engine
from relsql.engines.duckdb.errors import is_out_of_spill_room, statement
from relsql.engines.duckdb.pipe import KEPT_BY_ARROW, Pipe
from relsql.engines.shared import TemporaryNames, copy_statement
from relsql.errors import DiskFullError, Error
from relsql.files import writing_in
from relsql.names import literal, quoted

T = TypeVar("T")

_UNITS = {"bytes": 1, "KiB": 2**10, "MiB": 2**20, "GiB": 2**30, "TiB": 2**40, "PiB": 2**50}
_MEMORY_SHARES = 4  # one stored result may take a quarter of the memory limit, leaving room for joins on it
_DEFAULT_CAPACITY = 2**32  # bytes, for when DuckDB reports no memory limit in a unit that is known here
_WAIT_SECONDS = 0.1  # Windows delivers Ctrl-C only between waits, so each wait is short
_INTERRUPT_SECONDS = 0.01  # an interrupt is repeated, since DuckDB misses one sent before a statement starts
_PIPED_SETTINGS = ("threads", "memory_limit", "TimeZone", "Calendar")  # a pipe's reader takes these over


class DuckDBEngine:
    """An `Engine` on a DuckDB connection. Stored results are DuckDB's temporary tables."""

    distributed = False
    exact_limit = 1.7e38  # just under 2**127, the largest HUGEINT
    catalog: Catalog

    def __init__(
        self,
        connection: duckdb.DuckDBPyConnection,
        make_catalog: Callable[["DuckDBEngine"], CachingCatalog],
        *,
        borrowed: bool,
        temp_dir: str | os.PathLike[str] | None = None,
    ) -> None:
        self.connection = connection
        self.borrowed = borrowed
        self._temp_dir = temp_dir
        self._scratch: Path | None = None
        self._default_collation = None if borrowed else ""
        self._cleanup = ExitStack()
        self._running = [connection]  # the connections that a statement keeps busy: two, if it reads a pipe
        self._kept: set[str] = set()
        self._unfilled: dict[str, Callable[[], None]] = {}
        self._filling = threading.RLock()
        # Other engines may share a caller's connection, so a random prefix keeps their tables apart.
        self._names = TemporaryNames(f"_relsql_{os.urandom(4).hex()}") if borrowed else TemporaryNames()
        self.catalog = self._catalog = make_catalog(self)

    @property
    def default_collation(self) -> str:
        if self._default_collation is None:
            self._default_collation = self.rows("SELECT current_setting('default_collation')")[0][0]
        return self._default_collation

    def describe(self, sql: str) -> list[Column]:
        if "pivot" in sql.lower():  # its columns are the values in the rows
            self._fill(sql)
        with statement(f"DESCRIBE {sql}"):
            bound = self.connection.sql(sql)
            return [Column(name, str(kind)) for name, kind in zip(bound.columns, bound.types, strict=True)]

    def rows(self, sql: str) -> list[tuple[Any, ...]]:
        self._fill(sql)
        with statement(sql):
            return self._interruptibly(lambda: self._run(sql).fetchall())

    def arrays(self, sql: str) -> dict[str, np.ndarray]:
        self._fill(sql)
        with statement(sql):
            return self._interruptibly(lambda: fetch_arrays(self.connection.sql(sql)))

    def keep(self, sql: str, label: str) -> str:
        name = self.unique(label)
        # The name is recorded first, since Ctrl-C may arrive just after the table is made.
        self._kept.add(name)
        self.execute(f"CREATE TEMP TABLE {name} AS\n{sql}", select=sql)
        return name

    def keep_numbered(self, sql: str, label: str) -> str:
        columns = [(quoted(each.name), each.type) for each in self.describe(f"SELECT * FROM (\n{sql}\n)")]
        # Rows are numbered in the order of all their columns. Text is ordered by its bytes, since a collation
        # would leave ties between different rows. Doubles come last, and are compared as FLOATs before they
        # are compared in full, since the last bits of a parallel sum vary from run to run.
        keys = [
            f"encode({name})" if kind == "VARCHAR" else name for name, kind in columns if kind != "DOUBLE"
        ]
        doubles = [name for name, kind in columns if kind == "DOUBLE"]
        keys += [*(f"TRY_CAST({name} AS FLOAT)" for name in doubles), *doubles]
        order = ", ".join(f"{key} ASC NULLS LAST" for key in keys)
        return self.keep(
            f"SELECT *, row_number() OVER (ORDER BY {order}) - 1 AS {ROW_ID} FROM (\n{sql}\n)", label
        )

    def drop(self, name: str) -> None:
        for unfilled in self._unfilled_in(name):
            del self._unfilled[unfilled]
        if name in self._kept:
            # In an aborted transaction this fails, and the caller's rollback removes the table.
            with suppress(duckdb.Error, Error):
                self.execute(f"DROP TABLE IF EXISTS temp.main.{name}")
            self._kept.discard(name)

    def capacity(self) -> int:
        amount, _, unit = self.rows("SELECT current_setting('memory_limit')")[0][0].partition(" ")
        return int(float(amount) * _UNITS[unit]) // _MEMORY_SHARES if unit in _UNITS else _DEFAULT_CAPACITY

    def write(self, sql: str, path: Path, file_format: str) -> None:
        self.execute(copy_statement(sql, path, file_format), select=sql)

    def pipe(
        self, sql: str, inputs: Sequence[str], compute: BatchFunction, table: str
    ) -> AbstractContextManager[Engine] | None:
        if not find_spec("pyarrow") or not all(KEPT_BY_ARROW.fullmatch(c.type) for c in self.describe(sql)):
            return None
        if self.borrowed and not self.rows("SELECT current_setting('enable_external_access')")[0][0]:
            return None  # a second connection would not keep to the caller's limits on files
        self._fill(sql)
        return self._reading_pipe(sql, inputs, compute, table)

    def relation(self, sql: str) -> duckdb.DuckDBPyRelation:
        self._fill(sql)
        with statement(sql):
            return self.connection.sql(sql)

    def close(self) -> None:
        """Drop the stored results. A borrowed engine stays usable: its catalog reloads on demand."""
        self._unfilled.clear()
        self._catalog.forget()
        with self._cleanup:
            if self.borrowed:
                for name in list(self._kept):
                    self.drop(name)
                self._default_collation = None  # the caller may change it before the next call
            else:
                self.connection.close()
            self._kept.clear()
            self._scratch = None

    def execute(self, sql: str, select: str | None = None) -> None:
        """Run a statement that returns no rows. Pass the query inside it, if any, as `select`.

        On a caller's connection `select` is checked first, so that a mistake in it aborts no transaction.
        """
        self._fill(sql)
        with statement(sql):
            if select:
                self._bind_first(select)
            self._interruptibly(lambda: self.connection.execute(sql))

    def fill_later(self, name: str, fill: Callable[[], None]) -> None:
        """Call `fill` just before the first statement that has `name`, from `unique`, in it and reads rows.

        A query is bound to a table's columns alone. So a distant table's rows are fetched once, after all
        that is needed of it is known. A `fill` that fails must change nothing, and is tried again next time.
        """
        self._unfilled[name] = fill

    def unique(self, label: str) -> str:
        """A new name, based on `label`, for a temporary table, view or file."""
        return self._names.unique(label)

    def scratch(self) -> Path:
        """The engine's own temporary folder, which is made on first use and removed by `close`."""
        if self._scratch is None:
            from tempfile import TemporaryDirectory, gettempdir

            with writing_in(self._temp_dir or gettempdir()):
                folder = TemporaryDirectory(prefix="relsql-", dir=self._temp_dir, ignore_cleanup_errors=True)
            self._scratch = Path(self._cleanup.enter_context(folder)).absolute()
        return self._scratch

    @contextmanager
    def _reading_pipe(
        self, sql: str, inputs: Sequence[str], compute: BatchFunction, table: str
    ) -> Iterator[Engine]:
        """Start `sql` here, and yield an engine on a new connection, where `table` is the piped result."""
        [values] = self.rows("SELECT " + ", ".join(f"current_setting('{name}')" for name in _PIPED_SETTINGS))
        settings = dict(zip(_PIPED_SETTINGS, map(str, values), strict=True))
        # Keeping the rows in order would hold them in memory, and an unordered stream has nothing to spill.
        settings |= {
            "preserve_insertion_order": "false",
            "temp_directory": "",
            "enable_progress_bar": "false",
        }
        with statement(sql), duckdb.connect(config={"autoinstall_known_extensions": False}) as connection:
            reader = DuckDBEngine(connection, lambda _: self._catalog, borrowed=False)
            reader._running.append(self.connection)
            reader.execute(";\n".join(f"SET {name} = {literal(value)}" for name, value in settings.items()))
            pipe = Pipe(self.connection.sql(sql), inputs, compute, int(settings["threads"]))
            stream = self._interruptibly(pipe.start)
            with closing(pipe):
                # Given the stream itself, DuckDB would scan it with pyarrow's datasets, which read ahead.
                connection.from_arrow(stream.__arrow_c_stream__()).create_view(table)
                try:
                    yield reader
                except Exception as error:
                    raise pipe.failure or error from error.__cause__

    def _unfilled_in(self, sql: str) -> list[str]:
        return [name for name in list(self._unfilled) if re.search(rf"{re.escape(name)}(?!\d)", sql)]

    def _fill(self, sql: str) -> None:
        """Fetch the rows that a statement is about to read. Another thread's statement waits for them."""
        with self._filling:
            for name in self._unfilled_in(sql):
                if fill := self._unfilled.pop(name, None):  # first, since its own statements have the name
                    try:
                        fill()
                    except BaseException:
                        self._unfilled[name] = fill
                        raise

    def _interruptibly(self, work: Callable[[], T]) -> T:
        """Run `work` on a second thread while this thread waits, so that Ctrl-C stops the statement at once.

        On the main thread DuckDB may notice Ctrl-C late, or carry on running in the background.
        """
        with ThreadPoolExecutor(1) as pool:
            future = pool.submit(work)
            try:
                while not wait([future], timeout=_WAIT_SECONDS).done:
                    pass
            finally:
                while not future.done():
                    for connection in self._running:
                        connection.interrupt()
                    wait([future], timeout=_INTERRUPT_SECONDS)
        if is_out_of_spill_room(future.exception()):
            folder = str(self._scratch.parent) if self._scratch and not self.borrowed else "in temp_directory"
            reason = "DuckDB has spilled all that the disk, or max_temp_directory_size, has room for"
            raise DiskFullError(errno.ENOSPC, reason, folder) from future.exception()
        return future.result()

    def _run(self, sql: str) -> duckdb.DuckDBPyConnection:
        self._bind_first(sql)
        return self.connection.execute(sql)

    def _bind_first(self, select: str) -> None:
        """On a caller's connection, check `select` without running it.

        A mistake found by binding leaves the caller's transaction alive, whereas `execute` would abort it.
        """
        if self.borrowed:
            self.connection.sql(select)
