"""Look at the first rows of the tables, to make the pass over all of them precise and cheap."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from relsql import limits
from relsql.query.spec import Term
from relsql.sumprod import scan
from relsql.sumprod.weighted_join import WeightedJoin

_TABLE_ROWS = 512  # of each table, for a typical value of its numbers
_JOINED_ROWS = 4_096  # of the root, to see the common values of each text
_MOST_COMBINATIONS = 10_000  # of the texts' values, as the first rows suggest, that one pass may group by
_GUESSED_VALUES = 100  # of a text that reads several tables, and so is not seen: one pass can group by two


@dataclass(frozen=True)
class Pilot:
    """What the first rows show."""

    shifts: Mapping[str, float]
    """A typical value of each number."""
    distinct: Mapping[str, int]
    """How many values each text had."""
    seen: Mapping[str, Counter[str | None]] = field(default_factory=dict)
    """For each text, values that are sure to be in the join, with their counts. Only for a large star."""

    def groupable(self, names: Sequence[str]) -> list[str]:
        """As many of these texts as one pass can group by, without getting too many groups."""
        chosen, combinations = [], 1.0
        for name in sorted(names, key=self.distinct.__getitem__):
            # Values that were seen are grouped as one. The others are about as many as were seen just once.
            seen = self.seen.get(name)
            combinations *= 1 + sum(count == 1 for count in seen.values()) if seen else self.distinct[name]
            if combinations <= _MOST_COMBINATIONS and self.distinct[name] <= limits.CATEGORIES:
                chosen.append(name)
        return chosen


def of_tables(join: WeightedJoin, numbers: Mapping[str, Term], texts: Mapping[str, Term]) -> Pilot:
    """Read the first rows of each table. A multi-table term is not evaluated, since that takes a join."""
    terms = {**numbers, **texts}
    columns: dict[str, np.ndarray] = {}
    for table in {term.table for term in terms.values() if not term.inputs}:
        own = {name: term for name, term in terms.items() if term.table == table and not term.inputs}
        rows = scan.scan(join.tree.query, table, _numbered(own))
        columns |= zip(own, join.workspace.arrays(f"{rows}\nLIMIT {_TABLE_ROWS}").values(), strict=True)
    shifts = {name: _median(columns[name]) if name in columns else 0.0 for name in numbers}
    distinct = {name: _distinct(columns[name]) if name in columns else _GUESSED_VALUES for name in texts}
    return Pilot(shifts, distinct)


def of_join(join: WeightedJoin, numbers: Mapping[str, Term], texts: Mapping[str, Term]) -> Pilot | None:
    """Join the first rows of a one-node tree's host to its lookups. None if no such row is in the join."""
    terms, root = _numbered({**numbers, **texts}), join.tree.root
    with join.workspace.scope():
        first_rows = join.restricted(root, list(terms.values()), limit=_JOINED_ROWS)
        arrays = join.workspace.arrays(first_rows.rows(root, terms))
    if not len(arrays["id"]):
        return None
    columns = {name: arrays[key] for name, key in zip([*numbers, *texts], terms, strict=True)}
    seen = {name: Counter(columns[name].tolist()) for name in texts}
    shifts = {name: _median(columns[name]) for name in numbers}
    return Pilot(shifts, {name: len(values) for name, values in seen.items()}, seen)


def _numbered(terms: Mapping[str, Term]) -> dict[str, Term]:
    return {f"x{position}": term for position, term in enumerate(terms.values())}


def _median(column: np.ndarray) -> float:
    """The median of the finite values, or 0 if there are none."""
    values = np.ma.filled(column, np.nan)
    finite = np.sort(values[np.isfinite(values)])
    return float(finite[len(finite) // 2]) if len(finite) else 0.0


def _distinct(column: np.ndarray) -> int:
    """How many values a text is likely to have: too many to group by, if most of its first rows differ."""
    count = len(set(column.tolist()))
    return count if 2 * count <= _TABLE_ROWS else _MOST_COMBINATIONS + 1
