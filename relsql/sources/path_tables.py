"""A path that stands in a query as a table's name, as in FROM 'orders.parquet'."""

import logging
import os
import re
from pathlib import Path

from relsql.locations import is_url
from relsql.query.binding.table_names import stem
from relsql.sources.csv_options import CsvOptions
from relsql.sources.folders import listing
from relsql.sources.folders.file_names import FileFormat, format_by_name
from relsql.sources.folders.globs import is_glob, matching_files
from relsql.sources.opening import Opener
from relsql.sources.source_table import SourceTable

log = logging.getLogger("relsql")


def is_path(name: str) -> bool:
    """Tell whether a table's name spells a local file or folder that exists, or a glob."""
    path = os.path.expanduser(name)
    return os.path.exists(path) or (
        not is_url(name) and bool(re.search(r"[./\\]", name)) and is_glob(Path(path))
    )


def path_named(name: str) -> Path:
    """The path that a table's name spells, from the working directory."""
    if not re.search(r"[./\\]", name):  # the user may have meant a table of the source
        log.warning('The source has no table "%s", so the path ./%s is read.', name, name)
    return Path(os.path.expanduser(name)).absolute()


def table_at(name: str, csv: CsvOptions) -> SourceTable | None:
    """Open a table's name as `--table` would open a path, or return None if it is no path."""
    return Opener(csv).named(stem(name), path_named(name)) if is_path(name) else None


def warn_of_lake_files(pattern: str) -> None:
    """Warn if a path or a glob that the query gives to `read_parquet` takes files of a lake table."""
    path = Path(os.path.expanduser(pattern)).absolute()
    if os.path.isdir(path) or is_glob(path):
        files = matching_files(path / "**" if os.path.isdir(path) else path)
        listing.warn_of_lake_files(file for file in files if format_by_name(file.name) is FileFormat.PARQUET)
