"""The joins that the benchmark clusters, by name. The queries on real data are this folder's .sql files."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import duckdb

from bench import datasets, families
from bench.peers import connect
from bench.truth import ClosedForm, Sampled, Streamed, Truth

FAN_OUTS = (6, 7, 8, 9, 10, 12, 15)  # powers of ten: the join sizes reached from tables of one size


@dataclass(frozen=True)
class Workload:
    """A query, the files that it reads, and the settings of its fit.

    True costs are computed only if `scored` is set. They come from every join row if the join is small
    enough to be `streamable`, and otherwise from a sample. Generated data has its `family`.
    """

    source: Path
    query: str
    k: int = 10
    scale: str = "standard"
    scored: bool = True
    family: families.Family | None = None
    streamable: bool = True

    def truth(self, connection: duckdb.DuckDBPyConnection) -> Truth:
        if isinstance(self.family, families.Planted):
            return ClosedForm(self.family)
        method = Streamed if self.streamable else Sampled
        return method(connection, self.query, standardise=self.scale == "standard")

    def rows(self) -> int:
        """Count the join rows that have no missing feature."""
        if self.family:
            return self.family.join_rows
        with connect(self.source) as connection:
            return self.truth(connection).rows()


def _real(dataset: str, query: str, **settings: object) -> Workload:
    sql = (Path(__file__).parent / f"{query}.sql").read_text()
    return Workload(datasets.by_name(dataset), sql, **settings)


def generated(name: str, family: families.Family, **settings: object) -> Workload:
    folder = datasets.built(f"{name}-{_checksum(family)}", family.write)
    return Workload(folder, family.query, family=family, **settings)


def _checksum(family: families.Family) -> str:
    """Hash a family's data and query for its folder's name, so that a changed generator gets new files."""
    checksum = zlib.crc32(family.query.encode())
    for table in family.tables.values():
        for column in table.values():
            checksum = zlib.crc32(column.tobytes(), checksum)
    return f"{checksum:08x}"


def _planted(**shape: int) -> Workload:
    return generated("planted", families.planted(**shape), scale="none")


def _fanned_out(power: int) -> Workload:
    return generated("fan-out", families.fanned_out(10**power), scored=False)


def _written_out() -> Workload:
    """Make the workload that spells out a join, in a DuckDB file that also holds the join as a view."""
    family = families.fanned_out(1e10)

    def write(folder: Path) -> None:
        with duckdb.connect(folder / "view.duckdb") as connection:
            family.write(connection)
            connection.execute(f"CREATE VIEW joined AS {family.query}")

    folder = datasets.built(f"view-{_checksum(family)}", write)
    return Workload(folder / "view.duckdb", family.query, family=family, scored=False)


# Each is a function, so that only the data of the chosen workloads is built.
WORKLOADS: dict[str, Callable[[], Workload]] = {
    "flights-day": lambda: _real("flights", "flights-day"),
    "flights-hot-keys": lambda: _real("flights", "flights-hot-keys", streamable=False),
    "baseball-pairs": lambda: _real("baseball", "baseball-pairs"),
    "baseball-triples": lambda: _real("baseball", "baseball-triples", streamable=False),
    "baseball-salaries": lambda: _real("baseball", "baseball-salaries", streamable=False),
    "tpch-star": lambda: _real("tpch-1", "tpch-star"),
    "tpch-offers": lambda: _real("tpch-1", "tpch-offers"),
    "tpch-cycle": lambda: _real("tpch-1", "tpch-cycle"),
    "heavy-tailed": lambda: generated("heavy-tailed", families.heavy_tailed()),
    "planted-1e10": lambda: _planted(tables=3, rows=10_000),
    "planted-1e18": lambda: _planted(tables=5, rows=23_100),
    "knapsack": lambda: generated("knapsack", families.knapsack(40), scale="none", streamable=False),
    "baseball-pairs-k5": lambda: _real("baseball", "baseball-pairs", k=5),
    "tpch-star-sf5": lambda: _real("tpch-5", "tpch-star", scored=False),
    "tpch-star-sf10": lambda: _real("tpch-10", "tpch-star", scored=False),
    **{f"fan-out-1e{power}": partial(_fanned_out, power) for power in FAN_OUTS},
    "planted-large": lambda: _planted(rows=10**6),
    "mixed-large": lambda: generated("mixed", families.well_mixed(rows=10**6), scale="none", scored=False),
    "written-out": _written_out,
    "view": lambda: replace(_written_out(), query="SELECT * FROM joined"),
}
