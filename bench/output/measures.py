"""Figures derived from the saved runs: ratios between contestants or workloads, and worst cases."""

from collections.abc import Callable
from dataclasses import dataclass

from bench.results import Results
from bench.suites import MAIN, PLANTED


@dataclass(frozen=True)
class Figure:
    """One measured number. `value` is None if relsql did not finish.

    With `bound`, the peer was stopped at the time cap, so the true figure is above `value`.
    """

    value: float | None
    bound: bool = False


# Reads one workload's figure from the results. It gives None if the runs that it needs were not made.
Reading = Callable[[Results, str], Figure | None]


@dataclass(frozen=True)
class Measure:
    """A line of the table "Other measures". Less is better, and the worst of `workloads` is shown."""

    title: str
    workloads: tuple[str, ...]
    read: Reading

    def figures(self, results: Results) -> dict[str, Figure]:
        """The figure of each workload that was measured."""
        return {name: figure for name in self.workloads if (figure := self.read(results, name))}


def ratio(field: str, of: str = "relsql", to: str = "relsql", on: str | None = None) -> Reading:
    """Read the median `field` of the contestant `of`, divided by that of the contestant `to`.

    The divisor comes from the workload `on` if one is given, and otherwise from the workload being read.
    """

    def read(results: Results, workload: str) -> Figure | None:
        ours, base = results.cell(workload, of), results.cell(on or workload, to)
        if ours.stop:
            return Figure(None)
        top, bottom = ours.median(field), base.median(field)
        return None if top is None or bottom is None else Figure(top / bottom)

    return read


def speedup(over: str) -> Reading:
    """Read the median time of the peer `over`, divided by relsql's."""

    def read(results: Results, workload: str) -> Figure | None:
        ours, peer = results.cell(workload, "relsql"), results.cell(workload, over)
        if ours.stop:
            return Figure(None)
        theirs = peer.stop.seconds if peer.stop else peer.median("seconds")
        return Figure(theirs / ours.median("seconds"), bool(peer.stop)) if theirs and ours.runs else None

    return read


def worst_seed(field: str, of: str = "relsql", unit: float = 1) -> Reading:
    """Read the largest `field` among the runs of the contestant `of`, in multiples of `unit`."""

    def read(results: Results, workload: str) -> Figure | None:
        cell = results.cell(workload, of)
        if cell.stop:
            return Figure(None)
        values = cell.values(field)
        return Figure(max(values) / unit) if values else None

    return read


def _over_optimum(results: Results, workload: str) -> Figure | None:
    facts = results.facts.get(workload)
    return worst_seed("cost", unit=facts.optimum)(results, workload) if facts else None


def _miscount(results: Results, workload: str) -> Figure | None:
    claims = results.cell(workload, "relsql").values("join_rows")
    return Figure(max(abs(rows - results.facts[workload].rows) for rows in claims)) if claims else None


STAR, SF10, SALARIES = ("tpch-star",), ("tpch-star-sf10",), ("baseball-salaries",)
TRACED, ON_SPARK = "relsql-traced", "spark-relsql"
GB, PERCENT = 1e9, 0.01

# For each suite, the figures that its own table does not show.
# fmt: off
MEASURES = {
    "main": [
        Measure("Error of reported row count", MAIN, _miscount),
        Measure("Error of reported cost in %, worst seed", MAIN, worst_seed("inertia_error", unit=PERCENT)),
        Measure("Cost ÷ optimum, worst seed", PLANTED, _over_optimum),
        Measure("Peak GB, worst seed", (*SALARIES, "flights-hot-keys"), worst_seed("peak_bytes", unit=GB)),
    ],
    "scaling": [
        Measure("Time ÷ that of 1e7 rows", ("fan-out-1e10",), ratio("seconds", on="fan-out-1e7")),
        Measure("Time ÷ that of 1e9 rows", ("fan-out-1e12",), ratio("seconds", on="fan-out-1e9")),
        Measure("Time ÷ that at scale 1", SF10, ratio("seconds", on="tpch-star")),
        Measure("Time ÷ floor's", ("tpch-star-sf5",), ratio("seconds", to="floor")),
        Measure("Time ÷ well-mixed data's", ("planted-large",), ratio("seconds", on="mixed-large")),
        Measure("Time ÷ the join's written out", ("view",), ratio("seconds", on="written-out")),
        Measure("Python's peak memory ÷ that at scale 1", SF10,
                ratio("python_peak_bytes", TRACED, TRACED, on="tpch-star")),
        Measure("Peak GB with --memory-limit 1GB", SF10, worst_seed("peak_bytes", "relsql-1GB", GB)),
        Measure("Cost ÷ optimum, worst seed", ("planted-large",), _over_optimum),
    ],
    "spark": [
        Measure("Spark: cost ÷ export's", STAR, ratio("cost", ON_SPARK, "export")),
        Measure("Spark: cost ÷ shortcut's", SALARIES, ratio("cost", ON_SPARK, "shortcut")),
        Measure("Spark: error of reported cost in %, worst seed", (*STAR, *SALARIES),
                worst_seed("inertia_error", ON_SPARK, PERCENT)),
    ],
}
# fmt: on
