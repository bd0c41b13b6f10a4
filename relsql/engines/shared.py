"""Helpers that both engines use: the statement log, names for temporary tables, and COPY statements."""

import itertools
import logging
import os
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from relsql.names import literal

log = logging.getLogger("relsql.sql")

_LONGEST_LABEL = 40  # characters: enough to recognise a table in the log, and short enough for a folder name
# The format is always stated, because DuckDB would otherwise guess it, and compression, from the suffix.
_COPY_OPTIONS = {"parquet": "FORMAT parquet", "csv": "FORMAT csv, HEADER, COMPRESSION none"}


@contextmanager
def logged(sql: str) -> Iterator[None]:
    """Log `sql` at DEBUG level with the time that the `with` block took, even if the block fails."""
    start = time.perf_counter()
    try:
        yield
    finally:
        log.debug("-- %.1f ms\n%s;", 1000 * (time.perf_counter() - start), sql)


class TemporaryNames:
    """Generates names for temporary tables. No two are equal, and none needs quotes.

    >>> names = TemporaryNames()
    >>> names.unique("Order lines"), names.unique("Order lines")
    ('_relsql_order_lines_1', '_relsql_order_lines_2')
    """

    def __init__(self, prefix: str = "_relsql") -> None:
        self._prefix = prefix
        self._serial = itertools.count(1)

    def unique(self, label: str) -> str:
        plain_label = re.sub("[^a-z0-9_]+", "_", label.lower())
        return f"{self._prefix}_{plain_label[:_LONGEST_LABEL]}_{next(self._serial)}"


def copy_statement(select: str, path: Path, file_format: str) -> str:
    """The DuckDB statement that writes the result of `select` straight to `path`, as "parquet" or "csv"."""
    options = f"{_COPY_OPTIONS[file_format]}, USE_TMP_FILE false"
    return f"COPY (\n{select}\n) TO {literal(os.path.abspath(path))} ({options})"
