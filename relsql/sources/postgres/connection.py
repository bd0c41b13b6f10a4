"""The connection to a PostgreSQL database, and the one read-only transaction in which a call reads it."""

import logging
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, wait
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any, TypeVar

from relsql.engines.shared import logged
from relsql.errors import SourceError
from relsql.sources.postgres.errors import connection_error, statement_error
from relsql.sources.postgres.uri import Uri

try:
    import adbc_driver_manager as adbc
    import adbc_driver_postgresql
    import pyarrow
except ImportError:
    raise SourceError(
        "PostgreSQL needs its driver. Install it with: pip install 'relsql[postgres]'"
    ) from None

T = TypeVar("T")

log = logging.getLogger("relsql")

_WAIT_SECONDS = 0.1  # Windows delivers Ctrl-C only between waits, so each wait is short
# After this many the user is told, since a slow statement cannot be told from a stuck one.
_PATIENT_WAITS = 100
_CANCEL_ATTEMPTS = 20  # a cancel is repeated, since the server misses one sent before a statement starts
_FAILURES = (adbc.Error, pyarrow.ArrowException, OSError)

# Settings are LOCAL, so that none outlives the transaction on a pooled connection.
_BEGIN = (
    "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY",
    "SET LOCAL client_encoding = 'UTF8'",
    "SET LOCAL standard_conforming_strings = on",
    "SET LOCAL jit = off",
)
_SNAPSHOT = "SELECT concat(txid_current_snapshot(), ' ', pg_postmaster_start_time()), pg_is_in_recovery()"


@dataclass(frozen=True)
class Snapshot:
    """A state of the database. Any commit that writes gives later snapshots another `id`."""

    id: str
    on_standby: bool
    """A standby's ids leave out the transactions in progress, so two of its states may share an id."""


class Connection:
    """Runs statements in one transaction, which the first statement begins and `release` ends.

    The driver blocks, so it runs on a second thread while this one waits for it and for Ctrl-C.
    """

    def __init__(self, uri: str) -> None:
        self._uri = Uri(uri)
        self.server = self._uri.shown
        self._database: adbc.AdbcDatabase | None = None
        self._connection: adbc.AdbcConnection | None = None
        self._snapshot: Snapshot | None = None
        self._statement = ExitStack()  # closes the latest statement and its result
        self._task: Future[Any] | None = None

    def snapshot(self) -> Snapshot:
        """The state that the transaction sees. Begins a transaction if there is none."""
        if self._snapshot is None:
            self.release()
            self._wait(self._start(self._connect), connection_error, self.server)
            for sql in _BEGIN:
                self._run(sql)
            self._snapshot = Snapshot(*self._run(_SNAPSHOT)[0])
        return self._snapshot

    def rows(self, sql: str, subject: str = "") -> list[tuple[Any, ...]]:
        """Run a statement with a small result or none. An error says that `subject` cannot be read."""
        self.snapshot()
        return self._run(sql, subject)

    def stream(self, sql: str, subject: str, store: Callable[[pyarrow.RecordBatch], None]) -> None:
        """Pass each batch of a SELECT's rows to `store`, while the next batch is being fetched."""
        self.snapshot()
        with logged(f"-- on PostgreSQL\n{sql}"):
            reader = self._wait(self._start(lambda: self._open(sql)), statement_error, subject)
            task = self._start(lambda: next(reader, None))
            while (batch := self._wait(task, statement_error, subject)) is not None:
                task = self._start(lambda: next(reader, None))
                try:
                    store(batch)
                except BaseException:
                    self.release()
                    raise

    @contextmanager
    def attempt(self, *errors: type[Exception]) -> Iterator[None]:
        """Run a block that a failed statement or one of `errors` may end, without ending the transaction."""
        self.rows("SAVEPOINT attempt")
        with suppress(SourceError, *errors):
            yield
        self.rows("ROLLBACK TO attempt")

    @contextmanager
    def settings(self, settings: Mapping[str, str]) -> Iterator[None]:
        """Change the server's settings for a block."""
        for name, value in settings.items():
            self.rows(f"SET LOCAL {name} = {value}")
        yield
        for name in settings:
            self.rows(f"SET LOCAL {name} TO DEFAULT")

    def release(self) -> None:
        """Stop any statement, and end the transaction by closing its connection. Never raises."""
        connection, statement, task = self._connection, self._statement, self._task
        self._connection, self._statement, self._task, self._snapshot = None, ExitStack(), None, None
        if connection is None:
            return

        def close() -> None:
            while task and not task.done():
                with suppress(*_FAILURES):
                    connection.cancel()
                wait([task], timeout=_WAIT_SECONDS)
            with suppress(*_FAILURES), connection:
                statement.close()

        # A server that does not answer must not hold up Ctrl-C.
        wait([_in_background(close)], timeout=_CANCEL_ATTEMPTS * _WAIT_SECONDS)

    def close(self) -> None:
        """Release, and drop the driver's list of the database's types. The next statement connects again."""
        self.release()
        database, self._database = self._database, None
        if database:
            with suppress(RuntimeError, *_FAILURES):
                database.close()

    def _connect(self) -> None:
        self._database = self._database or adbc_driver_postgresql.connect(self._uri.for_libpq())
        self._connection = adbc.AdbcConnection(self._database)

    def _open(self, sql: str, copy: bool = True) -> pyarrow.RecordBatchReader:
        """Start a statement. COPY is the fast way to get its rows, but works only for a SELECT."""
        self._statement.close()
        statement = self._statement.enter_context(adbc.AdbcStatement(self._connection))
        statement.set_options(**{"adbc.postgresql.use_copy": str(copy).lower()})
        statement.set_sql_query(sql)
        stream, _ = statement.execute_query()
        return self._statement.enter_context(pyarrow.RecordBatchReader.from_stream(stream))

    def _run(self, sql: str, subject: str = "") -> list[tuple[Any, ...]]:
        task = self._start(lambda: self._open(sql, copy=False).read_all())
        table = self._wait(task, statement_error, subject or self.server)
        return list(zip(*(column.to_pylist() for column in table.columns), strict=True))

    def _start(self, work: Callable[[], T]) -> Future[T]:
        self._task = _in_background(work)
        return self._task

    def _wait(self, task: Future[T], explain: Callable[[BaseException, str], SourceError], about: str) -> T:
        try:
            waits = 0
            while not wait([task], timeout=_WAIT_SECONDS).done:
                if (waits := waits + 1) == _PATIENT_WAITS:
                    log.warning(
                        "Still waiting for %s. The server may be computing it, or another session may have "
                        "locked it. To set a limit, use PGOPTIONS='-c statement_timeout=60s'.",
                        about,
                    )
        except BaseException:
            self.release()
            raise
        if isinstance(error := task.exception(), _FAILURES):
            raise explain(error, about)  # not chained, since the driver's own text may hold a password
        return task.result()


def _in_background(work: Callable[[], T]) -> Future[T]:
    """Start `work` on a thread that, unlike an executor's, does not keep the program from exiting."""
    future: Future[T] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future
