"""Results, on standard output."""

import json
import math
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import click

Document = Mapping[str, Any]


def as_json(document: Any) -> None:
    click.echo(json.dumps(document, indent=2, default=str))


def columns(table: Mapping[str, Any], output_format: str) -> None:
    """Arrays or lists by name."""
    lists = {name: each.tolist() if hasattr(each, "tolist") else each for name, each in table.items()}
    rows = zip(*lists.values(), strict=True)
    if output_format == "json":
        as_json([dict(zip(lists, row, strict=True)) for row in rows])
    elif output_format == "table":
        _table(list(lists), [[_cell(value) for value in row] for row in rows])
    else:
        _csv(list(lists), rows)


def model(document: Document, output_format: str) -> None:
    if output_format == "json":
        return as_json(document)
    if output_format == "csv":
        rows = zip(document["sizes"], document["centers"], strict=True)
        return _csv(
            ["cluster", "size", *document["features"]], ([i, size, *at] for i, (size, at) in enumerate(rows))
        )
    if len(scores := document["scores"]) > 1:
        kept = ["kept" * (score["k"] == len(document["centers"])) for score in scores]
        columns({name: [score[name] for score in scores] for name in scores[0]} | {"": kept}, "table")
        click.echo()
    header, rows_of_sizes = _sizes(document)
    centres = [_centre(document, centre) for centre in document["centers"]]
    names = [each["name"] for each in document["inputs"]]
    _table(header + names, [a + b for a, b in zip(rows_of_sizes, centres, strict=True)])
    _summary(document)


def evaluation(document: Document, output_format: str) -> None:
    if output_format == "json":
        return as_json(document)
    if output_format == "csv":
        sizes = document["sizes"]
        return columns(
            {"cluster": range(len(sizes)), "size": sizes, "size_stderr": document["sizes_stderr"]}, "csv"
        )
    _table(*_sizes(document))
    _summary(document)
    if document["silhouette"] is not None:
        click.echo(
            f"Simplified silhouette {document['silhouette']:.3f}, "
            f"Davies–Bouldin {_cell(document['davies_bouldin'])}."
        )


def _sizes(document: Document) -> tuple[list[str], list[list[str]]]:
    total, pairs = sum(document["sizes"]), zip(document["sizes"], document["sizes_stderr"], strict=True)
    rows = [
        [str(i), _cell(size), _cell(error, 2), f"{100 * size / total:.3g}%"]
        for i, (size, error) in enumerate(pairs)
    ]
    return ["cluster", "size", "±", "share"], rows


def _summary(document: Document) -> None:
    about = "" if document.get("join_rows_exact", True) else "About "
    dropped = f" ({document['dropped_rows']:,} more dropped)" if document["dropped_rows"] else ""
    cost = f"{_cell(document['inertia'], 6)} ± {_cell(document['inertia_stderr'], 2)}"
    click.echo(f"\n{about}{document['join_rows']:,} join rows{dropped}. Cost (inertia) {cost}.")


def _centre(document: Document, centre: Sequence[float]) -> list[str]:
    from relsql.model.describe import describe

    cells, start = [], 0
    for each in document["inputs"]:
        span = slice(start, start := start + (len(each["categories"]) or 1))
        cells.append(
            describe(
                each["kind"], each["categories"], centre[span], [at[span.start] for at in document["centers"]]
            )
        )
    return cells


def _cell(value: Any, digits: int = 4) -> str:
    if not isinstance(value, float):
        return "" if value is None else str(value)
    return (
        f"{value:,.0f}"
        if math.isfinite(value) and 10 ** (digits - 1) <= abs(value) < 1e15
        else f"{value:.{digits}g}"
    )


def _csv(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """As DuckDB writes it: NULL is nothing, and an empty text is two quotes."""
    for row in [header], rows:
        sys.stdout.writelines(
            ",".join(map(_field, values)) + "\n" if values != (None,) else '""\n' for values in row
        )


def _field(value: Any) -> str:
    text = "" if value is None else str(value)
    return (
        '"' + text.replace('"', '""') + '"' if value == "" or any(mark in text for mark in ',"\r\n') else text
    )


def _table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """A table too wide for the terminal continues below, so that no figure is ever cut short."""
    from rich import box
    from rich.cells import cell_len
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    lines = [[_printable(cell) for cell in line] for line in (header, *rows)]
    widths = [max(cell_len(cell) for cell in column) + 3 for column in zip(*lines, strict=True)]
    room, groups = Console().width if sys.stdout.isatty() else math.inf, [[0]]
    for position in range(1, len(header)):
        if len(groups[-1]) > 1 and sum(widths[each] for each in groups[-1]) + widths[position] > room:
            groups.append([0])
        groups[-1].append(position)
    for group in groups:
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        for position in group:
            table.add_column(Text(lines[0][position]), justify="right", no_wrap=True)
        for line in lines[1:]:
            table.add_row(*(Text(line[position]) for position in group))
        Console(width=sum(widths)).print(*[""] * (group is not groups[0]), table)


def _printable(text: str) -> str:
    """A user's text must not move the cursor."""
    return "".join(mark if mark.isprintable() else repr(mark)[1:-1] for mark in text)
