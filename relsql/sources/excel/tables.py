"""The sheets of a workbook, as tables. The readers are imported only once there is a workbook to list."""

import re
from dataclasses import replace
from pathlib import Path

from relsql.names import fold
from relsql.sources.csv_options import CsvOptions
from relsql.sources.file_tables import csv_table
from relsql.sources.source_table import SourceTable

WORKBOOK_NAME = re.compile(r"\.(xls[xmb]?|ods)$", re.I)


def excel_tables(path: Path, csv: CsvOptions) -> list[SourceTable]:
    """List a table for each sheet that has a value, under the sheet's name, without staging any rows.

    The only visible sheet of a workbook also takes the file's name, since its own is often Sheet1. Hidden
    sheets are in no inferred query. Raises `SourceError` if the workbook cannot be listed.
    """
    from relsql.sources.excel.workbook import is_delimited_text, list_sheets

    stem = WORKBOOK_NAME.sub("", path.name).strip() or path.name
    if is_delimited_text(path):
        return [csv_table(stem, path, None, csv)]
    sheets = list_sheets(path)
    visible = [name for name, is_visible in sheets.items() if is_visible]
    tables = {name: _sheet_table(name, path, name, stem, csv) for name in sheets}
    extras = set(sheets) - set(visible)
    named_after_file = []
    if len(visible) == 1 and fold(stem) not in map(fold, sheets):
        extras.update(visible)
        named_after_file.append(_sheet_table(stem, path, visible[0], stem, csv))
    return named_after_file + [
        replace(table, is_view=True, rank=-1) if name in extras else table for name, table in tables.items()
    ]


def _sheet_table(name: str, path: Path, sheet: str, stem: str, csv: CsvOptions) -> SourceTable:
    from relsql.sources.excel.sheet import Sheet

    return SourceTable(
        name,
        lambda engine: Sheet(path, sheet, csv).stage(name, engine),
        f'the sheet "{sheet}" of {path}',
        path,
        schema=stem,
    )
