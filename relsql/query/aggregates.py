"""Read one aggregate of a GROUP BY as a function of a sum or a product of terms, which messages can carry."""

from dataclasses import replace
from typing import Literal

from sqlglot import exp

from relsql.query import types
from relsql.query.binding.bind import Binder, tables_of
from relsql.query.binding.scope import NamedExpression
from relsql.query.parsing.lossless_parse import function_name
from relsql.query.parsing.parse import Unfactorisable, shown, unbracketed
from relsql.query.spec import Aggregate, Feature, Term
from relsql.query.terms import TermBuilder

_OF_BOOLEANS = {"bool_and": "min", "logical_and": "min", "bool_or": "max", "logical_or": "max"}
_FUNCTIONS = {
    **{name: name for name in ("count", "sum", "avg", "min", "max")},
    **{name: name for name in ("var_pop", "var_samp", "stddev_pop", "stddev_samp")},
    **{"count_star": "count", "mean": "avg", "variance": "var_samp", "variance_pop": "var_pop"},
    **{"stddev": "stddev_samp", "any_value": "min"},
    **_OF_BOOLEANS,
}
"""The aggregates that messages can carry, by DuckDB's and sqlglot's names for them."""
_DISTRIBUTE_OVER_PRODUCTS = ("count", "sum", "avg")


def is_carried(node: exp.Expr) -> bool:
    """Whether the node calls, with or without a FILTER, an aggregate function that messages can carry."""
    return function_name(_call(node)) in _FUNCTIONS


def read_aggregate(node: exp.Expr, binder: Binder, terms: TermBuilder) -> Aggregate:
    """The aggregate of a node that `is_carried`. Raises `Unfactorisable` if its arguments rule that out."""
    call = _call(node)
    name = function_name(call)
    arguments = [each for each in call.iter_expressions() if not isinstance(each, exp.Identifier | exp.Star)]
    if len(arguments) > 1 or any(isinstance(each, exp.Distinct | exp.Order) for each in arguments):
        raise Unfactorisable(f"{shown(node)} cannot be computed from messages")
    argument = binder.bind(arguments[0]) if arguments else None
    aggregate = _of_argument(terms, name, argument) if argument else Aggregate("count", (), "+", "BIGINT")
    if not isinstance(node, exp.Filter):
        return aggregate
    condition = binder.bind(node.expression.this)
    if argument and aggregate.function != "count" and not _is_plain_number(aggregate.type):
        return _of_argument(terms, name, exp.case().when(condition, argument))
    return _filtered(terms, aggregate, condition)


def comparable_feature(terms: TermBuilder, node: exp.Expr) -> Feature:
    """The bound expression as a feature, provided that messages will compare it as the query does."""
    [feature] = terms.features([NamedExpression(shown(node), node)])
    if feature.problem or terms.is_collated(node, feature.type):
        raise Unfactorisable("it compares text by a collation")
    return feature


def _call(node: exp.Expr) -> exp.Expr:
    return node.this if isinstance(node, exp.Filter | exp.IgnoreNulls) else node


def _filtered(terms: TermBuilder, aggregate: Aggregate, condition: exp.Expr) -> Aggregate:
    """The aggregate over only the rows that pass a FILTER, whose tables need not be the argument's.

    Each conjunct becomes one more operand, which is NULL where it fails and otherwise changes nothing.
    """
    neutral = exp.Literal.number(0 if aggregate.operator == "+" else 1)
    parts = condition.flatten() if isinstance(condition, exp.And) else [condition]
    gates = [comparable_feature(terms, exp.case().when(part, neutral)).raw for part in parts]
    return replace(aggregate, operands=(*aggregate.operands, *gates))


def _of_argument(terms: TermBuilder, name: str, argument: exp.Expr) -> Aggregate:
    """The function `name` of a bound expression, which is split between its tables if that is possible."""
    function, feature = _FUNCTIONS[name], comparable_feature(terms, argument)
    result_type = terms.sql_type(exp.Anonymous(this=function, expressions=[argument.copy()]), name)
    if name in _OF_BOOLEANS and feature.type != "BOOLEAN":
        raise Unfactorisable(f"{name} has an argument that is not a BOOLEAN")
    is_plain_number = _is_plain_number(feature.type)
    if function not in ("count", "min", "max") and not is_plain_number:
        raise Unfactorisable(f"it has a {function} of {feature.type}")
    if is_plain_number and feature.type != "FLOAT":  # FLOAT arithmetic rounds at every step
        operators: list[Literal["+", "*"]] = ["+", "*"] if function in _DISTRIBUTE_OVER_PRODUCTS else ["+"]
        for operator in operators:
            if len(operands := _operands(terms, argument, operator, feature.type)) > 1:
                return Aggregate(function, tuple(operands), operator, result_type)
    widened = feature.raw.wrap("CAST({} AS DOUBLE)") if feature.type == "FLOAT" else feature.raw
    return Aggregate(function, (widened,), "+", result_type)


def _operands(terms: TermBuilder, node: exp.Expr, operator: str, argument_type: str) -> list[Term]:
    """Split a multi-table sum or product into its operands, each widened so that it cannot overflow."""
    node = unbracketed(node)
    splits = isinstance(node, exp.Add | exp.Sub if operator == "+" else exp.Mul)
    feature = comparable_feature(terms, node)
    if splits and len(tables_of(node)) > 1 and feature.type != "FLOAT":
        sides = node.this, node.expression
        side_types = [comparable_feature(terms, side).type for side in sides]
        if all(map(types.is_number, side_types)):
            left, right = (_operands(terms, side, operator, argument_type) for side in sides)
            return left + [term.wrap("(-{})") if isinstance(node, exp.Sub) else term for term in right]
    if argument_type == "DOUBLE":
        return [feature.value]
    return [feature.raw.wrap("CAST({} AS HUGEINT)") if types.is_integer(feature.type) else feature.raw]


def _is_plain_number(sql_type: str) -> bool:
    """Whether the type is a number that stays exact in arithmetic with the messages' HUGEINT counts."""
    return types.is_number(sql_type) and sql_type not in ("UHUGEINT", "BIGNUM")
