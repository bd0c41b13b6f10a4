"""Read from an .xlsx file's XML what calamine does not tell: which sheets are empty, and the formulas.

A sheet's XML is searched with patterns, a block at a time, since parsing it in Python would take several
times as long as calamine takes to read it.
"""

import posixpath
import re
import zipfile
from array import array
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from xml.etree import ElementTree

from relsql.errors import SourceError

_BOOK, _LINKS = "xl/workbook.xml", "xl/_rels/workbook.xml.rels"
_BLOCK_BYTES = 2**18  # small, since a listing reads only the first block of most sheets
# Calamine stores the whole rectangle around a sheet's values, at 32 bytes a cell. This many take 8 GiB.
_MOST_CELLS = 2**28

_PREFIX = re.compile(rb"<(/?)\w+:")
_HAS_CONTENT = re.compile(rb"<v>[^<]|<v |<is>|<f[ >]")
_HAS_FORMULA = re.compile(rb"<f[ >/]")
_CELL = rb'<c (?P<attributes>[^>]*?\br="(?P<column>[A-Z]+)(?P<row>\d+)"[^>]*)(?<!/)>\s*'
_FILLED_CELL = re.compile(_CELL + rb"<(?:v|is|f)\b")
_FORMULA_CELL = re.compile(
    _CELL + rb"<f\b[^>]*?(?:/>|>(?P<formula>[^<]*)</f>)\s*(?:<v\b[^>/]*>(?P<value>[^<]*))?"
)
_DIMENSION = re.compile(rb'<dimension ref="(?:\w+:)?([A-Z]+)(\d+)"')
_AGGREGATE = re.compile(
    rb"(?P<function>SUM|AVERAGE|MEDIAN|MIN|MAX|COUNTA?|STDEV[.A-Z]*|SUBTOTAL)"
    rb"\((?:\d+, ?)?(?P<column>[A-Z]+)(?P<first>\d+):(?P=column)(?P<last>\d+)\)",
    re.I,
)
_TABLE_TOTAL = re.compile(rb"SUBTOTAL\(1\d\d, ?[^\[(,]*\[[^\[@]+\]\)")  # in the Total Row of an Excel table


@dataclass(frozen=True)
class Summary:
    """A formula that sums up cells above it in its own column."""

    row: int
    column: int
    first: int
    """The first row that it reads, or 0 if it reads a table's whole column."""
    is_total: bool
    """Whether it is a sum or a subtotal. An average or the like may also stand in for a missing value."""


@dataclass
class Formulas:
    """What a sheet's formulas say of its cells. Rows count from 1, and columns from 0."""

    uncomputed: dict[int, array] = field(default_factory=lambda: defaultdict(partial(array, "l")))
    """For each column, the rows of the formulas whose results were not saved."""
    summaries: list[Summary] = field(default_factory=list)
    computed: dict[int, set[int]] = field(default_factory=dict)
    """For each row with a summary, the columns of all its formulas."""


def is_xlsx(path: Path) -> bool:
    """Tell whether a file is a workbook of XML parts, as .xlsx and .xlsm files are, whatever its name."""
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return {_BOOK, _LINKS} <= set(archive.namelist())


def list_sheets(path: Path) -> dict[str, bool]:
    """Map the name of each worksheet that has a value to whether it is visible."""
    with zipfile.ZipFile(path) as archive:
        return {
            name: is_visible
            for name, (part, is_visible) in _worksheets(archive).items()
            if any(map(_HAS_CONTENT.search, _blocks(archive, part)))
        }


def examine(path: Path, sheet: str, label: str) -> Formulas:
    """Find a sheet's formulas, and refuse a sheet too large to read. `label` names it in errors."""
    formulas = Formulas()
    with zipfile.ZipFile(path) as archive:
        if not (found := _worksheets(archive).get(sheet)):
            return formulas
        _check_size(archive, found[0], label)
        # Some libraries save 0 as every result, and ask the spreadsheet to compute them on opening.
        zeros_are_stand_ins = bool(re.search(rb'fullCalcOnLoad="(1|true)"', archive.read(_BOOK)))
        zeros, computed = Formulas().uncomputed, set()
        latest_row, in_row = 0, set[int]()
        for block in filter(_HAS_FORMULA.search, _blocks(archive, found[0])):
            for cell in _FORMULA_CELL.finditer(block):
                row, column, value = int(cell["row"]), _column_number(cell["column"]), cell["value"]
                if not value and b't="str"' not in cell["attributes"]:
                    formulas.uncomputed[column].append(row)
                elif zeros_are_stand_ins and value == b"0":
                    zeros[column].append(row)
                else:
                    computed.add(column)
                if row != latest_row:
                    latest_row, in_row = row, set()
                in_row.add(column)
                if summary := _summary((cell["formula"] or b"").replace(b"$", b""), row, column):
                    formulas.summaries.append(summary)
                    formulas.computed[row] = in_row
    for column in zeros.keys() - computed:
        formulas.uncomputed[column].extend(zeros[column])
    return formulas


def cell_name(row: int, column: int) -> str:
    """Name a cell as a spreadsheet does, given its row from 1 and its column from 0.

    >>> cell_name(5, 2), cell_name(1, 26)
    ('C5', 'AA1')
    """
    letters = ""
    while column >= 0:
        letters = chr(ord("A") + column % 26) + letters
        column = column // 26 - 1
    return f"{letters}{row}"


def _summary(formula: bytes, row: int, column: int) -> Summary | None:
    if _TABLE_TOTAL.fullmatch(formula):
        return Summary(row, column, 0, is_total=True)
    read = _AGGREGATE.fullmatch(formula)
    if not read or _column_number(read["column"].upper()) != column or int(read["last"]) >= row:
        return None
    return Summary(row, column, int(read["first"]), read["function"].upper() in (b"SUM", b"SUBTOTAL"))


def _column_number(letters: bytes) -> int:
    number = 0
    for letter in letters:
        number = 26 * number + letter - ord("A") + 1
    return number - 1


def _worksheets(archive: zipfile.ZipFile) -> dict[str, tuple[str, bool]]:
    """Map each worksheet's name to its part of the archive, and to whether it is visible."""
    parts = {
        link.get("Id"): posixpath.normpath(posixpath.join("/xl", link.get("Target", ""))).lstrip("/")
        for link in ElementTree.fromstring(archive.read(_LINKS))
        if link.get("Type", "").endswith("/worksheet")
    }
    spelled = {name.lower(): name for name in archive.namelist()}
    sheets = {}
    for sheet in ElementTree.fromstring(archive.read(_BOOK)).iterfind("{*}sheets/{*}sheet"):
        link = next((value for key, value in sheet.items() if key.endswith("}id")), None)
        if link in parts:
            sheets[sheet.attrib["name"]] = (
                spelled[parts[link].lower()],
                sheet.get("state", "visible") == "visible",
            )
    return sheets


def _blocks(archive: zipfile.ZipFile, part: str) -> Iterator[bytes]:
    """Yield a sheet's XML in blocks of whole rows, with no namespace prefix on the tags."""
    with archive.open(part) as file:
        rest, has_prefixes = b"", None
        while block := file.read(_BLOCK_BYTES):
            if has_prefixes is None:
                has_prefixes = b":worksheet" in block
            rows, end, rest = (rest + block).rpartition(b"row>")
            yield _PREFIX.sub(rb"<\1", rows + end) if has_prefixes else rows + end


def _check_size(archive: zipfile.ZipFile, part: str, label: str) -> None:
    """Refuse a sheet with a value so far out that calamine would end the process for lack of memory."""
    declared = _DIMENSION.search(next(filter(None, _blocks(archive, part)), b""))
    if not declared or int(declared[2]) * (_column_number(declared[1]) + 1) <= _MOST_CELLS:
        return
    # The declared size also counts cells that have only a format.
    lowest = rightmost = (0, 0)
    for block in _blocks(archive, part):
        for cell in _FILLED_CELL.finditer(block):
            lowest = int(cell["row"]), _column_number(cell["column"])
            rightmost = max(rightmost, lowest, key=lambda place: place[1])
    if lowest[0] * (rightmost[1] + 1) > _MOST_CELLS:
        far = " and ".join(dict.fromkeys(cell_name(*place) for place in (lowest, rightmost)))
        raise SourceError(
            f"{label}, has values as far out as {far}. Delete any stray ones, or save it as CSV."
        )
