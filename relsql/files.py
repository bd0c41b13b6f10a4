"""Writing an output whole or not at all, and never over the data; and reporting a full disk.

An output, or a small input such as a model, is at a local path or a URL.
"""

import errno
import os
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from hashlib import sha256
from pathlib import Path

from relsql.errors import DiskFullError, ParameterError
from relsql.locations import is_url, without_file_scheme
from relsql.stores.copies import with_urls

Location = str | os.PathLike[str]
"""A local path, or a URL, which is always text."""

_LONGEST_SUFFIX = 16  # keeps the temporary file's name within the file system's limit
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)  # a full disk, a quota, and a limit on a file's size
_SECRET = os.urandom(16)  # keeps other programs from guessing the temporary file's name


def shown(location: Location) -> str:
    """A path or a URL as messages give it, which is without secrets."""
    if not is_url(location):
        return os.fspath(location)
    from relsql.stores.store import Url

    return str(Url.parse(str(location)))


def read_file(location: Location) -> bytes:
    """Read a small file in full. A missing one raises `FileNotFoundError`, at a URL too."""
    if not is_url(location := without_file_scheme(location)):
        return Path(location).read_bytes()
    from relsql.stores.whole_files import download

    return download(str(location))


def check_output(path: Location, protected: Iterable[Location] = ()) -> None:
    """Refuse an output that cannot be written, or whose writing would change a protected file or folder."""
    path, sources = _real_location(path), list(map(_real_location, protected))
    if is_url(path):
        from relsql.stores import whole_files

        reason = whole_files.obstacle(str(path), map(str, filter(is_url, sources)))
    else:
        try:
            reason = _obstacle(Path(os.path.realpath(path)), (Path(s) for s in sources if not is_url(s)))
        except OSError as error:
            reason = f"{error.strerror}. Choose another path."
    if reason:
        raise ParameterError(f"Cannot write {shown(path)}: {reason}")


@contextmanager
def atomic_output(
    path: Location, protected: Iterable[Location] = (), temp_dir: Path | None = None
) -> Iterator[Path]:
    """Yield a temporary path to write to. That file replaces `path` only if the block succeeds.

    It is beside a local `path`, and in `temp_dir` if `path` is a URL.
    """
    check_output(path, protected)
    if is_url(path := _real_location(path)):
        from relsql.stores.whole_files import uploading

        with uploading(str(path), temp_dir) as partial, writing_in(partial.parent.parent):
            yield partial
        return
    target = Path(os.path.realpath(path))  # write through a link, as a shell's > does
    partial = _partial_path(target)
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


def partial_path(path: Location) -> Path | None:
    """The file that this thread writes beside `path`, if that is local. An engine's limits must allow it."""
    return None if is_url(path := _real_location(path)) else _partial_path(Path(os.path.realpath(path)))


def _partial_path(target: Path) -> Path:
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


def _real_location(location: Location) -> Location:
    """Spell a location in the one way by which it can be compared: a copy as its URL, file:// as a path."""
    if (url := with_urls(os.fspath(location))) != os.fspath(location):
        location = url
    return without_file_scheme(location)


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
