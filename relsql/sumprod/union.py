"""A population whose rows are a disjoint union of joins: see statistics/zero_rows.py."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import numpy as np

from relsql.points import Points
from relsql.sumprod.population import Cells, JoinPopulation, Proposal

_MIXING_SEED = 0  # the rows that it mixes are random draws already


class UnionPopulation(JoinPopulation):
    """The rows of the summary's `parts`. It lists and draws them, but has no sketch."""

    def listing(self, most: int | None = None) -> tuple[Points, np.ndarray]:
        listings = [self.of_part(part).listing() for part in self.summary.parts]
        points, weights = _together([each for each, _ in listings]), np.concatenate([w for _, w in listings])
        order = np.random.default_rng(_MIXING_SEED).permutation(len(points))[:most]
        return points[order], weights[order]

    @contextmanager
    def propose(self, cells: Cells | None) -> Iterator[Proposal]:
        with ExitStack() as stack:
            parts = [stack.enter_context(self.of_part(part).propose(cells)) for part in self.summary.parts]
            union = vars(parts[0])  # without cells, each part has the totals of the whole summary
            if cells is not None:
                union = union | {"mass": sum(p.mass for p in parts), "cost": sum(p.cost for p in parts)}
            yield _UnionProposal(**union, parts=parts)


@dataclass(frozen=True)
class _UnionProposal(Proposal):
    """Each row is drawn independently of all others, so the parts' draws need only be shuffled together."""

    parts: Sequence[Proposal]

    def draw(
        self, base: np.ndarray, slope: float, rng: np.random.Generator
    ) -> tuple[Points, np.ndarray, dict[str, np.ndarray]]:
        points, cells, payloads = zip(*(part.draw(base, slope, rng) for part in self.parts), strict=True)
        order = rng.permutation(sum(map(len, points)))
        payload = {name: np.ma.concatenate([each[name] for each in payloads])[order] for name in payloads[0]}
        return _together(points)[order], np.concatenate(cells)[order], payload


def _together(parts: Sequence[Points]) -> Points:
    numbers, codes = np.hstack([each.numbers for each in parts]), np.hstack([each.codes for each in parts])
    return Points(numbers, codes, parts[0].layout)
