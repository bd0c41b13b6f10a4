"""Cells in SQL: which rows each cell holds, and their squared distance from its centre.

A cell is a product of intervals, so each table can test its own features. Every row is paired with the
cells that it does not rule out, and one pass then serves them all: see semirings/cell_cost.sql.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from relsql.points import Layout
from relsql.query.spec import Term
from relsql.sumprod import sql
from relsql.sumprod.workspace import Workspace


@dataclass(frozen=True)
class Axis:
    """A feature's term, and the coordinates of a point that it fills: one, or one for each category."""

    term: Term
    span: slice
    categorical: bool = False
    """If so, the term is the category's position in the span, or the span's length for an unknown value."""
    height: float = 1.0
    """What a category puts in its own coordinate."""


@dataclass(frozen=True)
class CellTable:
    """The SQL that places a row `r` in a cell `c`, and measures its distance from that cell's centre."""

    table: str | None
    """A row for each cell. None for one unbounded cell, whose centre is written into the statements."""
    distance: Mapping[str, str]
    """For each axis, its term of the squared distance."""
    bounds: Mapping[str, Sequence[str]]
    """For each axis, the conditions that a row inside the cell meets."""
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
        """Store the cells. Cell i holds the points with lower[i] ≤ x < upper[i]."""
        inline = len(centres) == 1 and np.isinf([lower, upper]).all()
        columns = {"cell": [str(cell) for cell in range(len(centres))]}
        distance: dict[str, str] = {}
        bounds: dict[str, list[str]] = {name: [] for name in axes}
        for name, axis in axes.items():
            at, low, high = centres[:, axis.span], lower[:, axis.span], upper[:, axis.span]
            columns[f"at_{name}"] = (
                _category_costs(at, low, high, axis.height) if axis.categorical else _literals(at)
            )
            centre = columns[f"at_{name}"][0] if inline else f"c.at_{name}"
            if axis.categorical:
                distance[name] = f"list_extract({centre}, r.{name} + 1)"
                if np.isfinite([low, high]).any():
                    bounds[name].append(f"{distance[name]} >= 0")
                continue
            distance[name] = f"(r.{name} - {centre}) * (r.{name} - {centre})"
            for side, faces, test in (("from", low, ">="), ("until", high, "<")):
                if np.isfinite(faces).any():
                    columns[f"{side}_{name}"] = _literals(faces)
                    bounds[name].append(f"r.{name} {test} c.{side}_{name}")
        if inline:
            return cls(None, distance, bounds)
        rows = sql.values(list(columns), zip(*columns.values(), strict=True), "c")
        return cls(workspace.keep("cells", f"SELECT * FROM {rows}"), distance, bounds, len(centres))

    @property
    def cell(self) -> str:
        """The expression for the cell's number."""
        return "c.cell" if self.table else "0"

    def joins(self, axes: Sequence[str]) -> list[str]:
        """The JOIN clause, if one is needed, that pairs a row with each cell that these axes allow."""
        on = [bound for name in axes for bound in self.bounds.get(name, ())]
        return [f"JOIN {self.table} AS c ON {' AND '.join(on) or 'TRUE'}"] if self.table else []

    def cost(self, axes: Sequence[str]) -> str:
        """The expression for a row's squared distance from the cell's centre, along these axes."""
        return sql.total([self.distance[name] for name in axes])


def _literals(column: np.ndarray) -> list[str]:
    return [sql.number(value) for value in column.ravel()]


def _category_costs(centres: np.ndarray, lower: np.ndarray, upper: np.ndarray, height: float) -> list[str]:
    """For each cell, an SQL list of each category's squared distance from its centre, and an unknown value's.

    A category is the point with `height` in its own coordinate and 0 in the others. It costs -1 if that
    point lies outside the cell.
    """
    width = centres.shape[1]
    layout = Layout(width, [slice(0, width)], np.full(width, height))
    costs = np.where(layout.admits(lower, upper), layout.costs(centres), -1)
    return [sql.numbers(row) for row in costs]
