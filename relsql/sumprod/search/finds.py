"""Tables of finds, which are whole or partial join rows with their scores."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from relsql.sumprod import joining, sql
from relsql.sumprod.search.nodes import Nodes
from relsql.sumprod.search.score import with_shared


@dataclass(frozen=True)
class Finds:
    """A stored table of distinct finds. Its column `place` ranks them by `score`, from 1.

    A find has the columns of one row of each of the `chosen` nodes. For a child that is yet to be chosen it
    has the most that the child's subtree can add to each sum, and its score is then a ceiling.
    """

    nodes: Nodes
    table: str
    chosen: Sequence[int]
    scores: np.ndarray
    """Highest first."""

    @classmethod
    def start(cls, nodes: Nodes) -> "Finds":
        """The one find of which no node is chosen yet."""
        return cls(nodes, "(SELECT 1 AS place)", (), np.array([math.inf]))

    @classmethod
    def of(cls, nodes: Nodes, rows: str, most: int) -> "Finds":
        """The `most` best of some whole join rows, which may repeat."""
        order = nodes.tree.top_down
        scored = _scored(nodes, order, _with(rows, _sums(nodes, order)), _columns(nodes, order))
        return _ranked(nodes, order, _first_of_each(scored, _ids(nodes, order), ["score DESC"]), most)

    def score_at(self, place: int) -> float:
        """The score of the find at that place, or minus infinity if there are fewer."""
        return float(self.scores[place - 1]) if place <= len(self.scores) else -math.inf

    def best(self, count: int) -> "Finds":
        table = f"(SELECT * FROM {self.table} AS f WHERE place <= {count})"
        return replace(self, table=table, scores=self.scores[:count])

    def identities(self) -> str:
        return sql.select(_ids(self.nodes, self.chosen), f"{self.table} AS f")

    def merged(self, other: "Finds", most: int) -> "Finds":
        """The `most` best of both tables' whole rows, each once."""
        columns, ids = [*_columns(self.nodes, self.chosen), "score"], _ids(self.nodes, self.chosen)
        both = "\nUNION ALL\n".join(sql.select(columns, f"{each.table} AS f") for each in (self, other))
        return _ranked(self.nodes, self.chosen, _first_of_each(both, ids, ["score DESC"]), most)

    def affordable(self, node: int, pairs: float) -> int:
        """How many of the best finds have at most so many `pairs` with the node's rows. At least one."""
        rows, keys = self.nodes[node], self._keys_to(node)
        if not keys or len(self.scores) * rows.size <= pairs:
            return max(1, int(pairs // max(rows.size, 1)))
        counts = sql.select([*keys, "count(*) AS n"], f"{sql.nested(rows.rows)} AS r", group_by=keys)
        joins = [f"JOIN {sql.nested(counts)} AS c ON {sql.same(keys, 'f', 'c')}"]
        partners = sql.select(["place", "n"], f"{self.table} AS f", joins) + "\nORDER BY place ASC"
        return max(1, int((self.nodes.workspace.arrays(partners)["n"].cumsum() <= pairs).sum()))

    def choose(self, node: int, most: int, one_each: bool = False) -> "Finds":
        """Try every row of `node` that fits each find, in place of any that it has, and keep the `most` best.

        With `one_each`, only each find's best pair is considered.
        """
        nodes, is_new = self.nodes, node not in self.chosen
        chosen, others = [*self.chosen, *[node] * is_new], [each for each in self.chosen if each != node]
        supplied = [node, *(nodes.tree.children[node] if is_new else ())]
        rows, keys = nodes.with_ceilings(node) if is_new else nodes[node].rows, self._keys_to(node)
        finds = f"SELECT * FROM {self.table} AS f"
        if not is_new:  # finds that differ only in this node would give the same pairs
            finds = _first_of_each(finds, _ids(nodes, others), ["place ASC"])
        held = [each for each in _with_parts(nodes, chosen) if each not in supplied]
        left, right = _sums(nodes, held), _sums(nodes, supplied)
        pairs = sql.select(
            {name: f"r.{name}" for name in (*nodes[node].ids, *nodes[node].inputs)}
            | {name: f"f.{name}" for name in ("place", *(x for each in others for x in nodes[each].inputs))}
            | {name: f"f.{name} + r.{name}" for name in left},
            f"{sql.nested(_with(finds, left))} AS f",
            [f"JOIN {sql.nested(_with(rows, right))} AS r ON {sql.same(keys, 'f', 'r')}"],
        )
        # Only a few narrow columns are sorted. The others are looked up for the pairs that are kept.
        ids = nodes[node].ids
        pairs = _scored(nodes, chosen, pairs, ["place", *ids])
        if one_each:
            pairs = _first_of_each(pairs, ["place"], ["score DESC NULLS LAST", sql.ascending(ids)])
        best = f"{pairs}\nORDER BY score DESC NULLS LAST, {sql.ascending(['place', *ids])} LIMIT {most}"
        new = {*nodes[node].own, *nodes[node].keys, *(x for each in supplied for x in nodes[each].parts)}
        whole = sql.select(
            ["b.score", *(f"{'r' if name in new else 'f'}.{name}" for name in _columns(nodes, chosen))],
            f"{sql.nested(best)} AS b",
            [
                f"JOIN {self.table} AS f ON f.place = b.place",
                f"JOIN {sql.nested(rows)} AS r ON {sql.same(ids, 'b', 'r')}",
            ],
        )
        return _ranked(nodes, chosen, whole, most)

    def _keys_to(self, node: int) -> list[str]:
        """The keys on which a row of the node must agree with a find."""
        return self.nodes[node].keys if node in self.chosen else self.nodes.tree.separator(node)


def _with_parts(nodes: Nodes, chosen: Sequence[int]) -> list[int]:
    """The nodes for which a find has parts: those chosen, and their children."""
    return list(dict.fromkeys([*chosen, *(child for node in chosen for child in nodes.tree.children[node])]))


def _ids(nodes: Nodes, chosen: Sequence[int]) -> list[str]:
    return [name for node in chosen for name in nodes[node].ids]


def _columns(nodes: Nodes, chosen: Sequence[int]) -> list[str]:
    """The columns of a find, but for `score` and `place`."""
    columns = [name for node in chosen for name in (*nodes[node].keys, *nodes[node].own)]
    columns += [name for node in _with_parts(nodes, chosen) for name in nodes[node].parts]
    return list(dict.fromkeys(columns))


def _sums(nodes: Nodes, summed: Collection[int]) -> dict[str, str]:
    """SQL for each sum over the parts of some nodes, by the sum's column name."""
    count = len(nodes[nodes.tree.root].parts)
    return {f"sum{j}": sql.total([nodes[node].parts[j] for node in summed]) for j in range(count)}


def _with(rows: str, columns: dict[str, str]) -> str:
    return sql.select(["w.*", *sql.named(columns)], f"{sql.nested(rows)} AS w")


def _scored(nodes: Nodes, chosen: Sequence[int], rows: str, passed: Sequence[str]) -> str:
    """The statement for the `passed` columns and the `score` of `rows`, which have the sums and the inputs.

    Each deferred condition is applied as soon as its tables are chosen, and deferred values once all are.
    """
    tables = {table for node in chosen for table in nodes.tree.members[node]}
    conditions = [term for term in nodes.conditions if term.tables <= tables]
    values = nodes.deferred if len(chosen) == len(nodes.tree.members) else {}
    sums = list(_sums(nodes, ()))
    if conditions or values:
        rows = joining.evaluated(rows, [*passed, *sums], values, conditions)
    score = nodes.rough_score(sums)
    if values:
        parts = zip(sums[:-1], nodes.score.parts(list(values)), strict=True)
        totals = {f"whole_{name}": f"{name} + {part}" for name, part in parts}
        rows = _with(with_shared(nodes.score, list(values), rows), totals)
        score = nodes.score.of(list(totals))
    return sql.select([*passed, f"{score} AS score"], f"{sql.nested(rows)} AS s")


def _first_of_each(rows: str, groups: Sequence[str], order: Sequence[str]) -> str:
    """The statement for the first of the `rows` in each group."""
    nth = f"row_number() OVER (PARTITION BY {', '.join(groups)} ORDER BY {', '.join(order)})"
    return sql.select(["*"], f"{sql.nested(_with(rows, {'nth': nth}))} AS e", filters=["nth = 1"])


def _ranked(nodes: Nodes, chosen: Sequence[int], rows: str, most: int) -> Finds:
    """Store the `most` best of the distinct `rows` that have a score."""
    place = f"row_number() OVER (ORDER BY score DESC, {sql.ascending(_ids(nodes, chosen))}) AS place"
    columns = [*_columns(nodes, chosen), "score", place]
    ranked = sql.select(columns, f"{sql.nested(rows)} AS r", filters=["score IS NOT NULL"])
    table = nodes.workspace.keep("finds", f"SELECT * FROM {sql.nested(ranked)} AS p WHERE place <= {most}")
    scores = nodes.workspace.arrays(f"SELECT score FROM {table} ORDER BY place ASC")["score"]
    return Finds(nodes, table, chosen, np.asarray(scores, dtype=float))
