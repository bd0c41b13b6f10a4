"""Bind expressions: rewrite each column reference as a column of a base table.

A base table is one that remains after views and subqueries are inlined. A bound column carries its table's
index and its `Column` in the node's `meta`.
"""

import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from sqlglot import exp

from relsql.engines.base import Column, Engine
from relsql.names import distinct_names, fold
from relsql.query.binding import rowwise, stars, subqueries
from relsql.query.binding.scope import NamedExpression, Scope
from relsql.query.binding.table_names import TableScope, self_contained
from relsql.query.parsing.parse import Unfactorisable, Volatile, shown, unbracketed
from relsql.query.spec import table_name

log = logging.getLogger("relsql")

_PICKED = "__picked"  # stands for each of the columns that COLUMNS(...) picks
# The most syntax nodes that a column may expand to. A chain of aliases that each use the previous one twice
# would otherwise double in size at every step.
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
            if pattern := stars.pattern_in(item):
                outputs += binder._expand_pattern(item, pattern)
                continue
            outputs.append(NamedExpression(self._output_name(item), binder.bind(item.unalias())))
            if isinstance(item, exp.Alias):
                aliases[fold(item.alias)] = outputs[-1].value
        return outputs, binder

    def _output_name(self, item: exp.Expr) -> str:
        """The name of a select-list item's column: its alias, the column it repeats, or else its SQL."""
        item = unbracketed(item)
        if isinstance(item, exp.Column):
            found = self._lookup([part.name for part in item.parts])
            return found[0].name if found and found[1] == len(item.parts) else item.name
        return item.alias or shown(item, width=_LONGEST_NAME)

    def _expand_star(self, item: exp.Expr) -> list[NamedExpression]:
        """The columns of `*` or `table.*`."""
        if isinstance(item, exp.Column) and not self.scope.binding(item.table):
            if self._lookup([part.name for part in item.parts[:-1]]):
                raise Unfactorisable(f"{shown(item)} unpacks a struct")
            raise self.scope.unknown([item.table, "*"])
        return stars.expanded(item, self.scope, self.bind)

    def _expand_pattern(self, item: exp.Expr, pattern: exp.Expr) -> list[NamedExpression]:
        """The item once for each column that its `COLUMNS(...)` or `* LIKE` picks."""
        if isinstance(pattern, exp.Columns) and _is_star(pattern.this):
            columns = self._expand_star(pattern.this)
        else:
            columns = stars.picked(pattern, self.scope.visible)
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

    def _bind_node(self, node: exp.Expr) -> exp.Expr:
        """Resolve a column or a subquery, or check that any other syntax node is row-wise.

        sqlglot's `transform` calls this for each node, and descends only into those returned unchanged.
        """
        if isinstance(node, exp.Query) or subqueries.is_membership_test(node):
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
        if subqueries.is_membership_test(query):
            query.set("this", self.bind(node.this))
        aliases = {*self.aliases, *self.selected}
        outer = subqueries.OuterSelect(self.engine, self.names, self.scope, aliases, self._column)
        outer.bind_references(query, inner_tables, written=node)
        resolved = self_contained(query, self.names)
        if subqueries.is_random(query, self.names):
            raise Volatile(f"{shown(node)} is random")
        if clashes := [name for name in inner_tables if re.fullmatch(r"_t\d+", name) and tables_of(query)]:
            raise Unfactorisable(f'"{clashes[0]}" is a reserved alias in a subquery')
        return resolved.query.transform(lambda each: rowwise.freeze_clock(self.engine, each))


def _is_star(node: exp.Expr) -> bool:
    """Whether the node is `*` or `table.*`. sqlglot's `is_star` holds for a subquery that selects one too."""
    return isinstance(node, exp.Star) or (isinstance(node, exp.Column) and node.is_star)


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
