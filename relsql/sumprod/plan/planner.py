"""Plan a query: store the tables that the engine must compute, choose a join tree, and merge nodes."""

from collections.abc import Sequence
from dataclasses import replace

from relsql.engines.base import ROW_ID
from relsql.errors import QueryError
from relsql.names import quoted
from relsql.query.join_tree.tree import JoinTree
from relsql.query.spec import Grouping, Materialised, Query, Table, Term
from relsql.sumprod import scan, sql
from relsql.sumprod.plan import group_by, merging, nodes
from relsql.sumprod.weighted_join import WeightedJoin
from relsql.sumprod.workspace import Workspace


def plan(query: Query, workspace: Workspace, terms: Sequence[Term] = (), merged_rows: float = 0) -> JoinTree:
    """The query's join tree. Subqueries that were not inlined, and the bags of a cyclic join, are stored.

    `terms` are all that the caller will evaluate. The tables of each multi-table term, and of each of the
    query's conditions, are merged into one node if that has at most `merged_rows` rows, or is not much larger
    than the largest table. The others are left in the tree's `deferred`, which the caller must deal with.
    """
    stored = _store_subqueries(query, workspace, terms)
    return merging.merge(nodes.join_tree(stored, workspace), workspace, terms, merged_rows)


def _store_subqueries(query: Query, workspace: Workspace, terms: Sequence[Term]) -> Query:
    """Store, with numbered rows, each table that has no row identity of its own, such as a subquery."""
    stored: dict[str, Table] = {}
    tables = dict(query.tables)
    for index, table in query.tables.items():
        if table.row_id is not None:
            continue
        if table.materialised and table.materialised.is_join:
            table = _without_unused_columns(query, index, terms)
        if table.source not in stored:
            stored[table.source] = _stored(table, workspace)
        first = stored[table.source]
        tables[index] = replace(table, source=first.source, row_id=ROW_ID, materialised=first.materialised)
    return replace(query, tables=tables)


def _stored(table: Table, workspace: Workspace) -> Table:
    """The table with its source stored. Its `grouping` is removed unless it was computed that way."""
    rows, how = f"SELECT * FROM {table.source} AS r", table.materialised
    grouped = _by_messages(how.grouping, table.columns, workspace) if how and how.grouping else None
    if how and not grouped:
        if how.grouping:
            reason = f"{how.reason}, and its keys, an aggregate or a condition read tables too large to merge"
            how = replace(how, grouping=None, reason=reason)
        _check_size(table, how, workspace)
    return replace(table, source=workspace.keep("subquery", grouped or rows, numbered=True), materialised=how)


def _by_messages(grouping: Grouping, columns: Sequence[str], workspace: Workspace) -> str | None:
    """The statement for a GROUP BY's result, or None if the tables that it needs together are too large."""
    tree = plan(grouping.query, workspace, group_by.terms_needed(grouping))
    return None if tree.deferred else group_by.statement(grouping, WeightedJoin(workspace, tree), columns)


def _check_size(table: Table, how: Materialised, workspace: Workspace) -> None:
    """Refuse a table for which the engine would enumerate too large a join, before it starts to."""
    limit = min(how.most_rows, workspace.row_limit(len(table.columns))) if how.must_fit else how.most_rows
    size = _largest_join(how, limit, workspace)
    # A condition that is not an equality may leave far fewer rows than the bound, as streaming shows quickly.
    may_fit = how.must_fit and size <= how.most_rows
    if may_fit and workspace.exceeds(f"SELECT * FROM {table.source} AS r", int(limit)):
        size_text = f"up to {size:.3g}" if size > limit else f"over {limit:,}"
    elif size > how.most_rows:
        size_text = f"up to {size:.3g}"
    else:
        return
    raise QueryError(
        f'"{table.alias}" must be computed by the engine, because {how.reason}. '
        f"Its join has {size_text} rows, too many to compute. "
        "Filter its tables, or move that part into a subquery around fewer of them. "
        "To compute it regardless, write WITH part AS MATERIALIZED (...) SELECT ... FROM part."
    )


def _largest_join(how: Materialised, limit: float, workspace: Workspace) -> float:
    """A bound on the rows of any join that the engine would enumerate, or 0 if none outgrows its tables."""
    largest = 0.0
    for join in how.joins:
        if len(join.tables) == 1:  # only its own subquery can be large, and that need not be computed to tell
            inner = [table.materialised for table in join.tables.values() if table.materialised]
            largest = max([largest, *(_largest_join(each, limit, workspace) for each in inner)])
            continue
        with workspace.scope():
            tree = plan(join, workspace, merged_rows=limit)
            if len(tree.members) > 1:
                largest = max(largest, merging.count(tree, workspace))
    return largest


def _without_unused_columns(query: Query, index: int, terms: Sequence[Term]) -> Table:
    """The table with only the columns that some term reads, since storing it sorts its rows."""
    table = query.tables[index]
    used = scan.columns_read(query, index, terms) or list(table.columns[:1])
    rows = sql.select(map(quoted, used), f"{table.source} AS r")
    return replace(table, source=sql.nested(rows), columns=tuple(used))
