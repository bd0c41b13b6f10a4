"""Time relsql on ordinary data in one warm process, and print the results as Markdown."""

import argparse
import logging

from bench.warm import fits, tasks, timing

_WARM_UP_SCALE = 0.1


def main() -> None:
    names = [*fits.WORKLOADS, *tasks.TASKS]
    parser = argparse.ArgumentParser(prog="python -m bench.warm", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(names)} (default: all)")
    parser.add_argument("--scale", type=float, default=5, help="of TPC-H (default: %(default)s)")
    parser.add_argument("--seeds", type=int, default=3, help="for each contestant (default: %(default)s)")
    options = parser.parse_args()
    if unknown := set(options.names) - set(names):
        parser.error(f"nothing is named {', '.join(unknown)}")
    chosen = options.names or names
    # Warnings are still worked out, as they are for a user, but not printed.
    logging.getLogger("relsql").addHandler(logging.NullHandler())
    list(fits.measure(_WARM_UP_SCALE, 1, ["tpch-mixed"]))
    if workloads := [name for name in chosen if name in fits.WORKLOADS]:
        print(
            timing.table(list(fits.measure(options.scale, options.seeds, workloads))), end="\n\n", flush=True
        )
    rows = [
        row
        for name in chosen
        if name in tasks.TASKS
        for row in tasks.TASKS[name](options.scale, options.seeds)
    ]
    if rows:
        print(timing.table(rows))


if __name__ == "__main__":
    main()
