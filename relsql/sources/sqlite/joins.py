"""Take a SQLite view apart into its tables, conditions and output columns, by SQLite's rules for names."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field

import sqlglot
from sqlglot import TokenType, exp

from relsql.names import fold
from relsql.sources.sqlite.schema import Schema

# Syntax that sqlglot writes back for SQLite as it was read. It would change a cast's type, for example.
_PRESERVED = (
    *(exp.Select, exp.From, exp.Join, exp.Where, exp.Table, exp.TableAlias, exp.Alias, exp.Column, exp.Star),
    *(exp.Identifier, exp.Literal, exp.Null, exp.Boolean, exp.Paren),
    *(exp.And, exp.Or, exp.Not, exp.Is, exp.In, exp.NullSafeEQ, exp.NullSafeNEQ),
    *(exp.EQ, exp.NEQ, exp.LT, exp.LTE, exp.GT, exp.GTE, exp.Between, exp.Add, exp.Sub, exp.Mul, exp.Neg),
)
# `x NOT IN (1)` is written back as `NOT x IN (1)`, which means the same only directly inside one of these.
_AROUND_NOT = (exp.Select, exp.Join, exp.Where, exp.Alias, exp.Paren, exp.And, exp.Or, exp.Not)

Columns = list[tuple[str, exp.Expr]]
"""Column names, each with its value."""


class NotInlinable(Exception):
    """A view cannot be split by table with certainty, so SQLite must compute it in full."""


@dataclass(eq=False)
class Member:
    """One table of a view's join. It may also be a view that is not taken apart."""

    table: str
    alias: str
    declared: dict[str, str]
    """Each column's declared type."""
    on: list[exp.Expr] | None = None
    """The conditions of its outer join, if it is the side that may have no matching row."""


@dataclass
class ViewJoin:
    """A view as a flat join. Each column in an expression has its member's index as `meta["member"]`."""

    members: list[Member] = field(default_factory=list)
    where: list[exp.Expr] = field(default_factory=list)
    outputs: list[exp.Expr] = field(default_factory=list)


def members_of(node: exp.Expr) -> set[int]:
    """The indices of the members that an expression reads."""
    return {column.meta["member"] for column in node.find_all(exp.Column)}


def view_join(schema: Schema, view: str) -> ViewJoin:
    """Take a view apart, together with the joins in the views that it reads. Raises `NotInlinable`."""
    select, join = _parse(schema.views[fold(view)]), ViewJoin()
    items, joins = [select.args["from_"].this], select.args.get("joins") or []
    items += [each.this for each in joins]
    optional = [False, *(each.side == "LEFT" for each in joins)]
    if joins and joins[0].side == "RIGHT":
        optional[0] = True
    if any(each.side not in ("", "LEFT") for each in joins[optional[0] :]):
        raise NotInlinable

    # The optional side of a RIGHT JOIN is added second, which makes it a LEFT JOIN.
    order = [1, 0, *range(2, len(items))] if optional[0] else range(len(items))
    columns, outer_conditions = {}, {}
    for index in order:
        columns[index] = _add_item(join, schema, items[index], optional[index])
        outer_conditions[index] = join.members[-1].on if optional[index] else None
    scope = _Scope([(fold(item.alias_or_name), columns[index]) for index, item in enumerate(items)])
    equalities = [scope.add(each, columns[index]) for index, each in enumerate(joins, 1)]
    for index, each in enumerate(joins, 1):
        conditions = equalities[index - 1] + scope.conjuncts(each.args.get("on"))
        outer = outer_conditions[0 if each.side == "RIGHT" else index]
        (join.where if outer is None else outer).extend(conditions)
    if where := select.args.get("where"):
        join.where += scope.conjuncts(where.this)
    join.outputs = [value for item in select.expressions for value in scope.selected(item)]
    if len(join.outputs) != len(schema.columns(view)):
        raise NotInlinable
    return join


def _parse(ddl: str) -> exp.Select:
    """Parse the SELECT of a CREATE VIEW, provided that its parts can be written back unchanged."""
    try:
        select = sqlglot.parse_one(ddl, "sqlite").expression
        pluses = sum(token.token_type is TokenType.PLUS for token in sqlglot.tokenize(ddl, "sqlite"))
    except (sqlglot.errors.SqlglotError, RecursionError):
        raise NotInlinable from None
    if not isinstance(select, exp.Select) or not select.args.get("from_"):
        raise NotInlinable
    for node in select.walk():
        misplaced_not = isinstance(node, exp.Not) and not isinstance(node.parent, _AROUND_NOT)
        in_table = isinstance(node, exp.In) and node.args.get("field")
        # sqlglot and SQLite group `a = b IN (1)` differently.
        chained = isinstance(node, exp.Predicate) and isinstance(node.parent, exp.Predicate)
        if type(node) not in _PRESERVED or misplaced_not or in_table or chained:
            raise NotInlinable
    # sqlglot drops a unary plus, which in SQLite changes how its operand is compared.
    if pluses != len(list(select.find_all(exp.Add))):
        raise NotInlinable
    return select


def _add_item(join: ViewJoin, schema: Schema, item: exp.Expr, optional: bool) -> Columns:
    """Add a table to the join, or else the members and conditions of a view, and return its columns."""
    if fold(item.name) not in schema.names or item.args.get("joins"):
        raise NotInlinable
    declared, first = schema.columns(item.name), len(join.members)
    inner = None
    if fold(item.name) in schema.views and not optional:
        with suppress(NotInlinable):
            inner = view_join(schema, item.name)
    if inner and len(inner.members) > 1:
        on = [each for member in inner.members for each in member.on or ()]
        for node in (*inner.where, *inner.outputs, *on):
            for column in node.find_all(exp.Column):
                column.meta["member"] += first
        join.members += inner.members
        join.where += inner.where
        return list(zip(declared, inner.outputs, strict=True))
    table = schema.names[fold(item.name)]
    join.members.append(Member(table, item.alias_or_name, declared, [] if optional else None))
    columns = [exp.column(exp.to_identifier(name, quoted=True)) for name in declared]
    for column in columns:
        column.meta["member"] = first
    return list(zip(declared, columns, strict=True))


class _Scope:
    """The names that a SELECT can use. Every expression that it returns is a new copy."""

    def __init__(self, items: list[tuple[str, Columns]]) -> None:
        """`items` are the FROM items' case-folded aliases and columns. All but the first must be `add`ed."""
        self._items = items
        self._visible = list(items[0][1])

    def add(self, join: exp.Join, right: Columns) -> list[exp.Expr]:
        """Make a joined item's columns visible, and return the equalities of its USING or NATURAL."""
        shared = [fold(node.name) for node in join.args.get("using") or ()]
        if join.method:
            known = {fold(name) for name, _ in self._visible}
            shared = [fold(name) for name, _ in right if fold(name) in known]
        equalities: list[exp.Expr] = [
            exp.EQ(this=_named(self._visible, name), expression=_named(right, name)) for name in shared
        ]
        if join.side == "RIGHT":
            self._visible = [
                (name, _named(right, name) if fold(name) in shared else value)
                for name, value in self._visible
            ]
        self._visible += [(name, value) for name, value in right if fold(name) not in shared]
        return equalities

    def conjuncts(self, condition: exp.Expr | None) -> list[exp.Expr]:
        """Resolve a condition, and split it at its ANDs."""
        return list(_conjuncts(self._resolved(condition))) if condition else []

    def selected(self, item: exp.Expr) -> list[exp.Expr]:
        """The values of one select-list item, which are several if it is a star."""
        if item.is_star:
            return [value.copy() for _, value in self._under(item.text("table"))]
        return [self._resolved(item.unalias())]

    def _resolved(self, node: exp.Expr) -> exp.Expr:
        return node.transform(
            lambda each: _named(self._under(each.table), each.name) if isinstance(each, exp.Column) else each
        )

    def _under(self, alias: str) -> Columns:
        if not alias:
            return self._visible
        return [column for name, columns in self._items if name == fold(alias) for column in columns]


def _named(columns: Columns, name: str) -> exp.Expr:
    """A copy of the value of the one column that has this name."""
    found = [value for each, value in columns if fold(each) == fold(name)]
    if len(found) != 1:
        raise NotInlinable
    return found[0].copy() if isinstance(found[0], exp.Column) else exp.paren(found[0])


def _conjuncts(condition: exp.Expr) -> Iterator[exp.Expr]:
    condition = condition.unnest()
    if isinstance(condition, exp.And):
        yield from _conjuncts(condition.this)
        yield from _conjuncts(condition.expression)
    else:
        yield condition
