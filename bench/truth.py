"""The true cost of centres on a join, worked out with none of relsql's code."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import duckdb
import numpy as np
import sqlglot
from sqlglot import exp

from bench.families import Planted
from bench.peers import complete_rows

BLOCK = 8192  # rows at a time: their distances to ten centres stay in the processor's cache


class Truth(Protocol):
    """A way to count a join's rows and to find the cost of centres on them. Incomplete rows are left out."""

    @property
    def method(self) -> str: ...

    def rows(self) -> int: ...

    def costs(self, models: Sequence[np.ndarray]) -> list[float]:
        """Sum the squared scaled distances from rows to their nearest centre, for each array of centres.

        The centres are in the user's units.
        """
        ...


@dataclass(frozen=True)
class ClosedForm:
    family: Planted
    method = "closed form"

    def rows(self) -> int:
        return self.family.join_rows

    def costs(self, models: Sequence[np.ndarray]) -> list[float]:
        return [self.family.cost(centers) for centers in models]


@dataclass(frozen=True)
class Streamed:
    """Exact costs from every row. The join runs once for its moments, and once more for all the models."""

    connection: duckdb.DuckDBPyConnection
    query: str
    standardise: bool = True
    method = "exact, streamed"

    def rows(self) -> int:
        return self._one(f"SELECT count(*) FROM ({complete_rows(self.query)})")[0]

    def costs(self, models: Sequence[np.ndarray]) -> list[float]:
        join = complete_rows(self.query)
        moments = self._one(f"SELECT avg(COLUMNS(*)), var_pop(COLUMNS(*)) FROM ({join})")
        mean, variance = np.reshape(moments, (2, -1))
        batches = self.connection.sql(join).to_arrow_reader(BLOCK)
        blocks = (np.array([column.to_numpy() for column in batch.columns]) for batch in batches)
        return _total_costs(blocks, models, mean, _scale(mean, variance, self.standardise)).tolist()

    def _one(self, sql: str) -> tuple:
        return self.connection.execute(sql).fetchall()[0]


@dataclass(frozen=True)
class Sampled:
    """Costs estimated from uniform draws, for a join too large to stream. Counts and scaling are exact.

    The tables must all join on one key, or on none. Every model is scored on the same seeded draws, so most
    of the sampling error cancels in a ratio of costs.
    """

    connection: duckdb.DuckDBPyConnection
    query: str
    standardise: bool = True
    draws: int = 10_000_000

    @property
    def method(self) -> str:
        return f"common sample of {self.draws:,}"

    def rows(self) -> int:
        return sum(_key_sizes(self._factors()))

    def costs(self, models: Sequence[np.ndarray]) -> list[float]:
        factors = self._factors()
        sizes = np.array(_key_sizes(factors), dtype=float)
        shares = sizes / sizes.sum()
        mean, variance = np.hstack([factor.moments(shares) for factor in factors])
        blocks = self._blocks(factors, shares)
        totals = _total_costs(blocks, models, mean, _scale(mean, variance, self.standardise))
        return (totals * sizes.sum() / self.draws).tolist()

    def _blocks(self, factors: list["_Factor"], shares: np.ndarray) -> Iterator[np.ndarray]:
        """Yield blocks of uniform join rows: a key is drawn by its share of the join, then a row of it per
        table.
        """
        rng = np.random.default_rng(20_240_229)
        for done in range(0, self.draws, BLOCK):
            keys = rng.choice(len(shares), min(BLOCK, self.draws - done), p=shares)
            yield np.vstack([factor.draw(rng, keys) for factor in factors])

    def _factors(self) -> list["_Factor"]:
        groups = [self._rows_by_key(*table) for table in _split_by_table(self.query)]
        keys = sorted(set(groups[0]).intersection(*groups))
        return [_Factor.of([group[key] for key in keys]) for group in groups]

    def _rows_by_key(self, sql: str, key_length: int) -> dict[tuple, list[tuple]]:
        groups: dict[tuple, list[tuple]] = {}
        for row in self.connection.execute(sql).fetchall():
            key, features = row[:key_length], row[key_length:]
            if None not in row and all(map(math.isfinite, features)):
                groups.setdefault(key, []).append(features)
        return groups


@dataclass(frozen=True)
class _Factor:
    """One table's features as a features × rows array, sorted by key, with each key's row count and start."""

    values: np.ndarray
    counts: np.ndarray
    starts: np.ndarray

    @classmethod
    def of(cls, groups: list[list[tuple]]) -> "_Factor":
        counts = np.array([len(group) for group in groups])
        values = np.array([row for group in groups for row in group], dtype=float)
        return cls(values.T.copy(), counts, counts.cumsum() - counts)

    def moments(self, shares: np.ndarray) -> np.ndarray:
        weights = np.repeat(shares / self.counts, self.counts)
        mean = self.values @ weights
        return np.array([mean, (self.values - mean[:, None]) ** 2 @ weights])

    def draw(self, rng: np.random.Generator, keys: np.ndarray) -> np.ndarray:
        return self.values.take(self.starts[keys] + rng.integers(self.counts[keys]), axis=1)


def _key_sizes(factors: list[_Factor]) -> list[int]:
    return list(map(math.prod, zip(*(factor.counts.tolist() for factor in factors), strict=True)))


def _split_by_table(query: str) -> list[tuple[str, int]]:
    """Split a query by table. Each part is a SELECT of the key and the table's features, and the key's
    length.
    """
    select = sqlglot.parse_one(query, read="duckdb")
    joins, tables = select.args["joins"], list(select.find_all(exp.Table, bfs=False))
    key, *other_keys = {tuple(column.name for column in join.args.get("using") or ()) for join in joins}
    if other_keys or select.find(exp.Where) or any(join.args.get("on") or join.side for join in joins):
        raise ValueError("the sampler needs inner joins that are all USING one key, and no filter")
    owned = [
        [feature for feature in select.expressions if feature.find(exp.Column).table == table.alias_or_name]
        for table in tables
    ]
    if [feature for features in owned for feature in features] != select.expressions:
        raise ValueError("the sampler needs qualified features, listed in the order of their tables")
    return [
        (exp.select(*key, *features).from_(table).sql("duckdb"), len(key))
        for table, features in zip(tables, owned, strict=True)
    ]


def _scale(mean: np.ndarray, variance: np.ndarray, standardise: bool) -> np.ndarray:
    varies = np.sqrt(variance) > 1e-12 * np.abs(mean)  # Rounding gives a constant a tiny variance.
    return np.where(standardise & varies, np.sqrt(variance), 1.0)


def _total_costs(
    blocks: Iterable[np.ndarray], models: Sequence[np.ndarray], mean: np.ndarray, scale: np.ndarray
) -> np.ndarray:
    """Compute each model's cost over blocks of features × rows, as Σ ‖x‖² + min (‖c‖² − 2c·x).

    This formula loses its digits when clusters are tight and far apart, so planted data uses `ClosedForm`.
    """
    scaled = [(centers - mean) / scale for centers in models]
    terms = [(-2 * centers, (centers**2).sum(axis=1, keepdims=True)) for centers in scaled]
    totals = np.zeros(len(models))
    for block in blocks:
        x = (block - mean[:, None]) / scale[:, None]
        totals += (x * x).sum()
        totals += [(slope @ x + norm).min(axis=0).sum() for slope, norm in terms]
    return totals
