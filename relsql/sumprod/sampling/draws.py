"""Draw join rows: choose rows of the root, then extend all the draws down the tree at once."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from relsql.errors import DataError
from relsql.query.spec import Term
from relsql.sumprod import sql
from relsql.sumprod.passing import MessagePass
from relsql.sumprod.sampling import choose, prefilter
from relsql.sumprod.sampling.choose import Candidates, Requests
from relsql.sumprod.sampling.prefilter import Ceiling
from relsql.sumprod.workspace import Workspace

_MOST_KEPT = 0.25  # of a large table: storing more of it would cost what it saves in the joins
_LARGEST_PIECE = 0.5  # below this rate, draws/poisson.sql copies no row whose random number exceeds its rate


@dataclass(frozen=True)
class DrawnColumns:
    """A statement that gives some columns of the drawn rows, and `draw`, which identifies each of them."""

    statement: str
    columns: Sequence[str]


@dataclass(frozen=True)
class Rate:
    """The expected number of draws of a join row: its weight × (base[its cell] + slope × its cost)."""

    base: Sequence[float]
    slope: float = 0.0
    ceiling: Callable[[], Ceiling] | None = None
    """Gives a bound on the draws that a row of the root expects, over all of its join rows."""


def poisson(
    messages: MessagePass, values: Mapping[str, Term], rate: Rate, rng: np.random.Generator
) -> list[DrawnColumns]:
    """Draw each join row a Poisson number of times, returning its `values` and its `cell`."""
    root, salts = messages.tree.root, choose.salts(rng, 3)
    ceiling = rate.ceiling() if rate.ceiling and prefilter.applies(messages.tree) else None
    if ceiling and ceiling.typical < _MOST_KEPT:
        # The rows that are dropped here, before any join, would get no copy, so no draw changes.
        terms = [*values.values(), *messages.semiring.values.values()]
        messages = messages.over(
            prefilter.survivors(messages.join, ceiling.term, salts[0], terms, sure=_LARGEST_PIECE)
        )
    bases = sql.numbers(rate.base)
    base = f"list_extract({bases}, cell + 1)" if messages.cell_key else sql.number(rate.base[0])
    expected = f"n * ({base} + {sql.number(rate.slope)} * cost)" if messages.cells else f"n * {base}"
    descent = _Descent(messages, values, rng)
    rows = messages.extended_rows(root, values)
    draws = choose.poisson(
        rows, expected, ["id", *messages.cell_key], ["cell", *descent.columns(root)], salts
    )
    return descent.complete(draws, ["cell"], (base, rate.slope))


def within_groups(
    messages: MessagePass, requests: str, values: Mapping[str, Term], rng: np.random.Generator
) -> list[DrawnColumns]:
    """For each request, one uniform join row of its group. `requests` gives `draw` and the pass's groups."""
    root, groups = messages.tree.root, list(messages.by)
    descent = _Descent(messages, values, rng)
    candidates = Candidates(messages.extended_rows(root, values), ["cell", *descent.columns(root)])
    draws = choose.one_each(messages.join.workspace, Requests(requests, groups, groups), candidates, rng)
    return descent.complete(draws, groups, None)


def fetch(workspace: Workspace, parts: Sequence[DrawnColumns]) -> dict[str, np.ndarray]:
    """The drawn rows as arrays by column, in random order."""
    columns: dict[str, np.ndarray] = {}
    for part in (each for each in parts if each.columns):
        arrays = workspace.arrays(sql.select(["draw", *part.columns], f"{sql.nested(part.statement)} AS p"))
        order = np.argsort(arrays["draw"])
        identities = arrays["draw"][order]
        if not np.array_equal(columns.setdefault("draw", identities), identities):
            raise DataError("The tables changed while they were being read. Run again inside a transaction.")
        columns |= {name: arrays[name][order] for name in part.columns}
    return columns


def assembled(parts: Sequence[DrawnColumns]) -> str:
    """The drawn rows and `draw` as one statement, for when they stay in the engine."""
    aliased = {f"p{i}": part for i, part in enumerate(part for part in parts if part.columns)}
    sources = [f"{sql.nested(part.statement)} AS {alias}" for alias, part in aliased.items()]
    joins = [f"JOIN {source} ON p{i}.draw = p0.draw" for i, source in enumerate(sources) if i]
    columns = [f"{alias}.{name}" for alias, part in aliased.items() for name in part.columns]
    return sql.select(["p0.draw", *columns], sources[0], joins)


@dataclass(frozen=True)
class _Descent:
    """Extends draws of the root to whole join rows, by choosing a row of each child for each draw."""

    messages: MessagePass
    values: Mapping[str, Term]
    rng: np.random.Generator

    def columns(self, node: int) -> list[str]:
        """What a drawn row of the node must hold: its values, and the keys and costs of its children."""
        tree = self.messages.tree
        children = tree.children[node]
        keys = sorted({key for child in children for key in tree.separator(child)})
        costs = [f"cost_{name}" for name in ("own", *children)] if children and self.messages.cells else []
        return [*self.messages.join.own(node, self.values), *keys, *costs]

    def complete(
        self, root_draws: str, root_columns: list[str], root_rate: tuple[str, float] | None
    ) -> list[DrawnColumns]:
        """Extend the root's draws down the tree, storing each node's draws and choosing its children's rows.

        Returns the statement and columns of each node. The root's include `root_columns`. `root_rate` is the
        (base, slope) of the rate at which the root was drawn, if it was drawn by cost.
        """
        tree, join = self.messages.tree, self.messages.join
        visited = self._nodes_to_visit()
        statements, parts = {tree.root: root_draws}, []
        for node in (each for each in tree.top_down if each in visited):
            at_root = node == tree.root
            returned = [*(root_columns if at_root else ()), *join.own(node, self.values)]
            children = [child for child in tree.children[node] if child in visited]
            draws = statements[node]
            if children and self.messages.cells:
                keys = [key for child in children for key in tree.separator(child)]
                columns = list(dict.fromkeys([*returned, "cell", *keys]))
                draws = choose.cost_branch(draws, columns, children, root_rate if at_root else None, self.rng)
            if children:
                draws = f"SELECT * FROM {join.workspace.keep(f'draws_{node}', draws)}"
            parts.append(DrawnColumns(draws, returned))
            statements |= {child: self._draw_child(draws, child) for child in children}
        return parts

    def _draw_child(self, parent_draws: str, child: int) -> str:
        """The statement that chooses a row of the child for each draw of its parent."""
        messages, by_cost = self.messages, self.messages.cells is not None
        # A child that shares no key with its parent is a cross product: every request has the same cell.
        keys = [*messages.tree.separator(child), *messages.cell_key] or ["cell"]
        mode = {"by_cost": f"by_cost_{child}"} if by_cost else {}
        columns = {name: name for name in ("draw", *keys, "cell")} | mode
        requests = Requests(sql.select(columns, f"({parent_draws}) AS d"), keys, ["cell", *mode], by_cost)
        message = messages.messages[child]
        candidates = Candidates(
            messages.extended_rows(child, self.values),
            self.columns(child),
            messages.tree.node_rows(child),
            message.table,
            message.keys,
        )
        return choose.one_each(messages.join.workspace, requests, candidates, self.rng)

    def _nodes_to_visit(self) -> set[int]:
        """The nodes that supply a value, and their ancestors. Other subtrees only need to be counted."""
        tree = self.messages.tree
        nodes = {tree.root, *(tree.node_of[term.table] for term in self.values.values())}
        for node in reversed(tree.top_down[1:]):
            if node in nodes:
                nodes.add(tree.parents[node])
        return nodes
