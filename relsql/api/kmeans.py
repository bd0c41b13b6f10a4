"""`relsql.KMeans`, with scikit-learn's conventions and no dependence on it."""

import inspect
import os
from collections.abc import Iterable, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from relsql import limits
from relsql.api import checks, evaluation, fitting, labelling
from relsql.api.aggregates import Arrays
from relsql.api.join import Join
from relsql.api.session import FeatureOptions
from relsql.clustering.balls import BallSettings
from relsql.clustering.distance import to_each
from relsql.clustering.fit import Progress
from relsql.clustering.training_sample import Settings
from relsql.errors import ModelError, ParameterError, suggestion
from relsql.files import atomic_output, check_output
from relsql.model import arrays, file, scoring
from relsql.model.model import Model

PathLike = str | os.PathLike[str]


class KMeans:
    """k-means over a `Join`. docs/python.md describes the parameters and the fitted attributes.

    `n_clusters` may be a range, of which the k with the best simplified silhouette is kept. `init` is an
    earlier model, its file or its centres: the fit starts there and keeps the clusters' numbers.
    """

    def __init__(
        self,
        n_clusters: int | Sequence[int] = 8,
        *,
        random_state: Any = 0,
        scale: str = "standard",
        nulls: str = "drop",
        weight: str | None = None,
        per: str | None = None,
        init: Any = None,
        weighting: str = "sampled",
        refine: bool = True,
        coreset_size: int | None = None,
        sample_size: int | None = None,
        epsilon: float = BallSettings.epsilon,
        delta: float = BallSettings.delta,
        test_points: int | None = None,
    ) -> None:
        self.n_clusters, self.random_state, self.init = n_clusters, random_state, init
        self.scale, self.nulls, self.weight, self.per = scale, nulls, weight, per
        self.weighting, self.refine = weighting, refine
        self.coreset_size, self.sample_size = coreset_size, sample_size
        self.epsilon, self.delta, self.test_points = epsilon, delta, test_points

    def fit(self, join: Join, y: None = None, *, progress: Progress | None = None) -> Self:
        """`progress` is called with the name of each stage, and about how much is done, from 0 to 1."""
        request = self._request()
        with _checked(join)._session() as session:
            self._adopt(
                fitting.fit(session, join.query, join.dialect, request, progress or (lambda *_: None))
            )
        self._sources = join._engine.catalog.files()
        return self

    def coreset(self, join: Join) -> Arrays:
        """The weighted points that stand in for the join: the features, then `weight`."""
        request = self._request()
        with _checked(join)._session() as session:
            return fitting.coreset(session, request)

    def predict(
        self,
        data: Any,
        *,
        output: PathLike | None = None,
        keep: Sequence[str] = (),
        per: str | None = None,
        force: bool = False,
    ) -> Any:
        """The nearest centre of each row.

        An array or data frame gives an array, with -1 for a row that has a missing value. A `Join` gives
        the engine's lazy relation, with `cluster` and `distance`, or streams it to `output`. `keep` adds
        columns; `per` gives one line for each row of that table, with `cluster` and `share`.
        """
        model = self._fitted()
        if isinstance(data, Join):
            return self._label(data, output, [keep] if isinstance(keep, str) else keep, per, force)
        if output or keep or per:
            raise ParameterError("output, keep and per apply to a relsql.Join, not to rows in memory.")
        distances = _squared_distances(model, data)
        return np.where(np.isnan(distances[:, 0]), -1, distances.argmin(axis=1))

    def transform(self, data: Any) -> np.ndarray:
        """Each row's scaled distance from each centre."""
        return np.sqrt(_squared_distances(self._fitted(), data))

    def evaluate(
        self, join: Join, *, exact: bool = False, force: bool = False, random_state: Any = 0
    ) -> evaluation.Evaluation:
        """Cost and sizes on this join, with standard errors; or `exact`, by streaming the join."""
        options = FeatureOptions(nulls=self.nulls, weight=self.weight, per=self.per).through(self._fitted())
        with _checked(join)._session() as session:
            return evaluation.evaluate(session, options, checks.seed(random_state), exact, force)

    def to_sql(self, dialect: str = "duckdb") -> str:
        """One expression over the query's column names that gives the cluster."""
        return scoring.expression(self._fitted(), dialect)

    def to_dict(self) -> dict[str, Any]:
        """What `save` writes."""
        return file.to_json(self._fitted())

    def save(self, path: PathLike) -> None:
        file.save(self._fitted(), path, getattr(self, "_sources", ()))

    @classmethod
    def load(cls, path: PathLike) -> Self:
        model, loaded = file.load(path), cls()
        loaded.set_params(
            **{name: value for name, value in model.parameters.items() if name in loaded.get_params()}
        )
        loaded._adopt(model)
        return loaded

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}

    def set_params(self, **parameters: Any) -> Self:
        for name, value in parameters.items():
            if name not in self.get_params():
                raise ParameterError(
                    f'KMeans has no parameter "{name}". {suggestion(name, self.get_params())}'
                )
            setattr(self, name, value)
        return self

    def __sklearn_clone__(self) -> Self:
        """scikit-learn's own cloning would strip a model given as `init` of its centres."""
        return type(self)(**self.get_params())

    def __repr__(self) -> str:
        defaults = KMeans().get_params()
        changed = [
            f"{name}={value!r}"
            for name, value in self.get_params().items()
            if repr(value) != repr(defaults.get(name))
        ]
        return f"{type(self).__name__}({', '.join(changed)})"

    def _adopt(self, model: Model) -> None:
        self._model = model
        self.cluster_centers_, self.n_clusters_ = model.centers, len(model.centers)
        self.cluster_sizes_, self.cluster_sizes_stderr_ = model.sizes, model.sizes_stderr
        self.inertia_, self.inertia_stderr_ = model.inertia, model.inertia_stderr
        self.feature_names_in_, self.n_features_in_ = (
            np.array(model.features, dtype=object),
            len(model.features),
        )
        self.join_rows_, self.dropped_rows_, self.query_ = model.join_rows, model.dropped_rows, model.query
        self.scores_ = [asdict(score) for score in model.scores]

    def _fitted(self) -> Model:
        if not hasattr(self, "_model"):
            raise ModelError("This KMeans is not fitted yet. Call fit, or KMeans.load.")
        return replace(self._model, centers=checks.centres(self.cluster_centers_, self._model.features))

    def _request(self) -> fitting.Request:
        several = isinstance(self.n_clusters, Iterable) and not isinstance(self.n_clusters, str)
        listed: Any = self.n_clusters if several else [self.n_clusters]
        ks = sorted({checks.whole("k (n_clusters)", k, 1, limits.CLUSTERS) for k in listed})
        if not ks:
            raise ParameterError(
                "The range of k (n_clusters) is empty. Put the smaller end first, as in 2..12."
            )
        sizes = {
            name: None
            if getattr(self, name) is None
            else checks.whole(name, getattr(self, name), least, most)
            for name, least, most in (
                ("coreset_size", ks[-1], 100_000),
                ("sample_size", 1_000, limits.DRAWS),
                ("test_points", 1, 100_000),
            )
        }
        balls = BallSettings(
            checks.fraction("epsilon", self.epsilon),
            checks.fraction("delta", self.delta),
            sizes["test_points"],
        )
        checks.whole("The number of test points, 30 / epsilon²,", balls.tests, 1, 100_000)
        by_balls = checks.choice("weighting", self.weighting, ("sampled", "balls")) == "balls"
        settings = Settings(
            balls if by_balls else None, bool(self.refine), sizes["coreset_size"], sizes["sample_size"]
        )
        seed, options = (
            checks.seed(self.random_state),
            FeatureOptions(self.scale, self.nulls, self.weight, self.per),
        )
        saved = (
            self.get_params()
            | sizes
            | {"n_clusters": ks if several else ks[0], "random_state": seed, "init": None}
        )
        saved |= {"refine": settings.refine, "epsilon": balls.epsilon, "delta": balls.delta}
        return fitting.Request(ks, seed, options, settings, self._start(), saved)

    def _start(self) -> Any:
        if isinstance(self.init, KMeans):
            return self.init._fitted()
        if isinstance(self.init, str) and self.init == "k-means++":
            return None
        return file.load(self.init) if isinstance(self.init, str | os.PathLike) else self.init

    def _label(
        self, join: Join, output: PathLike | None, keep: Sequence[str], per: str | None, force: bool
    ) -> Any:
        model, engine = self._fitted(), join._engine
        with join._session() as session:
            if output is not None:
                file_format = _output_format(output)
                check_output(output, engine.catalog.files())
            if per is None:
                statement = labelling.every_row(session, model, keep, force)
            else:
                statement = labelling.by_owner(session, model, per, keep, np.random.default_rng(model.seed))
            if output is not None:
                with atomic_output(output, engine.catalog.files()) as partial:
                    return engine.write(statement, partial, file_format)
            join._in_use_by_result = True
            return engine.relation(
                statement if per is None else f"SELECT * FROM {engine.keep(statement, 'labels')}"
            )


def _checked(join: Any) -> Join:
    if not isinstance(join, Join):
        raise ParameterError(
            f"Expected a relsql.Join, not a {type(join).__name__}. "
            f'For a data frame: relsql.Join({{"t": frame}}).'
        )
    return join


def _squared_distances(model: Model, data: Any) -> np.ndarray:
    return to_each(arrays.features_of(model, data), model.centers, model.std)


def _output_format(path: PathLike) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in (".parquet", ".pq", ".csv"):
        raise ParameterError(f"Cannot tell the format of {path}. End its name in .parquet or .csv.")
    return "csv" if suffix == ".csv" else "parquet"
