"""`relsql.Join`: a query over a source, and the SumProd queries that it answers without being run."""

import logging
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, Self

import numpy as np

from relsql import limits
from relsql.api import aggregates, checks, distances, explain
from relsql.api.aggregates import Arrays, BoxLimits, By
from relsql.api.distances import Histogram
from relsql.api.session import FeatureOptions, Session, written
from relsql.errors import ParameterError, SourceError
from relsql.query.factorise import FactorisedQuery
from relsql.sources import CsvOptions, open_source
from relsql.sumprod.sampling import uniform
from relsql.sumprod.workspace import Workspace

log = logging.getLogger("relsql")


class Join:
    """The rows of `query` over `source`, which are never computed.

    `source` is a path, a DuckDB connection, a SparkSession or `{name: DataFrame}`, and `tables` adds to it.
    With no query, one is inferred from the tables named in `only`, or from all of them. Results with
    several rows are dicts of numpy arrays, which pandas and Polars take as they are.
    """

    def __init__(
        self,
        source: Any,
        query: str | None = None,
        *,
        tables: Mapping[str, Any] | None = None,
        only: Sequence[str] | None = None,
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
        self._engine = open_source(
            source,
            tables=tables,
            engine=engine,
            master=master,
            threads=threads,
            memory_limit=memory_limit,
            temp_dir=temp_dir,
            csv=csv,
        )
        self._closed = self._in_use_by_result = False
        try:
            self.query, self.dialect = (self._infer(only), "duckdb") if query is None else (query, dialect)
            self._parsed = FactorisedQuery(self.query, self._engine, self.dialect)
        except BaseException:
            self.close()
            raise
        self._tidy()

    @property
    def columns(self) -> list[str]:
        """The query's column names. A repeated name gets a suffix: x, x_1."""
        return [feature.name for feature in self._parsed.query.features]

    def count(self, *, by: By = None, box: BoxLimits = None) -> Any:
        """The query's `count(*)`, exact up to 1e38.

        `by` is one table's alias, for a result for each of its rows, or expressions over one table.
        `box` maps columns or expressions to `(low, high)`, and keeps the rows with low ≤ value < high.
        """
        with self._session() as session:
            return aggregates.count(session, by, box)

    def sum(self, expression: str, *, by: By = None, box: BoxLimits = None) -> Any:
        """The sum of an expression whose terms each read one table. See `count` for `by` and `box`."""
        with self._session() as session:
            return aggregates.statistic(session, "sum", expression, by, box)

    def mean(self, expression: str, *, by: By = None, box: BoxLimits = None) -> Any:
        """Like `sum`."""
        with self._session() as session:
            return aggregates.statistic(session, "mean", expression, by, box)

    def var(self, expression: str, *, by: By = None, box: BoxLimits = None) -> Any:
        """Like `sum`: the population variance."""
        with self._session() as session:
            return aggregates.statistic(session, "var", expression, by, box)

    def min(self, expression: str, *, by: By = None, box: BoxLimits = None) -> Any:
        """Like `sum`."""
        with self._session() as session:
            return aggregates.statistic(session, "min", expression, by, box)

    def max(self, expression: str, *, by: By = None, box: BoxLimits = None) -> Any:
        """Like `sum`."""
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
        """n independent rows: uniform, or in proportion to their squared distance from `away_from`.

        That is a fitted `KMeans`, whose scaling is then used, an array of centres, or `{feature: values}`.
        `as_text` gives each value as the engine prints it, with all of a DECIMAL's digits.
        """
        size, rng = checks.whole("n", n, 1, limits.DRAWS), np.random.default_rng(checks.seed(random_state))
        options = FeatureOptions(scale, nulls)
        with self._session() as session:
            values = written(session.features, as_text)
            if away_from is None:
                return self._named(uniform.uniform(session.weighted_join, values, size, rng))
            return self._named(distances.away_from(session, options, away_from, values, size, rng))

    def histogram(
        self, center: Any, delta: float = 0.1, *, by: By = None, scale: str = "standard", nulls: str = "drop"
    ) -> Histogram | dict[tuple[Any, ...], Histogram]:
        """How many rows lie within each distance of `center`, to a factor of 1 + delta."""
        delta, options = checks.fraction("delta", delta), FeatureOptions(scale, nulls)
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
        """n independent uniform rows of a ball, however small. delta only affects speed."""
        size, rng = checks.whole("n", n, 1, limits.DRAWS), np.random.default_rng(checks.seed(random_state))
        delta, options = checks.fraction("delta", delta), FeatureOptions(scale, nulls)
        with self._session() as session:
            return self._named(distances.ball(session, options, center, radius_squared, delta, size, rng))

    def explain(self) -> explain.Plan:
        """The join tree, the sizes and the generated SQL. Print it."""
        with self._session() as session:
            return explain.plan(session, self.query)

    def close(self) -> None:
        """Release everything. A caller's connection stays open."""
        self._closed = True
        self._engine.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @contextmanager
    def _session(self) -> Iterator[Session]:
        """Nothing computed is carried from call to call, since the tables may have changed."""
        if self._closed:
            raise SourceError("This Join is closed. Use it inside its `with` block, or make a new one.")
        workspace = Workspace(self._engine)
        try:
            if self._engine.borrowed:
                self._parsed = FactorisedQuery(self.query, self._engine, self.dialect)
            yield Session(self._parsed, workspace)
        finally:
            workspace.release()
            self._tidy()

    def _tidy(self) -> None:
        if self._engine.borrowed and not self._in_use_by_result:
            self._engine.close()

    def _infer(self, only: Sequence[str] | None) -> str:
        from relsql.query.infer.query import infer_query

        query = infer_query(self._engine, [only] if isinstance(only, str) else only)
        log.warning("No query was given, so this one is used:\n%s", query)
        return query

    def _named(self, columns: Mapping[str, np.ndarray]) -> Arrays:
        plain = [each if np.ma.is_masked(each) else np.ma.getdata(each) for each in columns.values()]
        return dict(zip(self.columns, plain, strict=True))
