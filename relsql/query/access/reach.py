"""Work out which files SQL reads, by a list of what is allowed. SQL that does anything else is refused."""

import glob
import os
import re
from collections.abc import Iterator

from relsql.engines.base import Catalog
from relsql.errors import suggestion
from relsql.query.access import functions
from relsql.query.access.references import Call, references, split_strings, strings

_DATA_FILE = re.compile(
    r"\.(parquet|parq|pq|arrows?|feather|ipc|xls[xmb]?|ods"
    r"|(csv|tsv|tab|psv|dat|tbl|json|jsonl|ndjson)(\.(gz|zst|bz2|xz|zip))?)$",
    re.I,
)
_REMOTE = re.compile(r"[a-z][\w+.-]+:|[/\\]{2}", re.I)  # a URL or a network share. One letter is a drive.
_SYSTEM_FILE = re.compile(r"/(proc|sys|dev)/(?!shm/)")  # such as /proc/self/environ, which passes for a CSV


class NotListed(Exception):
    """SQL does something that is not on the list. The message is a predicate, such as "calls getenv()"."""


class UnknownTable(NotListed):
    """SQL names a table that is neither the source's nor a data file."""


def paths_read(sql: str, catalog: Catalog, *, through_tables: bool = False) -> list[str]:
    """List the literal paths that the SQL reads, itself or in the macros that it calls.

    Raises `NotListed` if the SQL uses more than the source's tables, pure functions, and local Parquet, CSV
    or JSON files. With `through_tables`, the source's tables and views are loaded and held to that list too,
    and their paths are included.

    >>> from relsql.sources import open_source
    >>> import duckdb
    >>> paths_read("FROM range(3), 'a.csv'", open_source(duckdb.connect()).catalog)
    ['a.csv']
    """
    paths, pending, seen = [], [sql], {sql}
    while pending:
        found, reached = references(pending.pop()), []
        if not found.exact:
            raise NotListed("is too deeply nested or too unusual for relsql to check")
        if found.writes or found.shows_catalog:
            raise NotListed(f"holds the statement {[*found.writes, 'SHOW'][0]}")
        for call in found.calls:
            macros = catalog.stored.macros(call.name)
            reached += [macro.sql for macro in macros]
            if not macros or catalog.stored.is_built_in(call.name):
                paths += _paths_of_call(call)
        for parts in found.tables:
            if not catalog.has(parts):
                paths.append(_path_of_table(parts, catalog))
            if through_tables:
                reached += [view.sql for view in catalog.stored.views(parts)]
                if relation := catalog.lookup(parts):
                    paths += _paths_of_scan(relation.sql)
        pending += set(reached) - seen
        seen.update(reached)
    return list(dict.fromkeys(paths))


def parquet_paths(sql: str) -> list[str]:
    """List the literal paths that the SQL gives to `read_parquet`."""
    paths: list[str] = []
    for call in references(sql).calls:
        if call.name in ("read_parquet", "parquet_scan") and call.arguments:
            paths += strings(call.arguments[0]) or ()
    return paths


def matches(path: str) -> list[str]:
    """The existing files and folders that a path or a glob pattern names, with links resolved."""
    path = os.path.expanduser(path)
    named = {path, *glob.glob(path, recursive=True, include_hidden=True)}
    return sorted({os.path.realpath(each) for each in named if os.path.exists(each)})


def _paths_of_call(call: Call) -> list[str]:
    if call.in_from and call.name in functions.READERS:
        paths = strings(call.arguments[0]) if len(call.arguments) == 1 else None
        if paths is None:
            raise NotListed(f"gives {call.name}() a path that is not a literal")
        return [_local(path) for path in paths]
    if call.name not in (functions.PURE_TABLES if call.in_from else functions.PURE | functions.VARYING):
        raise NotListed(f"calls {call.name}()")
    return []


def _path_of_table(parts: tuple[str, ...], catalog: Catalog) -> str:
    """The path that stands as a table's name in FROM."""
    name = ".".join(parts)
    if len(parts) == 1 and (
        any(map(_DATA_FILE.search, [_local(name), *(matches(name) if name.endswith("*") else ())]))
        or os.path.isdir(os.path.expanduser(name))
    ):
        return name
    raise UnknownTable(f'Unknown table "{name}". {suggestion(parts[-1], catalog.names())}')


def _paths_of_scan(scan: str) -> Iterator[str]:
    """Yield the paths in the SQL with which relsql itself reads a table."""
    for call in references(f"SELECT * FROM {scan}").calls:
        if call.in_from and call.arguments and (paths := split_strings(call.arguments[0])):
            yield from paths
        elif call.in_from:
            yield from _paths_of_call(call)


def _local(path: str) -> str:
    """Return the path, if it can name only ordinary local files."""
    if _REMOTE.match(path):
        raise NotListed(f"reads {path!r}, which is not a local path")
    for match in matches(path):
        if _SYSTEM_FILE.match(match) or not (os.path.isfile(match) or os.path.isdir(match)):
            raise NotListed(f"reads {path!r}, which is not an ordinary file")
    return path
