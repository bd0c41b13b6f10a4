"""One pass over the join for its size, its missing values, and each number's mean and variance."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from relsql.query.spec import Term
from relsql.sumprod import semirings, sql
from relsql.sumprod.passing import MessagePass
from relsql.sumprod.statistics import aggregates
from relsql.sumprod.weighted_join import WeightedJoin

LARGEST_VALUE = 1e120  # the squares of larger values, times a large weight, would overflow
# A squared gap between the mean and the shift of this many variances costs the variance three digits.
_MOST_OFFSET = 1e3
_MOST_PASSES = 5  # each gains about 13 digits of the mean
_MOST_GROUPS = 50_000  # combinations of categories that one pass may return


@dataclass(frozen=True)
class Spread:
    """The distribution of one numeric feature over the join."""

    term: Term
    mean: float
    deviation: float
    reach: float
    """No row is further than this from the mean."""


@dataclass(frozen=True)
class Request:
    """What a pass is to measure."""

    numbers: Mapping[str, Term]
    shifts: Mapping[str, float]
    """A typical value of each number, which is subtracted for precision."""
    weights: Sequence[Term] = ()
    dropping: bool = True
    """Whether to leave out a row that lacks a number. If not, each number is measured where it is present."""
    texts: Mapping[str, Term] = field(default_factory=dict)
    """Terms of the root, for which to find the weight of each value."""


@dataclass(frozen=True)
class JoinMoments:
    """The result of semirings/moments.sql over the whole join. Its counts are in floating point."""

    whole: float
    """The join's rows."""
    kept: float
    """The rows that were not left out for a missing value."""
    mass: float
    """The total weight of those."""
    peak: float
    """The greatest weight of the join rows that share one row of the root."""
    found_at_root: int
    """How many rows of the root are in the join."""
    bad_weights: float
    """The number of rows whose weight is negative or missing."""
    has_extremes: bool
    """Whether some value that counts as missing may be infinite or huge."""
    missing: Mapping[str, float]
    """For each number that some rows lack, their share of the whole join."""
    present: Mapping[str, float]
    """For each number, the share of the mass in which it was measured."""
    spreads: Mapping[str, Spread]
    texts: Mapping[str, dict[str | None, float]]
    """For each text that was asked for, the weight of each value. Empty if there were too many."""


def measure(join: WeightedJoin, request: Request) -> JoinMoments | None:
    """Run the pass, or return None if the join has no rows.

    It is repeated if a shift turns out not to be typical of the join.
    """
    shift = np.array([request.shifts[name] for name in request.numbers])
    texts = request.texts
    for _ in range(_MOST_PASSES):
        groups = _run(join, request, shift, texts)
        if len(groups["n"]) > _MOST_GROUPS:
            groups = _run(join, request, shift, texts := {})
        if not len(groups["n"]):
            return None
        aggregates.check_countable(max(groups["n"].sum(), groups["whole"].sum()))
        offset, square, present = (
            _mean(groups, part, "n", len(shift)) for part in ("mean", "square", "present")
        )
        with np.errstate(all="ignore"):
            offset, square = offset / present, square / present
            variance, mean = np.maximum(square - offset**2, 0), shift + offset
            accurate = (offset**2 <= _MOST_OFFSET * variance) | (mean == shift) | ~np.isfinite(variance)
        if accurate.all():
            break
        shift = np.where(accurate, shift, mean)
    reaches = [math.sqrt(groups[f"top_x{i}"].max()) + abs(each) for i, each in enumerate(offset.tolist())]
    names, whole = list(request.numbers), float(groups["whole"].sum())
    missing = _mean(groups, "missing", "whole", len(shift))
    return JoinMoments(
        whole=whole,
        kept=float(groups["kept"].sum()),
        mass=float(groups["n"].sum()),
        peak=float(groups["peak"].max()),
        found_at_root=int(groups["found"].sum()),
        bad_weights=float(groups["bad"] @ groups["whole"]) if request.weights else 0.0,
        has_extremes=bool(groups["extreme"].any()),
        missing={name: share for name, share in zip(names, missing.tolist(), strict=True) if share > 0},
        present=dict(zip(names, present.tolist(), strict=True)),
        spreads={
            name: Spread(term, float(mean[i]), math.sqrt(variance[i]), reaches[i])
            for i, (name, term) in enumerate(request.numbers.items())
        },
        texts={name: _weights_by_value(groups[f"g{i}"], groups["n"]) for i, name in enumerate(texts)},
    )


def _run(
    join: WeightedJoin, request: Request, shift: np.ndarray, texts: Mapping[str, Term]
) -> dict[str, np.ndarray]:
    """The semiring's columns for each combination of the texts' values, with 0 for a NULL number."""
    numbers = {
        f"x{i}": term.wrap(f"({{}} - {sql.number(shift[i])})")
        for i, term in enumerate(request.numbers.values())
    }
    weights = {f"u{i}": term for i, term in enumerate(request.weights)}
    by = {f"g{i}": term for i, term in enumerate(texts.values())}
    semiring = semirings.moments(numbers, weights, request.dropping, LARGEST_VALUE)
    with join.workspace.scope():
        result = MessagePass(join, semiring, by=by).result()
        columns = join.workspace.arrays(f"{result}\nLIMIT {_MOST_GROUPS + 1}")
    return {name: column if name in by else np.ma.filled(column, 0) for name, column in columns.items()}


def _mean(groups: Mapping[str, np.ndarray], part: str, weight: str, count: int) -> np.ndarray:
    """For each of `count` numbers, the weighted mean over the groups of its column `part`, or 1 if none."""
    with np.errstate(all="ignore"):
        shares = groups[weight] / groups[weight].sum()
        return np.array(
            [shares @ groups[name] if (name := f"{part}_x{i}") in groups else 1.0 for i in range(count)]
        )


def _weights_by_value(values: np.ndarray, weights: np.ndarray) -> dict[str | None, float]:
    totals: dict[str | None, float] = {}
    for value, weight in zip(values.tolist(), weights.tolist(), strict=True):
        if weight > 0:
            totals[value] = totals.get(value, 0.0) + weight
    return totals
