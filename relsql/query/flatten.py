"""Open up joins, views, CTEs and subqueries into one list of tables and one list of conditions."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace

from sqlglot import exp

from relsql import limits
from relsql.engines.base import Engine, Relation
from relsql.errors import QueryError
from relsql.query.bind import Binder, base_column, tables_of
from relsql.query.parse import Unfactorisable, parse_view, shown
from relsql.query.scope import Named, Scope, distinct_names, renamed
from relsql.query.tables import Cte, Names, cte_sql, is_named, standalone

_OPEN_CLAUSES = {"expressions", "from_", "joins", "where", "with_", "order"}
_CLAUSE_NAMES = {"group": "GROUP BY", "sample": "USING SAMPLE", "windows": "WINDOW", "laterals": "LATERAL"}
_WRAP = "To cluster its result, which the engine must then compute, write SELECT * FROM (<that query>)."


@dataclass(frozen=True)
class Condition:
    value: exp.Expr
    label: str
    optional: int | None = None
    """The table whose LEFT JOIN has this in its ON clause."""


@dataclass(frozen=True)
class Source:
    alias: str
    relation: Relation
    optional: bool = False
    obstacle: str | None = None


@dataclass
class Flattener:
    engine: Engine
    sources: list[Source] = field(default_factory=list)
    conditions: list[Condition] = field(default_factory=list)

    def select(self, query: exp.Expr, names: Names) -> tuple[list[Named], Binder]:
        """Add the query's tables and conditions. Returns its output columns, and its scope."""
        _check_plain(query)
        names = names.entering(query)
        scope = self._joins(query.args["from_"].this, query.args.get("joins") or [], names)
        outputs, binder = Binder(self.engine, names, scope).select_list(query.expressions)
        if where := query.args.get("where"):
            self._require(where.this, binder)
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
            _check_join(join, first=position == 0)
            optional = len(self.sources) - 1 if join.side == "RIGHT" else None
            right = self._item(join.this, names, optional=join.side == "LEFT")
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
        grouped = isinstance(node, exp.Subquery) and not isinstance(
            node.unnest(), exp.Select | exp.SetOperation
        )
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
        alias = node.alias or (node.name if is_named(node) else "") or _function_name(node)
        columns = self._columns(node, alias, names, optional)
        return Scope.of(alias, renamed(columns, node.alias_column_names))

    def _columns(self, node: exp.Expr, alias: str, names: Names, optional: bool) -> list[Named]:
        plain = not any(
            value for key, value in node.args.items() if key not in ("this", "db", "catalog", "alias")
        )
        found = names.find(node) if isinstance(node, exp.Table) and is_named(node) and plain else None
        body: exp.Expr | None = None
        whole: Callable[[], Relation]
        if isinstance(found, Relation):
            body = parse_view(found.definition) if found.definition else None
            inner, headings = Names(names.catalog, home=found.home), [c.name for c in found.columns]
            whole = lambda: found  # noqa: E731
        elif isinstance(found, Cte):
            body = None if found.recursive or found.node.args.get("materialized") else found.node.this
            inner, headings = found.names, found.node.alias_column_names
            whole = lambda: self._computed(alias, cte_sql(found, names.depth))  # noqa: E731
        else:
            body = node.this if plain and isinstance(node, exp.Subquery) else None
            inner, headings = names, []
            select = exp.Select(expressions=[exp.Star()], from_=exp.From(this=node.copy()))
            whole = lambda: self._computed(alias, standalone(select, names).sql("duckdb", comments=False))  # noqa: E731
        obstacle = None
        if body is not None and not optional:
            columns, obstacle = self._open(body, inner.deeper(names.depth), alias)
            if columns is not None:
                return renamed(columns, headings)
        elif body is not None and body.args.get("joins") and not body.args.get("group"):
            obstacle = "it is the optional side of an outer join"
        return self._add(Source(alias, whole(), optional, obstacle))

    def _open(self, body: exp.Expr, names: Names, alias: str) -> tuple[list[Named] | None, str | None]:
        """The columns of a subquery that only joins, selects and filters. Any other leaves no trace."""
        tables, conditions = len(self.sources), len(self.conditions)
        try:
            columns, _ = self.select(body.unnest(), names)
        except Unfactorisable:
            columns = None
        blocked = [c for c in self.conditions[conditions:] if not is_factorised(c.value)]
        if columns is not None and not blocked:
            if len(self.sources) == tables + 1:
                self.sources[-1] = replace(self.sources[-1], alias=alias)
            return columns, None
        del self.sources[tables:], self.conditions[conditions:]
        return None, f"{blocked[0].label} is no equality between two tables" if blocked else None

    def _computed(self, alias: str, sql: str) -> Relation:
        columns = self.engine.describe(sql)
        unique = distinct_names(column.name for column in columns)
        return Relation(
            alias, f"({sql})", tuple(replace(c, name=n) for c, n in zip(columns, unique, strict=True))
        )

    def _add(self, source: Source) -> list[Named]:
        if len(self.sources) == limits.TABLES:
            raise QueryError(
                f"The query joins more than {limits.TABLES} tables. Store a part of it as a table."
            )
        self.sources.append(source)
        return [Named(c.name, base_column(len(self.sources) - 1, c)) for c in source.relation.columns]


def is_factorised(condition: exp.Expr) -> bool:
    return len(tables_of(condition)) <= 1 or sides(condition) is not None


def sides(condition: exp.Expr) -> tuple[exp.Expr, exp.Expr] | None:
    """The two keys, if the condition equates an expression of one table with one of another."""
    if not isinstance(condition, exp.EQ | exp.NullSafeEQ):
        return None
    left, right = tables_of(condition.left), tables_of(condition.right)
    joins = len(left) == len(right) == 1 and left != right
    return (condition.this, condition.expression) if joins else None


def _conjuncts(condition: exp.Expr) -> Iterator[exp.Expr]:
    pending = [condition]
    while pending:
        node = pending.pop()
        if isinstance(node, exp.Paren):
            pending.append(node.this)
        elif isinstance(node, exp.And):
            pending += [node.expression, node.this]
        else:
            yield node


def _shadowed(outer: Scope, inner: Scope) -> list[Named]:
    names = {column.name.lower() for column in inner.visible} if outer.visible else set()
    return [column for column in outer.visible if column.name.lower() in names]


def _function_name(node: exp.Expr) -> str:
    """An unaliased table function goes by its own name."""
    return shown(node).partition("(")[0].strip() or "subquery"


def _check_plain(query: exp.Expr) -> None:
    if not isinstance(query, exp.Select):
        raise Unfactorisable(f"it is a {query.key.upper()}, not a plain SELECT", _WRAP)
    for clause, value in query.args.items():
        if value and clause not in _OPEN_CLAUSES:
            raise Unfactorisable(f"it has {_CLAUSE_NAMES.get(clause, clause.upper())}", _WRAP)
    if not query.args.get("from_"):
        raise Unfactorisable("it has no FROM clause", "Name the tables to cluster.")


def _check_join(join: exp.Join, first: bool) -> None:
    words = " ".join(filter(None, (join.method, join.side, join.kind, "JOIN")))
    if isinstance(join.this, exp.Lateral | exp.Unnest):
        raise Unfactorisable(
            f"{shown(join.this)} is a LATERAL join",
            "Put it in a subquery together with the table that it reads.",
        )
    if join.kind in ("SEMI", "ANTI"):
        raise Unfactorisable(f"it has a {words}", "Write it as a filter: WHERE key [NOT] IN (SELECT ...).")
    if join.side == "FULL" or (join.side == "RIGHT" and not first):
        raise Unfactorisable(
            f"it has a {words}",
            "Reorder it as a LEFT JOIN, or put it in a subquery for the engine to compute.",
        )
    if join.method not in ("", "NATURAL") or join.kind not in ("", "INNER", "OUTER", "CROSS"):
        raise Unfactorisable(f"it has a {words}", "Put that join in a subquery for the engine to compute.")
