"""Resolve table names to CTEs or to the catalog's relations, and rewrite subqueries to need neither."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import PurePath

from sqlglot import exp

from relsql import limits
from relsql.engines.base import Catalog, Column, Relation
from relsql.errors import QueryError, suggestion
from relsql.names import fold, quoted
from relsql.query.binding.type_lineage import Lineage, Origins
from relsql.query.parsing.parse import TooLarge, to_sql

# The most characters of SQL that a CTE may expand to. A chain of CTEs that each read the previous one twice
# would otherwise double in length at every step.
_LONGEST_SQL = 2_000_000


@dataclass(frozen=True)
class SelfContainedQuery:
    """A query that the engine can run by itself: each table or outer CTE is replaced by SQL that reads it."""

    query: exp.Expr
    origins: Origins
    """The stored column behind each output column. Empty unless the query reads a guessed type."""


@dataclass(frozen=True)
class Cte:
    """A common table expression, with the tables and CTEs that its body can refer to."""

    node: exp.CTE
    names: "TableScope"
    recursive: bool

    @cached_property
    def as_query(self) -> SelfContainedQuery:
        """A self-contained query for all the rows of this CTE."""
        select = exp.select("*").from_(exp.Table(this=self.node.args["alias"].this.copy()))
        select.set("with_", exp.With(expressions=[self.node.copy()], recursive=self.recursive))
        return self_contained(select, self.names)

    @cached_property
    def sql(self) -> str:
        """The SQL text of the self-contained query."""
        if len(sql := to_sql(self.as_query.query)) > _LONGEST_SQL:
            raise TooLarge(f'The CTE "{self.node.alias}" repeats others too often. Store one as a table.')
        return sql


@dataclass(frozen=True)
class TableScope:
    """The table names that can be used at one point of a query: the catalog's, and the enclosing CTEs."""

    catalog: Catalog
    ctes: Mapping[str, Cte] = field(default_factory=dict)
    home: tuple[str, ...] = ()
    """Inside a view, the database and schema in which its table names are looked up first."""
    depth: int = 0
    """The number of views, CTEs and subqueries that enclose this point."""
    tables: Mapping[str, Relation] = field(default_factory=dict)
    """Inside a view, the relations that only the view can read."""

    @classmethod
    def inside_view(cls, catalog: Catalog, view: Relation) -> "TableScope":
        """The scope of a view's definition, which sees none of the query's CTEs."""
        return cls(catalog, home=view.home, tables=view.tables)

    def deeper(self, depth: int) -> "TableScope":
        """This scope, for use inside a view, CTE or subquery that is read at nesting level `depth`."""
        if depth >= limits.NESTING:
            raise TooLarge(
                f"Views, CTEs and subqueries are nested more than {limits.NESTING} deep. "
                "Flatten them, or store an inner one as a table."
            )
        return replace(self, depth=depth + 1)

    def entering(self, query: exp.Expr) -> "TableScope":
        """This scope with the query's own CTEs added. Each of those can refer to the ones before it."""
        names, clause = self, query.args.get("with_")
        for node in clause.expressions if clause else ():
            key = fold(node.alias)
            may_recurse = bool(clause and clause.recursive) and isinstance(node.this.unnest(), exp.Union)
            recursive = may_recurse and any(fold(each.name) == key for each in node.this.find_all(exp.Table))
            names = replace(names, ctes={**names.ctes, key: Cte(node, names, recursive)})
        return names

    def find(self, table: exp.Table) -> Cte | Relation:
        """The CTE or relation that a table name means. A CTE hides a table of the same name."""
        parts = [part.name for part in table.parts]
        if len(parts) == 1 and fold(parts[0]) in self.ctes:
            return self.ctes[fold(parts[0])]
        if relation := self.tables.get(parts[-1]) or self.catalog.lookup(parts, self.home):
            return relation
        hint = suggestion(parts[-1], [*self.catalog.names(), *self.catalog.unlisted_names(), *self.ctes])
        if parts[-1].lower().endswith((".parquet", ".csv", ".tsv", ".gz")):
            hint = "No file has that path from the working directory. A file of the source goes by its stem."
        raise QueryError(f'Unknown table "{".".join(parts)}". {hint}')


def stem(path: str) -> str:
    """The alias that DuckDB gives a file in FROM: its name up to the first dot.

    >>> stem("data/orders.csv.gz"), stem("data/orders/")
    ('orders', 'orders')
    """
    return PurePath(path).name.lstrip(".").partition(".")[0] or path


def default_alias(table: exp.Table, found: Cte | Relation) -> str:
    """The alias of a table that is given none: its name, or its stem if the name is a path."""
    is_path = isinstance(found, Relation) and found.name == stem(table.name)
    return stem(table.name) if is_path else table.name


def is_named(node: exp.Expr) -> bool:
    """Whether a FROM item is a name, and not a function or a subquery."""
    return isinstance(node, exp.Table) and isinstance(node.this, exp.Identifier)


def outside_tables(query: exp.Expr) -> list[exp.Table]:
    """The table names in a query that do not refer to its own CTEs."""
    return [table for table in query.find_all(exp.Table) if is_named(table) and not _local_cte(table)]


def self_contained(query: exp.Expr, names: TableScope) -> SelfContainedQuery:
    """A copy of the query that the engine can run by itself, with its table names resolved in `names`."""
    query = query.copy()
    tables = outside_tables(query)
    found = {id(table): names.find(table) for table in tables}
    origins = {key: _origins(each) for key, each in found.items()}
    stored = [column for each in origins.values() for _, column in each]
    stored += [node.meta.get("column") for node in query.find_all(exp.Column)]
    outputs, as_text = [], {}
    if any(column and (column.text or column.problem) for column in stored):
        lineage = Lineage(lambda table: origins.get(id(table), []), _local_cte)
        outputs, as_text = lineage.outputs(query), lineage.reconcile_types(query)
    _unqualify(query, tables)
    for table in tables:
        _replace_table(table, found[id(table)], as_text.get(id(table), ()))
    return SelfContainedQuery(query, outputs)


def _origins(found: Cte | Relation) -> Origins:
    if isinstance(found, Cte):
        return found.as_query.origins
    return [(column.name, column) for column in found.columns]


def _unqualify(query: exp.Expr, tables: list[exp.Table]) -> None:
    """Shorten `schema.table.column` to `table.column`, since a table replaced by a subquery has no schema."""
    qualified = {(fold(table.db or "main"), fold(table.name)) for table in tables if not table.alias}
    for column in query.find_all(exp.Column):
        if (fold(column.db), fold(column.table)) in qualified:
            column.set("db", None)
            column.set("catalog", None)


def _replace_table(table: exp.Table, found: Cte | Relation, as_text: Collection[str]) -> None:
    """Replace a table name, in place, by a subquery that reads it, with the columns `as_text` as text."""
    if isinstance(found, Cte):
        columns = ", ".join(f"CAST({quoted(name)} AS TEXT) AS {quoted(name)}" for name in sorted(as_text))
        body = f"SELECT * REPLACE ({columns}) FROM ({found.sql}) AS r" if as_text else found.sql
    else:
        columns = ", ".join(_select_item(column, column.name in as_text) for column in found.columns)
        body = f"SELECT {columns} FROM {found.sql}"
    if not table.alias:
        table.set("alias", exp.TableAlias(this=exp.to_identifier(default_alias(table, found), quoted=True)))
    has_rowid = isinstance(found, Relation) and found.row_id == "rowid" and not as_text
    table.set("this", exp.Var(this=found.sql if has_rowid else f"({body})"))  # a subquery would hide rowid
    table.set("db", None)
    table.set("catalog", None)


def _select_item(column: Column, as_text: bool) -> str:
    name = quoted(column.name)
    return f"CAST({quoted(column.text or column.name)} AS TEXT) AS {name}" if as_text else name


def _local_cte(table: exp.Table) -> exp.CTE | None:
    """The CTE that a table name refers to, if the name's own syntax tree defines it."""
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
