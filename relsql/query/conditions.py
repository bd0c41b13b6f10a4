"""Sort a flattened query's conditions into join variables, filters and outer joins."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import count

from sqlglot import exp

from relsql.query.flattening.flatten import Condition, anchors
from relsql.query.parsing.parse import Unfactorisable
from relsql.query.spec import Outer, Table, Term
from relsql.query.terms import COMPUTE_CURE, Terms

_Equality = tuple[Term, Term, bool]
"""Two keys, and whether NULL matches NULL."""


def joined_tables(terms: Terms, conditions: Sequence[Condition]) -> dict[int, Table]:
    variables = count()
    keys, filters = _inner(terms, [each for each in conditions if each.optional is None], variables)
    tables = {}
    for index, source in enumerate(terms.sources):
        relation, on = source.relation, [each for each in conditions if each.optional == index]
        stored = {name: None for c in relation.columns for name in (c.name, c.text) if name}
        tables[index] = Table(
            source.alias,
            relation.name,
            relation.sql,
            relation.row_id,
            tuple(stored),
            tuple(term for term in filters if term.table == index),
            keys[index],
            _outer(terms, index, on, variables) if source.optional else None,
            source.obstacle,
        )
    return tables


def _inner(
    terms: Terms, conditions: Sequence[Condition], variables: Iterator[int]
) -> tuple[list[dict[str, Term]], list[Term]]:
    """Each table's key for each variable, and the filters."""
    filters: list[Term] = []
    equalities: list[_Equality] = []
    for condition in conditions:
        if pair := terms.keys(condition):
            equalities.append((*pair, isinstance(condition.value, exp.NullSafeEQ)))
        else:
            filters.append(terms.filter(condition))
    keys: list[dict[str, Term]] = [{} for _ in terms.sources]
    for members, nullable in _classes(equalities):
        variable = f"{'o' if nullable else 'k'}{next(variables)}"
        for term in members:
            if (first := keys[term.table].setdefault(variable, term)) is not term:
                same = "IS NOT DISTINCT FROM" if nullable else "="
                filters.append(replace(term, sql=f"({first.sql} {same} {term.sql})"))
    return keys, filters


def _outer(terms: Terms, table: int, on: Sequence[Condition], variables: Iterator[int]) -> Outer:
    if len(others := anchors(table, on)) > 1:
        raise Unfactorisable(
            f"the LEFT JOIN of {terms.aliases([table])} depends on several tables ({terms.aliases(others)})",
            f"Let its ON clause read just one of them, {COMPUTE_CURE}",
        )
    anchor = others[0] if others else table - 1 if table else 1
    pairs, filters = [], []
    for condition in on:
        if not (keys := terms.keys(condition)):
            filters.append(terms.filter(condition, default=table))
            continue
        if isinstance(condition.value, exp.NullSafeEQ):
            raise Unfactorisable(
                f"the LEFT JOIN of {terms.aliases([table])} is on {condition.label}",
                f"Join on coalesce(key, a value that neither side has), {COMPUTE_CURE}",
            )
        pairs.append(keys if keys[0].table == anchor else (keys[1], keys[0]))
    return Outer(
        anchor,
        {f"o{next(variables)}": pair for pair in pairs or [(Term(anchor, "1"), Term(table, "1"))]},
        tuple(term for term in filters if term.table == anchor),
        tuple(term for term in filters if term.table == table),
    )


def _classes(equalities: Sequence[_Equality]) -> list[tuple[list[Term], bool]]:
    """The sets of keys that must all be equal, and whether they may all be NULL."""
    classes: list[tuple[list[Term], bool]] = []
    for left, right, nullable in equalities:
        touched = [each for each in classes if left in each[0] or right in each[0]]
        members = dict.fromkeys([*(term for terms, _ in touched for term in terms), left, right])
        classes = [each for each in classes if each not in touched]
        classes.append((list(members), nullable and all(flag for _, flag in touched)))
    return classes
