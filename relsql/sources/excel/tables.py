"""The sheets of a workbook, as tables."""

import re
from dataclasses import replace
from pathlib import Path

from relsql.names import fold
from relsql.sources.csv_options import CsvOptions, for_table
from relsql.sources.excel.sheet import Sheet
from relsql.sources.excel.workbook import is_delimited_text, list_sheets
from relsql.sources.folders.file_names import table_name
from relsql.sources.local.file_tables import csv_table
from relsql.sources.source_table import SourceTable

_NOTES_SHEET = re.compile(r"read ?me|about|notes|instructions|cover|contents", re.I)


def excel_tables(path: Path, csv: CsvOptions) -> list[SourceTable]:
    """List a table for each sheet that has a value, under the sheet's name, without staging any rows.

    The only visible sheet of a workbook also takes the file's name, since its own is often Sheet1. Hidden
    sheets, and one such as README, are in no inferred query. Raises `SourceError` if the workbook cannot be
    listed.
    """
    stem = table_name(path.name)
    if is_delimited_text(path):
        return [csv_table(stem, path, None, csv)]
    sheets = list_sheets(path)
    visible = [name for name, is_visible in sheets.items() if is_visible]
    visible = [name for name in visible if not _NOTES_SHEET.fullmatch(name.strip())] or visible
    is_lone = len(visible) == 1 and fold(stem) not in map(fold, sheets)
    tables = []
    for sheet in sheets:
        takes_stem = is_lone and sheet in visible
        table = _sheet_table(path, sheet, stem, for_table(csv, stem) if takes_stem else csv)
        if takes_stem:
            tables.append(replace(table, name=stem))
        tables.append(table if sheet in visible and not is_lone else replace(table, is_view=True, rank=-1))
    return tables


def _sheet_table(path: Path, sheet: str, stem: str, csv: CsvOptions) -> SourceTable:
    return SourceTable(
        sheet,
        lambda engine: Sheet(path, sheet, csv).stage(engine),
        f'the sheet "{sheet}" of {path}',
        path,
        schema=stem,
        header=lambda _: Sheet(path, sheet, csv).names,
    )
