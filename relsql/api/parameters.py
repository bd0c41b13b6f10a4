"""Check `KMeans`'s parameters, and turn them into the request that a fit carries out."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from relsql import limits
from relsql.api import checks
from relsql.api.features.options import FeatureOptions
from relsql.clustering.balls import BallSettings
from relsql.clustering.training_sample import Settings
from relsql.errors import ParameterError
from relsql.model import file
from relsql.model.model import Model

_LEAST_SAMPLE_SIZE = 1_000  # with fewer draws, the standard errors are themselves unreliable
_MOST_SEARCHES = 10_000  # a larger n_init is more likely a slip than a wish to wait for days
_WEIGHT_RANGE = 1e-50, 1e50  # beyond these, a weighted feature's squares might vanish or overflow


@dataclass(frozen=True)
class FitRequest:
    """`KMeans`'s parameters, checked and grouped by the code that uses them."""

    ks: Sequence[int]
    """The numbers of clusters to try, ascending."""
    seed: int
    options: FeatureOptions
    settings: Settings
    init: Model | np.ndarray | None
    parameters: dict[str, Any]
    """The parameters as JSON values, for the model file."""


def fit_request(estimator: Any) -> FitRequest:
    """Check a `KMeans`'s parameters, before any row is read. A bad one raises `ParameterError`."""
    n_clusters: Any = estimator.n_clusters
    is_range = isinstance(n_clusters, Iterable) and not isinstance(n_clusters, str)
    ks = _cluster_counts(n_clusters if is_range else [n_clusters])
    coreset_size = _optional_size("coreset_size", estimator.coreset_size, ks[-1], limits.CORESET_POINTS)
    sample_size = _optional_size("sample_size", estimator.sample_size, _LEAST_SAMPLE_SIZE, limits.DRAWS)
    balls = _ball_settings(estimator)
    weighting = checks.choice("weighting", estimator.weighting, ("sampled", "balls"))
    refine, approximate = bool(estimator.refine), bool(estimator.approximate)
    seed, init = checks.seed(estimator.random_state), _read_init(estimator.init)
    options = FeatureOptions(
        estimator.scale,
        estimator.nulls,
        estimator.weight,
        estimator.per,
        _column_names("ids", estimator.ids),
        exact_shares=1 in ks,
        log="auto" if _is_auto(estimator.log) else _column_names("log", estimator.log),
        feature_weights=_feature_weights(estimator.feature_weights),
        distance=estimator.distance,
        trim=checks.trimmed_share(estimator.trim),
    )
    n_init = 1 if _is_auto(estimator.n_init) else checks.whole("n_init", estimator.n_init, 1, _MOST_SEARCHES)
    settings = Settings(
        balls if weighting == "balls" else None,
        refine,
        coreset_size,
        sample_size,
        approximate,
        n_init=n_init,
        relocate=bool(estimator.relocate),
        trim=options.trim,
        spherical=options.distance == "cosine",
    )
    if settings.relocate and init is None:
        raise ParameterError("--relocate moves the empty clusters of --init. Add --init, or leave it out.")
    as_json = estimator.get_params() | {
        "n_clusters": ks if is_range else ks[0],
        "random_state": seed,
        "init": None,
        "weight": None if estimator.weight is None else str(estimator.weight),
        "refine": refine,
        "approximate": approximate,
        "coreset_size": coreset_size,
        "sample_size": sample_size,
        "epsilon": balls.epsilon,
        "delta": balls.delta,
        "test_points": balls.test_points,
        "n_init": settings.n_init,
        "relocate": False,  # it belongs with `init`, which is not saved
        "log": options.log if options.log == "auto" else list(options.log) or None,
        "trim": options.trim,
        "feature_weights": dict(options.feature_weights) or None,
    }
    return FitRequest(ks, seed, options, settings, init, as_json)


def _cluster_counts(values: Iterable[Any]) -> list[int]:
    ks = sorted({checks.whole("k (n_clusters)", k, 1, limits.CLUSTERS) for k in values})
    if not ks:
        raise ParameterError("The range of k (n_clusters) is empty. Put the smaller end first, as in 2..12.")
    return ks


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def _feature_weights(value: Any) -> dict[str, float]:
    if value is None:
        return {}
    if not isinstance(value, Mapping) or not all(isinstance(name, str) for name in value):
        raise ParameterError(f'feature_weights must map names to numbers, as in {{"age": 2}}, not {value!r}.')
    least, most = _WEIGHT_RANGE
    for name, weight in value.items():
        if not isinstance(weight, Real) or not (weight == 0 or least <= float(weight) <= most):
            raise ParameterError(
                f'The feature weight of "{name}" is {weight!r}. Give a positive number, from {least:g} to '
                f"{most:g}, or 0 for a column that is to play no part in distances."
            )
    return {name: float(weight) for name, weight in value.items()}


def _column_names(parameter: str, value: Any) -> tuple[str, ...]:
    names = [value] if isinstance(value, str) else () if value is None else value
    if not isinstance(names, Iterable) or not all(isinstance(name, str) for name in names):
        raise ParameterError(f"{parameter} must be a list of the query's column names, not {value!r}.")
    return tuple(names)


def _optional_size(name: str, value: Any, least: int, most: int) -> int | None:
    return None if value is None else checks.whole(name, value, least, most)


def _ball_settings(estimator: Any) -> BallSettings:
    test_points = _optional_size("test_points", estimator.test_points, 1, limits.TEST_POINTS)
    epsilon = checks.fraction("epsilon", estimator.epsilon)
    delta = checks.fraction("delta", estimator.delta)
    balls = BallSettings(epsilon, delta, test_points)
    checks.whole("The number of test points, 30 / epsilon²,", balls.tests, 1, limits.TEST_POINTS)
    return balls


def _read_init(init: Any) -> Any:
    """Resolve `init` to a `Model`, to centres that are not yet checked, or to None for k-means++."""
    if hasattr(init, "_fitted"):  # a KMeans, whose module imports this one
        return init._fitted()
    if isinstance(init, str) and init == "k-means++":
        return None
    if isinstance(init, str) and init == "random" and not os.path.exists(init):
        raise ParameterError('init="random" is not offered, since k-means++ starts better. Leave init out.')
    if isinstance(init, str | os.PathLike):
        return file.load(init)
    return init
