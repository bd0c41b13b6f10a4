"""Check each piece of SQL that reaches a join, before the engine sees it. docs/model.md gives the rules."""

import logging
import os
from collections.abc import Callable, Sequence
from functools import cache, lru_cache
from pathlib import Path

from sqlglot import ErrorLevel

from relsql.engines.base import Catalog, Definition
from relsql.errors import QueryError
from relsql.query.access.reach import NotListed, UnknownTable, matches, parquet_paths, paths_read
from relsql.query.access.read_only import check_read_only
from relsql.query.access.references import references
from relsql.query.parsing.parse import CACHED_QUERIES, parse_select

log = logging.getLogger("relsql")

_ALLOWED = "the source's tables, pure functions, and Parquet, CSV or JSON files at literal local paths"
_CURES = {
    "query": "If you trust the query, --query runs it (in Python, pass str(model.query_)).",
    "weight": "If you trust the weight, --weight runs it as --query runs a query (in Python, set weight to "
    "str(model.weight)).",
}


class SavedText(str):
    """SQL that was read from a model file, which someone else may have written. `str` removes the mark.

    Pickles of loaded models name this class, so it keeps its module and name.
    """


class Guard:
    """Checks the SQL of one join. All SQL may only read, and `SavedText` may read only what is listed."""

    def __init__(
        self, catalog: Catalog, source: object = None, on_parquet_path: Callable[[str], None] | None = None
    ) -> None:
        """`source` is what the user pointed at. If it is a folder, reading a file in it needs no notice.

        `on_parquet_path` is called once with each path or pattern that goes to DuckDB's own Parquet reader.
        """
        self._catalog, self._source = catalog, source
        self._on_parquet_path = cache(on_parquet_path) if on_parquet_path else None
        self._noticed: set[str] = set()

    def check_query(self, sql: str, dialect: str) -> None:
        """Raise `QueryError` if the query may not run."""
        self._check(duckdb_texts(sql, dialect), "query" if isinstance(sql, SavedText) else None)

    def check_items(self, sql: str) -> None:
        """Raise `QueryError` if a select list without its SELECT, such as a weight, may not run."""
        self._check(duckdb_texts(f"SELECT {sql}", "duckdb"), "weight" if isinstance(sql, SavedText) else None)

    def _check(self, texts: Sequence[str], saved_as: str | None) -> None:
        """`saved_as` is "query" or "weight" if the texts come from a model file."""
        paths = [path for text in texts for path in self._saved_paths(text, saved_as)] if saved_as else []
        for text in texts:
            self._catalog.watch(check_read_only(Definition("The query", text), self._catalog.stored))
            if self._on_parquet_path:
                for path in parquet_paths(text):
                    self._on_parquet_path(path)
        for path in paths:
            if path not in self._noticed and not self._is_in_source(path):
                log.warning("The model's saved %s reads %r, which is outside the source.", saved_as, path)
            self._noticed.add(path)

    def _saved_paths(self, sql: str, saved_as: str) -> list[str]:
        rule = f"A saved {saved_as} may use only {_ALLOWED}. {_CURES[saved_as]}"
        try:
            return paths_read(sql, self._catalog)
        except UnknownTable as error:
            raise QueryError(f"{error} {rule}") from None
        except NotListed as error:
            raise QueryError(f"The model's saved {saved_as} {error}. {rule}") from None

    def _is_in_source(self, path: str) -> bool:
        inside: list[str | os.PathLike[str]] = [*self._catalog.files()]
        if isinstance(self._source, str | os.PathLike):
            inside.append(os.path.expanduser(self._source))
        roots = [os.path.realpath(each) for each in inside]
        files = matches(path) or [os.path.realpath(path)]
        return all(any(Path(file).is_relative_to(root) for root in roots) for file in files)


@lru_cache(maxsize=CACHED_QUERIES)
def duckdb_texts(sql: str, dialect: str) -> tuple[str, ...]:
    """The DuckDB text that may run for a query: as it was given, and as sqlglot writes it back."""
    given = (str(sql),) if dialect == "duckdb" else ()
    try:
        tree = parse_select(sql, dialect)
    except QueryError:
        if given and references(*given).exact:
            return given
        raise
    return *given, tree.sql("duckdb", comments=False, unsupported_level=ErrorLevel.IGNORE)
