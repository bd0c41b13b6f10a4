"""Fits of ordinary joins, beside one scan and two ways to sample."""

import statistics
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from sklearn.cluster import KMeans

import relsql
from bench import datasets, workloads
from bench.contestants import floor_query
from bench.peers import SHORTCUT_ROWS, connect
from bench.warm import retail
from bench.warm.timing import Timed, take_turns

K = 10
_JUDGING_ROWS = 2_000_000  # all contestants are judged on one sample, so its error mostly cancels in a ratio

Centres = dict[str, np.ndarray]
"""Each coordinate's value in every centre, by name. A category is named "column=value"."""


@dataclass(frozen=True)
class Ordinary:
    """A query and the options of its fit. `facts` is the table that `presample` thins, if it is a star."""

    source: Path
    query: str
    facts: str | None
    weight: str | None = None
    per: str | None = None

    def complete_rows(self) -> str:
        """The query without the rows that lack a number, and with the `weight` as its last column."""
        query = self.query.replace("\nFROM ", f", {self.weight or 1}::DOUBLE AS weight\nFROM ", 1)
        with connect(self.source) as connection:
            columns = connection.sql(query)
            numbers = [
                name for name, kind in zip(columns.columns, columns.types, strict=True) if kind != "VARCHAR"
            ]
        doubles = ", ".join(f"{name}::DOUBLE AS {name}" for name in numbers)
        present = " AND ".join(f"{name} IS NOT NULL" for name in numbers)
        return f"SELECT * REPLACE ({doubles}) FROM (\n{query}\n) WHERE {present}"


def tpch(scale: float, name: str) -> Ordinary:
    return Ordinary(datasets.tpch(scale), workloads.query(name), "lineitem")


WORKLOADS: dict[str, Callable[[float], Ordinary]] = {
    "tpch-star": lambda scale: tpch(scale, "tpch-star"),
    "tpch-mixed": lambda scale: tpch(scale, "tpch-mixed"),
    "tpch-weight": lambda scale: replace(tpch(scale, "tpch-star"), weight="l_quantity"),
    "tpch-per": lambda scale: replace(tpch(scale, "tpch-star"), per="customer"),
    "tpch-left": lambda scale: replace(
        tpch(scale, "tpch-star"), query=workloads.query("tpch-star").replace("JOIN", "LEFT JOIN")
    ),
    "retail-star": lambda scale: Ordinary(retail.folder(scale), retail.STAR, "sales"),
    "retail-two-facts": lambda scale: Ordinary(retail.folder(scale), retail.TWO_FACTS, None),
}


def measure(scale: float, seeds: int, chosen: list[str]) -> Iterator[dict[str, str]]:
    for name in chosen:
        workload = WORKLOADS[name](scale)
        timed = take_turns(_contestants(workload), seeds)
        default, approximate = timed["default"].seconds, timed["approximate"].seconds
        row = {"Workload": name, "Fit (s)": f"{default:.1f}"}
        for peer in (each for each in ("scan", "shortcut", "presample") if each in timed):
            row[f"÷ {peer}"] = f"{default / timed[peer].seconds:.2f}"
            row[f"Approximate ÷ {peer}"] = f"{approximate / timed[peer].seconds:.2f}"
        yield row | ({} if workload.per else _accuracy(workload, timed))


def fit(workload: Ordinary, seed: int, k: int = K, **parameters: bool) -> relsql.KMeans:
    with relsql.Join(workload.source, workload.query) as join:
        options = {"weight": workload.weight, "per": workload.per, **parameters}
        return relsql.KMeans(k, random_state=seed, **options).fit(join)


def _contestants(workload: Ordinary) -> dict[str, Callable[[int], object]]:
    rows, scan = workload.complete_rows(), floor_query(workloads.Workload(workload.source, workload.query))
    sample = f"SELECT * FROM ({rows}) USING SAMPLE {SHORTCUT_ROWS} ROWS"
    _fetch(workload, scan)  # to fill the file cache
    contestants = {
        "scan": lambda _: _fetch(workload, scan),
        "default": lambda seed: fit(workload, seed),
        "approximate": lambda seed: fit(workload, seed, approximate=True),
        "shortcut": lambda seed: _cluster(_fetch(workload, sample), seed),
    }
    if workload.facts:
        contestants["presample"] = lambda seed: _cluster(_presample(workload, rows, SHORTCUT_ROWS), seed)
    return contestants


def _fetch(workload: Ordinary, sql: str) -> pa.Table:
    with connect(workload.source) as connection:
        return connection.sql(sql).to_arrow_table()


def _presample(workload: Ordinary, rows: str, size: int) -> pa.Table:
    """Take a Bernoulli sample of the fact table, and join only that."""
    with connect(workload.source) as connection:
        [(count,)] = connection.execute(f"SELECT count(*) FROM {workload.facts}").fetchall()
        file = f"'{workload.source / f'{workload.facts}.parquet'}'"
        thinned = f"FROM {file} USING SAMPLE {min(100 * size / count, 100)}% (bernoulli)"
        connection.execute(f"CREATE OR REPLACE VIEW {workload.facts} AS {thinned}")
        return connection.sql(rows).to_arrow_table()


def _coordinates(rows: pa.Table) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The rows' numbers and 0/1 categories by name, and their weights."""
    found = {}
    for name, column in zip(rows.column_names, rows.columns, strict=True):
        if pa.types.is_floating(column.type):
            found[name] = column.to_numpy()
        else:
            coded = pc.dictionary_encode(column.fill_null("NULL").combine_chunks())
            codes = coded.indices.to_numpy()
            found |= {
                f"{name}={value}": codes == code for code, value in enumerate(coded.dictionary.to_pylist())
            }
    return found, found.pop("weight")


def _cluster(rows: pa.Table, seed: int) -> Centres:
    columns, weights = _coordinates(rows)
    points = np.column_stack(list(columns.values())).astype(float)
    std = np.where(["=" in name for name in columns], 1.0, points.std(axis=0))
    fitted = KMeans(K, random_state=seed, copy_x=False).fit(points / std, sample_weight=weights)
    return dict(zip(columns, (fitted.cluster_centers_ * std).T, strict=True))


def _centres(result: relsql.KMeans | Centres) -> Centres:
    if isinstance(result, dict):
        return result
    return dict(zip(result.feature_names_in_, result.cluster_centers_.T, strict=True))


def _accuracy(workload: Ordinary, timed: dict[str, Timed]) -> dict[str, str]:
    """Compare costs on a uniform sample of the join, and the estimates with figures from all its rows."""
    rows = workload.complete_rows()
    count, std = _count_and_deviations(workload, rows)
    share = min(_JUDGING_ROWS / count, 1)
    columns, weights = _coordinates(
        _fetch(workload, f"SELECT * FROM ({rows}) USING SAMPLE {100 * share}% (bernoulli)")
    )
    scale = np.array([std.get(name, 1.0) for name in columns])
    points = np.column_stack(list(columns.values())) / scale
    norms = (points * points).sum(axis=1)

    def cost(result: relsql.KMeans | Centres) -> float:
        named = _centres(result)
        centres = np.column_stack([named.get(name, np.zeros(K)) for name in columns]) / scale
        return weights @ (norms + ((centres * centres).sum(axis=1) - 2 * points @ centres.T).min(axis=1))

    costs = {name: statistics.mean(map(cost, timed[name].results)) for name in timed if name != "scan"}
    errors = []
    for model in timed["approximate"].results:
        estimated = dict(zip(model.feature_names_in_, model.to_dict()["scaling"]["std"], strict=True))
        errors += [model.join_rows_ / count, *(estimated[name] / std[name] for name in std)]
    return {
        "Cost ÷ shortcut's": f"{costs['default'] / costs['shortcut']:.4f}",
        "Approximate's cost ÷ default's": f"{costs['approximate'] / costs['default']:.4f}",
        "Its worst count or scale": f"{max(abs(each - 1) for each in errors):.2%} off",
    }


def _count_and_deviations(workload: Ordinary, rows: str) -> tuple[int, dict[str, float]]:
    schema = _fetch(workload, f"{rows} LIMIT 0").schema
    numbers = [each.name for each in schema if pa.types.is_floating(each.type) and each.name != "weight"]
    deviations = [
        f"sqrt(sum(weight * {x} * {x}) / sum(weight) - (sum(weight * {x}) / sum(weight)) ^ 2) AS {x}"
        for x in numbers
    ]
    [found] = _fetch(
        workload, f"SELECT count(*) AS weight, {', '.join(deviations)} FROM ({rows})"
    ).to_pylist()
    return found.pop("weight"), found
