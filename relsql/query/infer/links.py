"""Find the ways in which two tables could be joined."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

from relsql.engines.base import Column, ForeignKey
from relsql.names import quoted
from relsql.query import types
from relsql.query.infer import names
from relsql.query.infer.values import Values


@dataclass(frozen=True)
class Candidate:
    """A column that could be a key."""

    table: str
    column: Column
    name: str
    """The column's name without any prefix that all columns of its table share."""


class Linker:
    """Proposes joins from the tables' column names, and queries the data to see which keys are unique."""

    def __init__(self, values: Values, is_key: Callable[[str, str], bool] | None = None) -> None:
        """`is_key(table, column)` tells of a column that counts as unique even if some values repeat."""
        self._values, self._tables, self._is_key = values, values.tables, is_key
        self._columns = {table: _candidates(values, table) for table in values.tables}

    def references(self, pairs: Sequence[tuple[str, str]]) -> list[ForeignKey]:
        """The many-to-one links between these pairs of tables.

        Composite links come first, since they may imply the others.
        """
        found = [link for one, other in pairs for link in self._references(one, other)]
        return sorted(found, key=lambda link: -len(link.columns))

    def overlaps(self, pairs: Sequence[tuple[str, str]]) -> list[ForeignKey]:
        """The many-to-many links between these pairs of tables, each on all the keys that the pair shares."""
        shared = (self._shared_keys(one, other) for one, other in pairs)
        return sorted((_link(keys) for keys in shared if keys), key=lambda link: -len(link.columns))

    def _references(self, one: str, other: str) -> list[ForeignKey]:
        """The many-to-one links between two tables, by the first of these rules that finds any.

        In order: a column named after the other table, a shared key that is unique on one side, shared keys
        that are unique together, and a natural key.
        """
        directions = ((one, other), (other, one))
        named = [pair for child, parent in directions for pair in self._named_after_parent(child, parent)]
        links = [_link([pair]) for pair in named]
        if links:
            return links
        shared = self._shared_keys(one, other)
        single = [pair for pair in shared if any(self._is_unique(side) for side in pair)]
        if single:
            return [_link([pair if self._is_unique(pair[1]) else pair[::-1]]) for pair in single]
        for pairs in (shared, [pair[::-1] for pair in shared]):
            if len(pairs) > 1 and self._is_unique(*(target for _, target in pairs)):
                return [_link(pairs)]
        natural = [pair for child, parent in directions for pair in self._natural_keys(child, parent)]
        return [_link([natural[0]])] if natural else []

    def _named_after_parent(self, child: str, parent: str) -> Iterator[tuple[Candidate, Candidate]]:
        """Pair each column of `child` that is named after `parent` with the unique key that it refers to.

        For example, `orders.customer_id` is paired with `customers.customer_id`, or else with `customers.id`.
        """
        targets = [each for each in self._columns[parent] if names.refers_to(each.name, parent)]
        plain = [each for each in self._columns[parent] if names.normalised(each.name) == "id"]
        for column in self._columns[child]:
            if names.refers_to(column.name, parent, roles=True) and not names.refers_to(column.name, child):
                column_name = names.normalised(column.name)
                options = [each for each in targets if column_name.endswith(names.normalised(each.name))]
                options += plain if "id" in names.words(column.name) else []
                exact = names.is_key(column.name) or names.refers_to(column.name, parent)
                for target in options if exact else ():
                    if _comparable(column, target) and self._is_unique(target):
                        yield column, target
                        break

    def _shared_keys(self, one: str, other: str) -> list[tuple[Candidate, Candidate]]:
        return [pair for pair in self._shared_columns(one, other) if names.is_key(pair[0].name)]

    def _natural_keys(self, child: str, parent: str) -> Iterator[tuple[Candidate, Candidate]]:
        """Pair the columns of a code, such as `carrier`, whose name does not mark it as a key.

        The code must be the first column of `parent`, be unique text, and contain most of the child's values.
        """
        for column, target in self._shared_columns(child, parent):
            leads = target.column == self._tables[parent].columns[0] and types.is_text(target.column.type)
            if leads and self._is_unique(target) and self._mostly_found(column, target):
                yield column, target

    def _shared_columns(self, one: str, other: str) -> Iterator[tuple[Candidate, Candidate]]:
        """The two tables' columns that match in name and type, leaving out generic names such as `id`."""
        theirs = {names.normalised(each.name): each for each in self._columns[other]}
        for ours in self._columns[one]:
            match = theirs.get(names.normalised(ours.name))
            if match and not names.is_generic(ours.name) and _comparable(ours, match):
                yield ours, match

    def _is_unique(self, *key: Candidate) -> bool:
        """Whether no two rows have the same values in these columns, ignoring rows with a NULL in them."""
        table = key[0].table
        if self._is_key and len(key) == 1 and self._is_key(table, key[0].column.name):
            return True
        return self._values.is_unique(table, [each.column.text or each.column.name for each in key])

    def _mostly_found(self, column: Candidate, target: Candidate) -> bool:
        """Whether more than half of the values of `column` occur in `target`."""
        ours, theirs = (
            f"(SELECT CAST({quoted(each.column.name)} AS TEXT) AS k FROM {self._tables[each.table].sql} AS r)"
            for each in (column, target)
        )
        [(rows, found)] = self._values.ask(
            f"SELECT count(a.k), count(b.k) FROM {ours} AS a LEFT JOIN {theirs} AS b ON a.k = b.k"
        )
        return bool(2 * found > rows)


def pairs_across(groups: Sequence[Sequence[str]]) -> list[tuple[str, str]]:
    """Every pair of tables that are in different groups."""
    return [(one, other) for left, right in combinations(groups, 2) for one in left for other in right]


def _candidates(values: Values, table: str) -> list[Candidate]:
    short = values.short_names(table)
    return [Candidate(table, column, short[column.name]) for column in values.tables[table].columns]


def _comparable(one: Candidate, other: Candidate) -> bool:
    """Whether two columns could be joined: their types are alike, or one of the types is only a guess."""
    return types.comparable(one.column.type, other.column.type) or bool(one.column.text or other.column.text)


def _link(pairs: Sequence[tuple[Candidate, Candidate]]) -> ForeignKey:
    """The foreign key made of these (referring column, target column) pairs."""
    columns, targets = (tuple(each.column.name for each in side) for side in zip(*pairs, strict=True))
    return ForeignKey(pairs[0][0].table, columns, pairs[0][1].table, targets)
