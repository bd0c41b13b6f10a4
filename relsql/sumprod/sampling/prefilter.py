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
from relsql.query.spec import Term, joins_of
from relsql.sumprod import joining, scan, sql
from relsql.sumprod.weighted_join import WeightedJoin

_FAR = 4  # times the mean distance of all rows: at most a quarter of the join is further than that
_BOX = 2.5  # deviations; a wider box would spare more squares, and raise the ceiling of every row
_ROUNDING_MARGIN = 1.001  # so that rounding error cannot put a row above its bound
_FLAT_ENOUGH = 2  # if one ceiling for all rows keeps this many times the draws, no distance is computed


@dataclass(frozen=True)
class CostPart:
    """One number's part of a join row's squared distance from the centre: ((value − centre) × scale)²."""

    value: Term
    centre: float
    scale: float
    deviation: float
    """About that of `value`."""
    most: float
    """No row's part is greater. Infinite if that is not known."""

    @property
    def cost(self) -> Term:
        """The part, or 0 where the value is missing."""
        distance = f"(({{}} - {sql.number(self.centre)}) * {sql.number(self.scale)})"
        return self.value.wrap(f"CASE WHEN isfinite({{}}) THEN {distance} * {distance} ELSE 0e0 END")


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
    join: WeightedJoin, parts: Sequence[CostPart], rest: float, mean_cost: float, base: float, slope: float
) -> Ceiling:
    """A bound on `base + slope × squared distance`, as a term of the root's host.

    `rest` bounds what the categories add to the `parts`. `mean_cost` is the rows' mean squared distance.
    """
    root, flat = join.tree.root, base + slope * (rest + sum(part.most for part in parts))
    if flat <= _FLAT_ENOUGH * (base + slope * mean_cost):
        return Ceiling(Term(root, sql.number(flat)), flat)
    by_table: dict[int, list[CostPart]] = {}
    bound = rest
    for part in parts:
        if not part.value.inputs and join.tree.node_of[part.value.table] == root:
            by_table.setdefault(part.value.table, []).append(part)
        else:
            bound += part.most
    usual, own_cost = _own_bound(root, by_table.pop(root, []))
    costs = [own_cost]
    for table, own in by_table.items():
        most, far = _lookup_bound(join, table, own, _FAR * mean_cost)
        bound += most
        costs += [far] if far else []
    cost = sql.total([sql.number(bound), *(term.sql for term in costs)])
    term = Term(root, f"({sql.number(base)} + {sql.number(slope)} * ({cost}))", joins=joins_of(costs))
    return Ceiling(term, base + slope * (bound + max(usual, mean_cost)))


def survivors(
    join: WeightedJoin,
    rate: Term,
    salt: int,
    terms: Sequence[Term],
    limit: int | None = None,
    sure: float = 1.0,
) -> WeightedJoin:
    """The join with only those rows of the root's host whose random number is below `rate`.

    A row whose rate is at least `sure` always stays. The rows are stored, with the columns that `terms`
    read, so that the engine builds its hash tables on them.
    """
    random_number = sql.macro("uniform", join.row_id(rate.table).sql, salt)
    return join.restricted(
        rate.table, terms, rate.wrap(f"least({random_number}, {sql.number(sure)}) <= {{}}"), limit
    )


def _own_bound(root: int, parts: Sequence[CostPart]) -> tuple[float, Term]:
    """A bound on the host's part of the distance in most rows, and a term that bounds it in every row.

    Comparing is much quicker than squaring, so the distance is computed only for rows outside a box.
    """
    usual, inside, costs = 0.0, [], []
    for part in parts:
        reach = _BOX * part.deviation
        low, high = part.centre - reach, part.centre + reach
        corner = (max(part.centre - low, high - part.centre) * part.scale) ** 2
        usual += min(corner, part.most)
        costs.append(part.cost.sql)
        if corner < part.most:
            inside.append(f"{part.value.sql} BETWEEN {sql.number(low)} AND {sql.number(high)}")
    bound = sql.number(usual * _ROUNDING_MARGIN)
    if inside:
        bound = f"CASE WHEN {sql.balanced(inside, 'AND', 'TRUE')} THEN {bound} ELSE {sql.total(costs)} END"
    return usual, Term(root, bound, joins=joins_of(part.value for part in parts))


def _lookup_bound(
    join: WeightedJoin, table: int, parts: Sequence[CostPart], far: float
) -> tuple[float, Term | None]:
    """A bound on a lookup's part of the distance, and the host's term for the excess of rows beyond `far`."""
    costs = [part.cost for part in parts]
    cost = replace(costs[0], sql=sql.total([term.sql for term in costs]), joins=joins_of(costs))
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
