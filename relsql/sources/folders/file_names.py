"""What a file's name says: the file's format, its table's name, and whether it is surely a table."""

import re
from enum import Enum, IntEnum


class FileFormat(Enum):
    """The kinds of path that relsql opens. A value is the kind's name in messages."""

    DUCKDB = "DuckDB"
    SQLITE = "SQLite"
    PARQUET = "Parquet"
    CSV = "CSV"
    JSON = "JSON"
    ARROW = "Arrow"
    WORKBOOK = "a workbook"
    ZIP = "a zip archive"
    FOLDER = "a folder"
    GLOB = "a glob"


class Standing(IntEnum):
    """How surely a file in a folder is one of its tables. Inference sees only the folder's best standing."""

    PRIMARY = 0
    """Parquet, CSV and zip. No other file changes what a folder of these means."""
    SECONDARY = 1
    """The other formats that are made for tables."""
    DOUBTFUL = 2
    """Text and JSON, which are as often notes and settings."""


_CODEC = r"(\.(gz|bz2|xz|zst))?"
_CSV = r"\.(csv|tsv|tab|psv)"
_EXTENSIONS = [
    (re.compile(f"({pattern})$", re.I), file_format, standing)
    for pattern, file_format, standing in [
        (r"(\.(snappy|zstd|gz))?\.(parquet|parq|pq)", FileFormat.PARQUET, Standing.PRIMARY),
        (rf"{_CSV}(\.(gz|bz2|xz))?", FileFormat.CSV, Standing.PRIMARY),
        (rf"({_CSV}|\.txt)?\.zip", FileFormat.ZIP, Standing.PRIMARY),
        (rf"{_CSV}\.zst|\.(dat|tbl){_CODEC}", FileFormat.CSV, Standing.SECONDARY),
        (rf"\.(jsonl|ndjson){_CODEC}", FileFormat.JSON, Standing.SECONDARY),
        (r"\.(arrows?|feather|ipc)", FileFormat.ARROW, Standing.SECONDARY),
        (r"\.(xls[xmb]?|ods)", FileFormat.WORKBOOK, Standing.SECONDARY),
        (rf"\.txt{_CODEC}", FileFormat.CSV, Standing.DOUBTFUL),
        (rf"\.json{_CODEC}", FileFormat.JSON, Standing.DOUBTFUL),
    ]
]
CSV_NAME = re.compile(_CSV + _CODEC + "$", re.I)
COMPRESSED_NAME = re.compile(r"\.(gz|bz2|xz|zst)$", re.I)
PARQUET_PART_NAME = re.compile(r"part[-.]\d|\d{6}_\d+(_copy_\d+)?$|\d{8}_\d{6}_\d{5}_[a-z0-9]{5}[-_]")
"""How the names of part files start: as Spark and Dask, Hive, and Trino or Athena write them."""
_EXPORT_NAMES = (
    r"0\d{5}_\d+(_copy_\d+)?",  # Hive, with an extension
    r".*\d{4}_part_\d\d+",  # Redshift
    r"data_\d+(_\d+_\d+)?",  # DuckDB and Snowflake
    r"(.*\D)?0{6}\d{6}",  # BigQuery
    r"run-.*-part-.*\d{5}",  # Glue
    r"\d+\.part",  # Dask
)
PART_NAME = re.compile(rf"{PARQUET_PART_NAME.pattern}|(?:{'|'.join(_EXPORT_NAMES)})(?:\.|$)")
"""How the names of parts in other formats start. Parquet files of these further names are each a table."""
NOTES_NAME = re.compile(
    r"readme.*|(licen[cs]e|notes?|changelog|changes|citation|requirements|manifest)\.txt", re.I
)
"""The names of files that are about the data, though their extension is that of a table."""


def format_by_name(name: str) -> FileFormat | None:
    """The format that a file name's extension tells, if it tells one."""
    return next((file_format for pattern, file_format, _ in _EXTENSIONS if pattern.search(name)), None)


def standing_by_name(name: str) -> Standing:
    """The standing of a file by its extension. A part is surely data, even if it ends in .json."""
    standing = next((each for pattern, _, each in _EXTENSIONS if pattern.search(name)), Standing.DOUBTFUL)
    return min(standing, Standing.SECONDARY) if PART_NAME.match(name) else standing


def table_name(file_name: str) -> str:
    """Strip a file name of its format and compression extensions.

    >>> table_name("orders.csv.gz"), table_name("a.b.jsonl"), table_name("orders.gz"), table_name("v1.2")
    ('orders', 'a.b', 'orders', 'v1.2')
    """
    return _stripped(file_name, [*(pattern for pattern, *_ in _EXTENSIONS), COMPRESSED_NAME])


def parquet_name(name: str) -> str:
    """Name the table in a Parquet file or folder, for which an ending such as .dat is no extension."""
    primary = [pattern for pattern, _, standing in _EXTENSIONS if standing is Standing.PRIMARY]
    return _stripped(name, [*primary, re.compile(r"(\.txt)?(\.(gz|bz2|xz))?$", re.I)])


def _stripped(file_name: str, patterns: list[re.Pattern[str]]) -> str:
    found = next(filter(None, (pattern.search(file_name) for pattern in patterns)), None)
    return file_name[: found.start() if found else None].strip() or file_name
