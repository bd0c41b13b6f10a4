"""The entry point of the query layer: turn SQL text into tables, join keys, filters and features."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import TypeVar

from sqlglot import exp

from relsql import limits
from relsql.engines.base import Engine
from relsql.engines.needs import ALL_COLUMNS, ALL_DATA, Needs
from relsql.errors import QueryError, suggestion
from relsql.names import matching, quoted
from relsql.query.access.guard import Guard
from relsql.query.binding.bind import Binder, tables_of
from relsql.query.binding.scope import NamedExpression
from relsql.query.binding.table_names import TableScope, is_named
from relsql.query.flattening.flatten import Flattener, FromTable
from relsql.query.flattening.from_items import FromItem, from_item
from relsql.query.materialised import build_query, group_keys
from relsql.query.parsing.mentions import mentions
from relsql.query.parsing.parse import (
    TooLarge,
    Unfactorisable,
    Unreadable,
    Volatile,
    parse_items,
    parse_select,
)
from relsql.query.raw_text import raw_relation
from relsql.query.spec import Feature, Summand, Term, table_name
from relsql.query.terms import TermBuilder

T = TypeVar("T")

_WHOLE_QUERY = "query"  # the alias of a SELECT that the engine computes as one table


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
    If one needs a column that was not loaded, `query` is replaced by one that has the column.
    Terms that were made earlier stay valid.
    """

    @_reporting_deep_nesting()
    def __init__(
        self,
        sql: str,
        engine: Engine,
        dialect: str = "duckdb",
        guard: Guard | None = None,
        not_inlined: str | None = None,
    ) -> None:
        self._guard = guard or Guard(engine.catalog)
        self._guard.check_query(sql, dialect)
        self._sql, self._dialect, self._not_inlined = sql, dialect, not_inlined
        self._engine = engine
        self._select: exp.Expr | None = None
        self._why_one_table: str | None = None
        self.group_keys: list[str] = []
        """The names of the output columns that are keys of an outermost GROUP BY."""
        try:
            self._read()
        except QueryError as error:
            # The error's message may suggest a column that was not loaded.
            if isinstance(error, TooLarge) or not engine.catalog.mention(ALL_COLUMNS):
                raise
            self._read()

    def _read(self) -> None:
        """Load the columns that the query mentions, and factorise it."""
        catalog = self._engine.catalog
        self._names = TableScope(catalog)
        try:
            self._select = select = parse_select(self._sql, self._dialect)
            catalog.mention(mentions(self._sql, [select], catalog.stored))
            self._refuse_too_many_features(select)
            self._factorise(select)
        except Unreadable as error:
            if self._dialect != "duckdb":
                raise
            catalog.mention(ALL_DATA)
            relation = raw_relation(self._engine, _WHOLE_QUERY, self._sql, error)
            self._as_one_table(FromItem(_WHOLE_QUERY, lambda _: relation, None, self._names), error)
        # Rows that the engine joins are numbered by all their columns, and a seed must draw the same rows
        # whichever columns are mentioned later.
        if any(source.merged for source in self._terms.sources):
            self._load(ALL_COLUMNS)

    def _load(self, needs: Needs) -> bool:
        """Factorise again if a table lacks anything that is needed. Returns whether so."""
        if lacking := self._engine.catalog.mention(needs):
            self._read()
        return lacking

    def _refuse_too_many_features(self, select: exp.Expr) -> None:
        """Refuse a select list that is plainly too long, before any of its columns is loaded."""
        if not isinstance(select, exp.Select):
            return
        features = sum(not item.is_star for item in select.expressions)
        source = select.args["from_"].this if select.args.get("from_") else None
        is_plain = not (select.args.get("with_") or select.find(exp.Pivot))
        if source and is_named(source) and is_plain and exp.Star() in select.expressions:
            features += self._engine.catalog.header_width([part.name for part in source.parts])
        if features > limits.FEATURES:
            raise TooLarge(
                f"The query has at least {features:,} features. Select at most {limits.FEATURES:,}."
            )

    def _factorise(self, select: exp.Expr) -> None:
        try:
            flat = Flattener(self._engine, self._not_inlined)
            self._build(flat, *flat.select(select, self._names))
        except (TooLarge, Volatile):
            raise
        except QueryError as error:
            whole = exp.Subquery(
                this=select.copy(), alias=exp.TableAlias(this=exp.to_identifier(_WHOLE_QUERY))
            )
            self._as_one_table(from_item(whole, self._names), error)
            keys = group_keys(self._engine, select, self._names)
            if len(keys) < len(self.query.features):  # or else only the keys can be the features
                self.group_keys = [self.query.features[position].name for position in keys]

    def _as_one_table(self, whole: FromItem, error: QueryError) -> None:
        """Leave the whole query to the engine, since `error` kept it from being factorised."""
        flat = Flattener(self._engine)
        outputs, binder = flat.as_one_table(whole, error)
        [table] = flat.sources
        self._why_one_table = table.materialised.reason if table.materialised else None
        self._build(flat, outputs, binder)

    def _build(self, flat: Flattener, outputs: Sequence[NamedExpression], binder: Binder) -> None:
        if not outputs:
            raise QueryError("The query selects no column. Exclude fewer.")
        self._binder, self._terms = binder.with_outputs(outputs), TermBuilder(self._engine, flat.sources)
        self._inlined_joins = flat.inlined_joins
        join = build_query(flat, is_whole_query=self._why_one_table is not None)
        self.query = replace(join, features=self._terms.features(outputs))

    @contextmanager
    def _naming_only_outputs(self) -> Iterator[None]:
        """If the engine computes the whole query, add to an error that its tables can no longer be named."""
        try:
            yield
        except QueryError as error:
            if self._why_one_table is None or isinstance(error, Unfactorisable):
                raise
            raise QueryError(
                f"{error} Only the query's own columns can be named, because {self._why_one_table}. "
                "Select what you need, and keep it out of the clustering with --id."
            ) from None

    @_reporting_deep_nesting()
    def expressions(self, items: Sequence[str]) -> tuple[Feature, ...]:
        """Resolve extra select-list items, such as an identifier to output beside the features."""
        nodes = [node for item in items for node in self._items(item)]
        outputs, _ = self._resolved(lambda: replace(self._binder, aliases={}).select_list(nodes))
        return self._terms.features(outputs)

    @_reporting_deep_nesting()
    def number(self, sql: str) -> Term:
        """Resolve a numeric expression, as a DOUBLE."""
        bound = self._bound(sql)
        return self._terms.number(bound, sql)

    @_reporting_deep_nesting()
    def summands(self, sql: str) -> list[Summand]:
        """Split a sum such as `a.x + 2 * b.y - c.z` into signed terms, each of as few tables as possible."""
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

    def with_table(self, alias: str) -> "FactorisedQuery":
        """The query, factorised again if `alias` names an inlined join, so that it names one table."""
        views = [] if self.has_table(alias) else matching(alias, self._inlined_joins)
        return (
            FactorisedQuery(self._sql, self._engine, self._dialect, self._guard, views[0]) if views else self
        )

    def table(self, alias: str) -> int:
        """The index of the table called `alias`, in the query itself or else inside its inlined views."""
        if binding := self._binder.scope.binding(alias):
            found = {table for column in binding.columns for table in tables_of(column.value)}
        else:
            names = [(source.relation.name, *_aliases(source)) for source in self._terms.sources]
            meant = set(matching(alias, (name for pair in names for name in pair)))
            found = {index for index, pair in enumerate(names) if meant.intersection(pair)}
        if len(found) != 1:
            aliases = [source.alias for source in self._terms.sources]
            with self._naming_only_outputs():
                raise QueryError(
                    f'"{alias}" does not name one table of the query. {suggestion(alias, aliases)}'
                )
        table = found.pop()
        source = self._terms.sources[table]
        if source.merged and source.materialised and not matching(alias, [source.merged.keeps_rows_of or ""]):
            raise QueryError(
                f'The rows of "{alias}" cannot be told apart, since the engine computes {source.alias} '
                f"as one table: {source.materialised.reason}. Group by its key in the query instead."
            )
        return table

    def has_table(self, alias: str) -> bool:
        """Whether any table of the join, after inlining, has this alias."""
        return bool(matching(alias, (each for source in self._terms.sources for each in _aliases(source))))

    def columns(self, table: int) -> list[Term]:
        """A term for each column of the table, labelled with the column's name."""
        source = self._terms.sources[table]
        is_stored = not source.materialised and self._engine.catalog.has([source.relation.name])
        self._load(Needs(columns={source.relation.name.lower(): None}) if is_stored else ALL_COLUMNS)
        source = self._terms.sources[table]
        names = [column.name for column in source.relation.columns if not column.internal]
        if source.merged and source.merged.keeps_rows_of:  # that table's columns come first
            first_item = next(iter(source.merged.aliases.values()))
            names = names[: len(first_item[source.merged.keeps_rows_of])]
        return [Term(table, f"{table_name(table)}.{quoted(name)}", name) for name in names]

    def _items(self, sql: str) -> list[exp.Expr]:
        """Parse a select list given beside the query, check that it may run, and load its columns."""
        self._guard.check_items(sql)
        items = parse_items(sql)
        self._load(mentions(sql, items, self._engine.catalog.stored, within=self._select))
        return items

    def _resolved(self, bind: Callable[[], T]) -> T:
        """Call `bind`, and after an error again with all columns loaded, since a message may suggest any."""
        try:
            with self._naming_only_outputs():
                return bind()
        except QueryError:
            if not self._load(ALL_COLUMNS):
                raise
        return self._resolved(bind)

    def _bound(self, sql: str) -> exp.Expr:
        """Parse one expression and resolve its names to columns of the base tables."""
        first, *others = self._items(sql)
        if others:
            raise QueryError(f"Expected one expression, but got {len(others) + 1}: {sql}")
        return self._resolved(lambda: self._binder.bind(first.unalias()))


def _aliases(source: FromTable) -> list[str]:
    """The table's alias, or the aliases of all the tables that the engine joins to make it."""
    return (
        [alias for item in source.merged.aliases.values() for alias in item]
        if source.merged
        else [source.alias]
    )
