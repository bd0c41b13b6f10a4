"""k-means over a SQL join, without computing the join."""

import logging
from importlib import import_module
from typing import TYPE_CHECKING, Any

from relsql.errors import DataError, Error, ModelError, ParameterError, QueryError, SourceError

if TYPE_CHECKING:
    from relsql.api.join import Join
    from relsql.api.kmeans import KMeans
    from relsql.sources.csv_options import CsvOptions

__all__ = [
    "CsvOptions",
    "DataError",
    "Error",
    "Join",
    "KMeans",
    "ModelError",
    "ParameterError",
    "QueryError",
    "SourceError",
]

# Loaded on first use, so that `relsql --help` does not wait for DuckDB and numpy.
_HOMES = {"Join": "api.join", "KMeans": "api.kmeans", "CsvOptions": "sources.csv_options"}

logging.getLogger("relsql").addHandler(logging.NullHandler())


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'relsql' has no attribute {name!r}")
    return getattr(import_module(f"relsql.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
