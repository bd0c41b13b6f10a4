"""The join as weighted points in scaled coordinates, which is all that the clustering layer sees of it.

The classes here implement the protocols of `relsql.clustering.population`, which documents their methods.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass
from functools import partial

import numpy as np

from relsql.points import Layout, Points
from relsql.query.spec import Term
from relsql.rounding import snapped, steady
from relsql.sumprod import semirings, sql
from relsql.sumprod.cells import Axis, CellTable
from relsql.sumprod.passing import MessagePass
from relsql.sumprod.sampling import draws, prefilter
from relsql.sumprod.sampling.listing import listed
from relsql.sumprod.sketch import Sketch
from relsql.sumprod.statistics import categories
from relsql.sumprod.statistics.summary import JoinSummary
from relsql.sumprod.statistics.zero_rows import JoinPart

Cells = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Centres, lower faces and upper faces, with a row for each cell."""

# The origin is a multiple of about this many deviations. So it is 0 for most features, and subtracting it
# from the others loses no digits.
_ORIGIN_STEP = 1024
# The first cell's centre is the mean, to within this share of a deviation, so that its last bits never vary.
_CENTRE_STEP = 1 / 4096
_FARTHEST_CATEGORY = 2.001  # no two mixtures of categories are further apart, squared, even when rounded
_CEILING_MARGIN = 1.001  # for rounding error in the bound on a row's rate
# A marker lies this far into a step of this many deviations: too little to matter, and at no round number.
_MARKER_STEP, _MARKER_OFFSET = 2.0**-20, np.pi / 4
# A feature of weight 0 is scaled to this share of the narrowest other one. That is below a double's last bit,
# so it changes no distance, yet its means are computed along with the others.
_NEGLIGIBLE = 2.0**-60


class JoinPopulation:
    """The rows that `summary` describes, each feature divided by `std`.

    `payload` holds further columns for draws to return. The scale is rounded to 20 bits, so that it does not
    vary from run to run, unless `exact`. `correction` undoes that rounding. Coordinates are measured from
    a round number near the mean if `centred`, and otherwise from 0.

    A coordinate whose `std` is infinite has a `correction` of 0. It can be restored from a point, unless
    the scale is `exact` or there is a payload, when it is 0 in every point.
    """

    def __init__(
        self,
        summary: JoinSummary,
        std: np.ndarray,
        payload: Mapping[str, Term] | None = None,
        exact: bool = False,
        centred: bool = True,
    ) -> None:
        self.summary, self.join, self.payload = summary, summary.join, dict(payload or {})
        self.rows, self.mass = summary.rows, summary.moments.mass
        self.rows_stderr = summary.rows_stderr
        mean, deviation, _, numeric = summary.coordinates()
        self._scale = 1 / std if exact else steady(1 / std)
        weightless = np.isinf(std)
        self.correction = 1 / std / np.where(weightless, 1.0, self._scale)
        if not (exact or payload):
            extent = np.where(numeric, deviation if centred else np.hypot(mean, deviation), 1.0)
            self._scale = np.where(weightless, _negligible_scale(extent, self._scale), self._scale)
        self._origin = np.where(numeric & centred, snapped(mean, _ORIGIN_STEP * deviation), 0.0)
        self._apply_scale()

    def _apply_scale(self) -> None:
        """Express the summary's figures and terms in scaled coordinates."""
        mean, deviation, reach, numeric = self.summary.coordinates()
        self.mean = self.embed(mean)
        self.variance = (deviation * self._scale) ** 2
        self._middle = snapped(self.mean, np.sqrt(self.variance) * _CENTRE_STEP)
        self._most = np.where(numeric, (reach * self._scale + abs(self.mean - self._middle)) ** 2, 0.0)
        self._axes = dict(self._make_axes(JoinPart(())))
        self._values = _terms(self._axes)
        texts = [axis for axis in self._axes.values() if axis.categorical]
        self.layout = Layout(len(mean), [axis.span for axis in texts], self._scale)
        self._farthest_texts = _FARTHEST_CATEGORY * sum(axis.height**2 for axis in texts)
        self._farthest = float(self._most.sum()) + self._farthest_texts

    @property
    def markers(self) -> np.ndarray:
        summary, markers = self.summary, np.full(len(self.mean), np.nan)
        for feature, axis in zip(summary.features, self._axes.values(), strict=True):
            if feature.name in summary.missing or any(
                feature.name in part.constants for part in summary.parts
            ):
                markers[axis.span] = summary.fills.get(feature.name, np.nan)
        return self.embed(markers)

    def rescaled(self, factors: np.ndarray, fills: np.ndarray | None) -> "JoinPopulation":
        view = copy(self)
        if fills is not None:
            step = steady(np.sqrt(self.variance) / factors) * _MARKER_STEP
            values = self.restore(snapped(fills, step) + step * _MARKER_OFFSET)
            starts = zip(
                self.summary.features, (axis.span.start for axis in self._axes.values()), strict=True
            )
            view.summary = self.summary.with_fills(
                {each.name: float(values[start]) for each, start in starts}
            )
        view._scale = self._scale * factors
        view._apply_scale()
        return view

    def embed(self, points: np.ndarray) -> np.ndarray:
        """Points in the user's units, as scaled coordinates."""
        return (points - self._origin) * self._scale

    def restore(self, points: np.ndarray) -> np.ndarray:
        """Points in scaled coordinates, in the user's units."""
        return points / self._scale + self._origin

    def restore_rows(self, rows: Points) -> Points:
        """Fetched rows, in the user's units."""
        numbers = rows.scaled(1 / self._scale, self._origin).numbers
        return Points(numbers, rows.codes, Layout(self.layout.width, self.layout.spans))

    def representable(self, points: np.ndarray) -> np.ndarray:
        return np.where(self._origin == 0, points, self.embed(self.restore(points)))

    def listing(self, most: int | None = None) -> tuple[Points, np.ndarray]:
        with self.join.workspace.scope():
            if self.rows_stderr is None:
                statement = listed(MessagePass(self.join), self._values)
            else:  # the rows are draws, whose identities are random
                statement = f"{self.join.rows(self.join.tree.root, self._values)}\nORDER BY id ASC"
            columns = self.join.workspace.arrays(f"{statement}\nLIMIT {most}" if most else statement)
        points = self.points(columns)
        factors = [columns[name] for name in self.join.weight_columns]
        return points, np.prod([np.ones(len(points)), *factors], axis=0)

    @contextmanager
    def propose(self, cells: Cells | None) -> Iterator["Proposal"]:
        workspace = self.join.workspace
        with workspace.scope():
            centres, lower, upper = cells or _unbounded(self._middle[None, :])
            table = CellTable.of(workspace, self._axes, centres, lower, upper)
            messages = MessagePass(self.join, semirings.cell_cost(self._values), cells=table)
            mass, cost = np.zeros((2, len(centres)))
            if cells is None:  # the cost about the mean is the variance, which needs no pass over the root
                mass[0], cost[0] = self.mass, self.mass * self.variance.sum()
            else:
                totals = workspace.arrays(messages.result())
                filled = totals.get("cell", [0])
                mass[filled], cost[filled] = totals["n"], totals["n"] * totals["cost"]
            yield Proposal(self, messages, centres, mass, cost, np.inf if cells else self._farthest)

    @contextmanager
    def sketch(
        self, centres: np.ndarray, delta: float, by: Mapping[str, Term] | None = None, drawable: bool = True
    ) -> Iterator["Balls"]:
        """Sketch the distances from `centres`.

        `by` gives a histogram for each group. A sketch that is not `drawable` can only count.
        """
        with self.join.workspace.scope():
            table = CellTable.of(self.join.workspace, self._axes, *_unbounded(centres))
            columns = {**self._values, **self.payload} if drawable else None
            sketch = Sketch(
                self.join, self._values, table, delta=delta, rows=self.rows, by=by, columns=columns
            )
            yield Balls(self, sketch)

    def of_part(self, part: JoinPart) -> "JoinPopulation":
        """A view, in the same coordinates, that lists and draws only one of the summary's parts."""
        view = JoinPopulation.__new__(JoinPopulation)  # a copy of a subclass would list every part
        vars(view).update(vars(self))
        view.join, view._axes = self.join.where(part.filters), dict(self._make_axes(part))
        view._values = _terms(view._axes)
        return view

    def points(self, columns: Mapping[str, np.ndarray]) -> Points:
        """Fetched columns as points."""
        size = len(columns["x0"])
        numbers = [columns[name] for name, axis in self._axes.items() if not axis.categorical]
        positions = [columns[name] for name, axis in self._axes.items() if axis.categorical]
        codes = np.array(positions, dtype=np.intp).reshape(len(positions), size)
        codes += self.layout.first_codes[:, None]
        return Points(np.array(numbers, dtype=float).reshape(len(numbers), size), codes, self.layout)

    def ceiling(self, base: float, slope: float) -> prefilter.Ceiling:
        """A bound on the rate of each row of the root, when there is one cell, about the mean."""
        starts = {axis.span.start: axis.term for axis in self._axes.values() if not axis.categorical}
        deviation = np.sqrt(self.variance)
        parts = [
            prefilter.CostPart(term, self._middle[i], 1.0, deviation[i], self._most[i])
            for i, term in starts.items()
        ]
        peak, mean_cost = _CEILING_MARGIN * self.summary.moments.peak, float(self.variance.sum())
        return prefilter.ceiling(self.join, parts, self._farthest_texts, mean_cost, peak * base, peak * slope)

    def _make_axes(self, part: JoinPart) -> Iterator[tuple[str, Axis]]:
        """Each feature's column name, and its axis in scaled coordinates for the rows of `part`."""
        start = 0
        for position, feature in enumerate(self.summary.features):
            if levels := list(self.summary.categories.get(feature.name, ())):
                term = categories.coded(feature.value, levels, position)
            else:
                origin, scale = self._origin[start], self._scale[start]
                term = part.value(feature.name, self.summary.moments.spreads[feature.name].term)
                term = term.wrap(f"({{}} - {sql.number(origin)})") if origin else term
                term = term.wrap(f"{{}} * {sql.number(scale)}") if scale != 1 else term
            stop = start + (len(levels) or 1)
            yield f"x{position}", Axis(term, slice(start, stop), bool(levels), float(self._scale[start]))
            start = stop


@dataclass(frozen=True)
class Proposal:
    """Disjoint cells, each with its rows' total weight and their total squared distance from its centre."""

    population: JoinPopulation
    messages: MessagePass
    centres: np.ndarray
    mass: np.ndarray
    cost: np.ndarray
    farthest: float

    def rate(self, base: np.ndarray, slope: float) -> draws.Rate:
        """The rate of draws, with a ceiling on it if the farthest row is known."""
        ceiling = partial(self.population.ceiling, base[0], slope) if self.farthest < np.inf else None
        return draws.Rate(base.tolist(), slope, ceiling)

    def draw(
        self, base: np.ndarray, slope: float, rng: np.random.Generator
    ) -> tuple[Points, np.ndarray, dict[str, np.ndarray]]:
        population, workspace = self.population, self.population.join.workspace
        rate = self.rate(base, slope)
        with workspace.scope():
            parts = draws.poisson(self.messages, {**population._values, **population.payload}, rate, rng)
            columns = draws.fetch(workspace, parts)
        payload = {name: columns[name] for name in population.payload}
        return population.points(columns), columns["cell"].astype(np.intp), payload


@dataclass(frozen=True)
class Balls:
    """A sketch of the distances from some centres, whose draws come back as points."""

    population: JoinPopulation
    sketch: Sketch

    @property
    def work(self) -> int:
        return self.sketch.items

    def entries(self) -> dict[str, np.ndarray]:
        return self.sketch.entries()

    def draw(
        self, centres: np.ndarray, radii: np.ndarray, size: int, rng: np.random.Generator
    ) -> tuple[Points, np.ndarray, dict[str, np.ndarray]]:
        columns = self.sketch.draw(centres, radii, size, rng)
        payload = {name: columns[name] for name in self.population.payload}
        return self.population.points(columns), columns["ball"].astype(np.intp), payload


def _terms(axes: Mapping[str, Axis]) -> dict[str, Term]:
    return {name: axis.term for name, axis in axes.items()}


def _negligible_scale(extent: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """For each coordinate, a scale at which its `extent` is nothing beside that of any scaled coordinate."""
    scaled = extent * scale
    narrowest = min(scaled[scaled > 0], default=1.0)
    return np.ldexp(_NEGLIGIBLE, np.frexp(steady(narrowest))[1] - np.frexp(steady(extent))[1])


def _unbounded(centres: np.ndarray) -> Cells:
    return centres, np.full(centres.shape, -np.inf), np.full(centres.shape, np.inf)
