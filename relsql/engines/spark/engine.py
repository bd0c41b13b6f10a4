"""The engine that runs on Spark. It works in a clone of the session, so the caller's is never changed."""

import os
import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import duckdb
import numpy as np
from pyspark.sql import DataFrame, SparkSession

from relsql.engines.arrays import fetch_arrays
from relsql.engines.base import ROW_ID, CachingCatalog, Catalog, Column
from relsql.engines.shared import TemporaryNames
from relsql.engines.spark.errors import FAILURES, STOPPED, statement, writing_to
from relsql.engines.spark.files import Scratch, glob_escaped, positioned
from relsql.engines.spark.translate.rules import backticked
from relsql.engines.spark.translate.statement import translate
from relsql.engines.spark.type_oracle import TypeOracle
from relsql.errors import SourceError

_SETTINGS = {
    # The translation assumes these settings. With ANSI off, an overflow would be a silent NULL.
    "ansi.enabled": "true",
    "ansi.enforceReservedKeywords": "false",
    "caseSensitive": "false",
    "crossJoin.enabled": "true",
    "decimalOperations.allowPrecisionLoss": "false",
    "files.ignoreCorruptFiles": "false",
    "files.ignoreMissingFiles": "false",
    "groupByAliases": "true",
    "groupByOrdinal": "true",
    "legacy.ctePrecedencePolicy": "CORRECTED",
    "legacy.exponentLiteralAsDecimal.enabled": "false",
    "legacy.parser.havingWithoutGroupByAsWhere": "false",
    "legacy.setopsPrecedence.enabled": "false",
    "orderByOrdinal": "true",
    "parser.escapedStringLiterals": "false",
    "parser.quotedRegexColumnNames": "false",
    "timestampType": "TIMESTAMP_LTZ",
    "variable.substitute": "false",
    # Kept results must come back as they were written.
    "parquet.outputTimestampType": "TIMESTAMP_MICROS",
    "parquet.datetimeRebaseModeInWrite": "CORRECTED",
    # Inferring filters through long chains of aliases takes longer than it saves.
    "constraintPropagation.enabled": "false",
    # The JVM does not JIT-compile a method of over 8,000 bytes. Plan descriptions are kept short, because
    # Spark formats a plan again after each of its stages.
    "codegen.hugeMethodLimit": "8000",
    "maxPlanStringLength": "2000",
    "ui.explainMode": "simple",
    # Hash joins in place of sorts, where a partition turns out small enough.
    "adaptive.maxShuffledHashJoinLocalMapThreshold": "64m",
}

_CAPACITY_PER_CORE = 2**30  # bytes of disk that a stored result may take
_MOST_CORES_COUNTED = 127  # callers turn the capacity into a LIMIT on rows, which Spark holds in 32 bits


def rebound(plan: Any, session: SparkSession) -> DataFrame:
    """A DataFrame of `session` for a plan that was analysed in another session.

    The plan keeps the tables, ANSI mode and time zone with which it was analysed.
    """
    java: Any = session
    datasets = java._jvm.org.apache.spark.sql.classic.Dataset
    return DataFrame(datasets.ofRows(java._jsparkSession, plan), session)


def plan_of(frame: DataFrame) -> Any:
    """The DataFrame's analysed logical plan, as a JVM object."""
    return frame._jdf.queryExecution().analyzed()


def _is_constant(frame: DataFrame) -> bool:
    """Whether the DataFrame reads only literal rows, so that storing it would save no work."""
    leaves = plan_of(frame).collectLeaves()
    return leaves.size() == 1 and leaves.head().nodeName() == "LocalRelation"


class SparkEngine:
    """An `Engine` that translates each statement to Spark SQL. Stored results are Parquet files."""

    distributed = True
    exact_limit = 0.999999e38  # HUGEINT is translated to DECIMAL(38, 0)
    default_collation = ""
    catalog: Catalog

    def __init__(
        self,
        session: SparkSession,
        make_catalog: Callable[["SparkEngine"], CachingCatalog],
        *,
        release: Callable[[], None] | None = None,
        temp_dir: str | os.PathLike[str] | None = None,
    ) -> None:
        """`release` is called on `close` to end the session. If it is None, the session is the caller's."""
        self.session, self.borrowed = session, release is None
        self._release, self._temp_dir = release, temp_dir
        self._names = TemporaryNames()
        self.catalog = self._catalog = make_catalog(self)

    @cached_property
    def private(self) -> SparkSession:
        """relsql's clone of the session, which holds its own settings and temporary views."""
        if self.session.sparkContext._jsc is None:
            raise SourceError(STOPPED)
        clone = SparkSession(self.session.sparkContext, self.session._jsparkSession.cloneSession())
        for name, value in _SETTINGS.items():
            clone.conf.set(f"spark.sql.{name}", value)
        return clone

    @cached_property
    def _oracle(self) -> TypeOracle:
        return TypeOracle()

    @cached_property
    def _scratch(self) -> Scratch:
        return Scratch(self.private, self._temp_dir)

    def describe(self, sql: str) -> list[Column]:
        columns = self._oracle.describe(sql)
        # Translate now, so that what Spark cannot run is refused before any work is done.
        translate(sql, self._oracle)
        return columns

    def rows(self, sql: str) -> list[tuple[Any, ...]]:
        return self._collect(sql).fetchall()

    def arrays(self, sql: str) -> dict[str, np.ndarray]:
        return fetch_arrays(self._collect(sql))

    def keep(self, sql: str, label: str) -> str:
        name, columns = self.unique(label), self._oracle.describe(f"FROM (\n{sql}\n)")
        with statement(f"CREATE TABLE {name} AS\n{sql}"):
            frame = self._dataframe(sql, columns)
            self.register(
                name, frame if _is_constant(frame) else self._store_as_parquet(frame, name), columns
            )
        return name

    def keep_numbered(self, sql: str, label: str) -> str:
        """Sort the result in parallel into Parquet files, and number each row by its position in them."""
        name, columns = self.unique(label), self._oracle.describe(f"FROM (\n{sql}\n)")
        with statement(f"CREATE TABLE {name} AS\n{sql}\nORDER BY ALL"):
            frame = self._dataframe(sql, columns)
            order = [backticked(each.name) for each in columns if "BLOB" not in each.type]
            stored = self._store_as_parquet(frame.orderBy(*order) if order else frame, name)
            self.register(name, positioned(stored, ROW_ID), [*columns, Column(ROW_ID, "BIGINT")])
        return name

    def drop(self, name: str) -> None:
        if "private" in vars(self):
            with suppress(*FAILURES, OSError):
                # The public dropTempView also uncaches equal plans, which may be the caller's.
                self.private._jsparkSession.sessionState().catalog().dropTempView(name)
            self._oracle.remove(name)
        if "_scratch" in vars(self):
            self._scratch.remove(name)

    def capacity(self) -> int:
        """A gigabyte of disk for each core of the cluster."""
        return min(self.session.sparkContext.defaultParallelism, _MOST_CORES_COUNTED) * _CAPACITY_PER_CORE

    def write(self, sql: str, path: Path, file_format: str) -> None:
        """Have the workers write parts in parallel, and then stream the parts into one file on the driver."""
        name, columns = self.unique("output"), self._oracle.describe(sql)
        try:
            with tempfile.TemporaryDirectory(prefix=".relsql-", dir=path.absolute().parent) as folder:
                with statement(sql):
                    self._store_as_parquet(self._dataframe(sql, columns), name)
                    with writing_to(folder):
                        self._scratch.fetch(name, Path(folder, name))
                self._oracle.merge(sorted(Path(folder, name).glob("*.parquet")), columns, path, file_format)
        finally:
            self.drop(name)

    def pipe(self, sql: str, inputs: Sequence[str], compute: object, table: str) -> None:
        """Return None, since a cluster's rows must not pass through the driver."""

    def relation(self, sql: str) -> DataFrame:
        with statement(sql):
            return rebound(plan_of(self._dataframe(sql, self._oracle.describe(sql))), self.session)

    def close(self) -> None:
        """Remove the stored results. A borrowed engine stays usable, by cloning the session again."""
        self._catalog.forget()
        made = {name: vars(self).pop(name, None) for name in ("_scratch", "_oracle", "private")}
        release, self._release = self._release, None
        try:
            if made["_scratch"]:
                made["_scratch"].remove()
            if made["_oracle"]:
                made["_oracle"].connection.close()
        finally:
            if release:
                release()

    def unique(self, label: str) -> str:
        """A new name, based on `label`, for a temporary view or folder."""
        return self._names.unique(label)

    def register(self, name: str, frame: DataFrame, columns: Sequence[Column]) -> None:
        """Make a DataFrame of the private session readable as `name`, in Spark and in the type oracle."""
        frame.createTempView(name)
        self._oracle.add(name, columns)

    def _dataframe(self, sql: str, columns: Sequence[Column]) -> DataFrame:
        """The statement as a lazy DataFrame, with its columns named as DuckDB would name them."""
        frame, names = self.private.sql(translate(sql, self._oracle)), [each.name for each in columns]
        return frame if frame.columns == names else frame.toDF(*names)

    def _store_as_parquet(self, frame: DataFrame, name: str) -> DataFrame:
        """Write the DataFrame to the scratch folder, and return a DataFrame that reads the files."""
        folder = f"{self._scratch.root}/{name}"
        if untyped := [column for column, kind in frame.dtypes if kind == "void"]:  # Parquet has no such type
            frame = frame.withColumns({each: frame[backticked(each)].cast("int") for each in untyped})
        with writing_to(self._scratch.root.removeprefix("file:")):
            frame.write.parquet(folder)
        return self.private.read.schema(frame.schema).parquet(glob_escaped(folder))

    def _collect(self, sql: str) -> duckdb.DuckDBPyRelation:
        """Run the statement, and bring its result to the driver with DuckDB's types."""
        columns = self._oracle.describe(sql)
        with statement(sql):
            return self._oracle.typed(self._dataframe(sql, columns).toArrow(), columns)
