"""Find the tables that a table refers to, and the tables that refer to it."""

from collections.abc import Collection, Iterable
from functools import cache, cached_property

from relsql.engines.base import ForeignKey
from relsql.names import fold
from relsql.query import types
from relsql.query.infer import keys, names
from relsql.query.infer.links import Linker
from relsql.query.infer.tables import declared_links
from relsql.query.infer.value_links import links_by_value
from relsql.query.infer.values import Values, reverse

# Words by which a column says that it refers to another row of its own table.
_SELF_WORDS = frozenset({"parent", "manager", "boss", "supervisor", "reports", "referrer", "referred"})
_LEAST_EXTENDED = 0.6  # share of a table's rows that a one-to-one table must cover to count as more columns


class Schema:
    """The many-to-one links among some tables, found as they are asked for. Each matches at least one row."""

    def __init__(self, values: Values) -> None:
        self.values = values
        self._declared = declared_links(values.engine, values.tables)
        self._single_key = cache(lambda table: keys.single_key(values, table))
        self._linker = Linker(values, lambda table, column: self._single_key(table) == column)
        self._seen: set[ForeignKey] = set()

    @cached_property
    def by_value(self) -> list[ForeignKey]:
        """The links that only the values suggest."""
        return links_by_value(self.values, self._declared) if len(self.values.tables) > 1 else []

    def lookups(self, table: str) -> list[ForeignKey]:
        """The links from the table to others, and to the one-to-one tables that extend it."""
        links = [reverse(link) if self._extends(link, table) else link for link in self._touching(table)]
        return list(dict.fromkeys(link for link in links if link.table == table != link.target))

    def referrers(self, table: str, excluded: Collection[str] = ()) -> list[ForeignKey]:
        """The links to the table, from its own rows or from any table that is not `excluded`."""
        links = self._touching(table, excluded)
        return [link for link in links if link.target == table and not self._extends(link, table)]

    def key_columns(self, table: str) -> set[str]:
        """The table's columns, case-folded, that identify its rows or that refer to other rows."""
        found = keys.key_columns(self.values, table, [*self._seen, *self.by_value])
        return found | {fold(self._single_key(table) or "")}

    def _touching(self, table: str, excluded: Collection[str] = ()) -> list[ForeignKey]:
        others = [other for other in self.values.tables if other not in excluded]
        links = [link for other in others for link in self._between(other, table)]
        self._seen.update(links)
        return list(dict.fromkeys(filter(self.values.matches, links)))

    def _between(self, other: str, table: str) -> list[ForeignKey]:
        """The links between two tables in either direction: declared, or else by names and by values."""

        def among(links: Iterable[ForeignKey]) -> list[ForeignKey]:
            return [link for link in links if {link.table, link.target} == {other, table}]

        if declared := among(self._declared):
            return declared
        if other == table:
            return self._self_references(table)
        named = list(filter(self._leads_to_key, self._linker.references([(other, table)])))
        return named + among(self.by_value)

    def _self_references(self, table: str) -> list[ForeignKey]:
        """The links from columns such as `manager_id` to the table's own key."""
        if not (key := self._single_key(table)):
            return []
        found = []
        for column, name in self.values.short_names(table).items():
            words = names.words(name)
            refers = names.is_reference(name) or words == ["reports", "to"]
            to_own = _SELF_WORDS.intersection(words) or names.refers_to(name, table, roles=True)
            to_other = any(
                names.refers_to(name, each, roles=True) for each in self.values.tables if each != table
            )
            alike = types.comparable(*(self.values.column(table, each).type for each in (column, key)))
            if column != key and refers and to_own and alike and not to_other:
                found.append(ForeignKey(table, (column,), table, (key,)))
        return found

    def _leads_to_key(self, link: ForeignKey) -> bool:
        """Whether the link's target is a key, not a reference to a third table that is unique by chance."""
        if len(link.columns) > 1 or link.target_columns[0] == self._single_key(link.target):
            return True
        name = self.values.short_names(link.target).get(link.target_columns[0], "")
        return not any(names.refers_to(name, table) for table in self.values.tables if table != link.target)

    def _extends(self, link: ForeignKey, table: str) -> bool:
        """Whether the link is from a table with the same key as `table`, which covers most of its rows."""
        return (
            link.target == table != link.table
            and link.columns == (self._single_key(link.table),)
            and self.values.is_unique(link.table, link.columns)
            and self.values.matched_share(reverse(link)) >= _LEAST_EXTENDED
        )
