"""What a user should know about a fit's result."""

import logging
from collections.abc import Sequence

import numpy as np

from relsql.api.parameters import FitRequest
from relsql.clustering.problem import Solution
from relsql.model import lopsided
from relsql.model.model import Model

log = logging.getLogger("relsql")

_UNCERTAIN_COST = 0.05  # a larger relative standard error can hide the difference between two fits


def warn(model: Model, request: FitRequest, solutions: Sequence[Solution]) -> None:
    """Warn of fewer clusters than were asked for, of empty or lopsided ones, and of an uncertain cost."""
    settings, most_clusters = request.settings, max(len(each.centres) for each in solutions)
    if most_clusters < max(request.ks):
        is_sure = not model.inertia_stderr if settings.spherical else model.inertia == 0
        log.warning(
            "%s %d distinct %s%s%s, so there are fewer than the %d clusters asked for.",
            "The join has only" if is_sure or len(solutions) > 1 else "The sample showed only",
            most_clusters,
            "directions" if settings.spherical else "rows",
            " that --trim keeps" if settings.trim else "",
            " in the features that have a weight" if np.isinf(model.std).any() else "",
            max(request.ks),
        )
    if request.init is not None and (empty := np.flatnonzero(model.sizes == 0)).size:
        log.warning(
            "Cluster %s is empty, or too small for the sample to see. It keeps its number%s.",
            ", ".join(map(str, empty)),
            "" if settings.relocate else ", and --relocate would give it a new centre",
        )
    if advice := lopsided.advice(model, model.sizes):
        log.warning("%s", advice)
    if model.inertia_stderr > _UNCERTAIN_COST * model.inertia:
        log.warning(
            "The cost is uncertain by %.0f%%. A larger --sample-size would narrow that.",
            100 * model.inertia_stderr / model.inertia,
        )
    if settings.trim and model.inertia_stderr:
        log.info("With --trim, the distance beyond which rows are set aside and the scaling are estimates.")
