"""Time relsql beside its peers in one warm process, and print the results as Markdown."""

import argparse
import logging
from collections.abc import Callable, Sequence
from pathlib import Path

from threadpoolctl import threadpool_info

from bench import datasets, machine
from bench.warm import jobs, ordinary, quality, shapes
from bench.warm.contest import Contest, Results, hold
from bench.warm.report import report

WARM_UP_SCALE = 0.04  # just enough rows for relsql to take its path for large tables


def main(arguments: Sequence[str]) -> None:
    parser = _parser()
    options = parser.parse_args(arguments)
    if options.scoring_scale is None:
        options.scoring_scale = min(options.scale, 1)
    if options.seeds < 1 or min(options.scale, options.scoring_scale) < 0.01:
        parser.error("--seeds must be at least 1, and a scale at least 0.01")
    contests = _contests(options.scale, options.scoring_scale, options.slow_peers)
    chosen = [name for name in contests if name in (options.workloads or contests)]
    if options.build:
        _warm_up_contests()
        for name in chosen:
            contests[name]()
        return
    results = Results.load(options.results or datasets.DATA / f"warm-{options.scale:g}.json")
    if not options.report:
        # As on the command line. Warnings are checked for, which takes time, but here none is printed.
        logging.getLogger("relsql").setLevel(logging.INFO)
        _warm_up()
        unknown = set(options.contestants)
        for name in chosen:
            everyone = contests[name]()
            unknown -= set(everyone)
            if contest := {
                who: everyone[who] for who in everyone if who in (options.contestants or everyone)
            }:
                results.setups[name] = _setup(options)
                hold(name, contest, options.seeds, results)
        if unknown:
            parser.error(f"the chosen workloads have no contestant named {', '.join(sorted(unknown))}")
    print(report(results))
    if results.failures():
        raise SystemExit(1)


def _contests(
    scale: float, scoring_scale: float, slow_peers: bool = False
) -> dict[str, Callable[[], Contest]]:
    """Name each workload. Its function builds the data and the truth, and returns the contestants."""
    shrunk = min(scale, 1)  # for workloads of a fixed size, which a trial at a small scale makes smaller
    return {
        **{
            name: lambda make=make: ordinary.contest(make(scale)) for name, make in ordinary.WORKLOADS.items()
        },
        "star-terms": lambda: shapes.star_terms(scale),
        "large-pairs": lambda: shapes.large_pairs(shrunk),
        "small-pairs": lambda: shapes.small_pairs(shrunk),
        "group-by": lambda: shapes.group_by(shrunk),
        "scoring": lambda: jobs.scoring(scoring_scale),
        "categories": lambda: jobs.many_categories(shrunk),
        "csv": lambda: jobs.long_csv(shrunk),
        **{f"csv-{width}": lambda width=width: jobs.wide_csv(width) for width in jobs.WIDTHS},
        **quality.contests(slow_peers),
    }


def _warm_up_contests() -> list[Contest]:
    return [ordinary.contest(ordinary.WORKLOADS["shop-star"](WARM_UP_SCALE)), jobs.wide_csv(5)]


def _warm_up() -> None:
    """Run contestants on small data, so that no timed run pays for late imports or for starting threads."""
    for contest in _warm_up_contests():
        for contestant in contest.values():
            contestant.run(0)


def _setup(options: argparse.Namespace) -> str:
    threads = min(pool["num_threads"] for pool in threadpool_info())
    return (
        f"{machine.describe(['duckdb', 'scikit-learn'])} Threads for BLAS and OpenMP: {threads}. "
        f"Scale {options.scale:g}, and {options.scoring_scale:g} for scoring. k = 10 unless it is stated. "
        f"Figures are medians over seeds: {options.seeds}."
    )


def _parser() -> argparse.ArgumentParser:
    names = list(_contests(1, 1))
    parser = argparse.ArgumentParser(prog="python -m bench warm", description=__doc__)
    add = parser.add_argument
    add("--scale", type=float, default=5, help="6e6 fact rows for each unit; below 1, every workload shrinks")
    add("--scoring-scale", type=float, metavar="SCALE", help="for predict and evaluate (default: at most 1)")
    add("--seeds", type=int, default=3, metavar="N", help="default: %(default)s")
    add("--workloads", nargs="+", default=[], choices=names, metavar="NAME", help=f"of {', '.join(names)}")
    add("--contestants", nargs="+", default=[], metavar="NAME", help="such as relsql, approximate or floor")
    add("--slow-peers", action="store_true", help="run best-of-10 and bkmeans on large joins too, for hours")
    add("--results", type=Path, metavar="FILE", help="JSON to add to (default: bench/data/warm-SCALE.json)")
    add("--build", action="store_true", help="build the data and the samples for true costs; time nothing")
    add("--report", action="store_true", help="show the saved results and run nothing")
    return parser
