"""Turn bound expressions into typed terms: features, filters and join keys."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from sqlglot import exp

from relsql import limits
from relsql.engines.base import BindCause, BindError, Column, Engine
from relsql.errors import Error, QueryError, SourceError
from relsql.names import distinct_names, quoted
from relsql.query import types
from relsql.query.binding import type_lineage
from relsql.query.binding.bind import base_columns, tables_of
from relsql.query.binding.scope import NamedExpression
from relsql.query.flattening.flatten import Condition, FromTable, join_keys, multi_table_views
from relsql.query.parsing.parse import Unfactorisable, to_sql
from relsql.query.spec import Feature, Summand, Term, table_name

COMPUTE_CURE = "or let the engine join them: WITH part AS MATERIALIZED (SELECT ...) SELECT ... FROM part."
_COLLATIONS = ("nocase", "noaccent", "nfc", "nocase.noaccent", "noaccent.nocase", "c", "posix", '"binary"')


@dataclass(frozen=True)
class TermBuilder:
    """Builds terms over the tables in `sources`, asking the engine for each expression's type."""

    engine: Engine
    sources: Sequence[FromTable]

    def features(self, outputs: Sequence[NamedExpression]) -> tuple[Feature, ...]:
        """A feature for each output column. Repeated names get a suffix."""
        if len(outputs) > limits.FEATURES:
            raise QueryError(f"The query has {len(outputs):,} features. Select at most {limits.FEATURES:,}.")
        names = distinct_names(output.name for output in outputs)
        return tuple(self._feature(name, output.value) for name, output in zip(names, outputs, strict=True))

    def number(self, node: exp.Expr, label: str) -> Term:
        """The expression as a DOUBLE. Raises an error, naming it by `label`, if it is not numeric."""
        feature = self._feature(label, node)
        if feature.problem:
            raise SourceError(feature.problem)
        if feature.kind != "number":
            raise QueryError(f"{label} is {feature.type}, not a number. Cast it, or choose another column.")
        return feature.value

    def summand(self, node: exp.Expr, label: str, negated: bool) -> Summand:
        """The numeric expression, or its negative, as one term of a sum."""
        signed = "(-{})" if negated else "{}"
        value = self.number(node, label).wrap(signed)
        if not types.is_whole(self._type(node, label)):
            return Summand(value, None)
        return Summand(value, _term(node, label).wrap("TRY_CAST({} AS HUGEINT)").wrap(signed))

    def filter(self, condition: Condition, default: int = 0) -> Term:
        """The condition as a filter on the one table it reads, or on table `default` if it reads none."""
        if len(tables := tables_of(condition.value)) > 1:
            raise Unfactorisable(
                f"{condition.label} reads {self.aliases(tables)} together, and is not a plain equality",
                f"Join on equalities only, with each other condition on one table, {COMPUTE_CURE}",
            )
        if problem := _type_problem(condition.value):
            raise SourceError(problem)
        self._type(condition.value, condition.label)
        return _term(condition.value, condition.label, default)

    def keys(self, condition: Condition) -> tuple[Term, Term] | None:
        """The two keys of an equality between two tables, or None if the condition is anything else.

        The keys are converted to a common type and collation, so that GROUP BY on either one agrees with `=`.
        """
        if not (pair := join_keys(condition.value)):
            return None
        left, right = (_term(side, condition.label) for side in pair)
        kinds = [self._with_collation(side, self._type(side, condition.label)) for side in pair]
        columns = [_plain_column(side) or Column("", kind) for side, kind in zip(pair, kinds, strict=True)]
        if type_lineage.types_clash(*columns):
            return _as_written(left, columns[0]), _as_written(right, columns[1])
        try:
            pattern = types.key_pattern(kinds[0], kinds[1], self._supertype, self.engine.default_collation)
        except Error:
            raise QueryError(
                f"{condition.label} compares {kinds[0]} with {kinds[1]}. Cast one side."
            ) from None
        return left.wrap(pattern), right.wrap(pattern)

    def aliases(self, tables: Sequence[int]) -> str:
        """The tables' aliases, listed for a message."""
        return ", ".join(self.sources[table].alias for table in tables)

    def _feature(self, name: str, node: exp.Expr) -> Feature:
        if len(tables := tables_of(node)) > 1:
            cure = (
                "Add it to the select list"
                if multi_table_views(node)
                else "Select each table's part by itself"
            )
            raise Unfactorisable(
                f'"{name}" reads more than one table ({self.aliases(tables)})', f"{cure}, {COMPUTE_CURE}"
            )
        raw, sql_type = _term(node, name), self._type(node, name)
        kind, pattern = types.feature_kind(sql_type)
        return Feature(name, kind, sql_type, raw, raw.wrap(pattern), _type_problem(node))

    def _type(self, node: exp.Expr, label: str) -> str:
        if column := _plain_column(node):
            return column.type
        try:
            return self._describe(node, "{}")
        except Error as error:
            problem = _type_problem(node)
            raise SourceError(problem) if problem else QueryError(f"In {label}: {error}") from None

    def _describe(self, node: exp.Expr, pattern: str) -> str:
        """The SQL type of `pattern` once the expression is substituted for its `{}`."""
        term = _term(node, "").wrap(pattern)
        source = f"{self.sources[term.table].relation.sql} AS {table_name(term.table)}"
        return self.engine.describe(f"SELECT {term.sql} AS x FROM {source}")[0].type

    def _supertype(self, left: str, right: str) -> str:
        """The type to which the engine converts two types when it combines them."""
        both = f"coalesce(CAST(NULL AS {left}), CAST(NULL AS {right}))"
        return self.engine.describe(f"SELECT {both} AS x")[0].type

    def _may_be_collated(self, node: exp.Expr) -> bool:
        """Whether the expression might have a collation.

        A stored table's column shows its collation in its type. A column of a view or subquery does not, so
        it might have any.
        """
        return bool(node.find(exp.Collate)) or any(
            " COLLATE " in column.meta["column"].type
            or not self.sources[column.meta["table"]].relation.row_id
            for column in base_columns(node)
        )

    def _with_collation(self, node: exp.Expr, sql_type: str) -> str:
        """`sql_type` with the expression's collation appended, if it has one.

        The engine does not report an expression's collation, but it refuses to compare two different ones. So
        candidates are tried until one is accepted. An expression that accepts two has no collation.
        """
        if sql_type != "VARCHAR" or not self._may_be_collated(node):
            return sql_type
        if self._accepts_collation(node, "nocase") and self._accepts_collation(node, "noaccent"):
            return sql_type
        named = [to_sql(each.expression) for each in node.find_all(exp.Collate)]
        named += [column.meta["column"].type.partition(" COLLATE ")[2] for column in base_columns(node)]
        for collation in (*filter(None, named), *_COLLATIONS):
            if self._accepts_collation(node, collation):
                return f"VARCHAR COLLATE {collation}"
        raise QueryError("A text column has a collation from inside a subquery. Repeat its COLLATE outside.")

    def _accepts_collation(self, node: exp.Expr, collation: str) -> bool:
        """Whether the expression can be compared with text of this collation."""
        try:
            self._describe(node, f"{{}} = ('' COLLATE {collation})")
        except QueryError as error:
            return not (isinstance(error, BindError) and error.cause is BindCause.COLLATION)
        return True


def _term(node: exp.Expr, label: str, default: int = 0) -> Term:
    """The term for a bound expression over one table. A constant is assigned to table `default`."""
    while isinstance(node, exp.Paren):
        node = node.this
    sql = to_sql(node)
    tables = tables_of(node)
    table = tables[0] if tables else default
    return Term(table, sql if isinstance(node, exp.Column) else f"({sql})", label)


def _plain_column(node: exp.Expr) -> Column | None:
    """The stored column, if the expression is that column and nothing more."""
    node = node.unnest()
    return node.meta.get("column") if isinstance(node, exp.Column) else None


def _type_problem(node: exp.Expr) -> str | None:
    """The error message of the first column with a doubtful type that the expression reads unconverted.

    Join keys are exempt, and a subquery's own columns are checked by `type_lineage`.
    """
    columns = [
        each for each in base_columns(node) if not (each.meta.get("key") or type_lineage.is_converted(each))
    ]
    return next(filter(None, (column.meta["column"].problem for column in columns)), None)


def _as_written(key: Term, column: Column) -> Term:
    """The key as the text that its file holds, for joining keys that were guessed to have different types."""
    if column.text and column.text != column.name:
        return replace(key, sql=f"{table_name(key.table)}.{quoted(column.text)}")
    return key.wrap("CAST({} AS TEXT)")
