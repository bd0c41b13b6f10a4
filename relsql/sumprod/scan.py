"""Read users' tables under generated column names: one table, or several joined."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace

from relsql.engines.base import ROW_ID
from relsql.names import quoted
from relsql.query.spec import Query, Term, null_safe, table_name
from relsql.sumprod import sql

WIDEST_JOIN = 24  # joins that DuckDB may reorder together: for 200 it takes up to a minute


def row_id(query: Query, table: int) -> Term:
    """The term for an integer that identifies a row of the table. A LEFT JOIN's all-NULL row has -1."""
    found = query.tables[table]
    if found.outer:
        return Term(table, f"coalesce({table_name(table)}.{ROW_ID}, -1)")
    return Term(table, found.row_id or f"{table_name(table)}.{ROW_ID}")


def columns_read(query: Query, table: int, terms: Iterable[Term] = ()) -> list[str]:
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
    if len(tables) <= WIDEST_JOIN and (optional := _left_joinable(query, tables, variables)):
        return _with_left_joins(query, tables, optional, columns, variables, filters)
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


def _left_joinable(query: Query, tables: Sequence[int], variables: Sequence[str]) -> list[int]:
    """The optional tables that can be written as a plain LEFT JOIN, after all the inner joins.

    That takes one join, where the all-NULL row takes two.
    """
    optional: list[int] = []
    for table in reversed(tables[1:]):
        found = query.tables[table]
        if not found.outer or found.keys or any(name in variables for name in found.outer.keys):
            continue
        hanging = [each for each in tables if (outer := query.tables[each].outer) and outer.anchor == table]
        if found.outer.anchor in tables[: tables.index(table)] and set(hanging) <= set(optional):
            optional.insert(0, table)
    return optional


def _with_left_joins(
    query: Query,
    tables: Sequence[int],
    optional: Sequence[int],
    columns: Mapping[str, Term],
    variables: Sequence[str],
    filters: Sequence[Term],
) -> str:
    """The join of the other tables, with each optional one LEFT JOINed and its terms evaluated afterwards."""
    inner = [table for table in tables if table not in optional]
    early = {name: term for name, term in columns.items() if term.table in inner}
    late = {name: term for table in optional for name, term in keys(query, table, variables).items()}
    late |= {name: term for name, term in columns.items() if term.table in optional}
    selected = {
        name: late[name].sql if name in late else f"j.{name}"
        for name in (*variables, *columns)
        if name in (*variables, *early, *late)
    }
    conditions = [term for term in filters if term.table in optional]
    conditions += [term for table in optional for term in query.tables[table].filters]
    joins = []
    for table in optional:
        on = []
        for name, key in _anchor_keys(query, table).items():
            if key.table in inner:
                early[f"__anchor_{name}"] = key
            anchor_key = f"j.__anchor_{name}" if key.table in inner else key.sql
            on.append(f"{table_name(table)}.__{name} = {anchor_key}")
        rows = sql.nested(_partners(query, table, _own_columns(query, table)))
        joins.append(f"LEFT JOIN {rows} AS {table_name(table)} ON {' AND '.join(on)}")
    joins += dict.fromkeys(join for term in (*late.values(), *conditions) for join in term.joins)
    rows = _joined_on_keys(query, inner, early, [name for name in variables if name not in late], filters)
    return sql.select(selected, f"{sql.nested(rows)} AS j", joins, [term.sql for term in conditions])


def _anchor_keys(query: Query, table: int) -> dict[str, Term]:
    """The keys by which rows seek a partner in the optional table: NULL for a row that ON rules out."""
    outer = query.tables[table].outer
    assert outer
    allowed = " AND ".join(term.sql for term in outer.anchor_filters)
    return {
        name: replace(key, sql=f"CASE WHEN {allowed} THEN {key.sql} END") if allowed else key
        for name, (key, _) in outer.keys.items()
    }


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


def _source(query: Query, table: int) -> str:
    """The table as a FROM item. The optional side of a LEFT JOIN gains one all-NULL row."""
    found = query.tables[table]
    if not found.outer:
        return found.source
    rows = _partners(query, table, _own_columns(query, table))
    padding = ["-1", *["NULL"] * (len(found.columns) + len(found.outer.keys))]
    return sql.nested(sql.render("null_padded", rows=rows, padding=padding))


def _own_columns(query: Query, table: int) -> dict[str, str]:
    found = query.tables[table]
    columns = {quoted(name): f"{table_name(table)}.{quoted(name)}" for name in found.columns}
    return {ROW_ID: found.row_id or "0"} | columns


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
