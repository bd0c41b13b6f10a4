"""Which objects a remote table may consist of, and whether they have changed."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from relsql.errors import SourceChanged
from relsql.sources.folders.lake.markers import DELTA_LOG
from relsql.stores.mirror import Copy, Mirror
from relsql.stores.parallel import in_parallel
from relsql.stores.store import AccessDenied, Object, Store

_LAKE_FOLDERS = (DELTA_LOG, "metadata", ".hoodie")
# Checksums, and hints at a Delta log's contents. No reader needs them, and a commit may replace them.
_NEEDLESS = re.compile(rf".*(\.crc|/{DELTA_LOG}/(_last_checkpoint|[\d.]+compacted\.json))", re.S)


@dataclass(frozen=True)
class Scope:
    """A part of a store that is listed as a whole: a file, or else a folder."""

    file: str | None = None
    log: str | None = None
    """Where the file keeps its latest commits, if it is a database."""
    folder: str | None = None
    deep: bool = True
    """Whether the folder's subfolders are included."""

    def objects(self, store: Store) -> list[Object]:
        """List the scope's objects as they are now."""
        if self.folder is None:
            assert self.file
            files = [store.object_at(self.file)]
            with suppress(AccessDenied):  # the answer for a missing object too, unless one may list them
                files += [store.object_at(self.log)] if self.log else []
            return list(filter(None, files))
        found = store.below(self.folder) if self.deep else store.children(self.folder)[0]
        return needed(found + self._logged(store))

    def mirrored(self, mirror: Mirror) -> list[Copy]:
        """Bring the mirror's copies of the scope up to date, and return them. This fetches no bytes."""
        objects = self.objects(mirror.store)
        keys, logs = {each.key for each in objects}, tuple(f"{log}/" for log in self._lake_logs())
        for copy in list(mirror.copies.values()):
            if (key := copy.object.key) not in keys and (self._holds(key) or key.startswith(logs)):
                mirror.remove(copy.path)
        return mirror.add(objects)

    def may_be_one_table(self, store: Store, subfolders: list[str]) -> bool:
        """Whether the folder holds partitions or a lake table's log, or is a part of a lake table."""
        names = [key.rpartition("/")[2] for key in subfolders]
        return any("=" in name or name in _LAKE_FOLDERS for name in names) or bool(self._logged(store))

    def _holds(self, key: str) -> bool:
        if self.folder is None:
            return key in (self.file, self.log)
        return key.startswith(f"{self.folder}/") if self.deep else key.rpartition("/")[0] == self.folder

    def _logged(self, store: Store) -> list[Object]:
        listings = in_parallel(partial(_if_allowed, store), list(self._lake_logs()), store.threads)
        return [each for listed in listings for each in listed]

    def _lake_logs(self) -> Iterator[str]:
        """Yield where else a log would be, if the folder is a lake table's partition or data folder."""
        folder = self.folder or ""
        if not self.deep:
            yield from (f"{folder}/{name}" for name in _LAKE_FOLDERS)
        while inner := re.fullmatch(r"(.+)/(data|[^/]*=[^/]*)", folder, re.S):
            folder = inner[1]
            yield from (f"{folder}/{name}" for name in _LAKE_FOLDERS)


class RemoteStamp:
    """A `Stamp` of the objects in a scope. Making one brings their copies up to date."""

    def __init__(self, scope: Scope, mirror: Mirror) -> None:
        self._scope, self._store = scope, mirror.store
        self.copies = scope.mirrored(mirror)
        self._objects = {copy.object for copy in self.copies}

    def is_current(self) -> bool:
        now = self._scope.objects(self._store)
        # An empty object may only mark a folder, and then has no copy.
        same = {each for each in now if each.size or each in self._objects} == self._objects
        return same and all(each.version for each in now)

    def check(self) -> None:
        read = [copy.object for copy in self.copies if copy.held]
        if read and not self._store.has_failed:  # that failure is on its way to the user already
            now = set(self._scope.objects(self._store))
            for each in read:
                if each not in now:
                    raise SourceChanged(self._store.prefix + each.key)


def needed(objects: list[Object]) -> list[Object]:
    """Leave out the objects that only speed up or check a writer's own reads."""
    return [each for each in objects if not _NEEDLESS.fullmatch(each.key)]


def _if_allowed(store: Store, folder: str) -> list[Object]:
    """List a folder outside the URL that the user gave, where they may have no rights."""
    with suppress(AccessDenied):
        return store.below(folder)
    return []
