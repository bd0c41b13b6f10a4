"""`Join.explain`: the plan of a query, as data and as text."""

from collections.abc import Iterator
from dataclasses import dataclass

from relsql.api.session import Session
from relsql.query.join_tree.tree import BagSummary, JoinTree
from relsql.sumprod import sql
from relsql.sumprod.statistics import aggregates
from relsql.sumprod.weighted_join import WeightedJoin


@dataclass(frozen=True)
class PlannedTable:
    """One table in the join tree of a `Plan`.

    Attributes
    ----------
    name : str
        The table's name, as the plan prints it.
    rows : int
        The number of rows that pass the table's own filters.
    on : tuple of str
        The keys that join the table to its parent.
    filters : tuple of str
        The conditions that read this table alone.
    features : tuple of str
        The query's columns that come from this table.
    role : {"root", "lookup", "grouped"}
        A lookup is joined to its parent on a unique key. A grouped table sends its parent a GROUP BY.
    children : tuple of PlannedTable
        The tables that are joined to this one.
    """

    name: str
    rows: int
    on: tuple[str, ...]
    filters: tuple[str, ...]
    features: tuple[str, ...]
    role: str
    children: tuple["PlannedTable", ...]


@dataclass(frozen=True)
class PlannedBag:
    """Tables of a cyclic join that a `Plan` joins first, so that the rest forms a tree.

    Attributes
    ----------
    tables : tuple of str
        The names of the tables.
    width : float
        The fractional edge cover number: tables of N rows give a bag of at most N ** width rows.
    rows : int
        The number of rows in the bag.
    bound : float
        The AGM bound: the most rows that tables of these sizes could give.
    stored : bool
        Whether the bag is a temporary table. A bag whose keys are unique is streamed instead.
    """

    tables: tuple[str, ...]
    width: float
    rows: int
    bound: float
    stored: bool


@dataclass(frozen=True)
class Plan:
    """How a query is factorised, from `Join.explain`. Printing a plan draws its tree.

    Attributes
    ----------
    query : str
        The query.
    join_rows : int
        The number of rows in the join.
    table_rows : int
        The total number of rows in the tables, after their own filters.
    tree : PlannedTable
        The root of the join tree.
    bags : tuple of PlannedBag
        The bags of a cyclic join. An acyclic join has none.
    statements : tuple of str
        The SQL that counts the join.

    Examples
    --------
    >>> import duckdb, relsql
    >>> join = relsql.Join(duckdb.connect(), "SELECT x, y FROM range(4) a(x), range(3) b(y)")
    >>> print(join.explain())
    Join tree
    ...
    Tables: 7 rows. Join: 12 rows.
    ...
    """

    query: str
    join_rows: int
    table_rows: int
    tree: PlannedTable
    bags: tuple[PlannedBag, ...]
    statements: tuple[str, ...]

    def __str__(self) -> str:
        lines = ["Join tree", *_draw(self.tree, "  ", "  "), ""]
        if self.bags:
            lines.append(
                f"The join is cyclic. Its bags have fractional width {max(b.width for b in self.bags):.3g}."
            )
        for number, bag in enumerate(self.bags, start=1):
            how = f"stored; AGM bound {bag.bound:,.0f}" if bag.stored else "streamed, as its keys are unique"
            lines += [
                f"  bag {number}: {', '.join(bag.tables)}; width {bag.width:.3g}; {bag.rows:,} rows ({how})"
            ]
        lines += [
            f"Tables: {self.table_rows:,} rows. Join: {self.join_rows:,} rows.",
            "",
            "SQL that counts the join:",
        ]
        return "\n".join([*lines, *(f"\n{statement};" for statement in self.statements)])


def plan(session: Session, query: str) -> Plan:
    """Plan and count the join, recording the SQL that does so."""
    trace: list[str] = []
    session.workspace.trace = trace
    tree = session.weighted_join.tree
    # Of the statements that planning ran, show only those that stored a table.
    trace[:] = [statement for statement in trace if statement.startswith("-- kept")]
    rows = aggregates.count(session.weighted_join)
    session.workspace.trace = None
    session.warn_if_approximate(rows)
    table_rows = sum(tree.sizes[table] for table in session.parsed.query.tables)
    bags = tuple(_describe_bag(session.weighted_join, bag) for bag in tree.bags)
    return Plan(query, rows, table_rows, _describe_table(tree, tree.root, "root"), bags, tuple(trace))


def _describe_bag(join: WeightedJoin, bag: BagSummary) -> PlannedBag:
    rows = join.tree.sizes[bag.table]
    if not bag.stored:
        rows = join.workspace.scalar(f"SELECT count(*) AS n FROM {sql.nested(join.joined(bag.covers))} AS b")
    names = tuple(join.tree.query.tables[table].label for table in bag.covers)
    return PlannedBag(names, bag.width, rows, bag.bound, bag.stored)


def _describe_table(tree: JoinTree, index: int, role: str) -> PlannedTable:
    """Describe a table of the join tree and, recursively, the tables below it."""
    table, node = tree.query.tables[index], tree.node_of[index]
    earlier = tree.members[node][: tree.members[node].index(index)]
    if earlier:  # a lookup, which joins the tables before it in its node
        shared = set().union(*(tree.variables[other] for other in earlier))
    else:  # the node's host, which joins the parent node
        shared = set(tree.separator(node))
    on = [term.label for name, term in table.keys.items() if name in shared and term.label]
    if table.outer:
        on += [f"LEFT JOIN {own.label}".strip() for _, own in table.outer.keys.values()]
    children = [
        (each, "lookup")
        for each in tree.members[node][1:]
        if _parent_table(tree, node, tree.variables[each], each) == index
    ]
    children += [
        (each, "grouped")
        for each in tree.children[node]
        if _parent_table(tree, node, frozenset(tree.separator(each))) == index
    ]
    return PlannedTable(
        table.label,
        tree.sizes[index],
        tuple(dict.fromkeys(on)),
        tuple(term.label for term in table.filters),
        tuple(feature.name for feature in tree.query.features if feature.raw.table == index),
        role,
        tuple(_describe_table(tree, child, kind) for child, kind in children),
    )


def _parent_table(tree: JoinTree, node: int, variables: frozenset[str], before: int | None = None) -> int:
    """Choose the table of a node under which to draw a child that joins on these variables.

    The choice is the first table that has most of the variables. If `before` is given, only the tables
    that precede that one are considered.
    """
    members = tree.members[node]
    candidates = members if before is None else members[: members.index(before)]
    return max(candidates, key=lambda table: len(tree.variables[table] & variables))


def _draw(table: PlannedTable, first_prefix: str, prefix: str) -> Iterator[str]:
    """Yield the lines that draw a subtree. `first_prefix` starts its first line, and `prefix` the rest."""
    role = {"root": "", "lookup": ", looked up", "grouped": ", grouped"}[table.role]
    yield f"{first_prefix}{table.name}: {table.rows:,} rows{role}"
    for heading, items in (("on", table.on), ("where", table.filters), ("features", table.features)):
        if items:
            yield f"{prefix}{'│' if table.children else ' '}   {heading} {', '.join(items)}"
    for child in table.children:
        last = child is table.children[-1]
        yield from _draw(child, prefix + ("└─ " if last else "├─ "), prefix + ("   " if last else "│  "))
