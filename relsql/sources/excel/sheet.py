"""Find the table in a sheet, and stage its rows as text, to be given types as a CSV file's rows are."""

import logging
import math
import re
from array import array
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import islice
from pathlib import Path
from typing import Any

from relsql.engines.duckdb.engine import DuckDBEngine
from relsql.errors import SourceError, short_list
from relsql.sources.column_types.text_table import TextRows, TextTable, header_names
from relsql.sources.csv.layout import SAMPLE_LINES, Record, locate_header
from relsql.sources.csv.totals import drop_totals
from relsql.sources.csv_options import CsvOptions, kept_as_text
from relsql.sources.excel import xlsx
from relsql.sources.excel.cells import as_text, columns_of_written_numbers, without_mark
from relsql.sources.excel.workbook import opened, reading
from relsql.sources.staging import EXAMPLE_LENGTH, scan_of_rows, stage

log = logging.getLogger("relsql")

_NOTE = re.compile(r"(?i)(sources?|notes?|quelle|hinweis|fuente|fonte) ?:|[*†©]+ ?\w|\(?\d\) ")
_SUMMARY_LABEL = re.compile(r"(?i)\b((sub)?totals?|average|avg|mean|median|(min|max)(imum)?|count|std?dev)\b")
_SENTENCE = re.compile(r"(\S+\s+){5}")
_MOST_NOTES = 50  # more lone texts than this are a part of the table
# From the header or a subtotal to a group's first row, past an empty row and a heading.
_ROWS_BETWEEN_GROUPS = 3


class Sheet:
    """One sheet of a workbook. Rows count from 1, and columns from the first one that has a value."""

    def __init__(self, path: Path, name: str, options: CsvOptions) -> None:
        """Read the sheet into calamine's memory, and find its header."""
        self._name, self._options, self._label = name, options, f'{path}, sheet "{name}"'
        with reading(path):
            self._formulas = xlsx.examine(path, name, self._label) if xlsx.is_xlsx(path) else xlsx.Formulas()
        with opened(path) as book:
            self._sheet: Any = book.get_sheet_by_name(name)
        self._left = self._sheet.start[1] if self._sheet.start else 0
        start = max((options.header_line or 0) - 1, 0)
        texts = ((number, list(map(as_text, cells))) for number, cells in self._rows(after=start))
        records = (Record(number, number, cells) for number, cells in texts if any(cells))
        if not (first_records := list(islice(records, SAMPLE_LINES))):
            where = (
                f" from row {start + 1} on. Check --csv-header-line" if start else ". Fill it, and save it"
            )
            raise SourceError(f"{self._label}, has no values{where}.")
        self._header, self._skip = locate_header(first_records, self._label, options, "row")
        self.names = header_names(self._header)
        self._totals = self._find_totals()
        self._end = self._find_notes()

    def stage(self, engine: DuckDBEngine) -> TextTable:
        """Stage the rows of data."""
        name, names = self._name, self.names
        written = columns_of_written_numbers((cells for _, cells in self._data()), self._options.null_values)
        as_is = kept_as_text(name, names, self._options.text_columns)
        writers = [
            without_mark if index in written and column not in as_is else as_text
            for index, column in enumerate(names)
        ]
        numbers = array("l")  # of each staged row in the sheet

        def texts() -> Iterator[list[str]]:
            for number, cells in self._data():
                if any(row := [write(cell) for write, cell in zip(writers, cells, strict=True)]):
                    numbers.append(number)
                    yield row

        with ExitStack() as stack:
            with scan_of_rows(engine, texts(), len(names)) as scan:
                table = stage(engine, f"SELECT * FROM {scan}")
            stack.callback(engine.drop, table)
            drop_totals(engine, table, len(names), [f"{self._label},"])
            label, left = self._label, self._left  # not `self`, so that the cells are freed
            rows = TextRows(
                table,
                self._header,
                lambda position, index: f"{label}, cell {xlsx.cell_name(numbers[position], left + index)}",
                assume_point=False,
                typed_numbers=set(range(len(names))) - written,
                problems=self._uncomputed_columns(),
            )
            return TextTable(name, rows, self._options, engine, stack.pop_all())

    def _rows(self, after: int) -> Iterator[tuple[int, list[Any]]]:
        """Yield the number and cells of each row that has a value, below the row `after`.

        A value that is merged over several rows is in each of them, as it is to the eye.
        """
        merges = defaultdict(list)
        for (top, left), (bottom, _) in self._sheet.merged_cell_ranges or ():
            if bottom > top and 0 <= left - self._left < self._sheet.width:
                merges[top + 1].append((left - self._left, bottom + 1))
        carried: list[tuple[int, int, Any]] = []
        for number, cells in enumerate(self._sheet.iter_rows() if self._sheet.height else (), 1):
            if cells.count("") == len(cells):
                continue
            carried = [each for each in carried if each[1] >= number]
            for index, _, value in carried:
                cells[index] = value
            carried += [(index, bottom, cells[index]) for index, bottom in merges.get(number, ())]
            if number > after:
                yield number, cells

    def _data(self) -> Iterator[tuple[int, list[Any]]]:
        """Yield the rows of data, without totals, notes and repeats of a header of several names."""
        named = [index for index, cell in enumerate(self._header) if cell]
        for number, cells in self._rows(self._skip):
            is_header = len(named) > 1 and all(
                as_text(cells[index]) == self._header[index] for index in named
            )
            if number < self._end and number not in self._totals and not is_header:
                yield number, cells

    def _find_totals(self) -> set[int]:
        """Find the rows with a formula that sums up its own column, from its top or from a subtotal."""
        totals: set[int] = set()
        estimates = self._rows_with_estimates()
        for summary in self._formulas.summaries:
            row, column, first = summary.row, summary.column, summary.first
            if row in estimates and not summary.is_total:
                continue
            follows = any(first - gap in totals for gap in range(1, _ROWS_BETWEEN_GROUPS + 1))
            from_top = first <= self._skip + _ROWS_BETWEEN_GROUPS
            is_named = any(self._header[column - self._left :][:1]) or self._options.header_line == 0
            if row > self._skip and column >= self._left and is_named and (from_top or follows):
                totals.add(row)
        if totals:
            listed = short_list(list(map(str, sorted(totals))))
            log.warning("%s, has formulas for totals, which are left out: row %s.", self._label, listed)
        return totals

    def _rows_with_estimates(self) -> set[int]:
        """Find the rows of data in which an average or the like fills a gap, or is a forecast.

        Unlike a row of averages, they have typed numbers or dates beside the formula, and no such label.
        """
        rows = {summary.row for summary in self._formulas.summaries if not summary.is_total}
        found = set()
        for number, cells in self._rows(self._skip) if rows else ():
            if number in rows:
                computed = self._formulas.computed[number]
                typed = [cell for column, cell in enumerate(cells, self._left) if column not in computed]
                texts = [cell for cell in typed if isinstance(cell, str)]
                if len(texts) < len(typed) and not any(map(_SUMMARY_LABEL.search, texts)):
                    found.add(number)
        return found

    def _find_notes(self) -> float:
        """Return the row at which the notes under the table start, or infinity if there are none.

        A note is a lone text, or a label and its value. The first follows an empty row, or reads like a note.
        """
        is_wide = sum(map(bool, self._header)) > 1
        start, count, text, previous = math.inf, 0, "", self._skip
        for number, cells in self._rows(self._skip):
            values = [cell for cell in cells if cell != ""] if len(cells) - cells.count("") <= 2 else [None]
            lead = values[0].strip() if isinstance(values[0], str) else ""
            is_lone = bool(re.search(r"[^\W\d]", lead)) and (len(values) == 1 or lead.endswith(":"))
            if is_lone and count:
                count += 1
            elif is_lone and (
                _NOTE.match(lead) or (is_wide and (number > previous + 1 or _SENTENCE.match(lead)))
            ):
                start, count, text = number, 1, lead
            else:
                count = 0
            previous = number
        if not 0 < count <= _MOST_NOTES:
            return math.inf
        log.warning(
            "%s, has notes from row %d on, which are left out: %r.", self._label, start, text[:EXAMPLE_LENGTH]
        )
        return start

    def _uncomputed_columns(self) -> dict[int, str]:
        """Word the error for each column in which a row of data has a formula with no saved result."""
        problems = {}
        for column, rows in self._formulas.uncomputed.items():
            in_data = (row for row in rows if self._skip < row < self._end and row not in self._totals)
            if row := min(in_data, default=None):
                problems[column - self._left] = (
                    f"{self._label}, cell {xlsx.cell_name(row, column)}, has a formula whose result was not "
                    "saved. Open the workbook in a spreadsheet, recalculate it, and save it."
                )
        return problems
