"""A join whose engine can open only the files that its SQL was found to read.

This backs the check of a model's saved SQL, in case the check has missed something. Only the command line
uses it: DuckDB's limits cannot be lifted, and a Python program may yet write a result anywhere.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from relsql.api.join import Join
from relsql.errors import QueryError
from relsql.files import Location, partial_path
from relsql.query.access.guard import SavedText, duckdb_texts
from relsql.query.access.reach import NotListed, paths_read
from relsql.query.parsing.mentions import mentions
from relsql.query.parsing.parse import parse_select
from relsql.sources import confine


class ConfinedJoin(Join):
    """A `Join` that limits its engine before the query is bound, if any of its SQL is a model's."""

    def __init__(
        self,
        source: Any,
        query: str | None,
        *,
        expressions: Sequence[str],
        output: Location | None,
        **rest: Any,
    ) -> None:
        """`expressions` are the select lists that will be used with the query, and `output` is written."""
        self._expressions, self._output = expressions, output
        self._needs_limits = any(isinstance(each, SavedText) for each in (query, *expressions))
        super().__init__(source, query, **rest)

    def _factorise(self) -> None:
        if self._needs_limits:
            self._needs_limits = False
            self._guard.check_query(self.query, self.dialect)
            self._mention_query()
            if (paths := self._engine.catalog.read_together(self._paths_read)) is not None:
                partial = partial_path(self._output) if self._output else None
                confine(self._engine, paths, [partial] if partial else [])
        super()._factorise()

    def _mention_query(self) -> None:
        """Tell the catalog what the query needs, since finding its paths would load its tables whole."""
        catalog = self._engine.catalog
        with suppress(QueryError, RecursionError):
            catalog.mention(mentions(self.query, [parse_select(self.query, self.dialect)], catalog.stored))

    def _paths_read(self) -> list[str] | None:
        """Every path that is read. None if the user's own SQL, or a view, may read what cannot be listed."""
        queries = [(text, True) for text in duckdb_texts(self.query, self.dialect)]
        items = [(f"SELECT {each}", not isinstance(each, SavedText)) for each in self._expressions]
        paths = []
        for sql, will_run in queries + items:
            try:
                if not will_run:
                    paths_read(sql, self._engine.catalog)
                    will_run = True  # a saved weight runs only if it is within the list
                paths += paths_read(sql, self._engine.catalog, through_tables=True)
            except (NotListed, QueryError):
                if will_run:
                    return None
        return paths
