"""Inline joins, views, CTEs and subqueries, leaving one list of tables and one list of conditions."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

from sqlglot import exp

from relsql import limits
from relsql.engines.base import BindError, Engine, Relation
from relsql.errors import QueryError
from relsql.names import fold
from relsql.query.binding.bind import Binder, base_column, tables_of
from relsql.query.binding.scope import NamedExpression, Scope, renamed
from relsql.query.binding.table_names import TableScope
from relsql.query.flattening import clauses
from relsql.query.flattening.from_items import FromItem, from_item, without_reserved_names
from relsql.query.parsing.parse import TooLarge, Unfactorisable, shown, to_sql


@dataclass(frozen=True)
class Condition:
    """One conjunct of a WHERE, ON or USING clause, bound to base tables. `label` names it in messages."""

    value: exp.Expr
    label: str
    optional: int | None = None
    """If the condition belongs to a LEFT JOIN, the index of that join's optional table."""


@dataclass(frozen=True)
class FromTable:
    """A base table of the flattened query: a stored table, or a view or subquery that was not inlined."""

    alias: str
    relation: Relation
    optional: bool = False
    """Whether the table is the side of an outer join that may have no matching row."""
    obstacle: str | None = None
    """If this is a view or subquery whose join must be materialised, why it could not be inlined."""


def flatten(query: exp.Expr, engine: Engine) -> tuple["Flattener", list[NamedExpression], Binder]:
    """Flatten a query. Returns its tables and conditions, its output columns, and a binder for its scope.

    Every view is inlined at first. If the query turns out to use a view's column that reads several tables,
    which cannot be factorised, flattening starts again with that view left for the engine to compute.
    """
    not_inlined: dict[str, str] = {}
    while True:
        flat = Flattener(engine, not_inlined)
        outputs, binder = flat.select(query, TableScope(engine.catalog))
        used = [each.value for each in outputs]
        used += [each.value for each in flat.conditions if not is_factorised(each.value)]
        # Give up one view for each expression, the last found, since that may be enough.
        more = {view: why for node in used for view, why in multi_table_views(node)[-1:]}
        if not more:
            return flat, outputs, binder
        not_inlined = not_inlined | more


@dataclass
class Flattener:
    """Collects the base tables and the conditions of a query and of all that is inlined into it."""

    engine: Engine
    not_inlined: dict[str, str]
    """The SQL of each view or subquery that must be left for the engine to compute, with the reason."""
    sources: list[FromTable] = field(default_factory=list)
    conditions: list[Condition] = field(default_factory=list)

    def select(self, query: exp.Expr, names: TableScope) -> tuple[list[NamedExpression], Binder]:
        """Add the query's tables and conditions. Returns its output columns and a binder for its scope."""
        clauses.check_plain(query)
        names = names.entering(query)
        scope = self._joins(query.args["from_"].this, query.args.get("joins") or [], names)
        outputs, binder = Binder(self.engine, names, scope).select_list(query.expressions)
        if where := query.args.get("where"):
            self._add_conditions(where.this, binder)
        clauses.check_order(query, scope, outputs)
        return outputs, binder

    def _add_conditions(self, condition: exp.Expr, binder: Binder, optional: int | None = None) -> None:
        """Bind a WHERE or ON clause, and add each of its conjuncts as a condition."""
        for part in _conjuncts(condition):
            self.conditions += [
                Condition(each, shown(part), optional) for each in _conjuncts(binder.bind(part))
            ]

    def _joins(self, first: exp.Expr, joins: Sequence[exp.Join], names: TableScope) -> Scope:
        """Add the items and join conditions of a FROM clause, and return the scope that they make.

        JOIN binds tighter than a comma, so `left` holds the items since the last comma and `earlier` those
        before.
        """
        starts_with_right_join = bool(joins) and joins[0].side == "RIGHT"
        earlier, left = Scope(), self._item(first, names, optional=starts_with_right_join)
        for position, join in enumerate(joins):
            clauses.check_join(join, first=position == 0)
            optional = len(self.sources) - 1 if join.side == "RIGHT" else None
            right = self._right_item(join, earlier + left, names)
            if join.side == "LEFT":
                optional = len(self.sources) - 1
            if on := join.args.get("on"):
                left += right
                scope = earlier.without(_shadowed(earlier, left)) + left
                self._add_conditions(on, Binder(self.engine, names, scope), optional)
            elif join.method or join.args.get("using"):
                left = self._using(join, left, right, optional)
            elif join.kind:
                left += right
            else:
                earlier, left = earlier + left, right
        return earlier + left

    def _right_item(self, join: exp.Join, left: Scope, names: TableScope) -> Scope:
        """Add the FROM item on the right of a join, refusing one that reads the items in `left`."""
        try:
            return self._item(join.this, names, optional=join.side == "LEFT")
        except BindError as error:
            clauses.check_not_lateral(join.this, left, error)
            raise

    def _using(self, join: exp.Join, left: Scope, right: Scope, optional: int | None) -> Scope:
        """Add the equalities of a USING or NATURAL join. The scope returned has each shared name once."""
        shared = [node.name for node in join.args.get("using") or ()]
        if join.method:
            shared = [column.name for column in right.visible if left.column(column.name)]
        if not shared:
            raise QueryError(f"{shown(join)} finds no shared column. Use ON, or CROSS JOIN.")
        for name in shared:
            ours, theirs = left.column(name), right.column(name)
            if not ours or not theirs:
                raise QueryError(f"In {shown(join)}: {(right if ours else left).unknown([name])}")
            equality = exp.EQ(this=exp.paren(ours.value), expression=exp.paren(theirs.value))
            self.conditions.append(Condition(equality, f"USING ({name})", optional))
            right = right.without([theirs])
            if join.side == "RIGHT":
                left = replace(left, visible=tuple(theirs if c is ours else c for c in left.visible))
        return left + right

    def _item(self, node: exp.Expr, names: TableScope, optional: bool = False) -> Scope:
        """Add one FROM item and return its scope. The optional side of an outer join is never inlined."""
        nested = node.args.get("joins")
        grouped = clauses.is_bracketed_join(node)
        if optional and (nested or (grouped and not node.alias)):
            raise Unfactorisable(
                f"the optional side of an outer join is itself a join, {shown(node)}",
                "Write it as a chain of LEFT JOINs, or as a subquery with an alias.",
            )
        if nested:
            bare = node.copy()
            bare.set("joins", None)
            return self._joins(bare, nested, names)
        if grouped and not node.alias:
            return self._item(node.this, names)
        item = from_item(node, names)
        return Scope.of(item.alias, renamed(self._columns(item, optional), node.alias_column_names))

    def _columns(self, item: FromItem, optional: bool) -> list[NamedExpression]:
        """Inline the item if that is possible, or else add it as one table. Returns its columns."""
        obstacle = self.not_inlined.get(to_sql(item.body)) if self.not_inlined and item.body else None
        if item.body and optional and clauses.only_joins(item.body):
            obstacle = "it is the optional side of an outer join"
        if item.body is None or optional or obstacle:
            return self._add_table(FromTable(item.alias, item.as_relation(self.engine), optional, obstacle))
        tables, conditions = len(self.sources), len(self.conditions)
        try:
            return renamed(self._inline(item, item.body), item.column_aliases)
        except TooLarge:
            raise
        except QueryError as error:
            del self.sources[tables:], self.conditions[conditions:]
            return self._add_table(self._as_one_table(item, item.body, error))

    def _inline(self, item: FromItem, body: exp.Expr) -> list[NamedExpression]:
        """Add the tables and conditions of a subquery's `body`, and return its output columns."""
        tables, conditions = len(self.sources), len(self.conditions)
        columns, _ = self.select(body, item.names)
        _check_joinable(self.conditions[conditions:])
        if len(self.sources) == tables + 1:
            self.sources[-1] = replace(self.sources[-1], alias=item.alias)
        return [_exported(column, body) for column in columns]

    def _as_one_table(self, item: FromItem, body: exp.Expr, error: QueryError) -> FromTable:
        """Treat a view or subquery whose inlining failed with `error` as one table for the engine to compute.

        If the engine rejects it too, the query is invalid. `error` is then raised as the clearer message,
        unless it only says that the item cannot be factorised.
        """
        try:
            relation = item.as_relation(self.engine)
        except QueryError:
            if isinstance(error, Unfactorisable):
                raise
            raise error from None
        reason = error.construct if isinstance(error, Unfactorisable) else "only the engine can read it"
        large = isinstance(error, _UnfactorisableJoin) or (
            clauses.only_joins(body) and "an aggregate" not in reason
        )
        return FromTable(item.alias, relation, obstacle=reason if large else None)

    def _add_table(self, source: FromTable) -> list[NamedExpression]:
        """Add a base table, and return its columns as bound expressions."""
        if len(self.sources) == limits.TABLES:
            raise TooLarge(
                f"The query joins more than {limits.TABLES} tables. Store a part of it as a table."
            )
        stored = without_reserved_names(source.relation)
        self.sources.append(replace(source, relation=stored))
        return [
            NamedExpression(column.name, base_column(len(self.sources) - 1, safe))
            for column, safe in zip(source.relation.columns, stored.columns, strict=True)
        ]


class _UnfactorisableJoin(Unfactorisable):
    """A subquery joins its tables in a way that cannot be factorised."""


def _check_joinable(conditions: Sequence[Condition]) -> None:
    """Raise `_UnfactorisableJoin` if the conditions of an inlined subquery cannot be factorised."""
    for each in conditions:
        # A condition on an inner view's multi-table column is cured by not inlining that inner view.
        if not is_factorised(each.value) and not multi_table_views(each.value):
            raise _UnfactorisableJoin(f"{each.label} is no equality between two tables", "")
        if each.optional is not None and join_keys(each.value) and isinstance(each.value, exp.NullSafeEQ):
            raise _UnfactorisableJoin(f"a LEFT JOIN is on {each.label}", "")
    for table in {each.optional for each in conditions if each.optional is not None}:
        if len(anchors(table, [each for each in conditions if each.optional == table])) > 1:
            raise _UnfactorisableJoin("a LEFT JOIN depends on several tables", "")


def _exported(column: NamedExpression, body: exp.Expr) -> NamedExpression:
    """An inlined subquery's column as the outer query sees it.

    A literal gets a fixed type, since outside its subquery it no longer adapts to the values it meets. A
    column that reads several tables is marked with its view, for `multi_table_views` to find.
    """
    value = column.value
    if value.is_string or (value.is_int and abs(value.to_py()) < 2**31):
        kind = exp.DType.TEXT if value.is_string else exp.DType.INT
        value = exp.Cast(this=value.copy(), to=exp.DataType(this=kind))
    elif len(tables_of(value)) > 1 and not multi_table_views(value):
        value = value.copy()
        value.meta["view"] = to_sql(body), f'its column "{column.name}" reads more than one table'
    return NamedExpression(column.name, value)


def multi_table_views(node: exp.Expr) -> list[tuple[str, str]]:
    """The inlined views from which the expression takes a column that reads several tables.

    Each is given as its SQL and a reason for not inlining it.
    """
    return [view for each in node.walk() if (view := each.meta.get("view"))]


def anchors(table: int, on: Sequence[Condition]) -> list[int]:
    """The tables other than `table`, the optional one, that a LEFT JOIN's ON clause reads."""
    return sorted({other for each in on for other in tables_of(each.value)} - {table})


def is_factorised(condition: exp.Expr) -> bool:
    """Whether the condition is a filter on at most one table, or an equality between two tables."""
    return len(tables_of(condition)) <= 1 or join_keys(condition) is not None


def join_keys(condition: exp.Expr) -> tuple[exp.Expr, exp.Expr] | None:
    """The two keys, if the condition equates an expression of one table with one of another."""
    if not isinstance(condition, exp.EQ | exp.NullSafeEQ) or isinstance(condition.right, exp.Any | exp.All):
        return None
    left, right = tables_of(condition.left), tables_of(condition.right)
    joins = len(left) == len(right) == 1 and left != right
    return (condition.this, condition.expression) if joins else None


def _conjuncts(condition: exp.Expr) -> Iterator[exp.Expr]:
    """Split a condition at its ANDs. A view's multi-table column stays whole, so as to keep its mark."""
    pending = [condition]
    while pending:
        node = pending.pop()
        if node.meta.get("view") and not is_factorised(node.unnest()):
            yield node
        elif isinstance(node, exp.Paren):
            pending.append(node.this)
        elif isinstance(node, exp.And):
            pending += [node.expression, node.this]
        else:
            yield node


def _shadowed(outer: Scope, inner: Scope) -> list[NamedExpression]:
    """The columns of `outer` that are hidden by a column of the same name in `inner`."""
    names = {fold(column.name) for column in inner.visible} if outer.visible else set()
    return [column for column in outer.visible if fold(column.name) in names]
