"""For a subquery in an expression, find the names that mean the outer query's, and whether it is random."""

from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass

from sqlglot import exp

from relsql.engines.base import BindCause, BindError, Engine
from relsql.errors import QueryError
from relsql.names import fold
from relsql.query.binding import rowwise
from relsql.query.binding.scope import Scope
from relsql.query.binding.table_names import Cte, TableScope, outside_tables, self_contained
from relsql.query.parsing.parse import parse_view, shown


@dataclass(frozen=True)
class OuterSelect:
    """The SELECT in whose expression a subquery stands."""

    engine: Engine
    names: TableScope
    scope: Scope
    aliases: set[str]
    """The case-folded names of its output columns, as far as the subquery can see them."""
    column: Callable[[Sequence[str]], exp.Expr]
    """Gives the bound expression for a dotted name."""

    def bind_references(self, query: exp.Expr, inner_tables: Collection[str], written: exp.Expr) -> None:
        """Bind, in place, the subquery's references to this SELECT. Raises `BindError` if it is invalid.

        `inner_tables` are the subquery's own aliases, case-folded. `written` is the subquery for a message.
        """
        for column in _unbound(query):
            if column.table and fold(column.table) not in inner_tables and self.scope.binding(column.table):
                self._bind_to_outer(column)
        if self._bind_error(query):
            self._bind_doubtful_names(query)
        if failure := self._bind_error(query):
            raise BindError(f"In {shown(written)}: {failure}", names=_names_in(failure))

    def _bind_doubtful_names(self, query: exp.Expr) -> None:
        """Bind, in place, those of the names that both queries might know which mean the outer one's.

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
        """Whether a name in a subquery would mean something in the outer SELECT."""
        parts = [fold(part.name) for part in column.parts]
        columns = {fold(each.name) for each in self.scope.visible} | self.aliases
        tables = {fold(binding.alias) for binding in self.scope.bindings}
        return not column.is_star and (parts[0] in columns or not tables.isdisjoint(parts[:-1]))

    def _bind_to_outer(self, column: exp.Column) -> None:
        """Replace a name in a subquery by the outer SELECT's column. In a select list it keeps its name."""
        value = self.column([part.name for part in column.parts])
        if isinstance(column.parent, exp.Select) and column.arg_key == "expressions":
            value = exp.Alias(this=value, alias=exp.to_identifier(column.name, quoted=True))
        column.replace(value)

    def _bind_error(self, query: exp.Expr) -> QueryError | None:
        """The error that the engine gives for the subquery as it is bound so far, or None if it is valid."""
        pattern = "{}" if is_membership_test(query) else "EXISTS ({})"
        sql = rowwise.probe(self_contained(query, self.names).query, pattern)
        try:
            self.engine.describe(sql)
        except QueryError as error:
            return error
        return None


def is_random(query: exp.Expr, names: TableScope) -> bool:
    """Whether the query samples rows or calls a random function, itself or through CTEs, views and macros."""
    catalog = names.catalog
    pending = [(query, names)]
    seen: set[object] = set()

    def follow(definition: str | None, scope: TableScope) -> None:
        if definition and (definition, scope.home) not in seen:
            seen.add((definition, scope.home))
            if body := parse_view(definition):
                pending.append((body, scope))

    while pending:
        tree, scope = pending.pop()
        if any(map(rowwise.is_random, tree.walk())):
            return True
        for call in tree.find_all(exp.Anonymous):
            for macro in catalog.stored.macros(fold(call.name)):
                follow(macro.sql, scope)
        for table in outside_tables(tree):
            with suppress(QueryError):  # such as a macro's parameter, or a recursive CTE's own name
                found = scope.find(table)
                if not isinstance(found, Cte):
                    follow(found.definition, TableScope.inside_view(catalog, found))
                elif id(found.node) not in seen:
                    seen.add(id(found.node))
                    pending.append((found.node.this.copy(), found.names))
    return False


def _names_in(error: QueryError | None) -> frozenset[str]:
    """The case-folded names of the tables and columns that an error complains of."""
    return error.names if isinstance(error, BindError) else frozenset()


def _unknown_names(error: QueryError | None) -> frozenset[str]:
    """The case-folded names that an error may be reporting as not found."""
    found_but_misused = isinstance(error, BindError) and error.cause is BindCause.UNGROUPED
    return frozenset() if found_but_misused else _names_in(error)


def _unbound(query: exp.Expr) -> list[exp.Column]:
    return [column for column in query.find_all(exp.Column) if "table" not in column.meta]


def is_membership_test(node: exp.Expr) -> bool:
    """Whether the node is `x IN (subquery)`, or compares x with ANY or ALL of a subquery by = or <>."""
    if isinstance(node, exp.EQ | exp.NEQ) and isinstance(node.expression, exp.Any | exp.All):
        return isinstance(node.expression.this, exp.Query)
    return isinstance(node, exp.In) and bool(node.args.get("query"))
