"""A workload's rows as plain SQL gives them, for the peers and the true costs. No relsql code is used."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import sqlglot

from bench.peers import connect

Centers = dict[str, np.ndarray]
"""Each coordinate's values, one for each centre, in the user's units. A category is named "column=value"."""


@dataclass(frozen=True)
class Per:
    """A table whose rows count equally, and its key. `counts` is SQL for each `key` and its join `rows`."""

    table: str
    key: str
    counts: str


@dataclass(frozen=True)
class Rows:
    """Rows in memory. Each text column is its rows' codes, and the coordinate's name for each code."""

    numbers: dict[str, np.ndarray]
    categories: list[tuple[np.ndarray, list[str]]]
    weights: np.ndarray


@dataclass(frozen=True)
class Workload:
    """A query over a folder of Parquet files, with the options of its fit. A star names its `fact` table."""

    source: Path
    query: str
    fact: str | None = None
    weight: str | None = None
    per: Per | None = None

    @cached_property
    def columns(self) -> tuple[list[str], list[str]]:
        """The names of the query's numeric columns, and of its text columns."""
        with connect(self.source) as connection:
            types = {row[0]: row[1] for row in connection.execute(f"DESCRIBE {self.query}").fetchall()}
        texts = [name for name in types if types[name] == "VARCHAR"]
        return [name for name in types if name not in texts], texts

    def sql(self, *, sample: str = "", fact_sample: str = "") -> str:
        """Write SQL for the rows that have no missing number, with a `weight` if the workload has one.

        `sample` is a USING SAMPLE clause for the join, and `fact_sample` is one for the fact table.
        """
        numbers, texts = self.columns
        select = sqlglot.parse_one(self.query, read="duckdb")
        added = [f"({self.weight})::DOUBLE AS weight"] if self.weight else []
        added += [f"{self.per.key} AS key"] if self.per else []
        query = select.select(*added, dialect="duckdb").sql("duckdb")
        if fact_sample:
            query = f"WITH {self.fact} AS (FROM main.{self.fact} {fact_sample}) {query}"
        casts = ", ".join(f"{name}::DOUBLE AS {name}" for name in numbers)
        complete = " AND ".join(f"{name} IS NOT NULL" for name in numbers)
        rows = f"FROM (SELECT * REPLACE ({casts}) FROM ({query}) WHERE {complete}) {sample}"
        if not self.per:
            return rows
        features = ", ".join([*numbers, *texts])
        return f"SELECT {features}, 1 / rows AS weight FROM ({rows}) JOIN ({self.per.counts}) USING (key)"

    def fetch(self, sql: str) -> Rows:
        """Run SQL that gives this workload's columns, and turn its text into codes."""
        with connect(self.source) as connection:
            table = connection.sql(sql).to_arrow_table()
        numbers, texts = self.columns
        categories = []
        for name in texts:
            encoded = table[name].combine_chunks().fill_null("NULL").dictionary_encode()
            names = [f"{name}={value}" for value in encoded.dictionary.to_pylist()]
            categories.append((encoded.indices.to_numpy(), names))
        weights = table["weight"].to_numpy() if self.weight or self.per else np.ones(len(table))
        return Rows({name: table[name].to_numpy() for name in numbers}, categories, weights)
