"""Format the warm suite's saved results as Markdown tables."""

from bench.output.tables import count, table
from bench.warm import jobs, ordinary, quality
from bench.warm.contest import Results

_TIMED = ("relsql", "approximate", "floor", "shortcut", "presample")
_TIME_RATIOS = [(ours, peer) for ours in _TIMED[:2] for peer in _TIMED[2:]]
_DIGITS = {"seconds": ".2f", "cpu": ".2f", "cost": ".5g"}

# Each comparison is a title, a workload, a contestant, the contestant that it is divided by, and a figure.
_COMPARISONS = {
    "Scoring and loading": [
        ("`predict` to Parquet, k = 10 ÷ `COPY` of the join", "scoring", "predict-k10", "copy", "seconds"),
        ("`predict` to Parquet, k = 100 ÷ `COPY`", "scoring", "predict-k100", "copy", "seconds"),
        ("`evaluate --exact` ÷ `COPY`", "scoring", "evaluate", "copy", "seconds"),
        ("900 categories ÷ sparse scikit-learn", "categories", "relsql", "sparse", "cpu"),
        ("900 categories ÷ sparse scikit-learn", "categories", "relsql", "sparse", "cost"),
        ("Long CSV, 8 of 16 columns ÷ `read_csv`", "csv", "half-of-columns", "read_csv", "seconds"),
        ("Long CSV, all columns ÷ `read_csv`", "csv", "all-columns", "read_csv", "seconds"),
        *[
            (f"CSV of {width:,} columns ÷ `read_csv`", f"csv-{width}", "all-columns", "read_csv", "seconds")
            for width in jobs.WIDTHS
        ],
    ],
    "Shapes of query": [
        ("`tpch-star` with two-table features ÷ without", "star-terms", "two-table", "plain", "seconds"),
        ("The same ÷ with two more plain columns", "star-terms", "two-table", "two-more-columns", "seconds"),
        ("A two-table feature and condition ÷ neither", "large-pairs", "two-table", "plain", "seconds"),
        (
            "The same, forced onto draws ÷ scikit-learn on every row",
            "small-pairs",
            "on-draws",
            "export",
            "cost",
        ),
        ("`GROUP BY` a join key ÷ `count` of the chain", "group-by", "by-key", "count", "seconds"),
        ("`GROUP BY` a unique id ÷ `count` of the chain", "group-by", "by-row", "count", "seconds"),
        (
            "`--per` ÷ a shortcut that ignores the weights",
            "tpch-per",
            "relsql",
            "unweighted-shortcut",
            "seconds",
        ),
    ],
}


def report(results: Results) -> str:
    """Write every table that has a measured row, after the conditions under which the rows were measured."""
    sections = {
        "Seconds in a warm process": _seconds(results),
        "Ratios of time": _time_ratios(results),
        "True cost ÷ relsql's": _costs(results),
        "The search, beside peers that cluster every row": _quality(results),
        "Seeds for which no planted cluster is missed": _misses(results),
        **{title: _comparisons(results, rows) for title, rows in _COMPARISONS.items()},
        "Counts and scales beside the exact ones, for the worst seed": _estimates(results),
        "`GROUP BY` beside its closed form": _aggregates(results),
    }
    parts = _setups(results)
    for title, (header, *rows) in sections.items():
        if rows:
            parts += [f"### {title}", table(header, rows)]
    if failures := results.failures():
        parts += ["### Failures", "\n".join(f"- {failure}" for failure in failures)]
    return "\n\n".join(parts) or "Nothing has been measured at this scale."


def _setups(results: Results) -> list[str]:
    setups = list(dict.fromkeys(results.setups.values()))
    if len(setups) == 1:
        return setups
    return [
        f"{', '.join(name for name in results.setups if results.setups[name] == setup)}: {setup}"
        for setup in setups
    ]


def _ordinary(results: Results) -> list[str]:
    return [name for name in ordinary.WORKLOADS if name in results.runs]


def _seconds(results: Results) -> list[list[str]]:
    lines = [["Workload", "Rows", *_TIMED]]
    for name in _ordinary(results):
        seconds = [_number(results.median(name, who), ".2f") for who in _TIMED]
        lines.append([name, _rows(results, name), *seconds])
    return lines


def _time_ratios(results: Results) -> list[list[str]]:
    lines = [["Workload", *(f"{ours} ÷ {peer}" for ours, peer in _TIME_RATIOS)]]
    for name in _ordinary(results):
        lines.append([name, *(_ratio(results, name, *pair, "seconds") for pair in _TIME_RATIOS)])
    return lines


def _costs(results: Results) -> list[list[str]]:
    others = ("approximate", "shortcut", "presample")
    lines = [["Workload", "relsql's cost", *others]]
    for name in _ordinary(results):
        cost = _number(results.median(name, "relsql", "cost"), ".5g")
        lines.append([name, cost, *(_ratio(results, name, who, "relsql", "cost") for who in others)])
    return lines


def _quality(results: Results) -> list[list[str]]:
    others = ("no-search", *quality.PEERS)
    header = ["Workload", "Rows", "k", "Seconds", "÷ no-search's", *(f"Cost ÷ {who}'s" for who in others)]
    lines = [header]
    for name in results.runs:
        if k := results.median(name, "relsql", "k"):
            seconds = _number(results.median(name, "relsql"), ".2f")
            slowdown = _ratio(results, name, "relsql", "no-search", "seconds")
            costs = [_ratio(results, name, "relsql", who, "cost") for who in others]
            lines.append([name, _rows(results, name), f"{k:g}", seconds, slowdown, *costs])
    return lines


def _misses(results: Results) -> list[list[str]]:
    everyone = ("relsql", "no-search", *quality.PEERS)
    lines = [["Workload", *everyone]]
    for name in results.runs:
        misses = [results.values(name, who, "missed") for who in everyone]
        if any(misses):
            lines.append([name, *(f"{each.count(0)} of {len(each)}" if each else "" for each in misses)])
    return lines


def _comparisons(results: Results, comparisons: list[tuple[str, ...]]) -> list[list[str]]:
    lines = [["Measure", "Rows", "Of", "Measured", "Beside", "Ratio"]]
    for title, name, ours, base, figure in comparisons:
        medians = [_number(results.median(name, who, figure), _DIGITS[figure]) for who in (ours, base)]
        if any(medians):
            unit = {"cpu": "CPU seconds", "cost": "true cost"}.get(figure, figure)
            lines.append(
                [title, _rows(results, name), unit, *medians, _ratio(results, name, ours, base, figure)]
            )
    return lines


def _estimates(results: Results) -> list[list[str]]:
    """Tabulate the counts of `approximate`, and every other count that is an estimate or is wrong."""
    lines = [["Workload", "Contestant", "Error of count", "Error of scales", "95% interval covers the count"]]
    for name, contestants in results.runs.items():
        for who in contestants:
            covers = results.values(name, who, "covers")
            estimated = any(results.values(name, who, "estimated"))
            if covers and (estimated or who == "approximate" or not all(covers)):
                errors = [results.values(name, who, figure) for figure in ("count_error", "scale_error")]
                worst = [_number(max(values, default=None), ".3%") for values in errors]
                coverage = f"{sum(covers)} of {len(covers)}" if estimated else "given as exact"
                lines.append([name, who, *worst, coverage])
    return lines


def _aggregates(results: Results) -> list[list[str]]:
    lines = [["Grouping", "Largest relative error of a count, sum or mean"]]
    for who in results.runs.get("group-by", {}):
        if errors := results.values("group-by", who, "aggregate_error"):
            lines.append([who, f"{max(errors):.1g}"])
    return lines


def _rows(results: Results, workload: str) -> str:
    rows = [each for who in results.runs[workload] for each in results.values(workload, who, "rows")]
    return count(rows[0]) if rows else ""


def _ratio(results: Results, workload: str, contestant: str, base: str, figure: str) -> str:
    ours, theirs = results.median(workload, contestant, figure), results.median(workload, base, figure)
    return format(ours / theirs, ".4f" if figure == "cost" else ".2f") if ours and theirs else ""


def _number(value: float | None, spec: str) -> str:
    return "" if value is None else format(value, spec)
