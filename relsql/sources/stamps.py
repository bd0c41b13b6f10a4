"""Tell whether a file or folder has changed since it was read, without reading it again."""

import glob
import os
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

from relsql.errors import SourceChanged

# A database's latest commits are in a log beside it, which has one of these suffixes: SQLite's, or DuckDB's.
_LOG_SUFFIXES = ("-wal", ".wal")
_SECOND = 10**9  # in nanoseconds
_SETTLING_TIME = 2 * _SECOND  # the coarsest clock that a file system has, and more than a commit takes


class Stamp(Protocol):
    """The state of a table just before it was read."""

    def is_current(self) -> bool:
        """Whether the table is sure to be as it was. Asked as each call starts."""

    def check(self) -> None:
        """Raise `SourceChanged` if a change may have spoilt what was read. Asked as each call ends."""


@dataclass(frozen=True)
class FileStamp:
    """The identity, size and times of a file, or of every file below a folder, at one moment."""

    path: Path
    files: frozenset[tuple[str, int, int, int, int]]
    settled: bool = field(compare=False)
    """False if a file was written so recently that a further change might leave no trace in the stamp."""

    @classmethod
    def of(cls, path: Path) -> "FileStamp":
        real = os.path.realpath(path)
        logs = [real + suffix for suffix in _LOG_SUFFIXES]
        files, settled = set(), True
        for name in (real, *logs, *_files_below(real)):
            with suppress(OSError):
                status = os.stat(name)
                # A reader of a log may set its owner, and so its ctime.
                changed = status.st_mtime_ns if name in logs else status.st_ctime_ns
                files.add((name, status.st_ino, status.st_size, status.st_mtime_ns, changed))
                # A commit becomes visible a little after it is logged. Whole seconds betray a coarse clock.
                if name in logs or changed % _SECOND == 0:
                    settled &= abs(time.time_ns() - changed) > _SETTLING_TIME
        return cls(path, frozenset(files), settled)

    def is_current(self) -> bool:
        """Whether the files are sure to be as they were when the stamp was made."""
        return self.settled and self == FileStamp.of(self.path)

    def check(self, among: Iterable[Path] | None = None) -> None:
        """Raise `SourceChanged` if a file, of all or of those `among` these, was written or removed.

        A new file spoils nothing, and neither does a change of a file's owner or permissions.
        """
        changed = sorted(name for name, *content, _ in self.files if _content(name) != content)
        if changed and among is not None:
            read = set(map(os.path.realpath, among))
            changed = [name for name in changed if os.path.realpath(name) in read]
        if changed:
            raise SourceChanged(changed[0] if os.path.isdir(self.path) else self.path)


class PatternWatch:
    """The files that DuckDB's own readers open. It lists a glob for each statement, so a new match counts."""

    def __init__(self) -> None:
        self._patterns: set[str] = set()
        self._noted: dict[str, dict[str, list[int] | None]] = {}

    def add(self, patterns: Iterable[str]) -> None:
        """Note the files of each pattern, unless that was done since `restart`."""
        self._patterns.update(patterns)
        self._noted |= {pattern: _matches(pattern) for pattern in self._patterns - set(self._noted)}

    def restart(self) -> None:
        """Note the files of every pattern as they are now."""
        self._noted.clear()
        self.add(())

    def check(self) -> None:
        """Raise `SourceChanged` if a file came, went or changed. Later changes, as by an output, pass."""
        noted, self._noted = self._noted, {}
        for pattern, before in noted.items():
            now = _matches(pattern)
            if now != before:
                raise SourceChanged(min(name for name in now | before if now.get(name) != before.get(name)))


def _matches(pattern: str) -> dict[str, list[int] | None]:
    """The files of a path, a glob pattern or a folder. Hidden ones are left out, as unfinished outputs."""
    found = glob.glob(os.path.expanduser(pattern), recursive=True)
    names = [name for each in found for name in (each, *_files_below(each)) if not os.path.isdir(name)]
    return {name: _content(name) for name in names if not os.path.basename(name).startswith(".")}


def _content(name: str) -> list[int] | None:
    with suppress(OSError):
        status = os.stat(name)
        return [status.st_ino, status.st_size, status.st_mtime_ns]
    return None


def _files_below(folder: str) -> Iterator[str]:
    """Yield the files below a folder. Symbolic links are followed, but no folder is entered twice."""
    entered = set()
    for parent, folders, files in os.walk(folder, followlinks=True):
        if (real := os.path.realpath(parent)) in entered:
            folders.clear()
            continue
        entered.add(real)
        folders.sort()
        yield from (os.path.join(parent, name) for name in files)
