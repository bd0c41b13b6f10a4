"""A path that stands in a query as a table's name, as in FROM 'orders.parquet'."""

import glob
import logging
import os
import re
from pathlib import Path

from relsql.engines.base import Relation
from relsql.engines.duckdb.engine import DuckDBEngine
from relsql.names import literal
from relsql.query.binding.table_names import stem
from relsql.sources.csv_options import CsvOptions
from relsql.sources.folders.lake.markers import is_lake_table
from relsql.sources.folders.listing import SUFFIXES
from relsql.sources.opening import Opener
from relsql.sources.source_table import SourceTable

log = logging.getLogger("relsql")

_JSON = re.compile(r"\.(json|jsonl|ndjson)(\.(gz|zst))?$", re.I)


def path_named(name: str) -> Path | None:
    """The existing file or folder that a table's name spells, from the working directory, or None."""
    path = os.path.expanduser(name)
    if not os.path.exists(path):
        return None
    if not re.search(r"[./\\]", name):  # the user may have meant a table of the source
        log.warning('The source has no table "%s", so the path ./%s is read.', name, name)
    return Path(path).absolute()


def table_at(name: str, csv: CsvOptions) -> SourceTable | None:
    """Open a path as `--table` would. JSON and glob patterns are left to DuckDB's own readers."""
    path = path_named(name)
    if path and not _JSON.search(name):
        return Opener(csv).named(stem(name), path)
    pattern = glob.escape(str(path)) if path else str(Path(os.path.expanduser(name)).absolute())
    files = [path] if path else _files_matching(name)
    if not files:
        return None

    def load(engine: DuckDBEngine) -> Relation:
        sql = f"(SELECT * FROM {literal(pattern)})"
        return Relation(stem(name), sql, tuple(engine.describe(f"SELECT * FROM {sql}")))

    return SourceTable(stem(name), load, name, more_paths=files)


def warn_of_lake_files(pattern: str) -> None:
    """Warn if a path or glob pattern that DuckDB reads as plain Parquet takes files of a lake table."""
    path = Path(os.path.expanduser(pattern)).absolute()
    if os.path.isdir(path):
        pattern = os.path.join(glob.escape(str(path)), "**", "*.parquet")
    files = [file for file in _files_matching(pattern) if file.name.lower().endswith(SUFFIXES)]
    above = {folder for parent in {file.parent for file in files} for folder in (parent, *parent.parents)}
    if table := next(filter(is_lake_table, sorted(above)), None):
        log.warning(
            "The query reads files of the lake table %s without its log, so deleted and outdated rows may "
            "count. To read its current snapshot, write FROM %s.",
            table,
            literal(str(table)),
        )


def _files_matching(pattern: str) -> list[Path]:
    """The files that a glob pattern matches. There are none if the text has no wildcard."""
    if glob.escape(pattern) == pattern:
        return []
    found = glob.glob(os.path.expanduser(pattern), recursive=True, include_hidden=True)
    return [Path(each).absolute() for each in found if os.path.isfile(each)]
