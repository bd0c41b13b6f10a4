"""Mirror just enough of what is at a URL for the code that lists local tables to list its tables."""

import logging
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path

from relsql.errors import SourceError, suggestion
from relsql.sources.folders import listing
from relsql.sources.folders.commit_logs import STREAM_LOG
from relsql.sources.folders.file_names import (
    PART_NAME,
    FileFormat,
    Standing,
    format_by_name,
    standing_by_name,
)
from relsql.sources.folders.lake.markers import is_lake_table
from relsql.sources.local.discover import format_of
from relsql.sources.remote.scope import RemoteStamp, Scope, needed
from relsql.stores.mirror import Copy, Mirror
from relsql.stores.parallel import in_parallel
from relsql.stores.store import AccessDenied

log = logging.getLogger("relsql")

_WILDCARD = re.compile(r"[*?[]")
_SIGNATURE_BYTES = 32  # the most that is read to tell a file's format
_SAMPLE = 20  # objects of a subfolder that are listed to see whether it is a table. It may have millions.
_MOST_REFUSALS = 20  # more are no strays, and each takes a request to find
_DATABASE_LOGS = {FileFormat.DUCKDB: ".wal", FileFormat.SQLITE: "-wal"}  # these hold the latest commits


def survey_file(mirror: Mirror, key: str) -> Scope | None:
    """If the key is one file's, fetch as much as it takes to list its tables, and return its scope."""
    found = mirror.store.object_at(key)
    if not found or (not found.size and mirror.store.below(key, enough=1)):
        return None
    [copy] = mirror.add([found])
    mirror.fetch({copy: [(0, _SIGNATURE_BYTES)]})
    file_format = format_of(copy.path)
    log = _DATABASE_LOGS.get(file_format)
    scope = Scope(file=key, log=log and key + log)
    if file_format in (FileFormat.SQLITE, FileFormat.ZIP, FileFormat.WORKBOOK):
        fetch_file(mirror, scope)
    return scope


def survey_glob(mirror: Mirror, key: str) -> Scope | None:
    """If the key is a glob, list what it may match, and return that scope."""
    if not (wildcard := _WILDCARD.search(key)):
        return None
    if not (folder := key[: wildcard.start()].rpartition("/")[0]):
        raise SourceError(f"{mirror.store.url} has a wildcard before its path. Name the bucket or host.")
    if mirror.store.below(key, enough=1):  # what exists stands for itself
        return None
    pattern = key[len(folder) + 1 :]
    return survey_table(mirror, Scope(folder=folder, deep="/" in pattern or "**" in pattern))


def survey_table(mirror: Mirror, scope: Scope) -> Scope:
    """List all of a folder, which is likely to be one table, and return its scope."""
    copies = scope.mirrored(mirror)
    if not any(copy.object.key.startswith(f"{scope.folder}/") for copy in copies):
        raise _nothing_at(mirror)
    fetch_signatures(mirror, copies)
    return scope


def survey_source(mirror: Mirror, key: str) -> None:
    """List a folder of tables, but only a few objects of each subfolder that is a Parquet table."""
    store = mirror.store
    objects, folders = store.children(key)
    if Scope(folder=key).may_be_one_table(store, folders):
        survey_table(mirror, Scope(folder=key))
    else:
        samples = in_parallel(partial(store.below, enough=_SAMPLE), folders, store.threads)
        if not (copies := mirror.add(needed([*objects, *(each for sample in samples for each in sample)]))):
            raise _nothing_at(mirror)
        signatures = partial(_fetch_if_allowed, mirror.path(key), partial(fetch_signatures, mirror))
        signatures(copies)
        for folder, sample in zip(folders, samples, strict=True):
            if len(sample) >= _SAMPLE and not listing.holds_parquet(mirror.path(folder)):
                signatures(mirror.add(needed(store.below(folder))))
    files = filter(None, (mirror.copies.get(mirror.path(each.key)) for each in objects))
    _fetch_what_names_tables(mirror, mirror.path(key), list(files), list(map(mirror.path, folders)))


def fetch_signatures(mirror: Mirror, copies: Iterable[Copy]) -> None:
    """Fetch the start of each file that is hidden or whose name tells no format, but for a table's log.

    A lake table's files are left out too, since its log speaks for them.
    """

    @cache
    def is_logged(folder: Path) -> bool:
        if folder == mirror.folder:
            return False
        return folder.name == STREAM_LOG or is_lake_table(folder) or is_logged(folder.parent)

    unknown = [copy for copy in copies if copy.path.name[0] in "._" or not format_by_name(copy.path.name)]
    mirror.fetch({copy: [(0, _SIGNATURE_BYTES)] for copy in unknown if not is_logged(copy.path.parent)})


def fetch_file(mirror: Mirror, scope: Scope) -> RemoteStamp:
    """Stamp a file, and fetch all of it, with its log if it is a database."""
    stamp = RemoteStamp(scope, mirror)
    mirror.fetch_whole(copy.path for copy in stamp.copies)
    return stamp


def _fetch_what_names_tables(mirror: Mirror, source: Path, files: list[Copy], subfolders: list[Path]) -> None:
    """Fetch those of a source folder's own files whose contents decide which tables the folder has."""
    formats = {
        copy: format_by_name(copy.path.name) for copy in files if not copy.path.name.startswith((".", "~$"))
    }
    primary = [copy for copy in formats if standing_by_name(copy.path.name) is Standing.PRIMARY]
    # Beside these, a workbook is opened only when a name is not found.
    has_better = any(formats[copy] is not FileFormat.ZIP for copy in primary) or any(
        listing.holds_parquet(folder) for folder in subfolders if folder.name[0] != "."
    )
    whole = (FileFormat.ZIP,) if has_better else (FileFormat.ZIP, FileFormat.WORKBOOK)
    wanted = {copy: [(0, _SIGNATURE_BYTES)] for copy in formats if copy.path.suffix.lower() == ".json"}
    for copy, file_format in formats.items():
        # CSV parts are one table if their headers agree, and then all of them are read in any case.
        if file_format in whole or (file_format is FileFormat.CSV and PART_NAME.match(copy.path.name)):
            wanted[copy] = [(0, copy.object.size)]
    _fetch_if_allowed(
        source, lambda copies: mirror.fetch({copy: wanted[copy] for copy in copies}), list(wanted)
    )


def _fetch_if_allowed(source: Path, fetch: Callable[[list[Copy]], None], copies: list[Copy]) -> None:
    """Fetch from files that the query may not need, so that one which is archived or forbidden does no harm.

    A table that has such a file fails when it is read. So does, at once, a `source` that it is a part of.
    """
    try:
        fetch(copies)
    except AccessDenied:
        refusals = []
        for copy in copies:
            try:
                fetch([copy])
            except AccessDenied as error:
                refusals.append(error)
                is_part = copy.path.parent == source and PART_NAME.match(copy.path.name)
                if is_part or len(refusals) > _MOST_REFUSALS:
                    raise error from None
        for refusal in refusals:
            log.warning("%s Any table in it is left out.", refusal)


def _nothing_at(mirror: Mirror) -> SourceError:
    """The error for a URL that has no objects, with the names that are beside it."""
    url = mirror.store.url
    if _WILDCARD.search(url.key):
        return SourceError(f"{url} matches no file. Check the pattern: only ** reaches into subfolders.")
    parent, _, name = url.key.rpartition("/")
    names = set()
    if parent:
        with suppress(AccessDenied):
            objects, folders = mirror.store.children(parent)
            names = {key.rpartition("/")[2] for key in (*folders, *(each.key for each in objects))} - {name}
    hint = suggestion(name, names) if names else "Check the URL."
    return SourceError(f"There is no file at or below {url}. {hint}")
