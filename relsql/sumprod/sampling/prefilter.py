"""Draw first, join afterwards: drop the rows of a large table that cannot be drawn, before any join.

A row is drawn only if its random number is below its rate, which grows with the squared distance of its join
row from a centre. That distance is a sum over tables. The row's own part is known from the row. Each other
table's part is at most a bound, except for a few far rows, whose keys and distances go in a small table.
So a scan of the one table gives each row a ceiling on its rate, and no row that could be drawn is lost.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from relsql import limits
from relsql.query.join_tree.tree import JoinTree
from relsql.query.spec import Term
from relsql.sumprod import joining, scan, sql
from relsql.sumprod.weighted_join import WeightedJoin

_FAR = 4  # times the mean distance of all rows: at most a quarter of the join is further than that
_FLAT_ENOUGH = 2  # if one ceiling for all rows keeps this many times the draws, no distance is computed


@dataclass(frozen=True)
class Part:
    """One feature's part of a join row's squared distance from the centre."""

    cost: Term | None
    """None for a category, whose part is never large."""
    most: float
    """No row's part is greater. Infinite if that is not known."""


@dataclass(frozen=True)
class Ceiling:
    """A bound on the rate of each row of the root's host."""

    term: Term
    typical: float
    """About the mean of the bound, and so the share of the rows that stay."""


def applies(tree: JoinTree) -> bool:
    """Whether the root is one large table with its lookups."""
    root = tree.root
    return (
        tree.sizes[root] >= limits.LARGE_TABLE
        and root not in tree.merged
        and not tree.query.tables[root].outer
    )


def ceiling(
    join: WeightedJoin, parts: Sequence[Part], mean_cost: float, base: float, slope: float
) -> Ceiling:
    """A bound on `base + slope × squared distance`, as a term of the root's host."""
    root, flat = join.tree.root, base + slope * sum(part.most for part in parts)
    if flat <= _FLAT_ENOUGH * (base + slope * mean_cost):
        return Ceiling(Term(root, sql.number(flat)), flat)
    by_table: dict[int, list[Part]] = {}
    bound = 0.0
    for part in parts:
        if part.cost and not part.cost.inputs and join.tree.node_of[part.cost.table] == root:
            by_table.setdefault(part.cost.table, []).append(part)
        else:
            bound += part.most
    costs = [part.cost for part in by_table.pop(root, ()) if part.cost]
    for table, own in by_table.items():
        most, far = _lookup_bound(join, table, own, _FAR * mean_cost)
        bound += most
        costs += [far] if far else []
    cost = sql.total([sql.number(bound), *(term.sql for term in costs)])
    joins = tuple(dict.fromkeys(clause for term in costs for clause in term.joins))
    term = Term(root, f"({sql.number(base)} + {sql.number(slope)} * ({cost}))", joins=joins)
    return Ceiling(term, base + slope * (bound + mean_cost))


def survivors(
    join: WeightedJoin, rate: Term, salt: int, terms: Sequence[Term], limit: int | None = None
) -> WeightedJoin:
    """The join with only those rows of the root's host whose random number is below `rate`.

    They are stored, with the columns that `terms` read, so that the engine builds its hash tables on them.
    """
    random_number = sql.macro("uniform", join.row_id(rate.table).sql, salt)
    return join.restricted(rate.table, terms, rate.wrap(f"{random_number} < {{}}"), limit)


def _lookup_bound(
    join: WeightedJoin, table: int, parts: Sequence[Part], far: float
) -> tuple[float, Term | None]:
    """A bound on a lookup's part of the distance, and the host's term for the excess of rows beyond `far`."""
    costs = [part.cost for part in parts if part.cost]
    cost = replace(costs[0], sql=sql.total([term.sql for term in costs]))
    most, query = sum(part.most for part in parts), join.tree.query
    if most > far:
        rows = scan.scan(
            query, table, {"cost": cost}, [term for term in join.filters if term.tables == {table}]
        )
        most = join.workspace.scalar(f"SELECT max(cost) AS most FROM {sql.nested(rows)} AS r") or 0.0
    if most <= far or not (path := _path_from_host(join.tree, table)):
        return most, None
    # The far rows' keys pass up the chain of lookups, as a message does.
    host, first = join.tree.root, path[0]
    shared = sorted(join.tree.variables[host] & join.tree.variables[first])
    is_far = cost.wrap(f"{{}} > {sql.number(far)}")
    rows = joining.joined(query, path, {"cost": cost}, shared, [is_far])
    excess = {f"__{key}": key for key in shared} | {"__excess": f"max(cost) - {sql.number(far)}"}
    keys = join.workspace.keep("far_keys", sql.select(excess, f"{sql.nested(rows)} AS r", group_by=shared))
    return far, _looked_up(scan.keys(query, host, shared), keys, f"_far{table}")


def _looked_up(host_keys: Mapping[str, Term], table: str, alias: str) -> Term:
    """The host's term for the `__excess` that `table` holds for a row's keys, or 0."""
    on = [f"{alias}.__{name} {sql.equals(name)} {term.sql}" for name, term in host_keys.items()]
    joins = [clause for term in host_keys.values() for clause in term.joins]
    rows = f"(SELECT * FROM {table})"  # a subquery has no rowid to confuse with the host's
    joins.append(f"LEFT JOIN {rows} AS {alias} ON {' AND '.join(on)}")
    host = next(iter(host_keys.values())).table
    return Term(host, f"coalesce({alias}.__excess, 0e0)", joins=tuple(joins))


def _path_from_host(tree: JoinTree, table: int) -> list[int] | None:
    """The lookups that lead from the root's host to `table`, each sharing a key with the one before."""
    paths: dict[int, list[int]] = {tree.root: []}
    reached = [tree.root]
    for current in reached:
        for other in tree.members[tree.root]:
            if other not in paths and tree.variables[current] & tree.variables[other]:
                paths[other] = [*paths[current], other]
                reached.append(other)
    return paths.get(table)
