"""The join tree, along whose edges every message is sent."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

from relsql.query.spec import Query, Term


@dataclass(frozen=True)
class BagSummary:
    """A bag: a part of a cyclic join that is evaluated as one relation."""

    table: int
    """The table that stands for the bag in the tree: a stored table of the bag's distinct keys, or a host
    table whose lookups close the cycle.
    """
    covers: tuple[int, ...]
    """The tables of the query that the bag joins."""
    width: float
    """The bag's fractional edge cover number."""
    bound: float
    """An upper bound on the bag's rows."""
    stored: bool


@dataclass(frozen=True)
class MergedNode:
    """A node with several hosts, which were joined so that a term could read them together."""

    hosts: tuple[int, ...]
    rows: int
    """An upper bound on the node's rows."""


@dataclass(frozen=True)
class DeferredTerm:
    """A multi-table term that is only evaluated on draws, since its tables' join is too large."""

    term: Term
    rows: float
    """The size of that join."""
    is_condition: bool


@dataclass(frozen=True)
class JoinTree:
    """The query's tables, grouped into nodes that form a tree.

    A node is a host table and its lookups: tables joined on a unique key, which add columns but no rows. A
    node is known by its host's index, and each of its rows by the host's row.
    """

    query: Query
    sizes: Mapping[int, int]
    """Each table's number of rows, after its own filters."""
    variables: Mapping[int, frozenset[str]]
    """Each table's join variables."""
    members: Mapping[int, tuple[int, ...]]
    """Each node's tables: the host and its lookups."""
    parents: Mapping[int, int]
    """Each node's parent. The root has no entry."""
    bags: tuple[BagSummary, ...] = ()
    merged: Mapping[int, MergedNode] = field(default_factory=dict)
    deferred: tuple[DeferredTerm, ...] = ()
    """No message applies a deferred condition, so messages count the rows that fail it too."""
    unfiltered: int | None = None
    """A large table whose entry in `sizes` ignores its filters, to spare a scan."""

    @cached_property
    def root(self) -> int:
        return next(node for node in self.members if node not in self.parents)

    @cached_property
    def node_of(self) -> dict[int, int]:
        """The node that each table belongs to."""
        return {table: node for node, tables in self.members.items() for table in tables}

    @cached_property
    def children(self) -> dict[int, list[int]]:
        """Each node's children, smallest first."""
        children: dict[int, list[int]] = {node: [] for node in self.members}
        for node in sorted(self.parents, key=lambda node: (self.node_rows(node), node)):
            children[self.parents[node]].append(node)
        return children

    @cached_property
    def top_down(self) -> list[int]:
        """The nodes in breadth-first order, so that each comes after its parent."""
        order = [self.root]
        for node in order:
            order += self.children[node]
        return order

    def holds(self, term: Term) -> bool:
        """Whether one node has all the tables that the term reads."""
        return len({self.node_of[table] for table in term.tables}) == 1

    def hosts(self, node: int) -> tuple[int, ...]:
        """The tables whose rows together identify a row of the node."""
        return self.merged[node].hosts if node in self.merged else (node,)

    def node_rows(self, node: int) -> int:
        """An upper bound on the node's rows."""
        return self.merged[node].rows if node in self.merged else self.sizes[node]

    def node_variables(self, node: int) -> frozenset[str]:
        return frozenset().union(*(self.variables[table] for table in self.members[node]))

    def separator(self, node: int) -> list[str]:
        """The variables that a node shares with its parent."""
        if node == self.root:
            return []
        return sorted(self.node_variables(node) & self.node_variables(self.parents[node]))

    def keys(self, node: int) -> list[str]:
        """The variables that a node shares with any neighbour."""
        return sorted({key for each in (node, *self.children[node]) for key in self.separator(each)})

    def rooted_at(self, table: int) -> "JoinTree":
        """The same tree with the node that holds `table` as its root."""
        parents, node, above = dict(self.parents), self.node_of[table], None
        while True:
            following = parents.pop(node, None)
            if above is not None:
                parents[node] = above
            if following is None:
                return replace(self, parents=parents)
            node, above = following, node
