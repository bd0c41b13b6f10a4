"""Describe a file, or the parts in a folder or of a glob, as a table. A reader is imported on first use."""

from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path

from relsql.engines.duckdb.engine import DuckDBEngine
from relsql.errors import SourceError
from relsql.sources.csv_options import CsvOptions
from relsql.sources.folders import listing
from relsql.sources.folders.file_names import FileFormat, format_by_name
from relsql.sources.folders.file_set import Part
from relsql.sources.folders.globs import GlobStamp, is_glob
from relsql.sources.formats.parquet import ParquetTable, outside_paths
from relsql.sources.source_table import SourceTable, StagedTable


def file_table(name: str, part: Part, file_format: FileFormat, options: CsvOptions) -> SourceTable:
    """Describe one CSV, JSON or Arrow file."""
    return SourceTable(
        name,
        partial(_staged, name, [part], file_format, options),
        part.label,
        part.path,
        header=None if file_format is FileFormat.ARROW else partial(_header, [part], file_format, options),
    )


def csv_table(name: str, path: Path, member: str | None, options: CsvOptions) -> SourceTable:
    """Describe a CSV file. `member` is the file's name inside `path`, if that is a zip archive."""
    return file_table(name, Part(path, member=member), FileFormat.CSV, options)


def parquet_table(name: str, path: Path) -> SourceTable:
    """Describe a Parquet file, a folder or a glob of them, or a lake table."""
    table = ParquetTable(name, path)
    described = SourceTable(name, table.load, str(path), outside_paths=table.outside_paths)
    return _at(path, replace(described, files_read=table.files_read))


def parts_table(name: str, path: Path, options: CsvOptions) -> SourceTable:
    """Describe a folder or a glob of CSV, JSON or Arrow parts, which are listed at each load."""
    paths: list[Path] = []

    def load(engine: DuckDBEngine) -> StagedTable:
        parts, file_format = _parts(path)
        paths[:] = [part.path for part in parts]
        return _staged(name, parts, file_format, options, engine)

    described = SourceTable(
        name,
        load,
        str(path),
        header=lambda engine: _header(*_parts(path), options, engine),
        outside_paths=partial(outside_paths, path, []),
        files_read=lambda: paths,
    )
    return _at(path, described)


def _at(path: Path, table: SourceTable) -> SourceTable:
    """Give a table its path, or if that is a glob the means to notice a change in its matches."""
    return replace(table, stamp=partial(GlobStamp.of, path)) if is_glob(path) else replace(table, path=path)


def _parts(path: Path) -> tuple[list[Part], FileFormat]:
    """List the parts at a path, with their format. A zip archive stands for the CSV files in it."""
    from relsql.sources.formats.archive import csv_members

    file_format, files = listing.part_files(path)
    parts = []
    for file in files:
        if format_by_name(file.path.name) is not FileFormat.ZIP:
            parts.append(Part(file.path, file.folder_values))
        elif members := csv_members(file.path):
            parts += [Part(file.path, file.folder_values, member) for member in members]
        else:
            raise SourceError(f"{file.path} holds no CSV file. Move it, or choose the parts with a glob.")
    return parts, file_format


def _header(
    parts: list[Part], file_format: FileFormat, options: CsvOptions, engine: DuckDBEngine
) -> list[str]:
    """Name the columns that `CsvOptions` can keep as text."""
    if file_format is FileFormat.JSON:
        from relsql.sources.formats.json_lines import json_names

        return json_names(parts, options, engine)
    from relsql.sources.csv.load import csv_names

    return csv_names(parts, options, engine) if file_format is FileFormat.CSV else []


def _staged(
    name: str, parts: list[Part], file_format: FileFormat, options: CsvOptions, engine: DuckDBEngine
) -> StagedTable:
    if file_format is FileFormat.ARROW:
        if not find_spec("pyarrow"):
            raise SourceError(f"Reading {parts[0].label} needs pyarrow. Run: pip install 'relsql[arrow]'")
        from relsql.sources.formats.arrow import ArrowTable

        return ArrowTable(name, parts, engine)
    if file_format is FileFormat.JSON:
        from relsql.sources.formats.json_lines import staged_json

        return staged_json(name, parts, options, engine)
    from relsql.sources.csv.load import staged_csv

    return staged_csv(name, parts, options, engine)
