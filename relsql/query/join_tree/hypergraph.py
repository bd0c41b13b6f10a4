"""Find a join tree by GYO reduction of the join's hypergraph, in which each table is an edge of variables."""

from collections import Counter
from collections.abc import Mapping

Edges = Mapping[int, frozenset[str]]
# A table gets more children than this only if no other can be their parent, because the engine takes a minute
# to order 200 joins on one key.
_MOST_CHILDREN = 16


def reduce(edges: Edges, sizes: Mapping[int, float]) -> tuple[dict[int, int], dict[int, frozenset[str]]]:
    """Remove ears, smallest first, making each a child of the largest table that covers it.

    An ear is a table whose shared variables all occur in one other table, which is said to cover it. Returns
    each ear's parent, and the tables that are left with their shared variables: only the root if the join is
    acyclic, and the cyclic core otherwise.

    >>> reduce({0: frozenset("a"), 1: frozenset("ab"), 2: frozenset("b")}, sizes={0: 10, 1: 1000, 2: 20})
    ({0: 1, 2: 1}, {1: frozenset()})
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
                return ear, next((table for table in covers if children[table] < _MOST_CHILDREN), covers[0])
        return None

    while found := find_ear():
        ear, parents[ear] = found
        children[parents[ear]] += 1
        remaining.remove(ear)
        holders.subtract(edges[ear])
    return parents, {table: shared(table) for table in remaining}
