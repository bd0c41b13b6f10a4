"""One name space over a Spark session's catalog, Parquet files and Spark DataFrames."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlparse

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame

from relsql.engines.base import ROW_ID, Column, ForeignKey, Relation
from relsql.engines.spark.engine import SparkEngine, plan_of, rebound
from relsql.engines.spark.errors import FAILURES, brief, statement, unlogged
from relsql.engines.spark.files import glob_escaped, positioned
from relsql.engines.spark.translate.rules import backticked
from relsql.engines.spark.type_oracle import duckdb_type
from relsql.errors import SourceError
from relsql.names import distinct_names
from relsql.sources.spark import views

log = logging.getLogger("relsql")

_MISSING = ("TABLE_OR_VIEW_NOT_FOUND", "SCHEMA_NOT_FOUND", "REQUIRES_SINGLE_PART_NAMESPACE")


class SparkCatalog:
    def __init__(self, engine: SparkEngine, tables: Mapping[str, Any], database: bool) -> None:
        """`tables` are paths and DataFrames. `database` says whether the session's own tables count too."""
        self._engine, self._tables, self._database = engine, tables, database
        self._loaded: dict[tuple[str, ...], tuple[DataFrame, Relation]] = {}
        self._read: set[Path] = set()
        self._warned: set[str] = set()

    def names(self) -> list[str]:
        listed = self._engine.private.sql("SHOW TABLES").collect() if self._database else []
        names = [*(row.tableName for row in listed), *self._tables]
        return sorted({name.lower(): name for name in names}.values(), key=str.lower)

    def lookup(self, parts: Sequence[str]) -> Relation | None:
        key = tuple(part.lower() for part in parts)
        known = self._loaded.get(key)
        if known and not self._database:
            return known[1]
        if (frame := self._find(parts)) is None:
            return None
        if not known or not _unchanged(known[0], frame):
            with statement(f"DESCRIBE {'.'.join(parts)}"):
                self._loaded[key] = frame, self._relation(parts[-1], frame)
        return self._loaded[key][1]

    def foreign_keys(self) -> list[ForeignKey]:
        return []

    def primary_key(self, name: str) -> tuple[str, ...]:
        return ()

    def files(self) -> list[Path]:
        return [*(each for each in self._tables.values() if isinstance(each, Path)), *sorted(self._read)]

    def forget(self) -> None:
        self._loaded.clear()

    def _find(self, parts: Sequence[str]) -> DataFrame | None:
        """In the caller's own session, so that a view means what it does there."""
        added = {name.lower(): table for name, table in self._tables.items()}
        if len(parts) == 1 and (table := added.get(parts[0].lower())) is not None:
            return self._parquet(table) if isinstance(table, Path) else table
        if not self._database or not self._engine.private:
            return None
        try:
            with unlogged():
                return self._engine.session.table(backticked(*parts))
        except FAILURES as error:
            if isinstance(error, AnalysisException) and error.getCondition() in _MISSING:
                return None
            raise SourceError(f'Spark cannot read "{".".join(parts)}": {brief(error)} Repair it.') from error

    def _parquet(self, path: Path) -> DataFrame:
        reader = self._engine.private.read.option("mergeSchema", path.is_dir())
        partitioned = path.is_dir() and any("=" in entry.name for entry in path.iterdir())
        try:
            with unlogged():
                reader = reader.option("recursiveFileLookup", not partitioned)
                return reader.parquet(glob_escaped(f"file:{path.absolute()}"))
        except FAILURES as error:
            reason = brief(error)
            how = ", with timestamps in microseconds and no time of day" * ("TIME" in reason)
            raise SourceError(f"Spark cannot read {path}: {reason} Export it again{how}.") from error

    def _relation(self, name: str, frame: DataFrame) -> Relation:
        engine, plan = self._engine, plan_of(frame)
        if frame.isStreaming:
            raise SourceError(f'"{name}" is a stream. Write it to a table, and use that.')
        names = distinct_names(frame.columns)
        columns = [
            Column(n, duckdb_type(field.dataType)) for n, field in zip(names, frame.schema, strict=True)
        ]
        *_, core = views.wrappers(plan)
        view = engine.unique(name)
        self._note_files(frame)
        if _is_parquet(core) and not any(each.lower().startswith(ROW_ID) for each in names):
            rows = positioned(rebound(core, engine.private), ROW_ID)
            engine.register(view, rows, [*columns, Column(ROW_ID, "BIGINT")])
            return Relation(name, view, tuple(columns), ROW_ID)
        engine.register(view, rebound(plan, engine.private).toDF(*names), columns)
        definition, home = views.definition(plan)
        if definition is None:
            self._warn_if_join(name, core)
        return Relation(name, view, tuple(columns), None, definition, home)

    def _note_files(self, frame: DataFrame) -> None:
        files = [urlparse(each) for each in frame.inputFiles()]
        paths = [Path(unquote(each.path)) for each in files if each.scheme == "file"]
        self._read |= {path.parent if path.name.startswith("part-") else path for path in paths}

    def _warn_if_join(self, name: str, plan: Any) -> None:
        if name not in self._warned and "- Join " in f"- {plan.treeString()}":
            self._warned.add(name)
            log.warning(
                '"%s" holds a join that relsql cannot open up, so Spark computes it in full. '
                "To avoid that, write the join in the query.",
                name,
            )


def _is_parquet(plan: Any) -> bool:
    """Not a format built on it, such as Delta, whose files may hold deleted rows."""
    with suppress(*FAILURES):
        return plan.relation().fileFormat().getClass().getSimpleName() == "ParquetFileFormat"
    return False


def _unchanged(before: DataFrame, now: DataFrame) -> bool:
    return (
        before.columns == now.columns
        and before.sameSemantics(now)
        and before.inputFiles() == now.inputFiles()
    )
