"""Find links that no name reveals, such as from `user_id` to `customers.id`, by looking at the values."""

import logging
from collections.abc import Collection, Iterable

from relsql.engines.base import Column, ForeignKey
from relsql.names import fold
from relsql.query import types
from relsql.query.infer import names
from relsql.query.infer.keys import single_key
from relsql.query.infer.values import Values
from relsql.query.infer.write import condition

log = logging.getLogger("relsql")

_LEAST_FOUND = 0.9  # share of a column's values that the key must hold: real data has a few orphans
_DENSE = 0.5  # a key that holds this share of the integers in its range holds other numbers by chance
_LEAST_SPREAD = 0.5  # share of a dense key's range that a column must span: store_id 1..3 is no customer


def links_by_value(values: Values, known: Collection[ForeignKey]) -> list[ForeignKey]:
    """Links from columns to the key that holds their values, for the columns that are in no `known` link.

    A column that fits two keys equally well gets no link.
    """
    keys = {table: key for table in values.tables if (key := single_key(values, table))}
    taken = {(fold(link.table), fold(column)) for link in known for column in link.columns}
    samples: dict[tuple[str, str], set[str]] = {}
    for table in values.tables:
        columns = [
            each for each in _unexplained(values, table, keys) if (fold(table), fold(each)) not in taken
        ]
        samples |= zip(((table, each) for each in columns), values.samples(table, columns), strict=True)
    fits: dict[tuple[str, str], dict[ForeignKey, tuple[float, float]]] = {}
    for target, key in keys.items():
        links = [ForeignKey(table, (column,), target, (key,)) for table, column in samples]
        tried = {link: samples[link.table, link.columns[0]] for link in links if _is_possible(values, link)}
        held = values.found_in(target, key, set().union(*tried.values()))
        for link, sample in tried.items():
            if fit := _fit(values, link, sample, held):
                fits.setdefault((link.table, link.columns[0]), {})[link] = fit
    best = ([link for link in each if each[link] == max(each.values())] for each in fits.values())
    return [links[0] for links in best if len(links) == 1]


def report(links: Iterable[ForeignKey]) -> None:
    """Tell the user which links of a query rest on values alone, since those may be a coincidence."""
    if conditions := [condition(link) for link in links]:
        log.warning("Linked by their values, since the names differ: %s.", ", ".join(conditions))


def _unexplained(values: Values, table: str, keys: dict[str, str]) -> list[str]:
    """The table's columns that could refer to a key, and whose names do not say to which."""
    others = {other: values.short_names(other)[key] for other, key in keys.items() if other != table}
    key_names = {names.normalised(name) for name in others.values() if not names.is_generic(name)}
    found = []
    for column, name in values.short_names(table).items():
        sql_type = values.column(table, column).type
        if column == keys.get(table) or names.normalised(name) in (*key_names, "id"):
            continue
        if _holds_numbers(values.column(table, column)):
            # Any quantity lies in 1..N, so a number needs a name that says that it refers to something.
            named_after = [each for each in values.tables if names.refers_to(name, each, roles=True)]
            if names.is_one_of(name, list(others)) or (names.is_reference(name) and not named_after):
                found.append(column)
        elif sql_type == "UUID" or (types.is_text(sql_type) and not names.is_prose(name)):
            found.append(column)
    return found


def _holds_numbers(column: Column) -> bool:
    """Whether the column is numeric, or is text only because a file has a typo in it."""
    return types.is_number(column.type) or bool(column.problem)


def _is_possible(values: Values, link: ForeignKey) -> bool:
    """Whether the types and names of a single-column link leave it worth checking against the values."""
    column, key = (
        values.column(link.table, link.columns[0]),
        values.column(link.target, link.target_columns[0]),
    )
    if link.table == link.target:
        return False
    if not _holds_numbers(column):
        return types.comparable(column.type, key.type)
    name = values.short_names(link.table)[column.name]
    if names.is_one_of(name, list(values.tables)):
        return names.is_one_of(name, [link.target]) and types.is_integer(key.type)
    # Two tables that already name one another have their link, and their other ids overlap by chance.
    linked = any(
        names.is_key(each) and names.refers_to(each, other)
        for one, other in ((link.table, link.target), (link.target, link.table))
        for each in values.short_names(one).values()
    )
    return types.is_integer(key.type) and not linked


def _fit(values: Values, link: ForeignKey, sample: set[str], held: set[str]) -> tuple[float, float] | None:
    """How well a column fits a key, as the share of its values found and the likeness of their ranges.

    `sample` has values of the column, and `held` has those that the key holds. Returns None for no fit.
    """
    found = sample & held
    if len(found) < max(2, _LEAST_FOUND * len(sample)):
        return None
    share, name = len(found) / len(sample), values.short_names(link.table)[link.columns[0]]
    if not _holds_numbers(values.column(link.table, link.columns[0])):
        # Many unrelated columns share digits, or single characters such as Y and N.
        distinctive = any(len(value) > 1 and not value.isdigit() for value in found)
        return (share, 1.0) if distinctive or names.is_reference(name) else None
    bounds = values.bounds(link.table, link.columns[0]), values.bounds(link.target, link.target_columns[0])
    ours, theirs = (high - low + 1 for low, high in bounds)
    spread = min(ours, theirs) / max(ours, theirs)
    by_chance = values.rows(link.target) >= _DENSE * theirs and not names.is_one_of(name, [link.target])
    return None if by_chance and spread < _LEAST_SPREAD else (share, spread)
