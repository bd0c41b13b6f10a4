"""The results as Markdown."""

from collections.abc import Iterable, Sequence

from bench.contestants import PEERS
from bench.results import Cell, Results
from bench.suites import MAIN, SUITES, plan
from bench.targets import TARGETS, Figure, Target, ratio, speedup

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
    rows = [_verdict(target, results) for target in TARGETS if target.suite in suites]
    sections += ["## Targets", _table(["Measure", "Target", "JoinMoments", "Where", "Outcome"], rows)]
    return "\n\n".join(sections)


def _summary(results: Results) -> str:
    rivals = [peer for peer in PEERS if peer != "floor"]
    header = ["Workload", "Rows", "relsql (s)", *(f"Speed-up over {peer}" for peer in rivals)]
    rows = [
        [
            name,
            _count(results.facts[name].rows),
            _number(results.cell(name, "relsql").median("seconds"), ".2f"),
            *(_figure(speedup(peer)(results, name), ".1f") for peer in rivals),
            *(_figure(ratio("cost", to=peer)(results, name), ".5g") for peer in rivals),
        ]
        for name in MAIN
        if results.cell(name, "relsql").values("seconds")
    ]
    return _table([*header, *(f"Cost ÷ {peer}'s" for peer in rivals)], rows)


def _details(results: Results, suite: str) -> str:
    header = ["Workload", "Rows", "Contestant", "Seeds", "Time (s)", "÷ relsql", "Peak MB", "True cost"]
    entries = [e for e in plan([suite], [], [], None) if results.cell(e.workload, e.contestant) != Cell()]
    base = "spark-relsql" if suite == "spark" else "relsql"
    rows = []
    for name in dict.fromkeys(entry.workload for entry in entries):
        facts = results.facts[name]
        for i, who in enumerate(entry.contestant for entry in entries if entry.workload == name):
            label, method = ([name, _count(facts.rows)], facts.cost_method) if i == 0 else (["", ""], "")
            measures = _measures(results.cell(name, who), results.cell(name, base))
            rows.append([*label, who, *measures, method or ""])
    return _table([*header, "÷ relsql", "Error of reported cost", "True cost is"], rows)


def _measures(cell: Cell, base: Cell) -> list[str]:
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


def _verdict(target: Target, results: Results) -> list[str]:
    """The worst figure over the target's workloads, and every workload that misses."""
    figures, aim = target.figures(results), [target.title, f"{target.sense} {target.limit:g}"]
    if not figures:
        return [*aim, "", "", "not measured"]
    worst = max(figures, key=lambda name: target.shortfall(figures[name]))
    short = [name for name in figures if target.shortfall(figures[name]) > 0]
    missed = [name for name in short if not figures[name].bound]
    outcome = "**missed**" if missed else "unknown: raise the time cap" if short else "met"
    where, total = worst, len(target.workloads)
    if total > 1:
        outcome += f" on {', '.join(missed)}" if missed else ""
        where += f" (worst of {len(figures)})"
    if len(figures) < total:
        outcome += f"; {total - len(figures)} of {total} not measured"
    return [
        *aim,
        _figure(figures[worst], ".5g" if "cost ÷" in target.title.lower() else ".3g"),
        where,
        outcome,
    ]


def _figure(figure: Figure | None, spec: str) -> str:
    if figure is None:
        return ""
    return "did not finish" if figure.value is None else "> " * figure.bound + format(figure.value, spec)


def _number(value: float | None, spec: str, unit: float = 1) -> str:
    return "" if value is None else format(value / unit, spec)


def _count(rows: int) -> str:
    return f"{rows:,}" if rows < 5e9 else f"{rows:.1e}".replace("e+", "e")


def _table(header: list[str], rows: Iterable[list[str]]) -> str:
    lines = [header, *rows]
    widths = [max(len(line[i]) for line in lines) for i in range(len(header))]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)
