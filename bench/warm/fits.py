"""The contestants that go from Parquet files to centres, and the floor, which only reads the files."""

from dataclasses import replace

import numpy as np
import scipy.sparse
from sklearn.cluster import KMeans

import relsql
from bench import workloads
from bench.contestants import floor_query
from bench.peers import SHORTCUT_ROWS, connect
from bench.warm.contest import Contestant, Figures
from bench.warm.rows import Centers, Rows, Workload
from bench.warm.truth import Truth

K = 10
INTERVAL = 1.96  # standard errors on either side of an estimate, for 95% coverage


def fit(workload: Workload, seed: int, k: int = K, approximate: bool = False) -> relsql.KMeans:
    per = workload.per.table if workload.per else None
    model = relsql.KMeans(k, random_state=seed, weight=workload.weight, per=per, approximate=approximate)
    with relsql.Join(workload.source, workload.query) as join:
        return model.fit(join)


def relsql_fit(workload: Workload, truth: Truth, approximate: bool = False) -> Contestant:
    """Fit with relsql, and compare its count and scaling with the exact ones."""

    def assess(model: relsql.KMeans) -> Figures:
        names = model.feature_names_in_
        std = dict(zip(names, model.to_dict()["scaling"]["std"], strict=True))
        return count_figures(model.join_rows_, model.join_rows_stderr_, truth.rows) | {
            "cost": truth.cost(dict(zip(names, model.cluster_centers_.T, strict=True))),
            "scale_error": max(abs(std[name] / exact - 1) for name, exact in truth.std.items()),
        }

    return Contestant(lambda seed: fit(workload, seed, approximate=approximate), assess)


def count_figures(count: int, stderr: float | None, exact: int) -> Figures:
    """Compare a count with the exact one. A count that has no standard error covers only if it is right."""
    return {
        "rows": exact,
        "estimated": stderr is not None,
        "count_error": abs(count / exact - 1),
        "covers": bool(abs(count - exact) <= INTERVAL * (stderr or 0)),
    }


def floor(workload: Workload) -> Contestant:
    """Scan each table once, and sum the columns that the query uses."""
    sql = floor_query(workloads.Workload(workload.source, workload.query))

    def run(_: int) -> None:
        with connect(workload.source) as connection:
            connection.execute(sql).fetchall()

    return Contestant(run)


def shortcut(workload: Workload, truth: Truth) -> Contestant:
    """Sample the join, then cluster with scikit-learn.

    The sample has no seed, since a repeatable one would hold DuckDB to one thread.
    """
    return _peer(workload, truth, workload.sql(sample=f"USING SAMPLE {SHORTCUT_ROWS} ROWS"))


def unweighted_shortcut(workload: Workload, truth: Truth) -> Contestant:
    """Take the shortcut without the workload's weights, which saves the pass that `per` needs for them."""
    return shortcut(replace(workload, weight=None, per=None), truth)


def presample(workload: Workload, truth: Truth) -> Contestant:
    """Take a Bernoulli sample of a star's fact table, join the sample, then cluster with scikit-learn."""
    with connect(workload.source) as connection:
        (rows,) = connection.execute(f"SELECT count(*) FROM {workload.fact}").fetchall()[0]
    clause = f"USING SAMPLE {min(100, 100 * SHORTCUT_ROWS / rows):.8f}% (bernoulli)"
    return _peer(workload, truth, workload.sql(fact_sample=clause))


def export(workload: Workload, truth: Truth, sparse: bool = False) -> Contestant:
    """Fetch the whole join, then cluster with scikit-learn."""
    return _peer(workload, truth, workload.sql(), sparse)


def _peer(workload: Workload, truth: Truth, sql: str, sparse: bool = False) -> Contestant:
    return Contestant(
        lambda seed: _scikit_learn(workload.fetch(sql), seed, sparse),
        lambda centers: {"cost": truth.cost(centers)},
    )


def _scikit_learn(rows: Rows, seed: int, sparse: bool) -> Centers:
    """Standardise the numbers, give each category a 0/1 coordinate, and run KMeans with its defaults."""
    numbers = np.column_stack(list(rows.numbers.values()))
    mean = np.average(numbers, axis=0, weights=rows.weights)
    std = np.sqrt(np.average((numbers - mean) ** 2, axis=0, weights=rows.weights))
    identity = (lambda n: scipy.sparse.identity(n, format="csr")) if sparse else np.identity
    blocks = [(numbers - mean) / std, *(identity(len(names))[codes] for codes, names in rows.categories)]
    points = scipy.sparse.hstack(blocks, format="csr") if sparse else np.hstack(blocks)
    model = KMeans(K, random_state=seed, copy_x=False).fit(points, sample_weight=rows.weights)
    centers = model.cluster_centers_
    centers[:, : len(mean)] = centers[:, : len(mean)] * std + mean
    coordinates = [*rows.numbers, *(name for _, names in rows.categories for name in names)]
    return dict(zip(coordinates, centers.T, strict=True))
