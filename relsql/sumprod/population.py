"""The join as weighted points in scaled population: all that the clustering layer sees of it."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from relsql.query.spec import Term
from relsql.rounding import snapped, steady
from relsql.sumprod import sql
from relsql.sumprod.cells import Axis, CellTable, Cost
from relsql.sumprod.passing import MessagePass
from relsql.sumprod.sampling import draws
from relsql.sumprod.sampling.listing import listed
from relsql.sumprod.semirings import Semiring
from relsql.sumprod.sketch import Sketch
from relsql.sumprod.statistics import categories
from relsql.sumprod.statistics.summary import JoinSummary

Box = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Centres, lower faces and upper faces, with a row for each box."""


class JoinPopulation:
    def __init__(
        self,
        survey: JoinSummary,
        std: np.ndarray,
        payload: Mapping[str, Term] | None = None,
        exact: bool = False,
    ) -> None:
        """`payload` comes along with draws. Unless `exact`, the scale is rounded; see `correction`."""
        self.survey, self.join, self.payload = survey, survey.join, dict(payload or {})
        self.rows, self.mass = survey.rows, survey.measured.mass
        mean, deviation, reach, numeric = survey.coordinates()
        self._scale = 1 / std if exact else steady(1 / std)
        self.correction = 1 / std / self._scale
        # Only a feature far from zero is shifted, so that shifting loses no digits.
        self._origin = np.where(numeric, snapped(mean, 1024 * deviation), 0.0)
        self.mean = self.embed(mean)
        self.variance = (deviation * self._scale) ** 2
        self._middle = snapped(self.mean, np.sqrt(self.variance) / 4096)
        self._farthest = float(((reach * self._scale + abs(self.mean - self._middle)) ** 2).sum())
        self._farthest += 2 * len(survey.categories)
        self._axes = dict(self._make_axes())
        self._values = {name: axis.term for name, axis in self._axes.items()}

    def embed(self, points: np.ndarray) -> np.ndarray:
        return (points - self._origin) * self._scale

    def restore(self, points: np.ndarray) -> np.ndarray:
        return points / self._scale + self._origin

    def representable(self, points: np.ndarray) -> np.ndarray:
        return np.where(self._origin == 0, points, self.embed(self.restore(points)))

    def listing(self) -> tuple[np.ndarray, np.ndarray]:
        """Every row and its weight, for a join that is no larger than a sample would be."""
        with self.join.workspace.scope():
            columns = self.join.workspace.arrays(listed(MessagePass(self.join, Semiring()), self._values))
        points = self._points(columns)
        return points, np.prod(
            [np.ones(len(points)), *(columns[w] for w in self.join.weight_columns)], axis=0
        )

    @contextmanager
    def propose(self, cells: Box | None) -> Iterator["Proposal"]:
        """None is one box about the mean, whose totals are known without a pass over the root."""
        workspace = self.join.workspace
        with workspace.scope():
            centres, lower, upper = cells or _unbounded(self._middle[None, :])
            table = CellTable.of(workspace, self._axes, centres, lower, upper)
            run = MessagePass(self.join, Cost(self._values, cells=table), cells=table)
            mass, cost = np.zeros((2, len(centres)))
            if cells is None:
                mass[0], cost[0] = self.mass, self.mass * self.variance.sum()
            else:
                totals = workspace.arrays(run.result())
                found = totals.get("cell", [0])
                mass[found], cost[found] = totals["n"], totals["n"] * totals["cost"]
            yield Proposal(self, run, centres, mass, cost, np.inf if cells else self._farthest)

    @contextmanager
    def sketch(
        self, centres: np.ndarray, delta: float, by: Mapping[str, Term] | None = None, drawable: bool = True
    ) -> Iterator["Balls"]:
        with self.join.workspace.scope():
            table = CellTable.of(self.join.workspace, self._axes, *_unbounded(centres))
            shown = {**self._values, **self.payload} if drawable else None
            yield Balls(self, Sketch(self.join, self._values, table, delta, self.rows, by, shown))

    def _points(self, columns: Mapping[str, np.ndarray]) -> np.ndarray:
        points = np.zeros((len(columns["x0"]), len(self.mean)))
        for name, axis in self._axes.items():
            if axis.categorical:
                known = np.flatnonzero(columns[name] < axis.span.stop - axis.span.start)
                points[known, axis.span.start + columns[name][known]] = 1
            else:
                points[:, axis.span.start] = columns[name]
        return points

    def _make_axes(self) -> Iterator[tuple[str, Axis]]:
        start = 0
        for position, feature in enumerate(self.survey.features):
            if levels := list(self.survey.categories.get(feature.name, ())):
                term = categories.coded(feature.value, levels, position)
            else:
                origin, scale = self._origin[start], self._scale[start]
                term = self.survey.measured.spreads[feature.name].term
                term = term.wrap(f"({{}} - {sql.number(origin)})") if origin else term
                term = term.wrap(f"{{}} * {sql.number(scale)}") if scale != 1 else term
            stop = start + (len(levels) or 1)
            yield f"x{position}", Axis(term, slice(start, stop), bool(levels))
            start = stop


@dataclass(frozen=True)
class Proposal:
    """Disjoint boxes, each with its rows' total weight and their total squared distance from its centre."""

    population: JoinPopulation
    run: MessagePass
    centres: np.ndarray
    mass: np.ndarray
    cost: np.ndarray
    farthest: float

    def draw(
        self, base: np.ndarray, slope: float, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
        population, workspace = self.population, self.population.join.workspace
        ceiling = (
            1.001 * population.survey.measured.peak * (base[0] + slope * self.farthest)
            if self.farthest < np.inf
            else 1.0
        )
        with workspace.scope():
            parts = draws.poisson(
                self.run, {**population._values, **population.payload}, rng, base.tolist(), slope, ceiling
            )
            columns = draws.fetch(workspace, parts)
        return (
            population._points(columns),
            columns["cell"].astype(np.intp),
            {name: columns[name] for name in population.payload},
        )


@dataclass(frozen=True)
class Balls:
    """The distances of the join's rows from some centres."""

    population: JoinPopulation
    sketch: Sketch

    @property
    def work(self) -> int:
        return self.sketch.items

    def entries(self) -> dict[str, np.ndarray]:
        return self.sketch.entries()

    def draw(
        self, centres: np.ndarray, radii: np.ndarray, size: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
        columns = self.sketch.draw(centres, radii, size, rng)
        payload = {name: columns[name] for name in self.population.payload}
        return self.population._points(columns), columns["ball"].astype(np.intp), payload


def _unbounded(centres: np.ndarray) -> Box:
    return centres, np.full(centres.shape, -np.inf), np.full(centres.shape, np.inf)
