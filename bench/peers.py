"""The peers: ways to cluster a join without relsql. Each runs as one process, and imports only what it needs.

python -m bench.peers export|faiss|shortcut|floor FOLDER QUERY K standard|none SEED
"""

import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import duckdb

if TYPE_CHECKING:
    from numpy import ndarray

SHORTCUT_ROWS = 100_000


def connect(source: Path) -> duckdb.DuckDBPyConnection:
    """Open a DuckDB file, or a folder with a view for each Parquet file."""
    connection = duckdb.connect(source, read_only=True) if source.is_file() else duckdb.connect()
    connection.execute("SET enable_progress_bar = false; SET preserve_insertion_order = false")
    for file in source.glob("*.parquet"):
        connection.read_parquet(str(file)).create_view(file.stem)
    return connection


def complete_rows(query: str, sql_type: str = "DOUBLE") -> str:
    """Wrap a query so that it gives only rows whose features are all finite, cast to `sql_type`.

    DuckDB pushes the filter down to the table scans, so it costs a peer little.
    """
    return f"SELECT COLUMNS(*)::{sql_type} FROM (\n{query}\n) WHERE isfinite(COLUMNS(*)::DOUBLE)"


def scikit_learn(points: "ndarray", k: int, seed: int) -> "ndarray":
    # scikit-learn loads pandas wherever it is installed. Here only the data packages brought it in.
    sys.modules["pandas"] = None
    from sklearn.cluster import KMeans

    del sys.modules["pandas"]
    # copy_x is the one departure from the defaults: it saves a copy, and does not change the fit.
    return KMeans(n_clusters=k, random_state=seed, copy_x=False).fit(points).cluster_centers_


def _faiss(points: "ndarray", k: int, seed: int) -> "ndarray":
    import faiss

    model = faiss.Kmeans(points.shape[1], k, seed=seed)
    model.train(points)
    return model.centroids


def _recipe(peer: str, query: str) -> tuple[str, Callable[["ndarray", int, int], "ndarray"]]:
    """Give the SQL with which a peer fetches its rows, and the function with which it clusters them."""
    # The sample has no seed, since a repeatable one would hold DuckDB to one thread.
    sample = f"SELECT * FROM ({complete_rows(query)}) USING SAMPLE {SHORTCUT_ROWS} ROWS"
    return {
        "export": (complete_rows(query), scikit_learn),
        "faiss": (complete_rows(query, "FLOAT"), _faiss),
        "shortcut": (sample, scikit_learn),
    }[peer]


def fetch(source: Path, sql: str, standardise: bool) -> tuple["ndarray", "ndarray", "ndarray"]:
    """Fetch a query's rows as a matrix, and return it with the means and deviations that undo its scaling."""
    import numpy as np

    with connect(source) as connection:
        columns = [np.asarray(column) for column in connection.execute(sql).fetchnumpy().values()]
    mean, std = np.zeros(len(columns)), np.ones(len(columns))
    if standardise:
        for j, column in enumerate(columns):  # in place, while each feature is still contiguous
            mean[j], std[j] = column.mean(), column.std() or 1.0
            column -= column.dtype.type(mean[j])
            column /= column.dtype.type(std[j])
    points = np.empty((len(columns[0]), len(columns)), columns[0].dtype)
    for start in range(0, len(points), 16_384):  # blocks that fit the cache transpose much faster
        block = slice(start, start + 16_384)
        np.stack([column[block] for column in columns], axis=1, out=points[block])
    return points, mean, std


def main(peer: str, source: str, query: str, k: str, scale: str, seed: str) -> None:
    if peer == "floor":  # Its query is a scan of each table, and it clusters nothing.
        print(json.dumps({"sums": connect(Path(source)).execute(query).fetchall()}))
        return
    sql, fit = _recipe(peer, query)
    points, mean, std = fetch(Path(source), sql, standardise=scale == "standard")
    print(json.dumps({"centers": (fit(points, int(k), int(seed)) * std + mean).tolist()}))


if __name__ == "__main__":
    main(*sys.argv[1:])
