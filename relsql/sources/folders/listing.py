"""Find the files of a Parquet table, and warn of every other file in its folder that may hold rows."""

import logging
import os
import re
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum, auto
from pathlib import Path

from relsql.errors import SourceError
from relsql.sources.folders import commit_logs
from relsql.sources.folders.file_set import DataFile, FileSet, Values
from relsql.sources.folders.lake.markers import enclosing_lake_table, is_lake_table
from relsql.sources.folders.lake.snapshot import lake_files
from relsql.sources.folders.partitions import folder_value

log = logging.getLogger("relsql")

SUFFIXES = (".parquet", ".parq", ".pq")
# Names that writers give to Parquet files besides those suffixes: 000000_0, part.0, x.c000, x.parquet.gzip.
_OTHER_PART_NAME = re.compile(r"[^.]*[^.~]|.*\.(c?\d+|snappy|gz|gzip|zstd?|lz4|brotli|br)", re.I)
_COPY_NAME = re.compile(r".*\.(parquet|parq|pq)\.\d+", re.I)  # as a second download is named
_WITHOUT_ROWS = re.compile(r"(readme|licen[cs]e).*|.*\.(md|rst|crc)|thumbs\.db|desktop\.ini", re.I)
_SUMMARY_FILES = ("_metadata", "_common_metadata")  # Parquet footers without rows
_EXAMPLES = 3  # files that a warning names, so that it stays one line


class _Kind(Enum):
    """What an entry in a table's folder is. The value of a kind that is not read says why it is not."""

    PART = auto()
    LAKE_TABLE = auto()
    LINKED_FOLDER = auto()
    HIDDEN = "hidden by a name that starts with _ or a dot"
    STRAY = "named like a backup or an unfinished copy"
    OTHER_FORMAT = "not Parquet"
    EMPTY = "empty"
    BROKEN_LINK = "a link to nothing"
    REPEATED = "a link to something that is already read, or to a folder above"
    UNCOMMITTED = f"not committed in {commit_logs.STREAM_LOG}"
    REPLACED = "removed by a later commit, as a _committed_ file records"
    LOST = f"listed in {commit_logs.STREAM_LOG}, but missing"


@dataclass(frozen=True)
class _Entry:
    path: Path
    kind: _Kind
    values: Values


def table_files(path: Path) -> list[FileSet]:
    """List the files of the table at `path`, which is a Parquet file, a folder of them or a lake table.

    A lake table inside the folder contributes its current snapshot.
    """
    path = path.absolute()
    if not path.is_dir():
        return [FileSet([DataFile(path)])]
    if lake := enclosing_lake_table(path):
        snapshot, inside = lake_files(lake), path.resolve()
        return [replace(snapshot, files=[each for each in snapshot.files if inside in each.path.parents])]
    entries = sorted(_walk(path), key=lambda entry: str(entry.path))
    entries = _with_repeats_marked(entries)
    file_sets = [FileSet([DataFile(each.path, each.values) for each in entries if each.kind is _Kind.PART])]
    for entry in entries:
        if entry.kind is _Kind.LAKE_TABLE:
            snapshot = lake_files(entry.path)
            files = [replace(file, folder_values=entry.values) for file in snapshot.files]
            file_sets.append(replace(snapshot, files=files))
    _warn_of_unread(path, entries)
    if any(entry.path.name.startswith("ducklake-") for entry in entries):
        log.warning(
            "%s holds DuckLake's files, which may have deleted rows. Attach the DuckLake instead.", path
        )
    return file_sets


def holds_parquet(folder: Path) -> bool:
    """Tell whether a folder holds a Parquet file or a lake table, at any depth."""
    kinds = (_Kind.PART, _Kind.LAKE_TABLE, _Kind.EMPTY)
    return any(entry.kind in kinds for entry in _walk(folder, strict=False))


def keeps_log(folder: Path) -> bool:
    """Tell whether a folder is one table whose writer records elsewhere which of its files count."""
    return (
        is_lake_table(folder)
        or os.path.isdir(folder / commit_logs.STREAM_LOG)
        or bool(enclosing_lake_table(folder))
    )


def links_in(folder: Path) -> list[Path]:
    """The links below a table's folder, through which files that are elsewhere belong to the table."""
    return [entry.path for entry in _walk(folder, strict=False) if os.path.islink(entry.path)]


def is_part(path: Path) -> bool:
    """Tell by its name, and if need be by its first bytes, whether a file is Parquet that should be read."""
    if path.name.lower().endswith(SUFFIXES):
        return True
    named_as_part = _OTHER_PART_NAME.fullmatch(path.name) and not _COPY_NAME.fullmatch(path.name)
    return bool(named_as_part) and _starts_as_parquet(path)


def _walk(root: Path, strict: bool = True) -> Iterator[_Entry]:
    """Yield what may hold rows below a folder. Unless `strict`, skip what cannot be listed or read.

    Links to folders are followed last, and never to a folder that was entered or is above `root`. So a loop
    ends, and an alias such as `latest` does not repeat rows.
    """
    visited = {str(above) for above in Path(os.path.realpath(root)).parents}
    waiting: deque[tuple[Path, Values, set[str] | None]] = deque([(root, {}, None)])
    committed_by_log, found_names = {}, set()
    while waiting:
        folder, values, committed = waiting.popleft()
        if (real := os.path.realpath(folder)) in visited:
            yield _Entry(folder, _Kind.REPEATED, values)
            continue
        visited.add(real)
        if folder != root and folder.is_symlink():
            yield _Entry(folder, _Kind.LINKED_FOLDER, values)
        try:
            children = sorted(os.scandir(folder), key=lambda child: child.name)
            if is_lake_table(folder):
                yield _Entry(folder, _Kind.LAKE_TABLE, values)
                continue
        except OSError as error:
            if strict:
                raise SourceError(f"Cannot read {folder}: {error.strerror}.") from error
            continue
        if strict and (folder / commit_logs.STREAM_LOG).is_dir():
            committed = committed_by_log[folder] = commit_logs.committed_names(folder)
        replaced = commit_logs.replaced_names(folder, [child.name for child in children]) if strict else ()
        for child in children:
            path = folder / child.name
            if not os.path.isdir(path):
                found_names.add(child.name)
                if not (strict or child.is_symlink() or is_part(path)):
                    continue
                if kind := _Kind.REPLACED if child.name in replaced else _file_kind(path, committed):
                    yield _Entry(path, kind, values)
            elif child.name[0] in "._" and "=" not in child.name:
                if strict and _hides_parquet(path):
                    yield _Entry(path, _Kind.HIDDEN, values)
            else:
                enqueue = waiting.append if child.is_symlink() else waiting.appendleft
                enqueue((path, {**values, **folder_value(child.name)}, committed))
    for folder, names in committed_by_log.items():
        yield from (_Entry(folder / name, _Kind.LOST, {}) for name in names - found_names)


def _file_kind(path: Path, committed: set[str] | None) -> _Kind | None:
    """Classify a file, or return None if it holds no rows. `committed` is from a streaming log, if any."""
    if path.name[0] in "._":
        return _Kind.HIDDEN if path.name not in _SUMMARY_FILES and _starts_as_parquet(path) else None
    try:
        size = path.stat().st_size
    except OSError:
        return _Kind.BROKEN_LINK
    if is_part(path):
        if committed is not None and path.name not in committed:
            return _Kind.UNCOMMITTED
        return _Kind.PART if size else _Kind.EMPTY
    if _starts_as_parquet(path):
        return _Kind.STRAY
    return _Kind.OTHER_FORMAT if size and not _WITHOUT_ROWS.fullmatch(path.name) else None


def _starts_as_parquet(path: Path) -> bool:
    try:
        if not path.is_file():  # opening a pipe would block
            return False
        with path.open("rb") as file:
            return file.read(4) == b"PAR1"
    except OSError:
        return False


def _hides_parquet(folder: Path) -> bool:
    paths = (Path(parent, name) for parent, _, names in os.walk(folder) for name in names)
    return any(map(is_part, paths))


def _with_repeats_marked(entries: list[_Entry]) -> list[_Entry]:
    """Mark each link to another of the table's files.

    Two links to one file elsewhere both count, since that is how a content-addressed store keeps equal files.
    """
    parts = [entry.path for entry in entries if entry.kind is _Kind.PART]
    links = {path for path in parts if path.is_symlink()}
    real = {os.path.realpath(path) for path in parts if path not in links} if links else set()
    repeats = {path for path in links if os.path.realpath(path) in real}
    return [replace(entry, kind=_Kind.REPEATED) if entry.path in repeats else entry for entry in entries]


def _warn_of_unread(folder: Path, entries: list[_Entry]) -> None:
    for kind in _Kind:
        names = [str(entry.path.relative_to(folder)) for entry in entries if entry.kind is kind]
        if names and isinstance(kind.value, str):
            more = f" and {len(names) - _EXAMPLES:,} more" if len(names) > _EXAMPLES else ""
            log.warning(
                "The table %s leaves out %s%s (%s).", folder, ", ".join(names[:_EXAMPLES]), more, kind.value
            )
