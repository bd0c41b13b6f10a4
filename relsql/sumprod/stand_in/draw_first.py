"""A stand-in for a large table and its lookups, from one scan of that table and no exact pass.

Any known rates give valid weights, so rough means and scales from a few rows are enough to set them. The
sample then shows how good those were. Poor ones cost a second scan, and never a wrong answer.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from relsql.errors import DataError
from relsql.query.spec import Feature, Term, table_name
from relsql.rounding import snapped, steady
from relsql.sumprod import scan, sql
from relsql.sumprod.sampling import choose, prefilter
from relsql.sumprod.stand_in.table import StandIn, column, input_features, output_terms
from relsql.sumprod.statistics.summary import JoinSummary, SummaryOptions, summarise
from relsql.sumprod.weighted_join import WeightedJoin

_SHARE_BY_COST = 1 / 4  # of the draws; with more, many more rows would have to be joined to be judged
_SLICES, _SLICE_ROWS = 16, 256  # the pilot reads runs of rows from all over the table, in case it is sorted
_PILOT_ROWS = _SLICES * _SLICE_ROWS
_FEWEST_PILOT_ROWS = 50  # a join that keeps fewer of the pilot's rows is measured exactly
_MOST_KEPT_SHARE = 0.5  # of the table: with more, drawing first saves nothing
_MOST_SURPLUS = 4  # times as many rows as expected, before the pilot counts as far off
_MOST_OVERESTIMATE = 2  # of a deviation; far rows of that feature then still get a quarter of their draws
_MOST_SHORTFALL = 3  # times fewer draws than were asked for are still enough
_LEAST_USABLE_SHARE = 1 / 5  # of the rows: if more have missing values, too few draws are left
_BAD_WEIGHT_DISTANCE = 1e9  # deviations or more, so that a row with a bad weight is sure to be drawn
_CENTRE_STEP = 1 / 64  # of a deviation: a rounded centre is the same on every run
_TINY_DEVIATION = 1e-100  # for a feature that is constant in the pilot, so that any other value is far


@dataclass(frozen=True)
class _Estimate:
    """Rough figures of the join, for each input."""

    rows: float
    mean: np.ndarray
    deviation: np.ndarray


class DrawFirst:
    """Draws the stand-in for a one-node join whose host is large."""

    def __init__(self, join: WeightedJoin, features: Sequence[Feature], weight: Term | None) -> None:
        self._join, self._features, self._root = join, features, join.tree.root
        self._weight = weight
        self._inputs = input_features(join, features, weight)
        self._outputs = output_terms(features, weight)
        self._terms = [*(each.value for each in self._inputs), *self._outputs.values()]

    @staticmethod
    def applies(join: WeightedJoin) -> bool:
        return len(join.tree.members) == 1 and prefilter.applies(join.tree) and not join.tree.deferred

    @staticmethod
    def obstacle(features: Sequence[Feature], options: SummaryOptions) -> str | None:
        """Why draws could miss a row that matters to this fit, as a sentence without its full stop."""
        if options.nulls == "error":
            return "--nulls error has to check every row"
        numbers = [feature.value for feature in features if feature.kind == "number"]
        for term in [*numbers, options.weight]:
            if term and term.inputs:
                return f"Draws could miss extreme values of {term.label}, which reads several tables"
        return None

    def summarise(self, options: SummaryOptions, size: int, rng: np.random.Generator) -> JoinSummary | None:
        """The summary of about `size` draws, or None if the join must be measured exactly after all."""
        estimate = self._pilot(self._nearest_rows) or self._pilot(partial(self._scattered_rows, rng))
        for is_last in (False, True):
            stand_in = self._draw(estimate, size, rng) if estimate else None
            if estimate and stand_in:
                better = self._estimate_from(stand_in)
                too_wide = _is_too_wide(estimate.deviation, better.deviation)
                if stand_in.rows * _MOST_SHORTFALL >= size and not too_wide:
                    return self._summary(stand_in, estimate, options)
                estimate = better
            elif estimate and not is_last:  # too many rows were far, so the pilot's were not typical
                estimate = self._pilot(partial(self._scattered_rows, rng))
        return None

    def _summary(self, stand_in: StandIn, estimate: _Estimate, options: SummaryOptions) -> JoinSummary | None:
        """Summarise the draws, unless they say too little about the rows that will be clustered.

        The rates were set for all rows. Those that are complete and have a weight may be few, or lie so
        much closer together that the rates did not favour their far rows.
        """
        summary, kept = stand_in.summarise(self._features, options)
        complete = summary.rows / (summary.rows + summary.dropped)
        if min([complete, *(1 - share for share in summary.missing.values())]) < _LEAST_USABLE_SHARE:
            return None
        assumed = dict(zip((each.raw for each in self._inputs), estimate.deviation, strict=True))
        for feature in self._features:
            spread = summary.moments.spreads.get(feature.name)
            if spread and _is_too_wide(assumed[feature.clustered], spread.deviation):
                return None
        return replace(summary, rows_stderr=self._count_error(stand_in, kept))

    def _nearest_rows(self) -> WeightedJoin:
        """The pilot's rows, found without a scan: runs from all over the table, or else its first rows."""
        join, root, identity = self._join, self._root, self._join.row_id(self._root)
        if join.tree.query.tables[root].seekable:
            starts = np.linspace(0, join.tree.sizes[root] - _SLICE_ROWS, _SLICES).astype(int)
            runs = [f"{identity.sql} BETWEEN {start} AND {start + _SLICE_ROWS - 1}" for start in starts]
            return join.restricted(root, self._terms, Term(root, f"({' OR '.join(runs)})"))
        # A LIMIT stops early, but need not give the same rows on every run. The condition does.
        limited = join.restricted(root, self._terms, limit=_PILOT_ROWS)
        beyond = scan.scan(
            limited.tree.query, root, {}, [limited.row_id(root).wrap(f"{{}} >= {_PILOT_ROWS}")]
        )
        if not join.workspace.exceeds(beyond, 0):
            return limited
        return join.restricted(root, self._terms, identity.wrap(f"{{}} < {_PILOT_ROWS}"))

    def _scattered_rows(self, rng: np.random.Generator) -> WeightedJoin:
        """The rows for a uniform pilot, which take a scan."""
        share = Term(self._root, sql.number(_PILOT_ROWS / self._join.tree.sizes[self._root]))
        return prefilter.survivors(self._join, share, choose.salts(rng, 1)[0], self._terms)

    def _pilot(self, rows: Callable[[], WeightedJoin]) -> _Estimate | None:
        """Rough figures from the pilot that `rows` gives, or None if too few of its rows are in the join."""
        with self._join.workspace.scope():
            try:
                summary = summarise(rows(), self._inputs, SummaryOptions(), explain_empty=False)
            except DataError:  # the exact pass will say what is wrong, if it is wrong with all rows
                return None
        if summary.rows < _FEWEST_PILOT_ROWS:
            return None
        mean, deviation, _, _ = summary.coordinates()
        return _Estimate(summary.rows / _PILOT_ROWS * self._join.tree.sizes[self._root], mean, deviation)

    def _draw(self, estimate: _Estimate, size: int, rng: np.random.Generator) -> StandIn | None:
        """Scan, join and thin. None if too many rows would have to be joined."""
        workspace, table_rows = self._join.workspace, self._join.tree.sizes[self._root]
        parts = self._parts(estimate)
        mean_cost = max(int(np.count_nonzero(estimate.deviation)), 1)
        base, slope = steady(
            np.array([1 - _SHARE_BY_COST, _SHARE_BY_COST / mean_cost]) * size / estimate.rows
        )
        if base > _MOST_KEPT_SHARE:
            return None
        salt = choose.salts(rng, 2)
        with workspace.scope():
            ceiling = prefilter.ceiling(self._join, parts, 0.0, mean_cost, base, slope)
            most = int(_MOST_SURPLUS * ceiling.typical * table_rows)
            kept = prefilter.survivors(self._join, ceiling.term, salt[0], self._terms, most)
            if kept.tree.sizes[self._root] >= most:
                return None
            values = {f"cost{position}": part.cost for position, part in enumerate(parts)}
            inputs = {f"x{position}": each.value for position, each in enumerate(self._inputs)}
            thinned = sql.render(
                "draws/thin",
                rows=kept.rows(self._root, values | inputs | self._outputs),
                costs=list(values),
                columns=[*inputs, *self._outputs],
                base=base,
                slope=slope,
                salts=salt,
            )
            table = workspace.keep("stand_in", thinned, lasting=True)
        rows = workspace.count(f"SELECT * FROM {table}")
        return StandIn(workspace, table, rows) if rows else None

    def _parts(self, estimate: _Estimate) -> list[prefilter.CostPart]:
        """Each input's distance from its estimated mean, in estimated deviations."""
        means = snapped(estimate.mean, _CENTRE_STEP * estimate.deviation)
        deviations = steady(np.maximum(estimate.deviation, _TINY_DEVIATION))
        parts = []
        for each, mean, deviation in zip(self._inputs, means, deviations, strict=True):
            value = each.raw
            if value == self._weight:
                far = sql.number(mean + _BAD_WEIGHT_DISTANCE * (abs(mean) + deviation))
                value = value.wrap(f"CASE WHEN isfinite({{}}) AND {{}} >= 0 THEN {{}} ELSE {far} END")
            parts.append(prefilter.CostPart(value, mean, 1 / deviation, deviation, math.inf))
        return parts

    def _estimate_from(self, stand_in: StandIn) -> _Estimate:
        stored = [replace(each, value=column(f"x{position}")) for position, each in enumerate(self._inputs)]
        summary = summarise(stand_in.join, stored, SummaryOptions())
        mean, deviation, _, _ = summary.coordinates()
        return _Estimate(summary.rows, mean, deviation)

    def _count_error(self, stand_in: StandIn, kept: str) -> float:
        """The standard error of the number of rows that meet the condition `kept`."""
        variance = "sum(importance * (importance - 1))"
        statement = sql.select({"variance": variance}, f"{stand_in.table} AS {table_name(0)}", filters=[kept])
        return max(math.sqrt(stand_in.workspace.scalar(statement)), 1.0)


def _is_too_wide(assumed: np.ndarray | float, found: np.ndarray | float) -> bool:
    """Whether any deviation that set the rates is far above the one that the draws show."""
    return bool(np.any(assumed > _MOST_OVERESTIMATE * np.maximum(found, _TINY_DEVIATION)))
