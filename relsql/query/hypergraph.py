"""Join trees by GYO reduction. An edge is a table's set of join variables."""

from collections import Counter
from collections.abc import Mapping

Edges = Mapping[int, frozenset[str]]


def reduce(edges: Edges, sizes: Mapping[int, float]) -> tuple[dict[int, int], dict[int, frozenset[str]]]:
    """Remove ears, smallest first, each to hang from the largest table that covers it.

    Returns each ear's parent, and what is left: one table, the root, if the join is acyclic, and its
    cyclic core otherwise.
    """
    remaining = sorted(edges, key=lambda table: (sizes[table], -table))
    holders = Counter(variable for edge in edges.values() for variable in edge)
    parents: dict[int, int] = {}

    def shared(table: int) -> frozenset[str]:
        return frozenset(variable for variable in edges[table] if holders[variable] > 1)

    def find_ear() -> tuple[int, int] | None:
        for ear in remaining:
            needed = shared(ear)
            for parent in reversed(remaining):
                if parent != ear and needed <= edges[parent]:
                    return ear, parent
        return None

    while found := find_ear():
        ear, parents[ear] = found
        remaining.remove(ear)
        holders.subtract(edges[ear])
    return parents, {table: shared(table) for table in remaining}
