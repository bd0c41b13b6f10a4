"""Run a list of suite entries: time each workload's contestants, then find the true cost of their centres."""

import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from bench import contestants
from bench.contestants import Caps
from bench.families import Planted
from bench.peers import connect
from bench.results import Cell, Facts, Results, Run, Stop
from bench.suites import Entry
from bench.workloads import WORKLOADS, Workload

Measure = Callable[[str, Workload, int], Run | Stop]


def run(plan: list[Entry], results: Results, caps: Caps) -> None:
    plan = [e for e in plan if not (e.reference and results.cell(e.workload, e.contestant).values("cost"))]
    on_spark = [entry for entry in plan if entry.contestant.startswith("spark-")]
    processes = [entry for entry in plan if entry not in on_spark]
    if processes:
        contestants.warm_imports()
        _run_workloads(processes, partial(contestants.measure, caps=caps), results, caps)
    if on_spark:  # last, so that no process is timed beside a Java heap
        from bench.spark import contest as spark

        with spark.session(caps, warm={entry.contestant for entry in on_spark}) as session:
            _run_workloads(on_spark, partial(spark.measure, session, caps=caps), results, caps)


def _run_workloads(plan: list[Entry], measure: Measure, results: Results, caps: Caps) -> None:
    for name in dict.fromkeys(entry.workload for entry in plan):
        workload, entries = WORKLOADS[name](), [entry for entry in plan if entry.workload == name]
        results.facts[name] = facts = _facts(workload)
        for entry in entries:
            stop = contestants.hopeless(entry.contestant, workload, facts.rows, caps)
            results.record(name, entry.contestant, Cell(stop=stop))
        # Seed by seed, so that a slow spell of the machine falls on every contestant alike.
        for seed in range(max(entry.seeds for entry in entries)):
            for entry in entries:
                if seed < entry.seeds and not results.cell(name, entry.contestant).stop:
                    _record(results, entry, measure(entry.contestant, workload, seed))
        if workload.scored:
            _score(name, workload, results)


def _facts(workload: Workload) -> Facts:
    """Find a workload's row count and optimum. Counting also warms the file cache for the timed runs."""
    with connect(workload.source) as connection:
        method = workload.truth(connection).method if workload.scored else None
    optimum = workload.family.optimum if isinstance(workload.family, Planted) else None
    return Facts(workload.rows(), method, optimum)


def _record(results: Results, entry: Entry, outcome: Run | Stop) -> None:
    runs = results.cell(entry.workload, entry.contestant).runs
    if isinstance(outcome, Stop):
        cell, note = Cell(runs, outcome), outcome.reason
    else:
        cell, note = Cell((*runs, outcome)), f"seed {outcome.seed}, {outcome.seconds:.2f} s"
    results.record(entry.workload, entry.contestant, cell)
    print(f"{entry.workload}: {entry.contestant}: {note}", file=sys.stderr)


def _score(name: str, workload: Workload, results: Results) -> None:
    """Compute the true cost of each run on a workload that has none yet, also from an interrupted
    benchmark.
    """
    cells = {who: cell for who, cell in results.cells[name].items() if who not in contestants.OTHER_K}
    models = {
        (who, run.seed): np.array(run.centers)
        for who, cell in cells.items()
        for run in cell.runs
        if run.centers and run.cost is None
    }
    if not models:
        return
    with connect(workload.source) as connection:
        costs = dict(zip(models, workload.truth(connection).costs(list(models.values())), strict=True))
    for who, cell in cells.items():
        runs = tuple(replace(run, cost=costs.get((who, run.seed), run.cost)) for run in cell.runs)
        results.record(name, who, replace(cell, runs=runs))
