"""Explain which rows of the tables are not in the join, and why a join is empty."""

from bisect import bisect_left
from dataclasses import dataclass, replace
from functools import partial

from relsql.errors import DataError
from relsql.query.join_tree.tree import JoinTree
from relsql.query.spec import Query, Term, null_safe
from relsql.sumprod import scan, sql
from relsql.sumprod.plan.planner import plan
from relsql.sumprod.sampling import prefilter
from relsql.sumprod.statistics import aggregates
from relsql.sumprod.weighted_join import WeightedJoin

_CHECKED = 10_000  # rows of a table that are checked for partners: their share is then right to 0.5%
_NEIGHBOURS = 8  # tables in which partners are sought, the smallest first, since each costs a scan


@dataclass(frozen=True)
class Unmatched:
    """The share of a table's rows that have no partner, and whether it was estimated from a sample."""

    name: str
    share: float
    sampled: bool


def unmatched(join: WeightedJoin, found_at_root: int | None) -> list[Unmatched]:
    """The tables with rows that find no partner. `found_at_root`, if known, counts the root's others.

    A large root is not scanned again for this. So its lookups are not checked, as unused rows of those are
    normal, and if it was not counted, only its first rows are.
    """
    tree = join.tree
    shares = []
    for table in (each for each in _users_tables(tree) if not tree.query.tables[each].outer):
        size, name = tree.sizes[table], tree.query.tables[table].label
        is_counted = not (tree.merged or tree.query.conditions or table == tree.unfiltered)
        if table == tree.root and found_at_root is not None and is_counted:
            shares.append(Unmatched(name, 1 - found_at_root / size, sampled=False))
        elif table == tree.root and prefilter.applies(tree):
            with join.workspace.scope():
                first_rows = join.restricted(table, [], limit=_CHECKED)
                share = _share_without_partner(first_rows, table)
                shares.append(Unmatched(f"the first rows of {name}", share, sampled=False))
        elif not (prefilter.applies(tree) and tree.node_of[table] == tree.root):
            shares.append(Unmatched(name, _share_without_partner(join, table), sampled=size > _CHECKED))
    return [each for each in shares if each.share > 0]


def _share_without_partner(join: WeightedJoin, table: int) -> float:
    """The share of the table's rows that lack a partner in some table with which it shares a key."""
    tree, query = join.tree, join.tree.query
    spared = tree.root if prefilter.applies(tree) else None
    neighbours = sorted(
        (other for other in _users_tables(tree) if other not in (table, spared)), key=tree.sizes.__getitem__
    )
    shared = {other: sorted(tree.variables[table] & tree.variables[other]) for other in neighbours}
    shared = {other: keys for other, keys in shared.items() if not all(null_safe(key) for key in keys)}
    shared = dict(list(shared.items())[:_NEIGHBOURS])
    if not shared:
        return 0.0
    in_sample = (
        f"{sql.macro('uniform', join.row_id(table).sql, 0)} < {sql.number(_CHECKED / tree.sizes[table])}"
    )
    keys = scan.keys(query, table, {key for keys in shared.values() for key in keys})
    rows = scan.scan(query, table, keys, [Term(table, in_sample)] if tree.sizes[table] > _CHECKED else [])
    partners = {other: scan.key_scan(query, other, keys) for other, keys in shared.items()}
    if join.workspace.engine.distributed:  # send the few rows to each neighbour, which then needs no shuffle
        checked = join.workspace.keep("checked", rows)
        rows = f"SELECT * FROM {checked}"
        partners = {other: _among(partners[other], checked, keys) for other, keys in shared.items()}
    neighbours_keys = [(partners[other], keys) for other, keys in shared.items()]
    return 1 - join.workspace.scalar(sql.render("share_with_partners", rows=rows, neighbours=neighbours_keys))


def _among(rows: str, table: str, keys: list[str]) -> str:
    """The statement for the distinct keys of `rows` that also occur in `table`."""
    join = f"SEMI JOIN {table} AS c ON {sql.same(keys, 'c', 'n')}"
    return sql.select(keys, f"{sql.nested(rows)} AS n", [join], distinct=True)


def empty_join(join: WeightedJoin) -> DataError:
    """The error for an empty join, naming the table, filter or join condition that left no rows."""
    query = join.tree.query.restricted(_users_tables(join.tree))
    with join.workspace.scope():
        for table in query.tables:
            if not join.workspace.exceeds(scan.scan(query, table, {}), 0):
                return DataError(f"The join is empty: {_emptied_table(join, query, table)}")
        conditions = join.tree.query.conditions
        if conditions and aggregates.count(WeightedJoin(join.workspace, plan(query, join.workspace))):
            labels = " AND ".join(each.term.label for each in conditions)
            return DataError(f"The join is empty: no combination of rows passes {labels}. Loosen it.")
        order = sorted(query.tables, key=partial(_place_in_joins, query))

        def is_empty(last: int) -> bool:
            part = plan(query.restricted(order[: last + 1]), join.workspace)
            return not aggregates.count(WeightedJoin(join.workspace, part))

        last = bisect_left(range(len(order) - 1), True, key=is_empty)
    culprit = query.tables[order[last]]
    keys = dict.fromkeys(term.label for term in (*culprit.keys.values(), *culprit.filters))
    before = ", ".join(query.tables[table].label for table in order[:last])
    return DataError(
        f"The join is empty: no row of {culprit.label} matches {before} on {' AND '.join(keys)}. "
        "Check that the keys hold the same values, and that the filters leave some in common."
    )


def _place_in_joins(query: Query, table: int) -> float:
    """Tables come in the query's order, but the optional side of a RIGHT JOIN comes after the other side."""
    outer = query.tables[table].outer
    return max(table, outer.anchor + 0.5) if outer else table


def _emptied_table(join: WeightedJoin, query: Query, table: int) -> str:
    """Why a table has no rows: the first filter that leaves none, or else that it is empty."""
    found = query.tables[table]
    for applied in range(len(found.filters) + 1):
        filtered = replace(
            query, tables={**query.tables, table: replace(found, filters=found.filters[:applied])}
        )
        if not join.workspace.rows(scan.scan(filtered, table, {}) + "\nLIMIT 1"):
            break
    if found.filters and (found.whole_rows or not applied):  # the source may have applied any of them
        filters = " AND ".join(term.label for term in found.filters)
        return f"the table {found.name} has no rows with {filters}. Loosen that, or load the table."
    if applied:
        return f"the filter {found.filters[applied - 1].label} leaves no row of {found.label}. Loosen it."
    return f"the table {found.name} has no rows. Load it, or leave it out of the query."


def _users_tables(tree: JoinTree) -> list[int]:
    """The tables that the query names, without the bags that were added for a cycle."""
    stored = {bag.table for bag in tree.bags if bag.stored}
    return [table for table in tree.query.tables if table not in stored]
