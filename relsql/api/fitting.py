"""From a join and `KMeans`'s parameters to a model."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from relsql.api import checks
from relsql.api.aggregates import Arrays
from relsql.api.session import FeatureOptions, FeatureSpace, Session
from relsql.clustering import fit as clustering
from relsql.clustering.fit import Progress, Solution
from relsql.clustering.training_sample import Settings
from relsql.errors import ModelError, ParameterError
from relsql.model.model import Model, Score
from relsql.names import distinct_names

log = logging.getLogger("relsql")


@dataclass(frozen=True)
class Request:
    """`KMeans`'s parameters, checked."""

    ks: Sequence[int]
    seed: int
    options: FeatureOptions
    settings: Settings
    init: Model | np.ndarray | None
    parameters: dict[str, Any]


def fit(session: Session, query: str, dialect: str, request: Request, progress: Progress) -> Model:
    progress("Measuring the join", 0.0)
    points = session.feature_space(request.options)
    population, start = points.population, _start(request, points)
    rng, check = np.random.default_rng(request.seed), partial(session.warn_of_unmatched, population.survey)
    problem = clustering.Problem(request.ks, request.settings, start)
    solutions = clustering.fit(population, problem, rng, progress=progress, background_task=check)
    best = max(
        solutions, key=lambda each: -1 if each.estimate.silhouette is None else each.estimate.silhouette
    )
    _warn(best, request, solutions)
    centres, found = population.restore(best.centres), best.estimate
    order = np.arange(len(centres)) if start is not None else _largest_first(found.sizes, centres)
    progress("Done", 1.0)
    return Model(
        query=query,
        dialect=dialect,
        seed=request.seed,
        inputs=points.inputs,
        centers=centres[order],
        mean=points.mean,
        std=points.std,
        sizes=found.sizes if start is not None else np.sort(found.sizes)[::-1],
        sizes_stderr=found.sizes_stderr[order],
        inertia=found.inertia,
        inertia_stderr=found.inertia_stderr,
        join_rows=population.rows,
        dropped_rows=population.survey.dropped,
        join_rows_exact=session.is_exact(population.rows + population.survey.dropped),
        scores=tuple({len(each.centres): _score(each) for each in solutions}.values()),
        parameters=request.parameters,
    )


def coreset(session: Session, request: Request) -> Arrays:
    points = session.feature_space(request.options)
    found = clustering.build_coreset(
        points.population, max(request.ks), request.settings, np.random.default_rng(request.seed)
    )
    weight, *features = distinct_names(["weight", *points.features])
    return dict(zip(features, points.population.restore(found.points).T, strict=True)) | {
        weight: found.weights
    }


def _start(request: Request, points: FeatureSpace) -> np.ndarray | None:
    """An earlier model's centres in today's features: a category that is new has a share of 0."""
    init = request.init
    if init is None:
        return None
    if isinstance(init, Model):
        kinds = [
            {each.name.lower(): bool(each.categories) for each in inputs}
            for inputs in (init.inputs, points.inputs)
        ]
        if differing := sorted(
            name for name in kinds[0] | kinds[1] if kinds[0].get(name) != kinds[1].get(name)
        ):
            raise ModelError(
                f"The query and the model in --init differ in {', '.join(differing)}. "
                "Fit afresh, or use the model's query."
            )
        keys = [
            [(each.name.lower(), value) for each in inputs for value in each.categories or [None]]
            for inputs in (init.inputs, points.inputs)
        ]
        old = dict(zip(keys[0], init.centers.T, strict=True))
        init = np.column_stack([old.get(key, np.zeros(len(init.centers))) for key in keys[1]])
    centres = checks.centres(init, points.features)
    if list(request.ks) != [len(centres)]:
        raise ParameterError(f"--init has {len(centres)} centres, so k must be {len(centres)} too.")
    return points.population.embed(centres)


def _largest_first(sizes: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Sizes that differ only by rounding are ties, which the centres break."""
    order = np.argsort(-sizes)
    rank = np.empty(len(sizes), dtype=int)
    rank[order] = np.cumsum(np.append(0, sizes[order][1:] < sizes[order][:-1] * (1 - 1e-10)))
    return np.lexsort([*centres.T[::-1], rank])


def _score(solution: Solution) -> Score:
    found = solution.estimate
    return Score(
        len(solution.centres), found.inertia, found.inertia_stderr, found.silhouette, found.davies_bouldin
    )


def _warn(best: Solution, request: Request, solutions: Sequence[Solution]) -> None:
    found, most = best.estimate, max(len(each.centres) for each in solutions)
    if most < max(request.ks):
        why = "The join has only" if found.inertia == 0 or len(solutions) > 1 else "The sample showed only"
        log.warning(
            "%s %d distinct rows, so there are fewer than the %d clusters asked for.",
            why,
            most,
            max(request.ks),
        )
    if request.init is not None and (empty := np.flatnonzero(found.sizes == 0)).size:
        log.warning(
            "Cluster %s is empty, or too small for the sample to see. It keeps its number.",
            ", ".join(map(str, empty)),
        )
    if found.inertia_stderr > 0.05 * found.inertia:
        log.warning(
            "The cost is uncertain by %.0f%%. A larger --sample-size would narrow that.",
            100 * found.inertia_stderr / found.inertia,
        )
