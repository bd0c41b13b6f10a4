"""Find what a table name stands for, and make a subquery runnable on its own."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from sqlglot import exp

from relsql import limits
from relsql.engines.base import Catalog, Relation
from relsql.errors import QueryError, SourceError, suggestion
from relsql.query.spec import quoted


@dataclass(frozen=True)
class Cte:
    node: exp.CTE
    names: "Names"
    recursive: bool


@dataclass(frozen=True)
class Names:
    """The tables and CTEs in sight."""

    catalog: Catalog
    ctes: Mapping[str, Cte] = field(default_factory=dict)
    home: tuple[str, ...] = ()
    depth: int = 0

    def deeper(self, depth: int) -> "Names":
        if depth >= limits.NESTING:
            raise QueryError(
                f"Views, CTEs and subqueries are nested more than {limits.NESTING} deep. "
                "Flatten them, or store an inner one as a table."
            )
        return replace(self, depth=depth + 1)

    def entering(self, query: exp.Expr) -> "Names":
        """These names and the query's own CTEs, each of which sees those before it."""
        names, clause = self, query.args.get("with_")
        for node in clause.expressions if clause else ():
            key = node.alias.lower()
            recursive = bool(clause and clause.recursive) and any(
                table.name.lower() == key for table in node.this.find_all(exp.Table)
            )
            names = replace(names, ctes={**names.ctes, key: Cte(node, names, recursive)})
        return names

    def find(self, table: exp.Table) -> Cte | Relation:
        parts = [part.name for part in table.parts]
        if len(parts) == 1 and parts[0].lower() in self.ctes:
            return self.ctes[parts[0].lower()]
        at_home = [*self.home[: max(0, 3 - len(parts))], *parts]
        if relation := self.catalog.lookup(at_home) or self.catalog.lookup(parts):
            return relation
        hint = suggestion(parts[-1], [*self.catalog.names(), *self.ctes])
        raise QueryError(f'Unknown table "{".".join(parts)}". {hint}')


def is_named(node: exp.Expr) -> bool:
    """Whether a FROM item is a name, and not a function or a subquery."""
    return isinstance(node, exp.Table) and isinstance(node.this, exp.Identifier)


def standalone(query: exp.Expr, names: Names) -> exp.Expr:
    """A copy that names no table or outer CTE: each is replaced by the SQL that reads it."""
    query = query.copy()
    mentioned = {identifier.name.lower() for identifier in query.find_all(exp.Identifier)}
    for table in [table for table in query.find_all(exp.Table) if is_named(table)]:
        if not _is_local(table):
            found = names.find(table)
            body = cte_sql(found, names.depth) if isinstance(found, Cte) else _read(found, mentioned)
            if not table.alias:
                table.set("alias", exp.TableAlias(this=table.this.copy()))
            table.set("this", exp.Var(this=f"({body})"))
            table.set("db", None)
            table.set("catalog", None)
    return query


def cte_sql(cte: Cte, depth: int) -> str:
    clause = exp.With(expressions=[cte.node.copy()], recursive=cte.recursive)
    select = exp.select("*").from_(exp.Table(this=cte.node.args["alias"].this.copy()))
    select.set("with_", clause)
    return standalone(select, cte.names.deeper(depth)).sql("duckdb", comments=False)


def _read(relation: Relation, mentioned: set[str]) -> str:
    for column in relation.columns:
        if column.problem and column.name.lower() in mentioned:
            raise SourceError(column.problem)
    return f"SELECT {', '.join(quoted(column.name) for column in relation.columns)} FROM {relation.sql}"


def _is_local(table: exp.Table) -> bool:
    """Whether the name means a CTE that is defined inside the tree at hand."""
    node: exp.Expr = table
    while node.parent and not table.db:
        parent, in_sight = node.parent, []
        if isinstance(parent, exp.With):
            in_sight = parent.expressions[: (node.index or 0) + parent.recursive]
        elif (clause := parent.args.get("with_")) and clause is not node:
            in_sight = clause.expressions
        if any(cte.alias.lower() == table.name.lower() for cte in in_sight):
            return True
        node = parent
    return False
