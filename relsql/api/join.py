"""`relsql.Join`: a query over a source, with the aggregates and draws that need no computed join."""

import logging
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from threading import RLock
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from relsql import limits
from relsql.api import aggregates, checks, distances
from relsql.api.aggregates import Arrays, BoxLimits, By
from relsql.api.distances import Histogram
from relsql.api.features.columns import output_terms
from relsql.api.features.options import FeatureOptions
from relsql.api.query_files import SavedQuery
from relsql.api.session import Session, masked_only_if_null
from relsql.errors import ParameterError, SourceError
from relsql.query.access.guard import Guard
from relsql.query.factorise import FactorisedQuery
from relsql.sources import CsvOptions, open_source
from relsql.sources.column_types.text_columns import check_text_columns, reads_text
from relsql.sources.csv_options import with_remembered
from relsql.sources.path_tables import warn_of_lake_files
from relsql.sumprod.sampling import uniform
from relsql.sumprod.workspace import Workspace

if TYPE_CHECKING:
    from relsql.api.explain import Plan

log = logging.getLogger("relsql")


class Join:
    """The rows of a SQL query over some tables, which can be counted, sampled and clustered.

    The join is never computed, so the work is in proportion to the tables, however many rows the join
    has. Use a `Join` in a `with` block, or call `close`. A result with several rows is a dict of numpy
    arrays, which pandas and Polars take as it is.

    Parameters
    ----------
    source : path, DuckDB connection, SparkSession, dict or None
        Where the tables are: a DuckDB, SQLite, Parquet or CSV file, a folder of tables, an open
        connection or session, or `{name: data frame}`. None if `tables` names them all. A source is
        never changed.
    query : str, optional
        One SELECT, whose columns are the features. If left out, a query is inferred from the tables'
        keys, and logged. A query may only read. The `query_` of a loaded model is held to stricter rules:
        see `KMeans.load`.
    tables : dict, optional
        More tables, as `{name: path or data frame}`.
    only : list of str, optional
        The tables to infer a query from, by default all. Not allowed with `query`.
    entity : str, optional
        A table's name, in place of `query`. The query then has one row for each row of that table: its key,
        as an id, its own columns, its lookups, and aggregates of the tables that refer to it.
    dialect : str, default="duckdb"
        The SQL dialect that `query` is written in, such as "postgres".
    engine : {"duckdb", "spark"}, default="duckdb"
        Where the SQL runs.
    master : str, optional
        The Spark master's URL. By default Spark runs locally.
    threads : int, optional
        The engine's threads. By default it uses all cores.
    memory_limit : str, optional
        The engine's memory, such as "4GB". What does not fit spills to disk.
    temp_dir : path, optional
        The folder that the engine spills to.
    csv : CsvOptions, optional
        How to read CSV files. By default each file's format is detected. A model's methods, and a
        loaded model's `query_`, fill in what is not set here from the options of its fit.

    Attributes
    ----------
    query : str
        The query, as given or as inferred.
    dialect : str
        The SQL dialect of `query`.

    Examples
    --------
    >>> import duckdb, relsql
    >>> con = duckdb.connect()
    >>> _ = con.execute("CREATE TABLE orders AS SELECT range % 2 AS id, range AS total FROM range(6)")
    >>> _ = con.execute("CREATE TABLE visits AS SELECT range % 2 AS id, range AS minutes FROM range(4)")
    >>> with relsql.Join(con, "SELECT total, minutes FROM orders JOIN visits USING (id)") as join:
    ...     print(join.count(), join.mean("total + minutes"))
    12 4.0
    """

    def __init__(
        self,
        source: Any,
        query: str | None = None,
        *,
        tables: Mapping[str, Any] | None = None,
        only: Sequence[str] | None = None,
        entity: str | None = None,
        dialect: str = "duckdb",
        engine: str = "duckdb",
        master: str | None = None,
        threads: int | None = None,
        memory_limit: str | None = None,
        temp_dir: str | os.PathLike[str] | None = None,
        csv: CsvOptions | None = None,
    ) -> None:
        if query is not None and not isinstance(query, str):
            raise ParameterError(f"The query must be SQL text, not a {type(query).__name__}.")
        if query is not None and only:
            raise ParameterError(
                "--tables (only=) chooses tables for an inferred query. Leave it out, or the query."
            )
        if entity is not None and not isinstance(entity, str):
            raise ParameterError(f"entity must be a table's name, not a {type(entity).__name__}.")
        if query is not None and entity is not None:
            raise ParameterError("--entity (entity=) writes the query for you. Leave it out, or the query.")
        settings: dict[str, Any] = {
            "tables": tables,
            "engine": engine,
            "master": master,
            "threads": threads,
            "memory_limit": memory_limit,
            "temp_dir": temp_dir,
        }
        self._csv = with_remembered(csv, query.csv if isinstance(query, SavedQuery) else None)
        self._engine = open_source(source, csv=self._csv, **settings)
        self._open_twin = partial(Join, source, **settings)
        self._twins: dict[CsvOptions, Join] = {}
        self._guard = Guard(self._engine.catalog, source, warn_of_lake_files)
        self._ids: list[str] = []  # columns that are ids whatever the fit is told
        self._closed = self._has_lazy_result = self._in_call = False
        self._one_thread = RLock()
        try:
            catalog = self._engine.catalog
            if query is None:
                query, dialect = catalog.read_together(lambda: self._infer(only, entity)), "duckdb"
            self.query, self.dialect = query, dialect
            self._factorise()
            check_text_columns(self._engine, self._csv)
            self._reads_text = reads_text(self._engine)
        except BaseException:
            self.close()
            raise
        self._end_call()

    @property
    def columns(self) -> list[str]:
        """The query's column names, as a list. A repeated name gets a suffix: x, x_1.

        Examples
        --------
        >>> import duckdb, relsql
        >>> join = relsql.Join(duckdb.connect(), "SELECT x, y FROM range(4) a(x), range(3) b(y)")
        >>> join.columns
        ['x', 'y']
        """
        return [feature.name for feature in self._parsed.query.features]

    def count(self, *, by: By = None, box: BoxLimits = None) -> Any:
        """Count the join's rows, as `count(*)` would. The count is exact up to 1e38.

        If a condition on several tables can only be checked on draws, the count is an estimate. It then
        comes with a warning, and has its standard error as the attribute `stderr`.

        Parameters
        ----------
        by : str or list of str, optional
            A table's alias, for one result for each of its rows that is in the join; or SQL expressions
            over one table, to group by.
        box : dict, optional
            Maps a column or expression to `(low, high)`, and keeps the rows with low ≤ value < high. None
            is no limit.

        Returns
        -------
        int or dict of ndarray
            The count. With `by`, the groups' columns and "count".

        Examples
        --------
        >>> import duckdb, relsql
        >>> join = relsql.Join(duckdb.connect(), "SELECT x, y FROM range(4) a(x), range(3) b(y)")
        >>> join.count(), join.count(box={"x": (1, 3)})
        (12, 6)
        >>> join.count(by="y")["count"].tolist()
        [4, 4, 4]
        """
        with self._session() as session:
            return aggregates.count(session, by, box)

    def sum(self, expression: str, *, by: By = None, box: BoxLimits = None) -> Any:
        """Compute the sum of an expression over the join's rows, exactly.

        Parameters
        ----------
        expression : str
            SQL. A sum of terms that each read one table needs no join. Any column may be used, selected or
            not. Rows where the expression is NULL are skipped.
        by : str or list of str, optional
            A table's alias, for one result for each of its rows that is in the join; or SQL expressions
            over one table, to group by.
        box : dict, optional
            Maps a column or expression to `(low, high)`, and keeps the rows with low ≤ value < high. None
            is no limit.

        Returns
        -------
        float, None or dict of ndarray
            None if there are no rows, as in SQL. With `by`, the groups' columns and "sum".

        Examples
        --------
        >>> import duckdb, relsql
        >>> join = relsql.Join(duckdb.connect(), "SELECT x, y FROM range(4) a(x), range(3) b(y)")
        >>> join.sum("x + y")
        30.0
        """
        with self._session() as session:
            return aggregates.statistic(session, "sum", expression, by, box)

    def mean(self, expression: str, *, by: By = None, box: BoxLimits = None) -> Any:
        """Compute the mean of an expression over the join's rows, exactly.

        Parameters
        ----------
        expression : str
            SQL. A sum of terms that each read one table needs no join. Any column may be used, selected or
            not. Rows where the expression is NULL are skipped.
        by : str or list of str, optional
            A table's alias, for one result for each of its rows that is in the join; or SQL expressions
            over one table, to group by.
        box : dict, optional
            Maps a column or expression to `(low, high)`, and keeps the rows with low ≤ value < high. None
            is no limit.

        Returns
        -------
        float, None or dict of ndarray
            None if there are no rows, as in SQL. With `by`, the groups' columns and "mean".

        Examples
        --------
        >>> import duckdb, relsql
        >>> join = relsql.Join(duckdb.connect(), "SELECT x, y FROM range(4) a(x), range(3) b(y)")
        >>> join.mean("x + 2 * y")
        3.5
        """
        with self._session() as session:
            return aggregates.statistic(session, "mean", expression, by, box)

    def var(self, expression: str, *, by: By = None, box: BoxLimits = None) -> Any:
        """Compute the population variance of an expression over the join's rows, exactly.

        Parameters
        ----------
        expression : str
            SQL. A sum of terms that each read one table needs no join. Any column may be used, selected or
            not. Rows where the expression is NULL are skipped.
        by : str or list of str, optional
            A table's alias, for one result for each of its rows that is in the join; or SQL expressions
            over one table, to group by.
        box : dict, optional
            Maps a column or expression to `(low, high)`, and keeps the rows with low ≤ value < high. None
            is no limit.

        Returns
        -------
        float, None or dict of ndarray
            None if there are no rows, as in SQL. With `by`, the groups' columns and "var".

        Examples
        --------
        >>> import duckdb, relsql
        >>> join = relsql.Join(duckdb.connect(), "SELECT x, y FROM range(4) a(x), range(3) b(y)")
        >>> join.var("x")
        1.25
        """
        with self._session() as session:
            return aggregates.statistic(session, "var", expression, by, box)

    def min(self, expression: str, *, by: By = None, box: BoxLimits = None) -> Any:
        """Compute the least value of an expression over the join's rows, exactly.

        Parameters
        ----------
        expression : str
            SQL. A sum of terms that each read one table needs no join. Any column may be used, selected or
            not. Rows where the expression is NULL are skipped.
        by : str or list of str, optional
            A table's alias, for one result for each of its rows that is in the join; or SQL expressions
            over one table, to group by.
        box : dict, optional
            Maps a column or expression to `(low, high)`, and keeps the rows with low ≤ value < high. None
            is no limit.

        Returns
        -------
        float, None or dict of ndarray
            None if there are no rows, as in SQL. With `by`, the groups' columns and "min".

        Examples
        --------
        >>> import duckdb, relsql
        >>> join = relsql.Join(duckdb.connect(), "SELECT x, y FROM range(4) a(x), range(3) b(y)")
        >>> join.min("x - y")
        -2.0
        """
        with self._session() as session:
            return aggregates.statistic(session, "min", expression, by, box)

    def max(self, expression: str, *, by: By = None, box: BoxLimits = None) -> Any:
        """Compute the greatest value of an expression over the join's rows, exactly.

        Parameters
        ----------
        expression : str
            SQL. A sum of terms that each read one table needs no join. Any column may be used, selected or
            not. Rows where the expression is NULL are skipped.
        by : str or list of str, optional
            A table's alias, for one result for each of its rows that is in the join; or SQL expressions
            over one table, to group by.
        box : dict, optional
            Maps a column or expression to `(low, high)`, and keeps the rows with low ≤ value < high. None
            is no limit.

        Returns
        -------
        float, None or dict of ndarray
            None if there are no rows, as in SQL. With `by`, the groups' columns and "max".

        Examples
        --------
        >>> import duckdb, relsql
        >>> join = relsql.Join(duckdb.connect(), "SELECT x, y FROM range(4) a(x), range(3) b(y)")
        >>> join.max("x + y", box={"x": (None, 2)})
        3.0
        """
        with self._session() as session:
            return aggregates.statistic(session, "max", expression, by, box)

    def sample(
        self,
        n: int,
        *,
        away_from: Any = None,
        random_state: Any = 0,
        scale: str = "standard",
        nulls: str = "drop",
        as_text: bool = False,
    ) -> Arrays:
        """Draw independent rows: uniformly, or in proportion to their squared distance from centres.

        Parameters
        ----------
        n : int
            How many rows to draw, with replacement.
        away_from : KMeans, array-like, dict or data frame, optional
            Centres in the columns' own units: a fitted `KMeans`, whose scaling is then used, an array with
            a row for each centre, or `{feature: values}`. A row's distance is to the nearest centre.
        random_state : int, numpy generator or None, default=0
            The seed. None picks a fresh one.
        scale : {"standard", "none"}, default="standard"
            "standard" divides each numeric feature by its standard deviation over the join before distances
            are measured.
            Used only with `away_from`.
        nulls : {"drop", "mean", "error"}, default="drop"
            What to do with a row that has a NULL, NaN or infinite number: leave the row out, use the
            column's mean, or raise `DataError`.
            Used only with `away_from`: uniform draws keep every row.
        as_text : bool, default=False
            Return each value as the engine prints it, which keeps all of a DECIMAL's digits.

        Returns
        -------
        dict of ndarray
            One array for each of the query's columns, masked where NULL.

        Examples
        --------
        >>> import duckdb, relsql
        >>> join = relsql.Join(duckdb.connect(), "SELECT x, y FROM range(4) a(x), range(3) b(y)")
        >>> rows = join.sample(5)
        >>> list(rows), len(rows["x"])
        (['x', 'y'], 5)
        >>> rows = join.sample(100, away_from=[[0, 0]])
        >>> (0, 0) in zip(rows["x"], rows["y"])
        False
        """
        draws = _draw_request(n, random_state, as_text)
        options = FeatureOptions(scale, nulls)
        remembered = away_from._fitted().csv if hasattr(away_from, "_fitted") else None
        with self._reading_as(remembered)._session() as session:
            if away_from is None:
                values = output_terms(session.features, as_text)
                join = session.plan(list(values.values()))
                return self._with_column_names(uniform.uniform(join, values, draws.size, draws.rng))
            return self._with_column_names(distances.away_from(session, options, away_from, draws))

    def histogram(
        self, center: Any, delta: float = 0.1, *, by: By = None, scale: str = "standard", nulls: str = "drop"
    ) -> Histogram | dict[tuple[Any, ...], Histogram]:
        """Count, approximately, the rows within every squared distance of a point.

        Parameters
        ----------
        center : array-like of shape (n_features,)
            A point in the columns' own units. A text column takes one value for each category.
        delta : float, default=0.1
            The accuracy, between 0 and 1. A count is at least the true one, and at most 1 + delta times
            that.
        by : str or list of str, optional
            A table's alias, for one result for each of its rows that is in the join; or SQL expressions
            over one table, to group by.
        scale : {"standard", "none"}, default="standard"
            "standard" divides each numeric feature by its standard deviation over the join before distances
            are measured.
        nulls : {"drop", "mean", "error"}, default="drop"
            What to do with a row that has a NULL, NaN or infinite number: leave the row out, use the
            column's mean, or raise `DataError`.

        Returns
        -------
        Histogram or dict
            With `by`, a dict from the tuple of each group's values to the group's `Histogram`.

        Examples
        --------
        >>> import duckdb, relsql
        >>> join = relsql.Join(duckdb.connect(), "SELECT x, y FROM range(4) a(x), range(3) b(y)")
        >>> join.histogram([0, 0], delta=0.01, scale="none").count_within(2)
        4.0
        """
        delta = checks.fraction("delta", delta)
        options = FeatureOptions(scale, nulls)
        with self._session() as session:
            return distances.histogram(session, options, center, delta, by)

    def sample_ball(
        self,
        center: Any,
        radius_squared: float,
        n: int,
        *,
        delta: float = 0.5,
        random_state: Any = 0,
        scale: str = "standard",
        nulls: str = "drop",
    ) -> Arrays:
        """Draw independent, uniform rows from among those within a distance of a point.

        The draws are exactly uniform, however small a share of the join the ball holds. A ball with no
        rows raises `DataError`.

        Parameters
        ----------
        center : array-like of shape (n_features,)
            A point in the columns' own units. A text column takes one value for each category.
        radius_squared : float
            The greatest squared distance from `center`, in scaled units.
        n : int
            How many rows to draw, with replacement.
        delta : float, default=0.5
            The accuracy of the histogram that proposes rows, between 0 and 1. It affects only speed.
        random_state : int, numpy generator or None, default=0
            The seed. None picks a fresh one.
        scale : {"standard", "none"}, default="standard"
            "standard" divides each numeric feature by its standard deviation over the join before distances
            are measured.
        nulls : {"drop", "mean", "error"}, default="drop"
            What to do with a row that has a NULL, NaN or infinite number: leave the row out, use the
            column's mean, or raise `DataError`.

        Returns
        -------
        dict of ndarray
            One array for each of the query's columns, masked where NULL.

        Examples
        --------
        >>> import duckdb, relsql
        >>> join = relsql.Join(duckdb.connect(), "SELECT x, y FROM range(4) a(x), range(3) b(y)")
        >>> rows = join.sample_ball([0, 0], 1, 100, scale="none")
        >>> sorted(set(zip(rows["x"].tolist(), rows["y"].tolist())))
        [(0, 0), (0, 1), (1, 0)]
        """
        draws = _draw_request(n, random_state)
        delta = checks.fraction("delta", delta)
        options = FeatureOptions(scale, nulls)
        with self._session() as session:
            ball = distances.Ball(center, radius_squared, delta)
            return self._with_column_names(distances.sample_ball(session, options, ball, draws))

    def explain(self) -> "Plan":
        """Show how the query is factorised.

        Returns
        -------
        Plan
            The join tree, the sizes, and the SQL that counts the join. Print it, or read its fields.

        Examples
        --------
        >>> import duckdb, relsql
        >>> join = relsql.Join(duckdb.connect(), "SELECT x, y FROM range(4) a(x), range(3) b(y)")
        >>> plan = join.explain()
        >>> plan.table_rows, plan.join_rows
        (7, 12)
        """
        from relsql.api import explain  # late, to keep start-up short

        with self._session() as session:
            return explain.plan(session, self.query)

    def close(self) -> None:
        """Release the engine and its temporary tables. A connection that the caller passed stays open.

        Examples
        --------
        >>> import duckdb, relsql
        >>> join = relsql.Join(duckdb.connect(), "SELECT x, y FROM range(4) a(x), range(3) b(y)")
        >>> join.close()
        >>> join.count()
        Traceback (most recent call last):
        relsql.errors.SourceError: This Join is closed. ...
        """
        self._closed = True
        while self._twins:
            self._twins.popitem()[1].close()
        self._engine.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _reading_as(self, remembered: Mapping[str, Any] | None) -> "Join":
        """The join as a model sees it, which reads CSV files with the options that it remembers too.

        If those add anything, that is a twin, which closes with this join. This one keeps its meaning.
        """
        csv = with_remembered(self._csv, remembered)
        if csv == self._csv or not self._reads_text or self._closed:
            return self
        if csv not in self._twins:
            self._twins[csv] = self._open_twin(query=self.query, dialect=self.dialect, csv=csv)
            self._twins[csv]._ids = self._ids
        return self._twins[csv]

    @contextmanager
    def _session(self) -> Iterator[Session]:
        """Open the `Session` for one public call, and drop its temporary tables afterwards."""
        with self._one_state():
            workspace = Workspace(self._engine)
            try:
                yield Session(self._parsed, workspace, [*self._ids, *self._parsed.group_keys])
            finally:
                workspace.release()

    @contextmanager
    def _one_state(self) -> Iterator[None]:
        """Let all the calls in the block see the tables as they are now, or fail if a file changes.

        No result is carried from block to block. A table that may have changed is loaded again, and the query
        is then factorised again, since its columns may be new too.
        """
        with self._one_thread:  # another thread's call would pass for a part of this one
            if self._closed:
                raise SourceError("This Join is closed. Use it inside its `with` block, or make a new one.")
            if self._in_call:
                yield
                return
            catalog, self._in_call = self._engine.catalog, True
            try:
                if catalog.refresh() or self._outdated:
                    self._factorise()
                yield
            except Exception:
                catalog.check_unchanged()  # a file that changed under a statement is the real cause
                raise
            else:
                catalog.check_unchanged()
            finally:
                self._in_call = False
                self._end_call()

    def _factorise(self) -> None:
        """Load the query's tables and factorise it. If that fails, the next call tries again."""
        self._outdated = True
        self._parsed = self._engine.catalog.read_together(
            lambda: FactorisedQuery(self.query, self._engine, self.dialect, self._guard)
        )
        self._outdated = False

    def _keep_tables_for_lazy_result(self) -> None:
        """Keep the copies of files and frames that a lazy `predict` result reads, until `close`."""
        self._has_lazy_result = True
        self._engine.catalog.retain()

    def _end_call(self) -> None:
        """Let go of servers, and drop what is on a caller's connection unless a lazy result reads it."""
        self._engine.catalog.release()
        if self._engine.borrowed and not self._has_lazy_result:
            self._engine.close()

    def _infer(self, only: Sequence[str] | None, entity: str | None) -> str:
        """Write the query for a user who gave none. An entity's key becomes the join's own ids."""
        from relsql.query.infer.entity.query import entity_query
        from relsql.query.infer.query import infer_query

        tables = [only] if isinstance(only, str) else only
        if entity is None:
            return infer_query(self._engine, tables)
        query, self._ids = entity_query(self._engine, entity, tables)
        return query

    def _with_column_names(self, columns: Mapping[str, np.ndarray]) -> Arrays:
        """Give drawn columns the query's names, and keep a mask only on those that have a NULL."""
        return dict(zip(self.columns, map(masked_only_if_null, columns.values()), strict=True))


def _draw_request(n: int, random_state: Any, as_text: bool = False) -> distances.DrawRequest:
    size = checks.whole("n", n, 1, limits.DRAWS)
    return distances.DrawRequest(size, np.random.default_rng(checks.seed(random_state)), as_text)
