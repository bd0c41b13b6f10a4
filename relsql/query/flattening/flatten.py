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
from relsql.query.flattening.engine_joins import EngineJoin, FromClause, MergedTable
from relsql.query.flattening.from_items import FromItem, from_item, without_reserved_names
from relsql.query.parsing.parse import TooLarge, Unfactorisable, Unreadable, shown
from relsql.query.spec import Materialised

_UNREADABLE = "only the engine can read it"
_INTEGER_LIMIT = 2**31  # DuckDB gives a smaller literal the type INTEGER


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
    materialised: Materialised | None = None
    body: exp.Expr | None = None
    """The query that the engine enumerates to materialise the table, if sqlglot can read it."""
    names: TableScope | None = None
    """The tables and CTEs that `body` can refer to."""
    merged: MergedTable | None = None
    """Set if the table stands for several items of a FROM clause."""


class _NeedsEngine(Unfactorisable):
    """The join at `position` of a FROM clause cannot be factorised."""

    def __init__(self, position: int, construct: str) -> None:
        super().__init__(construct)
        self.position = position


@dataclass
class Flattener:
    """Collects the base tables and the conditions of a query and of all that is inlined into it."""

    engine: Engine
    not_inlined: str | None = None
    """The alias of a view or subquery that must stay one table."""
    inlined_joins: list[str] = field(default_factory=list)
    """The aliases of the views and subqueries that were replaced by a join."""
    sources: list[FromTable] = field(default_factory=list)
    conditions: list[Condition] = field(default_factory=list)

    def select(self, query: exp.Expr, names: TableScope) -> tuple[list[NamedExpression], Binder]:
        """Add the query's tables and conditions. Returns its output columns and a binder for its scope."""
        clauses.check_plain(query)
        outputs, binder = self.from_clause(query, names).select_list(query.expressions)
        self.where_clause(query, binder)
        clauses.check_order(query, binder, outputs)
        return outputs, binder

    def from_clause(self, query: exp.Expr, names: TableScope) -> Binder:
        """Add the tables and conditions of the query's FROM clause. Returns a binder for their columns."""
        names = names.entering(query)
        scope = self._joins(query.args["from_"].this, query.args.get("joins") or [], names)
        return Binder(self.engine, names, scope)

    def where_clause(self, query: exp.Expr, binder: Binder) -> None:
        if where := query.args.get("where"):
            self._add_conditions(where.this, binder)

    def as_one_table(self, item: FromItem, error: QueryError) -> tuple[list[NamedExpression], Binder]:
        """Add a whole query, which could not be flattened because of `error`, for the engine to compute."""
        if item.body is None:
            materialised = Materialised(_UNREADABLE, must_fit=True)
            table = FromTable(item.alias, item.as_relation(self.engine), materialised=materialised)
        else:
            table = self._materialised(item, item.body, error)
        columns = self._add_table(table)
        return columns, Binder(self.engine, item.names, Scope.of(item.alias, columns))

    def _add_conditions(self, condition: exp.Expr, binder: Binder, optional: int | None = None) -> None:
        """Bind a WHERE or ON clause, and add each of its conjuncts as a condition."""
        for part in _conjuncts(condition):
            self.conditions += [
                Condition(each, shown(part), optional) for each in _conjuncts(binder.bind(part))
            ]

    def _joins(self, first: exp.Expr, joins: Sequence[exp.Join], names: TableScope) -> Scope:
        """Add the items and join conditions of a FROM clause, and return the scope that they make.

        At a join that cannot be factorised, flattening starts again with its items grouped for the engine.
        """
        clause = FromClause(self.engine, names, first, tuple(joins))
        while True:
            mark = self._mark()
            try:
                return self._from_clause(clause)
            except _NeedsEngine as need:
                self._roll_back(mark)
                clause = clause.with_engine_join(need.position, need.construct)

    def _from_clause(self, clause: FromClause) -> Scope:
        """Add the clause's items from left to right.

        JOIN binds tighter than a comma, so `left` holds the items since the last comma and `earlier` those
        before.
        """
        earlier, left = Scope(), Scope()
        grouped: dict[int, Scope] = {}
        for position, join in enumerate(clause.joins_from_start()):
            if position in grouped:  # the engine has already joined this item to an earlier one
                right = grouped[position]
                earlier, left = (earlier + left, right) if clauses.is_comma(join) else (earlier, left + right)
                continue
            if position and not clauses.has_factorisable_kind(join, first=position == 1):
                raise _NeedsEngine(position, f"it has {clauses.join_words(join)}")
            optional = len(self.sources) - 1 if join.side == "RIGHT" else None
            if group := clause.group_from(position):
                grouped |= self._add_group(clause, group)
                right = grouped[position]
            else:
                right = self._joined_item(clause, position, earlier + left)
            if join.side == "LEFT":
                optional = len(self.sources) - 1
            if on := join.args.get("on"):
                left += right
                scope = earlier.without(_shadowed(earlier, left)) + left
                self._add_conditions(on, Binder(self.engine, clause.names, scope), optional)
            elif join.method or join.args.get("using"):
                left = self._using(join, left, right, optional)
            elif join.kind:
                left += right
            else:
                earlier, left = earlier + left, right
            if optional is not None:
                self._check_outer_join(position, join, optional)
        return earlier + left

    def _joined_item(self, clause: FromClause, position: int, left: Scope) -> Scope:
        """Add the item at `position` of the clause, whose earlier items are in the scope `left`."""
        node, optional = clause.item(position), clause.is_optional(position)
        if position and clauses.is_explicitly_lateral(node):
            raise _NeedsEngine(position, "it has a LATERAL join")
        if optional and (node.args.get("joins") or (clauses.is_bracketed_join(node) and not node.alias)):
            raise _NeedsEngine(max(position, 1), "the optional side of an outer join is itself a join")
        try:
            return self._item(node, clause.names, optional)
        except BindError as error:
            if clauses.reads_left(node, left, error):
                raise _NeedsEngine(position, "it has a LATERAL join") from None
            raise

    def _check_outer_join(self, position: int, join: exp.Join, optional: int) -> None:
        """Raise `_NeedsEngine` unless ON has only equal keys with one other table, and filters on either."""
        on = [each for each in self.conditions if each.optional == optional]
        words = clauses.join_words(join)
        if len(anchors(optional, on)) > 1:
            raise _NeedsEngine(position, f"{words} depends on several tables")
        for each in on:
            is_key = isinstance(each.value, exp.EQ) and join_keys(each.value)
            if len(tables_of(each.value)) > 1 and not is_key:
                raise _NeedsEngine(position, f"{words} is on {each.label}")

    def _add_group(self, clause: FromClause, group: EngineJoin) -> dict[int, Scope]:
        """Add some of the clause's items as one table. Returns the scope that each of them contributes."""
        table = clause.as_table(group)
        materialised = Materialised(group.reason, is_join=True, must_fit=True)
        source = FromTable(
            table.relation.name,
            table.relation,
            materialised=materialised,
            body=table.enumerated,
            names=clause.names,
            merged=table,
        )
        return table.scopes([column.value for column in self._add_table(source)])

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
        if nested := node.args.get("joins"):
            bare = node.copy()
            bare.set("joins", None)
            return self._joins(bare, nested, names)
        if clauses.is_bracketed_join(node) and not node.alias:
            return self._item(node.this, names)
        item = from_item(node, names)
        return Scope.of(item.alias, renamed(self._columns(item, optional), node.alias_column_names))

    def _columns(self, item: FromItem, optional: bool) -> list[NamedExpression]:
        """Inline the item if that is possible, or else add it as one table. Returns its columns."""
        if item.body is None:
            return self._add_table(FromTable(item.alias, item.as_relation(self.engine), optional))
        if optional or item.alias == self.not_inlined:
            reason = "it is the optional side of an outer join" if optional else "--per or by names it"
            table = self._materialised(item, item.body, Unfactorisable(reason))
            return self._add_table(replace(table, optional=optional))
        mark = self._mark()
        try:
            return renamed(self._inline(item, item.body), item.column_aliases)
        except TooLarge:
            raise
        except QueryError as error:
            self._roll_back(mark)
            return self._add_table(self._materialised(item, item.body, error))

    def _inline(self, item: FromItem, body: exp.Expr) -> list[NamedExpression]:
        """Add the tables and conditions of a subquery's `body`, and return its output columns."""
        tables = len(self.sources)
        columns, _ = self.select(body, item.names)
        if len(self.sources) == tables + 1 and not self.sources[-1].merged:
            self.sources[-1] = replace(self.sources[-1], alias=item.alias)
        else:
            self.inlined_joins.append(item.alias)
        return [_exported(column) for column in columns]

    def _materialised(self, item: FromItem, body: exp.Expr, error: QueryError) -> FromTable:
        """Treat a view or subquery whose inlining failed with `error` as one table for the engine to compute.

        If the engine rejects it too, the query is invalid. `error` is then raised as the clearer message,
        unless it only says that the item cannot be factorised.
        """
        try:
            relation = item.as_relation(self.engine)
        except QueryError as rejection:
            if isinstance(error, Unfactorisable) or isinstance(rejection, Unreadable):
                raise
            raise error from None
        reason = error.construct if isinstance(error, Unfactorisable) else _UNREADABLE
        must_fit = clauses.only_joins(body) and "an aggregate" not in reason
        materialised = Materialised(reason, must_fit=must_fit)
        return FromTable(item.alias, relation, materialised=materialised, body=body, names=item.names)

    def _mark(self) -> tuple[int, int]:
        return len(self.sources), len(self.conditions)

    def _roll_back(self, mark: tuple[int, int]) -> None:
        """Forget the tables and conditions that were added since `mark` was taken."""
        del self.sources[mark[0] :], self.conditions[mark[1] :]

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


def _exported(column: NamedExpression) -> NamedExpression:
    """An inlined subquery's column as the outer query sees it.

    A literal gets a fixed type, since outside its subquery it no longer adapts to the values it meets.
    """
    value = column.value
    if value.is_string or (value.is_int and abs(value.to_py()) < _INTEGER_LIMIT):
        kind = exp.DType.TEXT if value.is_string else exp.DType.INT
        value = exp.Cast(this=value.copy(), to=exp.DataType(this=kind))
    return NamedExpression(column.name, value)


def anchors(table: int, on: Sequence[Condition]) -> list[int]:
    """The tables other than `table`, the optional one, that a LEFT JOIN's ON clause reads."""
    return sorted({other for each in on for other in tables_of(each.value)} - {table})


def join_keys(condition: exp.Expr) -> tuple[exp.Expr, exp.Expr] | None:
    """The two keys, if the condition equates an expression of one table with one of another."""
    if not isinstance(condition, exp.EQ | exp.NullSafeEQ) or isinstance(condition.right, exp.Any | exp.All):
        return None
    left, right = tables_of(condition.left), tables_of(condition.right)
    joins = len(left) == len(right) == 1 and left != right
    return (condition.this, condition.expression) if joins else None


def _conjuncts(condition: exp.Expr) -> Iterator[exp.Expr]:
    """Split a condition at its ANDs."""
    pending = [condition]
    while pending:
        node = pending.pop()
        if isinstance(node, exp.Paren):
            pending.append(node.this)
        elif isinstance(node, exp.And):
            pending += [node.expression, node.this]
        else:
            yield node


def _shadowed(outer: Scope, inner: Scope) -> list[NamedExpression]:
    """The columns of `outer` that are hidden by a column of the same name in `inner`."""
    names = {fold(column.name) for column in inner.visible} if outer.visible else set()
    return [column for column in outer.visible if fold(column.name) in names]
