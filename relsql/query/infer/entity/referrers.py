"""Choose the few referring tables by which an entity's activity is measured."""

from collections.abc import Sequence

import numpy as np

from relsql.engines.base import ForeignKey
from relsql.names import quoted
from relsql.query.infer.entity.schema import Schema
from relsql.query.infer.keys import key_of
from relsql.query.infer.values import Values

Path = tuple[ForeignKey, ...]
"""One or two links. The first leads to the entity's table, and the second leads to the first one's table."""

_MOST_DIRECT = 5  # tables that refer to the entity: each gives up to three features
_MOST_INDIRECT = 3  # tables that are two links away: each gives up to two
_SAMPLED_ENTITIES = 10_000  # on which referring tables are compared, if there are too many
_LEAST_REACH = 0.2  # share of entities that a table must refer to, if there are too many tables
_SAME_COUNTS = 0.8  # two tables whose row counts for each entity correlate above this tell the same story


def referring_paths(schema: Schema, entity: str) -> tuple[list[Path], list[str]]:
    """The paths along which to aggregate, and the names of the referring tables that were one too many."""
    values, direct = schema.values, schema.referrers(entity)
    chosen = direct if len(direct) <= _MOST_DIRECT else _most_telling(values, direct)
    # A table that refers to the entity both directly and through another is counted once, directly.
    nearer = {entity, *(link.table for link in direct), *(link.target for link in schema.lookups(entity))}
    indirect: list[Path] = []
    for first in (link for link in chosen if link.table != entity):
        reached = {second.table for other, second in indirect if other.table != first.table}
        for second in schema.referrers(first.table, excluded=nearer | reached):
            # Through a key that repeats, each row would be counted several times.
            if values.has_unique_target(second):
                indirect.append((first, second))
    indirect.sort(key=lambda path: -values.rows(path[1].table))
    paths = [*((link,) for link in chosen), *indirect[:_MOST_INDIRECT]]
    surplus = {link.table for link in direct} | {path[1].table for path in indirect}
    return paths, sorted(surplus - {entity} - {path[-1].table for path in paths})


def _most_telling(values: Values, links: Sequence[ForeignKey]) -> list[ForeignKey]:
    """The links that reach the most entities, less any whose row counts mirror those of a better one."""
    counts = {link: _sampled_counts(values, link) for link in links}
    reach = {link: np.mean(counts[link] > 0) for link in links}
    # Among tables of about equal reach, the widest has the most to say.
    ranked = sorted(links, key=lambda link: (-round(reach[link], 1), -len(values.tables[link.table].columns)))
    chosen = ranked[:1]
    for link in ranked[1:]:
        if reach[link] >= _LEAST_REACH and not any(_mirrors(counts[link], counts[each]) for each in chosen):
            chosen.append(link)
    return chosen[:_MOST_DIRECT]


def _sampled_counts(values: Values, link: ForeignKey) -> np.ndarray:
    """The number of referring rows for each entity of a sample, which is the same for every link."""
    entity = values.tables[link.target]
    order = ", ".join(f"e.{quoted(each)}" for each in key_of(values, link.target) or link.target_columns)
    ours, theirs = zip(*values.sides(link, "r", "e"), strict=True)
    keys = ", ".join(f"{key} AS k{at}" for at, key in enumerate(ours))
    counts = (
        f"SELECT {keys}, count(*) AS n FROM {values.tables[link.table].sql} AS r GROUP BY {', '.join(ours)}"
    )
    matched = " AND ".join(f"{key} = c.k{at}" for at, key in enumerate(theirs))
    rows = values.ask(
        f"SELECT coalesce(c.n, 0) FROM {entity.sql} AS e LEFT JOIN ({counts}) AS c ON {matched} "
        f"ORDER BY md5(concat({order})), {order} LIMIT {_SAMPLED_ENTITIES}"
    )
    return np.array(rows, dtype=float).ravel()


def _mirrors(one: np.ndarray, other: np.ndarray) -> bool:
    return bool(one.std() and other.std() and np.corrcoef(one, other)[0, 1] > _SAME_COUNTS)
