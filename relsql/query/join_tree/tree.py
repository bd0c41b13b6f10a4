"""The join tree: the plan that every pass follows."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

from relsql.query.spec import Query


@dataclass(frozen=True)
class BagSummary:
    """A part of a cyclic join that is evaluated as one relation."""

    table: int
    """Where it is in the tree: a stored table of distinct keys, or a host whose lookups close the cycle."""
    covers: tuple[int, ...]
    width: float
    bound: float
    stored: bool


@dataclass(frozen=True)
class JoinTree:
    """A node is a host table and its lookups: tables with a unique key, which add columns but no rows.

    Nodes go by their host's index, and a node's row is identified by its host's row.
    """

    query: Query
    sizes: Mapping[int, int]
    """Each table's rows, after its own filters."""
    variables: Mapping[int, frozenset[str]]
    members: Mapping[int, tuple[int, ...]]
    parents: Mapping[int, int]
    bags: tuple[BagSummary, ...] = ()

    @cached_property
    def root(self) -> int:
        return next(node for node in self.members if node not in self.parents)

    @cached_property
    def node_of(self) -> dict[int, int]:
        return {table: node for node, tables in self.members.items() for table in tables}

    @cached_property
    def children(self) -> dict[int, list[int]]:
        children: dict[int, list[int]] = {node: [] for node in self.members}
        for node in sorted(self.parents, key=lambda node: (self.sizes[node], node)):
            children[self.parents[node]].append(node)
        return children

    @cached_property
    def top_down(self) -> list[int]:
        order = [self.root]
        for node in order:
            order += self.children[node]
        return order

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
        parents, node, above = dict(self.parents), self.node_of[table], None
        while True:
            following = parents.pop(node, None)
            if above is not None:
                parents[node] = above
            if following is None:
                return replace(self, parents=parents)
            node, above = following, node
