"""Reduce each node of the join tree to what a search needs: identities, keys and parts of the sums."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from relsql.query.join_tree.tree import JoinTree
from relsql.query.spec import Query, Table, Term, table_name
from relsql.rounding import snapped, steady
from relsql.sumprod import joining, scan, semirings, sql
from relsql.sumprod.cells import CellTable
from relsql.sumprod.passing import MessagePass
from relsql.sumprod.sampling import draws
from relsql.sumprod.sampling.prefilter import CostPart
from relsql.sumprod.search.score import Score, with_shared
from relsql.sumprod.semirings import Semiring
from relsql.sumprod.weighted_join import WeightedJoin

_MOST_PULL = 1e30  # a larger weight would win every draw just the same, and might overflow in a sum
_MEAN_STEP = 1 / 4096  # of a deviation: a mean is rounded to this, so that its last bits never vary


def identities(join: WeightedJoin) -> dict[str, Term]:
    """The terms that together tell a join row from every other, even one of equal values, by column name."""
    hosts = sorted(host for node in join.tree.members for host in join.tree.hosts(node))
    return {f"id{host}": join.row_id(host) for host in hosts}


@dataclass(frozen=True)
class Node:
    """The statement for a node's rows, and its columns. Only the `keys` have names that other nodes share."""

    rows: str
    size: int
    """An upper bound on the number of rows."""
    ids: list[str]
    keys: list[str]
    parts: list[str]
    """The node's part of each sum. If the score has deferred values, the last is the node's hint."""
    inputs: list[str]
    """The columns that deferred terms read."""

    @property
    def own(self) -> list[str]:
        return [*self.ids, *self.parts, *self.inputs]


class Nodes:
    """The nodes of a join, each stored if it fits, with the ceilings and the draws that they give.

    A deferred value can only be computed on a whole join row, so it is in no node's parts. Each node has a
    hint in its place: the squared distance, in deviations, of that value's inputs from their means.
    """

    def __init__(self, join: WeightedJoin, score: Score) -> None:
        self.workspace, self.tree, self.score = join.workspace, join.tree, score
        self.conditions = [each.term for each in join.tree.deferred if each.is_condition]
        self.conditions += [term for term in score.conditions if not join.tree.holds(term)]
        join = join.where([term for term in score.conditions if join.tree.holds(term)])
        self.deferred = {name: term for name, term in score.values.items() if not join.tree.holds(term)}
        self._nodes = {node: self._reduced(join, node) for node in join.tree.top_down}
        self._join = WeightedJoin(join.workspace, self._tree_of_nodes())
        parts = {node: each.parts for node, each in self._nodes.items()}
        values = {name: _column(node, name) for node, names in parts.items() for name in names}
        self._ceilings = MessagePass(self._join, Semiring("semirings/greatest", values, {"parts": parts}))

    def __getitem__(self, node: int) -> Node:
        return self._nodes[node]

    def with_ceilings(self, node: int) -> str:
        """The statement for a node's rows that have partners below, with a ceiling for each child's parts.

        That is the most that the child's whole subtree can add to each sum.
        """
        columns = {name: _column(node, name) for name in self[node].own}
        return self._ceilings.extended_rows(node, columns)

    def draw(self, size: int, rng: np.random.Generator) -> tuple[str, float]:
        """Draw about `size` join rows uniformly, and as many by the sum of their nodes' own scores.

        Returns the statement for all the nodes' columns, and the least rate at which any row was drawn.
        Deferred conditions are not applied.
        """
        pulls = {f"pull{node}": self._pull(node) for node in self._nodes}
        cell = CellTable(None, {name: f"r.{name}" for name in pulls}, {})
        messages = MessagePass(self._join, semirings.cell_cost(pulls), cells=cell)
        [(rows, pull)] = self.workspace.rows(
            sql.select(["n", "cost"], f"{sql.nested(messages.result())} AS t")
        )
        base, slope = steady(np.array([size / rows, size / rows / pull if pull else 0.0])).tolist()
        own = {name: _column(node, name) for node, each in self._nodes.items() for name in each.own}
        # A drawn value needs a name that no join variable has.
        keys = {f"drawn_{key}": _column(node, key) for node, each in self._nodes.items() for key in each.keys}
        drawn = draws.assembled(draws.poisson(messages, own | keys, draws.Rate([base], slope), rng))
        renamed = [f"{name} AS {name.removeprefix('drawn_')}" for name in keys]
        return sql.select([*own, *renamed], f"{sql.nested(drawn)} AS d"), base

    def rough_score(self, sums: Sequence[str]) -> str:
        """SQL for the score without its deferred values, plus the hint that stands for them."""
        if not self.deferred:
            return self.score.of(sums)
        return f"coalesce({self.score.of(sums[:-1])}, 0e0) + {sums[-1]}"

    def _pull(self, node: int) -> Term:
        """The term in proportion to which a node's row attracts draws: its score by itself."""
        score = self.rough_score([_column(node, name).sql for name in self[node].parts])
        return Term(node, f"least(greatest({score}, 0e0), {sql.number(_MOST_PULL)})")

    def _reduced(self, join: WeightedJoin, node: int) -> Node:
        """The node with only the columns that the search reads, stored if it fits."""
        tree, ids = join.tree, identities(join)
        held = {name: term for name, term in self.score.values.items() if name not in self.deferred}
        inputs = joining.single_table_terms(self.deferred, self.conditions)
        parts, hints = self.score.parts(join.own(node, held)), self._hints(join, node)
        if self.deferred:
            parts.append(sql.total(list(hints)))
        named = {f"part{node}_{position}": part for position, part in enumerate(parts)}
        found = Node(
            "", tree.node_rows(node), join.own(node, ids), tree.keys(node), [*named], join.own(node, inputs)
        )
        rows = with_shared(self.score, join.own(node, held), join.rows(node, ids | held | inputs | hints))
        rows = sql.select(
            ["id", *found.ids, *found.keys, *found.inputs, *sql.named(named)],
            f"{sql.nested(rows)} AS r",
        )
        if found.size <= join.workspace.row_limit(len(found.own) + len(found.keys)):
            rows = f"SELECT * FROM {join.workspace.keep(f'node_{node}', rows)}"
        return replace(found, rows=rows)

    def _hints(self, join: WeightedJoin, node: int) -> dict[str, Term]:
        """The squared deviation of each number that the node supplies to a deferred value."""
        inputs = (each for term in self.deferred.values() for each in term.inputs)
        numbers = {f"hint{each.name}": each.number for each in inputs if each.number}
        return {name: _squared_deviation(join, numbers[name]) for name in join.own(node, numbers)}

    def _tree_of_nodes(self) -> JoinTree:
        """The same tree, in which each node is one table."""
        tables = {
            node: Table(
                f"node {node}",
                f"node {node}",
                sql.nested(each.rows),
                _column(node, "id").sql,
                keys={key: _column(node, key) for key in each.keys},
            )
            for node, each in self._nodes.items()
        }
        sizes = {node: each.size for node, each in self._nodes.items()}
        variables = {node: frozenset(each.keys) for node, each in self._nodes.items()}
        return JoinTree(
            Query(tables, ()), sizes, variables, {node: (node,) for node in tables}, self.tree.parents
        )


def with_values(join: WeightedJoin, finds: str, columns: Mapping[str, Term]) -> str:
    """The statement for the identities and `columns` of the join rows whose identities `finds` gives."""
    ids = identities(join)
    deferred = {name: term for name, term in columns.items() if not join.tree.holds(term)}
    held = {name: term for name, term in columns.items() if name not in deferred}
    held |= joining.single_table_terms(deferred)
    for node in join.tree.top_down:
        if own := join.own(node, held):
            on = sql.same(join.own(node, ids), "f", "r")
            joins = [f"JOIN {sql.nested(join.rows(node, ids | held))} AS r ON {on}"]
            wider = sql.select(["f.*", *(f"r.{name}" for name in own)], f"{sql.nested(finds)} AS f", joins)
            finds = f"SELECT * FROM {join.workspace.keep('finds', wider)}"
    return joining.evaluated(finds, [*ids, *(name for name in columns if name not in deferred)], deferred)


def _column(node: int, name: str) -> Term:
    return Term(node, f"{table_name(node)}.{name}")


def _squared_deviation(join: WeightedJoin, number: Term) -> Term:
    """The term for a number's squared distance from its table's mean, in deviations. 0 if it is missing."""
    rows = sql.nested(scan.scan(join.tree.query, number.table, {"x": number}, [number.wrap("isfinite({})")]))
    mean = join.workspace.scalar(f"SELECT coalesce(avg(x), 0e0) AS mean FROM {rows} AS r")
    gap = f"(x - {sql.number(mean)})"
    deviation = math.sqrt(
        join.workspace.scalar(f"SELECT coalesce(avg({gap} * {gap}), 0e0) AS v FROM {rows} AS r")
    )
    if not 0 < deviation < math.inf:
        return Term(number.table, "0e0")
    centre, scale = snapped(np.array(mean), np.array(deviation * _MEAN_STEP)), steady(np.array(1 / deviation))
    return CostPart(number, float(centre), float(scale), deviation, math.inf).cost
