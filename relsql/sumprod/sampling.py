"""Uniform rows of the join, with their values as they stand."""

from collections.abc import Mapping

import numpy as np

from relsql.query.spec import Term
from relsql.sumprod import draws
from relsql.sumprod.diagnose import empty_join
from relsql.sumprod.frame import Frame
from relsql.sumprod.passing import Pass
from relsql.sumprod.semirings import Semiring


def uniform(
    frame: Frame, values: Mapping[str, Term], size: int, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    with frame.workspace.scope():
        run = Pass(frame, Semiring())
        found = frame.workspace.rows(run.result())
        if not found:
            raise empty_join(frame)
        rate = float(f"{(size + 6 * size**0.5 + 20) / found[0][0]:.6g}")  # too few once in 1e9 times
        while True:
            columns = draws.fetch(frame.workspace, draws.poisson(run, values, rng, [rate]))
            if len(columns["draw"]) >= size:
                return {name: columns[name][:size] for name in values}
            rate *= 2
