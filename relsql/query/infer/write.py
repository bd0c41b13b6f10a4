"""Write an inferred query as a person would."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cache

import duckdb
import sqlglot
from sqlglot import exp

from relsql.engines.base import ForeignKey, Relation
from relsql.names import distinct_names, quoted

_WIDTH = 100


def write(
    tables: Mapping[str, Relation], links: Sequence[ForeignKey], features: Mapping[str, Sequence[str]]
) -> str:
    """`links` are a tree over the tables that `features` lists."""
    first = max(features, key=lambda table: (_fact_like(table, links), -list(features).index(table)))
    order, lines, pending = [first], [f"FROM {name(first)}"], list(links)
    while pending:
        link = next(each for each in pending if each.table in order or each.target in order)
        pending.remove(link)
        new = link.target if link.table in order else link.table
        lines.append(f"JOIN {name(new)} {_clause(link, [tables[each] for each in order])}")
        order.append(new)
    return "\n".join([_select_list([(t, c) for t in order for c in features[t]], len(order) > 1), *lines])


def condition(link: ForeignKey) -> str:
    return " AND ".join(
        f"{name(link.table)}.{name(ours)} = {name(link.target)}.{name(theirs)}"
        for ours, theirs in zip(link.columns, link.target_columns, strict=True)
    )


@cache
def name(text: str) -> str:
    """Quoted only if it has to be."""
    plain = re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", text) and text.lower() not in _reserved()
    return text if plain and _reads_as_name(text) else quoted(text)


def _fact_like(table: str, links: Sequence[ForeignKey]) -> tuple[bool, int]:
    return all(link.target != table for link in links), sum(link.table == table for link in links)


def _clause(link: ForeignKey, before: Sequence[Relation]) -> str:
    holders = Counter(column.name.lower() for relation in before for column in relation.columns)
    pairs = zip(link.columns, link.target_columns, strict=True)
    if all(ours.lower() == theirs.lower() and holders[ours.lower()] == 1 for ours, theirs in pairs):
        return f"USING ({', '.join(map(name, link.columns))})"
    return f"ON {condition(link)}"


def _select_list(columns: Sequence[tuple[str, str]], qualify: bool) -> str:
    uses = Counter(column.lower() for _, column in columns)
    titles = distinct_names(c if uses[c.lower()] == 1 else f"{table}_{c}" for table, c in columns)
    lines: list[str] = []
    previous = None
    for (table, column), title in zip(columns, titles, strict=True):
        item = f"{name(table)}." * qualify + name(column) + f" AS {name(title)}" * (title != column) + ","
        if table == previous and len(lines[-1]) + len(item) < _WIDTH:
            lines[-1] += f" {item}"
        else:
            lines.append(f"{'      ' if lines else 'SELECT'} {item}")
        previous = table
    return "\n".join(lines).removesuffix(",") or "SELECT *"


@cache
def _reserved() -> frozenset[str]:
    with duckdb.connect(config={"threads": 1}) as connection:
        sql = "SELECT keyword_name FROM duckdb_keywords() WHERE keyword_category <> 'unreserved'"
        return frozenset(word for (word,) in connection.execute(sql).fetchall())


def _reads_as_name(word: str) -> bool:
    """sqlglot has keywords of its own."""
    probe = f"SELECT {word}, {word}.{word} AS {word} FROM {word} JOIN {word} USING ({word})"
    try:
        tree = sqlglot.parse_one(probe, read="duckdb")
    except sqlglot.errors.SqlglotError:
        return False
    return sum(each.name == word for each in tree.find_all(exp.Identifier)) == 7
