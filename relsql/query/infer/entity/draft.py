"""Collect the parts of an entity's query, and lay them out as SQL that a person can read and edit."""

from collections.abc import Iterable, Sequence
from textwrap import indent

from relsql.engines.base import ForeignKey
from relsql.names import distinct_names
from relsql.query.infer.values import Values
from relsql.query.infer.write import column, name


class Draft:
    """A SELECT from one table, to which columns and LEFT JOINs are added."""

    def __init__(self, table: str, source_tables: Iterable[str]) -> None:
        self.table = table
        self.outputs: list[str] = []
        self.links: list[ForeignKey] = []
        """The links between the source's tables that the query follows."""
        self._source_tables, self._aliases = list(source_tables), [table]
        self._ctes: list[str] = []
        self._items: list[str] = []
        self._joins: list[str] = []

    def select(self, sql: str, output: str, is_column: bool = False) -> None:
        """Add a column called `output`, or so with a suffix. `is_column` says that `sql` has that name."""
        unique = distinct_names([*self.outputs, output])[-1]
        self.outputs.append(unique)
        self._items.append(sql if is_column and unique == output else f"{sql} AS {name(unique)}")

    def alias(self, wanted: str, table: str | None = None) -> str:
        """Reserve a name for `table` or for a CTE, which hides no other table of the source."""
        others = [each for each in self._source_tables if each != table]
        unique = distinct_names([*dict.fromkeys([*self._aliases, *others]), wanted])[-1]
        self._aliases.append(unique)
        return unique

    def define(self, alias: str, items: Sequence[str], clauses: Sequence[str]) -> None:
        """Add a CTE with this select list, followed by the lines `clauses`."""
        body = "\n".join([_select_list(items), *clauses])
        self._ctes.append(f"{name(alias)} AS (\n{indent(body, '  ')}\n)")

    def left_join(self, table: str, alias: str, on: str) -> None:
        renamed = "" if alias == table else f" AS {name(alias)}"
        self._joins.append(f"LEFT JOIN {name(table)}{renamed} ON {on}")

    def sql(self) -> str:
        ctes = [f"WITH {', '.join(self._ctes)}"] if self._ctes else []
        return "\n".join([*ctes, _select_list(self._items), f"FROM {name(self.table)}", *self._joins])


def group_by(values: Values, link: ForeignKey, alias: str | None) -> tuple[list[str], str]:
    """The select items and the GROUP BY clause that give one row for each key of the link's table."""
    items, keys = [], []
    for each, pattern in zip(link.columns, values.key_patterns(link), strict=True):
        keys.append(pattern.replace("{}", column(alias, each)))
        items.append(keys[-1] if pattern == "{}" else f"{keys[-1]} AS {name(each)}")
    return items, f"GROUP BY {', '.join(keys)}"


def _select_list(items: Sequence[str]) -> str:
    return "SELECT " + ",\n       ".join(items)
