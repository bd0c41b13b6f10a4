"""A table of weighted draws that stands in for a join whose features or conditions cannot be factorised.

The draws come from the join on its keys alone. Their proposal is measured in the columns that the features
and the weight are computed from, so that rows with extreme inputs are drawn. Each draw that passes the
conditions becomes a row of the stand-in, weighted by the number of join rows that it stands for. Whatever is
then computed exactly on that one table is an estimate for the join.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from relsql.points import Points
from relsql.query.join_tree.tree import JoinTree
from relsql.query.spec import Feature, Query, Table, Term, table_name
from relsql.sumprod import sql
from relsql.sumprod.population import Cells, JoinPopulation, Proposal
from relsql.sumprod.sampling import deferred, draws
from relsql.sumprod.statistics import moments
from relsql.sumprod.statistics.summary import JoinSummary, SummaryOptions, summarise
from relsql.sumprod.weighted_join import WeightedJoin

_FETCHED_DRAWS = 100_000  # the driver sees these of a pool, which is enough to judge its cells


class InputPopulation(JoinPopulation):
    """The join on its keys, in the coordinates of the features' inputs. It keeps its last pool."""

    def __init__(self, join: WeightedJoin, features: Sequence[Feature], weight: Term | None) -> None:
        summary = summarise(join, _input_features(join, features, weight), SummaryOptions())
        deviation = summary.coordinates()[1]
        super().__init__(summary, np.where(deviation > 0, deviation, 1.0))
        self._features = features
        self._outputs = {f"f{position}": feature.value for position, feature in enumerate(features)}
        self._outputs |= {"weight": weight} if weight else {}
        self._table = ""
        self.drawn = self.passed = 0
        """The draws of the last pool, and how many of them passed the deferred conditions."""

    @contextmanager
    def propose(self, cells: Cells | None) -> Iterator[Proposal]:
        with super().propose(cells) as proposal:
            yield _KeptProposal(**vars(proposal))

    def keep_draws(
        self, proposal: Proposal, rate: draws.Rate, rng: np.random.Generator
    ) -> Mapping[str, np.ndarray]:
        """Draw a pool, and store it with its importance weights. Returns the first draws' coordinates."""
        workspace, cells = self.join.workspace, proposal.messages.cells
        assert cells
        with workspace.scope():
            rows = deferred.drawn_rows(proposal.messages, {**self._values, **self._outputs}, rate, rng)
            drawn = workspace.keep("drawn", rows)
            weighted = sql.render(
                "draws/importance",
                table=drawn,
                cells=cells.table,
                cost=cells.cost(list(self._values)),
                bases=_list(rate.base),
                slope=rate.slope,
                masses=_list(proposal.mass.tolist()),
                columns=["draw", "cell", "passes", *self._outputs],
            )
            self._table = workspace.keep("stand_in", weighted, lasting=True)
            counts = f"SELECT count(*) AS drawn, count(CASE WHEN passes THEN 1 END) AS passed FROM {drawn}"
            [(self.drawn, self.passed)] = workspace.rows(counts)
            first = sql.select(["cell", *self._values], drawn) + f"\nORDER BY draw ASC LIMIT {_FETCHED_DRAWS}"
            return workspace.arrays(first)

    def draws_needed(self, wanted: int) -> int:
        """The size of pool in which `wanted` draws would pass, judging by the last one."""
        return deferred.draws_needed(self.join.tree, wanted, self.drawn, self.passed)

    def summarise_stand_in(self, options: SummaryOptions) -> JoinSummary:
        """Summarise the last pool's passing draws as if they were the join."""
        table = Table("draws", "draws", self._table, _column("draw").sql, filters=(_column("passes"),))
        tree = JoinTree(Query({0: table}, ()), {0: self.passed}, {0: frozenset()}, {0: (0,)}, {})
        stand_in = WeightedJoin(self.join.workspace, tree).weighted(_column("importance"))
        features = [
            replace(feature, value=_column(f"f{position}"), raw=_column(f"f{position}"))
            for position, feature in enumerate(self._features)
        ]
        weight = options.weight and replace(_column("weight"), label=options.weight.label)
        summary = summarise(stand_in, features, replace(options, weight=weight))
        dropped = [each.value for each in features if summary.dropped and each.name in summary.missing]
        kept = ["passes", *(f"isfinite({term.sql})" for term in dropped)]
        return replace(summary, rows_stderr=self._count_error(" AND ".join(kept)))

    def _count_error(self, kept: str) -> float:
        """The standard error of the number of rows that meet the condition `kept`."""
        share = f"importance / {sql.number(self.mass)}"  # the squares of weights near 1e200 would overflow
        sums = {
            "total": f"sum({share})",
            "squares": f"sum(({share}) * ({share}))",
            "kept": f"sum(CASE WHEN {kept} THEN {share} ELSE 0e0 END)",
            "kept_squares": f"sum(CASE WHEN {kept} THEN ({share}) * ({share}) ELSE 0e0 END)",
        }
        source = f"{self._table} AS {table_name(0)}"
        cell = self.join.workspace.arrays(sql.select(sums, source, group_by=["cell"]))
        passing = cell["kept"] / cell["total"]
        others = np.maximum(cell["squares"] - cell["kept_squares"], 0)
        variance = (cell["kept_squares"] * (1 - passing) ** 2 + others * passing**2).sum()
        # If every draw was kept, one more might not have been: an estimate never has an error of 0.
        return self.mass * max(math.sqrt(variance), 1 / self.drawn)


@dataclass(frozen=True)
class _KeptProposal(Proposal):
    """A proposal whose draws stay in the engine."""

    population: InputPopulation

    def draw(
        self, base: np.ndarray, slope: float, rng: np.random.Generator
    ) -> tuple[Points, np.ndarray, dict[str, np.ndarray]]:
        columns = self.population.keep_draws(self, self.rate(base, slope), rng)
        return self.population.points(columns), columns["cell"].astype(np.intp), {}


def _input_features(join: WeightedJoin, features: Sequence[Feature], weight: Term | None) -> list[Feature]:
    """The numbers that the features and the weight are made of, with a typical value where one is missing."""
    terms = [feature.value for feature in features if feature.kind == "number" or feature.value.inputs]
    numbers: dict[Term, None] = {}
    for term in [*terms, *([weight] if weight else [])]:
        inputs = [each.number for each in term.inputs if each.number] if term.inputs else [term]
        numbers |= dict.fromkeys(inputs)
    named = {f"{term.label} ({position})": term for position, term in enumerate(numbers)}
    typical, _ = moments.pilot(join, named)
    filled = {
        name: term.wrap(f"CASE WHEN isfinite({{}}) THEN {{}} ELSE {sql.number(typical[name])} END")
        for name, term in named.items()
    }
    filled = filled or {"constant": Term(join.tree.root, "0e0")}
    return [Feature(name, "number", "DOUBLE", term, term) for name, term in filled.items()]


def _column(name: str) -> Term:
    return Term(0, f"{table_name(0)}.{name}")


def _list(numbers: Sequence[float]) -> str:
    return f"[{', '.join(map(sql.number, numbers))}]"
