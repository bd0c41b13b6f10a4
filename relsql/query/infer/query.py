"""With no query: join the tables on their keys, and select the numbers that are not keys."""

from collections.abc import Iterable, Mapping, Sequence

from relsql import limits
from relsql.engines.base import Engine, ForeignKey, Relation
from relsql.errors import QueryError, SourceError, suggestion
from relsql.query.infer import names
from relsql.query.infer.features import measures
from relsql.query.infer.links import Linker, pairs_across
from relsql.query.infer.write import condition, write


def infer_query(engine: Engine, only: Sequence[str] | None) -> str:
    """A query over the tables named in `only`, or over all. If there is a doubt, the error suggests one."""
    tables, declared = _tables(engine, only), engine.catalog.foreign_keys()
    forest, linker = _Forest(tables), Linker(engine, tables)
    forest.grow(_among(declared, tables))
    forest.grow(linker.references(pairs_across(forest.groups)))
    forest.grow(linker.overlaps(pairs_across(forest.groups)))
    group = max(forest.groups, key=len)
    keys = [*declared, *forest.links, *forest.spare]
    features = {name: measures(engine, tables[name], _keys(engine, tables[name], keys)) for name in group}
    query = write(tables, [link for link in forest.links if link.table in group], features)
    doubts = forest.doubts(group)
    if not any(features.values()):
        doubts.append(f"{_listed(group)}: no column is numeric and not a key, so choose the features.")
    if doubts:
        cure = "Give --query, or fewer tables with --tables" if len(tables) > 1 else "Give --query"
        raise QueryError(f"No query could be inferred. {' '.join(doubts)} {cure}. To start from:\n\n{query}")
    return query


class _Forest:
    """The links chosen so far, and the groups of tables that they connect."""

    def __init__(self, tables: Iterable[str]) -> None:
        self.groups = [[table] for table in tables]
        self.links: list[ForeignKey] = []
        self.spare: list[ForeignKey] = []
        """Second paths between two tables, which would change the rows."""
        self._equal: dict[tuple[str, str], set[tuple[str, str]]] = {}

    def grow(self, links: Iterable[ForeignKey]) -> None:
        for link in links:
            ours, theirs = (next(g for g in self.groups if t in g) for t in (link.table, link.target))
            pairs = [
                ((link.table, column.lower()), (link.target, target.lower()))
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
                self.spare.append(link)

    def doubts(self, group: Sequence[str]) -> list[str]:
        found = [
            f"{link.table} and {link.target} can be joined in more than one way: also on {condition(link)}."
            for link in self.spare[:3]
        ]
        if apart := [table for other in self.groups if other is not group for table in other]:
            found.append(f"No key links {_listed(apart)} to {_listed(group)}.")
        return found


def _tables(engine: Engine, only: Sequence[str] | None) -> dict[str, Relation]:
    known = engine.catalog.names()
    if not (only or known):
        raise SourceError("The source has no tables. If they are in another schema, name them in --query.")
    if len(only or known) > limits.TABLES:
        raise QueryError(
            f"There are over {limits.TABLES} tables. Choose some with --tables, or give --query."
        )
    tables = {}
    for name in only or known:
        if not (relation := engine.catalog.lookup([name]) or engine.catalog.lookup([name.strip()])):
            cure = "A table of another schema needs --query." if "." in name else suggestion(name, known)
            raise QueryError(f'Unknown table "{name}". {cure}')
        tables[relation.name] = relation
    # A view repeats its tables' rows, so it takes part only when it is asked for.
    stored = {name: relation for name, relation in tables.items() if not relation.definition}
    return tables if only else stored or tables


def _among(keys: Iterable[ForeignKey], tables: Mapping[str, Relation]) -> list[ForeignKey]:
    """The keys between two of these tables, composite ones first since they may imply the others."""
    spelled = {name.lower(): name for name in tables}
    found = [
        ForeignKey(spelled[key.table.lower()], key.columns, spelled[key.target.lower()], key.target_columns)
        for key in keys
        if len({key.table.lower(), key.target.lower()} & spelled.keys()) == 2
    ]
    return sorted(found, key=lambda key: -len(key.columns))


def _keys(engine: Engine, table: Relation, links: Iterable[ForeignKey]) -> set[str]:
    """The table's columns that are declared or used as keys, or named after another table."""
    found = list(engine.catalog.primary_key(table.name))
    for link in links:
        found += link.columns if link.table.lower() == table.name.lower() else ()
        found += link.target_columns if link.target.lower() == table.name.lower() else ()
    others = [name for name in engine.catalog.names() if name.lower() != table.name.lower()]
    found += [c.name for c in table.columns if names.is_one_of(c.name, others) and "INT" in c.type]
    return {name.lower() for name in found}


def _listed(tables: Sequence[str]) -> str:
    return ", ".join(tables[:8]) + ", ..." * (len(tables) > 8)
