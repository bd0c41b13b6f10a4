"""Independent uniform draws from the join."""

from collections.abc import Mapping

import numpy as np

from relsql.query.spec import Term
from relsql.sumprod.passing import MessagePass
from relsql.sumprod.sampling import draws
from relsql.sumprod.statistics.diagnose import empty_join
from relsql.sumprod.weighted_join import WeightedJoin


def uniform(
    join: WeightedJoin, values: Mapping[str, Term], size: int, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """The `values` of `size` uniform join rows, drawn with replacement."""
    with join.workspace.scope():
        messages = MessagePass(join)
        result = join.workspace.rows(messages.result())
        if not result:
            raise empty_join(join)
        expected = size + 6 * size**0.5 + 20  # a Poisson sample of this mean falls short once in 1e9 times
        rate = float(f"{expected / result[0][0]:.6g}")  # rounded, since a parallel sum's last bits vary
        while True:
            columns = draws.fetch(join.workspace, draws.poisson(messages, values, draws.Rate([rate]), rng))
            if len(columns["draw"]) >= size:
                return {name: columns[name][:size] for name in values}
            rate *= 2
