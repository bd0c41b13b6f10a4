"""Open up joins, views, CTEs and subqueries into one list of tables and one list of conditions."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

from sqlglot import exp

from relsql import limits
from relsql.engines.base import BindError, Engine, Relation
from relsql.errors import QueryError
from relsql.names import fold
from relsql.query.binding.bind import Binder, base_column, tables_of
from relsql.query.binding.scope import Named, Scope, renamed
from relsql.query.binding.table_names import Names
from relsql.query.flattening import clauses
from relsql.query.flattening.from_items import Item, from_item, without_reserved_names
from relsql.query.parsing.parse import TooLarge, Unfactorisable, shown, written


@dataclass(frozen=True)
class Condition:
    value: exp.Expr
    label: str
    optional: int | None = None
    """The table whose LEFT JOIN has this in its ON clause."""


@dataclass(frozen=True)
class FromTable:
    alias: str
    relation: Relation
    optional: bool = False
    obstacle: str | None = None


def flatten(query: exp.Expr, engine: Engine) -> tuple["Flattener", list[Named], Binder]:
    """Open up all that can be. A view whose two-table column turns out to be used is closed again."""
    closed: dict[str, str] = {}
    while True:
        flat = Flattener(engine, closed)
        outputs, binder = flat.select(query, Names(engine.catalog))
        used = [each.value for each in outputs]
        used += [each.value for each in flat.conditions if not is_factorised(each.value)]
        if not (more := {view: why for node in used for view, why in opened_views(node)[-1:]}):
            return flat, outputs, binder
        closed = closed | more


@dataclass
class Flattener:
    engine: Engine
    closed: dict[str, str]
    """The views and subqueries to leave to the engine, by their SQL, and why."""
    sources: list[FromTable] = field(default_factory=list)
    conditions: list[Condition] = field(default_factory=list)

    def select(self, query: exp.Expr, names: Names) -> tuple[list[Named], Binder]:
        """Add the query's tables and conditions. Returns its output columns, and its scope."""
        clauses.check_plain(query)
        names = names.entering(query)
        scope = self._joins(query.args["from_"].this, query.args.get("joins") or [], names)
        outputs, binder = Binder(self.engine, names, scope).select_list(query.expressions)
        if where := query.args.get("where"):
            self._require(where.this, binder)
        clauses.check_order(query, scope, outputs)
        return outputs, binder

    def _require(self, condition: exp.Expr, binder: Binder, optional: int | None = None) -> None:
        for part in _conjuncts(condition):
            self.conditions += [
                Condition(each, shown(part), optional) for each in _conjuncts(binder.bind(part))
            ]

    def _joins(self, first: exp.Expr, joins: Sequence[exp.Join], names: Names) -> Scope:
        """JOIN binds tighter than a comma, so `left` restarts at each comma."""
        flipped = bool(joins) and joins[0].side == "RIGHT"
        earlier, left = Scope(), self._item(first, names, optional=flipped)
        for position, join in enumerate(joins):
            clauses.check_join(join, first=position == 0)
            optional = len(self.sources) - 1 if join.side == "RIGHT" else None
            right = self._right(join, earlier + left, names)
            if join.side == "LEFT":
                optional = len(self.sources) - 1
            if on := join.args.get("on"):
                left += right
                self._require(
                    on, Binder(self.engine, names, earlier.without(_shadowed(earlier, left)) + left), optional
                )
            elif join.method or join.args.get("using"):
                left = self._using(join, left, right, optional)
            elif join.kind:
                left += right
            else:
                earlier, left = earlier + left, right
        return earlier + left

    def _right(self, join: exp.Join, left: Scope, names: Names) -> Scope:
        try:
            return self._item(join.this, names, optional=join.side == "LEFT")
        except BindError as error:
            clauses.check_not_lateral(join.this, left, error)
            raise

    def _using(self, join: exp.Join, left: Scope, right: Scope, optional: int | None) -> Scope:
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

    def _item(self, node: exp.Expr, names: Names, optional: bool = False) -> Scope:
        """One FROM item. The optional side of an outer join is always one table."""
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

    def _columns(self, item: Item, optional: bool) -> list[Named]:
        obstacle = self.closed.get(written(item.body)) if self.closed and item.body else None
        if item.body and optional and clauses.only_joins(item.body):
            obstacle = "it is the optional side of an outer join"
        if item.body is None or optional or obstacle:
            return self._add(FromTable(item.alias, item.whole(self.engine), optional, obstacle))
        tables, conditions = len(self.sources), len(self.conditions)
        try:
            return renamed(self._open(item, item.body), item.headings)
        except TooLarge:
            raise
        except QueryError as error:
            del self.sources[tables:], self.conditions[conditions:]
            return self._add(self._unopened(item, item.body, error))

    def _open(self, item: Item, body: exp.Expr) -> list[Named]:
        """The columns of a subquery that only joins, selects and filters."""
        tables, conditions = len(self.sources), len(self.conditions)
        columns, _ = self.select(body, item.names)
        _check_joinable(self.conditions[conditions:])
        if len(self.sources) == tables + 1:
            self.sources[-1] = replace(self.sources[-1], alias=item.alias)
        return [_exported(column, body) for column in columns]

    def _unopened(self, item: Item, body: exp.Expr, error: QueryError) -> FromTable:
        """What only the engine can read, it may still run. If it cannot, the first message is the clearer."""
        try:
            relation = item.whole(self.engine)
        except QueryError:
            if isinstance(error, Unfactorisable):
                raise
            raise error from None
        reason = error.construct if isinstance(error, Unfactorisable) else "only the engine can read it"
        large = isinstance(error, _Blocked) or (clauses.only_joins(body) and "an aggregate" not in reason)
        return FromTable(item.alias, relation, obstacle=reason if large else None)

    def _add(self, source: FromTable) -> list[Named]:
        if len(self.sources) == limits.TABLES:
            raise TooLarge(
                f"The query joins more than {limits.TABLES} tables. Store a part of it as a table."
            )
        stored = without_reserved_names(source.relation)
        self.sources.append(replace(source, relation=stored))
        return [
            Named(column.name, base_column(len(self.sources) - 1, safe))
            for column, safe in zip(source.relation.columns, stored.columns, strict=True)
        ]


class _Blocked(Unfactorisable):
    """A subquery joins its tables in a way that cannot be factorised."""


def _check_joinable(conditions: Sequence[Condition]) -> None:
    for each in conditions:
        # A two-table column of an inner view is that view's to compute.
        if not is_factorised(each.value) and not opened_views(each.value):
            raise _Blocked(f"{each.label} is no equality between two tables", "")
        if each.optional is not None and sides(each.value) and isinstance(each.value, exp.NullSafeEQ):
            raise _Blocked(f"a LEFT JOIN is on {each.label}", "")
    for table in {each.optional for each in conditions if each.optional is not None}:
        if len(anchors(table, [each for each in conditions if each.optional == table])) > 1:
            raise _Blocked("a LEFT JOIN depends on several tables", "")


def _exported(column: Named, body: exp.Expr) -> Named:
    """A subquery's column as seen from outside, where a literal no longer adapts to its neighbours' types."""
    value = column.value
    if value.is_string or (value.is_int and abs(value.to_py()) < 2**31):
        kind = exp.DType.TEXT if value.is_string else exp.DType.INT
        value = exp.Cast(this=value.copy(), to=exp.DataType(this=kind))
    elif len(tables_of(value)) > 1 and not opened_views(value):
        value = value.copy()
        value.meta["view"] = written(body), f'its column "{column.name}" reads more than one table'
    return Named(column.name, value)


def opened_views(node: exp.Expr) -> list[tuple[str, str]]:
    """The views from which the expression takes a two-table column, each with that reason."""
    return [view for each in node.walk() if (view := each.meta_get("view"))]


def anchors(table: int, on: Sequence[Condition]) -> list[int]:
    """The other tables that a LEFT JOIN's ON clause reads."""
    return sorted({other for each in on for other in tables_of(each.value)} - {table})


def is_factorised(condition: exp.Expr) -> bool:
    return len(tables_of(condition)) <= 1 or sides(condition) is not None


def sides(condition: exp.Expr) -> tuple[exp.Expr, exp.Expr] | None:
    """The two keys, if the condition equates an expression of one table with one of another."""
    if not isinstance(condition, exp.EQ | exp.NullSafeEQ) or isinstance(condition.right, exp.Any | exp.All):
        return None
    left, right = tables_of(condition.left), tables_of(condition.right)
    joins = len(left) == len(right) == 1 and left != right
    return (condition.this, condition.expression) if joins else None


def _conjuncts(condition: exp.Expr) -> Iterator[exp.Expr]:
    pending = [condition]
    while pending:
        node = pending.pop()
        if node.meta_get("view") and not is_factorised(node.unnest()):
            yield node
        elif isinstance(node, exp.Paren):
            pending.append(node.this)
        elif isinstance(node, exp.And):
            pending += [node.expression, node.this]
        else:
            yield node


def _shadowed(outer: Scope, inner: Scope) -> list[Named]:
    names = {fold(column.name) for column in inner.visible} if outer.visible else set()
    return [column for column in outer.visible if fold(column.name) in names]
