"""Format the benchmark's saved results as Markdown tables."""

import math
from collections.abc import Iterable, Sequence

from bench.contestants import PEERS
from bench.output.measures import MEASURES, Figure, Measure, ratio, speedup
from bench.results import Cell, Results
from bench.suites import MAIN, SUITES, plan

LEGEND = (
    "Figures are medians over seeds. In the columns ÷ relsql, the base is relsql with default flags "
    "on that workload. Rows are those with no missing feature."
)


def report(results: Results, suites: Sequence[str]) -> str:
    sections = [LEGEND]
    if "main" in suites:
        sections += ["## Summary", _summary(results)]
    for suite in (suite for suite in SUITES if suite in suites):
        sections += [f"## Suite: {suite}", results.setups.get(suite, "Not run."), _details(results, suite)]
    rows = [_worst(measure, results) for suite in suites for measure in MEASURES.get(suite, [])]
    if rows:
        sections += ["## Other measures", table(["Measure", "Measured", "Where"], rows)]
    return "\n\n".join(sections)


def _summary(results: Results) -> str:
    rivals = [peer for peer in PEERS if peer != "floor"]
    header = ["Workload", "Rows", "relsql (s)", *(f"Speed-up over {peer}" for peer in rivals)]
    rows = [
        [
            name,
            count(results.facts[name].rows),
            _number(results.cell(name, "relsql").median("seconds"), ".2f"),
            *(_figure(speedup(peer)(results, name), ".1f") for peer in rivals),
            *(_figure(ratio("cost", to=peer)(results, name), ".5g") for peer in rivals),
        ]
        for name in MAIN
        if results.cell(name, "relsql").values("seconds")
    ]
    return table([*header, *(f"Cost ÷ {peer}'s" for peer in rivals)], rows)


def _details(results: Results, suite: str) -> str:
    header = ["Workload", "Rows", "Contestant", "Seeds", "Time (s)", "÷ relsql", "Peak MB", "True cost"]
    entries = [e for e in plan([suite], [], [], None) if results.cell(e.workload, e.contestant) != Cell()]
    base = "spark-relsql" if suite == "spark" else "relsql"
    rows = []
    for name in dict.fromkeys(entry.workload for entry in entries):
        facts = results.facts[name]
        for i, who in enumerate(entry.contestant for entry in entries if entry.workload == name):
            label, method = ([name, count(facts.rows)], facts.cost_method) if i == 0 else (["", ""], "")
            columns = _columns(results.cell(name, who), results.cell(name, base))
            rows.append([*label, who, *columns, method or ""])
    return table([*header, "÷ relsql", "Error of reported cost", "True cost is"], rows)


def _columns(cell: Cell, base: Cell) -> list[str]:
    if cell.stop:
        return ["", cell.stop.reason, "", "", "", "", ""]

    def relative(measure: str, spec: str) -> str:
        ours, theirs = base.median(measure), cell.median(measure)
        return format(theirs / ours, spec) if ours and theirs else ""

    python = cell.median("python_peak_bytes")
    return [
        str(len(cell.runs)),
        _number(cell.median("seconds"), ".2f"),
        relative("seconds", ".2f"),
        _number(cell.median("peak_bytes"), ",.0f", 1e6) + (f" (Python {python / 1e6:.0f})" if python else ""),
        _number(cell.median("cost"), ".5g"),
        relative("cost", "#.5g"),
        _number(cell.median("inertia_error"), ".2%"),
    ]


def _worst(measure: Measure, results: Results) -> list[str]:
    """Make the table row of a measure: its title, its worst figure, and the workload that gave the figure."""
    figures = measure.figures(results)
    if not figures:
        return [measure.title, "not measured", ""]
    worst = max(figures, key=lambda name: math.inf if figures[name].value is None else figures[name].value)
    where = f"{worst} (worst of {len(figures)})" if len(measure.workloads) > 1 else worst
    digits = ".5g" if "cost ÷" in measure.title.lower() else ".3g"  # Costs differ only in their last digits.
    return [measure.title, _figure(figures[worst], digits), where]


def _figure(figure: Figure | None, spec: str) -> str:
    if figure is None:
        return ""
    return "did not finish" if figure.value is None else "> " * figure.bound + format(figure.value, spec)


def _number(value: float | None, spec: str, unit: float = 1) -> str:
    return "" if value is None else format(value / unit, spec)


def count(rows: int) -> str:
    return f"{rows:,}" if rows < 5e9 else f"{rows:.1e}".replace("e+", "e")


def table(header: list[str], rows: Iterable[list[str]]) -> str:
    lines = [header, *rows]
    widths = [max(len(line[i]) for line in lines) for i in range(len(header))]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)
