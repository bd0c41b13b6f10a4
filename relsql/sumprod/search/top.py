"""Find a join's rows of highest score, and a bound on the score of every row that was missed.

A descent chooses a row of each node in turn, from the root down, and keeps the partial rows of highest
ceiling. No row that it misses can score above the highest ceiling that it discarded. That often proves its
finds to be the best. Where it does not, rows are drawn at random and improved node by node, and a wider
descent follows, which can skip whatever cannot beat them.
"""

import math
from dataclasses import dataclass

import numpy as np

from relsql.sumprod.search.finds import Finds
from relsql.sumprod.search.nodes import Nodes
from relsql.sumprod.search.score import Score
from relsql.sumprod.weighted_join import WeightedJoin

_DRAWS = 25_000  # uniform ones, and as many by score: all but sure to meet any 0.1% of the join
_CLIMBERS = 64  # finds that are improved, since the best draw need not lead to the best row
_MOST_SWEEPS = 3  # over all the nodes; later ones hardly ever improve a find
_PAIR_OVERHEAD = 8  # joining and ranking a pair takes about as long as adding this many sums
_ROUNDING = 1e-9  # relative: a ceiling and a score that add the same parts in another order differ by less


@dataclass(frozen=True)
class Effort:
    """What one pass over the nodes may cost. Each of its steps chooses the rows of one node."""

    additions: float
    """For all the pairs of a find and a row that the steps try."""
    values: float
    """In the tables of the finds that they keep."""
    scans: int
    """However large the node, a step may try this many times as many pairs as the node has rows."""


_LIGHT = Effort(additions=2e7, values=2e5, scans=4)  # a tenth of a second
_THOROUGH = Effort(additions=6e8, values=6e6, scans=16)  # a few seconds


@dataclass(frozen=True)
class Top:
    """The result of a search."""

    identities: str
    """The statement for the best finds' identities."""
    highest: float
    """The score of the best."""
    bound: float
    """No other row has a higher score. Infinite if the score has deferred values."""
    proved: int
    """How many of the finds reach that bound, but for rounding, and so are sure to be the best."""
    rate: float
    """Every join row was drawn at this rate or more. It is 0 if no draws were needed."""


def search(join: WeightedJoin, score: Score, n: int, rng: np.random.Generator, thorough: bool = True) -> Top:
    """Search a join of several nodes for its `n` best rows. `thorough` allows the wider descent."""
    nodes, most, rate = Nodes(join, score), max(n, _CLIMBERS), 0.0
    best, bound = _descend(nodes, _LIGHT, most, -math.inf)
    if bound > _beaten(best, n):
        rows, rate = nodes.draw(_DRAWS, rng)
        drawn = Finds.of(nodes, rows, most)
        best = best.merged(drawn, most).merged(_climb(drawn.best(_CLIMBERS)), most)
    if thorough and bound > _beaten(best, n):
        found, new_bound = _descend(nodes, _THOROUGH, most, -math.inf if nodes.deferred else _beaten(best, n))
        best, bound = best.merged(found, most), min(bound, new_bound)
    if bound > _beaten(best, n):
        best = best.merged(_climb(best.best(_CLIMBERS)), most)
        for node in nodes.tree.top_down:  # the next best rows often differ from a find in one node
            near = best.best(best.affordable(node, _pairs(nodes, node, _LIGHT)))
            best = best.merged(near.choose(node, most), most)
    proved = int((best.scores[:n] * (1 + _ROUNDING) >= bound).sum())
    return Top(best.best(n).identities(), best.score_at(1), max(bound, best.score_at(n)), proved, rate)


def _descend(nodes: Nodes, effort: Effort, most: int, floor: float) -> tuple[Finds, float]:
    """Return the `most` best rows that a descent reaches, and the highest ceiling that it discarded.

    It does not follow a ceiling of `floor` or less.
    """
    order, finds, bound = nodes.tree.top_down, Finds.start(nodes), -math.inf
    width = max(most, int(effort.values / len(order) / sum(len(nodes[node].own) for node in order)))
    for node in order:
        followed = min(
            width, finds.affordable(node, _pairs(nodes, node, effort)), (finds.scores > floor).sum()
        )
        bound = max(bound, finds.score_at(followed + 1))
        finds = finds.best(followed).choose(node, most if node == order[-1] else width + 1)
    return finds, math.inf if nodes.deferred and bound > -math.inf else bound


def _climb(finds: Finds) -> Finds:
    """Give each find the best row of one node after another, until none improves."""
    for _ in range(_MOST_SWEEPS):
        before = finds.scores
        for node in finds.nodes.tree.top_down:
            count = finds.affordable(node, _pairs(finds.nodes, node, _LIGHT))
            finds = finds.best(count).choose(node, _CLIMBERS, one_each=True)
        if (finds.scores <= before[: len(finds.scores)] * (1 + _ROUNDING)).all():
            break
    return finds


def _pairs(nodes: Nodes, node: int, effort: Effort) -> float:
    """How many pairs of a find and a row of the node one step may try."""
    additions = effort.additions / len(nodes.tree.members)
    return max(additions / (len(nodes[node].parts) + _PAIR_OVERHEAD), effort.scans * nodes[node].size)


def _beaten(best: Finds, n: int) -> float:
    """The score that a row must exceed to be better than the nth find."""
    return best.score_at(n) * (1 + _ROUNDING)
