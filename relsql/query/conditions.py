"""Sort a flattened query's conditions into join variables, filters and outer joins."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import count

from sqlglot import exp

from relsql.query.binding.bind import tables_of
from relsql.query.flattening.flatten import Condition, anchors, join_keys
from relsql.query.spec import Outer, Query, Table, Term
from relsql.query.terms import TermBuilder, stored_names

_Equality = tuple[Term, Term, bool]
"""The two keys that a join condition equates, and whether NULL matches NULL in it."""


def sorted_into_query(terms: TermBuilder, conditions: Sequence[Condition]) -> Query:
    """The join, with no features yet. Each table has its own filters, join keys and LEFT JOIN."""
    variables = count()
    inner = [each for each in conditions if each.optional is None]
    others = tuple(terms.join_condition(each) for each in inner if not _is_filter_or_keys(each))
    keys, filters = _inner_joins(terms, list(filter(_is_filter_or_keys, inner)), variables)
    tables = {}
    for index, source in enumerate(terms.sources):
        relation, on = source.relation, [each for each in conditions if each.optional == index]
        tables[index] = Table(
            source.alias,
            relation.name,
            relation.sql,
            relation.row_id,
            stored_names(relation),
            tuple(term for term in filters if term.table == index),
            keys[index],
            _left_join(terms, index, on, variables) if source.optional else None,
            source.materialised,
            relation.seekable,
            relation.whole_rows,
        )
    return Query(tables, (), others)


def _is_filter_or_keys(condition: Condition) -> bool:
    return len(tables_of(condition.value)) <= 1 or join_keys(condition.value) is not None


def _inner_joins(
    terms: TermBuilder, conditions: Sequence[Condition], variables: Iterator[int]
) -> tuple[list[dict[str, Term]], list[Term]]:
    """Sort the conditions of WHERE and of inner joins into each table's keys, by join variable, and filters.

    If one table has two keys in the same join variable, their equality becomes a filter on that table.
    """
    filters: list[Term] = []
    equalities: list[_Equality] = []
    for condition in conditions:
        if pair := terms.keys(condition):
            equalities.append((*pair, isinstance(condition.value, exp.NullSafeEQ)))
        else:
            filters.append(terms.filter(condition))
    keys: list[dict[str, Term]] = [{} for _ in terms.sources]
    for members, nullable in _equivalence_classes(equalities):
        variable = f"{'o' if nullable else 'k'}{next(variables)}"
        for term in members:
            if (first := keys[term.table].setdefault(variable, term)) is not term:
                same = "IS NOT DISTINCT FROM" if nullable else "="
                filters.append(replace(term, sql=f"({first.sql} {same} {term.sql})"))
    return keys, filters


def _left_join(terms: TermBuilder, table: int, on: Sequence[Condition], variables: Iterator[int]) -> Outer:
    """Describe the LEFT JOIN whose optional side is `table` and whose ON clause has the conditions `on`."""
    others = anchors(table, on)
    # If the ON clause reads no other table, any neighbouring table can be the anchor.
    neighbour = table - 1 if table else 1
    anchor = others[0] if others else neighbour
    pairs, filters = [], []
    for condition in on:
        if not (keys := terms.keys(condition)):
            filters.append(terms.filter(condition, default=table))
            continue
        pairs.append(keys if keys[0].table == anchor else (keys[1], keys[0]))
    if not pairs:  # without an equality every pair of rows matches, as on a constant key
        pairs.append((Term(anchor, "1"), Term(table, "1")))
    return Outer(
        anchor,
        {f"o{next(variables)}": pair for pair in pairs},
        tuple(term for term in filters if term.table == anchor),
        tuple(term for term in filters if term.table == table),
    )


def _equivalence_classes(equalities: Sequence[_Equality]) -> list[tuple[list[Term], bool]]:
    """Group keys that are equated, directly or through others. Each group is one join variable.

    The flag beside a group is true if NULL matches NULL in every one of its equalities.
    """
    classes: list[tuple[list[Term], bool]] = []
    for left, right, nullable in equalities:
        touched = [each for each in classes if left in each[0] or right in each[0]]
        members = dict.fromkeys([*(term for terms, _ in touched for term in terms), left, right])
        classes = [each for each in classes if each not in touched]
        classes.append((list(members), nullable and all(flag for _, flag in touched)))
    return classes
