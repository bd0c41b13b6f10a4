"""Split a SQLite view that joins tables, so that SQLite evaluates it table by table and its join is inlined.

SQLite compares values by rules of its own: the text '007' is not 7, and a date is compared as text. So SQLite
applies each filter and computes each expression that reads one table, as that table is copied. DuckDB is left
to match keys, which SQLite has put in a form that compares alike in both, and to combine plain numbers.
"""

import re
from dataclasses import dataclass, field, replace

from sqlglot import exp

from relsql.engines.base import Relation
from relsql.engines.duckdb.engine import DuckDBEngine
from relsql.names import distinct_names, fold, quoted
from relsql.query.parsing.comparisons import OPERATORS
from relsql.sources.sqlite.copy import copy_rows
from relsql.sources.sqlite.joins import Member, NotInlinable, ViewJoin, members_of, view_join
from relsql.sources.sqlite.schema import Schema, is_text, storage_classes
from relsql.sources.staging import hidden_prefix

_ARITHMETIC: dict[type, str] = {exp.Add: "+", exp.Sub: "-", exp.Mul: "*"}
_CONNECTIVES: dict[type, str] = {exp.And: "AND", exp.Or: "OR"}
_NUMBERS = {"integer", "real"}
_LARGEST_EXACT = 2**53  # DuckDB compares an integer with a double as a double, and SQLite does so exactly

# What SQLite makes of a value that is compared with a numeric column: text that spells a number becomes one.
_AS_NUMBER = "CASE WHEN CAST({0} AS NUMERIC) = {0} THEN CAST({0} AS NUMERIC) ELSE {0} END"
# Text that is equal for two values just if they are equal, as 7 and 7.0 are and 7 and '7' are not.
_KEY_TEXT = (
    "CASE WHEN typeof({0}) = 'real' AND {0} = CAST({0} AS INTEGER) THEN quote(CAST({0} AS INTEGER)) "
    "WHEN {0} IS NOT NULL THEN quote({0}) END"
)


def inline_view(engine: DuckDBEngine, schema: Schema, name: str, label: str) -> Relation | None:
    """Define a view as a join of copies of its tables. Return None if SQLite must compute it in full.

    `label` names the file in error messages.
    """
    names = list(schema.columns(name))  # first, since SQLite refuses a view that is defined by itself
    try:
        join = view_join(schema, name)
        if len(join.members) == 1:
            return None
        split = _Split(schema, join)
        items = [
            f"{split.output(node)} AS {quoted(each)}" for node, each in zip(join.outputs, names, strict=True)
        ]
        joins, where = split.joins(), split.where()
    except NotInlinable:
        return None

    def select(tables: list[str]) -> str:
        parts = zip(joins, tables, split.parts, strict=True)
        sources = [f"{kind} {table} AS {quoted(part.alias)} {on}" for (kind, on), table, part in parts]
        return " ".join(["SELECT", ", ".join(items), *sources, where])

    copies = [part.copy(engine, schema, label) for part in split.parts]
    tables = {f"t{index}": copy for index, copy in enumerate(copies)}
    sql = f"({select([copy.sql for copy in copies])})"
    columns = engine.describe(f"SELECT * FROM {sql}")
    return Relation(name, sql, tuple(columns), definition=select(list(tables)), tables=tables)


@dataclass
class _Part:
    """What SQLite computes from one member of the join: the rows that pass `filters`, with more columns."""

    member: Member
    alias: str
    filters: list[str] = field(default_factory=list)
    computed: dict[tuple[str, str], str] = field(default_factory=dict)
    """The names of the added columns, by their SQLite expression and declared type."""

    def column(self, sql: str, declared: str = "") -> str:
        """DuckDB's name for a column that holds the SQLite expression `sql`, which is added if it is new."""
        own = {quoted(name): name for name in self.member.declared}
        if sql in own and (not declared or is_text(self.member.declared[own[sql]])):
            return quoted(self.alias, own[sql])
        name = f"{hidden_prefix(list(self.member.declared))}value{len(self.computed)}"
        return quoted(self.alias, self.computed.setdefault((sql, declared), name))

    def copy(self, engine: DuckDBEngine, schema: Schema, label: str) -> Relation:
        items = [*map(quoted, self.member.declared)]
        items += [f"{sql} AS {quoted(name)}" for (sql, _), name in self.computed.items()]
        table = f"{quoted(self.member.table)} NOT INDEXED"  # an index would change the order of the rows
        rows = f"(SELECT {', '.join(items)} FROM {table} WHERE {' AND '.join(self.filters) or 1})"
        added = {name: declared for (_, declared), name in self.computed.items()}
        relation = copy_rows(
            engine, schema.database, self.member.table, rows, self.member.declared | added, label
        )
        columns = tuple(replace(column, internal=column.name in added) for column in relation.columns)
        return replace(relation, columns=columns)


class _Split:
    """Writes a view's clauses as DuckDB SQL, and records in `parts` what SQLite must compute for them."""

    def __init__(self, schema: Schema, join: ViewJoin) -> None:
        self._schema, self._join = schema, join
        aliases = distinct_names(member.alias for member in join.members)
        self.parts = [_Part(member, alias) for member, alias in zip(join.members, aliases, strict=True)]

    def output(self, node: exp.Expr) -> str:
        return self._value(node) if len(members_of(node)) <= 1 else self._number(node)

    def joins(self) -> list[tuple[str, str]]:
        """The keywords before each part in the FROM clause, and the ON clause after it."""
        clauses = [("FROM", "")]
        for part in self.parts[1:]:
            if part.member.on is None:
                clauses.append(("CROSS JOIN", ""))
            else:
                clauses.append(("LEFT JOIN", f"ON {self._conditions(part.member.on, [part])}"))
        return clauses

    def where(self) -> str:
        required = [part for part in self.parts if part.member.on is None]
        return f"WHERE {self._conditions(self._join.where, required)}"

    def _conditions(self, conditions: list[exp.Expr], filterable: list[_Part]) -> str:
        """Have SQLite apply the conditions on any one of the `filterable` parts, and return the others."""
        left = []
        for node in conditions:
            if len(members_of(node)) <= 1 and any(self._part(node) is part for part in filterable):
                self._part(node).filters.append(_sqlite(node))
            else:
                left.append(self._truth(node))
        return " AND ".join(left) or "true"

    def _truth(self, node: exp.Expr) -> str:
        """A condition, as a BOOLEAN."""
        node = node.unnest()
        if len(members_of(node)) <= 1:
            return f"({self._value(exp.not_(exp.not_(exp.paren(node))))} = 1)"
        if isinstance(node, exp.Not):
            return f"(NOT {self._truth(node.this)})"
        if word := _CONNECTIVES.get(type(node)):
            return f"({self._truth(node.this)} {word} {self._truth(node.expression)})"
        if isinstance(node, exp.EQ) and len(members_of(node.left)) == len(members_of(node.right)) == 1:
            return "({} = {})".format(*self._keys(node.left.unnest(), node.right.unnest()))
        if symbol := OPERATORS.get(type(node)):
            return f"({self._number(node.this)} {symbol} {self._number(node.expression)})"
        if isinstance(node, exp.Between):
            low, high = self._number(node.args["low"]), self._number(node.args["high"])
            return f"({self._number(node.this)} BETWEEN {low} AND {high})"
        raise NotInlinable

    def _number(self, node: exp.Expr) -> str:
        """An expression whose operands all hold numbers, which the two databases treat alike."""
        node = node.unnest()
        if len(members_of(node)) <= 1:
            large = f"typeof({_sqlite(node)}) = 'integer' AND abs(1.0 * {_sqlite(node)}) >= {_LARGEST_EXACT}"
            if self._storage(node) - _NUMBERS or self._scan(node, f"max({large})"):
                raise NotInlinable
            return self._value(node)
        if isinstance(node, exp.Neg):
            return f"(-{self._operand(node.this)})"
        if symbol := _ARITHMETIC.get(type(node)):
            return f"({self._operand(node.this)} {symbol} {self._operand(node.expression)})"
        return f"CAST({self._truth(node)} AS BIGINT)"

    def _operand(self, node: exp.Expr) -> str:
        """An operand of arithmetic. SQLite makes a number of any text in it, as it does when it adds 0."""
        if len(members_of(node)) <= 1 and self._storage(node) - _NUMBERS:
            node = exp.Add(this=exp.paren(node), expression=exp.Literal.number(0))
        return self._number(node)

    def _keys(self, left: exp.Expr, right: exp.Expr) -> list[str]:
        """The two sides of an equality between tables, in a form that DuckDB matches as SQLite would."""
        sides = (left, right)
        stored = self._storage(left) | self._storage(right)
        if stored <= {"integer"} and not any(is_text(self._declared(side) or "") for side in sides):
            return [self._value(side) for side in sides]
        if "text" in stored and self._schema.collated:
            raise NotInlinable
        if stored == {"text"}:
            return [self._value(side, declared="TEXT") for side in sides]
        pattern = _KEY_TEXT
        if not stored <= _NUMBERS:
            numeric = [self._has_numeric_affinity(side) for side in sides]
            pattern = _KEY_TEXT.format(f"({_AS_NUMBER})") if any(numeric) else _KEY_TEXT
        return [self._value(side, pattern, "TEXT") for side in sides]

    def _has_numeric_affinity(self, node: exp.Expr) -> bool:
        """Whether SQLite converts text to a number to compare it with this key, which must be a column."""
        declared = self._declared(node)
        if declared is None or fold(declared) == "any":  # ANY depends on whether the table is STRICT
            raise NotInlinable
        return "int" in fold(declared) or not re.search("char|clob|text|blob|^$", fold(declared))

    def _declared(self, node: exp.Expr) -> str | None:
        """The declared type of a stored table's column. None for any other expression."""
        member = self._part(node).member
        is_stored = isinstance(node, exp.Column) and fold(member.table) not in self._schema.views
        return member.declared[node.name] if is_stored else None

    def _value(self, node: exp.Expr, pattern: str = "{0}", declared: str = "") -> str:
        """An expression over one member, placed in `pattern` and computed by SQLite."""
        part = self._part(node)
        column = part.column(pattern.format(_sqlite(node)), declared)
        if part.member.on is None:
            return column
        # Where an outer join finds no row, the expression has the value that it takes on NULLs.
        on_nulls = node.transform(lambda each: exp.Null() if isinstance(each, exp.Column) else each)
        [(padding,)] = self._schema.database.execute(f"SELECT {pattern.format(_sqlite(on_nulls))}")
        if padding is None:
            return column
        if not isinstance(padding, int):
            raise NotInlinable
        return f"(CASE WHEN {part.column('1')} IS NULL THEN {padding} ELSE {column} END)"

    def _storage(self, node: exp.Expr) -> set[str]:
        """The storage classes, other than NULL, of the values of an expression over one member."""
        table = quoted(self._part(node).member.table)
        return storage_classes(self._schema.database, table, [_sqlite(node)])[0]

    def _scan(self, node: exp.Expr, aggregate: str) -> object:
        """Compute an aggregate over the table that `node` reads."""
        table = quoted(self._part(node).member.table)
        return self._schema.database.execute(f"SELECT {aggregate} FROM {table}").fetchone()[0]

    def _part(self, node: exp.Expr) -> _Part:
        """The part that computes an expression over one member. The first part computes the constants."""
        return self.parts[min(members_of(node), default=0)]


def _sqlite(node: exp.Expr) -> str:
    """An expression over one member as SQLite's SQL, fit to be an operand."""
    node = node.unnest()
    return quoted(node.name) if isinstance(node, exp.Column) else f"({node.sql('sqlite', comments=False)})"
