"""Draw join rows: choose rows of the root, then extend all the draws down the tree at once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from relsql.errors import DataError
from relsql.query.spec import Term
from relsql.sumprod import sql
from relsql.sumprod.cells import Cost
from relsql.sumprod.passing import MessagePass
from relsql.sumprod.sampling import choose
from relsql.sumprod.sampling.choose import Asks
from relsql.sumprod.workspace import Workspace


@dataclass(frozen=True)
class Part:
    """Some columns of the drawn rows. Parts line up on the column `draw`."""

    statement: str
    columns: Sequence[str]


def poisson(
    run: MessagePass,
    values: Mapping[str, Term],
    rng: np.random.Generator,
    base: Sequence[float],
    slope: float = 0.0,
    ceiling: float = 1.0,
) -> list[Part]:
    """Draw each join row a Poisson number of times, of mean weight × (base[its box] + slope × its cost).

    `ceiling` bounds that mean for a root row and all below it. A row whose random number exceeds the
    ceiling cannot be drawn, and is dropped before any join; the result is the same.
    """
    root, salt = run.tree.root, choose.salts(rng, 3)
    early = []
    if ceiling < 0.5 and not run.cell_key:
        early = [
            Term(root, f"{sql.macro('uniform', run.join.row_id(root).sql, salt[0])} < {sql.number(ceiling)}")
        ]
    bases = [sql.number(each) for each in base]
    floor = f"list_extract([{', '.join(bases)}], cell + 1)" if run.cell_key else bases[0]
    rate = f"n * ({floor} + {sql.number(slope)} * cost)" if _costed(run) else f"n * {floor}"
    rows, columns = run.weighed(root, values, early), ["cell", *_needed(run, root, values)]
    draws = choose.poisson(rows, rate, ["id", *run.cell_key], columns, salt)
    return _descend(run, draws, values, rng, ["cell"], (floor, slope))


def for_each(run: MessagePass, asks: str, values: Mapping[str, Term], rng: np.random.Generator) -> list[Part]:
    """For each ask, one uniform join row of its group. `asks` has `draw`, and the pass's groups."""
    root, keys = run.tree.root, list(run.by)
    options, columns = run.weighed(root, values), ["cell", *_needed(run, root, values)]
    draws = choose.pick(run.join.workspace, Asks(asks, keys, keys), options, columns, rng)
    return _descend(run, draws, values, rng, keys, ("1e0", 0.0))


def fetch(workspace: Workspace, parts: Sequence[Part]) -> dict[str, np.ndarray]:
    """The drawn rows by column, in random order."""
    columns: dict[str, np.ndarray] = {}
    for part in (each for each in parts if each.columns):
        found = workspace.arrays(sql.select(["draw", *part.columns], f"{sql.nested(part.statement)} AS p"))
        order = np.argsort(found["draw"])
        if not np.array_equal(columns.setdefault("draw", found["draw"][order]), found["draw"][order]):
            raise DataError("The tables changed while they were being read. Run again inside a transaction.")
        columns |= {name: found[name][order] for name in part.columns}
    return columns


def assembled(parts: Sequence[Part]) -> str:
    """The drawn rows as one statement, for when they stay in the engine."""
    first, *rest = (part for part in parts if part.columns)
    joins = [
        f"JOIN {sql.nested(part.statement)} AS p{i} ON p{i}.draw = p.draw" for i, part in enumerate(rest)
    ]
    return sql.select(
        [name for part in parts for name in part.columns], f"{sql.nested(first.statement)} AS p", joins
    )


def _descend(
    run: MessagePass,
    root_draws: str,
    values: Mapping[str, Term],
    rng: np.random.Generator,
    labels: list[str],
    rate: tuple[str, float],
) -> list[Part]:
    tree, workspace, costed = run.tree, run.join.workspace, _costed(run)
    wanted = _subtrees_with(run, values)
    statements, parts = {tree.root: root_draws}, []
    for node in (each for each in tree.top_down if each in wanted):
        at_root = node == tree.root
        shown = [*(labels if at_root else ()), *run.join.own(node, values)]
        children = [child for child in tree.children[node] if child in wanted]
        statement = statements[node]
        if children:
            if costed:
                columns = list(
                    dict.fromkeys([*shown, "cell", *(k for c in children for k in tree.separator(c))])
                )
                statement = choose.carrier(statement, columns, children, rate if at_root else None, rng)
            statement = f"SELECT * FROM {workspace.keep(f'draws_{node}', statement)}"
        parts.append(Part(statement, shown))
        statements |= {child: _extend(run, statement, child, values, rng) for child in children}
    return parts


def _extend(
    run: MessagePass, draws: str, child: int, values: Mapping[str, Term], rng: np.random.Generator
) -> str:
    """For each of the parent's draws, a row of the child."""
    costed, keys = _costed(run), [*run.tree.separator(child), *run.cell_key] or ["cell"]
    mode = {"by_cost": f"by_cost_{child}"} if costed else {}
    statement = sql.select({name: name for name in ("draw", *keys, "cell")} | mode, f"({draws}) AS d")
    asks, message = Asks(statement, keys, ["cell", *mode], costed), run.messages[child]
    options, columns = run.weighed(child, values), _needed(run, child, values)
    return choose.answer(run.join.workspace, asks, options, run.tree.sizes[child], message, columns, rng)


def _costed(run: MessagePass) -> bool:
    return isinstance(run.semiring, Cost)


def _needed(run: MessagePass, node: int, values: Mapping[str, Term]) -> list[str]:
    """What a drawn row must show: its values, and what its children are drawn by."""
    children = run.tree.children[node]
    keys = sorted({key for child in children for key in run.tree.separator(child)})
    costs = [f"cost_{name}" for name in ("own", *children)] if children and _costed(run) else []
    return [*run.join.own(node, values), *keys, *costs]


def _subtrees_with(run: MessagePass, values: Mapping[str, Term]) -> set[int]:
    """A subtree that supplies no value has done its work by being counted, and is not drawn from."""
    nodes = {run.tree.root, *(run.tree.node_of[term.table] for term in values.values())}
    for node in reversed(run.tree.top_down[1:]):
        if node in nodes:
            nodes.add(run.tree.parents[node])
    return nodes
