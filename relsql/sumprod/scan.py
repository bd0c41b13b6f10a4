"""Read users' tables under generated column names: one table, or several joined."""

from collections.abc import Collection, Mapping, Sequence

from relsql.engines.base import ROW_ID
from relsql.names import quoted
from relsql.query.spec import Query, Term, null_safe, table_name
from relsql.sumprod import sql

WIDEST_JOIN = 24  # joins that DuckDB may reorder together: for 200 it takes up to a minute


def row_id(query: Query, table: int) -> Term:
    """The term for an integer that identifies a row of the table. A LEFT JOIN's all-NULL row has -1."""
    found = query.tables[table]
    return Term(table, f"{table_name(table)}.{ROW_ID}" if found.outer or not found.row_id else found.row_id)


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
    lookups = dict.fromkeys(join for term in (*columns.values(), *conditions) for join in term.joins)
    return sql.select(
        {name: term.sql for name, term in columns.items()},
        f"{_source(query, table)} AS {table_name(table)}",
        lookups,
        [term.sql for term in conditions],
    )


def joined(
    query: Query,
    tables: Sequence[int],
    columns: Mapping[str, Term],
    variables: Sequence[str] = (),
    filters: Sequence[Term] = (),
) -> str:
    """The statement that joins `tables`, and selects `variables` and the `columns` that they supply.

    Columns and filters of other tables are ignored. The query's conditions among these tables are applied.
    """
    columns = {name: term for name, term in columns.items() if term.table in tables}
    filters = [term for term in filters if term.table in tables]
    assert all(term.tables <= set(tables) for term in (*columns.values(), *filters)), "a term was not planned"
    conditions = [term for term in filters if term.inputs]
    conditions += [each.term for each in query.conditions if each.term.tables <= set(tables)]
    filters = [term for term in filters if not term.inputs]
    if not conditions and not any(term.inputs for term in columns.values()):
        return _joined_on_keys(query, tables, columns, variables, filters)
    rows = _joined_on_keys(query, tables, single_table_terms(columns, conditions), variables, filters)
    return evaluated(rows, variables, columns, conditions)


def single_table_terms(columns: Mapping[str, Term], conditions: Sequence[Term] = ()) -> dict[str, Term]:
    """What the tables must supply for `evaluated`: the one-table columns, and the other terms' inputs."""
    inputs = {each.name: each.column for term in (*columns.values(), *conditions) for each in term.inputs}
    return {name: term for name, term in columns.items() if not term.inputs} | inputs


def evaluated(
    rows: str, passed: Sequence[str], columns: Mapping[str, Term], conditions: Sequence[Term] = ()
) -> str:
    """The statement that computes multi-table `columns` and `conditions` from `rows`, which has their inputs.

    It also selects the columns of `rows` that are named in `passed`, and the one-table `columns`.
    """
    lookups = dict.fromkeys(
        join for term in (*columns.values(), *conditions) if term.inputs for join in term.joins
    )
    selected = {name: f"j.{name}" for name in passed}
    selected |= {name: term.sql if term.inputs else f"j.{name}" for name, term in columns.items()}
    return sql.select(selected, f"{sql.nested(rows)} AS j", lookups, [term.sql for term in conditions])


def _joined_on_keys(
    query: Query,
    tables: Sequence[int],
    columns: Mapping[str, Term],
    variables: Sequence[str],
    filters: Sequence[Term],
) -> str:
    holders: dict[str, list[int]] = {}
    for table in tables:
        for variable in query.variables(table):
            holders.setdefault(variable, []).append(table)
    needed = {name for name, found in holders.items() if len(found) > 1 or name in variables}
    scans = {
        table: scan(
            query,
            table,
            keys(query, table, needed)
            | {name: term for name, term in columns.items() if term.table == table},
            [term for term in filters if term.table == table],
        )
        for table in tables
    }
    if len(tables) == 1:
        return scans[tables[0]]
    first, rest = tables[0], tables[1:]
    if len(rest) > WIDEST_JOIN:  # OFFSET keeps the engine from reordering the joins inside with the others
        head, rest = tables[:-WIDEST_JOIN], tables[-WIDEST_JOIN:]
        passed = [name for name in sorted(needed) if holders[name][0] in head]
        scans[first] = _joined_on_keys(query, head, columns, passed, filters) + "\nOFFSET 0"
    alias = {table: f"s{table if table in rest else first}" for table in tables}
    joins = []
    for table in rest:
        shared = [name for name in sorted(query.variables(table)) if holders[name][0] != table]
        on = " AND ".join(sql.same([name], alias[table], alias[holders[name][0]]) for name in shared)
        joins.append(f"JOIN {sql.nested(scans[table])} AS s{table} ON {on or 'TRUE'}")
    outputs = [f"{alias[holders[name][0]]}.{name}" for name in variables]
    outputs += [f"{alias[term.table]}.{name}" for name, term in columns.items() if term.table in scans]
    return sql.select(outputs, f"{sql.nested(scans[first])} AS s{first}", joins)


def key_scan(query: Query, table: int, variables: Collection[str]) -> str:
    """The statement for a table's keys, less the rows where one is a NULL that can match nothing."""
    found = keys(query, table, variables)
    return scan(
        query,
        table,
        found,
        [term.wrap("{} IS NOT NULL") for name, term in found.items() if not null_safe(name)],
    )


def _source(query: Query, table: int) -> str:
    """The table as a FROM item. The optional side of a LEFT JOIN gains one all-NULL row."""
    found = query.tables[table]
    if not found.outer:
        return found.source
    columns = {ROW_ID: found.row_id or "0"}
    columns |= {quoted(name): f"{table_name(table)}.{quoted(name)}" for name in found.columns}
    rows = _partners(query, table, columns)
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
