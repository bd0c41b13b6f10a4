"""Spotting the row of totals that a spreadsheet puts under a table, which would be a giant outlier."""

import re

from relsql.engines.duckdb.engine import DuckDBEngine
from relsql.sources.staging import POSITION

_LABEL = re.compile(r"(grand )?totals?:?|sum(me)?:?|gesamt:?", re.I)


def ends_in_totals(engine: DuckDBEngine, rows: str, count: int, width: int) -> bool:
    """Whether the last row is labelled as a total, and one of its cells is its column's sum."""
    columns = [f"c{index}" for index in range(width)]
    last = engine.rows(f"SELECT {', '.join(columns)} FROM {rows} WHERE {POSITION} = {count - 1}")
    if count < 3 or not any(_LABEL.fullmatch(cell or "") for cell in last[0]):
        return False
    numbers = [
        f"TRY_CAST(translate(regexp_replace({column}, '[^-0-9.,]', '', 'g'), '{marks}', '.') AS DOUBLE)"
        for column in columns
        for marks in (".,", ",.")
    ]
    # With the total among them, the values add up to twice the total.
    ratios = [f"sum({n}) / nullif(sum({n}) FILTER ({POSITION} = {count - 1}), 0)" for n in numbers]
    [found] = engine.rows(f"SELECT {', '.join(ratios)} FROM {rows}")
    return any(ratio is not None and abs(ratio - 2) < 1e-3 for ratio in found)
