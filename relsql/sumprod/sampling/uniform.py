"""Uniform rows of the join, with their values as they stand."""

from collections.abc import Mapping

import numpy as np

from relsql.query.spec import Term
from relsql.sumprod.passing import MessagePass
from relsql.sumprod.sampling import draws
from relsql.sumprod.semirings import Semiring
from relsql.sumprod.statistics.diagnose import empty_join
from relsql.sumprod.weighted_join import WeightedJoin


def uniform(
    join: WeightedJoin, values: Mapping[str, Term], size: int, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    with join.workspace.scope():
        run = MessagePass(join, Semiring())
        found = join.workspace.rows(run.result())
        if not found:
            raise empty_join(join)
        rate = float(f"{(size + 6 * size**0.5 + 20) / found[0][0]:.6g}")  # too few once in 1e9 times
        while True:
            columns = draws.fetch(join.workspace, draws.poisson(run, values, rng, [rate]))
            if len(columns["draw"]) >= size:
                return {name: columns[name][:size] for name in values}
            rate *= 2
