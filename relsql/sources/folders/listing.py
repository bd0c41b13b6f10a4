"""Find the parts of a table in a folder or by a glob, and warn of every other file that may hold rows."""

import logging
import os
import re
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from enum import Enum, auto
from pathlib import Path

from relsql.errors import SourceError
from relsql.names import literal
from relsql.sources.folders import commit_logs, globs
from relsql.sources.folders.file_names import (
    COMPRESSED_NAME,
    NOTES_NAME,
    PART_NAME,
    FileFormat,
    Standing,
    format_by_name,
    standing_by_name,
)
from relsql.sources.folders.file_set import DataFile, FileSet, Values
from relsql.sources.folders.lake.markers import enclosing_lake_table, is_lake_table
from relsql.sources.folders.lake.snapshot import lake_files
from relsql.sources.folders.partitions import folder_value

log = logging.getLogger("relsql")

# Names that writers give to Parquet files besides .parquet: 000000_0, part.0, x.c000, x.parquet.gzip.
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
    OTHER_FORMAT = "not {format}"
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
    """List the files of the Parquet table at `path`, which is a file, a folder, a glob or a lake table.

    A lake table inside the folder contributes its current snapshot.
    """
    path = path.absolute()
    if not path.is_dir() and not globs.is_glob(path):
        return [FileSet([DataFile(path)])]
    if path.is_dir() and (lake := enclosing_lake_table(path)):
        snapshot, inside = lake_files(lake), path.resolve()
        return [replace(snapshot, files=[each for each in snapshot.files if inside in each.path.parents])]
    entries = _entries(path, parquet=True)
    file_sets = [FileSet([DataFile(each.path, each.values) for each in entries if each.kind is _Kind.PART])]
    if not path.is_dir():
        warn_of_lake_files(file.path for file in file_sets[0].files)
    for entry in entries:
        if entry.kind is _Kind.LAKE_TABLE:
            snapshot = lake_files(entry.path)
            files = [replace(file, folder_values=entry.values) for file in snapshot.files]
            file_sets.append(replace(snapshot, files=files))
    _warn_of_unread(path, entries, FileFormat.PARQUET)
    if any(entry.path.name.startswith("ducklake-") for entry in entries):
        log.warning(
            "%s holds DuckLake's files, which may have deleted rows. Attach the DuckLake instead.", path
        )
    return file_sets


def part_files(path: Path) -> tuple[FileFormat, list[DataFile]]:
    """The format and the parts of a folder or a glob that holds no Parquet. Empty files are no parts.

    Only the names that are surest to be data count, so a `schema.json` beside CSV parts is left out.
    """
    entries = _entries(path, parquet=False)
    parts = [entry for entry in entries if entry.kind is _Kind.PART]
    sure = [entry for entry in parts if standing_by_name(entry.path.name) < Standing.DOUBTFUL] or parts
    examples = {part_format(entry.path.name): entry.path for entry in reversed(sure)}
    if len(examples) > 1:
        first, second, *_ = sorted(examples.values())
        raise SourceError(
            f"{path} holds parts in several formats, such as {first.name} and {second.name}. "
            f"Choose one format with a glob, such as {literal(str(first.with_name('*' + first.suffix)))}."
        )
    if not (file_format := next(iter(examples), None)):
        raise SourceError(f"{path} holds no file with rows. Export it again.")
    unread = [entry for entry in entries if entry.kind not in (_Kind.PART, _Kind.EMPTY)]
    if len(sure) < len(parts):
        doubtful = [entry for entry in parts if standing_by_name(entry.path.name) is Standing.DOUBTFUL]
        unread += [replace(entry, kind=_Kind.OTHER_FORMAT) for entry in doubtful]
    _warn_of_unread(path, unread, file_format)
    return file_format, [DataFile(entry.path, entry.values) for entry in sorted(sure, key=_counting_order)]


def holds_parquet(path: Path) -> bool:
    """Tell whether a glob matches a Parquet file, or a folder holds one or a lake table, at any depth."""
    kinds = (_Kind.PART, _Kind.LAKE_TABLE, _Kind.EMPTY)
    return any(entry.kind in kinds for entry in _found(path, parquet=True, strict=False))


def parts_standing(path: Path) -> Standing | None:
    """The standing of a folder or a glob as a table of parts other than Parquet. None if it has none."""
    standing = None
    for entry in _found(path, parquet=False, strict=False):
        if entry.kind in (_Kind.PART, _Kind.EMPTY):
            if standing_by_name(entry.path.name) < Standing.DOUBTFUL:
                return Standing.SECONDARY
            standing = Standing.DOUBTFUL
    return standing


def part_format(name: str) -> FileFormat | None:
    """The format, other than Parquet, in which a file of this name is read as a part of a table."""
    file_format = format_by_name(name)
    if standing_by_name(name) is Standing.DOUBTFUL and NOTES_NAME.fullmatch(name):
        return None
    if file_format is None:  # Hive and Hadoop give delimited text no extension
        is_bare = re.fullmatch(r"[^.]*|\d+\.part", COMPRESSED_NAME.sub("", name))
        return FileFormat.CSV if is_bare and PART_NAME.match(name) else None
    if file_format is FileFormat.ZIP:
        return FileFormat.CSV
    return file_format if file_format in (FileFormat.CSV, FileFormat.JSON, FileFormat.ARROW) else None


def warn_of_lake_files(files: Iterable[Path]) -> None:
    """Warn if any of these files, which are read as plain Parquet, belongs to a lake table."""
    above = {folder for parent in {file.parent for file in files} for folder in (parent, *parent.parents)}
    if table := next(filter(is_lake_table, sorted(above)), None):
        log.warning(
            "The query reads files of the lake table %s without its log, so deleted and outdated rows may "
            "count. To read its current snapshot, write FROM %s.",
            table,
            literal(str(table)),
        )


def keeps_log(folder: Path) -> bool:
    """Tell whether a folder is one table whose writer records elsewhere which of its files count."""
    return (
        is_lake_table(folder)
        or os.path.isdir(folder / commit_logs.STREAM_LOG)
        or bool(enclosing_lake_table(folder))
    )


def links_in(folder: Path) -> list[Path]:
    """The links below a table's folder, through which files that are elsewhere belong to the table."""
    return [entry.path for entry in _walk(folder, parquet=True, strict=False) if os.path.islink(entry.path)]


def is_parquet_part(path: Path) -> bool:
    """Tell by its name, and if need be by its first bytes, whether a file is Parquet that should be read."""
    if file_format := format_by_name(path.name):
        return file_format is FileFormat.PARQUET
    named_as_part = _OTHER_PART_NAME.fullmatch(path.name) and not _COPY_NAME.fullmatch(path.name)
    return bool(named_as_part) and _starts_as_parquet(path)


def _counting_order(entry: _Entry) -> list[str | int]:
    """Sort data_2 before data_10, so that rows are in the order in which they were written."""
    return [
        int(each) if index % 2 else each for index, each in enumerate(re.split(r"(\d+)", str(entry.path)))
    ]


def _is_part(path: Path, parquet: bool) -> bool:
    """Tell whether a file is a part of a Parquet table, or else of a table in any other format."""
    return is_parquet_part(path) if parquet else part_format(path.name) is not None


def _entries(path: Path, parquet: bool) -> list[_Entry]:
    """All that may hold rows in a folder or among a glob's matches, in the order of their paths."""
    return _with_repeats_marked(sorted(_found(path, parquet, strict=True), key=lambda entry: str(entry.path)))


def _found(path: Path, parquet: bool, strict: bool) -> Iterator[_Entry]:
    return _matches(path, parquet) if globs.is_glob(path) else _walk(path, parquet, strict)


def _matches(pattern: Path, parquet: bool) -> Iterator[_Entry]:
    """Yield what may hold rows among a glob's matches."""
    root = globs.root_of(pattern)
    for path in globs.matching_files(pattern):
        hidden = globs.is_hidden(path, pattern, root)
        if kind := _hidden_kind(path, parquet) if hidden else _file_kind(path, parquet, None):
            yield _Entry(path, kind, globs.partition_values(path, root))


def _walk(root: Path, parquet: bool, strict: bool) -> Iterator[_Entry]:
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
                if not (strict or child.is_symlink() or _is_part(path, parquet)):
                    continue
                kind = (
                    _hidden_kind(path, parquet)
                    if child.name[0] in "._"
                    else _file_kind(path, parquet, committed)
                )
                if kind := _Kind.REPLACED if child.name in replaced else kind:
                    yield _Entry(path, kind, values)
            elif child.name[0] in "._" and "=" not in child.name:
                if strict and _hides_parts(path, parquet):
                    yield _Entry(path, _Kind.HIDDEN, values)
            else:
                enqueue = waiting.append if child.is_symlink() else waiting.appendleft
                enqueue((path, {**values, **folder_value(child.name)}, committed))
    for folder, names in committed_by_log.items():
        yield from (_Entry(folder / name, _Kind.LOST, {}) for name in names - found_names)


def _hidden_kind(path: Path, parquet: bool) -> _Kind | None:
    """Classify a file that is hidden by its name, or return None if it holds no rows."""
    if parquet:
        has_rows = path.name not in _SUMMARY_FILES and _starts_as_parquet(path)
    else:
        has_rows = standing_by_name(path.name) < Standing.DOUBTFUL and not path.name.startswith("._")
    return _Kind.HIDDEN if has_rows else None


def _file_kind(path: Path, parquet: bool, committed: set[str] | None) -> _Kind | None:
    """Classify a file, or return None if it holds no rows. `committed` is from a streaming log, if any."""
    try:
        size = path.stat().st_size
    except OSError:
        return _Kind.BROKEN_LINK
    if _is_part(path, parquet):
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


def _hides_parts(folder: Path, parquet: bool) -> bool:
    paths = (Path(parent, name) for parent, _, names in os.walk(folder) for name in names)
    return any(_is_part(path, parquet) for path in paths)


def _with_repeats_marked(entries: list[_Entry]) -> list[_Entry]:
    """Mark each link to another of the table's files.

    Two links to one file elsewhere both count, since that is how a content-addressed store keeps equal files.
    """
    parts = [entry.path for entry in entries if entry.kind is _Kind.PART]
    links = {path for path in parts if path.is_symlink()}
    real = {os.path.realpath(path) for path in parts if path not in links} if links else set()
    repeats = {path for path in links if os.path.realpath(path) in real}
    return [replace(entry, kind=_Kind.REPEATED) if entry.path in repeats else entry for entry in entries]


def _warn_of_unread(table: Path, entries: list[_Entry], file_format: FileFormat) -> None:
    folder = globs.root_of(table)
    for kind in _Kind:
        names = [str(entry.path.relative_to(folder)) for entry in entries if entry.kind is kind]
        if names and isinstance(kind.value, str):
            more = f" and {len(names) - _EXAMPLES:,} more" if len(names) > _EXAMPLES else ""
            reason = kind.value.format(format=file_format.value)
            log.warning(
                "The table %s leaves out %s%s (%s).", table, ", ".join(names[:_EXAMPLES]), more, reason
            )
