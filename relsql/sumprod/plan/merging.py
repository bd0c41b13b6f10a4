"""Bring the tables of each multi-table term into one node of the join tree, where that is affordable.

A node's rows are the join of its tables, which every pass streams. So a term is evaluated exactly, like any
other, once its tables share a node. Tables that are lookups of one another already do.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace

from relsql import limits
from relsql.query.join_tree.tree import DeferredTerm, JoinTree, MergedNode
from relsql.query.spec import Term
from relsql.sumprod import joining
from relsql.sumprod.passing import MessagePass
from relsql.sumprod.weighted_join import WeightedJoin
from relsql.sumprod.workspace import Workspace

_GROWTH = 2  # a node this many times the largest table is affordable, however large that is


def merge(tree: JoinTree, workspace: Workspace, terms: Sequence[Term], most_rows: float) -> JoinTree:
    """The tree with nodes merged for the query's conditions and for `terms`, and the rest in `deferred`."""
    conditions = [each.term for each in tree.query.conditions]
    limit = max(most_rows, limits.MERGED_ROWS, _GROWTH * max(tree.sizes.values()))
    merger = _Merger(workspace, limit)
    too_large: dict[frozenset[int], float] = {}
    for term in sorted([*conditions, *terms], key=lambda term: len(term.tables)):
        if not tree.holds(term) and term.tables not in too_large:
            tree, rows = merger.merged_for(tree, term)
            if not tree.holds(term):
                too_large[term.tables] = rows
    deferred = [
        DeferredTerm(term, too_large[term.tables], is_condition=position < len(conditions))
        for position, term in enumerate([*conditions, *terms])
        if not tree.holds(term)
    ]
    if tree.merged:  # draws from the root need no sort, so the largest node should be the root
        tree = tree.rooted_at(max(tree.members, key=tree.node_rows))
    return replace(tree, deferred=tuple(deferred))


def count(tree: JoinTree, workspace: Workspace) -> float:
    """The rows of the tree's join, without the conditions that span several nodes."""
    with workspace.scope():
        return MessagePass(WeightedJoin(workspace, tree)).count()


class _Merger:
    """Merges nodes whose join has at most `limit` rows."""

    def __init__(self, workspace: Workspace, limit: float) -> None:
        self._workspace, self._limit = workspace, limit

    def merged_for(self, tree: JoinTree, term: Term) -> tuple[JoinTree, float]:
        """The tree with the term's tables in one node, and a bound on that node's rows.

        If the node would be too large, the tree is returned as it was.
        """
        wanted = {tree.node_of[table] for table in term.tables}
        rearranged = _with_neighbours_linked(tree, wanted)
        part = _connecting_subtree(rearranged, wanted)
        rows = count(part, self._workspace)
        if rows <= self._limit or self._few_rows_pass(part, rows):
            return _contracted(rearranged, part, min(rows, self._limit)), rows
        if len(part.members) < len(tree.members):  # the other tables may leave few of these rows
            whole = count(tree, self._workspace)
            if whole <= self._limit:
                return _contracted(tree, tree, whole), whole
        return tree, rows

    def _few_rows_pass(self, part: JoinTree, rows: float) -> bool:
        """Whether the conditions among these nodes leave an affordable join, which the engine can find."""
        tables = [table for node in part.top_down for table in part.members[node]]
        conditions = [
            each
            for each in part.query.conditions
            if each.term.tables <= set(tables) and not part.holds(each.term)
        ]
        if not conditions:
            return False
        work = rows
        # DuckDB joins on a comparison by hashing or sorting, so it never forms a cross product for one.
        if any(each.compares_sides for each in conditions) and not self._workspace.engine.distributed:
            components = _linked_by_keys(part)
            if len(components) > 1:
                work = max(count(each, self._workspace) for each in components)
        if work > max(limits.SEARCHED_ROWS, self._limit):
            return False
        return not self._workspace.exceeds(joining.joined(part.query, tables, {}), int(self._limit))


def _with_neighbours_linked(tree: JoinTree, wanted: Collection[int]) -> JoinTree:
    """An equivalent tree in which the wanted nodes hang from one another wherever their keys allow.

    Tables that share a key can be arranged in any tree, and the first choice may put others between them.
    """
    for node in sorted(wanted):
        for parent in sorted(wanted):
            if node == tree.root or tree.parents[node] in wanted or node in _path_to_root(tree, parent):
                continue
            if set(tree.separator(node)) <= tree.node_variables(parent):
                tree = replace(tree, parents={**tree.parents, node: parent})
    return tree


def _path_to_root(tree: JoinTree, node: int) -> list[int]:
    path = [node]
    while path[-1] != tree.root:
        path.append(tree.parents[path[-1]])
    return path


def _connecting_subtree(tree: JoinTree, wanted: Collection[int]) -> JoinTree:
    """The smallest part of the tree that holds the wanted nodes."""
    paths = [_path_to_root(tree, node) for node in wanted]
    top = next(node for node in paths[0] if all(node in path for path in paths))
    return _subtree(tree, {node for path in paths for node in path[: path.index(top) + 1]})


def _subtree(tree: JoinTree, nodes: Collection[int]) -> JoinTree:
    members = {node: tables for node, tables in tree.members.items() if node in nodes}
    parents = {node: parent for node, parent in tree.parents.items() if node in nodes and parent in nodes}
    return replace(tree, members=members, parents=parents)


def _linked_by_keys(tree: JoinTree) -> list[JoinTree]:
    """The parts into which the tree falls when it is cut at each cross product."""
    top_of: dict[int, int] = {}
    for node in tree.top_down:
        top_of[node] = top_of[tree.parents[node]] if tree.separator(node) else node
    tops = dict.fromkeys(top_of.values())
    return [_subtree(tree, [node for node in top_of if top_of[node] == top]) for top in tops]


def _contracted(tree: JoinTree, part: JoinTree, rows: float) -> JoinTree:
    """The tree with the nodes of `part` made one."""
    top, absorbed = part.root, part.top_down
    members = {node: tables for node, tables in tree.members.items() if node not in absorbed}
    members[top] = tuple(table for node in absorbed for table in tree.members[node])
    parents = {
        node: top if parent in absorbed else parent
        for node, parent in tree.parents.items()
        if node in members
    }
    merged = {node: each for node, each in tree.merged.items() if node not in absorbed}
    merged[top] = MergedNode(tuple(host for node in absorbed for host in tree.hosts(node)), int(rows))
    return replace(tree, members=members, parents=parents, merged=merged)
