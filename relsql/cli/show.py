"""Print results on standard output, as a table, JSON or CSV."""

import json
import math
import sys
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from relsql import spreadsheets

if TYPE_CHECKING:
    from relsql.model.model import Model

Document = Mapping[str, Any]

_LARGEST_IN_FULL = 1e15  # a double holds no more digits than this
_COLUMN_GAP = 3  # rich puts a space on each side of a cell, and one between cells


@contextmanager
def printing() -> Iterator[None]:
    """Name standard output as the place at fault, if the block fails to write to it."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise OSError(f"Cannot write standard output: {error.strerror}. The output is incomplete.") from error
    except UnicodeEncodeError as error:
        raise OSError(
            f"Standard output is in {sys.stdout.encoding}, which has no {error.object[error.start]!a}. "
            "Set PYTHONIOENCODING=utf-8."
        ) from error


def text(content: str = "") -> None:
    """Print some text exactly as it is, and end the line."""
    with printing():
        print(content)


def legible(content: str) -> str:
    """Escape the characters that standard output's encoding lacks. This is for text that only people read."""
    encoding = sys.stdout.encoding or "utf-8"
    return content.encode(encoding, "backslashreplace").decode(encoding)


def as_json(document: Any) -> None:
    """Print a document as JSON. NaN and infinite numbers become null, since JSON has no such numbers."""
    text(json.dumps(_json_value(document), indent=2, default=str, allow_nan=False))


def columns(
    table: Mapping[str, Any], output_format: str, escape_formulas: bool = False, numbers: Collection[str] = ()
) -> None:
    """Print a table that is given as one array or list for each column name.

    `numbers` names the columns of numbers or times that are given as text, and so hold no formula.
    """
    lists = {name: _as_list(each) for name, each in table.items()}
    if output_format == "csv":
        return _csv(list(lists), list(lists.values()), escape_formulas, numbers)
    rows = zip(*lists.values(), strict=True)
    if output_format == "json":
        as_json([dict(zip(lists, row, strict=True)) for row in rows])
    else:
        _table(list(lists), [[_cell(value) for value in row] for row in rows])


def model(fitted: "Model", output_format: str, escape_formulas: bool) -> None:
    """Print a fitted model."""
    from relsql.model import describe, file

    document = file.to_json(fitted)
    if output_format == "json":
        return as_json(document)
    if output_format == "csv":
        sizes = document["sizes"]
        values = [range(len(sizes)), sizes, *zip(*document["centers"], strict=True)]
        return _csv(["cluster", "size", *document["features"]], values, escape_formulas)
    if len(scores := document["scores"]) > 1:
        by_name = {name: [score[name] for score in scores] for name in scores[0]}
        marks = ["kept" if score["k"] == len(document["centers"]) else "" for score in scores]
        columns(by_name | {"": marks}, "table")
        text()
    header, size_rows = _size_table(document)
    centres = describe.centre_columns(fitted)
    cells = zip(size_rows, *centres.values(), strict=True)
    _table([*header, *centres], [[*size, *centre] for size, *centre in cells])
    _summary(document)
    _options(fitted, fitted.parameters.get("trim"))


def evaluation(document: Document, fitted: "Model", trim: float, output_format: str) -> None:
    """Print an evaluation, given as `Evaluation.to_dict` returns it, which set aside the share `trim`."""
    if output_format == "json":
        return as_json(document)
    if output_format == "csv":
        sizes = document["sizes"]
        return columns(
            {"cluster": range(len(sizes)), "size": sizes, "size_stderr": document["sizes_stderr"]}, "csv"
        )
    _table(*_size_table(document))
    _summary(document)
    if document["silhouette"] is not None:
        scores = f"Simplified silhouette {document['silhouette']:.3f}"
        if document["davies_bouldin"] is not None:  # it needs rows in two clusters
            scores += f", Davies–Bouldin {_cell(document['davies_bouldin'])}"
        text(legible(f"{scores}."))
    _options(fitted, trim)


def _as_list(column: Any) -> Any:
    """Convert a numpy array or number to Python's values, with None where it is masked."""
    if getattr(column, "dtype", None) == "datetime64[ns]":  # numpy would give these as bare integers
        texts = column.astype(str).tolist()
        return [each and each.replace("T", " ").removesuffix(".000000000") for each in texts]
    return column.tolist() if hasattr(column, "tolist") else column


def _json_value(value: Any) -> Any:
    """Convert a value, however deeply nested, to lists and dicts that hold no NaN or infinite number."""
    value = _as_list(value)
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, dict):
        return {str(key): _json_value(each) for key, each in value.items()}
    return [_json_value(each) for each in value] if isinstance(value, list | tuple) else value


def _size_table(document: Document) -> tuple[list[str], list[list[str]]]:
    """Return the header and rows that show each cluster's size, standard error and share."""
    total, pairs = sum(document["sizes"]), zip(document["sizes"], document["sizes_stderr"], strict=True)
    rows = [
        [str(i), _cell(size), _cell(error, 2), f"{100 * size / total:.3g}%"]
        for i, (size, error) in enumerate(pairs)
    ]
    return ["cluster", "size", "±", "share"], rows


def _summary(document: Document) -> None:
    """Print the closing line: the number of join rows, and the cost."""
    about = "" if document.get("join_rows_exact", True) else "About "
    dropped = f" ({document['dropped_rows']:,} more dropped)" if document["dropped_rows"] else ""
    cost = f"{_cell(document['inertia'], 6)} ± {_cell(document['inertia_stderr'], 2)}"
    error = f" ± {document['join_rows_stderr']:,.0f}" if document.get("join_rows_stderr") else ""
    text(legible(f"\n{about}{document['join_rows']:,}{error} join rows{dropped}. Cost (inertia) {cost}."))


def _options(fitted: "Model", trim: float | None) -> None:
    """Print a line on what the model logs, weights or trims, if anything."""
    from relsql.model import describe

    if line := describe.options(fitted, trim or 0):
        text(_printable(line))


def _cell(value: Any, digits: int = 4) -> str:
    """Format a value for a table. A float gets `digits` significant digits, or all its whole digits."""
    if not isinstance(value, float):
        return "" if value is None else str(value)
    if 10 ** (digits - 1) <= abs(value) < _LARGEST_IN_FULL:
        return f"{value:,.0f}"
    return f"{value:.{digits}g}"


def _csv(
    header: Sequence[str],
    values: Sequence[Iterable[Any]],
    escape_formulas: bool,
    numbers: Collection[str] = (),
) -> None:
    """Print CSV as DuckDB writes it: NULL is an empty field, and an empty text is two quotes.

    `values` holds each column's values, and `numbers` names the columns whose text is no formula.
    """
    values = list(values)
    risky = [i for i, name in enumerate(header) if name not in numbers and any(map(_is_formula, values[i]))]
    if escape_formulas:
        header = [spreadsheets.escaped(name) for name in header]
        for i in risky:
            values[i] = [spreadsheets.escaped(each) if _is_formula(each) else each for each in values[i]]
    else:
        spreadsheets.warn_of_formulas(header, [header[i] for i in risky])
    with printing():
        sys.stdout.write(_csv_line(header))
        sys.stdout.writelines(map(_csv_line, zip(*values, strict=True)))


def _is_formula(value: Any) -> bool:
    return isinstance(value, str) and spreadsheets.is_formula(value)


def _csv_line(values: Sequence[Any]) -> str:
    # A lone NULL would make a blank line, which readers skip.
    return (",".join(map(_csv_field, values)) or '""') + "\n"


def _csv_field(value: Any) -> str:
    if value is None:
        return ""
    field = str(value)
    if not field or any(mark in field for mark in ',"\r\n'):
        return '"' + field.replace('"', '""') + '"'
    return field


def _table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """Print aligned columns. A table too wide for the terminal continues below, so no figure is cut."""
    from rich import box
    from rich.cells import cell_len
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    lines = [[_printable(cell) for cell in line] for line in (header, *rows)]
    widths = [max(cell_len(cell) for cell in column) + _COLUMN_GAP for column in zip(*lines, strict=True)]
    room = Console().width if sys.stdout.isatty() else math.inf
    for number, group in enumerate(_column_groups(widths, room)):
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        for position in group:
            table.add_column(Text(lines[0][position]), justify="right", no_wrap=True)
        for line in lines[1:]:
            table.add_row(*(Text(line[position]) for position in group))
        if number > 0:
            text()
        with printing():
            Console(width=sum(widths)).print(table)


def _column_groups(widths: Sequence[int], room: float) -> list[list[int]]:
    """Split the columns' positions into groups that fit in `room`. Each group repeats the first column."""
    groups = [[0]]
    for position in range(1, len(widths)):
        used = sum(widths[each] for each in groups[-1])
        if len(groups[-1]) > 1 and used + widths[position] > room:
            groups.append([0])
        groups[-1].append(position)
    return groups


def _printable(cell: str) -> str:
    """Escape control characters, so that a user's text cannot move the terminal's cursor."""
    return legible("".join(mark if mark.isprintable() else repr(mark)[1:-1] for mark in cell))
