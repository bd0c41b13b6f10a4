"""Join some of the users' tables row by row: a node's host with its lookups, or a merged node."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from relsql.query.spec import Query, Term, joins_of, table_name
from relsql.sumprod import sql
from relsql.sumprod.scan import keys, optional_rows, scan

WIDEST_JOIN = 24  # joins that DuckDB may reorder together: for 200 it takes up to a minute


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
    lookups = joins_of(term for term in (*columns.values(), *conditions) if term.inputs)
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
    """Like `joined`, for columns and filters that each read one table. No other condition is applied."""
    if len(tables) <= WIDEST_JOIN and (optional := _left_joinable(query, tables, variables)):
        return _with_left_joins(query, tables, optional, columns, variables, filters)
    head, rest = _stages(query, tables)
    tables, first = [*head, *rest], head[0]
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
    if len(head) > 1:  # OFFSET keeps the engine from reordering the joins inside with the others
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


def _stages(query: Query, tables: Sequence[int]) -> tuple[Sequence[int], Sequence[int]]:
    """The tables to join first, which may be just the host, and those to join to their result."""
    host, *others = tables
    if len(others) > WIDEST_JOIN:
        return tables[:-WIDEST_JOIN], tables[-WIDEST_JOIN:]
    partner = query.tables[host].first_partner
    if partner is not None and partner in others and len(others) > 1:
        return [host, partner], [table for table in others if table != partner]
    return [host], others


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
        rows = sql.nested(optional_rows(query, table))
        joins.append(f"LEFT JOIN {rows} AS {table_name(table)} ON {' AND '.join(on)}")
    joins += joins_of([*late.values(), *conditions])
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
