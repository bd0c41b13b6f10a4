"""Scoring, many categories, CSV and harder queries, each beside the plainest way to do as much."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import duckdb
import numpy as np
import pyarrow as pa
from scipy import sparse
from sklearn.cluster import KMeans

import relsql
from bench import datasets, families
from bench.peers import connect
from bench.truth import Streamed
from bench.warm.fits import K, Ordinary, fit, tpch
from bench.warm.timing import take_turns
from relsql import limits

Rows = Iterator[dict[str, str]]

_PAIRS = "SELECT a.x, b.y FROM a JOIN b USING (k)"
_PAIRS_WITH_TERMS = "SELECT a.x * b.y AS product, a.x, b.y FROM a JOIN b USING (k) WHERE a.x < b.y"


def _row(task: str, seconds: float, beside: str, ratio: float) -> dict[str, str]:
    return {"Task": task, "Time (s)": f"{seconds:.1f}", "Beside": beside, "Ratio": f"{ratio:.3g}"}


def scoring(scale: float, seeds: int) -> Rows:
    workload = tpch(scale, "tpch-mixed")
    few, many = (fit(workload, 0, k, approximate=True) for k in (K, 100))
    with TemporaryDirectory() as folder, relsql.Join(workload.source, workload.query) as join:
        output = Path(folder) / "rows.parquet"

        def copy(_: int) -> None:
            with connect(workload.source) as connection:
                connection.execute(f"COPY ({workload.query}) TO '{output}'")

        tasks = {
            "`predict` to Parquet, k = 10": lambda _: few.predict(join, output=output),
            "`predict` to Parquet, k = 100": lambda _: many.predict(join, output=output),
            "`evaluate --exact`, k = 10": lambda _: few.evaluate(join, exact=True),
        }
        timed = take_turns({"copy": copy, **tasks}, seeds)
    for task in tasks:
        yield _row(
            task, timed[task].seconds, "`COPY` of the join", timed[task].seconds / timed["copy"].seconds
        )


def categories(_: float, seeds: int) -> Rows:
    rng, rows, levels = np.random.default_rng(0), 100_000, 900
    numbers, codes = rng.normal(size=(rows, 3)), rng.integers(levels, size=rows)
    table = pa.table({"x": numbers[:, 0], "y": numbers[:, 1], "z": numbers[:, 2], "text": codes.astype(str)})

    def ours(seed: int) -> None:
        with relsql.Join({"t": table}, "SELECT * FROM t") as join:
            relsql.KMeans(K, random_state=seed).fit(join)

    def theirs(seed: int) -> None:
        columns = table["text"].combine_chunks().dictionary_encode().indices.to_numpy()
        one_hot = sparse.csr_matrix((np.ones(rows), (np.arange(rows), columns)))
        KMeans(K, random_state=seed).fit(
            sparse.hstack([numbers / numbers.std(axis=0), one_hot], format="csr")
        )

    timed = take_turns({"relsql": ours, "sparse": theirs}, seeds)
    ratio = timed["relsql"].cpu_seconds / timed["sparse"].cpu_seconds
    yield _row(
        "100,000 rows, 900 categories", timed["relsql"].seconds, "sparse scikit-learn, by CPU time", ratio
    )


def csv(_: float, seeds: int) -> Rows:
    def write(folder: Path) -> None:
        with connect(datasets.tpch(1)) as connection:
            connection.sql("FROM lineitem LIMIT 1600000").write_csv(str(folder / "items.csv"))

    file = datasets.built("items-csv", write) / "items.csv"

    def ours(columns: str) -> None:
        with relsql.Join(file, f"SELECT {columns} FROM items") as join:
            join.count()

    def theirs(columns: str) -> None:
        with duckdb.connect() as connection:
            connection.execute(
                f"CREATE TABLE t AS SELECT {columns} FROM read_csv('{file}', sample_size = -1)"
            )

    for what, columns in {"4 columns": "l_quantity, l_tax, l_shipdate, l_shipmode", "all 16": "*"}.items():
        timed = take_turns(
            {"relsql": lambda _, c=columns: ours(c), "duckdb": lambda _, c=columns: theirs(c)}, seeds
        )
        seconds = timed["relsql"].seconds
        task = f"Load a CSV of {file.stat().st_size / 1e6:.0f} MB, {what}"
        yield _row(task, seconds, "`read_csv(sample_size = -1)`", seconds / timed["duckdb"].seconds)


def formulas(scale: float, seeds: int) -> Rows:
    plain = tpch(scale, "tpch-star")
    terms = ", l_quantity * p_retailprice AS value, l_shipdate - o_orderdate AS days\nFROM "
    derived = replace(plain, query=plain.query.replace("\nFROM ", terms))
    timed = take_turns(
        {"plain": lambda seed: fit(plain, seed), "terms": lambda seed: fit(derived, seed)}, seeds
    )
    seconds = timed["terms"].seconds
    yield _row(
        "`tpch-star` with two formulas across tables", seconds, "without", seconds / timed["plain"].seconds
    )


def on_draws(_: float, seeds: int) -> Rows:
    """A formula and a condition across a join that is too large to merge, and across one that is not."""
    folder, passing = _pairs(200_000, 20)
    plain, derived = (Ordinary(folder, query, None) for query in (_PAIRS, _PAIRS_WITH_TERMS))
    timed = take_turns(
        {"plain": lambda seed: fit(plain, seed), "terms": lambda seed: fit(derived, seed)}, seeds
    )
    seconds, task = timed["terms"].seconds, "2e9 rows with `a.x * b.y` and `a.x < b.y`"
    yield _row(task, seconds, "without", seconds / timed["plain"].seconds)
    worst = max(abs(model.join_rows_ / passing - 1) for model in timed["terms"].results)
    yield {"Task": "Its count, worst seed", "Beside": "the true count", "Ratio": f"{worst:.2%} off"}

    small = Ordinary(_pairs(6_000, 20)[0], _PAIRS_WITH_TERMS, None)
    with patch.object(limits, "MERGED_ROWS", 0):
        models = [fit(small, seed) for seed in range(seeds)]
    assert not any(model.join_rows_exact_ for model in models)
    with connect(small.source) as connection:
        points = np.column_stack(list(connection.sql(small.query).fetchnumpy().values()))
        ours = Streamed(connection, small.query).costs([model.cluster_centers_ for model in models])
    theirs = [KMeans(K, random_state=seed).fit(points / points.std(axis=0)).inertia_ for seed in range(seeds)]
    ratio = np.median(ours) / np.median(theirs)
    yield {
        "Task": "Its cost on 2e6 rows, on draws",
        "Beside": "scikit-learn on the join",
        "Ratio": f"{ratio:.4f}",
    }


def _pairs(rows: int, keys: int) -> tuple[Path, int]:
    """The folder of two tables that share few keys, and how many rows of their join have x < y."""
    rng = np.random.default_rng(0)
    a = {"k": rng.integers(keys, size=rows), "x": rng.normal(size=rows)}
    b = {"k": rng.integers(keys, size=rows), "y": rng.normal(0.5, size=rows)}
    passing = sum(
        int(np.searchsorted(np.sort(a["x"][a["k"] == key]), b["y"][b["k"] == key]).sum())
        for key in range(keys)
    )
    return datasets.built(f"pairs-{rows}", families.Family({"a": a, "b": b}, _PAIRS, 0).write), passing


def group_by(_: float, seeds: int) -> Rows:
    rng, rows, keys = np.random.default_rng(0), 1_000_000, 10_000
    a, b, c = (
        {"k": rng.integers(keys, size=rows), "j": rng.integers(keys, size=rows), "x": rng.random(rows)}
        for _ in range(3)
    )
    chain = "FROM a JOIN b ON b.k = a.k JOIN c ON c.j = b.j"
    folder = datasets.built("chain", families.Family({"a": a, "b": b, "c": c}, chain, 0).write)
    total = int(np.bincount(a["k"])[b["k"]] @ np.bincount(c["j"])[b["j"]])

    def count(_: int) -> int:
        with relsql.Join(folder, f"SELECT a.x {chain}") as join:
            return join.count()

    def grouped(_: int) -> float:
        query = (
            f"SELECT * FROM (SELECT a.j, count(*) AS n, sum(b.x) AS s, avg(c.x) AS m {chain} GROUP BY a.j) g"
        )
        with relsql.Join(folder, query) as join:
            return join.sum("n")

    timed = take_turns({"count": count, "grouped": grouped}, seeds)
    assert {*timed["count"].results, *timed["grouped"].results} == {total}
    seconds = timed["grouped"].seconds
    yield _row(
        f"`GROUP BY` over a chain of {total:.1e} rows", seconds, "`count`", seconds / timed["count"].seconds
    )


TASKS = {task.__name__: task for task in (scoring, categories, csv, formulas, on_draws, group_by)}
