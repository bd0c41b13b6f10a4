"""Fit a model to a join, or build the join's coreset."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from relsql.api import checks
from relsql.api.aggregates import Arrays
from relsql.api.features import ids
from relsql.api.features.approximate import Approximation
from relsql.api.features.space import FeatureSpace, feature_space
from relsql.api.parameters import FitRequest
from relsql.api.session import Session
from relsql.clustering import fit as clustering
from relsql.clustering.fit import Progress, Solution
from relsql.clustering.training_sample import draw_stand_in
from relsql.errors import ModelError, ParameterError
from relsql.model import lopsided
from relsql.model.model import Input, Model, Score
from relsql.names import distinct_names, matching, pair_names

log = logging.getLogger("relsql")

_SIZE_TOLERANCE = 1e-10  # sizes this close differ only by rounding, which must not decide clusters' numbers
_UNCERTAIN_COST = 0.05  # a larger relative standard error can hide the difference between two fits


def fit(session: Session, query: str, dialect: str, request: FitRequest, progress: Progress) -> Model:
    """Cluster the join for each k of the request, and return the best solution as a model."""
    progress("Measuring the join", 0.0)
    request = _with_ids_of_init(session, request)
    rng = np.random.default_rng(request.seed)
    space = _feature_space(session, request, rng)
    population = space.population
    start = _initial_centres(request, space)
    warn_of_unmatched = partial(session.warn_of_unmatched, population.summary)
    problem = clustering.Problem(request.ks, request.settings, start)
    solutions = clustering.fit(population, problem, rng, progress=progress, background_task=warn_of_unmatched)
    best = max(solutions, key=_silhouette)
    _warn(best, request, solutions)
    centres, estimate = space.restore(best.centres), best.estimate
    order = np.arange(len(centres)) if start is not None else _largest_first(estimate.sizes, centres)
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
        sizes=estimate.sizes if start is not None else np.sort(estimate.sizes)[::-1],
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
    if advice := lopsided.advice(model, model.sizes):
        log.warning("%s", advice)
    return model


def coreset(session: Session, request: FitRequest) -> Arrays:
    """Build a coreset for the largest k requested, as columns in the user's units."""
    rng = np.random.default_rng(request.seed)
    space = _feature_space(session, request, rng)
    weighted = clustering.build_coreset(space.population, max(request.ks), request.settings, rng)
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
    purpose = (
        "--weighting balls" if settings.balls else partial(draw_stand_in, k=k, settings=settings, rng=rng)
    )
    space = feature_space(session, request.options, purpose, approximation=Approximation(k, settings, rng))
    ids.warn_of_identifiers(space.population.summary)
    return space


def _with_ids_of_init(session: Session, request: FitRequest) -> FitRequest:
    """A refit that names no ids has those of the earlier model that its query still selects."""
    if request.options.ids or not isinstance(request.init, Model):
        return request
    columns = [feature.name for feature in session.features]
    inherited = [name for name in request.init.parameters.get("ids") or () if matching(name, columns)]
    return replace(request, options=replace(request.options, ids=tuple(inherited)))


def _initial_centres(request: FitRequest, space: FeatureSpace) -> np.ndarray | None:
    """Return the centres of `init` as scaled points, or None if the fit is to choose its own start."""
    init = request.init
    if init is None:
        return None
    if isinstance(init, Model):
        init = _align_centres(init, space.inputs)
    centres = checks.centres(init, space.features)
    if list(request.ks) != [len(centres)]:
        raise ParameterError(f"--init has {len(centres)} centres, so k must be {len(centres)} too.")
    return space.embed(centres)


def _align_centres(model: Model, inputs: Sequence[Input]) -> np.ndarray:
    """Rearrange an earlier model's centres for the current query's columns and categories.

    A category that the model never saw gets the coordinate 0, and one that has vanished is left out.
    """
    old = {each.name: each for each in model.inputs}
    old_name = pair_names([each.name for each in inputs], list(old))
    differing = set(old) - set(old_name.values())
    for each in inputs:
        if each.name not in old_name or bool(each.categories) != bool(old[old_name[each.name]].categories):
            differing.add(each.name)
    if differing:
        raise ModelError(
            f"The query and the model in --init differ in {', '.join(sorted(differing))}. "
            "Fit afresh, or use the model's query."
        )
    old_keys = [(each.name, category) for each in model.inputs for category in each.categories or [None]]
    new_keys = [(old_name[each.name], category) for each in inputs for category in each.categories or [None]]
    coordinates = dict(zip(old_keys, model.centers.T, strict=True))
    unseen = np.zeros(len(model.centers))
    return np.column_stack([coordinates.get(key, unseen) for key in new_keys])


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


def _warn(best: Solution, request: FitRequest, solutions: Sequence[Solution]) -> None:
    """Warn of fewer clusters than were asked for, of empty clusters, and of an uncertain cost."""
    estimate, most_clusters = best.estimate, max(len(each.centres) for each in solutions)
    if most_clusters < max(request.ks):
        why = "The join has only" if estimate.inertia == 0 or len(solutions) > 1 else "The sample showed only"
        log.warning(
            "%s %d distinct rows, so there are fewer than the %d clusters asked for.",
            why,
            most_clusters,
            max(request.ks),
        )
    if request.init is not None and (empty := np.flatnonzero(estimate.sizes == 0)).size:
        log.warning(
            "Cluster %s is empty, or too small for the sample to see. It keeps its number%s.",
            ", ".join(map(str, empty)),
            "" if request.settings.relocate else ", and --relocate would give it a new centre",
        )
    if estimate.inertia_stderr > _UNCERTAIN_COST * estimate.inertia:
        log.warning(
            "The cost is uncertain by %.0f%%. A larger --sample-size would narrow that.",
            100 * estimate.inertia_stderr / estimate.inertia,
        )
