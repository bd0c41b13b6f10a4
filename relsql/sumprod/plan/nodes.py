"""Choose the join tree, from the tables' sizes and which of their keys are unique."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from relsql import limits
from relsql.query.join_tree import decompose, hypergraph
from relsql.query.join_tree.tree import BagSummary, JoinTree
from relsql.query.spec import Query
from relsql.sumprod import scan, sql
from relsql.sumprod.plan import bags
from relsql.sumprod.workspace import Workspace

_COUNTS_PER_STATEMENT = 32  # a much longer UNION is slow to plan


def join_tree(query: Query, workspace: Workspace) -> JoinTree:
    """The join tree of a query whose tables all have a row identity. A cyclic join's bags are stored."""
    return _Planner(query, workspace).tree()


class _Planner:
    """Starts with a node for each table, and merges nodes where that adds no rows."""

    def __init__(self, query: Query, workspace: Workspace) -> None:
        self.query, self.workspace = query, workspace
        self.sizes, self.unfiltered = _sizes(query, workspace)
        self.variables = {table: query.variables(table) for table in query.tables}
        self.members: dict[int, tuple[int, ...]] = {table: (table,) for table in query.tables}
        self._unique: dict[tuple[int, frozenset[str]], bool] = {}

    def tree(self) -> JoinTree:
        parents, core = self._reduce()
        summaries: list[BagSummary] = []
        if len(core) > 1:
            summaries = self._close_cycles(core)
            parents, core = self._reduce()
        if len(core) > 1:
            summaries += self._add_bags(core)
            parents, core = self._reduce()
        for child in list(parents):  # ears come before their parents
            if self._is_lookup(child, parents[child]):
                host = parents.pop(child)
                self.members[host] += self.members.pop(child)
                parents = {node: host if parent == child else parent for node, parent in parents.items()}
        return JoinTree(
            self.query,
            self.sizes,
            self.variables,
            self.members,
            parents,
            tuple(summaries),
            unfiltered=self.unfiltered,
        )

    def _edge(self, node: int) -> frozenset[str]:
        return frozenset().union(*(self.variables[table] for table in self.members[node]))

    def _reduce(self) -> tuple[dict[int, int], dict[int, frozenset[str]]]:
        """GYO reduction: each removed node's parent, and the root or cyclic core that is left."""
        return hypergraph.reduce({node: self._edge(node) for node in self.members}, self.sizes)

    def _is_lookup(self, node: int, host: int) -> bool:
        """Whether each row of `host` has at most one partner in `node`."""
        key = node, self.variables[node] & self._edge(host)
        if key not in self._unique:
            self._unique[key] = self.sizes[node] <= 1 or (bool(key[1]) and self._has_no_repeats(*key))
        return self._unique[key]

    def _has_no_repeats(self, table: int, variables: frozenset[str]) -> bool:
        rows = f"{sql.nested(scan.unique_key_scan(self.query, table, variables))} AS r"
        may_be_sorted = len(variables) == 1 and not self.workspace.engine.distributed
        if may_be_sorted and not self.workspace.rows(
            sql.render("first_descent", rows=rows, key=min(variables))
        ):
            return True
        return not self.workspace.rows(
            sql.select([], rows, group_by=sorted(variables), having="count(*) > 1") + "\nLIMIT 1"
        )

    def _close_cycles(self, core: Mapping[int, frozenset[str]]) -> list[BagSummary]:
        """Merge into one node the tables of a cycle that are lookups of one of them.

        Such a cycle of foreign keys has no more rows than its fact table, so it needs no stored bag.
        """
        summaries = []
        for host in sorted(core, key=lambda node: -self.sizes[node]):
            while host in self.members and (
                lookups := [n for n in core if n in self.members and n != host and self._is_lookup(n, host)]
            ):
                self.members[host] += self.members.pop(lookups[0])
        for host in (node for node in core if len(self.members.get(node, ())) > 1):
            width = decompose.width(core[table] for table in self.members[host])
            summaries.append(BagSummary(host, self.members[host], width, self.sizes[host], stored=False))
        return summaries

    def _add_bags(self, core: Mapping[int, frozenset[str]]) -> list[BagSummary]:
        nodes = {node: self.members[node] for node in core}
        self.query, made = bags.store(self.query, nodes, core, self.workspace)
        for summary, rows in made:
            table = summary.table
            self.sizes[table], self.members[table] = rows, (table,)
            self.variables[table] = self.query.variables(table)
        return [summary for summary, _ in made]


def _sizes(query: Query, workspace: Workspace) -> tuple[dict[int, int], int | None]:
    """Each table's number of rows after its own filters, and the one table, if any, that is counted without.

    That is the largest, if it is large: its plain count is in its metadata, but a filter would take a scan.
    The count includes rows that a source left behind, so that a seed draws the same rows from any source.
    """
    bare = {index: replace(table, filters=(), outer=None) for index, table in query.tables.items()}
    sizes = _counts(replace(query, tables=bare), workspace, list(bare))
    for index, table in query.tables.items():
        if table.whole_rows and (table.filters or table.outer):
            sizes[index] = table.whole_rows()
    largest = max(sizes, key=sizes.__getitem__)
    is_spared = sizes[largest] >= limits.LARGE_TABLE and not query.tables[largest].outer
    unfiltered = largest if is_spared and query.tables[largest].filters else None
    changed = [i for i, table in query.tables.items() if (table.filters or table.outer) and i != unfiltered]
    return sizes | _counts(query, workspace, changed), unfiltered


def _counts(query: Query, workspace: Workspace, tables: Sequence[int]) -> dict[int, int]:
    """The number of rows that a scan of each of these tables gives."""
    counts = [
        sql.select(
            {"position": str(table), "n": "count(*)"}, f"{sql.nested(scan.scan(query, table, {}))} AS r"
        )
        for table in tables
    ]
    starts = range(0, len(counts), _COUNTS_PER_STATEMENT)
    batches = ["\nUNION ALL\n".join(counts[start : start + _COUNTS_PER_STATEMENT]) for start in starts]
    return dict(sorted(row for batch in batches for row in workspace.rows(batch)))
