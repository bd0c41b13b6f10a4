"""Read a GROUP BY over a join as a grouped SumProd query, so that the join need not be enumerated."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

from sqlglot import exp

from relsql.engines.base import BindError, Engine
from relsql.errors import QueryError
from relsql.names import fold
from relsql.query.aggregates import comparable_feature, is_carried, read_aggregate
from relsql.query.binding.bind import Binder, is_loop_variable, tables_of
from relsql.query.binding.scope import NamedExpression
from relsql.query.parsing.parse import Unfactorisable, shown, to_sql, unbracketed
from relsql.query.spec import GROUPS, Aggregate, Feature, Grouping, Query
from relsql.query.terms import TermBuilder

_CLAUSES = {"expressions", "from_", "joins", "where", "with_", "group", "having", "distinct"}
_LATER_CLAUSES = ("qualify", "windows", "order", "limit", "offset")  # these read only the groups


def row_wise_outputs(select: exp.Expr, binder: Binder) -> tuple[list[NamedExpression | None], Binder]:
    """Each output column that is an expression of one join row, bound, and None for each other one.

    Also returns a binder that knows the aliases of the former.
    """
    outputs: list[NamedExpression | None] = []
    aliases: dict[str, exp.Expr] = {}
    for item in select.expressions:
        try:
            columns, _ = replace(binder, aliases=aliases).select_list([item])
        except QueryError:
            if item.is_star or item.find(exp.Columns):
                raise
            outputs.append(None)
            continue
        outputs += columns
        if isinstance(item, exp.Alias):
            aliases[fold(item.alias)] = columns[0].value
    return outputs, replace(binder, aliases=aliases)


def as_grouping(select: exp.Expr, binder: Binder, terms: TermBuilder, join: Query) -> Grouping:
    """The SELECT as a grouping of `join`, its FROM and WHERE. Raises `Unfactorisable` if it is not one."""
    if any(value for clause, value in select.args.items() if clause not in {*_CLAUSES, *_LATER_CLAUSES}):
        raise Unfactorisable("it samples or pivots its rows")
    outputs, binder = row_wise_outputs(select, binder)
    aliases = {fold(item.alias): item.unalias() for item in select.expressions}
    if any(re.fullmatch(r"__[ag]\d+", alias) for alias in aliases):
        raise Unfactorisable("it has an alias that is reserved for the columns of its groups")
    rewriter = _Rewriter(binder, terms, _keys(select, outputs, binder), aliases)
    rest = rewriter.over_groups(select)
    if not (rewriter.keys or rewriter.aggregates):
        raise Unfactorisable("it has no aggregate")
    keys = [comparable_feature(terms, key) for key in rewriter.keys]
    _check_binds(binder.engine, rest, keys, rewriter.aggregates)
    return Grouping(join, tuple(key.raw for key in keys), tuple(rewriter.aggregates), to_sql(rest))


def _check_binds(
    engine: Engine, rest: exp.Expr, keys: Sequence[Feature], aggregates: Sequence[Aggregate]
) -> None:
    """Raise `Unfactorisable` if the rewritten SELECT needs more than the groups, as `grouping(k)` does."""
    columns = [f"CAST(NULL AS {key.type}) AS __g{position}" for position, key in enumerate(keys)]
    columns += [f"CAST(NULL AS {each.type}) AS __a{position}" for position, each in enumerate(aggregates)]
    try:
        engine.describe(f"WITH {GROUPS} AS (SELECT {', '.join(columns)}) {to_sql(rest)}")
    except BindError:
        raise Unfactorisable("it reads more than its keys and aggregates") from None


def _keys(select: exp.Expr, outputs: list[NamedExpression | None], binder: Binder) -> list[exp.Expr]:
    """The bound expressions to group by. SELECT DISTINCT groups by all of its columns."""
    group, distinct = select.args.get("group"), select.args.get("distinct")
    every_row_wise = [each.value for each in outputs if each and tables_of(each.value)]
    if not group:
        is_plain_distinct = distinct and not distinct.args.get("on") and all(outputs)
        has_windows = select.args.get("qualify") or select.find(exp.Window)
        return every_row_wise if is_plain_distinct and not has_windows else []
    if group.find(exp.Rollup, exp.Cube, exp.GroupingSets, exp.Tuple):
        raise Unfactorisable("it has grouping sets")
    if group.args.get("all"):
        if any(outputs) and not every_row_wise:  # a subquery's constant is a key, but a literal is not
            raise Unfactorisable("it selects only constants beside its aggregates")
        return every_row_wise
    keys = []
    for node in (each.unnest() if isinstance(each, exp.Paren) else each for each in group.expressions):
        if not node.is_int:
            keys.append(binder.bind(node))
        elif output := outputs[node.to_py() - 1]:
            keys.append(output.value)
    return keys


@dataclass
class _Rewriter:
    """Rewrites a SELECT to read a table of its groups, collecting the aggregates that the table must hold."""

    binder: Binder
    terms: TermBuilder
    keys: list[exp.Expr]
    aliases: dict[str, exp.Expr]
    aggregates: list[Aggregate] = field(default_factory=list)

    def over_groups(self, select: exp.Expr) -> exp.Select:
        """The SELECT with the table GROUPS in place of its FROM, WHERE and GROUP BY."""
        rest = exp.Select(from_=exp.From(this=exp.to_table(GROUPS)))
        for item in select.expressions:
            if item.is_star or item.find(exp.Columns):
                columns, _ = self.binder.select_list([item])
                items = [self._key(each.value).as_(each.name, quoted=True) for each in columns]
            else:
                items = [self._rewritten(item)]
            rest.set("expressions", [*rest.expressions, *items])
        if having := select.args.get("having"):
            rest.set("where", exp.Where(this=self._rewritten(having).this))
        for clause in ("distinct", *_LATER_CLAUSES):
            if value := select.args.get(clause):
                is_list = isinstance(value, list)
                rest.set(clause, [*map(self._rewritten, value)] if is_list else self._rewritten(value))
        return rest

    def _rewritten(self, node: exp.Expr) -> exp.Expr:
        """A copy of the expression or clause, with each key and aggregate replaced by its column."""
        return node.transform(self._rewrite_node)

    def _rewrite_node(self, node: exp.Expr) -> exp.Expr:
        """The column that replaces a key or an aggregate. Any other node is returned, and so searched."""
        if self._sorts_by_alias(node):
            return node
        if self._is_aggregate(node):
            return self._aggregate(node)
        if isinstance(node, exp.Window) or _is_window_function(node) or _reads_loop_variable(node):
            return node
        if not isinstance(node, exp.Condition | exp.Query) or isinstance(node, exp.Literal):
            return node
        if node.find(exp.Window) or any(map(self._is_aggregate, _outside_subqueries(node))):
            return node
        if not self._has_alias_in_having(node):
            with suppress(QueryError):
                return self._key(self.binder.bind(node))
        if isinstance(node, exp.Column) and not node.table and fold(node.name) in self.aliases:
            if node.find_ancestor(exp.Having):  # HAVING becomes a WHERE, in which Spark knows no aliases
                return exp.paren(self._rewritten(self.aliases[fold(node.name)]))
            return node
        is_call_on_name = _is_method_call(node) and not node.this.find(exp.Column, exp.Func)
        if isinstance(node, exp.Column | exp.Query) or is_call_on_name or not self._is_row_wise_call(node):
            raise Unfactorisable(f"{shown(node)} cannot be computed from messages")
        return node

    def _key(self, bound: exp.Expr) -> exp.Expr:
        """The column of the key that the bound expression equals, or the expression if it is a constant."""
        if not tables_of(bound):
            return bound
        spelled = [to_sql(unbracketed(key)) for key in self.keys]
        if to_sql(unbracketed(bound)) not in spelled:
            raise Unfactorisable(f"{shown(bound)} is not one of its keys")
        return exp.column(f"__g{spelled.index(to_sql(unbracketed(bound)))}", GROUPS)

    def _is_row_wise_call(self, node: exp.Expr) -> bool:
        """False for an aggregate that messages cannot carry, such as median."""
        try:
            self.binder.bind(node)
        except Unfactorisable:
            return False
        except QueryError:  # it reads an aggregate's alias, which an aggregate cannot do
            return True
        return True

    def _has_alias_in_having(self, node: exp.Expr) -> bool:
        """Whether the node is an expression in HAVING that holds the name of an alias.

        There such a name means a column only if that column is itself a key, so each must be read by itself.
        """
        if isinstance(node, exp.Column | exp.Query) or not node.find_ancestor(exp.Having):
            return False
        columns = [each for each in _outside_subqueries(node) if isinstance(each, exp.Column)]
        return any(not column.table and fold(column.name) in self.aliases for column in columns)

    def _sorts_by_alias(self, node: exp.Expr) -> bool:
        """In ORDER BY and DISTINCT ON, a bare name means a select-list alias before it means a column.

        Brackets or a COLLATE around the name leave it bare.
        """
        name, parent = node, node.parent
        while isinstance(name, exp.Paren | exp.Collate):
            name = name.this
        while isinstance(parent, exp.Paren | exp.Collate):
            parent = parent.parent
        in_order = isinstance(parent, exp.Ordered) and not node.find_ancestor(exp.Window)
        in_distinct_on = isinstance(parent, exp.Tuple) and isinstance(parent.parent, exp.Distinct)
        is_alias = isinstance(name, exp.Column) and not name.table and fold(name.name) in self.aliases
        return (in_order or in_distinct_on) and is_alias

    def _is_aggregate(self, node: exp.Expr) -> bool:
        """Whether the node is an aggregate that messages can carry, and not a window function."""
        lacks_argument = _is_method_call(node.parent) and node.arg_key == "expression"  # as in `x.sum()`
        return is_carried(node) and not (_is_window_function(node) or lacks_argument)

    def _aggregate(self, node: exp.Expr) -> exp.Expr:
        """The column of the groups that holds this aggregate."""
        aggregate = read_aggregate(node, self.binder, self.terms)
        if aggregate not in self.aggregates:
            self.aggregates.append(aggregate)
        return exp.column(f"__a{self.aggregates.index(aggregate)}", GROUPS)


def _is_window_function(node: exp.Expr) -> bool:
    """Whether the node is the call before an OVER, with or without its FILTER and IGNORE NULLS."""
    while isinstance(node.parent, exp.Filter | exp.IgnoreNulls) and node.arg_key == "this":
        node = node.parent
    return isinstance(node.parent, exp.Window) and node.arg_key == "this"


def _is_method_call(node: exp.Expr | None) -> bool:
    return isinstance(node, exp.Dot) and isinstance(node.expression, exp.Func)


def _reads_loop_variable(node: exp.Expr) -> bool:
    """Whether the node reads a variable that is declared around it, and so hides a column of that name."""
    return any(is_loop_variable(node, column.parts[0].name) for column in node.find_all(exp.Column))


def _outside_subqueries(node: exp.Expr) -> Iterator[exp.Expr]:
    return node.walk(prune=lambda each: isinstance(each, exp.Query))
