"""Means and variances over the join. They are summed about a typical value, since raw squares cancel."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from relsql.errors import DataError
from relsql.query.spec import Term
from relsql.sumprod import scan, semirings, sql
from relsql.sumprod.statistics import aggregates
from relsql.sumprod.weighted_join import WeightedJoin

_PILOT_ROWS = 512  # of each table, to find a typical value
# If the mean is off the shift by this many variances, squared, computing the variance loses three digits.
_MOST_OFFSET = 1e3
_MOST_PASSES = 5  # each gains about 13 digits of the mean


@dataclass(frozen=True)
class Spread:
    """The distribution of one numeric feature over the join."""

    term: Term
    mean: float
    deviation: float
    reach: float
    """No row is further than this from the mean."""


@dataclass(frozen=True)
class JoinMoments:
    """The result of semirings/moments.sql over the whole join."""

    mass: float
    """The total weight of the rows."""
    peak: float
    """The greatest weight of the join rows that share one row of the root."""
    found_at_root: int
    """How many rows of the root are in the join."""
    spreads: Mapping[str, Spread]

    @property
    def finite(self) -> bool:
        return all(math.isfinite(spread.deviation) for spread in self.spreads.values())


def pilot(join: WeightedJoin, numbers: Mapping[str, Term]) -> tuple[dict[str, float], bool]:
    """Each feature's median in its table's first rows, and whether those rows have no missing value.

    A multi-table feature gets 0.
    """
    shifts: dict[str, float] = {}
    clean = True
    for tables in {term.tables for term in numbers.values()}:
        names = [name for name, term in numbers.items() if term.tables == tables]
        terms = {f"x{i}": numbers[name] for i, name in enumerate(names)}
        if len(tables) > 1:  # reading even a few rows would take a whole hash join
            shifts |= dict.fromkeys(names, 0.0)
            continue
        rows = scan.scan(join.tree.query, min(tables), terms)
        columns = join.workspace.arrays(f"{rows}\nLIMIT {_PILOT_ROWS}").values()
        for name, column in zip(names, columns, strict=True):
            present = np.sort(column[np.isfinite(column) & ~getattr(column, "mask", np.False_)])
            shifts[name] = float(present[len(present) // 2]) if len(present) else 0.0
            clean &= len(present) == len(column)
    return shifts, clean


def measure(
    join: WeightedJoin, numbers: Mapping[str, Term], shifts: Mapping[str, float], skipping: bool = False
) -> JoinMoments | None:
    """The mean and spread of each of `numbers`, or None if the join has no rows.

    `shifts` holds a typical value of each, and the pass is repeated if one turns out not to be typical of
    the join. A missing value makes its feature's figures NaN, unless `skipping` leaves it out.
    """
    shift = np.array([shifts[name] for name in numbers])
    for _ in range(_MOST_PASSES):
        if not (
            totals := aggregates.evaluate(join, semirings.moments(_deviations(numbers, shift, skipping)))
        ):
            return None
        offset, square, top = (
            np.array([totals[f"{part}_x{i}"] for i in range(len(shift))])
            for part in ("mean", "square", "top")
        )
        present = np.array([totals.get(f"mean_has{i}", 1.0) for i in range(len(shift))])
        with np.errstate(all="ignore"):
            offset, square = offset / present, square / present
            variance, mean = np.maximum(square - offset**2, 0), shift + offset
            accurate = (offset**2 <= _MOST_OFFSET * variance) | (mean == shift)
            if accurate.all() or not np.isfinite(variance).all():
                break
        shift = mean
    spreads = {
        name: Spread(term, float(mean[i]), math.sqrt(variance[i]), math.sqrt(top[i]) + abs(float(offset[i])))
        for i, (name, term) in enumerate(numbers.items())
    }
    return JoinMoments(totals["n"], totals["peak"], int(totals["found"]), spreads)


def present_means(
    join: WeightedJoin, numbers: Mapping[str, Term], shifts: Mapping[str, float]
) -> dict[str, float]:
    """Each feature's mean over the join rows that have it. Raises `DataError` if no row has one.

    `shifts` holds a typical value of each feature, which is subtracted for precision.
    """
    found = measure(join, numbers, shifts, skipping=True)
    means = {name: found.spreads[name].mean if found else math.nan for name in numbers}
    if absent := [name for name, mean in means.items() if not math.isfinite(mean)]:
        raise DataError(
            f'"{absent[0]}" is missing in every row, so it has no mean. Leave it out of the query.'
        )
    return means


def _deviations(numbers: Mapping[str, Term], shift: np.ndarray, skipping: bool) -> dict[str, Term]:
    """Each number less its shift. With `skipping`, a missing one is 0, and a 0/1 flag `has` tells which."""
    values = {}
    for i, term in enumerate(numbers.values()):
        deviation = f"{{}} - {sql.number(shift[i])}"
        if skipping:
            values[f"x{i}"] = term.wrap(f"CASE WHEN isfinite({{}}) THEN {deviation} ELSE 0e0 END")
            values[f"has{i}"] = term.wrap("CASE WHEN isfinite({}) THEN 1e0 ELSE 0e0 END")
        else:
            values[f"x{i}"] = term.wrap(f"({deviation})")
    return values
