"""Format an inferred query as readable SQL, which the user can copy and edit."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cache

import duckdb
import sqlglot
from sqlglot import exp

from relsql.engines.base import ForeignKey, Relation
from relsql.names import distinct_names, fold, quoted

_WIDTH = 100  # characters in a line of the select list, so that the query fits a terminal


def write(
    tables: Mapping[str, Relation], links: Sequence[ForeignKey], features: Mapping[str, Sequence[str]]
) -> str:
    """The SELECT of the `features` of each table, joined along `links`, which must form a tree over them."""
    order = [main_table(list(features), links)]
    lines = [f"FROM {name(order[0])}"]
    for link in join_order(order[0], links):
        new = link.target if link.table in order else link.table
        lines.append(f"JOIN {name(new)} {_join_clause(link, [tables[each] for each in order])}")
        order.append(new)
    columns = [(table, column) for table in order for column in features[table]]
    return "\n".join([_select_list(columns, qualify=len(order) > 1), *lines])


def main_table(tables: Sequence[str], links: Sequence[ForeignKey]) -> str:
    """The table that a query starts from: the first that nothing refers to and that refers to most others."""
    return max(tables, key=lambda table: _fact_like(table, links))


def join_order(first: str, links: Sequence[ForeignKey]) -> list[ForeignKey]:
    """The links of a tree, ordered so that each joins one new table to `first` or to those joined before."""
    joined, ordered, pending = {first}, [], list(links)
    while pending:
        link = next(each for each in pending if each.table in joined or each.target in joined)
        pending.remove(link)
        ordered.append(link)
        joined |= {link.table, link.target}
    return ordered


def condition(link: ForeignKey, ours: str | None = None, theirs: str | None = None) -> str:
    """The link as an ON condition. `ours` and `theirs` are aliases for its table and for its target.

    >>> condition(ForeignKey("orders", ("customer_id",), "customers", ("id",)))
    'orders.customer_id = customers.id'
    """
    return " AND ".join(
        f"{column(ours or link.table, one)} = {column(theirs or link.target, other)}"
        for one, other in zip(link.columns, link.target_columns, strict=True)
    )


def column(table: str | None, text: str) -> str:
    """A column's name as SQL, qualified by `table` if one is given."""
    return name(text) if table is None else f"{name(table)}.{name(text)}"


@cache
def name(text: str) -> str:
    """A table's or column's name as SQL, quoted only if it has to be.

    >>> name("price"), name("order"), name("unit price")
    ('price', '"order"', '"unit price"')
    """
    plain = re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", text) and text.lower() not in _reserved()
    return text if plain and _reads_as_name(text) else quoted(text)


def _fact_like(table: str, links: Sequence[ForeignKey]) -> tuple[bool, int]:
    """A sort key that is highest for the fact table: one that nothing refers to, and that refers to most."""
    return all(link.target != table for link in links), sum(link.table == table for link in links)


def _join_clause(link: ForeignKey, before: Sequence[Relation]) -> str:
    """USING if the keys have equal names that are unambiguous among the tables `before`, and otherwise ON."""
    holders = Counter(fold(column.name) for relation in before for column in relation.columns)
    pairs = zip(link.columns, link.target_columns, strict=True)
    if all(fold(ours) == fold(theirs) and holders[fold(ours)] == 1 for ours, theirs in pairs):
        return f"USING ({', '.join(map(name, link.columns))})"
    return f"ON {condition(link)}"


def _select_list(columns: Sequence[tuple[str, str]], qualify: bool) -> str:
    """The SELECT clause for (table, column) pairs, with each table's columns starting a new line."""
    uses = Counter(fold(column) for _, column in columns)
    output_names = distinct_names(c if uses[fold(c)] == 1 else f"{table}_{c}" for table, c in columns)
    lines: list[str] = []
    previous = None
    for (table, text), output_name in zip(columns, output_names, strict=True):
        item = column(table if qualify else None, text)
        if output_name != text:
            item += f" AS {name(output_name)}"
        item += ","
        if table == previous and len(lines[-1]) + len(item) < _WIDTH:
            lines[-1] += f" {item}"
        else:
            lines.append(f"{'      ' if lines else 'SELECT'} {item}")
        previous = table
    return "\n".join(lines).removesuffix(",") or "SELECT *"


@cache
def _reserved() -> frozenset[str]:
    """The DuckDB keywords that cannot be used everywhere as unquoted names."""
    with duckdb.connect(config={"threads": 1}) as connection:
        sql = "SELECT keyword_name FROM duckdb_keywords() WHERE keyword_category <> 'unreserved'"
        return frozenset(word for (word,) in connection.execute(sql).fetchall())


def _reads_as_name(word: str) -> bool:
    """Whether sqlglot, which has keywords of its own, always parses the unquoted word as a name."""
    probe = f"SELECT {word}, {word}.{word} AS {word} FROM {word} JOIN {word} USING ({word})"
    try:
        tree = sqlglot.parse_one(probe, read="duckdb")
    except sqlglot.errors.SqlglotError:
        return False
    uses_in_probe = 7
    return sum(each.name == word for each in tree.find_all(exp.Identifier)) == uses_in_probe
