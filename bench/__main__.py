"""Time relsql beside its peers, and print the results as Markdown."""

import argparse
import compileall
import sys
from importlib import import_module
from pathlib import Path

import psutil

import relsql
from bench import harness, machine, suites
from bench.contestants import ROOT, Caps
from bench.datasets import DATA
from bench.output import plot, tables
from bench.results import Results
from bench.workloads import WORKLOADS

PLOT = ROOT / "docs" / "time-vs-join-size.png"
# These have options of their own.
COMMANDS = {"warm": "bench.warm.command", "s3": "bench.remote.s3", "postgres": "bench.remote.postgres"}


def main() -> None:
    if command := COMMANDS.get(sys.argv[1] if sys.argv[1:] else ""):
        import_module(command).main(sys.argv[2:])
        return
    parser = _parser()
    options = parser.parse_args()
    if unknown := set(options.suites) - set(suites.SUITES):
        parser.error(f"no suite is named {', '.join(unknown)}")
    if options.seeds is not None and options.seeds < 1:
        parser.error("--seeds must be at least 1")
    chosen = options.suites or (["main"] if options.quick else list(suites.DEFAULT))
    results = Results.load(options.results or DATA / ("quick.json" if options.quick else "results.json"))
    if not options.report:
        workloads = options.workloads or (list(suites.QUICK) if options.quick else [])
        seeds = options.seeds or (1 if options.quick else None)
        if not (plan := suites.plan(chosen, workloads, options.contestants, seeds)):
            parser.error(f"nothing in {', '.join(chosen)} matches these workloads and contestants")
        caps = Caps(options.time_cap, options.memory_cap)
        results.setups.update({suite: _setup(suite, caps) for suite in chosen})
        compileall.compile_dir(Path(relsql.__file__).parent, quiet=1)  # as pip did for the peers' packages
        harness.run(plan, results, caps)
    print(tables.report(results, chosen))
    if "scaling" in chosen and plot.is_complete(results):
        plot.draw(results, options.plot)
        print(f"Drew {options.plot}", file=sys.stderr)


def _parser() -> argparse.ArgumentParser:
    contestants = sorted({entry.contestant for entries in suites.SUITES.values() for entry in entries})
    epilog = "These suites time whole processes. See also: python -m bench warm|s3|postgres --help"
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__, epilog=epilog)
    add = parser.add_argument
    add("suites", nargs="*", metavar="SUITE", help=f"{', '.join(suites.SUITES)} (default: all but spark)")
    add("--quick", action="store_true", help="part of main with one seed, in a results file of its own")
    for option, names in (("--workloads", list(WORKLOADS)), ("--contestants", contestants)):
        add(option, nargs="+", default=[], choices=names, metavar="NAME", help=f"of {', '.join(names)}")
    add("--seeds", type=int, metavar="N", help="for everything (default: 5, or as bench/suites.py says)")
    add("--time-cap", type=float, default=Caps.seconds, metavar="S", help="for a run (default: %(default)s)")
    add("--memory-cap", type=float, default=_memory_cap(), metavar="GB", help="likewise (here: %(default)s)")
    add("--results", type=Path, metavar="FILE", help="JSON to add to (default: bench/data/results.json)")
    add("--plot", type=Path, default=PLOT, metavar="FILE", help="default: docs/time-vs-join-size.png")
    add("--report", action="store_true", help="show the saved results and run nothing")
    return parser


def _memory_cap() -> float:
    return min(Caps.gigabytes, round(0.7 * psutil.virtual_memory().total / 1e9, 1))


def _setup(suite: str, caps: Caps) -> str:
    packages = ["duckdb", "scikit-learn", "pyspark" if suite == "spark" else "faiss-cpu"]
    return f"{machine.describe(packages)} Each run is capped at {caps.seconds:g} s and {caps.gigabytes:g} GB."


if __name__ == "__main__":
    main()
