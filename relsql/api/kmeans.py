"""`relsql.KMeans`, with scikit-learn's conventions and no dependence on it."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from relsql.api import checks, fitting
from relsql.api.aggregates import Arrays
from relsql.api.features.options import FeatureOptions
from relsql.api.join import Join
from relsql.api.parameters import fit_request
from relsql.api.query_files import SavedQuery
from relsql.api.scikit.cost import cost_in_memory
from relsql.api.scikit.estimator import Estimator, not_fitted
from relsql.api.scikit.rows import as_join
from relsql.clustering.balls import BallSettings
from relsql.clustering.fit import Progress
from relsql.errors import ModelError, ParameterError
from relsql.files import Location, shown
from relsql.model import arrays, file
from relsql.model.model import Model
from relsql.query.access.guard import SavedText
from relsql.sources.csv_options import given_fields, with_remembered

# What a fit does not need is imported by the method that does, which keeps start-up short.
if TYPE_CHECKING:
    from relsql.api.evaluation import Evaluation
    from relsql.api.outliers import Outliers


class KMeans(Estimator):
    """k-means clustering of the rows of a `Join`, without computing the join; or of an array or data frame.

    Each of the query's columns is a feature, and a text column gives one 0/1 coordinate for each
    category. Centres are in the columns' own units; distances and costs are in scaled units.

    Parameters
    ----------
    n_clusters : int or sequence of int, default=8
        The number of clusters, k. Given several, such as `range(2, 13)`, the fit tries each and keeps
        the one with the best simplified silhouette.
    random_state : int, numpy generator or None, default=0
        The seed. One seed and input give one result. None picks a seed, which the model records.
    scale : {"standard", "none"}, default="standard"
        "standard" divides each numeric feature by its standard deviation over the join before distances
        are measured.
    nulls : {"drop", "mean", "error"}, default="drop"
        What to do with a row that has a NULL, NaN or infinite number: leave the row out, use the
        column's mean, or raise `DataError`.
    weight : str, optional
        An SQL expression that gives each row a non-negative weight.
    per : str, optional
        A table's alias. Every row of that table then counts equally, however many join rows it has.
    ids : list of str, optional
        Selected columns that name a row. They are not clustered, and `predict` writes them. The keys of an
        outermost GROUP BY are always ids.
    approximate : bool, default=False
        Estimate the number of rows and the scaling from the draws, which saves the exact pass over a large
        table and its lookups. Other joins, and fits that need every row, are still measured exactly.
    init : KMeans, path, URL or array-like, optional
        A fitted model, a model file or an array of centres to start from. The clusters keep their
        numbers. By default the start is chosen by k-means++.
    weighting : {"sampled", "balls"}, default="sampled"
        How the coreset's points are weighted: from a sample of the join, or from balls around each
        point, as in the paper.
    refine : bool, default=True
        Improve the coreset's solution on a large sample of the join. False, with `weighting="balls"`,
        gives the paper's algorithm.
    coreset_size : int, optional
        The number of points in the coreset, the paper's k′. By default k·log₂(join rows), with a cap.
    sample_size : int, optional
        The number of rows drawn in one pass; errors shrink as one over its square root. By default 120,000 +
        3,000·k, with a cap. If given, even a small join is sampled.
    epsilon : float, default=0.5
        With `weighting="balls"`, each ball gets 30 / epsilon² test points.
    delta : float, default=0.5
        With `weighting="balls"`, the number of rows in each ball is right within a factor of 1 + delta.
    test_points : int, optional
        With `weighting="balls"`, the number of test points in each ball, in place of `epsilon`.
    n_init : int, default=1
        The number of independent searches, of which the best is kept. One search already tries many starts,
        and moves centres out of local optima.
    relocate : bool, default=False
        With `init`, give a cluster that gets no rows a new centre.
    log : list of str or "auto", optional
        Cluster sign(x)·ln(1 + |x|) of these columns, or with "auto" of the heavily skewed ones.
    trim : float, default=0
        Set aside this share of the rows, those farthest from any centre. They do not move a centre or the
        scaling, and count in no score. It must be below 0.5.
    feature_weights : dict, optional
        Maps a column's name to a factor for its scaled values.
    distance : {"euclidean", "cosine"}, default="euclidean"
        With "cosine", rows and centres are scaled to length 1. Numbers are not centred first.

    Attributes
    ----------
    cluster_centers_ : ndarray of shape (n_clusters_, n_features_in_)
        The centres, largest cluster first unless `init` was given.
    n_clusters_ : int
        The number of clusters that were kept.
    cluster_sizes_, cluster_sizes_stderr_ : ndarray of shape (n_clusters_,)
        Each cluster's estimated number of rows, or total weight, and its standard error.
    inertia_, inertia_stderr_ : float
        The estimated cost, which is the weighted sum of squared distances to the nearest centre, and
        its standard error.
    feature_names_in_ : ndarray of str
        The names of the centres' coordinates. A category is named "column=value".
    n_features_in_ : int
        The number of coordinates.
    join_rows_, dropped_rows_ : int
        How many rows were clustered, and how many more were left out for missing values.
    join_rows_exact_ : bool
        False if those counts are rounded, or if they and the scaling were estimated from draws.
    join_rows_stderr_ : float or None
        The standard error of `join_rows_`, if it was estimated.
    query_ : str
        The query that the model was fitted on.
    csv_ : CsvOptions
        The options with which the fit read CSV files. Methods that take a `Join` use those that it leaves
        unset, and so does a fit that has this model as its `init`.
    labels_ : ndarray of shape (n_rows,)
        Each row's cluster, or -1 if it has a missing value. Only after a fit of rows in memory.
    n_iter_ : int
        The steps of Lloyd's algorithm in the last run that gave the centres.
    scores_ : list of dict
        For each k that was tried: "k", "inertia", "inertia_stderr", "silhouette" and "davies_bouldin".

    Examples
    --------
    >>> import duckdb, relsql
    >>> join = relsql.Join(duckdb.connect(), "SELECT x FROM unnest([0, 1, 2, 10, 12]) t(x)")
    >>> model = relsql.KMeans(2, scale="none").fit(join)
    >>> model.cluster_centers_.tolist(), model.cluster_sizes_.tolist()
    ([[1.0], [11.0]], [3.0, 2.0])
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
        ids: Sequence[str] | None = None,
        approximate: bool = False,
        init: Any = None,
        weighting: str = "sampled",
        refine: bool = True,
        coreset_size: int | None = None,
        sample_size: int | None = None,
        epsilon: float = BallSettings.epsilon,
        delta: float = BallSettings.delta,
        test_points: int | None = None,
        n_init: int | str = 1,
        relocate: bool = False,
        log: Sequence[str] | str | None = None,
        trim: float = 0.0,
        feature_weights: Mapping[str, float] | None = None,
        distance: str = "euclidean",
    ) -> None:
        self.n_clusters, self.random_state, self.init = n_clusters, random_state, init
        self.scale, self.nulls, self.weight, self.per = scale, nulls, weight, per
        self.ids, self.approximate = ids, approximate
        self.weighting, self.refine = weighting, refine
        self.coreset_size, self.sample_size = coreset_size, sample_size
        self.epsilon, self.delta, self.test_points = epsilon, delta, test_points
        self.n_init, self.relocate = n_init, relocate
        self.log, self.trim, self.feature_weights, self.distance = log, trim, feature_weights, distance

    def fit(
        self, join: Any, y: Any = None, sample_weight: Any = None, *, progress: Progress | None = None
    ) -> Self:
        """Find the centres, and estimate the clusters' sizes and the cost.

        Parameters
        ----------
        join : Join, array-like or data frame
            The rows to cluster. An array's columns are named x0, x1 and so on.
        y : None
            Ignored. It is here by scikit-learn's convention.
        sample_weight : array-like of shape (n_rows,), optional
            For rows in memory, a non-negative weight for each. It multiplies any `weight`.
        progress : callable, optional
            Called as `progress(stage, done)` with each stage's name, and roughly the share of the work that
            is done, from 0 to 1.

        Returns
        -------
        KMeans
            This estimator, fitted.

        Examples
        --------
        >>> import duckdb, relsql
        >>> join = relsql.Join(duckdb.connect(), "SELECT x FROM unnest([0, 1, 2, 10, 12]) t(x)")
        >>> relsql.KMeans(range(2, 4)).fit(join).n_clusters_
        3
        """
        request = fit_request(self)
        with as_join(join, self.weight, sample_weight) as (rows, weight, table):
            request = replace(request, options=replace(request.options, weight=weight))
            rows = rows._reading_as(request.init.csv if isinstance(request.init, Model) else None)
            with rows._session() as session:
                model = fitting.fit(session, rows.query, rows.dialect, request, progress or (lambda *_: None))
            self._sources = rows._engine.catalog.files()
        self._set_fitted(replace(model, csv=given_fields(rows._csv) or None))
        vars(self).pop("labels_", None)
        if table is not None:
            self.labels_ = self.predict(table)
        return self

    def fit_predict(self, data: Any, y: Any = None, sample_weight: Any = None) -> Any:
        """Fit, and assign each of the same rows to its nearest centre.

        Parameters
        ----------
        data : array-like, data frame or Join
            The rows.
        y : None
            Ignored. It is here by scikit-learn's convention.
        sample_weight : array-like of shape (n_rows,), optional
            As for `fit`.

        Returns
        -------
        ndarray or relation
            What `predict` returns.

        Examples
        --------
        >>> import relsql
        >>> relsql.KMeans(2).fit_predict([[0], [1], [2], [10], [12]]).tolist()
        [0, 0, 0, 1, 1]
        """
        self.fit(data, sample_weight=sample_weight)
        return self.predict(data) if isinstance(data, Join) else self.labels_

    def fit_transform(self, data: Any, y: Any = None, sample_weight: Any = None) -> np.ndarray:
        """Fit, and measure each of the same rows' distance from each centre.

        Parameters
        ----------
        data : array-like or data frame
            The rows.
        y : None
            Ignored. It is here by scikit-learn's convention.
        sample_weight : array-like of shape (n_rows,), optional
            As for `fit`.

        Returns
        -------
        ndarray of shape (n_rows, n_clusters_)
            What `transform` returns.

        Examples
        --------
        >>> import relsql
        >>> relsql.KMeans(2, scale="none").fit_transform([[0], [2], [10]]).tolist()
        [[1.0, 10.0], [1.0, 8.0], [9.0, 0.0]]
        """
        _require_memory(data)
        return self.fit(data, sample_weight=sample_weight).transform(data)

    def coreset(self, join: Join) -> Arrays:
        """Summarise the join as a few weighted points, for any clustering tool. No fit is needed.

        Parameters
        ----------
        join : Join
            The rows to summarise.

        Returns
        -------
        dict of ndarray
            One array for each feature, in the columns' own units, and then "weight".

        Examples
        --------
        >>> import duckdb, relsql
        >>> join = relsql.Join(duckdb.connect(), "SELECT x FROM unnest([0, 1, 2, 10, 12]) t(x)")
        >>> points = relsql.KMeans(2).coreset(join)
        >>> list(points), round(points["weight"].sum())
        (['x', 'weight'], 5)
        """
        request = fit_request(self)
        with _require_join(join)._session() as session:
            return fitting.coreset(session, request)

    def predict(
        self,
        data: Any,
        *,
        output: Location | None = None,
        keep: Sequence[str] = (),
        per: str | None = None,
        force: bool = False,
        escape_formulas: bool = False,
    ) -> Any:
        """Assign each row to its nearest centre.

        Parameters
        ----------
        data : array-like, data frame or Join
            The rows. The other parameters apply only to a `Join`, whose query must have the columns that
            the model was fitted on.
        output : path or URL, optional
            A .parquet or .csv file to stream the labelled rows to.
        keep : str or list of str, optional
            More columns to carry along, such as "o.order_id".
        per : str, optional
            A table's alias. The result then has one line for each row of that table that is in the join,
            with its commonest `cluster` and that cluster's `share`. The join is not enumerated.
        force : bool, default=False
            Enumerate the join even if it has over a billion rows.
        escape_formulas : bool, default=False
            In a .csv `output`, put an apostrophe before text that a spreadsheet would run as a formula.

        Returns
        -------
        ndarray, relation or None
            For rows in memory, each row's cluster, or -1 if the row has a missing value. For a `Join`, the
            engine's lazy relation of the query's columns, `cluster` and `distance`: read it before closing
            the join. With `output`, None.

        Examples
        --------
        >>> import duckdb, relsql
        >>> join = relsql.Join(duckdb.connect(), "SELECT x FROM unnest([0, 1, 2, 10, 12]) t(x)")
        >>> model = relsql.KMeans(2, scale="none").fit(join)
        >>> model.predict([[3], [9], [float("nan")]]).tolist()
        [0, 1, -1]
        >>> model.predict(join).filter("x = 12").fetchall()
        [(12, 1, 1.0)]
        """
        model = self._fitted()
        if isinstance(data, Join):
            keep = [keep] if isinstance(keep, str) else keep
            from relsql.api.predict import labelling

            request = labelling.LabelRequest(output, keep, per, force, escape_formulas)
            return labelling.label(self._as_fitted(data), model, request)
        if output or keep or per:
            raise ParameterError("output, keep and per apply to a relsql.Join, not to rows in memory.")
        return arrays.clusters(model, data)

    def transform(self, data: Any) -> np.ndarray:
        """Measure each row's distance from each centre.

        Parameters
        ----------
        data : array-like or data frame
            The rows, in the columns' own units.

        Returns
        -------
        ndarray of shape (n_rows, n_clusters_)
            Euclidean distances, in scaled units.

        Examples
        --------
        >>> import duckdb, relsql
        >>> join = relsql.Join(duckdb.connect(), "SELECT x FROM unnest([0, 1, 2, 10, 12]) t(x)")
        >>> model = relsql.KMeans(2, scale="none").fit(join)
        >>> model.transform([[3]]).tolist()
        [[2.0, 8.0]]
        """
        _require_memory(data)
        return np.sqrt(arrays.squared_distances(self._fitted(), data))

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Name the columns that `transform` gives.

        Parameters
        ----------
        input_features : list of str, optional
            Ignored. It is here by scikit-learn's convention.

        Returns
        -------
        ndarray of str
            "kmeans0", "kmeans1" and so on, as scikit-learn's `KMeans` has them.

        Examples
        --------
        >>> import relsql
        >>> relsql.KMeans(2).fit([[0], [2], [10]]).get_feature_names_out().tolist()
        ['kmeans0', 'kmeans1']
        """
        return np.array([f"kmeans{cluster}" for cluster in range(len(self._fitted().centers))], dtype=object)

    def score(self, data: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Give the cost of the fitted centres on some rows, negated so that higher is better.

        Parameters
        ----------
        data : array-like, data frame or Join
            The rows. The cost is exact for rows in memory. For a `Join` it is the estimate of `evaluate`,
            which also gives its standard error.
        y : None
            Ignored. It is here by scikit-learn's convention.
        sample_weight : array-like of shape (n_rows,), optional
            As for `fit`.

        Returns
        -------
        float
            Minus the weighted sum of squared distances to the nearest centre, in scaled units.

        Examples
        --------
        >>> import relsql
        >>> relsql.KMeans(2, scale="none").fit([[0], [2], [10]]).score([[3], [11]])
        -5.0
        """
        model = self._fitted()
        if not isinstance(data, Join) and self.weight is None:  # there is no SQL to evaluate
            return -cost_in_memory(model, data, sample_weight, checks.trimmed_share(self.trim))
        with as_join(data, self.weight, sample_weight) as (rows, weight, _):
            return -self._evaluate(rows, weight, seed=0, exact=rows is not data, force=False).inertia

    def evaluate(
        self, join: Join, *, exact: bool = False, force: bool = False, random_state: Any = 0
    ) -> "Evaluation":
        """Measure the fitted centres' cost and cluster sizes on a join.

        Parameters
        ----------
        join : Join
            Rows with the columns that the model was fitted on. The model's scaling is used.
        exact : bool, default=False
            Stream the whole join for exact figures, in place of estimating them from a sample.
        force : bool, default=False
            Enumerate the join even if it has over a billion rows. Used only with `exact`.
        random_state : int, numpy generator or None, default=0
            The seed. None picks a fresh one.

        Returns
        -------
        Evaluation
            The sizes and cost with their standard errors, and two scores of separation.

        Examples
        --------
        >>> import duckdb, relsql
        >>> join = relsql.Join(duckdb.connect(), "SELECT x FROM unnest([0, 1, 2, 10, 12]) t(x)")
        >>> model = relsql.KMeans(2, scale="none").fit(join)
        >>> model.evaluate(join, exact=True).inertia
        4.0
        """
        return self._evaluate(join, self.weight, checks.seed(random_state), exact, force)

    def outliers(
        self,
        join: Join,
        n: int = 10,
        *,
        keep: Sequence[str] = (),
        force: bool = False,
        random_state: Any = 0,
        as_text: bool = False,
    ) -> "Outliers":
        """Find the rows that are farthest from any centre, which a sample would miss.

        Parameters
        ----------
        join : Join
            Rows with the columns that the model was fitted on.
        n : int, default=10
            The number of rows.
        keep : str or list of str, optional
            More columns to carry along, such as "o.order_id".
        force : bool, default=False
            Read every row, however large the join. Otherwise one of over 1e8 rows is searched.
        random_state : int, numpy generator or None, default=0
            The seed of a search. None picks a fresh one.
        as_text : bool, default=False
            Return each value as the engine prints it, which keeps all of a DECIMAL's digits.

        Returns
        -------
        dict of ndarray
            The kept columns, the query's columns, "cluster" and "distance", farthest row first. Its
            attribute `exact` is false after a search, and no row that was left out is farther than `bound`.

        Examples
        --------
        >>> import duckdb, relsql
        >>> join = relsql.Join(duckdb.connect(), "SELECT x FROM unnest([0, 1, 5, 20, 22]) t(x)")
        >>> rows = relsql.KMeans(2, scale="none").fit(join).outliers(join, 2)
        >>> rows["x"].tolist(), rows["distance"].tolist(), rows.exact
        ([5, 0], [3.0, 2.0], True)
        """
        from relsql.api.outliers import OutlierRequest, find

        keep = [keep] if isinstance(keep, str) else keep
        request = OutlierRequest(n, keep, force, checks.seed(random_state), as_text)
        return find(self._as_fitted(join), self._fitted(), request)

    def to_sql(self, dialect: str = "duckdb") -> str:
        """Write the model as one SQL expression that gives a row's cluster.

        Parameters
        ----------
        dialect : {"duckdb", "postgres", "sqlite", "spark"}, default="duckdb"
            The database that will run the expression.

        Returns
        -------
        str
            An expression over the query's column names.

        Examples
        --------
        >>> import duckdb, relsql
        >>> join = relsql.Join(duckdb.connect(), "SELECT x FROM unnest([0, 1, 2, 10, 12]) t(x)")
        >>> model = relsql.KMeans(2, scale="none").fit(join)
        >>> duckdb.sql(f"SELECT {model.to_sql()} FROM (SELECT 9 AS x)").fetchall()
        [(1,)]
        """
        from relsql.model import scoring

        return scoring.expression(self._fitted(), dialect)

    def to_dict(self) -> dict[str, Any]:
        """Describe the fitted model in plain Python values.

        Returns
        -------
        dict
            The JSON document that `save` writes.

        Examples
        --------
        >>> import duckdb, relsql
        >>> join = relsql.Join(duckdb.connect(), "SELECT x FROM unnest([0, 1, 2, 10, 12]) t(x)")
        >>> model = relsql.KMeans(2, scale="none").fit(join)
        >>> model.to_dict()["centers"]
        [[1.0], [11.0]]
        """
        return file.to_json(self._fitted())

    def save(self, path: Location) -> None:
        """Write the fitted model to a JSON file, whole or not at all.

        Parameters
        ----------
        path : path or URL
            The file to write. It may not be one of the files that the model was fitted on.

        Examples
        --------
        >>> import duckdb, relsql
        >>> join = relsql.Join(duckdb.connect(), "SELECT x FROM unnest([0, 1, 2, 10, 12]) t(x)")
        >>> model = relsql.KMeans(2, scale="none").fit(join)
        >>> model.save("model.json")
        """
        file.save(self._fitted(), path, getattr(self, "_sources", ()))

    @classmethod
    def load(cls, path: Location) -> Self:
        """Read a model that `save` or `relsql cluster --output` wrote.

        The model's `query_` and `weight` are marked as someone else's text. They may use only the source's
        tables, pure functions, and Parquet, CSV or JSON files at literal local paths; anything else raises
        `QueryError`. If you trust them, `str(model.query_)` and `str(model.weight)` remove the mark.

        Parameters
        ----------
        path : path or URL
            The model file.

        Returns
        -------
        KMeans
            A fitted estimator, with the parameters of the saved fit.

        Examples
        --------
        >>> import duckdb, relsql
        >>> join = relsql.Join(duckdb.connect(), "SELECT x FROM unnest([0, 1, 2, 10, 12]) t(x)")
        >>> model = relsql.KMeans(2, scale="none").fit(join)
        >>> model.save("model.json")
        >>> relsql.KMeans.load("model.json").predict([[9]]).tolist()
        [1]
        """
        model, loaded = file.load(path), cls()
        known = loaded.get_params()
        loaded.set_params(**{name: value for name, value in model.parameters.items() if name in known})
        loaded.init = None  # a path here would have the next fit open a file of the author's choosing
        if loaded.weight is not None:
            loaded.weight = SavedText(loaded.weight)
        query = SavedQuery(model.query)
        query.csv = model.csv
        try:
            loaded._set_fitted(replace(model, query=query))
        except ParameterError as error:
            raise ModelError(f'{shown(path)} is damaged in "csv": {error} Fit and save it again.') from None
        return loaded

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Unpickle. A parameter that was added after the pickle was written gets its default."""
        vars(self).update(KMeans().get_params() | state)
        if "_model" in state:  # likewise for fitted attributes; those in the pickle may have been edited
            self._set_fitted(state["_model"])
            vars(self).update(state)

    def _evaluate(self, join: Join, weight: str | None, seed: int, exact: bool, force: bool) -> "Evaluation":
        from relsql.api import evaluation

        trim = checks.trimmed_share(self.trim)
        options = FeatureOptions(nulls=self.nulls, weight=weight, per=self.per, trim=trim)
        options = options.for_model(self._fitted())
        with self._as_fitted(join)._session() as session:
            return evaluation.evaluate(session, options, seed, exact, force)

    def _as_fitted(self, join: Join) -> Join:
        """Return the join that reads its CSV files as the fit read them, unless it was told otherwise."""
        return _require_join(join)._reading_as(self._fitted().csv)

    def _set_fitted(self, model: Model) -> None:
        """Store a fitted model, and set the fitted attributes from it."""
        self._model = model
        self.cluster_centers_, self.n_clusters_ = model.centers, len(model.centers)
        self.cluster_sizes_, self.cluster_sizes_stderr_ = model.sizes, model.sizes_stderr
        self.inertia_, self.inertia_stderr_ = model.inertia, model.inertia_stderr
        self.feature_names_in_ = np.array(model.features, dtype=object)
        self.n_features_in_ = len(model.features)
        self.join_rows_, self.dropped_rows_, self.query_ = model.join_rows, model.dropped_rows, model.query
        self.join_rows_exact_, self.join_rows_stderr_ = model.join_rows_exact, model.join_rows_stderr
        self.n_iter_, self.csv_ = model.iterations, with_remembered(None, model.csv)
        self.scores_ = [asdict(score) for score in model.scores]

    def _fitted(self) -> Model:
        """Return the fitted model, with any change that the user has made to `cluster_centers_`."""
        if not hasattr(self, "_model"):
            raise not_fitted()
        return replace(self._model, centers=checks.centres(self.cluster_centers_, self._model.features))


def _require_join(join: Any) -> Join:
    if not isinstance(join, Join):
        raise ParameterError(
            f"Expected a relsql.Join, not a {type(join).__name__}. "
            f'For a data frame: relsql.Join({{"t": frame}}).'
        )
    return join


def _require_memory(data: Any) -> None:
    if isinstance(data, Join):
        raise ModelError("transform takes rows in memory. For a Join, predict gives each row's distance.")
