"""Split the cyclic core of a join into the bags of a hypertree decomposition.

Bags are chosen by their AGM bound (Atserias, Grohe and Marx): the most rows that a join of tables of given
sizes can have.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache

import numpy as np

from relsql.query.join_tree.hypergraph import Edges

_BEAM = 64  # partial elimination orders kept at each step; exhaustive up to 7 variables
_SEARCH_BUDGET = 4_000  # the search takes about beam × variables² steps, so the beam narrows to stay in this
_LARGEST_LOG = 700.0  # math.exp overflows a little above this
_DIGITS = 6  # bounds and widths are compared to this many digits, so that rounding error breaks no tie
_SIMPLEX_DIGITS = 9  # the simplex method takes any smaller difference for rounding error
_TOLERANCE = 10.0**-_SIMPLEX_DIGITS

Variables = frozenset[str]
Distinct = Callable[[int, Variables], float]
"""Gives the number of distinct values that a table has in a subset of its join variables."""


@dataclass(frozen=True)
class Bag:
    """A set of join variables whose combinations are computed as one relation."""

    variables: Variables
    width: float
    """The fractional edge cover number of the variables."""
    bound: float
    """The AGM bound on the number of rows in the bag."""


def decompose(core: Edges, distinct: Distinct) -> list[Bag]:
    """The bags of the best order of eliminating the variables that a beam search finds.

    Orders are ranked by the bound of their largest bag, then by their width, then by the sum of their bounds.
    """

    @cache
    def measure(variables: Variables) -> Bag:
        parts = {table: edge & variables for table, edge in core.items() if edge & variables}
        costs = [math.log(max(distinct(table, part), 1.0)) for table, part in parts.items()]
        bound = math.exp(min(_fractional_cover(list(parts.values()), costs), _LARGEST_LOG))
        return Bag(variables, width(parts.values()), bound)

    def rank(bags: list[Bag]) -> tuple[float, ...]:
        bounds = [float(f"{bag.bound:.{_DIGITS}g}") for bag in bags]
        return max(bounds), max(round(bag.width, _DIGITS) for bag in bags), sum(bounds)

    everything = sorted(frozenset().union(*core.values()))
    # For each set of eliminated variables: the best bags found so far, and the edges that remain.
    beam: dict[Variables, tuple[list[Bag], list[Variables]]] = {frozenset(): ([], list(core.values()))}
    for _ in everything:
        following: dict[Variables, tuple[list[Bag], list[Variables]]] = {}
        for done, (bags, edges) in beam.items():
            for variable in (each for each in everything if each not in done):
                merged = frozenset().union(*(edge for edge in edges if variable in edge))
                grown = bags if any(merged <= bag.variables for bag in bags) else [*bags, measure(merged)]
                rest = [*(edge for edge in edges if variable not in edge), merged - {variable}]
                key = done | {variable}
                if key not in following or rank(grown) < rank(following[key][0]):
                    following[key] = grown, rest
        keep = max(1, min(_BEAM, _SEARCH_BUDGET // len(everything) ** 2))
        best_first = sorted(following.items(), key=lambda item: rank(item[1][0]))
        beam = dict(best_first[:keep])
    [(best_bags, _)] = beam.values()
    return best_bags


def width(edges: Iterable[Variables]) -> float:
    """The fractional edge cover number of a hypergraph.

    >>> width([frozenset("ab"), frozenset("bc"), frozenset("ca")])
    1.5
    """
    edges = list(edges)
    return _fractional_cover(edges, [1.0] * len(edges))


def _fractional_cover(edges: list[Variables], costs: list[float]) -> float:
    """The least Σ cost·x over weights x ≥ 0 on the edges such that each variable's edges weigh 1 or more.

    This linear program is solved as its dual, a packing problem, in which the simplex method can start at the
    origin.
    """
    variables = sorted(frozenset().union(*edges))
    incidence = np.array([[variable in edge for variable in variables] for edge in edges], dtype=float)
    tableau = np.block(
        [
            [incidence, np.eye(len(edges)), np.array(costs)[:, None]],
            [-np.ones((1, len(variables))), np.zeros((1, len(edges) + 1))],
        ]
    )
    basis = list(range(len(variables), len(variables) + len(edges)))
    while (improving := np.flatnonzero(tableau[-1, :-1] < -_TOLERANCE)).size:
        column = int(improving[0])  # Bland's rule, which cannot cycle
        rows = np.flatnonzero(tableau[:-1, column] > _TOLERANCE)
        row = min(rows, key=lambda r: (round(tableau[r, -1] / tableau[r, column], _SIMPLEX_DIGITS), basis[r]))
        pivot = tableau[row] / tableau[row, column]
        tableau -= np.outer(tableau[:, column], pivot)
        tableau[row], basis[row] = pivot, column
    return float(tableau[-1, -1])
