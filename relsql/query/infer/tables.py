"""Choose the tables that inference looks at, and read the foreign keys that they declare."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace

from relsql import limits
from relsql.engines.base import Engine, ForeignKey, Relation
from relsql.errors import QueryError, SourceError, suggestion
from relsql.names import fold, matching

log = logging.getLogger("relsql")

_LISTED_TABLES = 8  # in a message, so that it stays readable on a large schema


def chosen_tables(engine: Engine, only: Sequence[str] | None) -> dict[str, Relation]:
    """The relations to join, by name: those named in `only`, or else the source's tables."""
    known, chosen = [*engine.catalog.names(), *engine.catalog.unlisted_names()], only or usual_tables(engine)
    if not chosen:
        raise SourceError("The source has no tables. If they are in another schema, name them in --query.")
    if len(chosen) > limits.TABLES:
        raise QueryError(
            f"There are over {limits.TABLES} tables. Choose some with --tables, or give --query."
        )
    tables = {}
    for name in chosen:
        if not (relation := engine.catalog.lookup([name]) or engine.catalog.lookup([name.strip()])):
            cure = "A table of another schema needs --query." if "." in name else suggestion(name, known)
            raise QueryError(f'Unknown table "{name}". {cure}')
        tables[relation.name] = _readable(relation) if relation.remote else relation
    return tables


def usual_tables(engine: Engine) -> list[str]:
    """The names of the tables that inference looks at if the user names none."""
    known = engine.catalog.names()
    if others := engine.catalog.unlisted_names():
        log.info("Files in other formats are used only if --tables names them: %s.", listed(others))
    # A view repeats its tables' rows, so it takes part only if it is asked for, or if there is nothing else.
    return [name for name in known if not engine.catalog.is_view(name)] or known


def declared_neighbours(engine: Engine, table: str, steps: int) -> set[str]:
    """The tables that up to `steps` declared keys lead to from `table`, and those that lead to it so.

    A key that is also its table's primary key links rows one to one, so it leads both ways.
    """
    keys = engine.catalog.foreign_keys()
    links = {(key.table, key.target) for key in keys}
    links |= {(key.target, key.table) for key in keys if key.columns == engine.catalog.primary_key(key.table)}
    targets, referrers = {table}, {table}
    for _ in range(steps):
        targets |= {end for start, end in links if start in targets}
        referrers |= {start for start, end in links if end in referrers}
    return (targets | referrers) - {table}


def declared_links(engine: Engine, tables: Mapping[str, Relation]) -> list[ForeignKey]:
    """The foreign keys among `tables`. Composite keys come first, as they may imply others."""
    found = []
    for key in engine.catalog.foreign_keys():
        children, parents = matching(key.table, tables), matching(key.target, tables)
        if children and parents:
            link = ForeignKey(children[0], key.columns, parents[0], key.target_columns)
            # SQLite lets a table declare a key to a column that does not exist.
            if _has(tables[link.table], link.columns) and _has(tables[link.target], link.target_columns):
                found.append(link)
    return sorted(found, key=lambda key: -len(key.columns))


def listed(tables: Sequence[str]) -> str:
    """Table names for a message, cut short if there are many."""
    text = ", ".join(tables[:_LISTED_TABLES])
    return f"{text} and {len(tables) - _LISTED_TABLES} more" if len(tables) > _LISTED_TABLES else text


def _readable(table: Relation) -> Relation:
    """A server's table without the columns that cannot be read, each of which gets a warning."""
    for column in table.columns:
        if column.problem:
            log.warning('"%s" is not a feature. %s', column.name, column.problem)
    return replace(table, columns=tuple(column for column in table.columns if not column.problem))


def _has(table: Relation, columns: Sequence[str]) -> bool:
    known = {fold(column.name) for column in table.columns}
    return bool(columns) and all(fold(name) in known for name in columns)
