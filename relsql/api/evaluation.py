"""`KMeans.evaluate`: how well a fitted model describes a join."""

import logging
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any

import numpy as np

from relsql.api.features.options import FeatureOptions
from relsql.api.features.space import feature_space
from relsql.api.predict.caveats import unseen_tests
from relsql.api.predict.exact import evaluate_exactly
from relsql.api.session import Session
from relsql.clustering.coreset import Weighted
from relsql.clustering.estimate import Estimate
from relsql.clustering.measuring import assess
from relsql.clustering.training_sample import Settings, draw_stand_in
from relsql.model import caveats
from relsql.model.model import Model
from relsql.sumprod.statistics.missing import count_where
from relsql.sumprod.statistics.summary import JoinSummary

log = logging.getLogger("relsql")


@dataclass(frozen=True)
class Evaluation:
    """How well a fitted model describes a join, from `KMeans.evaluate`.

    Attributes
    ----------
    join_rows, dropped_rows : int
        How many rows were evaluated, and how many more were left out for missing values.
    join_rows_exact : bool
        False if the counts are rounded, or estimated from draws.
    join_rows_stderr : float or None
        The standard error of `join_rows`, if it is estimated.
    sizes, sizes_stderr : ndarray of shape (n_clusters,)
        Each cluster's number of rows, or total weight, and its standard error, which is 0 when exact.
        The rows that `trim` sets aside count neither here nor below.
    inertia, inertia_stderr : float
        The weighted sum of squared distances to the nearest centre, in scaled units, and its standard
        error.
    silhouette : float or None
        The simplified silhouette: the mean of 1 - a / b, where a and b are a row's distances to its
        nearest and second nearest centres. Higher is better. None for one cluster.
    davies_bouldin : float or None
        The Davies–Bouldin index: the clusters' spread relative to their separation. Lower is better.
        None where it is undefined, as for one cluster.

    Examples
    --------
    >>> import duckdb, relsql
    >>> join = relsql.Join(duckdb.connect(), "SELECT x FROM unnest([0, 1, 2, 10, 12]) t(x)")
    >>> model = relsql.KMeans(2, scale="none").fit(join)
    >>> evaluation = model.evaluate(join)
    >>> evaluation.sizes.tolist(), evaluation.inertia
    ([3.0, 2.0], 4.0)
    """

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
    join_rows_exact: bool = True
    join_rows_stderr: float | None = None

    def to_dict(self) -> dict[str, Any]:
        """Convert the figures to plain Python values, ready for JSON.

        Returns
        -------
        dict
            Each attribute by name, with lists in place of arrays.

        Examples
        --------
        >>> import duckdb, relsql
        >>> join = relsql.Join(duckdb.connect(), "SELECT x FROM unnest([0, 1, 2, 10, 12]) t(x)")
        >>> model = relsql.KMeans(2, scale="none").fit(join)
        >>> evaluation = model.evaluate(join)
        >>> evaluation.to_dict()["sizes"]
        [3.0, 2.0]
        """
        names = [each.name for each in fields(self) if each.name != "_sample"]
        return {name: np.asarray(getattr(self, name)).tolist() for name in names}


def evaluate(session: Session, options: FeatureOptions, seed: int, exact: bool, force: bool) -> Evaluation:
    """Evaluate `options.model` on the join: from a sample, or from every row if `exact`."""
    model = options.model
    assert model
    if options.trim:
        log.info("--trim %g sets aside the farthest rows, which count in no size or score.", options.trim)
    if exact:
        estimate, evaluated, dropped = evaluate_exactly(session, options, force)
        return Evaluation(
            evaluated, dropped, **_figures(estimate), join_rows_exact=session.is_exact(evaluated + dropped)
        )
    # [seed, 1] gives other random numbers than a fit with this seed used. Judging the centres on the
    # rows that they were fitted to would understate the cost.
    rng = np.random.default_rng([seed, 1])
    settings = Settings(trim=options.trim, spherical=model.distance == "cosine")
    draw = partial(draw_stand_in, k=len(model.centers), settings=settings, rng=rng)
    space = feature_space(session, options, draw)
    population = space.population
    estimate, rows = assess(population, population.embed(model.logged_centers), settings, rng)
    summary, sample = population.summary, Weighted(space.restore_rows(rows.points), rows.weights)
    session.warn_of_unmatched(summary)
    _warn_of_unseen(model, summary)
    return Evaluation(
        summary.rows,
        summary.dropped,
        **_figures(estimate),
        _sample=sample,
        join_rows_exact=session.is_exact(summary.rows + summary.dropped, summary.rows_stderr),
        join_rows_stderr=summary.rows_stderr,
    )


def _figures(estimate: Estimate) -> dict[str, Any]:
    return {name: value for name, value in vars(estimate).items() if name != "farthest"}


def _warn_of_unseen(model: Model, summary: JoinSummary) -> None:
    """Warn of the evaluated rows that have a category which the fit did not see."""
    if log.isEnabledFor(logging.WARNING):
        tests = unseen_tests(model, [feature.value for feature in summary.features])
        # If the rows are draws, their first weight is the number of join rows that each stands for.
        weights = () if summary.rows_stderr is None else summary.join.weights[:1]
        caveats.warn_of_unseen(count_where(replace(summary.join, weights=weights), tests))
