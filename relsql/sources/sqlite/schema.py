"""What a SQLite file declares: its tables, views and columns."""

import sqlite3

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
