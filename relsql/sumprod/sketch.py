"""Approximate histograms of squared distances from given centres, and uniform draws from a ball.

A sketch lists distances with their counts. Sketches form a semiring: the sum of two is their union, and the
product adds every pair of distances (histogram/step.sql). After each step, histogram/bucket.sql merges
nearby distances into entries, so that the sketch stays small.

Each join row ends in exactly one entry, whose distance is at most its own. So a draw that retraces the
steps by their counts is exactly uniform over the entries within a radius, which hold the ball and at most
a share δ more.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from relsql import limits
from relsql.engines.base import ROW_ID
from relsql.errors import ParameterError
from relsql.query.spec import Term
from relsql.sumprod import sql
from relsql.sumprod.cells import CellTable
from relsql.sumprod.sampling import choose, draws
from relsql.sumprod.sampling.choose import Candidates, Requests
from relsql.sumprod.sampling.draws import DrawnColumns
from relsql.sumprod.weighted_join import WeightedJoin


@dataclass(frozen=True)
class _Step:
    """One bucketing of items, which are either a node's rows or the pairs of entries of two earlier steps."""

    entries: str
    """The resulting sketch, as a FROM item: its keys, `distance`, `n`, and for draws the number `entry`."""
    items: str
    """The statement for the items, each with the `entry` that it fell in. Empty if no draws are wanted."""
    size: int
    """About how many items there are."""
    columns: Sequence[str]
    """What a drawn item returns: a row's values, or a pair's two entries."""
    inputs: tuple["_Step", "_Step"] | None = None


class Sketch:
    """For each cell's centre, a histogram of the join rows' squared distances from it, true within 1 + delta.

    `coordinates` are the terms in which distance is measured, and `rows` is the size of the join. `by` gives
    a histogram for each group. `columns` are those that a draw returns. Without them the sketch can
    only count.
    """

    def __init__(
        self,
        join: WeightedJoin,
        coordinates: Mapping[str, Term],
        cells: CellTable,
        *,
        delta: float,
        rows: float,
        by: Mapping[str, Term] | None = None,
        columns: Mapping[str, Term] | None = None,
    ) -> None:
        self._by = dict(by or {})
        # Rooted at its far end, a chain only ever multiplies a large sketch by a small one.
        root = next(iter(self._by.values())).table if self._by else join.tree.top_down[-1]
        self._join, self._workspace = join.rooted_at(root), join.workspace
        self._coordinates, self._cells, self._columns, self._delta = coordinates, cells, columns, delta
        self._drawable = columns is not None
        steps = 2 * len(join.tree.members) - 1  # errors compound over the steps, so they share delta
        self._log_growth = math.log1p(delta) / steps
        entries = min(rows, math.log(rows + 1) / self._log_growth)
        if entries > limits.SKETCH_ENTRIES:
            raise self._too_fine(f"up to {entries:.3g} entries", limits.SKETCH_ENTRIES)
        self.items = 0
        """How many rows and pairs of entries were bucketed."""
        messages: dict[int, _Step] = {}
        for node in reversed(self._join.tree.top_down):
            messages[node] = self._message(node, messages)
        self._last = messages[self._join.tree.root]

    def entries(self) -> dict[str, np.ndarray]:
        """The histograms, as `cell`, the groups, `distance` and `n`, sorted by those columns.

        If there are groups, `place` numbers them. Their labels cannot tell them apart in Python, where
        NaN differs from itself and no collation applies.
        """
        keys = ["cell", *self._by, "distance"]
        columns = [*keys, "sum(n) AS n"]
        if self._by:
            columns.append(f"dense_rank() OVER (ORDER BY {sql.ascending(self._by)}) AS place")
        merged = sql.select(columns, f"{self._last.entries} AS e", group_by=keys)
        return self._workspace.arrays(f"{merged}\nORDER BY {sql.ascending(keys)}")

    def draw(
        self, cells: np.ndarray, radii: np.ndarray, size: int, rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        """`size` rows for each ball, uniform among the rows whose entry lies within it.

        Ball i has the centre of `cells[i]` and the squared radius `radii[i]`. Its rows have `ball` = i.
        """
        constants = [
            (str(ball), str(cell), sql.number(radius))
            for ball, (cell, radius) in enumerate(zip(cells, radii, strict=True))
        ]
        balls = f"SELECT * FROM {sql.values(['ball', 'cell', 'radius'], constants, 'b')}"
        inside = [f"JOIN {sql.nested(balls)} AS b ON b.cell = e.cell AND e.distance <= b.radius"]
        entries = sql.select(
            ["b.ball", "e.entry AS id", "e.entry", "e.n"], f"{self._last.entries} AS e", inside
        )
        requests = Requests(choose.repeat(balls, size, "ball", rng), ["ball"], ["ball"])
        with self._workspace.scope():
            chosen = choose.one_each(self._workspace, requests, Candidates(entries, ["entry"]), rng)
            table = self._workspace.keep("ball_draws", chosen)
            parts = self._retrace(f"SELECT draw, entry FROM {table}", rng)
            return draws.fetch(self._workspace, [DrawnColumns(f"SELECT * FROM {table}", ["ball"]), *parts])

    def _retrace(self, drawn_entries: str, rng: np.random.Generator) -> list[DrawnColumns]:
        """Follow drawn entries back through the steps, choosing an item at each, to a row of every node."""
        parts, pending = [], [(self._last, drawn_entries)]
        while pending:
            step, requests = pending.pop()
            items = Candidates(step.items, step.columns, step.size, step.entries, ["entry"])
            chosen = choose.one_each(self._workspace, Requests(requests, ["entry"]), items, rng)
            if step.inputs is None:
                parts.append(DrawnColumns(chosen, step.columns))
                continue
            table = self._workspace.keep("ball_draws", chosen)
            for earlier, column in zip(step.inputs, step.columns, strict=True):
                pending.append((earlier, f"SELECT draw, {column} AS entry FROM {table}"))
        return parts

    def _message(self, node: int, messages: Mapping[int, _Step]) -> _Step:
        """The sketch of a node's subtree. A key is summed out as soon as no remaining child needs it."""
        join, tree = self._join, self._join.tree
        children = tree.children[node]
        upward = list(self._by) if node == tree.root else tree.separator(node)

        def keys_needed(children_done: int) -> list[str]:
            remaining = children[children_done:]
            return sorted({*upward, *(key for child in remaining for key in tree.separator(child))})

        own, returned = join.own(node, self._coordinates), join.own(node, self._columns or {})
        weight = sql.product([f"r.{name}" for name in join.own(node, join.weight_columns)])
        columns = {"cell": self._cells.cell, "distance": self._cells.cost(own), "n": weight}
        rows = join.rows(node, {**self._coordinates, **self._by, **(self._columns or {})})
        items = sql.select(["r.*", *sql.named(columns)], f"{sql.nested(rows)} AS r", self._cells.joins(own))
        step = self._bucket(items, self._cells.size * tree.node_rows(node), keys_needed(0), returned)
        for done, child in enumerate(children, start=1):
            step = self._multiply(step, messages[child], tree.separator(child), keys_needed(done))
        return step

    def _multiply(self, left: _Step, right: _Step, on: list[str], keys: list[str]) -> _Step:
        operands = {"left": left.entries, "right": right.entries, "on": ["cell", *on]}
        pairs = int(self._workspace.scalar(sql.render("histogram/step_size", **operands)) or 0)
        limit = self._workspace.row_limit(columns=1)
        if pairs > limit:
            raise self._too_fine(f"{pairs:.3g} pairs of entries in one step", limit)
        items = sql.render("histogram/step", **operands, keys=["cell", *keys], drawable=self._drawable)
        return self._bucket(items, pairs, keys, ["left_entry", "right_entry"], (left, right))

    def _bucket(
        self,
        items: str,
        size: int,
        keys: list[str],
        columns: list[str],
        inputs: tuple[_Step, _Step] | None = None,
    ) -> _Step:
        keys = ["cell", *keys]
        labelled = sql.render(
            "histogram/bucket",
            items=items,
            keys=keys,
            columns=["id", *columns] if self._drawable else [],
            log_growth=self._log_growth,
            distributed=self._workspace.engine.distributed,
        )
        self.items += size
        source = self._workspace.keep("items", labelled) if self._drawable else sql.nested(labelled)
        bucket = [*keys, "bucket"]
        merged = sql.select(
            [*bucket, "min(distance) AS distance", "sum(n) AS n"], f"{source} AS i", group_by=bucket
        )
        table = self._workspace.keep("sketch", merged, numbered=self._drawable)
        if not self._drawable:
            return _Step(table, "", size, columns, inputs)
        # Entries are numbered, because a hash of their keys may be equal for different keys.
        entries = f"(SELECT *, {ROW_ID} AS entry FROM {table})"
        own_entry = f"JOIN {entries} AS e ON {sql.same(bucket, 'e', 'i')}"
        return _Step(
            entries, sql.select(["i.*", "e.entry"], f"{source} AS i", [own_entry]), size, columns, inputs
        )

    def _too_fine(self, need: str, limit: int) -> ParameterError:
        return ParameterError(
            f"With delta {self._delta:g} the sketch needs {need}, but only {limit:,} fit. Use a larger delta."
        )
