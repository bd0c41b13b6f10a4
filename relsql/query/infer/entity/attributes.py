"""Describe an entity by its own columns and by those of its lookups."""

import logging
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from relsql.engines.base import ForeignKey
from relsql.names import fold
from relsql.query.infer import names
from relsql.query.infer.entity.columns import Profile, profiles, typical
from relsql.query.infer.entity.draft import Draft, group_by
from relsql.query.infer.entity.schema import Schema
from relsql.query.infer.values import reverse
from relsql.query.infer.write import column, condition, name

log = logging.getLogger("relsql")

_LEAST_PRESENT = 0.6  # share of entities with a value. With fewer, the filled-in value would form a cluster.
_MOST_CATEGORIES = 12  # of a text column: more make centres that nobody can read
_LONGEST_CATEGORY = 40  # characters: longer text is prose
FARTHEST = 2  # links from the entity to a table that describes it
_BOOKKEEPING_WORDS = frozenset({"update", "updated", "modified", "loaded", "synced"})


@dataclass(frozen=True)
class _Lookup:
    """A table with at most one row for each entity, and the lookups beyond it that have something to add."""

    link: ForeignKey
    role: str
    """What tells this link from another to the same table, such as "origin_". Otherwise empty."""
    found: float
    """The share of entities that have a row of the table. Beyond the first link, it is an estimate."""
    columns: Sequence[Profile]
    beyond: Sequence["_Lookup"]


def add_attributes(draft: Draft, schema: Schema, key: Collection[str]) -> None:
    """Select the describing columns of the entity's table and of its lookups, with no value left missing."""
    chooser = _Chooser(schema, draft.table)
    lookups = chooser.lookups([draft.table], found=1.0, role="")
    for profile in chooser.describing(draft.table, found=1.0, keys=key):
        _select(draft, schema, profile, draft.table, found=1.0, prefix="")
    for lookup in lookups:
        _join(draft, schema, lookup, draft.table)
    if chooser.sparse:
        log.warning("Not used, as too many rows lack them: %s.", ", ".join(dict.fromkeys(chooser.sparse)))


class _Chooser:
    """Chooses the lookups and columns that describe an entity. `sparse` lists those that too many lack."""

    def __init__(self, schema: Schema, entity: str) -> None:
        self._schema, self._values, self._entities = schema, schema.values, schema.values.rows(entity)
        self.sparse: list[str] = []

    def lookups(self, path: Sequence[str], found: float, role: str) -> list[_Lookup]:
        """The lookups of the last table of `path`, for which the share `found` of entities has a row."""
        if len(path) > FARTHEST:
            return []
        # A table that an earlier one refers to directly is not reached a second time.
        nearer = {*path, *(link.target for table in path[:-1] for link in self._schema.lookups(table))}
        links = [link for link in self._schema.lookups(path[-1]) if link.target not in nearer]
        lookups = []
        for link in links:
            share = found * self._values.matched_share(link)
            if share < _LEAST_PRESENT:
                self.sparse.append(link.target)
                continue
            shared = sum(other.target == link.target for other in links) > 1
            own_role = f"{role}{names.role(link.columns[0])}_" if shared else role
            is_unique = self._values.has_unique_target(link)
            beyond = self.lookups([*path, link.target], share, own_role) if is_unique else []
            columns = self.describing(link.target, share, link.target_columns)
            if columns or beyond:
                lookups.append(_Lookup(link, own_role, share, columns, beyond))
        return lookups

    def describing(self, table: str, found: float, keys: Collection[str]) -> list[Profile]:
        """The table's measures, booleans, dates and categories that most entities have."""
        chosen = []
        for each in profiles(self._values, table, self._schema.key_columns(table) | set(map(fold, keys))):
            if not self._is_telling(each):
                continue
            if found * each.present < _LEAST_PRESENT:
                self.sparse.append(f"{table}.{each.column.name}")
            else:
                chosen.append(each)
        # Texts that each name a lookup's rows, such as a code and a title, are one category twice.
        texts = [each for each in chosen if each.kind == "text"]
        labels = [each for each in texts if self._values.starts_unique(table, each.column.name)]
        return [each for each in chosen if each not in labels[1:]]

    def _is_telling(self, profile: Profile) -> bool:
        if profile.kind == "number":
            return profile.is_measure
        if profile.kind != "text":
            return profile.low < profile.high and not _BOOKKEEPING_WORDS.intersection(profile.words)
        if profile.high > _LONGEST_CATEGORY or names.is_prose(profile.column.name):
            return False
        # Values that are not shared by two entities, on average, are names.
        most = min(_MOST_CATEGORIES, self._entities // 2)
        return 1 < self._values.count_distinct(profile.table, profile.column.name, most) <= most


def _join(draft: Draft, schema: Schema, lookup: _Lookup, parent: str) -> None:
    """Join a lookup to the alias `parent`, and select its columns. A repeated key is reduced to one row."""
    link, columns = lookup.link, lookup.columns
    if schema.values.has_unique_target(link):
        table, alias = link.target, draft.alias(lookup.role + link.target, link.target)
    else:
        table = alias = draft.alias(f"{lookup.role}{link.target}_by_key")
        keys, grouping = group_by(schema.values, reverse(link), None)
        least = [f"min({name(each.column.name)}) AS {name(each.column.name)}" for each in columns]
        draft.define(alias, [*keys, *least], [f"FROM {name(link.target)}", grouping])
        repeated = ", ".join(link.target_columns)
        log.warning("%s repeats values of %s, so each takes the least of its values.", link.target, repeated)
    draft.left_join(table, alias, condition(link, parent, alias))
    draft.links.append(link)
    for profile in columns:
        has_prefix = profile.short_name != profile.column.name
        prefix = lookup.role if has_prefix else lookup.role or f"{link.target}_"
        _select(draft, schema, profile, alias, lookup.found, prefix)
    for beyond in lookup.beyond:
        _join(draft, schema, beyond, alias)


def _select(draft: Draft, schema: Schema, profile: Profile, alias: str, found: float, prefix: str) -> None:
    """Select a column, with its median in place of a missing value. For text, NULL is a category."""
    sql = profile.sql(alias)
    if found * profile.present < 1 and profile.kind != "text":
        sql = f"coalesce({sql}, {typical(schema.values, profile)})"
    is_column = not prefix and sql == column(alias, profile.column.name)
    draft.select(sql, prefix + profile.column.name, is_column)
