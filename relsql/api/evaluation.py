"""How well a model fits a join."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from relsql.api.labelling import check_size
from relsql.api.session import FeatureOptions, Session
from relsql.clustering.coreset import Weighted
from relsql.clustering.estimate import Estimate, davies_bouldin
from relsql.clustering.training_sample import assess
from relsql.model import scoring
from relsql.model.model import Model
from relsql.sumprod import sql
from relsql.sumprod.statistics.summary import JoinSummary


@dataclass(frozen=True)
class Evaluation:
    join_rows: int
    dropped_rows: int
    sizes: np.ndarray
    sizes_stderr: np.ndarray
    inertia: float
    inertia_stderr: float
    silhouette: float | None
    davies_bouldin: float | None
    _sample: Weighted | None = field(default=None, repr=False)
    """The weighted rows behind an estimate, in the user's units, for the report."""

    def to_dict(self) -> dict[str, Any]:
        return {name: np.asarray(value).tolist() for name, value in vars(self).items() if name != "_sample"}


def evaluate(session: Session, options: FeatureOptions, seed: int, exact: bool, force: bool) -> Evaluation:
    model, sample = options.model, None
    assert model
    if exact:
        survey = session.survey(options)
        check_size(survey.rows, force, "Leave out --exact for an estimate")
        found = _streamed(session, model, survey)
    else:
        population = session.feature_space(options).population
        # A stream of its own: with the fit's seed, the fit's own draws would judge it.
        found, rows = assess(population, population.embed(model.centers), np.random.default_rng([seed, 1]))
        survey, sample = population.survey, Weighted(population.restore(rows.points), rows.weights)
    session.warn_of_unmatched(survey)
    return Evaluation(survey.rows, survey.dropped, **vars(found), _sample=sample)


def _streamed(session: Session, model: Model, survey: JoinSummary) -> Estimate:
    frame = survey.join
    values = {f"x{position}": feature.value for position, feature in enumerate(survey.features)}
    weights = list(frame.weight_columns)
    rows = scoring.labelled(
        model, frame.joined(list(frame.tree.query.tables), values), list(values), weights, second=True
    )
    measures = [
        "1e0",
        "distance * distance",
        "distance",
        "CASE WHEN runner_up > 0 THEN 1 - distance / runner_up ELSE 0e0 END",
    ]
    sums = {f"sum{i}": f"sum({sql.product([*weights, measure])})" for i, measure in enumerate(measures)}
    totals = np.zeros((len(model.centers), len(measures)))
    for cluster, *found in session.workspace.rows(
        sql.select(["cluster", *sql.named(sums)], f"{sql.nested(rows)} AS l", group_by=["cluster"])
    ):
        totals[cluster] = found
    sizes, costs, distances, silhouettes = totals.T
    silhouette = float(silhouettes.sum() / sizes.sum()) if len(sizes) > 1 else None
    separation = davies_bouldin(model.centers / model.std, sizes, distances)
    return Estimate(sizes, np.zeros(len(sizes)), float(costs.sum()), 0.0, silhouette, separation)
