"""Local copies of a store's objects, which hold only the bytes that were asked for.

A copy is a sparse file of its object's size, so listing a mirror's folders is like listing the store's.
Whoever reads a copy must first fetch the bytes that it will read, since the rest read as zeros.
"""

import errno
import os
import shutil
import weakref
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from tempfile import gettempdir
from threading import Lock

from relsql.errors import DiskFullError, ParameterError, SourceChanged, SourceError
from relsql.files import is_full_disk, writing_in
from relsql.stores import copies, ranges
from relsql.stores.parallel import in_parallel
from relsql.stores.ranges import Range
from relsql.stores.store import Object, Store, Url

# In bytes. Each thread holds one answer in memory, and a large file is shared among them.
_LARGEST_REQUEST = 2**23
_ESCAPES = {"": "%", ".": "%2E", "..": "%2E%2E"}  # parts of a key that would lead elsewhere in a path
_UNESCAPES = {escape: part for part, escape in _ESCAPES.items()}
# DuckDB may cache blocks of a file, holes and all, until its time changes. So each fetch gives it a new time.
_seconds = count(10**9)


@dataclass(eq=False)
class Copy:
    """The local file for one version of an object."""

    object: Object
    path: Path
    held: list[Range] = field(default_factory=list)
    """The bytes that were fetched."""


class Mirror:
    """The copies of some of a store's objects, in a temporary folder. It can be used again after `close`."""

    def __init__(self, store: Store, temp_dir: str | os.PathLike[str] | None) -> None:
        self.store = store
        self.folder = copies.new_folder(self, Path(temp_dir or gettempdir()).resolve())
        self.copies: dict[Path, Copy] = {}
        self._tree = self.folder / "objects"
        self._folders: set[Path] = set()
        self._remove: Callable[[], object] | None = None
        self._lock = Lock()

    def path(self, key: str) -> Path:
        """Where the copy of an object or a folder belongs."""
        if os.name == "nt":
            key = key.replace("\\", "%5C").replace(":", "%3A")
        return self._tree.joinpath(*(_ESCAPES.get(part, part) for part in key.split("/")))

    def key(self, path: Path) -> str:
        """The inverse of `path`."""
        return "/".join(_UNESCAPES.get(part, part) for part in path.relative_to(self._tree).parts)

    def path_of_url(self, location: str) -> Path | None:
        """Where the copy of the object at a URL belongs, or None if that is not in this store."""
        url = Url.parse(location)
        return self.path(url.key) if url.prefix == self.store.prefix else None

    def add(self, objects: Iterable[Object]) -> list[Copy]:
        """Give each object a copy, and return those. A copy of the same version keeps what it holds."""
        by_path = {self.path(each.key): each for each in objects}
        folders = self._folders | {
            above for path in {path.parent for path in by_path} for above in _upwards(path)
        }
        added = []
        for path, each in by_path.items():
            if not each.size and path in folders:
                continue  # some writers mark a folder with an empty object of its name
            if path in self.copies and self.copies[path].object != each:
                self.remove(path)
            added.append(self.copies.get(path) or self._create(path, each))
        return added

    def find(self, paths: Iterable[Path]) -> None:
        """Give a copy to each of these paths that has none, if the store has its object."""
        keys = [self.key(path) for path in paths if path not in self.copies]
        self.add(filter(None, in_parallel(self.store.object_at, keys, self.store.threads)))

    def remove(self, path: Path) -> None:
        """Remove a copy, and the folders that this leaves empty, as they vanish from a store."""
        self.copies.pop(path).path.unlink()
        with suppress(OSError):
            for folder in path.relative_to(self._tree).parents:
                (self._tree / folder).rmdir()
                self._folders.discard(self._tree / folder)

    def link(self, tree: str, paths: Iterable[Path]) -> dict[Path, Path]:
        """Give copies second paths, under the name `tree`, where they stay even if their objects change."""
        links = {path: self.folder / tree / path.relative_to(self._tree) for path in paths}
        with writing_in(self.folder.parent):
            for path, link in links.items():
                link.parent.mkdir(parents=True, exist_ok=True)
                link.hardlink_to(path)
        return links

    def fetch_whole(self, paths: Iterable[Path]) -> None:
        """Fetch all the bytes of these paths' objects. A path that has no object stays missing."""
        self.find(paths := list(paths))
        found = [self.copies[path] for path in paths if path in self.copies]
        self.fetch({copy: [(0, copy.object.size)] for copy in found})

    def fetch(self, wanted: Mapping[Copy, Iterable[Range]]) -> None:
        """Fetch those of the wanted bytes that the copies do not hold yet."""
        requests = []
        for copy, parts in wanted.items():
            inside = [(max(start, 0), min(end, copy.object.size)) for start, end in parts]
            for start, end in ranges.without(inside, copy.held):
                starts = range(start, end, _LARGEST_REQUEST)
                requests += [(copy, each, min(each + _LARGEST_REQUEST, end)) for each in starts]
        if not requests:
            return
        self._check_room(sum(end - start for _, start, end in requests))
        with writing_in(self.folder.parent):
            in_parallel(lambda request: self._fetch_part(*request), requests, self.store.threads)

    def check_current(self, listed: Iterable[Copy]) -> None:
        """Raise `SourceChanged` if any of these copies has given way to one of a later version."""
        for copy in listed:
            if self.copies.get(copy.path) is not copy:
                raise SourceChanged(self.store.prefix + copy.object.key)

    def close(self) -> None:
        """Remove the folder, with every copy."""
        self.copies.clear()
        self._folders.clear()
        if remove := self._remove:
            self._remove = None
            remove()

    def _fetch_part(self, copy: Copy, start: int, end: int) -> None:
        with self._lock:
            if copy.held == [(0, copy.object.size)]:  # a server without ranges has sent it all
                return
        # The file is opened first, so that an abandoned request cannot write into a later version's copy.
        with copy.path.open("r+b") as file:
            data = self.store.read(copy.object, start, end)
            start = start if len(data) == end - start else 0
            file.seek(start)
            file.write(data)
        with self._lock:
            copy.held = ranges.united([*copy.held, (start, start + len(data))])
            os.utime(copy.path, (next(_seconds),) * 2)

    def _check_room(self, size: int) -> None:
        if size > (free := shutil.disk_usage(self.folder).free):
            reason = f"{self.store.url} needs {size / 1e6:,.0f} MB there, and {free / 1e6:,.0f} MB are free"
            raise DiskFullError(errno.ENOSPC, reason, str(self.folder.parent))

    def _create(self, path: Path, listed: Object) -> Copy:
        self._open()
        with writing_in(self.folder.parent):
            try:
                self._make_folder(path.parent)
                with path.open("xb") as file:
                    file.truncate(listed.size)
            except OSError as error:
                if is_full_disk(error):
                    raise
                # Two keys may be one path: `a` beside `a/b`, or `a` beside `A` on a disk that ignores case.
                raise SourceError(
                    f"{self.store.prefix}{listed.key} cannot have a copy under its name: {error.strerror}. "
                    "Rename the object, or give a URL that leaves it out."
                ) from None
        self.copies[path] = Copy(listed, path)
        return self.copies[path]

    def _make_folder(self, folder: Path) -> None:
        if folder != self.folder and folder not in self._folders:
            self._make_folder(folder.parent)
            folder.mkdir()
            self._folders.add(folder)

    def _open(self) -> None:
        if self._remove:
            return
        try:
            self.folder.mkdir(mode=0o700)
        except OSError as error:
            raise ParameterError(
                f"Cannot write in {self.folder.parent}: {error.strerror}. "
                "Give --temp-dir an existing, writable folder."
            ) from error
        self._remove = weakref.finalize(self, shutil.rmtree, self.folder, ignore_errors=True)


def _upwards(folder: Path) -> list[Path]:
    return [folder, *folder.parents]
