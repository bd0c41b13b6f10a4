"""k-means over a SQL join, without computing the join.

`Join` stands for the rows of a query, and counts, aggregates and samples them. `KMeans` clusters a
`Join`, with scikit-learn's conventions. `CsvOptions` says how to read CSV files, and
`relsql.report.write_report` writes an HTML page about a model. Bad input raises a subclass of `Error`.

Examples
--------
>>> import duckdb, relsql
>>> con = duckdb.connect()
>>> _ = con.execute("CREATE TABLE orders AS SELECT range % 2 AS id, range % 2 * 9 AS total FROM range(6)")
>>> _ = con.execute("CREATE TABLE visits AS SELECT range % 2 AS id, range AS minutes FROM range(4)")
>>> with relsql.Join(con, "SELECT total, minutes FROM orders JOIN visits USING (id)") as join:
...     model = relsql.KMeans(n_clusters=2, scale="none").fit(join)
>>> model.cluster_centers_.tolist()
[[0.0, 1.0], [9.0, 2.0]]
"""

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

# The module of each class that is imported on first use, so that `relsql --help` does not wait for
# DuckDB and numpy.
_LAZY_MODULES = {"Join": "api.join", "KMeans": "api.kmeans", "CsvOptions": "sources.csv_options"}

logging.getLogger("relsql").addHandler(logging.NullHandler())


def __getattr__(name: str) -> Any:
    if name not in _LAZY_MODULES:
        raise AttributeError(f"module 'relsql' has no attribute {name!r}")
    return getattr(import_module(f"relsql.{_LAZY_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
