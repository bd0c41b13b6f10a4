"""The SQL that a DuckDB database stores, and runs when a query names it: views, generated columns, macros."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Protocol

from relsql.engines.base import Definition, Engine, StoredSql
from relsql.engines.duckdb.macros import check_macros, list_functions
from relsql.names import fold
from relsql.query.access import functions
from relsql.query.access.read_only import check_read_only

_QUOTED = r"""(?:"[^"]*"|'[^']*')"""
_VIEW_HEAD = re.compile(rf"""(?:{_QUOTED}|[^"'])*? AS """)
_DDL_TOKEN = re.compile(rf"{_QUOTED}|GENERATED ALWAYS AS ?\(|[()]")


class Entry(Protocol):
    """A table or view of the database. `ddl` is its CREATE statement."""

    @property
    def database(self) -> str: ...
    @property
    def schema(self) -> str: ...
    @property
    def name(self) -> str: ...
    @property
    def is_view(self) -> bool: ...
    @property
    def ddl(self) -> str | None: ...


class DatabaseSql(StoredSql):
    """The `StoredSql` of a DuckDB connection. A name finds its definitions in every schema that fits."""

    def __init__(self, engine: Engine, entries: Callable[[], Iterable[Entry]]) -> None:
        self._engine, self._entries = engine, entries
        self._macros: dict[str, list[Definition]] = {}
        self._built_in: set[str] = set()
        self._is_current = False

    def views(self, parts: Sequence[str] | None) -> list[Definition]:
        *qualifiers, name = [part.lower() for part in parts or [""]]
        found: list[Definition] = []
        for entry in self._entries():
            place = {entry.database.lower(), entry.schema.lower()}
            if parts is None or (entry.name.lower() == name and place.issuperset(qualifiers)):
                found += _definitions(entry)
        return found

    def macros(self, name: str) -> list[Definition]:
        # Listing takes DuckDB tens of milliseconds, so a built-in function's name does not renew the list.
        if not self._is_current and not (self._built_in and name in functions.PURE | self._built_in):
            self.check_replaced_functions()
        return self._macros.get(name, [])

    def is_built_in(self, name: str) -> bool:
        return name in self._built_in

    def check_replaced_functions(self) -> None:
        built_in, macros = list_functions(self._engine)
        self._built_in |= built_in
        self._macros = {}
        for macro in macros:
            definition = Definition(f'The macro "{macro.name}"', macro.select)
            self._macros.setdefault(fold(macro.name), []).append(definition)
        self._is_current = True
        for name in sorted(self._built_in.intersection(self._macros)):
            for definition in self._macros[name]:
                check_read_only(definition, self)
        check_macros(macros)

    def forget(self) -> None:
        """Note that the connection's owner may have changed the macros."""
        self._is_current = False


def _definitions(entry: Entry) -> Iterator[Definition]:
    """Yield a view's SELECT, or a SELECT of each of a table's generated columns."""
    ddl = entry.ddl or ""
    if entry.is_view and ddl:
        head = _VIEW_HEAD.match(ddl)
        yield Definition(f'The view "{entry.name}"', ddl[head.end() if head else 0 :])
    elif "GENERATED" in ddl:
        opened = []
        for token in _DDL_TOKEN.finditer(ddl):
            if token[0].endswith("("):
                opened.append(token)
            elif token[0] == ")" and (start := opened.pop())[0] != "(":
                expression = ddl[start.end() : token.start()]
                yield Definition(f'A generated column of "{entry.name}"', f"SELECT {expression}")
