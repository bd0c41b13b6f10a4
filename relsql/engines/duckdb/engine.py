"""The engine that runs on DuckDB, on a connection of its own or on the caller's."""

import itertools
import logging
import os
import re
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, Protocol, TypeVar

import duckdb
import numpy as np

from relsql.engines.base import ROW_ID, Catalog, Column
from relsql.errors import DataError, Error, ParameterError, QueryError, SourceError
from relsql.names import literal, quoted

log = logging.getLogger("relsql.sql")

T = TypeVar("T")

_COPY_OPTIONS = {"parquet": "FORMAT parquet", "csv": "FORMAT csv, HEADER, COMPRESSION none"}
_UNITS = {"bytes": 1, "KiB": 2**10, "MiB": 2**20, "GiB": 2**30, "TiB": 2**40, "PiB": 2**50}
_DAMAGE = re.compile(r"parquet|thrift|TProtocol|magic bytes|snappy|zstd|gzip|corrupt|checksum", re.I)


class CachingCatalog(Catalog, Protocol):
    def forget(self) -> None:
        """Look every table up afresh from now on."""


class DuckDBEngine:
    distributed = False
    exact_limit = 1.7e38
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
        self._cleanup = ExitStack()
        self._kept: set[str] = set()
        self._serial = itertools.count(1)
        # Other engines may share a caller's connection.
        self._prefix = f"_relsql_{os.urandom(4).hex()}" if borrowed else "_relsql"
        self.catalog = self._catalog = make_catalog(self)

    def describe(self, sql: str) -> list[Column]:
        with _statement(f"DESCRIBE {sql}"):
            bound = self.connection.sql(sql)
            return [Column(name, str(kind)) for name, kind in zip(bound.columns, bound.types, strict=True)]

    def rows(self, sql: str) -> list[tuple[Any, ...]]:
        with _statement(sql):
            return self._interruptibly(lambda: self._run(sql).fetchall())

    def arrays(self, sql: str) -> dict[str, np.ndarray]:
        with _statement(sql):
            return self._interruptibly(lambda: self._run(sql).fetchnumpy())  # type: ignore[return-value]

    def keep(self, sql: str, label: str) -> str:
        name = self.unique(label)
        self._kept.add(name)  # first, since Ctrl-C may arrive just after the table is made
        self.execute(f"CREATE TEMP TABLE {name} AS\n{sql}", select=sql)
        return name

    def keep_numbered(self, sql: str, label: str) -> str:
        columns = [(quoted(each.name), each.type) for each in self.describe(f"SELECT * FROM (\n{sql}\n)")]
        # Text is ordered by its bytes, since a collation would leave ties between different rows. Doubles
        # come last, and rounded at first, since the last bits of a parallel sum vary.
        keys = [
            f"encode({name})" if kind == "VARCHAR" else name for name, kind in columns if kind != "DOUBLE"
        ]
        doubles = [name for name, kind in columns if kind == "DOUBLE"]
        order = ", ".join([*keys, *(f"TRY_CAST({name} AS FLOAT)" for name in doubles), *doubles])
        return self.keep(
            f"SELECT *, row_number() OVER (ORDER BY {order}) - 1 AS {ROW_ID} FROM (\n{sql}\n)", label
        )

    def drop(self, name: str) -> None:
        if name in self._kept:
            # In an aborted transaction this fails, and the caller's rollback removes the table.
            with suppress(duckdb.Error, Error):
                self.execute(f"DROP TABLE IF EXISTS temp.main.{name}")
            self._kept.discard(name)

    def capacity(self) -> int:
        amount, _, unit = self.rows("SELECT current_setting('memory_limit')")[0][0].partition(" ")
        return int(float(amount) * _UNITS[unit]) // 4 if unit in _UNITS else 2**32

    def write(self, sql: str, path: Path, file_format: str) -> None:
        options = f"{_COPY_OPTIONS[file_format]}, USE_TMP_FILE false"
        self.execute(f"COPY (\n{sql}\n) TO {literal(os.path.abspath(path))} ({options})", select=sql)

    def relation(self, sql: str) -> duckdb.DuckDBPyRelation:
        with _statement(sql):
            return self.connection.sql(sql)

    def close(self) -> None:
        """A borrowed engine stays usable: its catalog loads again what it needs."""
        self._catalog.forget()
        with self._cleanup:
            if self.borrowed:
                for name in list(self._kept):
                    self.drop(name)
            else:
                self.connection.close()
            self._kept.clear()
            self._scratch = None

    def execute(self, statement: str, select: str | None = None) -> None:
        """Run a statement that has no result. `select` is the query inside it, if any."""
        with _statement(statement):
            if select:
                self._rehearse(select)
            self._interruptibly(lambda: self.connection.execute(statement))

    def unique(self, label: str) -> str:
        return f"{self._prefix}_{re.sub('[^a-z0-9_]+', '_', label.lower())[:40]}_{next(self._serial)}"

    def scratch(self) -> Path:
        """A private folder, which `close` removes."""
        if self._scratch is None:
            from tempfile import TemporaryDirectory

            folder = TemporaryDirectory(prefix="relsql-", dir=self._temp_dir, ignore_cleanup_errors=True)
            self._scratch = Path(self._cleanup.enter_context(folder)).absolute()
        return self._scratch

    def _interruptibly(self, work: Callable[[], T]) -> T:
        """Work on another thread. Left alone, DuckDB may notice Ctrl-C late, or run on in the background."""
        with ThreadPoolExecutor(1) as pool:
            future = pool.submit(work)
            try:
                while not wait([future], timeout=0.1).done:  # Windows does not interrupt an endless wait
                    pass
            finally:
                while not future.done():
                    self.connection.interrupt()
                    wait([future], timeout=0.01)
        return future.result()

    def _run(self, sql: str) -> duckdb.DuckDBPyConnection:
        self._rehearse(sql)
        return self.connection.execute(sql)

    def _rehearse(self, select: str) -> None:
        # A mistake found by binding a relation leaves the caller's transaction alive. execute() aborts it.
        if self.borrowed:
            self.connection.sql(select)


@contextmanager
def _statement(sql: str) -> Iterator[None]:
    """Log a statement with its time, and raise its failure in relsql's terms."""
    start = time.perf_counter()
    try:
        yield
    except (duckdb.Error, RuntimeError) as error:
        if isinstance(error, duckdb.InterruptException) or str(error) == "Query interrupted":
            raise KeyboardInterrupt from None
        if translated := _translate(error):
            raise translated from error
        raise
    finally:
        log.debug("-- %.1f ms\n%s;", 1000 * (time.perf_counter() - start), sql)


def brief(error: BaseException) -> str:
    """DuckDB's message on one line, without its category, its lists of candidates or the generated SQL."""
    text = re.split(r"\n\s*(?:LINE \d+:|Candidate functions|Possible (?:solution|fix))", str(error))[0]
    text = re.sub(r"^[A-Za-z ]+ Error: ", "", text)
    text = re.sub(
        r" when casting from source column \S+| You might need to add explicit type casts\.", "", text
    )
    text = " ".join(text.split())
    return (text[:400] + "..." if len(text) > 400 else text).rstrip("!:") + "." * (text[-1:] not in ".?")


def _translate(error: Exception) -> Error | None:
    """None for a failure that is not the user's to cure."""
    message = brief(error)
    if isinstance(error, duckdb.OutOfMemoryException):
        cure = "Raise --memory-limit, lower --threads, or give --temp-dir a disk with more room."
        return ParameterError(f"DuckDB ran out of memory: {message} {cure}")
    if isinstance(error, duckdb.ConnectionException):
        return SourceError(f"The DuckDB connection cannot be used: {message} Open it again.")
    if isinstance(error, duckdb.TransactionException):
        return SourceError(f"The connection's transaction cannot be used: {message}")
    if isinstance(error, duckdb.BinderException | duckdb.CatalogException | duckdb.ParserException):
        return QueryError(message)
    if isinstance(error, duckdb.ConversionException | duckdb.OutOfRangeException):
        return DataError(f"{message} Filter such rows out, or use TRY_CAST or TRY(...) to make them NULL.")
    if isinstance(error, duckdb.IOException | duckdb.PermissionException | duckdb.SerializationException):
        return SourceError(message)
    if isinstance(error, duckdb.InternalException | duckdb.FatalException | RuntimeError):
        return None
    if _DAMAGE.search(message) or type(error) is duckdb.Error:
        return SourceError(f"A source file is damaged: {message} Export it again.")
    return DataError(message) if isinstance(error, duckdb.InvalidInputException) else QueryError(message)
