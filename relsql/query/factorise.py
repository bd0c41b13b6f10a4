"""Sort a flattened query's conditions into join variables and filters, and its outputs into features."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import count

from sqlglot import exp

from relsql import limits
from relsql.engines.base import Column, Engine
from relsql.errors import Error, QueryError, SourceError, suggestion
from relsql.query import types
from relsql.query.bind import base_columns, tables_of
from relsql.query.flatten import Condition, Flattener, sides
from relsql.query.parse import Unfactorisable, parse_items, parse_select
from relsql.query.scope import Named, distinct_names
from relsql.query.spec import Feature, Outer, Query, Table, Term, quoted, table_name
from relsql.query.tables import Names

_COMPUTE = "or let the engine join those tables: WITH part AS MATERIALIZED (SELECT ...) SELECT ... FROM part."


class Factorised:
    """A query's factorisation, and its scope, in which further expressions can be read."""

    def __init__(self, sql: str, engine: Engine, dialect: str = "duckdb") -> None:
        self._engine = engine
        self._variables = count()
        flat = Flattener(engine)
        try:
            outputs, self._binder = flat.select(parse_select(sql, dialect), Names(engine.catalog))
            self._sources = flat.sources
            self.query = Query(self._tables(flat.conditions), self._features(outputs))
        except RecursionError:
            raise QueryError(
                "The query's brackets are nested too deeply to read (the limit is about 40 levels). "
                "Write the inner subqueries as CTEs."
            ) from None

    def expressions(self, items: Sequence[str]) -> tuple[Feature, ...]:
        """More select-list items, such as a weight or an identifier to carry along."""
        outputs, _ = self._binder.select_list([node for item in items for node in parse_items(item)])
        return self._features(outputs)

    def number(self, sql: str) -> Term:
        return self._number(self._binder.bind(_one_item(sql)), sql)

    def summands(self, sql: str) -> list[Term]:
        """The terms of `a.x + 2 * b.y - c.z`. Each reads one table."""
        terms, pending = [], [(self._binder.bind(_one_item(sql)), 1)]
        while pending:
            node, sign = pending.pop()
            node = node.unnest() if isinstance(node, exp.Paren) else node
            if len(tables_of(node)) > 1 and isinstance(node, exp.Add | exp.Sub):
                pending += [
                    (node.this, sign),
                    (node.expression, sign if isinstance(node, exp.Add) else -sign),
                ]
            else:
                terms.append(self._number(node, sql).wrap("{}" if sign > 0 else "(-{})"))
        return terms

    def table(self, alias: str) -> int:
        """The table that an alias names, in the query or else inside its views."""
        if binding := self._binder.scope.binding(alias):
            found = {table for column in binding.columns for table in tables_of(column.value)}
        else:
            names = [(source.alias.lower(), source.relation.name.lower()) for source in self._sources]
            found = {index for index, pair in enumerate(names) if alias.lower() in pair}
        if len(found) != 1:
            aliases = [source.alias for source in self._sources]
            raise QueryError(f'"{alias}" does not name one table of the query. {suggestion(alias, aliases)}')
        return found.pop()

    def has_table(self, alias: str) -> bool:
        return any(source.alias.lower() == alias.lower() for source in self._sources)

    def columns(self, table: int) -> list[Term]:
        names = [column.name for column in self._sources[table].relation.columns]
        return [Term(table, f"{table_name(table)}.{quoted(name)}", name) for name in names]

    def _number(self, node: exp.Expr, label: str) -> Term:
        (feature,) = self._features([Named(label, node)])
        if feature.problem:
            raise SourceError(feature.problem)
        if feature.kind != "number":
            raise QueryError(f"{label} is {feature.type}, not a number. Cast it, or choose another column.")
        return feature.value

    def _features(self, outputs: Sequence[Named]) -> tuple[Feature, ...]:
        if len(outputs) > limits.FEATURES:
            raise QueryError(f"The query has {len(outputs):,} features. Select at most {limits.FEATURES:,}.")
        features = []
        for name, output in zip(distinct_names(output.name for output in outputs), outputs, strict=True):
            if len(tables := tables_of(output.value)) > 1:
                raise Unfactorisable(
                    f'"{name}" reads more than one table ({self._aliases(tables)})',
                    f"Select each table's part by itself, {_COMPUTE}",
                )
            raw, sql_type = _term(output.value, name), self._type(output.value, name)
            kind, pattern = types.feature_kind(sql_type)
            features.append(Feature(name, kind, sql_type, raw, raw.wrap(pattern), _problem(output.value)))
        return tuple(features)

    def _tables(self, conditions: Sequence[Condition]) -> dict[int, Table]:
        filters: list[Term] = []
        equalities: list[tuple[Term, Term, bool]] = []
        for condition in (each for each in conditions if each.optional is None):
            if keys := self._keys(condition):
                equalities.append((*keys, isinstance(condition.value, exp.NullSafeEQ)))
            else:
                filters.append(self._filter(condition))
        keys_of: list[dict[str, Term]] = [{} for _ in self._sources]
        for members, nullable in _classes(equalities):
            variable = f"{'o' if nullable else 'k'}{next(self._variables)}"
            for term in members:
                if (first := keys_of[term.table].setdefault(variable, term)) is not term:
                    same = "IS NOT DISTINCT FROM" if nullable else "="
                    filters.append(replace(term, sql=f"({first.sql} {same} {term.sql})"))
        tables = {}
        for index, source in enumerate(self._sources):
            relation, on = source.relation, [each for each in conditions if each.optional == index]
            stored = {name: None for c in relation.columns for name in (c.name, c.text) if name}
            tables[index] = Table(
                source.alias,
                relation.name,
                relation.sql,
                relation.row_id,
                tuple(stored),
                tuple(term for term in filters if term.table == index),
                keys_of[index],
                self._outer(index, on) if source.optional else None,
                source.obstacle,
            )
        return tables

    def _outer(self, table: int, on: Sequence[Condition]) -> Outer:
        anchors = sorted({other for each in on for other in tables_of(each.value)} - {table})
        if len(anchors) > 1:
            raise Unfactorisable(
                f"the LEFT JOIN of {self._aliases([table])} depends on several tables ({self._aliases(anchors)})",
                f"Let its ON clause read just one of them, {_COMPUTE}",
            )
        anchor = anchors[0] if anchors else table - 1 if table else 1
        pairs, filters = [], []
        for condition in on:
            keys = self._keys(condition) if isinstance(condition.value, exp.EQ) else None
            if keys:
                pairs.append(keys if keys[0].table == anchor else (keys[1], keys[0]))
            else:
                filters.append(self._filter(condition, default=table))
        pairs = pairs or [(Term(anchor, "1"), Term(table, "1"))]
        return Outer(
            anchor,
            {f"o{next(self._variables)}": pair for pair in pairs},
            tuple(term for term in filters if term.table == anchor),
            tuple(term for term in filters if term.table == table),
        )

    def _filter(self, condition: Condition, default: int = 0) -> Term:
        if len(tables := tables_of(condition.value)) > 1:
            raise Unfactorisable(
                f"{condition.label} reads several tables ({self._aliases(tables)}) and is not a plain equality",
                f"Join on equalities only, with each other condition on one table, {_COMPUTE}",
            )
        if problem := _problem(condition.value):
            raise SourceError(problem)
        self._type(condition.value, condition.label)
        return _term(condition.value, condition.label, default)

    def _keys(self, condition: Condition) -> tuple[Term, Term] | None:
        if not (pair := sides(condition.value)):
            return None
        left, right = (_term(side, condition.label) for side in pair)
        kinds = [self._type(side, condition.label) for side in pair]
        columns = [_plain_column(side) for side in pair]
        if any(column and column.text for column in columns) and not types.comparable(*kinds):
            return _as_written(left, columns[0]), _as_written(right, columns[1])
        try:
            pattern = types.key_pattern(kinds[0], kinds[1], self._supertype)
        except Error:
            raise QueryError(
                f"{condition.label} compares {kinds[0]} with {kinds[1]}. Cast one side."
            ) from None
        return left.wrap(pattern), right.wrap(pattern)

    def _supertype(self, left: str, right: str) -> str:
        return self._engine.describe(f"SELECT coalesce(CAST(NULL AS {left}), CAST(NULL AS {right})) AS x")[
            0
        ].type

    def _type(self, node: exp.Expr, label: str) -> str:
        if column := _plain_column(node):
            return column.type
        if isinstance(collated := node.unnest(), exp.Collate):
            return f"VARCHAR COLLATE {collated.expression.sql('duckdb')}"
        term = _term(node, label)
        source = f"{self._sources[term.table].relation.sql} AS {table_name(term.table)}"
        try:
            return self._engine.describe(f"SELECT {term.sql} AS x FROM {source}")[0].type
        except Error as error:
            problem = _problem(node)
            raise SourceError(problem) if problem else QueryError(f"In {label}: {error}") from None

    def _aliases(self, tables: Sequence[int]) -> str:
        return ", ".join(self._sources[table].alias for table in tables)


def _one_item(sql: str) -> exp.Expr:
    first, *others = parse_items(sql)
    if others:
        raise QueryError(f"Expected one expression, but got {len(others) + 1}: {sql}")
    return first.unalias()


def _term(node: exp.Expr, label: str, default: int = 0) -> Term:
    """A constant goes to the default table."""
    while isinstance(node, exp.Paren):
        node = node.this
    sql = node.sql("duckdb", comments=False)
    return Term([*tables_of(node), default][0], sql if isinstance(node, exp.Column) else f"({sql})", label)


def _plain_column(node: exp.Expr) -> Column | None:
    node = node.unnest()
    return node.meta.get("column") if isinstance(node, exp.Column) else None


def _problem(node: exp.Expr) -> str | None:
    """What is wrong with a column that is read as it stands. TRY_CAST and text functions deal with it."""
    handled = (exp.TryCast, exp.Replace, exp.RegexpReplace, exp.Nullif, exp.StrToTime)
    columns = [column for column in base_columns(node) if not column.find_ancestor(*handled)]
    return next(filter(None, (column.meta["column"].problem for column in columns)), None)


def _as_written(key: Term, column: Column | None) -> Term:
    """Files whose keys were guessed to be of different types are joined on the text."""
    if column and column.text:
        return replace(key, sql=f"{table_name(key.table)}.{quoted(column.text)}")
    return key.wrap("CAST({} AS TEXT)")


def _classes(equalities: Sequence[tuple[Term, Term, bool]]) -> list[tuple[list[Term], bool]]:
    """The sets of keys that must all be equal, and whether they may all be NULL."""
    classes: list[tuple[list[Term], bool]] = []
    for left, right, nullable in equalities:
        touched = [each for each in classes if left in each[0] or right in each[0]]
        members = dict.fromkeys([*(term for terms, _ in touched for term in terms), left, right])
        classes = [each for each in classes if each not in touched]
        classes.append((list(members), nullable and all(flag for _, flag in touched)))
    return classes
