"""The plan, as data and as text."""

from collections.abc import Iterator
from dataclasses import dataclass

from relsql.api.session import Session
from relsql.query.join_tree.tree import BagSummary, JoinTree
from relsql.sumprod import sql
from relsql.sumprod.statistics import aggregates
from relsql.sumprod.weighted_join import WeightedJoin


@dataclass(frozen=True)
class PlannedTable:
    name: str
    rows: int
    """After its own filters."""
    on: tuple[str, ...]
    filters: tuple[str, ...]
    features: tuple[str, ...]
    role: str
    """root; lookup, if its key is unique; or grouped, if it sends its parent a GROUP BY."""
    children: tuple["PlannedTable", ...]


@dataclass(frozen=True)
class PlannedBag:
    tables: tuple[str, ...]
    width: float
    rows: int
    bound: float
    stored: bool


@dataclass(frozen=True)
class Plan:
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
    trace: list[str] = []
    session.workspace.trace = trace
    tree = session.weighted_join.tree
    trace[:] = [statement for statement in trace if statement.startswith("-- kept")]
    rows = aggregates.count(session.weighted_join)
    session.workspace.trace = None
    session.warn_if_approximate(rows)
    table_rows = sum(tree.sizes[table] for table in session.parsed.query.tables)
    bags = tuple(_bag(session.weighted_join, bag) for bag in tree.bags)
    return Plan(query, rows, table_rows, _table(tree, tree.root, "root"), bags, tuple(trace))


def _bag(frame: WeightedJoin, bag: BagSummary) -> PlannedBag:
    rows = frame.tree.sizes[bag.table]
    if not bag.stored:
        rows = frame.workspace.scalar(
            f"SELECT count(*) AS n FROM {sql.nested(frame.joined(bag.covers))} AS b"
        )
    names = tuple(frame.tree.query.tables[table].label for table in bag.covers)
    return PlannedBag(names, bag.width, rows, bag.bound, bag.stored)


def _table(tree: JoinTree, index: int, role: str) -> PlannedTable:
    table, node = tree.query.tables[index], tree.node_of[index]
    earlier = tree.members[node][: tree.members[node].index(index)]
    shared = (
        set().union(*(tree.variables[other] for other in earlier)) if earlier else set(tree.separator(node))
    )
    on = [term.label for name, term in table.keys.items() if name in shared and term.label]
    on += [f"LEFT JOIN {own.label}".strip() for _, own in table.outer.keys.values()] if table.outer else []
    children = [
        (each, "lookup")
        for each in tree.members[node][1:]
        if _holder(tree, node, tree.variables[each], each) == index
    ]
    children += [
        (each, "grouped")
        for each in tree.children[node]
        if _holder(tree, node, frozenset(tree.separator(each))) == index
    ]
    return PlannedTable(
        table.label,
        tree.sizes[index],
        tuple(dict.fromkeys(on)),
        tuple(term.label for term in table.filters),
        tuple(feature.name for feature in tree.query.features if feature.raw.table == index),
        role,
        tuple(_table(tree, child, kind) for child, kind in children),
    )


def _holder(tree: JoinTree, node: int, variables: frozenset[str], before: int | None = None) -> int:
    """The node's first table among those that have most of these variables."""
    members = tree.members[node]
    return max(
        members if before is None else members[: members.index(before)],
        key=lambda t: len(tree.variables[t] & variables),
    )


def _draw(table: PlannedTable, first: str, rest: str) -> Iterator[str]:
    role = {"root": "", "lookup": ", looked up", "grouped": ", grouped"}[table.role]
    yield f"{first}{table.name}: {table.rows:,} rows{role}"
    for heading, items in (("on", table.on), ("where", table.filters), ("features", table.features)):
        if items:
            yield f"{rest}{'│' if table.children else ' '}   {heading} {', '.join(items)}"
    for child in table.children:
        last = child is table.children[-1]
        yield from _draw(child, rest + ("└─ " if last else "├─ "), rest + ("   " if last else "│  "))
