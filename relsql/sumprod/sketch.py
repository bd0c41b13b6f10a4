"""The multiset semiring of squared distances, with geometric bucketing, and draws from a ball.

A sketch lists distances with their counts. Adding two is a union, multiplying them adds every pair of
distances, and after each step `bucket.sql` shrinks the result. Each join row ends in exactly one entry,
whose distance is at most its own. So a draw that retraces those steps by their counts is exactly
uniform over the entries within a radius: the ball, and at most a share δ more.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from relsql import limits
from relsql.errors import ParameterError
from relsql.query.spec import Term
from relsql.sumprod import sql
from relsql.sumprod.cells import CellTable
from relsql.sumprod.plan.bags import row_limit
from relsql.sumprod.sampling import choose, draws
from relsql.sumprod.sampling.choose import Asks
from relsql.sumprod.sampling.draws import Part
from relsql.sumprod.semirings import Message
from relsql.sumprod.weighted_join import WeightedJoin


@dataclass(frozen=True)
class _Step:
    entries: str
    """The sketch: keys, `entry`, `distance`, `n`."""
    items: str
    """What went into each entry. Kept only for drawing."""
    size: int
    columns: Sequence[str]
    inputs: tuple["_Step", "_Step"] | None = None


class Sketch:
    """The distances from each cell's centre. Draws return `shown`, and need it to be given."""

    def __init__(
        self,
        join: WeightedJoin,
        values: Mapping[str, Term],
        cells: CellTable,
        delta: float,
        rows: float,
        by: Mapping[str, Term] | None = None,
        shown: Mapping[str, Term] | None = None,
    ) -> None:
        self._by = dict(by or {})
        # From the far end of the tree, a chain only ever multiplies a large sketch by a small one.
        self._join = join.rooted_at(
            next(iter(self._by.values())).table if self._by else join.tree.top_down[-1]
        )
        self._workspace, self._values, self._cells, self._shown = join.workspace, values, cells, shown
        self._delta = delta
        steps = 2 * len(join.tree.members) - 1  # errors compound over them
        self._log_growth = math.log1p(delta) / steps
        if (entries := min(rows, math.log(rows + 1) / self._log_growth)) > limits.SKETCH_ENTRIES:
            raise self._too_fine(f"up to {entries:.3g} entries", limits.SKETCH_ENTRIES)
        self.items = 0
        """How many rows and pairs of entries were bucketed."""
        messages: dict[int, _Step] = {}
        for node in reversed(self._join.tree.top_down):
            messages[node] = self._message(node, messages)
        self._last = messages[self._join.tree.root]

    def entries(self) -> dict[str, np.ndarray]:
        """`cell`, the groups, `distance` and `n`, in that order of sorting."""
        keys = ", ".join(["cell", *self._by, "distance"])
        return self._workspace.arrays(
            f"SELECT {keys}, sum(n) AS n FROM {self._last.entries} GROUP BY {keys} ORDER BY {keys}"
        )

    def draw(
        self, cells: np.ndarray, radii: np.ndarray, size: int, rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        """`size` rows for each `ball`, uniform among the rows whose entry lies within its squared radius."""
        listed = [
            (str(ball), str(cell), sql.number(r))
            for ball, (cell, r) in enumerate(zip(cells, radii, strict=True))
        ]
        balls = f"SELECT * FROM {sql.values(['ball', 'cell', 'radius'], listed, 'b')}"
        inside = [f"JOIN {sql.nested(balls)} AS b ON b.cell = e.cell AND e.distance <= b.radius"]
        options = sql.select(
            ["b.ball", "e.entry AS id", "e.entry", "e.n"], f"{self._last.entries} AS e", inside
        )
        asks = choose.repeat(balls, size, "ball", rng)
        with self._workspace.scope():
            chosen = choose.pick(self._workspace, Asks(asks, ["ball"], ["ball"]), options, ["entry"], rng)
            table = self._workspace.keep("ball_draws", chosen)
            parts = [Part(f"SELECT * FROM {table}", ["ball"])]
            pending = [(self._last, f"SELECT draw, entry FROM {table}")]
            while pending:
                step, asks = pending.pop()
                totals = Message(0, step.entries, ["entry"], frozenset())
                options = f"SELECT * FROM {step.items}"
                chosen = choose.answer(
                    self._workspace, Asks(asks, ["entry"]), options, step.size, totals, step.columns, rng
                )
                if step.inputs is None:
                    parts.append(Part(chosen, step.columns))
                    continue
                table = self._workspace.keep("ball_draws", chosen)
                for below, column in zip(step.inputs, step.columns, strict=True):
                    pending.append((below, f"SELECT draw, {column} AS entry FROM {table}"))
            return draws.fetch(self._workspace, parts)

    def _message(self, node: int, messages: Mapping[int, _Step]) -> _Step:
        """Multiply in one child at a time, summing out each key as soon as nothing more needs it."""
        join, tree = self._join, self._join.tree
        children, upward = tree.children[node], list(self._by) if node == tree.root else tree.separator(node)

        def keys_before(position: int) -> list[str]:
            return sorted({*upward, *(key for child in children[position:] for key in tree.separator(child))})

        own, shown = join.own(node, self._values), join.own(node, self._shown or {})
        columns = {"cell": self._cells.cell, "distance": self._cells.cost(own)}
        columns["n"] = sql.product([f"r.{weight}" for weight in join.own(node, join.weight_columns)])
        rows = f"{sql.nested(join.rows(node, {**self._values, **self._by, **(self._shown or {})}))} AS r"
        items = sql.select(["r.*", *sql.named(columns)], rows, self._cells.joins(own))
        step = self._bucket(items, self._cells.size * tree.sizes[node], keys_before(0), shown)
        for position, child in enumerate(children):
            step = self._multiply(step, messages[child], tree.separator(child), keys_before(position + 1))
        return step

    def _multiply(self, left: _Step, right: _Step, on: list[str], keys: list[str]) -> _Step:
        on = ["cell", *on]
        sizes = [
            sql.nested(sql.select([*on, "count(*) AS n"], step.entries, group_by=on))
            for step in (left, right)
        ]
        counting = sql.select(
            ["sum(a.n * b.n) AS pairs"],
            f"{sizes[0]} AS a",
            [f"JOIN {sizes[1]} AS b ON {sql.same(on, 'a', 'b')}"],
        )
        pairs = int(self._workspace.scalar(counting) or 0)
        if pairs > (limit := row_limit(self._workspace, 1)):
            raise self._too_fine(f"{pairs:.3g} pairs of entries in one step", limit)
        columns = {key: f"a.{key}" for key in ("cell", *keys)}
        columns |= {
            "left_entry": "a.entry",
            "right_entry": "b.entry",
            "distance": "a.distance + b.distance",
            "n": "a.n * b.n",
        }
        columns["id"] = sql.macro("random_bits", "a.entry, b.entry", 0, 63)
        items = sql.select(
            columns, f"{left.entries} AS a", [f"JOIN {right.entries} AS b ON {sql.same(on, 'a', 'b')}"]
        )
        return self._bucket(items, pairs, keys, ["left_entry", "right_entry"], (left, right))

    def _bucket(
        self,
        items: str,
        size: int,
        keys: list[str],
        columns: list[str],
        inputs: tuple[_Step, _Step] | None = None,
    ) -> _Step:
        keys, distributed = ["cell", *keys], self._workspace.engine.distributed
        traced = [] if self._shown is None else ["id", *columns]
        labelled = sql.render(
            "bucket",
            items=items,
            keys=keys,
            columns=traced,
            log_growth=self._log_growth,
            distributed=distributed,
        )
        self.items += size
        source = self._workspace.keep("items", labelled) if traced else f"{sql.nested(labelled)} AS i"
        merged = sql.select(
            [*keys, "entry", "min(distance) AS distance", "sum(n) AS n"], source, group_by=[*keys, "entry"]
        )
        return _Step(self._workspace.keep("sketch", merged), source, size, columns, inputs)

    def _too_fine(self, need: str, limit: int) -> ParameterError:
        return ParameterError(
            f"With delta {self._delta:g} the sketch needs {need}, but only {limit:,} fit. Use a larger delta."
        )
