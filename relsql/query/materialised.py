"""Build a flattened query, and work out what it takes to compute each table that could not be inlined."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

from sqlglot import exp

from relsql import limits
from relsql.engines.base import Engine
from relsql.errors import Error
from relsql.query.binding.bind import Binder, tables_of
from relsql.query.binding.table_names import TableScope
from relsql.query.conditions import sorted_into_query
from relsql.query.flattening.flatten import Flattener, FromTable
from relsql.query.grouping import as_grouping, row_wise_outputs
from relsql.query.parsing.parse import Unfactorisable, unwrapped
from relsql.query.spec import Materialised, Query
from relsql.query.terms import TermBuilder

_READ_ALL_ROWS = ("group", "having", "distinct", "order", "qualify", "sample")


def build_query(flat: Flattener, is_whole_query: bool = False) -> Query:
    """The join of the flattened tables, with no features.

    `is_whole_query` means that the only table is the user's whole SELECT.
    """
    query = sorted_into_query(TermBuilder(flat.engine, flat.sources), flat.conditions)
    tables = dict(query.tables)
    for index, source in enumerate(flat.sources):
        if source.materialised:
            # A user who wrote a subquery has asked for it to be computed, so only a hopeless one is refused.
            asked_for = not (is_whole_query or source.merged)
            limit = limits.SUBQUERY_JOIN_ROWS if asked_for else limits.ENUMERATED_ROWS
            analysed = _analysed(flat.engine, source, replace(source.materialised, most_rows=limit))
            tables[index] = replace(tables[index], materialised=analysed)
    return replace(query, tables=tables)


def group_keys(engine: Engine, select: exp.Expr, names: TableScope) -> list[int]:
    """The positions of the output columns that depend only on the keys of the SELECT's GROUP BY."""
    if not (isinstance(select, exp.Select) and select.args.get("group") and select.args.get("from_")):
        return []
    try:
        outputs, _ = row_wise_outputs(select, Flattener(engine).from_clause(select, names))
    except Error:
        return []
    return [position for position, each in enumerate(outputs) if each and tables_of(each.value)]


def _analysed(engine: Engine, source: FromTable, materialised: Materialised) -> Materialised:
    """`materialised` with the joins that the engine would enumerate, and a way round that if there is one.

    The engine has accepted the table's query, so an error here only means that less is known of it.
    """
    if source.body is None or source.names is None:
        return materialised
    joins = []
    for select, names in _enumerating_selects(source.body, source.names):
        with suppress(Error):
            flat, binder = _flattened_join(engine, select, names)
            joins.append(build_query(flat))
            if select is source.body and len(flat.sources) > 1 and not source.merged:
                try:
                    grouping = as_grouping(select, binder, TermBuilder(engine, flat.sources), joins[-1])
                    materialised = replace(materialised, grouping=grouping, must_fit=False)
                except Unfactorisable as error:
                    if select.args.get("group"):
                        materialised = replace(materialised, reason=f"it has GROUP BY, and {error.construct}")
    return replace(materialised, joins=tuple(joins))


def _flattened_join(engine: Engine, select: exp.Expr, names: TableScope) -> tuple[Flattener, Binder]:
    """Flatten just the FROM and WHERE clauses of a SELECT."""
    flat = Flattener(engine)
    binder = flat.from_clause(select, names)
    try:
        aliased = row_wise_outputs(select, binder)[1]
    except Unfactorisable:
        aliased = binder
    flat.where_clause(select, aliased)
    return flat, binder


def _has_small_limit(query: exp.Expr) -> bool:
    """Whether the query's LIMIT and OFFSET are numbers of rows, few enough to enumerate."""
    limit, offset = query.args.get("limit"), query.args.get("offset")
    options = limit.args.get("limit_options") if limit else None
    if not limit or (options and options.args.get("percent")):
        return False
    counts = [limit.args.get("expression") or limit.args.get("count") or exp.Literal.number(1)]
    counts += [offset.expression] if offset else []
    if any(each.find(exp.Null, exp.Var, exp.Column) for each in counts):  # LIMIT NULL and LIMIT ALL
        return False
    return sum(float(each.to_py()) for each in counts if each.is_number) <= limits.ENUMERATED_ROWS


def _enumerating_selects(query: exp.Expr, names: TableScope) -> Iterator[tuple[exp.Expr, TableScope]]:
    """The SELECTs of a query or set operation that read every row of their FROM clause."""
    query = unwrapped(query)
    stops_early = _has_small_limit(query) and not any(query.args.get(each) for each in _READ_ALL_ROWS)
    if isinstance(query, exp.SetOperation):
        if not (stops_early and isinstance(query, exp.Union)):
            for branch in (query.this, query.expression):
                yield from _enumerating_selects(branch, names.entering(query))
    elif (
        isinstance(query, exp.Select)
        and query.args.get("from_")
        and (not stops_early or query.find(exp.Window))
    ):
        yield query, names
