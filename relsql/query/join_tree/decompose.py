"""Hypertree decompositions of a cyclic core, chosen by the AGM bound and fractional width."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache

import numpy as np

from relsql.query.join_tree.hypergraph import Edges

_BEAM = 64  # partial elimination orders kept at each step; exhaustive up to 7 variables

Variables = frozenset[str]
Distinct = Callable[[int, Variables], float]
"""How many distinct values a table has of some of its variables."""


@dataclass(frozen=True)
class Bag:
    variables: Variables
    width: float
    bound: float
    """The AGM bound on its rows."""


def decompose(core: Edges, distinct: Distinct) -> list[Bag]:
    """The bags of the elimination order whose largest bound is least, then its width, then its total."""

    @cache
    def measure(variables: Variables) -> Bag:
        parts = {table: edge & variables for table, edge in core.items() if edge & variables}
        costs = [math.log(max(distinct(table, part), 1.0)) for table, part in parts.items()]
        bound = math.exp(min(fractional_cover(list(parts.values()), costs), 700.0))
        return Bag(variables, width(parts.values()), bound)

    def rank(bags: list[Bag]) -> tuple[float, ...]:
        bounds = [float(f"{bag.bound:.6g}") for bag in bags]
        return max(bounds), max(round(bag.width, 6) for bag in bags), sum(bounds)

    everything = sorted(frozenset().union(*core.values()))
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
        keep = max(1, min(_BEAM, 4_000 // len(everything) ** 2))
        beam = dict(sorted(following.items(), key=lambda item: rank(item[1][0]))[:keep])
    return next(iter(beam.values()))[0]


def width(edges: Iterable[Variables]) -> float:
    """The fractional edge cover number: 1.5 for a triangle."""
    edges = list(edges)
    return fractional_cover(edges, [1.0] * len(edges))


def fractional_cover(edges: list[Variables], costs: list[float]) -> float:
    """The least Σ cost·x over weights x on the edges that give each variable at least 1.

    Solved as its dual, a packing problem, for which the simplex method can start at the origin.
    """
    variables = sorted(frozenset().union(*edges))
    incidence = np.array([[variable in edge for variable in variables] for edge in edges], dtype=float)
    table = np.block(
        [
            [incidence, np.eye(len(edges)), np.array(costs)[:, None]],
            [-np.ones((1, len(variables))), np.zeros((1, len(edges) + 1))],
        ]
    )
    basis = list(range(len(variables), len(variables) + len(edges)))
    while (improving := np.flatnonzero(table[-1, :-1] < -1e-9)).size:
        column = int(improving[0])  # Bland's rule, which cannot cycle
        rows = np.flatnonzero(table[:-1, column] > 1e-9)
        row = min(rows, key=lambda r: (round(table[r, -1] / table[r, column], 9), basis[r]))
        pivot = table[row] / table[row, column]
        table -= np.outer(table[:, column], pivot)
        table[row], basis[row] = pivot, column
    return float(table[-1, -1])
