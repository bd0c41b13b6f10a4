"""Turn bound expressions into typed terms: features, filters and join keys."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from sqlglot import exp

from relsql import limits
from relsql.engines.base import BindCause, BindError, Column, Engine, Relation
from relsql.errors import Error, QueryError, SourceError
from relsql.names import distinct_names, quoted
from relsql.query import types
from relsql.query.binding import type_lineage
from relsql.query.binding.bind import base_column, base_columns, tables_of
from relsql.query.binding.scope import NamedExpression
from relsql.query.flattening.flatten import Condition, FromTable, join_keys
from relsql.query.parsing.parse import Unfactorisable, to_sql, unbracketed
from relsql.query.spec import Feature, JoinCondition, Summand, Term, TermInput, table_name

# Tried on a text whose collation comes from inside a view or subquery, where it cannot be read.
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
        if not types.is_whole(self.sql_type(node, label)):
            return Summand(value, None)
        return Summand(value, self.term(node, label).wrap("TRY_CAST({} AS HUGEINT)").wrap(signed))

    def filter(self, condition: Condition, default: int = 0) -> Term:
        """The condition as a term, which is a filter on table `default` if it reads none."""
        for comparison in condition.value.find_all(exp.EQ, exp.NullSafeEQ):
            for key in filter(_plain_column, join_keys(comparison) or ()):
                key.unnest().meta["key"] = True
        if problem := _type_problem(condition.value):
            raise SourceError(problem)
        self.sql_type(condition.value, condition.label)
        return self.term(condition.value, condition.label, default)

    def join_condition(self, condition: Condition) -> JoinCondition:
        """A condition on several tables, other than an equality of keys."""
        return JoinCondition(self.filter(condition), _compares_sides(condition.value))

    def term(self, node: exp.Expr, label: str, default: int = 0) -> Term:
        """The term for a bound expression. A constant is assigned to table `default`."""
        node = unbracketed(node)
        tables = tables_of(node)
        if len(tables) > 1:
            return self._multi_table_term(node, label)
        sql = to_sql(node)
        return Term(
            tables[0] if tables else default, sql if isinstance(node, exp.Column) else f"({sql})", label
        )

    def is_collated(self, node: exp.Expr, sql_type: str) -> bool:
        """Whether the expression, of this type, is text that compares by a collation."""
        try:
            return " COLLATE " in self._with_collation(node, sql_type)
        except Unfactorisable:
            return True

    def _multi_table_term(self, node: exp.Expr, label: str) -> Term:
        """The expression with each column replaced by an input, under a name made from its position."""
        node = exp.Paren(this=node.copy())
        for comparison in list(node.find_all(exp.EQ, exp.NEQ, exp.NullSafeEQ, exp.NullSafeNEQ)):
            _compare_as_written(comparison)
        inputs = {}
        for column in base_columns(node):
            table, stored = column.meta["table"], column.meta["column"]
            relation = self.sources[table].relation
            name = f"__i{table}_{(relation.possible_names or stored_names(relation)).index(stored.name)}"
            term = Term(table, to_sql(column), stored.name)
            kind, pattern = types.feature_kind(stored.type)
            inputs[name] = TermInput(name, term, term.wrap(pattern) if kind == "number" else None)
            column.replace(exp.column(name))
        first = min(each.column.table for each in inputs.values())
        return Term(first, to_sql(node), label, inputs=tuple(inputs.values()))

    def keys(self, condition: Condition) -> tuple[Term, Term] | None:
        """The two keys of an equality between two tables, or None if the condition is anything else.

        The keys are converted to a common type and collation, so that GROUP BY on either one agrees with `=`.
        """
        if not (pair := join_keys(condition.value)):
            return None
        left, right = (self.term(side, condition.label) for side in pair)
        kinds = [self._with_collation(side, self.sql_type(side, condition.label)) for side in pair]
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

    def _feature(self, name: str, node: exp.Expr) -> Feature:
        raw, sql_type = self.term(node, name), self.sql_type(node, name)
        kind, pattern = types.feature_kind(sql_type)
        return Feature(name, kind, sql_type, raw, raw.wrap(pattern), _type_problem(node), pattern)

    def sql_type(self, node: exp.Expr, label: str) -> str:
        """The expression's type. If the engine rejects the expression, the error names it by `label`."""
        if column := _plain_column(node):
            return column.type
        try:
            return self._describe(node, "{}")
        except Error as error:
            problem = _type_problem(node)
            raise SourceError(problem) if problem else QueryError(f"In {label}: {error}") from None

    def _describe(self, node: exp.Expr, pattern: str) -> str:
        """The SQL type of `pattern` once the expression is substituted for its `{}`."""
        tables = [
            f"{self.sources[each].relation.sql} AS {table_name(each)}" for each in tables_of(node) or [0]
        ]
        expression = pattern.replace("{}", f"({to_sql(node)})")
        return self.engine.describe(f"SELECT {expression} AS x FROM {' CROSS JOIN '.join(tables)}")[0].type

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
            types.collation(column.meta["column"].type)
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
        named += [types.collation(column.meta["column"].type) for column in base_columns(node)]
        for collation in (*filter(None, named), *_COLLATIONS):
            if self._accepts_collation(node, collation):
                return f"VARCHAR COLLATE {collation}"
        raise Unfactorisable("a key has a collation from inside a subquery")

    def _accepts_collation(self, node: exp.Expr, collation: str) -> bool:
        """Whether the expression can be compared with text of this collation."""
        try:
            self._describe(node, f"{{}} = ('' COLLATE {collation})")
        except QueryError as error:
            return not (isinstance(error, BindError) and error.cause is BindCause.COLLATION)
        return True


def stored_names(relation: Relation) -> tuple[str, ...]:
    """The relation's columns, with the hidden ones that hold values as a file spelled them."""
    return tuple({name: None for column in relation.columns for name in (column.name, column.text) if name})


def _compares_sides(condition: exp.Expr) -> bool:
    """Whether the condition is an equality or inequality whose two sides read no table in common."""
    if not isinstance(condition, exp.EQ | exp.LT | exp.LTE | exp.GT | exp.GTE | exp.Between):
        return False
    left, *others = (set(tables_of(operand)) for operand in condition.iter_expressions())
    right = set().union(*others)
    return bool(left and right) and left.isdisjoint(right)


def _compare_as_written(comparison: exp.Expr) -> None:
    """If two compared columns were guessed to have different types, compare their text as written."""
    sides = [comparison.this.unnest(), comparison.expression.unnest()]
    if type_lineage.types_clash(*map(_plain_column, sides)):
        for side in sides:
            stored = side.meta["column"]
            text = base_column(side.meta["table"], Column(stored.text or stored.name, "VARCHAR"))
            side.replace(exp.Cast(this=text, to=exp.DataType(this=exp.DType.TEXT)))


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
