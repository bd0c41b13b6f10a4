"""Split a view that only joins tables, so that its tables are copied and its join is never computed.

PostgreSQL computes each expression and applies each filter that reads one table, as that table is copied, so
they keep PostgreSQL's meaning. DuckDB is left to compare columns whose values it compares in the same way.
"""

from dataclasses import dataclass, field, replace

import sqlglot
from sqlglot import exp

from relsql.engines.base import Column, Relation
from relsql.engines.duckdb.engine import DuckDBEngine
from relsql.engines.needs import Need
from relsql.names import distinct_names, fold, quoted
from relsql.query.parsing.comparisons import OPERATORS
from relsql.sources.postgres import types
from relsql.sources.postgres.connection import Connection
from relsql.sources.postgres.copy import TableCopy
from relsql.sources.postgres.schema import Field, Table, describe

_DEFINITION = """
SELECT pg_get_viewdef(ev_class, true) FROM pg_rewrite JOIN pg_class c ON c.oid = ev_class
WHERE ev_class = {oid} AND relkind = 'v' AND ev_type = '1'
  AND ev_action::text !~ ':has(Aggs|WindowFuncs|TargetSRFs|SubLinks) true'"""
_CLAUSES = {"expressions", "from_", "joins", "where", "order"}
_ORDERED_ALIKE = (*types.MOMENTS, "float4", "float8", "bool", "uuid")


class _NotPlain(Exception):
    """The view is more than a plain join, so PostgreSQL must compute it."""


@dataclass
class _Member:
    """One table of a view's join, and what PostgreSQL computes from it."""

    node: exp.Table
    table: Table
    on: list[str] | None
    """DuckDB's conditions for a LEFT JOIN to this table. None for an inner join."""
    fields: list[Field] = field(default_factory=list)
    """The view's columns that come from this table, and then its other keys."""
    filters: list[str] = field(default_factory=list)
    alias: str = ""

    def has(self, name: str) -> bool:
        return any(fold(each.name) == fold(name) for each in self.table.fields)

    def column(self, name: str) -> Field:
        found = next((each for each in self.table.fields if each.name == name and not each.refusal), None)
        if found is None:
            raise _NotPlain
        return found


def split_view(engine: DuckDBEngine, connection: Connection, view: Table, name: str) -> "JoinedView | None":
    """Stage a view as a join of copies of its tables. Return None for a table, or for any other view."""
    # Row security depends on whether the view's owner or the user reads a table.
    if not view.computed or view.row_security or view.volatility == "v":
        return None
    for (definition,) in connection.rows(_DEFINITION.format(oid=view.oid), view.origin):
        # A statement fails if the user may read the view but not its tables.
        with connection.attempt(_NotPlain, sqlglot.errors.SqlglotError, RecursionError):
            select = sqlglot.parse_one(definition, read="postgres")
            # Equal plans prove that the SQL which is written from the syntax tree means what the view does.
            texts = definition, _sql(select)
            original, rewritten = (connection.rows(f"EXPLAIN (VERBOSE, COSTS OFF) {text}") for text in texts)
            if original == rewritten:
                return JoinedView(engine, connection, view, name, select)
    return None


class JoinedView:
    """A `StagedTable` whose relation is defined by a join, which the query layer inlines."""

    def __init__(
        self, engine: DuckDBEngine, connection: Connection, view: Table, name: str, select: exp.Expr
    ) -> None:
        clauses = {key for key, value in select.args.items() if value}
        if not isinstance(select, exp.Select) or not {"from_"} <= clauses <= _CLAUSES:
            raise _NotPlain
        if len(select.expressions) != len(view.fields) or any(each.refusal for each in view.fields):
            raise _NotPlain
        self.header_width = len(view.fields)
        self._connection, self._view, self._name = connection, view, name
        self._members: list[_Member] = []
        self._where: list[str] = []
        self._keys: list[str] = []
        joins = [exp.Join(this=select.args["from_"].this.copy()), *(select.args.get("joins") or ())]
        for join in joins:
            self._add_member(join)
        for output, item in zip(view.fields, select.expressions, strict=True):
            member = self._only_member(node := item.unalias())
            # Where a LEFT JOIN finds no row, an expression need not be NULL.
            if member is None or (member.on is not None and not isinstance(node, exp.Column)):
                raise _NotPlain
            sql = member.column(node.name).sql if isinstance(node, exp.Column) else f"({_sql(node)})"
            member.fields.append(replace(output, sql=sql))
        self._add_joins(joins)
        if where := select.args.get("where"):
            self._add_condition(where.this, None)
        self._copies = []
        for each in self._members:
            if not each.fields:  # its rows must still be counted
                self._key(each, next(f.name for f in each.table.fields if not f.refusal))
            table = replace(each.table, item=_sql(each.node), fields=tuple(each.fields))
            self._copies.append(TableCopy(engine, connection, table, each.node.name, each.filters))

    def lacks(self, need: Need) -> bool:
        return any(copy.lacks(self._with_keys(need)) for copy in self._copies)

    def relation(self, need: Need) -> Relation:
        need = self._with_keys(need)
        names = [each.name for each in self._view.fields]
        tables: dict[str, Relation] = {}
        outputs: dict[str, tuple[_Member, Column]] = {}
        for index, (member, copy) in enumerate(zip(self._members, self._copies, strict=True)):
            part = copy.relation(need)
            columns = tuple(replace(each, internal=each.name not in names) for each in part.columns)
            tables[f"t{index}"] = replace(part, columns=columns)
            outputs |= {each.name: (member, each) for each in columns}
        chosen = [outputs[name] for name in names if name in outputs]
        items = ", ".join(quoted(member.alias, column.name) for member, column in chosen)
        return Relation(
            self._name,
            f"({self._select(items, [part.sql for part in tables.values()])})",
            tuple(column for _, column in chosen),
            definition=self._select(items, list(tables)),
            tables=tables,
            possible_names=tuple(names),
            remote=True,
        )

    def close(self) -> None:
        """Nothing is staged."""

    def _with_keys(self, need: Need) -> Need:
        """The need of the view's tables: the keys, and at least one of the view's columns."""
        names = [each.name.lower() for each in self._view.fields]
        wanted = list(filter(need.reads, names)) or names[:1]
        comparisons = frozenset(each for each in need.comparisons if each.column in wanted)
        return Need(frozenset([*wanted, *map(str.lower, self._keys)]), comparisons)

    def _select(self, items: str, tables: list[str]) -> str:
        clauses = [f"SELECT {items} FROM {tables[0]} AS {quoted(self._members[0].alias)}"]
        for member, table in zip(self._members[1:], tables[1:], strict=True):
            item = f"JOIN {table} AS {quoted(member.alias)}"
            clauses.append(f"CROSS {item}" if member.on is None else f"LEFT {item} ON {_all(member.on)}")
        return f"{' '.join(clauses)} WHERE {_all(self._where)}"

    def _add_member(self, join: exp.Join) -> None:
        node = join.this
        is_named = isinstance(node, exp.Table) and isinstance(node.this, exp.Identifier)
        if not is_named or node.alias_column_names or node.args.get("joins") or join.side not in ("", "LEFT"):
            raise _NotPlain
        name = ".".join(map(_sql, node.parts))
        table = describe(self._connection, name, f"{name} in {self._view.origin}")
        member = _Member(node, table, [] if join.side else None)
        member.alias = distinct_names([*(each.alias for each in self._members), node.alias_or_name])[-1]
        self._members.append(member)

    def _add_joins(self, joins: list[exp.Join]) -> None:
        joined: list[_Member] = []
        for join, member in zip(joins, self._members, strict=True):
            on, using = join.args.get("on"), join.args.get("using") or ()
            # USING looks for its columns no further back than the last comma.
            joined = [*joined, member] if join.kind or on or using else [member]
            outer = member if join.side else None
            if on:
                self._add_condition(on, outer)
            for key in using:
                holder = next((each for each in joined if each.has(key.name)), member)
                self._compare((holder, key.name), "=", (member, key.name), outer)

    def _add_condition(self, condition: exp.Expr, outer: _Member | None) -> None:
        """Split the condition of the LEFT JOIN to `outer`, or else of an inner join or of WHERE."""
        for node in condition.flatten() if isinstance(condition, exp.And) else [condition.unnest()]:
            member = self._only_member(node)
            if isinstance(node, exp.And):
                self._add_condition(node, outer)
            elif member and (member is outer if outer else member.on is None):
                member.filters.append(f"({_sql(node)})")
            elif operator := OPERATORS.get(type(node)):
                self._compare(self._operand(node.this), operator, self._operand(node.expression), outer)
            else:
                raise _NotPlain

    def _operand(self, node: exp.Expr) -> tuple[_Member, str]:
        """The table and name of a compared column. PostgreSQL writes a varchar with a cast to text."""
        is_cast = isinstance(node, exp.Cast) and node.to.is_type("text")
        column = node.this if is_cast else node
        if not isinstance(column, exp.Column):
            raise _NotPlain
        member = self._member_of(column)
        if is_cast and _family(member.column(column.name), "=") != "text":
            raise _NotPlain
        return member, column.name

    def _compare(
        self, left: tuple[_Member, str], operator: str, right: tuple[_Member, str], outer: _Member | None
    ) -> None:
        """Leave a comparison of two columns to DuckDB, and have both of them copied."""
        families = {_family(member.column(name), operator) for member, name in (left, right)}
        if len(families) > 1 or None in families:
            raise _NotPlain
        conditions = self._where if outer is None or outer.on is None else outer.on
        conditions.append(f"{self._key(*left)} {operator} {self._key(*right)}")

    def _key(self, member: _Member, name: str) -> str:
        """Have a column of a table copied, even if the view does not show it. Return DuckDB's name for it."""
        column = member.column(name)
        key = next((each for each in member.fields if each.sql == column.sql), None)
        if key is None:
            taken = distinct_names(each.name for each in (*self._view.fields, *member.fields, column))
            member.fields.append(key := replace(column, name=taken[-1]))
        self._keys.append(key.name)
        return quoted(member.alias, key.name)

    def _only_member(self, node: exp.Expr) -> _Member | None:
        """The one table that an expression reads, or the first for a constant. None if it reads several."""
        members = [self._member_of(column) for column in node.find_all(exp.Column)] or self._members[:1]
        return members[0] if all(each is members[0] for each in members) else None

    def _member_of(self, column: exp.Column) -> _Member:
        named = [each for each in self._members if column.table in ("", each.node.alias_or_name)]
        if len(named) != 1:
            raise _NotPlain
        named[0].column(column.name)
        return named[0]


def _family(key: Field, operator: str) -> str | None:
    """A name shared by the columns that both databases compare alike with `operator`, or else None."""
    if key.depth or not key.bytewise or types.is_measured(key):
        return None
    if key.base in (*types.INTEGERS, "numeric"):
        return "exact"
    if key.base in ("text", "varchar", "bpchar", "enum") and operator in ("=", "<>"):
        return "text" if key.base in ("text", "varchar") else key.base
    return key.base if key.base in _ORDERED_ALIKE else None


def _all(conditions: list[str]) -> str:
    return " AND ".join(conditions) or "true"


def _sql(node: exp.Expr) -> str:
    return node.sql("postgres", unsupported_level=sqlglot.ErrorLevel.RAISE)
