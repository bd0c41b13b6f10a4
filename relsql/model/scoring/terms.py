"""Write each distance as a sum of one term for each input, and find the least of such distances.

A term is a squared difference. The expanded form x² − 2xc + c² would be shorter, but it loses every digit for
values far from zero.
"""

import math
from collections.abc import Sequence

from relsql.logarithm import signed_log_sql
from relsql.model.model import Input, Model
from relsql.model.ranking import category_costs
from relsql.model.scoring.dialects import DIALECTS, literal
from relsql.sumprod import sql

_MOST_ARGUMENTS = 64  # SQLite and PostgreSQL limit a function call to about 100 arguments


def filled(model: Model, values: Sequence[str], tests: Sequence[str]) -> list[str]:
    """Return SQL for each input's value, replaced by the input's `fill`, if any, where its test fails."""
    return [
        value if each.fill is None else f"CASE WHEN {test} THEN {value} ELSE {sql.number(each.fill)} END"
        for each, value, test in zip(model.inputs, values, tests, strict=True)
    ]


def logged(model: Model, values: Sequence[str], dialect: str = "duckdb") -> list[str]:
    """Return SQL for each input's value, or for its logarithm if the model clusters that."""
    pairs = zip(model.inputs, values, strict=True)
    return [signed_log_sql(value, DIALECTS[dialect].greatest) if each.log else value for each, value in pairs]


def complete(model: Model, tests: Sequence[str]) -> str:
    """Return a test that a row has every number that the model cannot fill in."""
    pairs = zip(model.inputs, tests, strict=True)
    required = [test for each, test in pairs if not each.categories and each.fill is None]
    return sql.balanced(required, "AND", "1 = 1")


def squared_gap(value: str, centre: str, std: float) -> str:
    """Return SQL for a number's part of a squared distance, given SQL for the number and for the centre's."""
    gap = f"({value} - {centre})" if std == 1 else f"(({value} - {centre}) / {sql.number(std)})"
    return f"{gap} * {gap}"


def distances(model: Model, values: Sequence[str], dialect: str) -> list[str]:
    """Return SQL for the squared, scaled distance to each centre, given SQL for each input's value."""
    costs, spans, totals = category_costs(model), list(model.spans()), []
    for cluster, centre in enumerate(model.logged_centers):
        terms = []
        for position, (value, (each, span)) in enumerate(zip(values, spans, strict=True)):
            if math.isinf(std := model.std[span.start]):
                continue
            if each.categories:
                terms.append(_category_term(value, each, costs[position][:, cluster].tolist(), dialect))
            else:
                terms.append(squared_gap(value, sql.number(centre[span.start]), std))
        totals.append(sql.total(terms))
    return totals


def _category_term(value: str, each: Input, costs: list[float], dialect: str) -> str:
    """Return SQL that looks up a text value in one centre's `costs`, whose last is for an unseen value."""
    rules, numbers = DIALECTS[dialect], [sql.number(cost) for cost in costs]
    by_text = dict(zip(each.categories, numbers, strict=False))
    unseen = numbers[-1]
    null = by_text.pop(None, unseen)
    if rules.lookup and by_text:
        texts = ", ".join(literal(text, dialect) for text in by_text)
        listed = ", ".join([*by_text.values(), unseen, null])
        return rules.lookup.format(value=value, texts=texts, costs=listed, unseen=len(by_text) + 1)
    otherwise = unseen if null == unseen else f"CASE WHEN {value} IS NULL THEN {null} ELSE {unseen} END"
    branches = "".join(f" WHEN {literal(text, dialect)} THEN {cost}" for text, cost in by_text.items())
    cost = f"CASE {value}{branches} ELSE {otherwise} END" if branches else otherwise
    return f"CAST({cost} AS {rules.double})"


def least(terms: Sequence[str], function: str = "least") -> str:
    """Return SQL for the least of the terms, nesting calls of `function` if there are too many for one."""
    if len(terms) > _MOST_ARGUMENTS:
        starts = range(0, len(terms), _MOST_ARGUMENTS)
        terms = [least(terms[start : start + _MOST_ARGUMENTS], function) for start in starts]
    return f"{function}({', '.join(terms)})" if len(terms) > 1 else terms[0]


def first_least(distances: Sequence[str], best: str) -> str:
    """Return SQL for the index of the first of `distances` that equals `best`."""
    branches = "".join(f"  WHEN {distance} THEN {i}\n" for i, distance in enumerate(distances))
    return f"CASE {best}\n{branches}END"
