"""Infer a query when the user gives none: join the tables on their keys, and select the other numbers."""

from collections.abc import Iterable, Mapping, Sequence

from relsql import limits
from relsql.engines.base import Engine, ForeignKey, Relation
from relsql.errors import QueryError, SourceError, suggestion
from relsql.names import fold, matching
from relsql.query.infer import names
from relsql.query.infer.features import measures
from relsql.query.infer.links import Linker, pairs_across
from relsql.query.infer.write import condition, write

# An error message lists only so many, to stay readable on a large schema.
_LISTED_TABLES = 8
_LISTED_ALTERNATIVES = 3


def infer_query(engine: Engine, only: Sequence[str] | None) -> str:
    """The SQL of a query over the tables named in `only`, or over all tables.

    If the joins or the features are in doubt, raises a QueryError that offers a query to start from.
    """
    tables, declared = _tables(engine, only), engine.catalog.foreign_keys()
    forest, linker = _Forest(tables), Linker(engine, tables)
    forest.grow(_keys_among(declared, tables))
    forest.grow(linker.references(pairs_across(forest.groups)))
    forest.grow(linker.overlaps(pairs_across(forest.groups)))
    group = max(forest.groups, key=len)
    keys = [*declared, *forest.links, *forest.alternatives]
    features = {
        name: measures(engine, tables[name], _key_columns(engine, tables[name], keys)) for name in group
    }
    query = write(tables, [link for link in forest.links if link.table in group], features)
    doubts = forest.doubts(group)
    if not any(features.values()):
        doubts.append(f"{_listed(group)}: no column is numeric and not a key, so choose the features.")
    if doubts:
        cure = "Give --query, or fewer tables with --tables" if len(tables) > 1 else "Give --query"
        raise QueryError(f"No query could be inferred. {' '.join(doubts)} {cure}. To start from:\n\n{query}")
    return query


class _Forest:
    """A spanning forest of the tables: the links chosen so far, and the groups that they connect."""

    def __init__(self, tables: Iterable[str]) -> None:
        self.groups = [[table] for table in tables]
        self.links: list[ForeignKey] = []
        self.alternatives: list[ForeignKey] = []
        """Links between tables that are already connected, which would give a different join."""
        self._equal: dict[tuple[str, str], set[tuple[str, str]]] = {}

    def grow(self, links: Iterable[ForeignKey]) -> None:
        """Add each link that connects two groups. Any other link is an alternative, unless it is implied."""
        for link in links:
            ours, theirs = self._group_of(link.table), self._group_of(link.target)
            pairs = [
                ((link.table, fold(column)), (link.target, fold(target)))
                for column, target in zip(link.columns, link.target_columns, strict=True)
            ]
            if ours is not theirs:
                self.groups.remove(theirs)
                ours += theirs
                self.links.append(link)
                for one, other in pairs:
                    merged = self._equal.get(one, {one}) | self._equal.get(other, {other})
                    self._equal |= dict.fromkeys(merged, merged)
            elif not all(other in self._equal.get(one, ()) for one, other in pairs):
                self.alternatives.append(link)

    def _group_of(self, table: str) -> list[str]:
        return next(group for group in self.groups if table in group)

    def doubts(self, group: Sequence[str]) -> list[str]:
        """A sentence for each reason why joining `group` may not be what the user wants."""
        found = [
            f"{link.table} and {link.target} can be joined in more than one way: also on {condition(link)}."
            for link in self.alternatives[:_LISTED_ALTERNATIVES]
        ]
        if apart := [table for other in self.groups if other is not group for table in other]:
            found.append(f"No key links {_listed(apart)} to {_listed(group)}.")
        return found


def _tables(engine: Engine, only: Sequence[str] | None) -> dict[str, Relation]:
    """The relations to join, by name: those named in `only`, or else the source's tables."""
    known = engine.catalog.names()
    if not (only or known):
        raise SourceError("The source has no tables. If they are in another schema, name them in --query.")
    # A view repeats its tables' rows, so it takes part only if it is asked for, or if there is nothing else.
    chosen = only or [name for name in known if not engine.catalog.is_view(name)] or known
    if len(chosen) > limits.TABLES:
        raise QueryError(
            f"There are over {limits.TABLES} tables. Choose some with --tables, or give --query."
        )
    tables = {}
    for name in chosen:
        if not (relation := engine.catalog.lookup([name]) or engine.catalog.lookup([name.strip()])):
            cure = "A table of another schema needs --query." if "." in name else suggestion(name, known)
            raise QueryError(f'Unknown table "{name}". {cure}')
        tables[relation.name] = relation
    return tables


def _keys_among(keys: Iterable[ForeignKey], tables: Mapping[str, Relation]) -> list[ForeignKey]:
    """The foreign keys that link two of `tables`. Composite keys come first, as they may imply others."""
    found = []
    for key in keys:
        children, parents = matching(key.table, tables), matching(key.target, tables)
        if children and parents and children != parents:
            found.append(ForeignKey(children[0], key.columns, parents[0], key.target_columns))
    return sorted(found, key=lambda key: -len(key.columns))


def _key_columns(engine: Engine, table: Relation, links: Iterable[ForeignKey]) -> set[str]:
    """The table's columns, case-folded, that are declared or used as keys or named after a table."""
    found = list(engine.catalog.primary_key(table.name))
    for link in links:
        if fold(link.table) == fold(table.name):
            found += link.columns
        if fold(link.target) == fold(table.name):
            found += link.target_columns
    others = [name for name in engine.catalog.names() if fold(name) != fold(table.name)]
    found += [c.name for c in table.columns if names.is_one_of(c.name, others) and "INT" in c.type]
    return {fold(name) for name in found}


def _listed(tables: Sequence[str]) -> str:
    listed = ", ".join(tables[:_LISTED_TABLES])
    return f"{listed}, ..." if len(tables) > _LISTED_TABLES else listed
