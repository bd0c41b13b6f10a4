"""Writing an output file whole or not at all, and never over the data; and reporting a full disk."""

import errno
import os
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from hashlib import sha256
from pathlib import Path

from relsql.errors import DiskFullError, ParameterError

_LONGEST_SUFFIX = 16  # keeps the temporary file's name within the file system's limit
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)  # a full disk, a quota, and a limit on a file's size
_SECRET = os.urandom(16)  # keeps other programs from guessing the temporary file's name


def check_output(path: str | os.PathLike[str], protected: Iterable[Path] = ()) -> None:
    """Refuse a path that cannot be written, or whose writing would change a protected file or folder."""
    try:
        reason = _obstacle(Path(os.path.realpath(path)), protected)
    except OSError as error:
        reason = f"{error.strerror}. Choose another path."
    if reason:
        raise ParameterError(f"Cannot write {path}: {reason}")


@contextmanager
def atomic_output(path: str | os.PathLike[str], protected: Iterable[Path] = ()) -> Iterator[Path]:
    """Yield a temporary path to write to. That file replaces `path` only if the block succeeds."""
    check_output(path, protected)
    target = Path(os.path.realpath(path))  # write through a link, as a shell's > does
    partial = partial_path(target)
    try:
        yield partial
        if target.exists():
            partial.chmod(target.stat().st_mode & 0o777)
        partial.replace(target)
    except OSError as error:
        # Any file but the hidden ones beside the target is the engine's, on a disk that may be another.
        if not is_full_disk(error) or not _is_beside(error.filename or partial, target):
            raise
        full = DiskFullError(error.errno, error.strerror, os.fspath(path))
        full.cure = "Free some room there, or write to another disk."
        raise full from error
    finally:
        partial.unlink(missing_ok=True)


def partial_path(path: str | os.PathLike[str]) -> Path:
    """The temporary file that this thread writes for `path`. An engine's access limits must allow it."""
    target = Path(os.path.realpath(path))
    writer = repr((_SECRET, os.getpid(), threading.get_ident(), target)).encode()
    return target.with_name(f".relsql-{sha256(writer).hexdigest()[:12]}{target.suffix[:_LONGEST_SUFFIX]}")


@contextmanager
def writing_in(folder: str | os.PathLike[str]) -> Iterator[None]:
    """Name the temporary `folder` as the place at fault, if the block runs out of room."""
    try:
        yield
    except OSError as error:
        if not is_full_disk(error) or isinstance(error, DiskFullError):
            raise
        raise DiskFullError(error.errno, error.strerror, os.fspath(folder)) from error


def is_full_disk(error: BaseException) -> bool:
    """Tell whether an error says that a write found no room, which is never the fault of what was read."""
    return isinstance(error, OSError) and error.errno in _NO_ROOM


def disk_error_in(message: str, path: str) -> DiskFullError | None:
    """Return the error for a full disk at `path`, if an engine's `message` gives that as the reason."""
    for number in _NO_ROOM:
        if (reason := os.strerror(number)) in message:
            return DiskFullError(number, reason, path)
    return None


def _is_beside(path: str | os.PathLike[str], target: Path) -> bool:
    """Tell whether `path` is, or lies within, a hidden file or folder that relsql made beside `target`."""
    return os.fspath(path).startswith(str(target.with_name(".relsql-")))


def _obstacle(target: Path, protected: Iterable[Path]) -> str | None:
    """Say why `target` must not be written, and what to do instead. Return None if it may be."""
    if target.is_dir():
        return "it is a folder. Name a file."
    if not target.parent.is_dir():
        return f"the folder {target.parent} does not exist. Create it first."
    for source in protected:
        if _same_file(target, source):
            return "it is one of the inputs, which are never changed. Choose another name."
        if any(_same_file(folder, source) for folder in target.parents):
            return f"it would become part of the table {source}. Choose another folder."
    if target.exists() and not target.is_file():
        return "it is not a regular file. Name a file."
    if not os.access(target.parent, os.W_OK | os.X_OK):
        return f"the folder {target.parent} is not writable. Choose another folder."
    if target.exists() and not os.access(target, os.W_OK):
        return "it is read-only. Choose another name."
    return None


def _same_file(first: Path, second: Path) -> bool:
    return first.exists() and os.path.exists(second) and first.samefile(second)
