"""`Join.explain`: the plan of a query, as data and as text."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from relsql.api.session import EstimatedCount, Session
from relsql.query.join_tree.tree import BagSummary, JoinTree
from relsql.query.spec import Term
from relsql.sumprod import scan, sql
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
    role : {"root", "lookup", "grouped", "merged"}
        A lookup is joined to its parent on a unique key. A grouped table sends its parent a GROUP BY.
        A merged table is joined to its parent row by row, for a term that reads both.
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
class PlannedPart:
    """How a `Plan` handles one part of the query.

    Attributes
    ----------
    what : str
        The part: the join, a column, a condition, or a table that the engine computes.
    level : int
        1 if it is factorised, 2 if it reads a table and its lookups, 3 if its tables are merged, 4 if it is
        evaluated on draws, 5 for a GROUP BY by message passing, and 6 if the engine computes it.
    how, why : str
        The same in words, and the reason.
    exact : bool
        False if the part makes the count or the scaling an estimate.
    """

    what: str
    level: int
    how: str
    why: str
    exact: bool = True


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
    parts : tuple of PlannedPart
        How each part of the query is handled in a fit.
    join_rows_exact : bool
        False if `join_rows` is rounded, or estimated from draws.
    join_rows_stderr : float or None
        The standard error of `join_rows`, if it is estimated.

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
    parts: tuple[PlannedPart, ...] = ()
    join_rows_exact: bool = True
    join_rows_stderr: float | None = None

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
        about = "" if self.join_rows_exact else "about "
        error = f" ± {self.join_rows_stderr:,.0f}" if self.join_rows_stderr else ""
        lines += [
            f"Tables: {self.table_rows:,} rows. Join: {about}{self.join_rows:,}{error} rows.",
            "",
            "How each part is handled",
            *(
                f"  {p.what}: {p.how}, because {p.why}. {'Exact' if p.exact else 'Estimated'}."
                for p in self.parts
            ),
            "",
            "SQL that counts the join:",
        ]
        return "\n".join([*lines, *(f"\n{statement};" for statement in self.statements)])


def plan(session: Session, query: str) -> Plan:
    """Plan and count the join, recording the SQL that does so."""
    trace: list[str] = []
    session.workspace.trace = trace
    join = session.plan([feature.raw for feature in session.features])
    tree = join.tree
    # Of the statements that planning ran, show only those that stored a table.
    trace[:] = [statement for statement in trace if statement.startswith("-- kept")]
    rows = session.count(join)
    session.workspace.trace = None
    if (uncounted := tree.unfiltered) is not None:
        passing = session.workspace.count(scan.scan(tree.query, uncounted, {}))
        tree = replace(tree, sizes={**tree.sizes, uncounted: passing})
    table_rows = sum(tree.sizes[table] for table in session.parsed.query.tables)
    bags = tuple(_describe_bag(join, bag) for bag in tree.bags)
    stderr = rows.stderr if isinstance(rows, EstimatedCount) else None
    return Plan(
        query,
        int(rows),
        table_rows,
        _describe_table(tree, tree.root, "root"),
        bags,
        tuple(trace),
        tuple(_describe_parts(tree)),
        session.is_exact(rows, stderr),
        stderr,
    )


def _describe_parts(tree: JoinTree) -> Iterator[PlannedPart]:
    """Say how the join, each materialised table and each multi-table term are handled."""
    query = tree.query
    for table in query.tables.values():
        if not (how := table.materialised):
            continue
        if how.grouping:
            why = "its keys are in one node, and its aggregates are sums over the join"
            yield PlannedPart(table.alias, 5, "grouped by message passing", why)
        elif how.is_join:
            yield PlannedPart(table.alias, 3, "joined by the engine, and stored", how.reason)
        else:
            yield PlannedPart(table.alias, 6, "computed by the engine, and stored", how.reason)
    if len(query.tables) > 1:
        yield PlannedPart("equal keys and one-table terms", 1, "factorised", "each table is read by itself")
    elif not any(table.materialised for table in query.tables.values()):
        yield PlannedPart("the query", 1, "scanned", "it has one table")
    terms = [*(each.term for each in query.conditions), *(feature.raw for feature in query.features)]
    for term in (each for each in terms if each.inputs):
        yield _describe_term(tree, term)


def _describe_term(tree: JoinTree, term: Term) -> PlannedPart:
    tables = ", ".join(tree.query.tables[table].alias for table in sorted(term.tables))
    if deferred := next((each for each in tree.deferred if each.term == term), None):
        why = f"the join of {tables} has {deferred.rows:.3g} rows, too many to merge"
        return PlannedPart(term.label, 4, "evaluated on draws", why, exact=False)
    node = tree.node_of[term.table]
    hosts = tree.hosts(node)
    # A merged node lists each host before its own lookups.
    positions = [tree.members[node].index(table) for table in term.tables]
    if not set(tree.members[node][min(positions) + 1 : max(positions) + 1]) & set(hosts):
        return PlannedPart(
            term.label, 2, "evaluated as its rows are scanned", f"{tables} are a table and its lookups"
        )
    why = f"the join of {tables} has at most {tree.node_rows(node):,} rows"
    return PlannedPart(term.label, 3, "evaluated on merged tables", why)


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
        (each, "merged" if each in tree.hosts(node) else "lookup")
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
    role = {"root": "", "lookup": ", looked up", "grouped": ", grouped", "merged": ", merged"}[table.role]
    yield f"{first_prefix}{table.name}: {table.rows:,} rows{role}"
    for heading, items in (("on", table.on), ("where", table.filters), ("features", table.features)):
        if items:
            yield f"{prefix}{'│' if table.children else ' '}   {heading} {', '.join(items)}"
    for child in table.children:
        last = child is table.children[-1]
        yield from _draw(child, prefix + ("└─ " if last else "├─ "), prefix + ("   " if last else "│  "))
