"""Time some contestants in turns, and print the figures as a Markdown table."""

import statistics
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Timed:
    """A contestant's median times, and what each of its runs returned."""

    seconds: float
    cpu_seconds: float
    results: list[Any]


def take_turns(contestants: Mapping[str, Callable[[int], Any]], seeds: int) -> dict[str, Timed]:
    """Call each contestant with each seed. They take turns, so that a slow spell falls on all alike."""
    runs: dict[str, list[tuple[float, float, Any]]] = {name: [] for name in contestants}
    for seed in range(seeds):
        for name, run in contestants.items():
            start, cpu_start = time.perf_counter(), time.process_time()
            result = run(seed)
            runs[name].append((time.perf_counter() - start, time.process_time() - cpu_start, result))
            print(f"{name}: seed {seed}, {runs[name][-1][0]:.2f} s", file=sys.stderr)
    timed = {}
    for name, each in runs.items():
        seconds, cpu_seconds, results = zip(*each, strict=True)
        timed[name] = Timed(statistics.median(seconds), statistics.median(cpu_seconds), list(results))
    return timed


def table(rows: Sequence[Mapping[str, str]]) -> str:
    """Rows as Markdown. A row may lack some of the columns.

    >>> print(table([{"a": "1"}, {"a": "2", "b": "3"}]))
    | a | b |
    |---|---|
    | 1 |  |
    | 2 | 3 |
    """
    columns = list(dict.fromkeys(name for row in rows for name in row))
    lines = [columns, *([row.get(name, "") for name in columns] for row in rows)]
    header, *body = (f"| {' | '.join(line)} |" for line in lines)
    return "\n".join([header, "|---" * len(columns) + "|", *body])
