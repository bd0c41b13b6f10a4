"""Detect the row of totals that a spreadsheet puts under a table, which would be a giant outlier."""

import logging
import re
from collections.abc import Sequence

from relsql.engines.duckdb.engine import DuckDBEngine
from relsql.sources.column_types.signs import bare_number
from relsql.sources.staging import POSITION, WIDEST_SELECT

log = logging.getLogger("relsql")

_LABEL = re.compile(r"(grand )?totals?:?|sum(me)?:?|gesamt:?", re.I)
_FEWEST_ROWS = 3  # a total, and two rows to add up
_TOLERANCE = 1e-3  # relative, since a spreadsheet rounds the values that it exports


def drop_totals(engine: DuckDBEngine, rows: str, width: int, label: str) -> None:
    """Delete a staging table's last row, with a warning, if it holds totals. `label` names the file."""
    [(count,)] = engine.rows(f"SELECT count(*) FROM {rows}")
    if ends_in_totals(engine, rows, count, width):
        log.warning("The last row of %s holds totals, and is left out.", label)
        engine.execute(f"DELETE FROM {rows} WHERE {POSITION} = {count - 1}")


def has_total_label(cells: Sequence[str | None]) -> bool:
    return any(_LABEL.fullmatch(cell or "") for cell in cells)


def ends_in_totals(engine: DuckDBEngine, rows: str, count: int, width: int) -> bool:
    """Tell whether a staging table's last row is labelled as a total and holds some column's sum."""
    columns = [f"c{index}" for index in range(width)]
    last = engine.rows(f"SELECT {', '.join(columns)} FROM {rows} WHERE {POSITION} = {count - 1}")
    if count < _FEWEST_ROWS or not has_total_label(last[0]):
        return False
    # Only a column with a digit in the last row can hold a sum. Each column needs four aggregates.
    candidates = [
        column for column, cell in zip(columns, last[0], strict=True) if re.search(r"\d", cell or "")
    ]
    step = WIDEST_SELECT // 4
    batches = (candidates[start : start + step] for start in range(0, len(candidates), step))
    return any(_ends_in_sum(engine, rows, count, batch) for batch in batches)


def _ends_in_sum(engine: DuckDBEngine, rows: str, count: int, columns: Sequence[str]) -> bool:
    """Tell whether the last value of any of `columns` is the sum of the values above it."""
    # The columns have no types yet, so each is read both with a decimal point and with a decimal comma.
    numbers = [
        f"TRY_CAST(translate(regexp_replace({bare}, '[^-0-9.,eE]', '', 'g'), '{marks}', '.') AS DOUBLE)"
        for bare in map(bare_number, columns)
        for marks in (".,", ",.")
    ]
    # With the total among them, the values add up to twice the total.
    ratios = [f"sum({n}) / nullif(sum({n}) FILTER ({POSITION} = {count - 1}), 0)" for n in numbers]
    [found] = engine.rows(f"SELECT {', '.join(ratios)} FROM {rows}")
    return any(ratio is not None and abs(ratio - 2) < _TOLERANCE for ratio in found)
