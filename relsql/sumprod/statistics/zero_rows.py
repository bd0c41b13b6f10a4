"""Rows of zeros, which have no direction, and the parts into which they split a join.

"Every feature is 0" is a conjunction of one-table conditions, so the rows of zeros are a join like any other.
The remaining rows are not. But they are a disjoint union of joins: those where the first table is not zero,
those where the first is and the second is not, and so on. Each part is measured and drawn from by itself,
so nothing is subtracted or rejected, however many of the rows are zeros.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from relsql.query.spec import Term, joins_of
from relsql.sumprod import sql
from relsql.sumprod.statistics import aggregates, moments
from relsql.sumprod.statistics.moments import JoinMoments, Spread
from relsql.sumprod.weighted_join import WeightedJoin


@dataclass(frozen=True)
class JoinPart:
    """The rows of a join that pass some filters."""

    filters: tuple[Term, ...]
    constants: Mapping[str, float] = field(default_factory=dict)
    """Values that replace those of some numbers in every row."""

    def value(self, name: str, term: Term) -> Term:
        """The term for the number `name` in these rows."""
        return Term(term.table, sql.number(self.constants[name])) if name in self.constants else term


@dataclass(frozen=True)
class ZeroRows:
    """The join rows that meet all of `tests`, each of which reads other tables."""

    tests: tuple[Term, ...]
    rows: int
    filled: bool = False
    """Whether they are given the means, and not dropped."""

    @classmethod
    def find(cls, join: WeightedJoin, is_zero: Sequence[Term]) -> "ZeroRows | None":
        """Count the rows that meet all of these conditions, which are never NULL. None if there are none."""
        by_tables: dict[frozenset[int], list[Term]] = {}
        for term in is_zero:
            by_tables.setdefault(term.tables, []).append(term)
        tests = tuple(map(_all, by_tables.values()))
        rows = aggregates.count(join.where(tests))
        return cls(tests, rows) if rows else None

    def others(self) -> list[JoinPart]:
        """The disjoint parts that hold all the other rows."""
        return [JoinPart((*self.tests[:i], test.wrap("NOT {}"))) for i, test in enumerate(self.tests)]


def measure_parts(
    join: WeightedJoin, parts: Sequence[JoinPart], request: moments.Request
) -> list[tuple[JoinPart, JoinMoments]]:
    """Each part that has rows, with its moments."""
    measured = []
    for part in parts:
        numbers = {name: part.value(name, term) for name, term in request.numbers.items()}
        own = replace(request, numbers=numbers, shifts={**request.shifts, **part.constants})
        if found := moments.measure(join.where(part.filters), own):
            measured.append((part, found))
    return measured


def pooled(name: str, term: Term, parts: Sequence[JoinMoments]) -> Spread | None:
    """One number's spread over all the parts together, or None if it has no value in a row of any weight."""
    having = [part for part in parts if part.mass and part.present[name]]
    if not having:
        return None
    masses = np.array([part.mass * part.present[name] for part in having])
    means, deviations, reaches = np.array(
        [(each.mean, each.deviation, each.reach) for each in (part.spreads[name] for part in having)]
    ).T
    shares = masses / masses.sum()
    mean = means[0] + shares @ (means - means[0])
    deviation = math.sqrt(shares @ (deviations**2 + (means - mean) ** 2))
    return Spread(term, float(mean), deviation, float((reaches + abs(means - mean)).max()))


def _all(terms: Sequence[Term]) -> Term:
    """The conjunction of conditions that read the same tables."""
    return Term(
        terms[0].table,
        f"({sql.balanced([term.sql for term in terms], 'AND', 'TRUE')})",
        joins=joins_of(terms),
        inputs=tuple(dict.fromkeys(each for term in terms for each in term.inputs)),
    )
