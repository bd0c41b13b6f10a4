"""The benchmark's suites: which contestant runs on which workload, and with how many seeds."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from bench.contestants import PEERS
from bench.workloads import FAN_OUTS

SEEDS = 5  # enough for a median that one or two slow runs do not move

REAL = (
    "flights-day",
    "flights-hot-keys",
    "baseball-pairs",
    "baseball-triples",
    "baseball-salaries",
    "tpch-star",
    "tpch-offers",
    "tpch-cycle",
)
PLANTED = ("planted-1e10", "planted-1e18")
MAIN = (*REAL, "heavy-tailed", *PLANTED, "knapsack")
QUICK = ("baseball-pairs", "baseball-salaries", "tpch-star", "tpch-cycle", "heavy-tailed", "planted-1e18")


@dataclass(frozen=True)
class Entry:
    """One contestant to be run on one workload, once for each seed.

    A `reference` entry only supplies a cost to compare with, so it is skipped if that cost is already
    saved.
    """

    workload: str
    contestant: str
    seeds: int = SEEDS
    reference: bool = False


def _grid(workloads: Iterable[str], contestants: Iterable[str], seeds: int = SEEDS) -> list[Entry]:
    return [Entry(workload, contestant, seeds) for workload in workloads for contestant in contestants]


def _references(*entries: Entry) -> list[Entry]:
    return [replace(entry, reference=True) for entry in entries]


# Fewer seeds go to slow runs whose outcome is not close, and to memory, which hardly varies.
SUITES: dict[str, list[Entry]] = {
    "main": [
        *[
            Entry(workload, contestant, seeds=3 if workload == "tpch-offers" else SEEDS)
            for workload in [*REAL, "heavy-tailed"]
            for contestant in ["relsql", *PEERS]
        ],
        Entry("planted-1e10", "relsql"),
        Entry("planted-1e18", "relsql", seeds=20),
        Entry("knapsack", "relsql"),
        *_grid([*PLANTED, "knapsack"], PEERS, seeds=1),
    ],
    "scaling": [
        *_grid(["tpch-star"], ["relsql", "relsql-k100", "relsql-k2..12"]),
        *_grid(["tpch-star-sf5"], ["relsql", "floor"]),
        Entry("tpch-star-sf10", "relsql", seeds=3),
        Entry("tpch-star-sf10", "relsql-1GB", seeds=1),
        *_grid(["tpch-star", "tpch-star-sf10"], ["relsql-traced"], seeds=1),
        *_grid([f"fan-out-1e{power}" for power in FAN_OUTS], ["relsql"]),
        *[Entry(f"fan-out-1e{power}", "shortcut", seeds=3 if power < 9 else 1) for power in FAN_OUTS],
        *_grid(["planted-large", "mixed-large", "written-out", "view"], ["relsql"]),
    ],
    "balls": [
        *_grid(["baseball-pairs-k5"], ["relsql", "export"]),
        Entry("baseball-pairs-k5", "relsql-balls", seeds=3),
        Entry("knapsack", "relsql"),
        Entry("knapsack", "relsql-balls", seeds=1),
    ],
    "spark": [
        *_grid(["tpch-star", "baseball-triples"], ["spark-relsql", "spark-mllib"], seeds=1),
        Entry("baseball-salaries", "spark-relsql", seeds=1),
        *_references(Entry("tpch-star", "export"), Entry("baseball-salaries", "shortcut")),
    ],
}
DEFAULT = ("main", "scaling", "balls")


def plan(
    suites: Iterable[str], workloads: list[str], contestants: list[str], seeds: int | None
) -> list[Entry]:
    """List the entries of the named suites, once each even where suites overlap.

    `workloads` and `contestants` narrow the list unless they are empty. `seeds` replaces every seed count.
    """
    entries: dict[tuple[str, str], Entry] = {}
    for entry in (entry for suite in SUITES if suite in suites for entry in SUITES[suite]):
        if (not workloads or entry.workload in workloads) and (
            not contestants or entry.contestant in contestants
        ):
            entries.setdefault((entry.workload, entry.contestant), replace(entry, seeds=seeds or entry.seeds))
    return list(entries.values())
