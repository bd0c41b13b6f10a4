"""The steps from a request to a model, or to a coreset."""

import logging
from dataclasses import replace
from functools import partial

import numpy as np

from relsql.api.aggregates import Arrays
from relsql.api.features import ids
from relsql.api.features.approximate import Approximation
from relsql.api.features.space import FeatureSpace, feature_space
from relsql.api.fitting import caveats, start
from relsql.api.parameters import FitRequest
from relsql.api.session import Session
from relsql.clustering import fit as clustering
from relsql.clustering.fit import Progress
from relsql.clustering.problem import KeptScaling, Problem, Solution
from relsql.clustering.training_sample import draw_stand_in
from relsql.errors import ParameterError
from relsql.model.model import Model, Score
from relsql.names import distinct_names

log = logging.getLogger("relsql")

_SIZE_TOLERANCE = 1e-10  # sizes this close differ only by rounding, which must not decide clusters' numbers
_TRIM_DISTANCE_MARGIN = 1 + 1e-9  # so that scoring, which rounds otherwise, keeps the farthest kept row too


def fit(session: Session, query: str, dialect: str, request: FitRequest, progress: Progress) -> Model:
    """Cluster the join for each k of the request, and return the best solution as a model."""
    progress("Measuring the join", 0.0)
    request = start.inherited(session, request)
    rng = np.random.default_rng(request.seed)
    space = _feature_space(session, request, rng)
    population = space.population
    initial = start.initial_centres(request, space)
    warn_of_unmatched = partial(session.warn_of_unmatched, population.summary)
    problem = _problem(request, initial)
    solutions = clustering.fit(population, problem, rng, progress=progress, background_task=warn_of_unmatched)
    best = max(solutions, key=_silhouette)
    centres, estimate = space.restore(best.centres), best.estimate
    order = np.arange(len(centres)) if initial is not None else _largest_first(estimate.sizes, centres)
    # With too few distinct rows, several values of k give the same number of clusters.
    scores = {len(each.centres): _score(each) for each in solutions}
    progress("Done", 1.0)
    model = Model(
        query=query,
        dialect=dialect,
        seed=request.seed,
        inputs=space.inputs,
        centers=centres[order],
        mean=space.mean,
        std=space.std,
        sizes=estimate.sizes if initial is not None else np.sort(estimate.sizes)[::-1],
        sizes_stderr=estimate.sizes_stderr[order],
        inertia=estimate.inertia,
        inertia_stderr=estimate.inertia_stderr,
        join_rows=population.rows,
        dropped_rows=population.summary.dropped,
        join_rows_exact=session.is_exact(
            population.rows + population.summary.dropped, population.rows_stderr
        ),
        join_rows_stderr=population.rows_stderr,
        scores=tuple(scores.values()),
        parameters=request.parameters | {"ids": session.ids(request.options.ids) or None},
        distance=request.options.distance,
        iterations=best.iterations,
    )
    if best.scaling and estimate.farthest is not None:
        model = _of_kept_rows(model, best.scaling, space, request)
        model = replace(model, trim_distance=estimate.farthest * _TRIM_DISTANCE_MARGIN)
    caveats.warn(model, request, solutions)
    return model


def coreset(session: Session, request: FitRequest) -> Arrays:
    """Build a coreset for the largest k requested, as columns in the user's units."""
    rng = np.random.default_rng(request.seed)
    space = _feature_space(session, request, rng)
    weighted = clustering.build_coreset(space.population, _problem(request), rng)
    weight, *features = distinct_names(["weight", *space.features])
    columns = dict(zip(features, space.restore(weighted.points.dense()).T, strict=True))
    return columns | {weight: weighted.weights}


def _feature_space(session: Session, request: FitRequest, rng: np.random.Generator) -> FeatureSpace:
    """The join's rows as points, or a weighted sample of them if the query cannot be evaluated on all."""
    if keys := session.parsed.group_keys:
        log.warning(
            "The keys of the GROUP BY are ids, and are not clustered: %s. "
            "To cluster one, select it as any_value(...) too.",
            ", ".join(keys),
        )
    k, settings = max(request.ks), request.settings
    if settings.balls and (settings.trim or settings.spherical):
        other = "--trim" if settings.trim else "--distance cosine"
        raise ParameterError(
            f"--weighting balls cannot be used with {other}, since its balls count every row, by its "
            "Euclidean distance. Leave one of them out."
        )
    purpose = (
        "--weighting balls" if settings.balls else partial(draw_stand_in, k=k, settings=settings, rng=rng)
    )
    space = feature_space(session, request.options, purpose, approximation=Approximation(k, settings, rng))
    ids.warn_of_identifiers(space.population.summary)
    return space


def _problem(request: FitRequest, initial_centres: np.ndarray | None = None) -> Problem:
    return Problem(request.ks, request.settings, initial_centres, request.options.scale == "standard")


def _of_kept_rows(model: Model, kept: KeptScaling, space: FeatureSpace, request: FitRequest) -> Model:
    """Give a model the scaling and the fills of the rows that trimming kept."""
    mean, is_number = space.population.restore(kept.mean), np.zeros(len(model.mean), dtype=bool)
    is_number[space.population.layout.numeric] = True
    is_centred = request.options.scale == "standard" and not request.settings.spherical
    fills = space.restore(kept.mean)
    inputs = [
        each if each.fill is None else replace(each, fill=fills[span].item()) for each, span in model.spans()
    ]
    return replace(
        model,
        inputs=tuple(inputs),
        mean=np.where(is_number & is_centred, mean, model.mean),
        std=model.std / kept.stretch,
    )


def _largest_first(sizes: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Order the clusters by descending size. Those of equal size are ordered by their centres."""
    by_size = np.argsort(-sizes)
    descending = sizes[by_size]
    is_smaller = descending[1:] < descending[:-1] * (1 - _SIZE_TOLERANCE)
    rank = np.empty(len(sizes), dtype=int)
    rank[by_size] = np.cumsum(np.append(0, is_smaller))
    return np.lexsort([*centres.T[::-1], rank])


def _silhouette(solution: Solution) -> float:
    """Return the score by which k is chosen. One cluster has no silhouette, and ranks last."""
    silhouette = solution.estimate.silhouette
    return -1 if silhouette is None else silhouette


def _score(solution: Solution) -> Score:
    estimate = solution.estimate
    return Score(
        len(solution.centres),
        estimate.inertia,
        estimate.inertia_stderr,
        estimate.silhouette,
        estimate.davies_bouldin,
    )
