"""A stand-in for a join with deferred terms: draws from the join on its keys, of which some pass."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from relsql.points import Points
from relsql.query.spec import Feature, Term, table_name
from relsql.sumprod import sql
from relsql.sumprod.population import Cells, JoinPopulation, Proposal
from relsql.sumprod.sampling import deferred, draws
from relsql.sumprod.stand_in.table import StandIn, input_features, output_terms
from relsql.sumprod.statistics.summary import JoinSummary, SummaryOptions, summarise
from relsql.sumprod.weighted_join import WeightedJoin

_FETCHED_DRAWS = 100_000  # the driver sees these of a pool, which is enough to judge its cells


class InputPopulation(JoinPopulation):
    """The join on its keys, in the coordinates of the features' inputs. It keeps its last pool."""

    def __init__(self, join: WeightedJoin, features: Sequence[Feature], weight: Term | None) -> None:
        summary = summarise(join, input_features(join, features, weight), SummaryOptions())
        deviation = summary.coordinates().deviation
        super().__init__(summary, np.where(deviation > 0, deviation, 1.0))
        self._features = features
        self._outputs = output_terms(features, weight)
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
                bases=sql.numbers(rate.base),
                slope=rate.slope,
                masses=sql.numbers(proposal.mass),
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
        summary, kept = StandIn(self.join.workspace, self._table, self.passed).summarise(
            self._features, options
        )
        return replace(summary, rows_stderr=self._count_error(kept))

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
