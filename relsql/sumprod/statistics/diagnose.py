"""Say what became of the rows that are not in the join."""

from bisect import bisect_left
from dataclasses import dataclass, replace

from relsql.errors import DataError
from relsql.query.join_tree.tree import JoinTree
from relsql.query.spec import Query, Term, null_safe
from relsql.sumprod import scan, sql
from relsql.sumprod.plan.planner import plan
from relsql.sumprod.statistics import aggregates
from relsql.sumprod.weighted_join import WeightedJoin

_CHECKED = 10_000  # rows of a larger table are sampled
_NEIGHBOURS = 8  # of the tables that share a key with it, the smallest


@dataclass(frozen=True)
class Unmatched:
    name: str
    share: float
    sampled: bool


def unmatched(join: WeightedJoin, found_at_root: int) -> list[Unmatched]:
    """The tables with rows that find no partner. The survey has already counted the root's."""
    tree = join.tree
    shares = []
    for table in (each for each in _users_tables(tree) if not tree.query.tables[each].outer):
        size, name = tree.sizes[table], tree.query.tables[table].label
        if table == tree.root:
            shares.append(Unmatched(name, 1 - found_at_root / size, sampled=False))
        else:
            shares.append(Unmatched(name, _share_alone(join, table), sampled=size > _CHECKED))
    return [each for each in shares if each.share > 0]


def _share_alone(join: WeightedJoin, table: int) -> float:
    tree, query = join.tree, join.tree.query
    neighbours = sorted(
        (other for other in _users_tables(tree) if other != table), key=tree.sizes.__getitem__
    )
    shared = {other: sorted(tree.variables[table] & tree.variables[other]) for other in neighbours}
    shared = {other: keys for other, keys in shared.items() if not all(null_safe(key) for key in keys)}
    shared = dict(list(shared.items())[:_NEIGHBOURS])
    if not shared:
        return 0.0
    lucky = f"{sql.macro('uniform', join.row_id(table).sql, 0)} < {sql.number(_CHECKED / tree.sizes[table])}"
    keys = scan.keys(query, table, {key for keys in shared.values() for key in keys})
    rows = scan.scan(query, table, keys, [Term(table, lucky)] if tree.sizes[table] > _CHECKED else [])
    partners = {other: scan.key_scan(query, other, keys) for other, keys in shared.items()}
    if join.workspace.engine.distributed:  # send the few rows to each neighbour, which then needs no shuffle
        table_of_few = join.workspace.keep("checked", rows)
        rows = f"SELECT * FROM {table_of_few}"
        partners = {other: _among(partners[other], table_of_few, keys) for other, keys in shared.items()}
    joins = [
        f"SEMI JOIN {sql.nested(partners[other])} AS s{other} ON {sql.same(keys, f's{other}', 'r')}"
        for other, keys in shared.items()
    ]
    matched = sql.select(["count(*)"], "checked AS r", joins)
    share = f"1 - CAST({sql.nested(matched)} AS DOUBLE) / (SELECT count(*) FROM checked)"
    return join.workspace.scalar(f"WITH checked AS {sql.nested(rows)}\nSELECT {share} AS share")


def _among(rows: str, table: str, keys: list[str]) -> str:
    join = f"SEMI JOIN {table} AS c ON {sql.same(keys, 'c', 'n')}"
    return sql.select(keys, f"{sql.nested(rows)} AS n", [join], distinct=True)


def empty_join(join: WeightedJoin) -> DataError:
    """Find the table, filter or join condition that left no rows."""
    query = join.tree.query.restricted(_users_tables(join.tree))
    with join.workspace.scope():
        for table in query.tables:
            if not join.tree.sizes[table]:
                return DataError(f"The join is empty: {_emptied_table(join, query, table)}")
        order = sorted(
            query.tables, key=lambda t: max(t, o.anchor + 0.5) if (o := query.tables[t].outer) else t
        )

        def is_empty(last: int) -> bool:
            part = plan(query.restricted(order[: last + 1]), join.workspace)
            return not aggregates.count(WeightedJoin(join.workspace, part))

        last = bisect_left(range(len(order) - 1), True, key=is_empty)
    culprit = query.tables[order[last]]
    conditions = dict.fromkeys(term.label for term in (*culprit.keys.values(), *culprit.filters))
    before = ", ".join(query.tables[table].label for table in order[:last])
    return DataError(
        f"The join is empty: no row of {culprit.label} matches {before} on {' AND '.join(conditions)}. "
        "Check that the keys hold the same values, and that the filters leave some in common."
    )


def _emptied_table(join: WeightedJoin, query: Query, table: int) -> str:
    found = query.tables[table]
    for applied in range(len(found.filters) + 1):
        partial = replace(
            query, tables={**query.tables, table: replace(found, filters=found.filters[:applied])}
        )
        if not join.workspace.rows(scan.scan(partial, table, {}) + "\nLIMIT 1"):
            break
    if applied:
        return f"the filter {found.filters[applied - 1].label} leaves no row of {found.label}. Loosen it."
    return f"the table {found.name} has no rows. Load it, or leave it out of the query."


def _users_tables(tree: JoinTree) -> list[int]:
    stored = {bag.table for bag in tree.bags if bag.stored}
    return [table for table in tree.query.tables if table not in stored]
