"""Name a file's table, and describe a CSV file as a table without importing the CSV reader."""

import re
from pathlib import Path

from relsql.engines.duckdb.engine import DuckDBEngine
from relsql.sources.csv_options import CsvOptions
from relsql.sources.source_table import SourceTable, StagedTable

CSV_NAME = re.compile(r"\.(csv|tsv|tab|psv)(\.(gz|bz2|xz))?$", re.I)
_SUFFIX = re.compile(
    r"(\.(csv|tsv|tab|psv|txt))?(\.(gz|bz2|xz|zip))?$|(\.(snappy|zstd|gz))?\.(parquet|parq|pq)$", re.I
)


def table_name(file_name: str) -> str:
    """Strip a file name of its format and compression extensions: orders.csv.gz gives orders."""
    return _SUFFIX.sub("", file_name, count=1).strip() or file_name


def csv_table(name: str, path: Path, member: str | None, options: CsvOptions) -> SourceTable:
    """Describe a CSV file as a table. `member` is the file's name inside `path`, if that is a zip archive."""

    def load(engine: DuckDBEngine) -> StagedTable:
        from relsql.sources.csv.load import StagedCsv

        return StagedCsv(name, path, member, options, engine)

    return SourceTable(name, load, f"{member} in {path}" if member else str(path), path)
