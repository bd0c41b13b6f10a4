"""A file as a table: its name, and a CSV file's reader, which is imported on first use."""

import re
from pathlib import Path

from relsql.engines.base import Relation
from relsql.engines.duckdb.engine import DuckDBEngine
from relsql.sources.catalog import SourceTable
from relsql.sources.csv_options import CsvOptions

CSV_NAME = re.compile(r"\.(csv|tsv|tab|psv)(\.(gz|bz2|xz))?$", re.I)
_SUFFIX = re.compile(
    r"(\.(csv|tsv|tab|psv|txt))?(\.(gz|bz2|xz|zip))?$|(\.(snappy|zstd|gz))?\.(parquet|parq|pq)$", re.I
)


def table_name(file_name: str) -> str:
    return _SUFFIX.sub("", file_name, count=1).strip() or file_name


def csv_table(name: str, path: Path, member: str | None, options: CsvOptions) -> SourceTable:
    def load(engine: DuckDBEngine) -> Relation:
        from relsql.sources.csv.load import load_csv

        return load_csv(name, path, member, options, engine)

    return SourceTable(name, load, f"{member} in {path}" if member else str(path), path)
