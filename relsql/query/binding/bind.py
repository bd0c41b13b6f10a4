"""Bind expressions: rewrite each column reference as a column of a base table.

A base table is one that remains after views and subqueries are inlined. A bound column carries its table's
index and its `Column` in the node's `meta`.
"""

import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

from sqlglot import exp

from relsql.engines.base import BindCause, BindError, Column, Engine
from relsql.errors import QueryError
from relsql.names import distinct_names, fold
from relsql.query.binding import column_patterns, rowwise
from relsql.query.binding.scope import NamedExpression, Scope
from relsql.query.binding.table_names import TableScope, self_contained
from relsql.query.parsing.parse import Unfactorisable, Volatile, shown
from relsql.query.spec import table_name

log = logging.getLogger("relsql")

# The most syntax nodes that a column may expand to. A chain of aliases that each use the previous one twice
# would otherwise double in size at every step.
_PICKED = "__picked"  # stands for each of the columns that COLUMNS(...) picks
_LARGEST_EXPRESSION = 5_000
_LONGEST_NAME = 10_000  # characters: an item with no alias is named by its SQL, in practice never cut short


def base_column(table: int, column: Column) -> exp.Column:
    """The bound syntax node for a column of the base table whose index is `table`."""
    node = exp.column(exp.to_identifier(column.name, quoted=True), table_name(table))
    node.meta.update(table=table, column=column)
    return node


def base_columns(node: exp.Expr) -> list[exp.Column]:
    """The bound columns inside an expression."""
    return [column for column in node.find_all(exp.Column) if "table" in column.meta]


def tables_of(node: exp.Expr) -> list[int]:
    """The indices of the base tables that a bound expression reads, in order."""
    return sorted({column.meta["table"] for column in base_columns(node)})


@dataclass(frozen=True)
class Binder:
    """Binds the expressions of one SELECT, whose FROM items are in `scope`."""

    engine: Engine
    names: TableScope
    scope: Scope
    aliases: Mapping[str, exp.Expr] = field(default_factory=dict)
    """The select list's aliases, case-folded. DuckDB tries them after the tables' columns."""
    selected: Mapping[str, exp.Expr] = field(default_factory=dict)
    """The query's output columns by case-folded name, in a binder that `with_outputs` made."""
    warned: set[str] = field(default_factory=set)
    """The names that were already reported as meaning both a table's column and an output column."""

    def with_outputs(self, outputs: Sequence[NamedExpression]) -> "Binder":
        """A binder for expressions that are given beside the query, such as a weight or a sum's argument.

        A name in one means a table's column if exactly one table has it, and otherwise an output column.
        """
        names = distinct_names(output.name for output in outputs)
        selected = {fold(name): output.value for name, output in zip(names, outputs, strict=True)}
        for output in outputs:
            if output.value != selected.get(fold(output.name)) and fold(output.name) not in self.aliases:
                selected.pop(fold(output.name), None)  # two different columns were selected under this name
        return replace(self, selected=selected)

    def bind(self, node: exp.Expr) -> exp.Expr:
        """A bound copy of the expression. Raises `Unfactorisable` unless each row alone decides its value."""
        bound = node.transform(self._bind_node)
        rowwise.check_calls(self.engine, node, bound)
        return bound

    def select_list(self, items: Sequence[exp.Expr]) -> tuple[list[NamedExpression], "Binder"]:
        """Bind a select list. Returns its output columns, and a binder that also knows its aliases."""
        aliases = dict(self.aliases)
        binder = replace(self, aliases=aliases)
        outputs: list[NamedExpression] = []
        for item in items:
            if _is_star(item):
                outputs += binder._expand_star(item)
                continue
            if pattern := column_patterns.pattern_in(item):
                outputs += binder._expand_pattern(item, pattern)
                continue
            outputs.append(NamedExpression(self._output_name(item), binder.bind(item.unalias())))
            if isinstance(item, exp.Alias):
                aliases[fold(item.alias)] = outputs[-1].value
        return outputs, binder

    def _output_name(self, item: exp.Expr) -> str:
        """The name of a select-list item's column: its alias, the column it repeats, or else its SQL."""
        while isinstance(item, exp.Paren):
            item = item.this
        if isinstance(item, exp.Column):
            found = self._lookup([part.name for part in item.parts])
            return found[0].name if found and found[1] == len(item.parts) else item.name
        return item.alias or shown(item, width=_LONGEST_NAME)

    def _expand_star(self, item: exp.Expr) -> list[NamedExpression]:
        """The columns of `*` or `table.*`, after its EXCLUDE, RENAME and REPLACE."""
        star, columns = item, self.scope.visible
        if isinstance(item, exp.Column):
            if not (binding := self.scope.binding(item.table)):
                if self._lookup([part.name for part in item.parts[:-1]]):
                    raise Unfactorisable(f"{shown(item)} unpacks a struct")
                raise self.scope.unknown([item.table, "*"])
            star, columns = item.this, binding.columns
        if any(value for key, value in star.args.items() if key not in ("except_", "replace", "rename")):
            raise Unfactorisable(f"{shown(item)} picks columns by pattern")

        matches = partial(self._matches, columns)
        excluded = {key for node in star.args.get("except_") or () for key in matches(node)}
        names = {key: node.alias for node in star.args.get("rename") or () for key in matches(node.this)}
        values = {
            key: self.bind(node.this)
            for node in star.args.get("replace") or ()
            for key in matches(node.args["alias"])
        }
        return [
            NamedExpression(names.get(id(c), c.name), values.get(id(c), c.used().value))
            for c in columns
            if id(c) not in excluded
        ]

    def _expand_pattern(self, item: exp.Expr, pattern: exp.Expr) -> list[NamedExpression]:
        """The item once for each column that its `COLUMNS(...)` or `* LIKE` picks."""
        if isinstance(pattern, exp.Columns) and _is_star(pattern.this):
            columns = self._expand_star(pattern.this)
        else:
            columns = column_patterns.picked(pattern, self.scope.visible)
        if item is pattern:
            return columns
        outputs = []
        for column in columns:
            template = item.copy()
            for each in list(template.find_all(exp.Columns)):
                each.replace(exp.column(_PICKED))
            binder = replace(self, aliases={**self.aliases, _PICKED: column.value})
            outputs.append(NamedExpression(column.name, binder.bind(template)))
        return outputs

    def _matches(self, columns: tuple[NamedExpression, ...], node: exp.Expr) -> list[int]:
        """The `id` of each column that an entry of EXCLUDE, RENAME or REPLACE names."""
        parts = [part.name for part in node.parts] if isinstance(node, exp.Column) else [node.name]
        exact = self.scope.qualified(parts)
        if exact:
            found = [id(column) for column in columns if column is exact[0]]
        else:
            found = [id(column) for column in columns if fold(column.name) == fold(parts[0])]
        if not found and not exact:
            raise Scope(self.scope.bindings, columns).unknown(parts)
        # Refuse two cases in which DuckDB's * gains or loses another column: a qualified name for a column
        # that USING merged, and a REPLACE of a name that two tables have.
        merged = exact and found and columns is self.scope.visible and self.scope.is_merged(parts[-1])
        replaced_by_merge = exact and not found and columns is self.scope.visible
        if merged or replaced_by_merge or (len(found) > 1 and node.arg_key == "alias"):
            raise Unfactorisable(f"* changes {shown(node)}, which two tables have")
        return found

    def _bind_node(self, node: exp.Expr) -> exp.Expr:
        """Resolve a column or a subquery, or check that any other syntax node is row-wise.

        sqlglot's `transform` calls this for each node, and descends only into those returned unchanged.
        """
        if isinstance(node, exp.Query) or _is_membership_test(node):
            return self._subquery(node)
        if isinstance(node.parent, exp.Collate) and node.arg_key == "expression":
            return node  # `nocase.noaccent` looks like a column
        if isinstance(node, exp.Column) and not node.is_star:
            parts = [part.name for part in node.parts]
            return node if is_loop_variable(node, parts[0]) else self._column(parts)
        if isinstance(node, exp.Dot) and isinstance(node.expression, exp.Func):
            return self._method_call(node)
        rowwise.check_node(node)
        return rowwise.freeze_clock(self.engine, node)

    def _lookup(self, parts: Sequence[str]) -> tuple[NamedExpression, int] | None:
        """The column or select-list alias that a dotted name means and the number of parts used, or None."""
        if found := self.scope.qualified(parts):
            return found
        if len(parts) > 1 and self.scope.binding(parts[0]):
            return None
        name, selected = parts[0], self.selected.get(fold(parts[0]))
        if selected is not None and self.scope.is_ambiguous(name):
            return NamedExpression(name, selected), 1
        if column := self.scope.column(name):
            if selected is not None and selected.unnest() != column.value.unnest():
                self._warn_of_two_meanings(name)
            return column, 1
        value = self.aliases.get(fold(name), selected)
        return None if value is None else (NamedExpression(name, value), 1)

    def _warn_of_two_meanings(self, name: str) -> None:
        if fold(name) not in self.warned:
            self.warned.add(fold(name))
            log.warning(
                '"%s" means the table\'s column here, not the selected column of that name. '
                "Give the selected column another name, or put the table's alias before this one.",
                name,
            )

    def _column(self, parts: Sequence[str]) -> exp.Expr:
        """The bound expression for a dotted name. Parts after the column's name select fields of a struct."""
        if not (found := self._lookup(parts)):
            raise self.scope.unknown(parts)
        column, used = found
        if not isinstance(column.value, exp.Column) and len(list(column.value.walk())) > _LARGEST_EXPRESSION:
            raise Unfactorisable(f'"{column.name}" is too long once written out')
        value = column.value.copy()
        if not isinstance(value, exp.Column | exp.Paren):
            value = exp.Paren(this=value)
        for name in parts[used:]:
            value = exp.Dot(this=exp.Paren(this=value), expression=exp.to_identifier(name, quoted=True))
        return value

    def _method_call(self, node: exp.Dot) -> exp.Expr:
        """Bind `x.f()`, which calls f on x if x is a column (`price.abs()`), and else names f's schema."""
        path = list(node.this.flatten()) if isinstance(node.this, exp.Dot) else [node.this]
        parts = [part.name for part in path]
        if all(isinstance(part, exp.Identifier) for part in path) and self._lookup(parts):
            call = node.expression.transform(self._bind_node)
            return exp.Dot(this=exp.Paren(this=self._column(parts)), expression=call)
        return node

    def _subquery(self, node: exp.Expr) -> exp.Expr:
        """Bind a subquery inside an expression, which the engine will run as it stands.

        Its references to the outer query become bound columns, and its table names become the SQL that reads
        them. `column IN (subquery)` is bound as a whole, so that the types of its two keys can be reconciled.
        """
        query = node.copy()
        inner_tables = {fold(each.alias_or_name) for each in query.find_all(exp.Table, exp.TableAlias)}
        if _is_membership_test(query):
            query.set("this", self.bind(node.this))
        for column in _unbound(query):
            if column.table and fold(column.table) not in inner_tables and self.scope.binding(column.table):
                self._bind_to_outer(column)
        if self._bind_error(query):
            self._bind_outer_names(query)
        if failure := self._bind_error(query):
            raise BindError(f"In {shown(node)}: {failure}", names=_names_in(failure))
        resolved = self_contained(query, self.names)
        if resolved.random:
            raise Volatile(f"{shown(node)} is random")
        if clashes := [name for name in inner_tables if re.fullmatch(r"_t\d+", name) and tables_of(query)]:
            raise Unfactorisable(f'"{clashes[0]}" is a reserved alias in a subquery')
        return resolved.query.transform(lambda each: rowwise.freeze_clock(self.engine, each))

    def _bind_outer_names(self, query: exp.Expr) -> None:
        """Bind, in place, the subquery's names that refer to the outer query.

        A name refers to the outer query only if the subquery has no such column at that point, which only the
        engine knows. So each doubtful name is replaced by a marker that is no column's name. The engine
        stops at the first marker that it meets, and that name is put back. If the engine then complains of
        the name itself, it is bound. Names are thus settled in the engine's order, each with its true type.
        """
        doubtful = [column for column in _unbound(query) if self._may_be_outer(column)]
        pending = {
            f"__name{index}": (column, column.replace(exp.column(f"__name{index}")))
            for index, column in enumerate(doubtful)
        }
        restored: list[exp.Column] = []
        while True:
            unknown = _unknown_names(self._bind_error(query))
            met = [marker for marker in pending if marker in unknown]
            outer = [each for each in restored if any(fold(part.name) in unknown for part in each.parts)]
            if outer and not met:
                restored = [each for each in restored if each is not outer[-1]]
                self._bind_to_outer(outer[-1])
            elif pending:
                column, marker = pending.pop((met or list(pending))[0])
                marker.replace(column)
                restored.append(column)
            else:
                return

    def _may_be_outer(self, column: exp.Column) -> bool:
        """Whether a name in a subquery would mean something in this SELECT."""
        parts = [fold(part.name) for part in column.parts]
        columns = {fold(each.name) for each in self.scope.visible} | {*self.aliases, *self.selected}
        tables = {fold(binding.alias) for binding in self.scope.bindings}
        return not column.is_star and (parts[0] in columns or not tables.isdisjoint(parts[:-1]))

    def _bind_to_outer(self, column: exp.Column) -> None:
        """Replace a name in a subquery by this SELECT's column. In a select list it keeps its name."""
        value = self._column([part.name for part in column.parts])
        if isinstance(column.parent, exp.Select) and column.arg_key == "expressions":
            value = exp.Alias(this=value, alias=exp.to_identifier(column.name, quoted=True))
        column.replace(value)

    def _bind_error(self, query: exp.Expr) -> QueryError | None:
        """The error that the engine gives for the subquery as it is bound so far, or None if it is valid."""
        pattern = "{}" if _is_membership_test(query) else "EXISTS ({})"
        sql = rowwise.probe(self_contained(query, self.names).query, pattern)
        try:
            self.engine.describe(sql)
        except QueryError as error:
            return error
        return None


def _names_in(error: QueryError | None) -> frozenset[str]:
    """The case-folded names of the tables and columns that an error complains of."""
    return error.names if isinstance(error, BindError) else frozenset()


def _unknown_names(error: QueryError | None) -> frozenset[str]:
    """The case-folded names that an error may be reporting as not found."""
    found_but_misused = isinstance(error, BindError) and error.cause is BindCause.UNGROUPED
    return frozenset() if found_but_misused else _names_in(error)


def _is_star(node: exp.Expr) -> bool:
    return isinstance(node, exp.Star) or (isinstance(node, exp.Column) and node.is_star)


def _unbound(query: exp.Expr) -> list[exp.Column]:
    return [column for column in query.find_all(exp.Column) if "table" not in column.meta]


def _is_membership_test(node: exp.Expr) -> bool:
    """Whether the node is `x IN (subquery)`, or compares x with ANY or ALL of a subquery by = or <>."""
    if isinstance(node, exp.EQ | exp.NEQ) and isinstance(node.expression, exp.Any | exp.All):
        return isinstance(node.expression.this, exp.Query)
    return isinstance(node, exp.In) and bool(node.args.get("query"))


def is_loop_variable(node: exp.Expr, name: str) -> bool:
    """Whether `name` is a variable declared around the node, as x is in `[x FOR x IN l]` or `lambda x: x`."""
    while parent := node.parent:
        variables = parent.expressions if isinstance(parent, exp.Lambda) else []
        if isinstance(parent, exp.Comprehension) and node.arg_key != "iterator":
            variables = [parent.expression, parent.args.get("position")]
        if any(each and fold(each.name) == fold(name) for each in variables):
            return True
        node = parent
    return False
