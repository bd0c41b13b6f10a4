"""Find the columns that identify a table's rows."""

from collections.abc import Iterable

from relsql.engines.base import ForeignKey
from relsql.names import fold
from relsql.query import types
from relsql.query.infer import names
from relsql.query.infer.features import is_row_number
from relsql.query.infer.values import Values

_MOST_KEY_COLUMNS = 4  # of a composite key that is not declared
# A column that is named as the table's key may repeat, if its distinct values exceed this share of the rows.
_LEAST_DISTINCT = 0.5
_STRAY_REPEATS = 0.9  # above this share, repeats are slips, and no sign of a composite key


def key_of(values: Values, table: str) -> tuple[str, ...]:
    """The table's key: a single column, or else its first key-like columns if they are unique together."""
    if key := values.primary_key(table):
        return key
    if column := single_key(values, table):
        return (column,)
    return _composite_key(values, table)


def single_key(values: Values, table: str) -> str | None:
    """The one column that identifies the table's rows, if there is such a column.

    The first of these counts: a declared key, a unique column named as the table's key, such a column with a
    few repeats, a unique column with another key-like name, and a first column of unique text or row numbers.
    Only the table's first rows are read, so a caller that needs a unique key must check it.
    """
    if declared := values.primary_key(table):
        return declared[0] if len(declared) == 1 else None
    short = values.short_names(table)
    own = [column for column, name in short.items() if _names_own_key(values, table, column, name)]
    others = [column for column, name in short.items() if names.is_key(name) and column not in own]
    first = values.tables[table].columns[0]

    def identifies(column: str) -> bool:
        return values.starts_unique(table, column) and values.distinct_share(table, column) >= _LEAST_DISTINCT

    if found := next(filter(identifies, own), None):
        return found
    if own and (share := values.distinct_share(table, own[0])) > _LEAST_DISTINCT:
        # A reference to another table can tell repeats apart by chance, whereas a year does so by design.
        rest = [short[each] for each in _composite_key(values, table) if each != own[0]]
        by_design = rest and not any(names.refers_to(each, other) for each in rest for other in values.tables)
        return None if by_design and share < _STRAY_REPEATS else own[0]
    if found := next(filter(identifies, others), None):
        return found
    if types.is_integer(first.type):
        return first.name if is_row_number(values, table, first) else None
    is_code = types.is_text(first.type) or first.type == "UUID"
    return first.name if is_code and identifies(first.name) else None


def key_columns(values: Values, table: str, links: Iterable[ForeignKey]) -> set[str]:
    """The table's columns, case-folded, that are declared as keys, refer along `links`, or name a table."""
    catalog = values.engine.catalog
    found = list(catalog.primary_key(table))
    for link in [*catalog.foreign_keys(), *links]:
        found += link.columns if fold(link.table) == fold(table) else ()
    others = [name for name in catalog.names() if fold(name) != fold(table)]
    for column in values.tables[table].columns:
        if types.is_integer(column.type) and names.is_one_of(column.name, others):
            found.append(column.name)
    return set(map(fold, found))


def _composite_key(values: Values, table: str) -> tuple[str, ...]:
    """The table's first two or more key-like columns that are unique together. Empty if there are none."""
    keylike = [column for column, name in values.short_names(table).items() if names.is_key(name)]
    prefixes = (keylike[:length] for length in range(2, min(len(keylike), _MOST_KEY_COLUMNS) + 1))
    return next((tuple(prefix) for prefix in prefixes if values.is_unique(table, prefix)), ())


def _names_own_key(values: Values, table: str, column: str, name: str) -> bool:
    """Whether the column is called `id`, or after its table, as `customer_id` is in `customers`."""
    if names.normalised(name) == "id" or (names.is_key(name) and names.refers_to(name, table)):
        return True
    return names.is_one_of(name, [table]) and values.column(table, column) == values.tables[table].columns[0]
