"""What relsql aims for, each as a figure from the results and a limit on it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from bench.results import Results
from bench.suites import MAIN, PLANTED, REAL


@dataclass(frozen=True)
class Figure:
    """No value means that relsql did not finish. A `bound` is a lower one: the peer was stopped."""

    value: float | None
    bound: bool = False


Reading = Callable[[Results, str], Figure | None]  # of one workload; None where it was not measured


@dataclass(frozen=True)
class Target:
    """A limit that must hold on each of some workloads. `sense` is ≤ or ≥."""

    suite: str
    title: str
    workloads: tuple[str, ...]
    read: Reading
    sense: str
    limit: float

    def figures(self, results: Results) -> dict[str, Figure]:
        return {name: figure for name in self.workloads if (figure := self.read(results, name))}

    def shortfall(self, figure: Figure) -> float:
        """Positive where the target is missed."""
        if figure.value is None:
            return float("inf")
        return figure.value - self.limit if self.sense == "≤" else self.limit - figure.value


def ratio(measure: str, of: str = "relsql", to: str = "relsql", on: str | None = None) -> Reading:
    """One median over another: `of` on the target's workload, `to` on the same one or `on` another."""

    def read(results: Results, workload: str) -> Figure | None:
        ours, base = results.cell(workload, of), results.cell(on or workload, to)
        if ours.stop:
            return Figure(None)
        top, bottom = ours.median(measure), base.median(measure)
        return None if top is None or bottom is None else Figure(top / bottom)

    return read


def speedup(over: str, of: str = "relsql") -> Reading:
    def read(results: Results, workload: str) -> Figure | None:
        ours, peer = results.cell(workload, of), results.cell(workload, over)
        if ours.stop:
            return Figure(None)
        theirs = peer.stop.seconds if peer.stop else peer.median("seconds")
        return Figure(theirs / ours.median("seconds"), bool(peer.stop)) if theirs and ours.runs else None

    return read


def worst_seed(measure: str, of: str = "relsql", unit: float = 1) -> Reading:
    def read(results: Results, workload: str) -> Figure | None:
        cell = results.cell(workload, of)
        values = cell.values(measure)
        return Figure(None) if cell.stop else Figure(max(values) / unit) if values else None

    return read


def _over_optimum(results: Results, workload: str) -> Figure | None:
    facts = results.facts.get(workload)
    return worst_seed("cost", unit=facts.optimum)(results, workload) if facts else None


def _miscount(results: Results, workload: str) -> Figure | None:
    claims = results.cell(workload, "relsql").values("join_rows")
    return Figure(max(abs(rows - results.facts[workload].rows) for rows in claims)) if claims else None


def _suite(name: str, *rows: tuple[str, Iterable[str], Reading, str, float]) -> list[Target]:
    return [Target(name, title, tuple(workloads), *rest) for title, workloads, *rest in rows]


STAR, SF10, K5 = ["tpch-star"], ["tpch-star-sf10"], ["baseball-pairs-k5"]
BILLIONS = ["baseball-salaries", "flights-hot-keys"]
ENUMERABLE = [*REAL, "heavy-tailed", "planted-1e10"]
EXPORTABLE = [name for name in REAL if name not in (*BILLIONS, "baseball-triples")] + ["heavy-tailed"]
BALLS, TRACED, ON_SPARK = "relsql-balls", "relsql-traced", "spark-relsql"
GB, PERCENT = 1e9, 0.01

# fmt: off
TARGETS = [
    *_suite(
        "main",
        ("Speed-up over shortcut", ENUMERABLE, speedup("shortcut"), "≥", 1),
        ("Speed-up over shortcut, above 1e9 rows", [*BILLIONS, "planted-1e10"], speedup("shortcut"), "≥", 5),
        ("Speed-up over export", STAR, speedup("export"), "≥", 12),
        ("Speed-up over export", ["tpch-offers"], speedup("export"), "≥", 50),
        ("Time ÷ baseball-pairs'", BILLIONS, ratio("seconds", on="baseball-pairs"), "≤", 3),
        ("Peak GB, worst seed", BILLIONS, worst_seed("peak_bytes", unit=GB), "≤", 1),
        ("Cost ÷ export's", EXPORTABLE, ratio("cost", to="export"), "≤", 1.005),
        ("Cost ÷ faiss's", [*EXPORTABLE, "baseball-triples"], ratio("cost", to="faiss"), "≤", 1),
        ("Cost ÷ shortcut's", ENUMERABLE, ratio("cost", to="shortcut"), "≤", 1),
        ("Cost ÷ optimum, worst seed", PLANTED, _over_optimum, "≤", 1.01),
        ("Error of reported cost in %, worst seed", MAIN, worst_seed("inertia_error", unit=PERCENT), "≤", 2),
        ("Error of reported row count", MAIN, _miscount, "≤", 0),
    ),
    *_suite(
        "scaling",
        ("Time ÷ floor's", ["tpch-star-sf5"], ratio("seconds", to="floor"), "≤", 5),
        ("Time ÷ that of 1e7 rows", ["fan-out-1e10"], ratio("seconds", on="fan-out-1e7"), "≤", 1.3),
        ("Time ÷ that of 1e9 rows", ["fan-out-1e12"], ratio("seconds", on="fan-out-1e9"), "≤", 1.3),
        ("Time ÷ that at scale 1", SF10, ratio("seconds", on="tpch-star"), "≤", 11),
        ("Python's peak memory ÷ that at scale 1", SF10,
         ratio("python_peak_bytes", TRACED, TRACED, on="tpch-star"), "≤", 1.2),
        ("Peak GB with --memory-limit 1GB", SF10, worst_seed("peak_bytes", "relsql-1GB", GB), "≤", 2),
        ("Time at k = 100 ÷ at k = 10", STAR, ratio("seconds", "relsql-k100"), "≤", 3),
        ("Time of -k 2..12 ÷ one fit's", STAR, ratio("seconds", "relsql-k2..12"), "≤", 2),
        ("Time ÷ well-mixed data's", ["planted-large"], ratio("seconds", on="mixed-large"), "≤", 5),
        ("Cost ÷ optimum, worst seed", ["planted-large"], _over_optimum, "≤", 1.01),
        ("Time ÷ the join's written out", ["view"], ratio("seconds", on="written-out"), "≤", 1.2),
    ),
    *_suite(
        "balls",
        ("Balls: cost ÷ export's", K5, ratio("cost", BALLS, "export"), "≤", 1.15),
        ("Balls: time ÷ the default's", [*K5, "knapsack"], ratio("seconds", BALLS), "≤", 100),
        ("Balls: peak GB, worst seed", [*K5, "knapsack"], worst_seed("peak_bytes", BALLS, GB), "≤", 2),
    ),
    *_suite(
        "spark",
        ("Spark: speed-up over MLlib", STAR, speedup("spark-mllib", ON_SPARK), "≥", 1),
        ("Spark: speed-up over MLlib", ["baseball-triples"], speedup("spark-mllib", ON_SPARK), "≥", 5),
        ("Spark: cost ÷ export's", STAR, ratio("cost", ON_SPARK, "export"), "≤", 1.005),
        ("Spark: cost ÷ shortcut's", ["baseball-salaries"], ratio("cost", ON_SPARK, "shortcut"), "≤", 1),
        ("Spark: error of reported cost in %, worst seed", [*STAR, "baseball-salaries"],
         worst_seed("inertia_error", ON_SPARK, PERCENT), "≤", 2),
    ),
]
# fmt: on
