"""Generated joins whose right answers are known without running them.

Each generator is seeded and returns its tables, their query and the truth, worked out in numpy.
`write` then puts the tables in a DuckDB connection or a folder of Parquet files:

>>> family = planted(tables=3, rows=10_000, clusters=10).write(duckdb.connect())
>>> f"{family.join_rows:.1e}"
'1.2e+10'
"""

import math
import operator
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

import duckdb
import numpy as np
from numpy.typing import ArrayLike

Table = dict[str, np.ndarray]

FEATURES_PER_TABLE = 2
RARE_PENALTY = 100  # To miss the rare cluster costs at least about this many times the optimum.


@dataclass(frozen=True, eq=False)
class Family:
    """A generated data set: its tables, the query that joins them, and that query's exact `count(*)`."""

    tables: dict[str, Table] = field(repr=False)
    query: str
    join_rows: int

    def write(self, target: duckdb.DuckDBPyConnection | Path | str) -> Self:
        """Create the tables in a connection, or as one Parquet file each in a folder."""
        if isinstance(target, duckdb.DuckDBPyConnection):
            self._create_tables(target)
            return self
        Path(target).mkdir(parents=True, exist_ok=True)
        with duckdb.connect() as connection:
            self._create_tables(connection)
            for name in self.tables:
                connection.table(name).write_parquet(str(Path(target) / f"{name}.parquet"))
        return self

    def _create_tables(self, connection: duckdb.DuckDBPyConnection) -> None:
        for name, columns in self.tables.items():
            connection.register("generated_columns", columns)
            connection.execute(f"CREATE TABLE {name} AS SELECT * FROM generated_columns")
            connection.unregister("generated_columns")


@dataclass(frozen=True, eq=False)
class Planted(Family):
    """A join with planted clusters, whose sizes, centres and optimal cost are known.

    Clusters are in the order of their join key, and the rare one is last. Costs are unscaled, so fit with
    `--scale none`.
    """

    sizes: tuple[int, ...]
    optimum: float
    # A cluster's mean is anchor + offset. They are kept apart because at 1e10 their sum is rounded.
    anchors: np.ndarray = field(repr=False)
    offsets: np.ndarray = field(repr=False)

    @property
    def centers(self) -> np.ndarray:
        return self.anchors + self.offsets

    def cost(self, centers: ArrayLike) -> float:
        """Compute the cost of `centers` as Σ over clusters of scatter + size × ‖mean − nearest centre‖².

        The result is exact if each planted cluster goes wholly to one centre, and an upper bound otherwise.
        """
        gaps = (self.anchors[:, None] - np.asarray(centers, dtype=float)) + self.offsets[:, None]
        nearest = (gaps**2).sum(axis=2).min(axis=1)
        return self.optimum + math.fsum(np.array(self.sizes, dtype=float) * nearest)


@dataclass(frozen=True, eq=False)
class Knapsack(Family):
    """A join with one row for each subset of `weights`. Feature i is weight i if that is in the subset,
    else 0.
    """

    weights: tuple[int, ...]

    def distance_counts(self, center: Sequence[int]) -> dict[int, int]:
        """The number of rows at each unscaled squared distance from an integer centre, ascending."""
        counts = Counter({0: 1})
        for weight, coordinate in zip(self.weights, map(operator.index, center), strict=True):
            extended: Counter[int] = Counter()
            for distance, rows in counts.items():
                extended[distance + coordinate**2] += rows
                extended[distance + (weight - coordinate) ** 2] += rows
            counts = extended
        return dict(sorted(counts.items()))

    def rows_within(self, center: Sequence[int], radius_squared: float) -> int:
        """Count the rows whose squared distance from an integer centre is at most `radius_squared`."""
        return sum(rows for at, rows in self.distance_counts(center).items() if at <= radius_squared)


@dataclass(frozen=True, eq=False)
class Sales(Family):
    """A join of sales with a heavy tail. `outliers` holds the query's rows for the few giant sales."""

    outliers: np.ndarray


def planted(
    *,
    tables: int = 3,
    rows: int = 10_000,
    clusters: int = 10,
    gaps: tuple[float, float] = (30.0, 1e10),
    seed: int = 0,
) -> Planted:
    """Generate a join in which each key is one cluster, with variance 1 in each feature.

    The join has about rows^tables / (clusters − 1)^(tables − 1) rows: 1.2e10 by default, and 1e18 for
    5 tables of 23,100. Gaps between successive clusters grow geometrically over the range `gaps`. The
    last cluster has four rows, and lies so far out that the optimum gives it a centre.
    """
    rng = np.random.default_rng(seed)
    counts = _planted_counts(tables, rows, clusters)
    sizes = _cluster_sizes(counts)
    anchors = _anchors(rng, sizes, tables * FEATURES_PER_TABLE, gaps)
    keys = [_shuffled_keys(rng, count) for count in counts]
    values, offsets, variances = [], [], np.zeros(clusters)
    for key, anchor in zip(keys, np.hsplit(anchors, tables), strict=True):
        # Bounded noise, so that no row of even the largest join strays to another cluster.
        values.append(anchor[key] + rng.uniform(-(3**0.5), 3**0.5, (rows, FEATURES_PER_TABLE)))
        noise = values[-1] - anchor[key]  # as stored, after rounding
        offsets.append([noise[key == cluster].mean(axis=0) for cluster in range(clusters)])
        variances += [noise[key == cluster].var(axis=0).sum() for cluster in range(clusters)]
    optimum = math.fsum(np.array(sizes, dtype=float) * variances)
    return Planted(*_star(keys, values), sum(sizes), sizes, optimum, anchors, np.hstack(offsets))


def well_mixed(*, tables: int = 3, rows: int = 10_000, clusters: int = 10, seed: int = 0) -> Family:
    """Generate a join with the sizes and query of `planted`, but with overlapping blobs at one scale."""
    return _mixed(_planted_counts(tables, rows, clusters), seed)


def fanned_out(join_rows: float, *, tables: int = 3, rows: int = 200_000, seed: int = 0) -> Family:
    """Generate tables of `rows` rows each, with as many keys as bring their join near `join_rows`."""
    if tables < 2 or not rows <= join_rows <= rows**tables:
        raise ValueError(f"{tables} tables of {rows} rows do not fan out to {join_rows:g} rows")
    keys = round((rows**tables / join_rows) ** (1 / (tables - 1)))
    return _mixed([_apportion(rows, np.ones(keys))] * tables, seed)


def knapsack(h: int = 40, *, chained: bool = False, max_weight: int = 30, seed: int = 0) -> Knapsack:
    """Generate one of the two joins from the paper's hardness proofs. Both have the same 2^h rows.

    The default is the reduction from Subset Sum: a cross product of h tables {0, wᵢ}. `chained` gives the
    reduction from Knapsack Counting: a path of 2h tables, without the features that are always 0.
    """
    weights = tuple(np.random.default_rng(seed).integers(1, max_weight + 1, h).tolist())
    return Knapsack(*(_path(weights) if chained else _cross_product(weights)), 2**h, weights)


def heavy_tailed(*, rows: int = 1_000_000, outliers: int = 6, seed: int = 0) -> Sales:
    """Generate sales with their customers and products. A few quantities are 2,000 to 20,000 times the
    median.
    """
    rng = np.random.default_rng(seed)
    n_customers, n_products = max(rows // 50, 1), max(rows // 250, 1)
    age, tenure = rng.uniform(18, 80, n_customers).round(), rng.exponential(4, n_customers).round(1)
    price = rng.lognormal(1, 0.8, n_products).round(2)
    customer, product = rng.integers(n_customers, size=rows), rng.integers(n_products, size=rows)
    quantity = np.ceil(rng.lognormal(1, 1, rows))
    giants = rng.choice(rows, outliers, replace=False)
    quantity[giants] = np.round(np.median(quantity) * np.geomspace(2_000, 20_000, outliers))
    amount = (quantity * price[product] * rng.uniform(0.7, 1, rows)).round(2)
    tables = {
        "sales": {"customer_id": customer, "product_id": product, "quantity": quantity, "amount": amount},
        "customers": {"customer_id": np.arange(n_customers), "age": age, "tenure": tenure},
        "products": {"product_id": np.arange(n_products), "price": price},
    }
    query = (
        "SELECT s.quantity, s.amount, c.age, c.tenure, p.price\n"
        "FROM sales s\nJOIN customers c USING (customer_id)\nJOIN products p USING (product_id)"
    )
    joined = np.column_stack([quantity, amount, age[customer], tenure[customer], price[product]])
    return Sales(tables, query, rows, joined[giants])


def _planted_counts(tables: int, rows: int, clusters: int) -> list[np.ndarray]:
    """Choose how many rows of each key each table gets.

    The first table's counts fall by half from the first common key to the last, so that clusters differ in
    size.
    """
    if tables < 2 or clusters < 2 or rows < 3 * clusters:
        raise ValueError("planting needs two tables, two clusters and three rows for each cluster")
    counts = []
    for table in range(tables):
        rare = 2 if table < 2 else 1
        shares = np.linspace(2 if table == 0 else 1, 1, clusters - 1)
        counts.append(np.append(_apportion(rows - rare, shares), rare))
    return counts


def _apportion(total: int, shares: np.ndarray) -> np.ndarray:
    return np.diff(np.round(total * shares.cumsum() / shares.sum()).astype(np.int64), prepend=0)


def _cluster_sizes(counts: list[np.ndarray]) -> tuple[int, ...]:
    """Count the join rows of each key, in Python's integers, which do not overflow."""
    return tuple(map(math.prod, zip(*(count.tolist() for count in counts), strict=True)))


def _shuffled_keys(rng: np.random.Generator, count: np.ndarray) -> np.ndarray:
    return rng.permutation(np.repeat(np.arange(len(count)), count))


def _anchors(
    rng: np.random.Generator, sizes: tuple[int, ...], features: int, gaps: tuple[float, float]
) -> np.ndarray:
    """Choose the point around which each planted cluster is scattered.

    Each point is one step from the last. Every step is positive in every feature, so a later cluster never
    lands near an earlier one.
    """
    rare_gap = max(gaps[1], math.sqrt(RARE_PENALTY * sum(sizes) * features / sizes[-1]))
    steps = np.array([0, *np.geomspace(*gaps, len(sizes) - 2), rare_gap])
    directions = np.abs(rng.normal(size=(len(sizes), features)))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return (steps[:, None] * directions).cumsum(axis=0)


def _mixed(counts: list[np.ndarray], seed: int) -> Family:
    rng = np.random.default_rng(seed)
    values = []
    for count in counts:  # drawn before the keys, so that only the keys change with the fan-out
        blobs = rng.normal(scale=2, size=(3, FEATURES_PER_TABLE))
        values.append(rng.normal(rng.choice(blobs, count.sum())))
    keys = [_shuffled_keys(rng, count) for count in counts]
    return Family(*_star(keys, values), sum(_cluster_sizes(counts)))


def _star(keys: list[np.ndarray], values: list[np.ndarray]) -> tuple[dict[str, Table], str]:
    """Build tables t0, t1, ... that join on `key_id`, and the query for their features x0, x1, ..."""
    tables, features = {}, []
    for i, (key, block) in enumerate(zip(keys, values, strict=True)):
        columns = {f"x{len(features) + j}": column.copy() for j, column in enumerate(block.T)}
        tables[f"t{i}"] = {"key_id": key, **columns}
        features += [f"t{i}.{name}" for name in columns]
    joins = "".join(f"\nJOIN {name} USING (key_id)" for name in list(tables)[1:])
    return tables, f"SELECT {', '.join(features)}\nFROM t0{joins}"


def _cross_product(weights: tuple[int, ...]) -> tuple[dict[str, Table], str]:
    tables = {f"t{i}": {f"x{i}": np.array([0, weight])} for i, weight in enumerate(weights)}
    features = ", ".join(f"t{i}.x{i}" for i in range(len(weights)))
    return tables, f"SELECT {features}\nFROM {' CROSS JOIN '.join(tables)}"


def _path(weights: tuple[int, ...]) -> tuple[dict[str, Table], str]:
    tables, joins = {}, []
    for i, weight in enumerate(weights):
        choice, zeros = np.array([0, weight]), np.array([0, 0])
        tables[f"a{i}"] = {f"link{i}": zeros, f"x{i}": choice}
        tables[f"b{i}"] = {f"x{i}": choice, f"link{i + 1}": zeros}
        joins += [f"JOIN a{i} USING (link{i})" if i else "FROM a0", f"JOIN b{i} USING (x{i})"]
    features = ", ".join(f"a{i}.x{i}" for i in range(len(weights)))
    return tables, "\n".join([f"SELECT {features}", *joins])
