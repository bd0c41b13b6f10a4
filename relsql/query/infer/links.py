"""Find the ways in which two tables could be joined."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

from relsql.engines.base import Column, Engine, ForeignKey, Relation
from relsql.names import quoted
from relsql.query import types
from relsql.query.infer import names


@dataclass(frozen=True)
class Candidate:
    """A column that could be a key."""

    table: str
    column: Column
    name: str
    """Without the table's prefix."""


class Linker:
    """Links by column names. The data has the last word on which side is unique."""

    def __init__(self, engine: Engine, tables: Mapping[str, Relation]) -> None:
        self._engine, self._tables = engine, tables
        self._columns = {name: _candidates(name, relation) for name, relation in tables.items()}
        self._unique: dict[tuple[Candidate, ...], bool] = {}

    def references(self, pairs: Sequence[tuple[str, str]]) -> list[ForeignKey]:
        """The links that lead to at most one row, composite ones first since they imply the others."""
        found = [link for one, other in pairs for link in self._references(one, other)]
        return sorted(found, key=lambda link: -len(link.columns))

    def overlaps(self, pairs: Sequence[tuple[str, str]]) -> list[ForeignKey]:
        """Many-to-many links, each on all the keys that two tables share."""
        shared = (self._shared_keys(one, other) for one, other in pairs)
        return sorted((_link(keys) for keys in shared if keys), key=lambda link: -len(link.columns))

    def _references(self, one: str, other: str) -> list[ForeignKey]:
        directions = ((one, other), (other, one))
        named = [pair for child, parent in directions for pair in self._named(child, parent)]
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
        return [_link([pair]) for child, parent in directions for pair in self._natural(child, parent)][:1]

    def _named(self, child: str, parent: str) -> Iterator[tuple[Candidate, Candidate]]:
        """`orders.customer_id`, to the `customer_id` or else the `id` of `customers`."""
        targets = [each for each in self._columns[parent] if names.refers_to(each.name, parent)]
        plain = [each for each in self._columns[parent] if names.spelling(each.name) == "id"]
        for column in self._columns[child]:
            if names.refers_to(column.name, parent, roles=True) and not names.refers_to(column.name, child):
                spelled = names.spelling(column.name)
                options = [each for each in targets if spelled.endswith(names.spelling(each.name))]
                options += plain if "id" in names.words(column.name) else []
                exact = names.is_key(column.name) or names.refers_to(column.name, parent)
                for target in options if exact else ():
                    if _comparable(column, target) and self._is_unique(target):
                        yield column, target
                        break

    def _shared_keys(self, one: str, other: str) -> list[tuple[Candidate, Candidate]]:
        return [pair for pair in self._shared(one, other) if names.is_key(pair[0].name)]

    def _natural(self, child: str, parent: str) -> Iterator[tuple[Candidate, Candidate]]:
        """A code such as `carrier`: unique text that leads its table, and is what the other holds."""
        for column, target in self._shared(child, parent):
            leads = target.column == self._tables[parent].columns[0] and types.is_text(target.column.type)
            if leads and self._is_unique(target) and self._mostly_found(column, target):
                yield column, target

    def _shared(self, one: str, other: str) -> Iterator[tuple[Candidate, Candidate]]:
        theirs = {names.spelling(each.name): each for each in self._columns[other]}
        for ours in self._columns[one]:
            match = theirs.get(names.spelling(ours.name))
            if match and not names.is_generic(ours.name) and _comparable(ours, match):
                yield ours, match

    def _is_unique(self, *key: Candidate) -> bool:
        if key not in self._unique:
            columns = [quoted(each.column.text or each.column.name) for each in key]
            self._unique[key] = not self._engine.rows(
                f"SELECT 1 AS one FROM {self._tables[key[0].table].sql} AS r "
                f"WHERE {' AND '.join(f'{column} IS NOT NULL' for column in columns)} "
                f"GROUP BY {', '.join(columns)} HAVING count(*) > 1 LIMIT 1"
            )
        return self._unique[key]

    def _mostly_found(self, column: Candidate, target: Candidate) -> bool:
        ours, theirs = (
            f"(SELECT CAST({quoted(each.column.name)} AS TEXT) AS k FROM {self._tables[each.table].sql} AS r)"
            for each in (column, target)
        )
        [(rows, found)] = self._engine.rows(
            f"SELECT count(a.k), count(b.k) FROM {ours} AS a LEFT JOIN {theirs} AS b ON a.k = b.k"
        )
        return bool(2 * found > rows)


def pairs_across(groups: Sequence[Sequence[str]]) -> list[tuple[str, str]]:
    return [(one, other) for left, right in combinations(groups, 2) for one in left for other in right]


def _candidates(table: str, relation: Relation) -> list[Candidate]:
    short = names.unprefixed([column.name for column in relation.columns])
    return [Candidate(table, column, name) for column, name in zip(relation.columns, short, strict=True)]


def _comparable(one: Candidate, other: Candidate) -> bool:
    return types.comparable(one.column.type, other.column.type) or bool(one.column.text or other.column.text)


def _link(pairs: Sequence[tuple[Candidate, Candidate]]) -> ForeignKey:
    columns, targets = (tuple(each.column.name for each in side) for side in zip(*pairs, strict=True))
    return ForeignKey(pairs[0][0].table, columns, pairs[0][1].table, targets)
