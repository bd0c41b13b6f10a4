"""Infer a query when the user gives none: join the tables on their keys, and select the other numbers."""

import logging
import re
from collections.abc import Iterable, Sequence
from itertools import islice

from relsql.engines.base import Engine, ForeignKey
from relsql.errors import QueryError
from relsql.names import fold
from relsql.query.infer import diamonds, value_links
from relsql.query.infer.coverage import coverage
from relsql.query.infer.features import measures
from relsql.query.infer.keys import key_columns
from relsql.query.infer.links import Linker, pairs_across
from relsql.query.infer.tables import chosen_tables, declared_links, listed
from relsql.query.infer.values import Values, reverse
from relsql.query.infer.write import condition, join_order, main_table, write

log = logging.getLogger("relsql")

_LISTED_LINKS = 3  # of one kind in an error message, so that it stays readable on a large schema


def infer_query(engine: Engine, only: Sequence[str] | None) -> str:
    """The SQL of a query over the tables named in `only`, or over all tables. The query is also logged.

    If the joins or the features are in doubt, raises a QueryError that offers a query to start from.
    """
    values = Values(engine, chosen_tables(engine, only))
    forest, by_value = _link_tables(values)
    group = max(forest.groups, key=lambda group: (len(group), bool(values.rows(group[0]))))
    links = [link for link in forest.links if link.table in group]
    doubts = forest.doubts(group)
    main = main_table(group, links)
    if links and values.rows(main) and not coverage(values, main, links).kept:
        links = _links_that_leave_rows(values, main, links)
        joined = {main, *(table for link in links for table in (link.table, link.target))}
        doubts.append(f"Joining {listed([each for each in group if each not in joined])} leaves no rows.")
        group = [table for table in group if table in joined]
    targets = map(reverse, [*engine.catalog.foreign_keys(), *forest.offered])
    both_ends = [*forest.offered, *targets]
    features = {name: measures(values, name, key_columns(values, name, both_ends)) for name in group}
    query = write(values.tables, links, features)
    if not any(features.values()):
        doubts.append(f"{listed(group)}: no column is numeric and not a key, so choose the features.")
    value_links.report(link for link in links if link in by_value)
    if doubts:
        cure = "Give --query or --entity TABLE" + ", or fewer tables with --tables" * (len(values.tables) > 1)
        if len(values.tables) > 1 and len({re.sub(r"\d+", "0", name) for name in values.tables}) == 1:
            cure += ". If the files are parts of one table, give them as a glob, as in 'FOLDER/*.csv'"
        raise QueryError(f"No query could be inferred. {' '.join(doubts)} {cure}. To start from:\n\n{query}")
    log.warning("No query was given, so this one is used:\n%s", query)
    if links:
        _warn_of_distortion(values, main, links)
    return query


class _Forest:
    """A spanning forest of the tables: the links chosen so far, and the groups that they connect."""

    def __init__(self, values: Values) -> None:
        self.groups = [[table] for table in values.tables]
        self.links: list[ForeignKey] = []
        self.alternatives: list[ForeignKey] = []
        """Links between tables that are already connected, which would give a different join."""
        self.empty: list[ForeignKey] = []
        """Links that were not chosen because no row finds a partner along them."""
        self.offered: list[ForeignKey] = []
        """The links of all those kinds, and any that repeats a path. Their columns are keys."""
        self._values = values
        self._equal: dict[tuple[str, str], set[tuple[str, str]]] = {}

    def grow(self, links: Iterable[ForeignKey]) -> None:
        """Add each link that connects two groups. Any other link is an alternative, unless it is implied."""
        for link in links:
            ours, theirs = self.group_of(link.table), self.group_of(link.target)
            pairs = [
                ((link.table, fold(column)), (link.target, fold(target)))
                for column, target in zip(link.columns, link.target_columns, strict=True)
            ]
            if ours is theirs:
                if all(other in self._equal.get(one, ()) for one, other in pairs):
                    continue
                self.alternatives.append(link)
            elif self._is_empty(link):
                self.empty.append(link)
            else:
                self.groups.remove(theirs)
                ours += theirs
                self.links.append(link)
                for one, other in pairs:
                    merged = self._equal.get(one, {one}) | self._equal.get(other, {other})
                    self._equal |= dict.fromkeys(merged, merged)
            self.offered.append(link)

    def without_shortcuts(self, references: Sequence[ForeignKey]) -> "_Forest":
        """Grow a new forest that prefers a path of many-to-one `references` to a link between its two ends.

        Such a link remains an alternative only if it leads to other rows than the path does.
        """
        usable = [link for link in references if not self._is_empty(link)]
        shortcuts = {}
        for link in list(usable):
            if path := diamonds.detour(link, usable):
                shortcuts[link] = path
                usable.remove(link)
        forest = _Forest(self._values)
        # A second link to a table multiplies rows, so it waits until every table has had its first.
        direct = [link for link in references if link not in shortcuts]
        firsts = {link.target: link for link in reversed(direct)}
        forest.grow(sorted(direct, key=lambda link: link != firsts[link.target]))
        forest.grow(link for link, path in shortcuts.items() if not diamonds.agrees(self._values, link, path))
        forest.offered += shortcuts
        return forest

    def group_of(self, table: str) -> list[str]:
        return next(group for group in self.groups if table in group)

    def doubts(self, group: Sequence[str]) -> list[str]:
        """A sentence for each reason why joining `group` may not be what the user wants."""
        alternatives = (link for link in self.alternatives if not self._values.refutes(link))
        found = [
            f"{link.table} and {link.target} can be joined in more than one way: also on {condition(link)}."
            for link in islice(alternatives, _LISTED_LINKS)
        ]
        if apart := [table for other in self.groups if other is not group for table in other]:
            found.append(f"No key links {listed(apart)} to {listed(group)}.")
        # Whatever joins these tables in place of their likeliest link is only a second guess.
        return found + [f"No rows match on {condition(link)}." for link in self.empty[:_LISTED_LINKS]]

    def _is_empty(self, link: ForeignKey) -> bool:
        """Whether no row finds a partner along the link. A source with no rows at all cannot show that."""
        return any(map(self._values.rows, self._values.tables)) and not self._values.matches(link)


def _link_tables(values: Values) -> tuple[_Forest, list[ForeignKey]]:
    """Connect the tables by one rule after another. Also returns the links that only values suggested."""
    forest, linker = _Forest(values), Linker(values)
    declared = declared_links(values.engine, values.tables)
    references = [link for link in declared if link.table != link.target]
    forest.grow(references)
    named = linker.references(pairs_across(forest.groups))
    forest.grow(named)
    if forest.alternatives:
        forest = forest.without_shortcuts([*references, *named])
    forest.grow(linker.overlaps(pairs_across(forest.groups)))
    if len(forest.groups) == 1:
        return forest, []
    found = value_links.links_by_value(values, [*declared, *forest.links])
    by_value = [link for link in found if link.target not in forest.group_of(link.table)]
    settled = not forest.alternatives
    forest.grow(by_value)
    if settled and forest.alternatives:
        forest = forest.without_shortcuts(forest.offered)
    return forest, by_value


def _links_that_leave_rows(values: Values, main: str, links: Sequence[ForeignKey]) -> list[ForeignKey]:
    """Follow a tree of links outwards from the table `main`, skipping each that would empty the join."""
    kept: list[ForeignKey] = []
    joined = {main}
    for link in join_order(main, links):
        if joined & {link.table, link.target} and coverage(values, main, [*kept, link]).kept:
            kept.append(link)
            joined |= {link.table, link.target}
    return kept


def _warn_of_distortion(values: Values, main: str, links: Sequence[ForeignKey]) -> None:
    """Warn if the join loses or repeats most rows of its main table, since its clusters would mislead."""
    found = coverage(values, main, links)
    effects = []
    if 2 * found.kept < found.rows:
        effects.append(f"loses {found.rows - found.kept:,}")
    if 2 * found.repeated > found.kept:
        effects.append(f"multiplies {found.repeated:,}")
    if effects:
        log.warning(
            "This join %s of the %s rows of %s. For one row for each row of a table, give --entity TABLE.",
            " and ".join(effects),
            f"{found.rows:,}",
            main,
        )
