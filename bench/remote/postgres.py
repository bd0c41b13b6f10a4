"""Time a fit from PostgreSQL beside exporting the join, on a server that this starts, and print Markdown."""

import argparse
import compileall
import statistics
import sys
from collections.abc import Sequence
from dataclasses import replace

import sqlglot
from sqlglot import exp

from bench import datasets, machine
from bench.contestants import ROOT, Caps, hopeless, run_command
from bench.results import Run, Stop
from bench.workloads import WORKLOADS, Workload
from tests.postgres_support import Postgres, postgres_server

# Enough memory that the tables stay cached and no hash join spills, which only the peers would suffer from.
SETTINGS = ("shared_buffers=2GB", "work_mem=512MB", "wal_level=minimal", "max_wal_senders=0")
CONTESTANTS = {"relsql": "relsql", "export only": "Export alone", "export": "Export and scikit-learn"}
LONG_SECONDS = 60  # a contestant that takes longer is run only once


def main(argv: Sequence[str]) -> None:
    parser = argparse.ArgumentParser(prog="python -m bench postgres", description=__doc__)
    add = parser.add_argument
    add("workloads", nargs="*", default=["baseball-triples", "tpch-star"], metavar="WORKLOAD")
    add("--data", metavar="NAME", help="another data set for the workloads' queries, such as tpch-0.01")
    add("--seeds", type=int, default=3, metavar="N", help="runs of each contestant (default: %(default)s)")
    add("--time-cap", type=float, default=180, metavar="S", help="for a run (default: %(default)s)")
    options = parser.parse_args(argv)
    if unknown := set(options.workloads) - set(WORKLOADS):
        parser.error(f"no workload is named {', '.join(unknown)}")
    caps = Caps(options.time_cap)
    compileall.compile_dir(ROOT / "relsql", quiet=1)  # as pip did for the peers' packages
    lines = [f"| Workload | Join rows | {' | '.join(CONTESTANTS.values())} |", "|---|" + "--:|" * 4]
    for name in options.workloads:
        workload = WORKLOADS[name]()
        if options.data:
            workload = replace(workload, source=datasets.by_name(options.data))
        with postgres_server(*SETTINGS) as server:
            [version] = server.run("SHOW server_version")
            lines.append(f"| `{name}` | {' | '.join(_contest(server, workload, options.seeds, caps))} |")
    print(machine.describe(["duckdb", "adbc-driver-postgresql", "scikit-learn"]), end=" ")
    print(f"PostgreSQL {version} shares the machine. Each time is a whole process: the median of", end=" ")
    print(f"{options.seeds} runs, or one run if that takes over {LONG_SECONDS} s.\n")
    print("\n".join(lines))


def _contest(server: Postgres, workload: Workload, seeds: int, caps: Caps) -> list[str]:
    """Load a workload's tables, and return its row count and a cell for each contestant."""
    for table in {each.name for each in sqlglot.parse_one(workload.query, "duckdb").find_all(exp.Table)}:
        server.load(workload.source / f"{table}.parquet")
    server.run("CHECKPOINT")
    outcomes: dict[str, list[Run | Stop]] = {who: [] for who in CONTESTANTS}
    rows = 0
    for seed in range(seeds):  # seed by seed, so that a slow spell falls on every contestant alike
        for who, found in outcomes.items():
            if found and (isinstance(found[-1], Stop) or found[-1].seconds > LONG_SECONDS):
                continue
            command = _command(who, server.uri(), workload, seed)
            found.append(outcome := hopeless(who, workload, rows, caps) or run_command(command, seed, caps))
            print(f"{who}: {_cell([outcome])}", file=sys.stderr)
            if isinstance(outcome, Run):
                rows = rows or outcome.join_rows
                if outcome.join_rows != rows:
                    raise SystemExit(f"{who} found {outcome.join_rows:,} join rows, not {rows:,}.")
    if isinstance(failed := outcomes["relsql"][-1], Stop):
        raise SystemExit(f"relsql: {failed.reason}")
    own = statistics.median(run.seconds for run in outcomes["relsql"])
    return [f"{rows:,}", *(_cell(found, None if who == "relsql" else own) for who, found in outcomes.items())]


def _command(who: str, uri: str, workload: Workload, seed: int) -> list[str]:
    if who == "relsql":
        options = ["-k", str(workload.k), "--format", "json", "--seed", str(seed)]
        return [sys.executable, "-m", "relsql", "cluster", uri, f"--query={workload.query}", *options]
    fit = [str(workload.k), str(seed)] if who == "export" else []
    return [sys.executable, "-m", "bench.remote.export", uri, workload.query, *fit]


def _cell(outcomes: Sequence[Run | Stop], own_seconds: float | None = None) -> str:
    """A contestant's median time or why it has none, and that as a multiple of relsql's `own_seconds`."""
    if isinstance(stop := outcomes[-1], Stop):
        bound = f" (over {stop.seconds / own_seconds:.1f}×)" if stop.seconds and own_seconds else ""
        return stop.reason + bound
    seconds = statistics.median(run.seconds for run in outcomes)
    return f"{seconds:.1f} s" + (f" ({seconds / own_seconds:.1f}×)" if own_seconds else "")
