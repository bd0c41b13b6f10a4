"""Independent uniform draws from the join, and the count that they give where no exact one is affordable."""

import math
from collections.abc import Mapping

import numpy as np

from relsql.query.spec import Term
from relsql.sumprod import sql
from relsql.sumprod.passing import MessagePass
from relsql.sumprod.sampling import deferred, draws
from relsql.sumprod.sampling.draws import DrawnColumns
from relsql.sumprod.statistics.diagnose import empty_join
from relsql.sumprod.weighted_join import WeightedJoin

_PILOT_DRAWS = 20_000  # to measure the share of rows that pass, before a sample of any size is drawn
_COUNTING_DRAWS = 250_000  # an estimate of the count starts with these
_COUNT_ERROR = 0.003  # the relative standard error that it aims at, so that it is all but surely within 1%


def uniform(
    join: WeightedJoin, values: Mapping[str, Term], size: int, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """The `values` of `size` uniform join rows, drawn with replacement."""
    with join.workspace.scope():
        messages = MessagePass(join)
        if not (rows := messages.count()):
            raise empty_join(join)
        if join.tree.deferred:
            return _by_rejection(messages, rows, values, size, rng)
        rate = _rate(_with_margin(size), rows)
        while True:
            columns = draws.fetch(join.workspace, draws.poisson(messages, values, rate, rng))
            if len(columns["draw"]) >= size:
                return {name: columns[name][:size] for name in values}
            rate = draws.Rate([2 * rate.base[0]])


def estimated_count(join: WeightedJoin, rng: np.random.Generator) -> tuple[int, float]:
    """The number of rows that pass the tree's deferred conditions, with its standard error."""
    with join.workspace.scope():
        messages = MessagePass(join)
        if not (rows := messages.count()):
            return 0, 0.0
        drawn, passed = _trial(messages, rows, _COUNTING_DRAWS, rng)
        wanted = (1 - passed / drawn) / _COUNT_ERROR**2
        needed = deferred.draws_needed(join.tree, wanted, drawn, passed)
        if needed > drawn:
            more_drawn, more_passed = _trial(messages, rows, needed - drawn, rng)
            drawn, passed = drawn + more_drawn, passed + more_passed
    # If every draw passed, one more might not have: an estimate never has an error of 0.
    variance = passed * max(drawn - passed, 1) / drawn**3
    return round(rows * passed / drawn), rows * math.sqrt(variance)


def _by_rejection(
    messages: MessagePass, rows: float, values: Mapping[str, Term], size: int, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """Draw batches from the join on its keys, until `size` rows have passed the deferred conditions."""
    workspace, trial = messages.join.workspace, _trial(messages, rows, _PILOT_DRAWS, rng)
    batches, missing = [], size
    while missing > 0:
        needed = deferred.draws_needed(messages.tree, _with_margin(missing), *trial)
        with workspace.scope():
            drawn = deferred.drawn_rows(messages, values, _rate(needed, rows), rng)
            passing = DrawnColumns(f"SELECT * FROM {sql.nested(drawn)} AS d WHERE passes", list(values))
            batches.append(draws.fetch(workspace, [passing]))
        missing -= len(batches[-1]["draw"])
    return {name: np.ma.concatenate([batch[name] for batch in batches])[:size] for name in values}


def _trial(messages: MessagePass, rows: float, size: int, rng: np.random.Generator) -> tuple[int, int]:
    """Draw about `size` rows. Returns how many were drawn, and how many of them pass."""
    workspace = messages.join.workspace
    with workspace.scope():
        drawn = deferred.drawn_rows(messages, {}, _rate(size, rows), rng)
        counts = {"drawn": "count(*)", "passed": "count(CASE WHEN passes THEN 1 END)"}
        [(drawn_count, passed)] = workspace.rows(sql.select(counts, f"{sql.nested(drawn)} AS d"))
    return drawn_count, passed


def _with_margin(size: int) -> float:
    """The mean of a Poisson number that falls short of `size` once in 1e9 times."""
    return size + 6 * size**0.5 + 20


def _rate(expected: float, rows: float) -> draws.Rate:
    """The uniform rate that gives `expected` draws. It is rounded, since a parallel sum's last bits vary."""
    return draws.Rate([float(f"{expected / rows:.6g}")])
