"""Measure what a tree of joins does to the rows of its main table, without enumerating the join."""

from collections.abc import Sequence
from dataclasses import dataclass

from relsql.engines.base import ForeignKey
from relsql.query.infer.values import Values, reverse


@dataclass(frozen=True)
class Coverage:
    """The rows of the main table, how many of them are in the join, and how many are in it repeatedly."""

    rows: int
    kept: int
    repeated: int


def coverage(values: Values, main: str, links: Sequence[ForeignKey]) -> Coverage:
    """Follow `links`, which must form a tree around the table `main`, with one pass over each table."""
    tables, copies = _with_copies(values, main, links)
    [(kept, repeated)] = values.ask(
        f"SELECT count(*), count(CASE WHEN {copies} > 1 THEN 1 END) FROM {tables}"
    )
    return Coverage(values.rows(main), kept, repeated)


def _with_copies(values: Values, table: str, links: Sequence[ForeignKey]) -> tuple[str, str]:
    """A FROM clause for the table's rows that are in the join, and an expression for their copies in it.

    The expression is 1 for a row that occurs once, and 2 for a row that occurs more often.
    """
    tables, factors = f"{values.tables[table].sql} AS t", ["1"]
    touching = [link for link in links if table in (link.table, link.target)]
    for position, link in enumerate(touching):
        outward, alias = link if link.table == table else reverse(link), f"m{position}"
        beyond, copies = _with_copies(
            values, outward.target, [each for each in links if each not in touching]
        )
        ours, theirs = zip(*values.sides(outward, "t", "t"), strict=True)
        keys = ", ".join(f"{key} AS k{at}" for at, key in enumerate(theirs))
        message = f"SELECT {keys}, least(sum({copies}), 2) AS n FROM {beyond} GROUP BY {', '.join(theirs)}"
        equal = " AND ".join(f"{key} = {alias}.k{at}" for at, key in enumerate(ours))
        tables += f" JOIN ({message}) AS {alias} ON {equal}"
        factors.append(f"{alias}.n")
    return tables, f"greatest({', '.join(factors)})" if touching else "1"
