"""Boxes in SQL: which rows each holds, and their squared distance from its centre.

A box is a product of intervals, so each table checks its own features. Every row is paired with the
boxes that it does not rule out, and one pass serves them all.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from relsql.query.spec import Term
from relsql.sumprod import sql
from relsql.sumprod.semirings import Expressions, Row, Semiring
from relsql.sumprod.workspace import Workspace


@dataclass(frozen=True)
class Axis:
    """A feature, and the coordinates that it takes up."""

    term: Term
    span: slice
    categorical: bool = False
    """If so the term is a position within the span, or the span's length for an unknown value."""


@dataclass(frozen=True)
class CellTable:
    table: str | None
    """None for one box that holds everything, whose centre is written into the statements."""
    distance: Mapping[str, str]
    """For each axis, its part of the squared distance."""
    bounds: Mapping[str, Sequence[str]]
    size: int = 1

    @classmethod
    def of(
        cls,
        workspace: Workspace,
        axes: Mapping[str, Axis],
        centres: np.ndarray,
        lower: np.ndarray,
        upper: np.ndarray,
    ) -> "CellTable":
        """Box i is lower[i] ≤ x < upper[i]."""
        inline = len(centres) == 1 and np.isinf([lower, upper]).all()
        columns = {"cell": [str(cell) for cell in range(len(centres))]}
        distance: dict[str, str] = {}
        bounds: dict[str, list[str]] = {name: [] for name in axes}
        for name, axis in axes.items():
            at, low, high = centres[:, axis.span], lower[:, axis.span], upper[:, axis.span]
            written = _category_costs(at, low, high) if axis.categorical else _numbers(at)
            columns[f"at_{name}"] = written
            centre = written[0] if inline else f"c.at_{name}"
            if axis.categorical:
                distance[name] = f"list_extract({centre}, r.{name} + 1)"
                bounds[name] += [f"{distance[name]} >= 0"] * bool(np.isfinite([low, high]).any())
                continue
            distance[name] = f"(r.{name} - {centre}) * (r.{name} - {centre})"
            for side, faces, test in (("from", low, ">="), ("until", high, "<")):
                if np.isfinite(faces).any():
                    columns[f"{side}_{name}"] = _numbers(faces)
                    bounds[name].append(f"r.{name} {test} c.{side}_{name}")
        if inline:
            return cls(None, distance, bounds)
        rows = sql.values(list(columns), zip(*columns.values(), strict=True), "c")
        return cls(workspace.keep("cells", f"SELECT * FROM {rows}"), distance, bounds, len(centres))

    @property
    def cell(self) -> str:
        return "c.cell" if self.table else "0"

    def joins(self, own: Sequence[str]) -> list[str]:
        on = [bound for name in own for bound in self.bounds.get(name, ())]
        return [f"JOIN {self.table} AS c ON {' AND '.join(on) or 'TRUE'}"] if self.table else []

    def cost(self, own: Sequence[str]) -> str:
        return sql.total([self.distance[name] for name in own])


@dataclass(frozen=True, kw_only=True)
class Cost(Semiring):
    """The mean squared distance from the box's centre. Rows also show its parts, for drawing by cost."""

    cells: CellTable

    def times(self, row: Row) -> Expressions:
        parts = {"cost_own": self.cells.cost(row.values)}
        parts |= {f"cost_{child.node}": f"{child.alias}.cost" for child in row.children}
        return super().times(row) | parts | {"cost": sql.total(list(parts.values()))}

    def plus(self, row: Row, columns: Sequence[str]) -> Expressions:
        return super().plus(row, columns) | {"cost": row.mean("cost")}


def _numbers(column: np.ndarray) -> list[str]:
    return [sql.number(value) for value in column.ravel()]


def _category_costs(centres: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> list[str]:
    """For each box, a list with each category's squared distance, or -1 if the box excludes it."""
    norms = (centres**2).sum(axis=1, keepdims=True)
    costs = np.hstack([norms - centres**2 + (1 - centres) ** 2, norms])
    bars_zero, bars_one = (lower > 0) | (upper <= 0), (lower > 1) | (upper <= 1)
    barred = bars_zero.sum(axis=1, keepdims=True)
    costs[np.hstack([barred - bars_zero + bars_one, barred]) > 0] = -1
    return [f"[{', '.join(_numbers(row))}]" for row in costs]
