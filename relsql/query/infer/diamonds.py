"""Recognise a link that only repeats a path of other links.

A payment may refer to a rental and to a customer, while the rental refers to a customer too. If both are
always the same customer, the payment's own link adds nothing, and the tables have just one join.
"""

from collections.abc import Sequence

from relsql.engines.base import ForeignKey
from relsql.query.infer.values import FIRST_ROWS, Values

_LEAST_AGREEMENT = 0.99  # share of rows on which the two ways must agree: real data has a few slips


def detour(link: ForeignKey, links: Sequence[ForeignKey]) -> list[ForeignKey]:
    """The shortest path of two or more `links` from the link's table to its target, if any."""
    paths = [[each] for each in links if each.table == link.table and each.target != link.target]
    seen = {link.table}
    for path in paths:
        end = path[-1].target
        if end == link.target:
            return path
        if end not in seen:
            seen.add(end)
            paths += [[*path, each] for each in links if each.table == end]
    return []


def agrees(values: Values, link: ForeignKey, path: Sequence[ForeignKey]) -> bool:
    """Whether the link and the path lead from a row to the same row of the target.

    Rows that all lead to a single row of the target would agree in any case, so they prove nothing.
    """
    tables = f"(SELECT * FROM {values.tables[link.table].sql} AS r LIMIT {FIRST_ROWS}) AS t0"
    for position, step in enumerate(path):
        ours, theirs = f"t{position}", f"t{position + 1}"
        tables += (
            f" JOIN {values.tables[step.target].sql} AS {theirs} ON {values.condition(step, ours, theirs)}"
        )
    same, (key, _) = values.condition(link, "t0", theirs), values.sides(link, "t0", theirs)[0]
    [(rows, agreeing, distinct)] = values.ask(
        f"SELECT count({key}), count(CASE WHEN {same} THEN 1 END), count(DISTINCT {key}) FROM {tables}"
    )
    return bool(distinct > 1 and agreeing >= _LEAST_AGREEMENT * rows)
