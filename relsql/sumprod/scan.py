"""Read one of the users' tables under generated column names."""

from collections.abc import Collection, Iterable, Mapping, Sequence

from relsql.engines.base import ROW_ID
from relsql.names import quoted
from relsql.query.spec import Query, Term, joins_of, null_safe, table_name
from relsql.sumprod import sql


def row_id(query: Query, table: int) -> Term:
    """The term for an integer that identifies a row of the table. A LEFT JOIN's all-NULL row has -1."""
    found = query.tables[table]
    if found.outer:
        return Term(table, f"coalesce({table_name(table)}.{ROW_ID}, -1)")
    return Term(table, found.row_id or f"{table_name(table)}.{ROW_ID}")


def columns_read(query: Query, table: int, terms: Iterable[Term]) -> list[str]:
    """The table's columns that the query, or any of these terms, reads."""
    parts = [part for term in (*terms, *query.terms()) for part in (term, *(i.column for i in term.inputs))]
    text = " ".join(fragment for part in parts for fragment in (part.sql, *part.joins))
    return [name for name in query.tables[table].columns if f"{table_name(table)}.{quoted(name)}" in text]


def keys(query: Query, table: int, variables: Collection[str]) -> dict[str, Term]:
    """The table's key for each of these join variables that it has.

    On the left side of a LEFT JOIN, a key is NULL in the rows that have no partner, so that they match
    the all-NULL row which the right side is given.
    """
    found = dict(query.tables[table].keys)
    for index, other in query.tables.items():
        if other.outer and index == table:
            found |= {name: Term(table, f"{table_name(table)}.__{name}") for name in other.outer.keys}
        elif (
            other.outer
            and other.outer.anchor == table
            and any(name in variables for name in other.outer.keys)
        ):
            lookup = (_partner_lookup(query, index),)
            found |= {name: Term(table, f"_p{index}.__{name}", joins=lookup) for name in other.outer.keys}
    return {name: found[name] for name in sorted(found) if name in variables}


def scan(query: Query, table: int, columns: Mapping[str, Term], filters: Sequence[Term] = ()) -> str:
    """The statement that reads some columns of one table, under its own filters and these."""
    conditions = [*query.tables[table].filters, *filters]
    lookups = joins_of([*columns.values(), *conditions])
    return sql.select(
        {name: term.sql for name, term in columns.items()},
        f"{_source(query, table)} AS {table_name(table)}",
        lookups,
        [term.sql for term in conditions],
    )


def unique_key_scan(query: Query, table: int, variables: Collection[str]) -> str:
    """Like `key_scan`, for telling whether the keys repeat. It may leave out the all-NULL row.

    That row repeats no key, and would keep a sorted table from looking sorted.
    """
    outer = query.tables[table].outer
    if not outer or set(variables) != set(outer.keys):
        return key_scan(query, table, variables)
    return _partners(query, table, {name: key.sql for name, (_, key) in outer.keys.items()})


def key_scan(query: Query, table: int, variables: Collection[str]) -> str:
    """The statement for a table's keys, less the rows where one is a NULL that can match nothing."""
    found = keys(query, table, variables)
    return scan(
        query,
        table,
        found,
        [term.wrap("{} IS NOT NULL") for name, term in found.items() if not null_safe(name)],
    )


def optional_rows(query: Query, table: int) -> str:
    """The statement for the rows of a LEFT JOIN's optional side that could be matched, with their keys."""
    found = query.tables[table]
    columns = {quoted(name): f"{table_name(table)}.{quoted(name)}" for name in found.columns}
    return _partners(query, table, {ROW_ID: found.row_id or "0"} | columns)


def _source(query: Query, table: int) -> str:
    """The table as a FROM item. The optional side of a LEFT JOIN gains one all-NULL row."""
    found = query.tables[table]
    if not found.outer:
        return found.source
    rows = optional_rows(query, table)
    padding = ["-1", *["NULL"] * (len(found.columns) + len(found.outer.keys))]
    return sql.nested(sql.render("null_padded", rows=rows, padding=padding))


def _partners(query: Query, table: int, columns: Mapping[str, str]) -> str:
    """The rows of a LEFT JOIN's optional side that could be matched. With no columns, their distinct keys."""
    found = query.tables[table]
    assert found.outer
    own = {f"__{name}": term.sql for name, (_, term) in found.outer.keys.items()}
    filters = [term.sql for term in found.outer.own_filters] + [f"{key} IS NOT NULL" for key in own.values()]
    return sql.select(
        {**columns, **own}, f"{found.source} AS {table_name(table)}", filters=filters, distinct=not columns
    )


def _partner_lookup(query: Query, table: int) -> str:
    """The JOIN clause by which a row finds out whether it has a partner in the optional `table`."""
    outer = query.tables[table].outer
    assert outer
    on = [f"_p{table}.__{name} = {term.sql}" for name, (term, _) in outer.keys.items()]
    on += [term.sql for term in outer.anchor_filters]
    return f"LEFT JOIN {sql.nested(_partners(query, table, {}))} AS _p{table} ON {' AND '.join(on)}"
