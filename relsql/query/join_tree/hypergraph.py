"""Join trees by GYO reduction. An edge is a table's set of join variables."""

from collections import Counter
from collections.abc import Mapping

Edges = Mapping[int, frozenset[str]]
_CHILDREN = 16  # where there is a choice: the engine takes a minute to order 200 joins on one key


def reduce(edges: Edges, sizes: Mapping[int, float]) -> tuple[dict[int, int], dict[int, frozenset[str]]]:
    """Remove ears, smallest first, each to hang from the largest table that covers it.

    Returns each ear's parent, and what is left: one table, the root, if the join is acyclic, and its
    cyclic core otherwise.
    """
    remaining = sorted(edges, key=lambda table: (sizes[table], -table))
    holders = Counter(variable for edge in edges.values() for variable in edge)
    parents: dict[int, int] = {}
    children: Counter[int] = Counter()

    def shared(table: int) -> frozenset[str]:
        return frozenset(variable for variable in edges[table] if holders[variable] > 1)

    def find_ear() -> tuple[int, int] | None:
        for ear in remaining:
            needed = shared(ear)
            if covers := [table for table in reversed(remaining) if table != ear and needed <= edges[table]]:
                return ear, next((table for table in covers if children[table] < _CHILDREN), covers[0])
        return None

    while found := find_ear():
        ear, parents[ear] = found
        children[parents[ear]] += 1
        remaining.remove(ear)
        holders.subtract(edges[ear])
    return parents, {table: shared(table) for table in remaining}
