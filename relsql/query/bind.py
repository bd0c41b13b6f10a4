"""Rewrite an expression so that its columns are those of base tables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from sqlglot import exp

from relsql.engines.base import Column, Engine
from relsql.errors import Error, QueryError
from relsql.query.parse import Unfactorisable, shown
from relsql.query.scope import Named, Scope
from relsql.query.spec import literal, table_name
from relsql.query.tables import Names, standalone

SUBQUERY_CURE = "Compute it in a subquery in FROM, which then counts as one table."
_CLOCKS = (exp.CurrentDate, exp.CurrentTime, exp.CurrentTimestamp, exp.Localtime, exp.Localtimestamp)
_CLOCK_NAMES = {"now", "today", "get_current_timestamp", "transaction_timestamp", "current_localtimestamp"}
_VOLATILE_NAMES = {"nextval", "currval", "uuidv4", "uuidv7", "gen_random_uuid", "setseed"}
_NOT_ROW_WISE = {
    exp.Window: "a window function",
    exp.AggFunc: "an aggregate",
    exp.Explode: "an unnest",
    exp.Unnest: "an unnest",
    exp.Rand: "a random value",
    exp.Uuid: "a random value",
    exp.Columns: "a COLUMNS pattern",
    exp.PositionalColumn: "a column by position",
}


def base_column(table: int, column: Column) -> exp.Column:
    node = exp.column(exp.to_identifier(column.name, quoted=True), table_name(table))
    node.meta.update(table=table, column=column)
    return node


def base_columns(node: exp.Expr) -> list[exp.Column]:
    return [column for column in node.find_all(exp.Column) if "table" in column.meta]


def tables_of(node: exp.Expr) -> list[int]:
    return sorted({column.meta["table"] for column in base_columns(node)})


@dataclass(frozen=True)
class Binder:
    engine: Engine
    names: Names
    scope: Scope
    aliases: Mapping[str, exp.Expr] = field(default_factory=dict)
    """Select-list names, in lower case, which DuckDB tries after the tables' columns."""

    def bind(self, node: exp.Expr) -> exp.Expr:
        bound = node.transform(self._bind_node)
        if bound.find(exp.Anonymous):
            self._check_row_wise(node, bound)
        return bound

    def select_list(self, items: Sequence[exp.Expr]) -> tuple[list[Named], "Binder"]:
        """The output columns, and a binder that knows their names."""
        aliases: dict[str, exp.Expr] = {}
        binder = Binder(self.engine, self.names, self.scope, aliases)
        outputs: list[Named] = []
        for item in items:
            if isinstance(item, exp.Star) or (isinstance(item, exp.Column) and item.is_star):
                outputs += binder._expand(item)
                continue
            outputs.append(Named(self._output_name(item), binder.bind(item.unalias())))
            if isinstance(item, exp.Alias):
                aliases[item.alias.lower()] = outputs[-1].value
        return outputs, binder

    def _output_name(self, item: exp.Expr) -> str:
        while isinstance(item, exp.Paren):
            item = item.this
        if isinstance(item, exp.Column):
            found = self._lookup([part.name for part in item.parts])
            return found[0].name if found and found[1] == len(item.parts) else item.name
        return item.alias or shown(item, width=10_000)

    def _expand(self, item: exp.Expr) -> list[Named]:
        star, columns = item, self.scope.visible
        if isinstance(item, exp.Column):
            if not (binding := self.scope.binding(item.table)):
                raise self.scope.unknown([item.table, "*"])
            star, columns = item.this, binding.columns
        if any(value for key, value in star.args.items() if key not in ("except_", "replace", "rename")):
            raise Unfactorisable(f"{shown(item)} picks columns by pattern", "List the columns.")

        def matches(node: exp.Expr) -> list[int]:
            parts = [part.name for part in node.parts] if isinstance(node, exp.Column) else [node.name]
            exact = self.scope.qualified(parts)
            found = [
                id(c) for c in columns if (c is exact[0] if exact else c.name.lower() == parts[0].lower())
            ]
            if not found and not exact:
                raise Scope(self.scope.bindings, columns).unknown(parts)
            return found

        excluded = {key for node in star.args.get("except_") or () for key in matches(node)}
        names = {key: node.alias for node in star.args.get("rename") or () for key in matches(node.this)}
        values = {
            key: self.bind(node.this)
            for node in star.args.get("replace") or ()
            for key in matches(node.args["alias"])
        }
        return [
            Named(names.get(id(c), c.name), values.get(id(c), c.value))
            for c in columns
            if id(c) not in excluded
        ]

    def _bind_node(self, node: exp.Expr) -> exp.Expr:
        if isinstance(node, exp.Select | exp.SetOperation):
            return self._subquery(node)
        if isinstance(node, exp.Column) and not node.is_star:
            parts = [part.name for part in node.parts]
            return node if _is_loop_variable(node, parts[0]) else self._column(parts)
        if isinstance(node, exp.Dot) and isinstance(node.expression, exp.Func):
            return self._method_call(node)
        called = node.name.lower() if isinstance(node, exp.Anonymous) else ""
        if isinstance(node, _CLOCKS) or called in _CLOCK_NAMES:
            return self._frozen(node)
        what = next((text for kind, text in _NOT_ROW_WISE.items() if isinstance(node, kind)), None)
        if what or called in _VOLATILE_NAMES or node.is_star and not isinstance(node, exp.Subquery):  # noqa: RUF021
            raise Unfactorisable(f"{shown(node)} is {what or 'not a value of one row'}", SUBQUERY_CURE)
        return node

    def _lookup(self, parts: Sequence[str]) -> tuple[Named, int] | None:
        if found := self.scope.qualified(parts):
            return found
        if len(parts) > 1 and self.scope.binding(parts[0]):
            return None
        if column := self.scope.column(parts[0]):
            return column, 1
        value = self.aliases.get(parts[0].lower())
        return None if value is None else (Named(parts[0], value), 1)

    def _column(self, parts: Sequence[str]) -> exp.Expr:
        if not (found := self._lookup(parts)):
            raise self.scope.unknown(parts)
        column, used = found
        value = column.value.copy()
        if not isinstance(value, exp.Column | exp.Paren):
            value = exp.Paren(this=value)
        for name in parts[used:]:
            value = exp.Dot(this=exp.Paren(this=value), expression=exp.to_identifier(name, quoted=True))
        return value

    def _method_call(self, node: exp.Dot) -> exp.Expr:
        """`price.abs()` calls a function on a column; `main.abs(...)` names its schema."""
        path = list(node.this.flatten()) if isinstance(node.this, exp.Dot) else [node.this]
        parts = [part.name for part in path]
        if all(isinstance(part, exp.Identifier) for part in path) and self._lookup(parts):
            call = node.expression.transform(self._bind_node)
            return exp.Dot(this=exp.Paren(this=self._column(parts)), expression=call)
        return node

    def _subquery(self, node: exp.Expr) -> exp.Expr:
        query = standalone(node, self.names)
        inner = {alias.name.lower() for alias in query.find_all(exp.TableAlias)}
        for column in list(query.find_all(exp.Column)):
            if column.table and column.table.lower() not in inner and self.scope.binding(column.table):
                column.replace(self._column([part.name for part in column.parts]))
        try:
            self.engine.describe(_detached(query))
        except Error as error:
            raise Unfactorisable(
                f"the subquery ({shown(node)}) does not run by itself. {str(error).rstrip('.')}",
                "If it reads a column of the outer query, write that as alias.column.",
            ) from None
        return query

    def _frozen(self, clock: exp.Expr) -> exp.Expr:
        """The time is read once, as in one statement, so that every pass sees the same rows."""
        sql = clock.sql("duckdb")
        kind = self.engine.describe(f"SELECT {sql} AS now")[0].type
        return exp.Var(
            this=f"CAST({literal(self.engine.rows(f'SELECT CAST({sql} AS TEXT)')[0][0])} AS {kind})"
        )

    def _check_row_wise(self, node: exp.Expr, bound: exp.Expr) -> None:
        """Only the engine knows what a macro or a rare function is. WHERE admits row-wise ones alone."""
        try:
            self.engine.describe(f"SELECT 1 AS one WHERE ({_detached(bound)}) IS NULL")
        except Error as error:
            if any(word in str(error).lower() for word in ("aggregate", "window", "unnest")):
                raise Unfactorisable(f"{shown(node)} is not a value of one row", SUBQUERY_CURE) from None
            raise QueryError(f"In {shown(node)}: {error}") from None


def _detached(node: exp.Expr) -> str:
    """SQL that binds with no table around it: base columns become NULLs of their type."""

    def typed_null(each: exp.Expr) -> exp.Expr:
        if isinstance(each, exp.Column) and "table" in each.meta:
            return exp.Var(this=f"CAST(NULL AS {each.meta['column'].type.partition(' COLLATE ')[0]})")
        return each

    return node.transform(typed_null).sql("duckdb", comments=False)


def _is_loop_variable(node: exp.Expr, name: str) -> bool:
    """As `x` is in `[x + 1 FOR x IN list]`."""
    loop = node.find_ancestor(exp.Comprehension)
    return bool(loop and (loop.expression.name.lower() == name.lower() or _is_loop_variable(loop, name)))
