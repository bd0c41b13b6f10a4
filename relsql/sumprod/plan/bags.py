"""Make a cyclic join acyclic by storing the bags of a hypertree decomposition.

A bag holds distinct key values and nothing else, and joins the query as one more table. The user's
tables hang from the bags, so each of their duplicate rows still counts exactly once.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache

from relsql.engines.base import ROW_ID
from relsql.errors import QueryError
from relsql.query.join_tree.decompose import Variables, decompose
from relsql.query.join_tree.tree import BagSummary
from relsql.query.spec import Query, Table, Term, table_name
from relsql.sumprod import joining, sql
from relsql.sumprod.workspace import Workspace


def store(
    query: Query, members: Mapping[int, Sequence[int]], core: Mapping[int, Variables], workspace: Workspace
) -> tuple[Query, list[tuple[BagSummary, int]]]:
    """Store the bags that make the cyclic `core` acyclic. `members` holds the tables of each of its nodes.

    Returns the query with the bags among its tables, and each bag with its number of rows.
    """
    holders = {node: (tuple(members[node]), variables) for node, variables in core.items()}

    def projection(holder: int, variables: Variables) -> str:
        rows = joining.joined(query, holders[holder][0], {}, sorted(variables))
        return sql.select(sorted(variables), f"{sql.nested(rows)} AS r", distinct=True)

    @cache
    def distinct(holder: int, variables: Variables) -> float:
        return workspace.count(projection(holder, variables))

    made = []
    for number, bag in enumerate(decompose(core, distinct), start=1):
        # Every table and earlier bag that shares a variable narrows this bag.
        parts = {
            holder: edge & bag.variables for holder, (_, edge) in holders.items() if edge & bag.variables
        }
        rows = _intersection([(projection(holder, part), part) for holder, part in parts.items()])
        covers = tuple(t for node in core if len(core[node] & bag.variables) > 1 for t in members[node])
        limit = workspace.row_limit(len(bag.variables))
        if bag.bound > limit and workspace.exceeds(rows, limit):
            raise QueryError(
                f"The cycle through {', '.join(query.tables[t].alias for t in covers)} needs a bag of width "
                f"{bag.width:.3g}, estimated at up to {bag.bound:.3g} rows. It has more than the "
                f"{limit:,} that fit. Filter those tables, break the cycle, or raise the memory limit."
            )
        index, name = max(query.tables) + 1, workspace.keep("bag", rows, numbered=True)
        keys = {variable: Term(index, f"{table_name(index)}.{variable}") for variable in bag.variables}
        query = replace(
            query, tables={**query.tables, index: Table(f"bag {number}", name, name, ROW_ID, keys=keys)}
        )
        holders[index] = (index,), bag.variables
        size = workspace.count(f"SELECT * FROM {name}")
        made.append((BagSummary(index, covers, bag.width, bag.bound, stored=True), size))
    return query, made


def _intersection(projections: list[tuple[str, Variables]]) -> str:
    """The statement that joins statements of distinct keys on the variables that they share."""
    projections = sorted(projections, key=lambda each: -len(each[1]))
    first: dict[str, int] = {}
    joins = []
    for position, (rows, variables) in enumerate(projections):
        on = [
            sql.same([name], f"p{position}", f"p{first[name]}") for name in sorted(variables) if name in first
        ]
        first = dict.fromkeys(variables, position) | first
        joins.append(f"JOIN {sql.nested(rows)} AS p{position} ON {' AND '.join(on) or 'TRUE'}")
    columns = [f"p{first[name]}.{name}" for name in sorted(first)]
    return sql.select(columns, f"{sql.nested(projections[0][0])} AS p0", joins[1:])
