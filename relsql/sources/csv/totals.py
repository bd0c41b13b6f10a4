"""Detect the row of totals that a spreadsheet puts under a table, which would be a giant outlier."""

import logging
import re
from collections.abc import Mapping, Sequence

from relsql.engines.duckdb.engine import DuckDBEngine
from relsql.sources.column_types.signs import bare_number
from relsql.sources.staging import PART, POSITION, WIDEST_SELECT

log = logging.getLogger("relsql")

_LABEL = re.compile(r"(grand )?totals?:?|sum(me)?:?|gesamt:?", re.I)
_FEWEST_ROWS = 3  # a total, and two rows to add up. One row is enough in a part, where others have more.
_TOLERANCE = 1e-3  # relative, since a spreadsheet rounds the values that it exports


def drop_totals(engine: DuckDBEngine, table: str, width: int, labels: Sequence[str]) -> None:
    """Delete each file's last row from a staging table, with a warning, if it holds that file's totals.

    `labels` name the files. If there are several, the column PART says which of them a row is from.
    """
    columns = [f"c{index}" for index in range(width)]
    listed, part_sql = ", ".join(columns), PART if len(labels) > 1 else "0"
    ends = f"min({POSITION}) AS first, max({POSITION}) AS last"
    spans = f"SELECT {part_sql} AS file, {ends} FROM {table} GROUP BY 1"
    found, doubted = {}, []
    fewest = _FEWEST_ROWS - (len(labels) > 1)
    for file, first, last, *cells in engine.rows(
        f"SELECT file, first, last, {listed} FROM {table} AS t JOIN ({spans}) ON t.{POSITION} = last"
    ):
        within = f"t.{POSITION} BETWEEN {first} AND {last}"
        rows = f"(SELECT t.{POSITION} - {first} AS {POSITION}, {listed} FROM {table} AS t WHERE {within})"
        count = last - first + 1
        if count < fewest or not any(_LABEL.fullmatch(cell or "") for cell in cells):
            continue
        if _ends_in_totals(engine, rows, count, dict(zip(columns, cells, strict=True))):
            found[file] = last
        else:
            doubted.append(file)
    if doubted:
        log.warning(
            "The last row of %s is labelled as a total, but holds no column's sum, so it is read as data. "
            "Leave out any totals and subtotals with WHERE.",
            labels[min(doubted)],
        )
    if found:
        more = f" So is that of {len(found) - 1:,} more of its table's parts." if len(found) > 1 else ""
        log.warning("The last row of %s holds totals, and is left out.%s", labels[min(found)], more)
        engine.execute(f"DELETE FROM {table} WHERE {POSITION} IN ({', '.join(map(str, found.values()))})")


def _ends_in_totals(engine: DuckDBEngine, rows: str, count: int, last: Mapping[str, str | None]) -> bool:
    """Tell whether the `last` of a file's rows holds some column's sum."""
    # Only a column with a digit in the last row can hold a sum. Each column needs four aggregates.
    candidates = [column for column, cell in last.items() if re.search(r"\d", cell or "")]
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
