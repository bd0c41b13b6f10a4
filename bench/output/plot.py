"""Plot the time of a fit against the join's size, for joins whose tables all have the same size."""

from pathlib import Path

from bench.results import Results
from bench.workloads import FAN_OUTS

NAMES = [f"fan-out-1e{power}" for power in FAN_OUTS]
LINES = {
    "relsql": ("relsql", "#0072b2"),
    "shortcut": ("DuckDB samples the join, then scikit-learn", "#d55e00"),
}


def is_complete(results: Results) -> bool:
    cells = [results.cell(name, contestant) for name in NAMES for contestant in LINES]
    return all(cell.runs or cell.stop for cell in cells)


def draw(results: Results, path: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator, NullFormatter

    figure = Figure(figsize=(7, 4), dpi=150, layout="constrained")
    axes = figure.subplots()
    for contestant, (label, color) in LINES.items():
        times = {results.facts[name].rows: results.cell(name, contestant).median("seconds") for name in NAMES}
        finished = {float(rows): seconds for rows, seconds in times.items() if seconds}
        axes.plot(list(finished), list(finished.values()), "o-", color=color, label=label)
    axes.set(xscale="log", yscale="log", xlabel="Rows in the join", ylabel="Seconds, whole process")
    axes.set_title("The same three tables, joined on ever fewer keys", loc="left")
    axes.set_ylim(bottom=min(axes.get_ylim()[0], 0.3))
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter(NullFormatter())
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    axes.legend(frameon=False, loc="upper right")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path)
