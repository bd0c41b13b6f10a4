"""The catalog of the Spark engine, which finds a source's tables by name."""

import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import unquote, urlparse

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame

from relsql.engines.base import ROW_ID, Column, ForeignKey, Relation, StoredSql
from relsql.engines.needs import Needs
from relsql.engines.spark.engine import SparkEngine, plan_of, rebound
from relsql.engines.spark.errors import FAILURES, brief, statement, unlogged
from relsql.engines.spark.files import positioned, scans_a_file_twice
from relsql.engines.spark.translate.rules import backticked
from relsql.engines.spark.type_oracle import duckdb_type
from relsql.errors import SourceError
from relsql.names import distinct_names, fold, matching
from relsql.query.binding.table_names import stem
from relsql.sources.catalog import listed_once
from relsql.sources.folders.globs import GlobStamp, is_glob
from relsql.sources.formats.parquet import outside_paths
from relsql.sources.path_tables import is_path, path_named
from relsql.sources.spark import views
from relsql.sources.spark.parquet import scan_parquet
from relsql.sources.spark.tables import checked_table, not_parquet
from relsql.sources.stamps import FileStamp

T = TypeVar("T")

log = logging.getLogger("relsql")

# Spark's error conditions that mean that no table has the name.
_NOT_FOUND = ("TABLE_OR_VIEW_NOT_FOUND", "SCHEMA_NOT_FOUND", "REQUIRES_SINGLE_PART_NAMESPACE")


class SparkCatalog:
    """A `Catalog` of Parquet paths and DataFrames, and of the session's own tables, which those hide."""

    def __init__(
        self, engine: SparkEngine, tables: Mapping[str, Any], database: bool, unread: Mapping[str, str]
    ) -> None:
        """`tables` maps names to paths and DataFrames. `database` adds the session's own tables.

        `unread` says where each of the source's tables is that Spark cannot read.
        """
        self._unread = unread
        self._engine, self._tables, self._database = engine, tables, database
        self._loaded: dict[tuple[str, ...], tuple[DataFrame, Relation]] = {}
        self._stamps: dict[Path, FileStamp | GlobStamp] = {}
        self._scanned: dict[tuple[str, Path], Relation] = {}
        self._scanned_files: dict[Path, list[Path]] = {}
        self._input_paths: set[Path] = set()
        self._warned: set[str] = set()
        self.stored = StoredSql()

    def names(self) -> list[str]:
        has_own = self._database and self._engine.private  # which checks that the session is running
        listed = self._engine.session.sql("SHOW TABLES").collect() if has_own else []
        names = [*(row.tableName for row in listed), *self._tables]
        return listed_once(names)

    def unlisted_names(self) -> list[str]:
        return []

    def has(self, parts: Sequence[str]) -> bool:
        if len(parts) == 1 and matching(parts[0], self._tables):
            return True
        # Unlike `session.table`, this does not take text.`/some/path` for a table.
        with suppress(*FAILURES), unlogged():
            return self._database and self._engine.session.catalog.tableExists(backticked(*parts))
        return False

    def is_view(self, name: str) -> bool:
        if matching(name, self._tables) or (frame := self._find([name])) is None:
            return False
        return views.description(plan_of(frame)) is not None

    def lookup(self, parts: Sequence[str], home: Sequence[str] = ()) -> Relation | None:
        if not home and self._named(parts) is None and (meant := matching(".".join(parts), self._unread)):
            raise not_parquet(self._unread[meant[0]])
        if not home and len(parts) == 1 and is_path(parts[0]) and not self.has(parts):
            return self._at_path(parts[0])
        if not home and isinstance(path := self._named(parts), Path):
            return self._parquet_relation(parts[0], path)
        key = tuple(fold(part) for part in parts)
        known = self._loaded.get(key)
        if known and not self._database:
            return known[1]
        if (frame := self._find(parts, in_view=bool(home))) is None:
            return None
        if not known or not _unchanged(known[0], frame):
            with statement(f"DESCRIBE {'.'.join(parts)}"):
                self._loaded[key] = frame, self._relation(parts[-1], frame)
        return self._loaded[key][1]

    def refresh(self) -> bool:
        changed = self._engine.borrowed or not all(stamp.is_current() for stamp in self._stamps.values())
        if changed:
            self.forget()
        return changed

    def watch(self, patterns: Iterable[str]) -> None:
        """Do nothing, since SQL on Spark reads files only through `lookup`."""

    def check_unchanged(self) -> None:
        for path, stamp in self._stamps.items():
            stamp.check(among=self._scanned_files.get(path, ()))

    def release(self) -> None:
        """Do nothing, since Spark holds no transaction."""

    def read_together(self, read: Callable[[], T]) -> T:
        return read()

    def mention(self, needs: Needs) -> bool:
        return False

    def header_width(self, parts: Sequence[str]) -> int:
        return 0

    def retain(self) -> None:
        """Do nothing, since Spark reads its tables in place."""

    def foreign_keys(self) -> list[ForeignKey]:
        return []

    def primary_key(self, name: str) -> tuple[str, ...]:
        return ()

    def files(self) -> list[Path]:
        named = [each for each in self._tables.values() if isinstance(each, Path)]
        paths = list(dict.fromkeys([*named, *self._scanned_files]))
        outside = [each for path in paths for each in outside_paths(path, self._scanned_files.get(path, []))]
        return [*paths, *outside, *sorted(self._input_paths)]

    def forget(self) -> None:
        """Discard every cached table, so that the next lookup loads it again."""
        self._loaded.clear()
        self._stamps.clear()
        self._scanned.clear()

    def _named(self, parts: Sequence[str]) -> Path | DataFrame | None:
        """Return the path or DataFrame that was given under a name, or None."""
        meant = matching(parts[0], self._tables) if len(parts) == 1 else []
        return self._tables[meant[-1]] if meant else None  # the tables that the user named come last

    def _at_path(self, name: str) -> Relation:
        """Open the Parquet file or folder whose path is a table's name, as `--table` would."""
        path = checked_table(name, path_named(name))
        return self._parquet_relation(stem(name), path)

    def _find(self, parts: Sequence[str], in_view: bool = False) -> DataFrame | None:
        """Return the DataFrame that a name means, or None.

        A session's table is looked up in the caller's session, so that a view means what it does there.
        """
        if not in_view and isinstance(frame := self._named(parts), DataFrame):
            return frame
        if not self._database or not self._engine.private:
            return None
        try:
            with unlogged():
                return self._engine.session.table(backticked(*parts))
        except FAILURES as error:
            if isinstance(error, AnalysisException) and error.getCondition() in _NOT_FOUND:
                return None
            raise SourceError(f'Spark cannot read "{".".join(parts)}": {brief(error)} Repair it.') from error

    def _parquet_relation(self, name: str, path: Path) -> Relation:
        """Register the Parquet table at a path as a view in the engine's private session, and describe it."""
        if known := self._scanned.get((fold(name), path)):
            return known
        if path not in self._stamps:
            self._stamps[path] = GlobStamp.of(path) if is_glob(path) else FileStamp.of(path)
        scan, view = scan_parquet(path, self._engine.private), self._engine.unique(name)
        self._scanned_files[path] = scan.files
        with statement(f"DESCRIBE {name}"):
            *columns, row_id = (
                Column(field.name, duckdb_type(field.dataType)) for field in scan.frame.schema
            )
            self._engine.register(view, scan.frame, [*columns, row_id])
        self._scanned[fold(name), path] = Relation(name, view, tuple(columns), row_id.name)
        return self._scanned[fold(name), path]

    def _relation(self, name: str, frame: DataFrame) -> Relation:
        """Register a DataFrame as a view in the engine's private session, and describe that view."""
        engine, plan = self._engine, plan_of(frame)
        if frame.isStreaming:
            raise SourceError(f'"{name}" is a stream. Write it to a table, and use that.')
        names = distinct_names(frame.columns)
        columns = [
            Column(n, duckdb_type(field.dataType)) for n, field in zip(names, frame.schema, strict=True)
        ]
        *_, inner_plan = views.wrappers(plan)
        view = engine.unique(name)
        self._record_files(frame)
        clashes = any(fold(each).startswith(ROW_ID) for each in names)
        if _is_parquet(inner_plan) and not clashes and not scans_a_file_twice(inner_plan):
            rows = positioned(rebound(inner_plan, engine.private), ROW_ID)
            engine.register(view, rows, [*columns, Column(ROW_ID, "BIGINT")])
            return Relation(name, view, tuple(columns), ROW_ID)
        engine.register(view, rebound(plan, engine.private).toDF(*names), columns)
        definition, home = views.definition(plan)
        if definition is None:
            self._warn_if_join(name, inner_plan)
        return Relation(name, view, tuple(columns), None, definition, home)

    def _record_files(self, frame: DataFrame) -> None:
        """Remember the local files and table folders that a DataFrame reads, so no output replaces them."""
        files = [urlparse(each) for each in frame.inputFiles()]
        paths = [Path(unquote(each.path)) for each in files if each.scheme == "file"]
        self._input_paths |= {path.parent if path.name.startswith("part-") else path for path in paths}

    def _warn_if_join(self, name: str, plan: Any) -> None:
        """Warn once that a view or DataFrame contains a join that Spark will materialise."""
        if name not in self._warned and "- Join " in f"- {plan.treeString()}":
            self._warned.add(name)
            log.warning(
                '"%s" holds a join that relsql cannot inline, so Spark computes it in full. '
                "To avoid that, write the join in the query.",
                name,
            )


def _is_parquet(plan: Any) -> bool:
    """Tell whether a plan scans plain Parquet. Delta does not count: its files may hold deleted rows."""
    with suppress(*FAILURES):
        return plan.relation().fileFormat().getClass().getSimpleName() == "ParquetFileFormat"
    return False


def _unchanged(before: DataFrame, now: DataFrame) -> bool:
    """Tell whether two lookups of a table gave the same columns, plan and input files."""
    return (
        before.columns == now.columns
        and before.sameSemantics(now)
        and before.inputFiles() == now.inputFiles()
    )
