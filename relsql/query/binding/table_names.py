"""Find what a table name stands for, and make a subquery runnable on its own."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

from sqlglot import exp

from relsql import limits
from relsql.engines.base import Catalog, Column, Relation
from relsql.errors import QueryError, suggestion
from relsql.names import fold, quoted
from relsql.query.binding.rowwise import is_random
from relsql.query.binding.type_lineage import Lineage, Origins
from relsql.query.parsing.parse import TooLarge, parse_view, written

_LONGEST_SQL = 2_000_000  # CTEs that each read the last one twice double it at every step


@dataclass(frozen=True)
class Standalone:
    """A query that names no table or outer CTE: each is replaced by the SQL that reads it."""

    query: exp.Expr
    origins: Origins
    """Empty unless it reads a column whose type is a guess."""
    random: bool


@dataclass(frozen=True)
class Cte:
    node: exp.CTE
    names: "Names"
    recursive: bool

    @cached_property
    def alone(self) -> Standalone:
        select = exp.select("*").from_(exp.Table(this=self.node.args["alias"].this.copy()))
        select.set("with_", exp.With(expressions=[self.node.copy()], recursive=self.recursive))
        return standalone(select, self.names)

    @cached_property
    def sql(self) -> str:
        if len(sql := written(self.alone.query)) > _LONGEST_SQL:
            raise TooLarge(f'The CTE "{self.node.alias}" repeats others too often. Store one as a table.')
        return sql


@dataclass(frozen=True)
class Names:
    """The tables and CTEs in sight."""

    catalog: Catalog
    ctes: Mapping[str, Cte] = field(default_factory=dict)
    home: tuple[str, ...] = ()
    depth: int = 0

    def deeper(self, depth: int) -> "Names":
        if depth >= limits.NESTING:
            raise TooLarge(
                f"Views, CTEs and subqueries are nested more than {limits.NESTING} deep. "
                "Flatten them, or store an inner one as a table."
            )
        return replace(self, depth=depth + 1)

    def entering(self, query: exp.Expr) -> "Names":
        """These names and the query's own CTEs, each of which sees those before it."""
        names, clause = self, query.args.get("with_")
        for node in clause.expressions if clause else ():
            key = fold(node.alias)
            recursive = bool(
                clause and clause.recursive and isinstance(node.this.unnest(), exp.Union)
            ) and any(fold(table.name) == key for table in node.this.find_all(exp.Table))
            names = replace(names, ctes={**names.ctes, key: Cte(node, names, recursive)})
        return names

    def find(self, table: exp.Table) -> Cte | Relation:
        parts = [part.name for part in table.parts]
        if len(parts) == 1 and fold(parts[0]) in self.ctes:
            return self.ctes[fold(parts[0])]
        at_home = [*self.home[: max(0, 3 - len(parts))], *parts]
        if relation := self.catalog.lookup(at_home) or self.catalog.lookup(parts):
            return relation
        hint = suggestion(parts[-1], [*self.catalog.names(), *self.ctes])
        if parts[-1].lower().endswith((".parquet", ".csv", ".tsv", ".gz")):
            hint = "A file goes by its stem if it is in the source. Add any other with --table NAME=PATH."
        raise QueryError(f'Unknown table "{".".join(parts)}". {hint}')


def is_named(node: exp.Expr) -> bool:
    """Whether a FROM item is a name, and not a function or a subquery."""
    return isinstance(node, exp.Table) and isinstance(node.this, exp.Identifier)


def standalone(query: exp.Expr, names: Names) -> Standalone:
    query = query.copy()
    tables = [table for table in query.find_all(exp.Table) if is_named(table) and not _local(table)]
    found = {id(table): names.find(table) for table in tables}
    origins = {key: _origins(each) for key, each in found.items()}
    stored = [column for each in origins.values() for _, column in each]
    stored += [node.meta.get("column") for node in query.find_all(exp.Column)]
    outputs, as_text = [], {}
    if any(column and (column.text or column.problem) for column in stored):
        lineage = Lineage(lambda table: origins.get(id(table), []), _local)
        outputs, as_text = lineage.outputs(query), lineage.settle(query)
    random = any(map(is_random, query.walk())) or any(map(_is_random, found.values()))
    _unqualify(query, tables)
    for table in tables:
        _substitute(table, found[id(table)], as_text.get(id(table), ()))
    return Standalone(query, outputs, random)


def _origins(found: Cte | Relation) -> Origins:
    if isinstance(found, Cte):
        return found.alone.origins
    return [(column.name, column) for column in found.columns]


def _is_random(found: Cte | Relation) -> bool:
    if isinstance(found, Cte):
        return found.alone.random
    body = parse_view(found.definition) if found.definition else None
    return bool(body and any(map(is_random, body.walk())))


def _unqualify(query: exp.Expr, tables: list[exp.Table]) -> None:
    """`schema.table.column` would no longer find a table that has become a subquery."""
    qualified = {(fold(table.db or "main"), fold(table.name)) for table in tables if not table.alias}
    for column in query.find_all(exp.Column):
        if (fold(column.db), fold(column.table)) in qualified:
            column.set("db", None)
            column.set("catalog", None)


def _substitute(table: exp.Table, found: Cte | Relation, as_text: Collection[str]) -> None:
    if isinstance(found, Cte):
        columns = ", ".join(f"CAST({quoted(name)} AS TEXT) AS {quoted(name)}" for name in sorted(as_text))
        body = f"SELECT * REPLACE ({columns}) FROM ({found.sql}) AS r" if as_text else found.sql
    else:
        columns = ", ".join(_read(column, column.name in as_text) for column in found.columns)
        body = f"SELECT {columns} FROM {found.sql}"
    if not table.alias:
        table.set("alias", exp.TableAlias(this=table.this.copy()))
    table.set("this", exp.Var(this=f"({body})"))
    table.set("db", None)
    table.set("catalog", None)


def _read(column: Column, as_text: bool) -> str:
    name = quoted(column.name)
    return f"CAST({quoted(column.text or column.name)} AS TEXT) AS {name}" if as_text else name


def _local(table: exp.Table) -> exp.CTE | None:
    """The CTE that the name means, if that is defined inside the tree at hand."""
    node: exp.Expr = table
    while node.parent and not table.db:
        parent, in_sight = node.parent, []
        if isinstance(parent, exp.With):
            itself = parent.recursive and isinstance(node.this.unnest(), exp.Union)
            in_sight = parent.expressions[: (node.index or 0) + itself]
        elif (clause := parent.args.get("with_")) and clause is not node:
            in_sight = clause.expressions
        if cte := next((cte for cte in in_sight if fold(cte.alias) == fold(table.name)), None):
            return cte
        node = parent
    return None
