"""`--approximate`: when a fit may skip the exact pass, and when to suggest that it does."""

import logging
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from relsql.clustering.population import Population
from relsql.clustering.seeding.rounds import is_reliable_sample
from relsql.clustering.training_sample import BASE_DRAWS_TO_FIT, Settings, pool_size
from relsql.errors import DataError
from relsql.query.spec import Feature
from relsql.sumprod.stand_in.draw_first import DrawFirst
from relsql.sumprod.statistics.directed import summarise_points
from relsql.sumprod.statistics.summary import JoinSummary, SummaryOptions
from relsql.sumprod.weighted_join import WeightedJoin

log = logging.getLogger("relsql")

SECONDS_WORTH_SAVING = 10  # a shorter exact pass is not worth giving up exact figures, or a notice


@dataclass(frozen=True)
class Approximation:
    """What a fit of `k` clusters needs of a sample that is to replace the exact pass."""

    k: int
    settings: Settings
    rng: np.random.Generator

    def summarise(
        self,
        join: WeightedJoin,
        features: Sequence[Feature],
        options: SummaryOptions,
        as_points: Callable[[JoinSummary], Population],
    ) -> JoinSummary:
        """Summarise the join from draws if the user allows it and the draws prove enough, or else exactly."""
        saves_a_pass = DrawFirst.applies(join) and options.per is None and not self.settings.balls
        obstacle = (
            DrawFirst.obstacle(features, options) if saves_a_pass else "It would save nothing on this query"
        )
        if not obstacle and self.settings.approximate:
            size = pool_size(len(features), self.k, self.settings, BASE_DRAWS_TO_FIT)
            drawn = None
            with suppress(DataError):  # the exact pass tells whether the fault is real, and in how many rows
                drawn = DrawFirst(join, features, options.weight).summarise(options, size, self.rng)
            if drawn and is_reliable_sample(as_points(drawn), self.k, self.rng):
                log.info("With --approximate, the count and the scaling are estimates.")
                return drawn
        if self.settings.approximate:
            why = obstacle or "One sample would not do for these rows"
            log.info("--approximate was not used, and the count and the scaling are exact. %s.", why)
        start = time.perf_counter()
        summary = summarise_points(join, features, options)
        seconds = time.perf_counter() - start
        if not obstacle and not self.settings.approximate and seconds >= SECONDS_WORTH_SAVING:
            log.info("The exact count and scaling took %.0f s. --approximate would estimate them.", seconds)
        return summary
