"""Read a small CSV file, such as a list of centres, into Python as text."""

import csv
import io

from relsql.errors import SourceError
from relsql.sources.csv.layout import Layout, plain_layout, read_records
from relsql.sources.csv.rows import fit_to_header

_WIDTH_REMEDY = "Keep only the column names, then a line for each row."


def read_small_csv(text: str, label: str) -> tuple[Layout, dict[int, list[str]]]:
    """Return the layout of CSV text whose first non-empty row is the header, and its rows by line number.

    Every row has as many cells as the header. `label` names the file in error messages.
    """
    lines = list(io.StringIO(text, newline=""))
    try:
        layout = plain_layout(lines)
        if layout is None:
            raise SourceError(f"{label} is empty. It needs the column names, then a line for each row.")
        records = list(read_records(lines[layout.skip :], layout.delimiter, layout.skip))
    except csv.Error as error:
        raise SourceError(f"{label} cannot be read as CSV: {error}. Check its quotes.") from None
    rows = {}
    for record in records:
        cells = record.cells
        if len(cells) != len(layout.header):
            cells = fit_to_header(cells, layout, f"{label}, line {record.line}", _WIDTH_REMEDY)
        if cells:
            rows[record.line] = cells
    return layout, rows
