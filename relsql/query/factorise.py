"""From the text of a query to its tables, keys, filters and features."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from sqlglot import exp

from relsql.engines.base import Engine
from relsql.errors import QueryError, suggestion
from relsql.names import quoted
from relsql.query.binding.bind import tables_of
from relsql.query.conditions import joined_tables
from relsql.query.flattening.flatten import flatten
from relsql.query.parsing.parse import parse_items, parse_select
from relsql.query.spec import Feature, Query, Term, table_name
from relsql.query.terms import Terms


@contextmanager
def _guarded() -> Iterator[None]:
    try:
        yield
    except RecursionError:
        raise QueryError(
            "The query is nested too deeply to read (brackets can go about 40 levels deep). "
            "Write inner subqueries as CTEs, or store one as a table."
        ) from None


class FactorisedQuery:
    """A query's factorisation, and its scope, in which further expressions can be read."""

    @_guarded()
    def __init__(self, sql: str, engine: Engine, dialect: str = "duckdb") -> None:
        flat, outputs, self._binder = flatten(parse_select(sql, dialect), engine)
        if not outputs:
            raise QueryError("The query selects no column. Exclude fewer.")
        self._terms = Terms(engine, flat.sources)
        self.query = Query(joined_tables(self._terms, flat.conditions), self._terms.features(outputs))

    @_guarded()
    def expressions(self, items: Sequence[str]) -> tuple[Feature, ...]:
        """More select-list items, such as a weight or an identifier to carry along."""
        outputs, _ = self._binder.select_list([node for item in items for node in parse_items(item)])
        return self._terms.features(outputs)

    @_guarded()
    def number(self, sql: str) -> Term:
        return self._terms.number(self._bound(sql), sql)

    @_guarded()
    def summands(self, sql: str) -> list[Term]:
        """The terms of `a.x + 2 * b.y - c.z`. Each reads one table."""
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
                terms.append(self._terms.number(node, sql).wrap("{}" if sign > 0 else "(-{})"))
        return terms

    def table(self, alias: str) -> int:
        """The table that an alias names, in the query or else inside its views."""
        if binding := self._binder.scope.binding(alias):
            found = {table for column in binding.columns for table in tables_of(column.value)}
        else:
            names = [(source.alias.lower(), source.relation.name.lower()) for source in self._terms.sources]
            found = {index for index, pair in enumerate(names) if alias.lower() in pair}
        if len(found) != 1:
            aliases = [source.alias for source in self._terms.sources]
            raise QueryError(f'"{alias}" does not name one table of the query. {suggestion(alias, aliases)}')
        return found.pop()

    def has_table(self, alias: str) -> bool:
        return any(source.alias.lower() == alias.lower() for source in self._terms.sources)

    def columns(self, table: int) -> list[Term]:
        names = [column.name for column in self._terms.sources[table].relation.columns]
        return [Term(table, f"{table_name(table)}.{quoted(name)}", name) for name in names]

    def _bound(self, sql: str) -> exp.Expr:
        first, *others = parse_items(sql)
        if others:
            raise QueryError(f"Expected one expression, but got {len(others) + 1}: {sql}")
        return self._binder.bind(first.unalias())
