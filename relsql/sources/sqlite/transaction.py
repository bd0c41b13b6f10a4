"""A read-only transaction on a SQLite file, in which all tables are seen in one committed state."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from relsql.errors import SourceError
from relsql.files import is_full_disk
from relsql.sources.stamps import SourceChanged

# Long enough for another program's commit to finish, and short enough that a held lock is soon reported.
_LOCK_WAIT_SECONDS = 2
# Bytes 18 and 19 of a SQLite file are both 2 if the database uses a write-ahead log (WAL).
_WAL_FLAG = slice(18, 20)


class Transaction:
    """An open read transaction. Use it through `reading`, and `close` it to let writers commit.

    Even a read-only open of a WAL database leaves two files beside it, unless it is opened as immutable. So a
    WAL database that no other program has open, and that therefore has no log, is opened as immutable. That
    takes no lock, so each read is followed by a check that the file was not written in the meantime.
    """

    def __init__(self, path: Path, contended: bool = False) -> None:
        """`contended` says that a writer spoiled an earlier read, so a lock must be taken in any case."""
        self._path, real = path, path.resolve()
        self._unlocked_state: tuple[int, ...] | None = None
        with self._reporting_errors():
            state = _state(real)
            if not contended and not real.with_name(f"{real.name}-wal").exists() and _uses_wal(real):
                self._unlocked_state = state
            uri = f"{real.as_uri()}?mode=ro&immutable={int(self._unlocked_state is not None)}"
            self._database = sqlite3.connect(uri, uri=True, timeout=_LOCK_WAIT_SECONDS)
            self._database.execute("BEGIN")

    @contextmanager
    def reading(self) -> Iterator[sqlite3.Connection]:
        """Yield the connection. Raises `SourceChanged` if what the block read may be a mix of two states."""
        with self._reporting_errors():
            try:
                yield self._database
            except Exception:
                self._check_unwritten()  # a half-written file can cause any error
                raise
            self._check_unwritten()

    def close(self) -> None:
        self._database.close()

    def _check_unwritten(self) -> None:
        if self._unlocked_state and self._unlocked_state != _state(self._path):
            raise SourceChanged(self._path)

    @contextmanager
    def _reporting_errors(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError) as error:
            if is_full_disk(error):
                raise
            remedy = "Repair it, or restore it from a copy."
            if "locked" in str(error):
                remedy = "Wait for the program that is writing it."
            raise SourceError(f"Cannot read {self._path}: {str(error)[:200]}. {remedy}") from error


@contextmanager
def brief_reading(path: Path) -> Iterator[sqlite3.Connection]:
    """Yield a connection in a transaction of its own, which ends with the block."""
    with closing(Transaction(path)) as transaction, transaction.reading() as database:
        yield database


def _uses_wal(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(_WAL_FLAG.stop)[_WAL_FLAG] == b"\2\2"


def _state(path: Path) -> tuple[int, ...]:
    status = path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
