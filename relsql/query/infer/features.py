"""Choose a table's features: the numeric columns that measure something."""

import logging
from collections.abc import Collection

from relsql.engines.base import Column
from relsql.names import fold, quoted
from relsql.query import types
from relsql.query.infer import names
from relsql.query.infer.values import Values

log = logging.getLogger("relsql")

_SURELY_A_SEQUENCE = 20  # fewer rows may hold 1, 2, 3, ... by chance


def measures(values: Values, table: str, keys: Collection[str]) -> list[str]:
    """The names of the table's numeric columns that are not keys, labels, row numbers or mostly NULL.

    `keys` are the case-folded names of the columns that are known to be keys.
    """
    relation = values.tables[table]
    columns = [
        column
        for column, name in zip(relation.columns, values.short_names(table).values(), strict=True)
        if fold(column.name) not in keys and not names.is_label(name)
    ]
    for column in columns:
        if column.problem:
            log.warning('"%s" is not a feature. %s', column.name, column.problem)
    numbers = [column for column in columns if types.is_number(column.type) and not column.problem]
    if not numbers:
        return []
    items = [f"{f}({quoted(column.name)})" for column in numbers for f in ("count", "min", "max")]
    [(rows, *found)] = values.ask(f"SELECT count(*), {', '.join(items)} FROM {relation.sql} AS r")
    chosen = []
    for column, present, low, high in zip(numbers, found[::3], found[1::3], found[2::3], strict=True):
        # Rows with a NULL feature are left out, so this column would remove most of the join's rows.
        if 2 * present < rows:
            log.warning('"%s" is not a feature, as most rows of %s lack it.', column.name, relation.name)
        elif not (
            rows
            and types.is_integer(column.type)
            and high - low + 1 == rows
            and is_row_number(values, table, column)
        ):
            chosen.append(column.name)
    return chosen


def is_row_number(values: Values, table: str, column: Column) -> bool:
    """Whether an integer column only numbers the table's rows.

    It must hold consecutive integers with no repeat, and show two of three further signs.
    """
    rows, (low, high) = values.rows(table), values.bounds(table, column.name)
    if high - low + 1 != rows:
        return False
    signs = [column == values.tables[table].columns[0], low in (0, 1), rows >= _SURELY_A_SEQUENCE]
    return sum(signs) >= 2 and values.count_distinct(table, column.name, rows) == rows
