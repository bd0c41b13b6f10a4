"""What a SQLite file declares: its tables, views and columns."""

import re
import sqlite3
from collections.abc import Sequence

from relsql.names import fold

_ENTRIES = """
SELECT name, type, sql FROM sqlite_master
WHERE type IN ('table', 'view') AND name NOT LIKE 'sqlite!_%' ESCAPE '!' ORDER BY name"""


class Schema:
    """The tables and views of a SQLite database. Its dicts are keyed by case-folded name."""

    def __init__(self, database: sqlite3.Connection) -> None:
        entries = database.execute(_ENTRIES).fetchall()
        self.database = database
        self.names: dict[str, str] = {fold(name): name for name, _, _ in entries}
        self.views: dict[str, str] = {fold(name): ddl for name, kind, ddl in entries if kind == "view"}
        """Each view's CREATE statement."""
        self.collated = any("collate" in (ddl or "").lower() for _, _, ddl in entries)
        """Whether some text may be compared otherwise than by its bytes."""

    def columns(self, table: str) -> dict[str, str]:
        """Map each column of a table or view to its declared type, which may be empty."""
        listed = "SELECT name, type FROM pragma_table_xinfo(?) WHERE hidden <> 1"
        return dict(self.database.execute(listed, [table]))


def is_text(declared: str) -> bool:
    """Tell whether a declared type is one of text, by SQLite's rule."""
    return bool(re.search("char|clob|text", fold(declared)))


def storage_classes(database: sqlite3.Connection, table: str, expressions: Sequence[str]) -> list[set[str]]:
    """Find the storage classes, other than NULL, of each expression's values over a FROM item."""
    listed = ", ".join(f"group_concat(DISTINCT typeof({each}))" for each in expressions)
    found = database.execute(f"SELECT {listed} FROM {table}").fetchone()
    return [set((each or "null").split(",")) - {"null"} for each in found]
