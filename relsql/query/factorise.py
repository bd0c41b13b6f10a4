"""The entry point of the query layer: turn SQL text into tables, join keys, filters and features."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from sqlglot import exp

from relsql.engines.base import Engine
from relsql.errors import QueryError, suggestion
from relsql.names import matching, quoted
from relsql.query.access.guard import Guard
from relsql.query.binding.bind import tables_of
from relsql.query.conditions import joined_tables
from relsql.query.flattening.flatten import flatten
from relsql.query.parsing.parse import parse_items, parse_select
from relsql.query.spec import Feature, Query, Summand, Term, table_name
from relsql.query.terms import TermBuilder


@contextmanager
def _reporting_deep_nesting() -> Iterator[None]:
    """Report Python's RecursionError, which deeply nested SQL causes in the parser, as a QueryError."""
    try:
        yield
    except RecursionError:
        raise QueryError(
            "The query is nested too deeply to read (brackets can go about 40 levels deep). "
            "Write inner subqueries as CTEs, or store one as a table."
        ) from None


class FactorisedQuery:
    """A parsed and factorised SELECT. The result is the attribute `query`.

    The methods resolve further expressions, such as a weight, as if they were written inside that SELECT.
    """

    @_reporting_deep_nesting()
    def __init__(self, sql: str, engine: Engine, dialect: str = "duckdb", guard: Guard | None = None) -> None:
        self._guard = guard or Guard(engine.catalog)
        self._guard.check_query(sql, dialect)
        flat, outputs, binder = flatten(parse_select(sql, dialect), engine)
        if not outputs:
            raise QueryError("The query selects no column. Exclude fewer.")
        self._binder = binder.with_outputs(outputs)
        self._terms = TermBuilder(engine, flat.sources)
        self.query = Query(joined_tables(self._terms, flat.conditions), self._terms.features(outputs))

    @_reporting_deep_nesting()
    def expressions(self, items: Sequence[str]) -> tuple[Feature, ...]:
        """Resolve extra select-list items, such as an identifier to output beside the features."""
        outputs, _ = self._binder.select_list([node for item in items for node in self._items(item)])
        return self._terms.features(outputs)

    @_reporting_deep_nesting()
    def number(self, sql: str) -> Term:
        """Resolve a numeric expression over one table, as a DOUBLE."""
        return self._terms.number(self._bound(sql), sql)

    @_reporting_deep_nesting()
    def summands(self, sql: str) -> list[Summand]:
        """Split a sum such as `a.x + 2 * b.y - c.z` into signed terms that each read one table."""
        terms, pending = [], [(self._bound(sql), 1)]
        while pending:
            node, sign = pending.pop()
            node = node.unnest() if isinstance(node, exp.Paren) else node
            if len(tables_of(node)) > 1 and isinstance(node, exp.Add | exp.Sub):
                pending += [
                    (node.this, sign),
                    (node.expression, sign if isinstance(node, exp.Add) else -sign),
                ]
            else:
                terms.append(self._terms.summand(node, sql, negated=sign < 0))
        return terms

    def table(self, alias: str) -> int:
        """The index of the table called `alias`, in the query itself or else inside its inlined views."""
        if binding := self._binder.scope.binding(alias):
            found = {table for column in binding.columns for table in tables_of(column.value)}
        else:
            names = [(source.alias, source.relation.name) for source in self._terms.sources]
            meant = set(matching(alias, (name for pair in names for name in pair)))
            found = {index for index, pair in enumerate(names) if meant.intersection(pair)}
        if len(found) != 1:
            aliases = [source.alias for source in self._terms.sources]
            raise QueryError(f'"{alias}" does not name one table of the query. {suggestion(alias, aliases)}')
        return found.pop()

    def has_table(self, alias: str) -> bool:
        """Whether any table of the join, after inlining, has this alias."""
        return bool(matching(alias, (source.alias for source in self._terms.sources)))

    def columns(self, table: int) -> list[Term]:
        """A term for each column of the table, labelled with the column's name."""
        names = [each.name for each in self._terms.sources[table].relation.columns if not each.internal]
        return [Term(table, f"{table_name(table)}.{quoted(name)}", name) for name in names]

    def _items(self, sql: str) -> list[exp.Expr]:
        """Parse a select list that comes apart from the query, and check that it may run."""
        self._guard.check_items(sql)
        return parse_items(sql)

    def _bound(self, sql: str) -> exp.Expr:
        """Parse one expression and resolve its names to columns of the base tables."""
        first, *others = self._items(sql)
        if others:
            raise QueryError(f"Expected one expression, but got {len(others) + 1}: {sql}")
        return self._binder.bind(first.unalias())
