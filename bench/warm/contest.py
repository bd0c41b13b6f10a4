"""Time a workload's contestants in turn, and keep the figures in a JSON file."""

import gc
import json
import statistics
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import relsql

Figures = dict[str, Any]
"""What was measured in one run: "seconds", "cpu" and the contestant's own figures; or else its "failure"."""


class WrongResult(Exception):
    """A contestant did not do the work that was timed."""


@dataclass(frozen=True)
class Contestant:
    """One way to do a workload's job. Only `run`, which takes a seed, is timed.

    `prepare` is called once beforehand. `assess` turns the result of a run into further figures. A
    contestant that is too slow to repeat runs `once`, with seed 0.
    """

    run: Callable[[int], Any]
    assess: Callable[[Any], Figures] = lambda _: {}
    prepare: Callable[[], object] = lambda: None
    once: bool = False


Contest = dict[str, Contestant]


@dataclass
class Results:
    """For each workload, each contestant's runs, and a description of the machine and the data's scale."""

    path: Path
    runs: dict[str, dict[str, list[Figures]]] = field(default_factory=dict)
    setups: dict[str, str] = field(default_factory=dict)

    @classmethod
    def load(cls, path: Path) -> "Results":
        return cls(path, **json.loads(path.read_text())) if path.exists() else cls(path)

    def record(self, workload: str, contestant: str, runs: list[Figures]) -> None:
        """Store a contestant's runs and rewrite the file, so that an interruption loses one run at most."""
        self.runs.setdefault(workload, {})[contestant] = runs
        self.path.parent.mkdir(parents=True, exist_ok=True)
        draft = self.path.with_suffix(".partial")
        draft.write_text(json.dumps({"runs": self.runs, "setups": self.setups}))
        draft.replace(self.path)

    def values(self, workload: str, contestant: str, figure: str) -> list:
        """List a figure over the seeds. The list is empty if any run failed or lacks the figure."""
        values = [run.get(figure) for run in self.runs.get(workload, {}).get(contestant, [])]
        return [] if None in values else values

    def median(self, workload: str, contestant: str, figure: str = "seconds") -> float | None:
        values = self.values(workload, contestant, figure)
        return statistics.median(values) if values else None

    def failures(self) -> list[str]:
        return [
            f"{workload}, {contestant}: {run['failure']}"
            for workload, contestants in self.runs.items()
            for contestant, runs in contestants.items()
            for run in runs
            if "failure" in run
        ]


def hold(workload: str, contest: Contest, seeds: int, results: Results) -> None:
    """Run every contestant with each seed. A contestant that fails is recorded as such, and drops out."""
    runs: dict[str, list[Figures]] = {name: [] for name in contest}
    # Seed by seed, so that a slow spell of the machine falls on every contestant alike.
    for seed in range(seeds):
        for name in [name for name in runs if seed == 0 or not contest[name].once]:
            try:
                if seed == 0:
                    contest[name].prepare()
                figures = _measure(contest[name], seed)
            except (relsql.Error, WrongResult) as error:
                figures = {"failure": str(error)}
            runs[name].append(figures)
            results.record(workload, name, runs.pop(name) if "failure" in figures else runs[name])
            note = figures["failure"] if "failure" in figures else f"{figures['seconds']:.2f} s"
            print(f"{workload}: {name}: seed {seed}, {note}", file=sys.stderr)


def _measure(contestant: Contestant, seed: int) -> Figures:
    gc.collect()
    start, cpu_start = time.perf_counter(), time.process_time()
    outcome = contestant.run(seed)
    times = {"seconds": time.perf_counter() - start, "cpu": time.process_time() - cpu_start}
    return times | contestant.assess(outcome)
