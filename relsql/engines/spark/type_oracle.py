"""Empty DuckDB tables that mirror Spark's, so that DuckDB itself says what a statement's types are."""

import glob
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import duckdb
from sqlglot import exp

from relsql.engines.base import Column
from relsql.engines.duckdb.errors import bind_error, brief, disk_error
from relsql.engines.shared import copy_statement
from relsql.errors import Error, QueryError
from relsql.names import fold, literal, quoted

ZONED = "TIMESTAMP WITH TIME ZONE"
_TYPES = {
    "boolean": "BOOLEAN",
    "byte": "TINYINT",
    "short": "SMALLINT",
    "integer": "INTEGER",
    "void": "INTEGER",
    "long": "BIGINT",
    "float": "FLOAT",
    "double": "DOUBLE",
    "string": "VARCHAR",
    "char": "VARCHAR",
    "varchar": "VARCHAR",
    "date": "DATE",
    "timestamp": ZONED,
    "timestamp_ntz": "TIMESTAMP",
    "daytimeinterval": "INTERVAL",
    "time": "TIME",
}


def duckdb_type(spark_type: Any) -> str:
    """DuckDB's name for a Spark type. A type with no counterpart becomes BLOB, which cannot be a feature."""
    name = spark_type.typeName()
    if name == "decimal":
        return f"DECIMAL({spark_type.precision},{spark_type.scale})"
    if name == "array":
        return f"{duckdb_type(spark_type.elementType)}[]"
    if name == "struct" and spark_type.fields:
        fields = (f"{quoted(field.name)} {duckdb_type(field.dataType)}" for field in spark_type.fields)
        return f"STRUCT({', '.join(fields)})"
    return _TYPES.get(name, "BLOB")


class TypeOracle:
    """An in-memory DuckDB database with an empty copy of each table that statements on Spark can read.

    It also converts Spark's results to DuckDB's types and to output files.
    """

    def __init__(self) -> None:
        settings: dict[str, Any] = {"autoinstall_known_extensions": False, "threads": 1}
        self.connection = duckdb.connect(config=settings)
        self.connection.execute("SET enable_progress_bar = false; SET python_enable_replacements = false")
        self.connection.execute("SET TimeZone = 'UTC'")

    def add(self, name: str, columns: Sequence[Column]) -> None:
        """Create an empty table with these columns."""
        listed = ", ".join(f"CAST(NULL AS {each.type}) AS {quoted(each.name)}" for each in columns)
        self.connection.execute(f"CREATE TABLE {name} AS SELECT {listed} LIMIT 0")

    def remove(self, name: str) -> None:
        self.connection.execute(f"DROP TABLE IF EXISTS {name}")

    def describe(self, sql: str) -> list[Column]:
        """The statement's columns, with DuckDB's types. Raises `BindError` if DuckDB rejects it."""
        try:
            bound = self.connection.sql(sql)
        except duckdb.Error as error:
            raise bind_error(error) from error
        return [Column(name, str(kind)) for name, kind in zip(bound.columns, bound.types, strict=True)]

    def typed(self, table: Any, columns: Sequence[Column]) -> duckdb.DuckDBPyRelation:
        """An Arrow table from Spark, cast to `columns` so that it yields DuckDB's values."""
        items = [
            f"CAST(#{position} AS {each.type}) AS {quoted(each.name)}"
            for position, each in enumerate(columns, start=1)
        ]
        return self.connection.from_arrow(table).project(", ".join(items))

    def merge(self, parts: Sequence[Path], columns: Sequence[Column], path: Path, file_format: str) -> None:
        """Stream Spark's Parquet files into one file, restoring intervals from their microseconds."""
        items = []
        for position, column in enumerate(columns, start=1):
            value = f"to_microseconds(#{position})" if column.type == "INTERVAL" else f"(#{position})"
            items.append(f"{value} AS {quoted(column.name)}")
        files = ", ".join(literal(glob.escape(str(part))) for part in parts)
        rows = f"SELECT {', '.join(items)} FROM read_parquet([{files}], hive_partitioning = false)"
        try:
            self.connection.execute(copy_statement(rows, path, file_format))
        except duckdb.IOException as error:
            raise disk_error(error) or OSError(brief(error)) from error


class Types:
    """Gives DuckDB's type for any expression in one statement: call it with the expression's node.

    Answers are cached by node, so the syntax tree must not change while this object is in use.
    """

    def __init__(self, oracle: TypeOracle) -> None:
        self._oracle = oracle
        self._known: dict[int, str] = {}
        self._surroundings: dict[int, tuple[str, str, str]] = {}
        self._types_by_table: dict[tuple[int, str], dict[str, str]] = {}

    def __call__(self, node: exp.Expr) -> str:
        if id(node) not in self._known:
            self._known[id(node)] = self._obvious_type(node) or self.columns(node)[0].type
        return self._known[id(node)]

    def columns(self, node: exp.Expr) -> list[Column]:
        """The columns that the node would give if it were the only item of its SELECT."""
        sql = node.sql("duckdb")
        try:
            return self._describe_item(node, sql)
        except Error:
            raise QueryError(
                f"On Spark, {sql} must read only the tables of its own FROM clause. "
                "Repeat an alias's expression in its place, and write a correlated subquery as a join."
            ) from None

    def constant(self, node: exp.Expr) -> int | None:
        """The node's value if it is an integer that depends on no table, and otherwise None."""
        try:
            select = f"SELECT {node.sql('duckdb')}"
            value = None if node.find(exp.Query) else self._oracle.connection.sql(select).fetchall()[0][0]
        except duckdb.Error:
            return None
        return value if type(value) is int else None

    def _obvious_type(self, node: exp.Expr) -> str | None:
        """The node's type if that can be found without binding it in its SELECT, and otherwise None.

        Generated statements are long and nearly all DOUBLE, so asking DuckDB about every node would be slow.
        """
        if isinstance(node, exp.Paren | exp.Neg):
            return self(node.this)
        if isinstance(node, exp.Literal) and node.is_number and "e" in node.name.lower():
            return "DOUBLE"
        if isinstance(node, exp.Ln | exp.Exp | exp.Sqrt) or (
            isinstance(node, exp.Cast) and node.is_type("double")
        ):
            return "DOUBLE"
        if isinstance(node, exp.Add | exp.Sub | exp.Mul | exp.Div):
            kinds = {self(node.this), self(node.expression)}
            return "DOUBLE" if "DOUBLE" in kinds and "INTERVAL" not in kinds else None
        if isinstance(node, exp.Column) and not node.db:
            return self._column_types(node).get(fold(node.name))
        return self._oracle.describe(f"SELECT {node.sql('duckdb')}")[0].type if node.is_number else None

    def _column_types(self, column: exp.Column) -> dict[str, str]:
        """The type of every column in the same table or FROM clause as `column`, by case-folded name."""
        key = id(column.parent_select), column.table
        if key not in self._types_by_table:
            try:
                found = self._describe_item(column, f"{quoted(column.table)}.*" if column.table else "*")
            except Error:
                found = []
            self._types_by_table[key] = {fold(each.name): each.type for each in found}
        return self._types_by_table[key]

    def _describe_item(self, node: exp.Expr, item: str) -> list[Column]:
        """Describe the select-list item `item` in the context of the SELECT that contains `node`."""
        select = node.parent_select
        if id(select) not in self._surroundings:
            self._surroundings[id(select)] = _surrounding_sql(select) if select else ("", "", "")
        before, source, after = self._surroundings[id(select)]
        # In an expression with an aggregate, a column outside the aggregate must be in GROUP BY.
        group = select.args.get("group") if select and node.find(exp.AggFunc) else None
        named = [each.sql("duckdb") for each in node.find_all(exp.Column)] if group else []
        grouping = f" GROUP BY {', '.join(named)}" if named else ""
        return self._oracle.describe(f"{before}SELECT {item} {source}{grouping}{after}")


def _surrounding_sql(select: exp.Expr) -> tuple[str, str, str]:
    """The SQL to put around a select list so that it sees the same tables as `select`.

    The three parts are the WITH clauses that go before it, the FROM clause, and the brackets that close the
    former.
    """
    clauses = [select.args.get("from_"), *(select.args.get("joins") or ())]
    opening = [f"WITH {ctes} FROM (" for ctes in _visible_ctes(select)]
    return "".join(opening), " ".join(each.sql("duckdb") for each in clauses if each), ")" * len(opening)


def _visible_ctes(node: exp.Expr) -> list[str]:
    """The SQL of the CTEs that are in scope at the node: one string per WITH clause, the outermost first."""
    found, child = [], None
    current: exp.Expr | None = node
    while current:
        clause = current.args.get("with_")
        if isinstance(current, exp.With) and child:
            found.append(current.expressions[: child.index])
        elif clause and clause is not child:
            found.append(clause.expressions)
        child, current = current, current.parent
    return [", ".join(cte.sql("duckdb") for cte in ctes) for ctes in reversed(found) if ctes]
