"""DuckDB's arithmetic and casts, in Spark SQL."""

from sqlglot import exp

from relsql.engines.spark.translate import dates, text
from relsql.engines.spark.translate.rules import (
    Rules,
    Translation,
    is_floating,
    is_integer,
    is_moment,
    operands,
    refusal,
)
from relsql.engines.spark.type_oracle import ZONED, Types

_INFINITY, _NAN = "CAST('Infinity' AS DOUBLE)", "CAST('NaN' AS DOUBLE)"
_INTEGERS = {name: name for name in ("TINYINT", "SMALLINT", "INTEGER", "BIGINT")}
_INTEGERS["HUGEINT"] = "DECIMAL(38, 0)"
_MOMENTS = {"DATE": "DATE", "TIMESTAMP": "TIMESTAMP_NTZ", ZONED: "TIMESTAMP"}
_SIGNS = {exp.Add: "+", exp.Sub: "-", exp.Mul: "*"}


def _cast(node: exp.Cast, types: Types) -> Translation:
    """Translate CAST and TRY_CAST between numbers, dates and text. Other casts are refused."""
    verb = "TRY_CAST" if isinstance(node, exp.TryCast) else "CAST"
    source, target, value = types(node.this), types(node), "{0}"
    if source == target and not isinstance(node.this, exp.Null) and target not in _INTEGERS:
        return Translation("({0})", node.this)
    if target == "VARCHAR":
        return Translation(text.as_text(node.this, types), node.this)
    if target in _MOMENTS and (source in (*_MOMENTS, "VARCHAR") or isinstance(node.this, exp.Null)):
        return Translation(f"{verb}({{0}} AS {_MOMENTS[target]})", node.this)
    # A NULL of any other type occurs only in statements that are described and never run.
    if isinstance(node.this, exp.Null):
        return Translation(f"CAST(NULL AS {_INTEGERS.get(target, target)})")
    if not _is_number(target) or not (_is_number(source) or source == "VARCHAR") or target[0] == "U":
        raise refusal(node)
    # DuckDB rounds a cast to an integer, whereas Spark truncates.
    if target in _INTEGERS:
        value = _rounding_pattern(source, verb)
    return Translation(f"{verb}({value} AS {_INTEGERS.get(target, target)})", node.this)


def _is_number(kind: str) -> bool:
    decimal = kind.startswith("DECIMAL") and kind.endswith(")")
    return is_integer(kind) or is_floating(kind) or decimal or kind == "BOOLEAN"


def _rounding_pattern(source: str, verb: str) -> str:
    """The pattern that rounds a value of type `source` as DuckDB's cast to an integer does.

    Halves of a floating-point number go to the even neighbour, and those of a decimal away from zero.
    """
    if is_floating(source):
        return "rint({0})"
    if source == "VARCHAR":
        return f"{verb}({{0}} AS DECIMAL(38, 0))"
    return "round({0})" if source.startswith("DECIMAL") else "{0}"


def _arithmetic(node: exp.Binary, types: Types) -> Translation | None:
    """Translate +, - and * where the engines differ: on dates, and on FLOATs."""
    kinds, sign = (types(node.this), types(node.expression)), _SIGNS[type(node)]
    if any(map(is_moment, kinds)):
        return dates.shifted(node, sign, kinds)
    if "FLOAT" in kinds and "DOUBLE" not in kinds:  # Spark would widen to a double
        return Translation(f"(CAST({{0}} AS FLOAT) {sign} CAST({{1}} AS FLOAT))", node.this, node.expression)
    return None


def _divide(node: exp.Binary, types: Types) -> Translation:
    """Translate `/` as floating-point division, in which dividing by zero gives an infinity or NaN."""
    kinds = types(node.this), types(node.expression)
    if "INTERVAL" in kinds:
        raise refusal(node)
    kind = "FLOAT" if "FLOAT" in kinds and "DOUBLE" not in kinds else "DOUBLE"
    a = "{0}" if kinds[0] == kind else f"CAST({{0}} AS {kind})"
    b = "{1}" if kinds[1] == kind else f"CAST({{1}} AS {kind})"
    safe = node.expression.is_number and float(node.expression.to_py()) != 0
    quotient = f"({a} / {b})" if safe else f"if({b} = 0, {a} * power({b}, -1), {a} / {b})"
    return Translation(
        f"CAST({quotient} AS FLOAT)" if kind == "FLOAT" else quotient, node.this, node.expression
    )


def _integer_divide(node: exp.IntDiv, types: Types) -> Translation:
    """Translate `//` on integers only. On other types its meaning depends on DuckDB's version."""
    if not is_integer(types(node)):
        raise refusal(node)
    return Translation("({0} DIV nullif({1}, 0))", node.this, node.expression)


def _remainder(node: exp.Mod, types: Types) -> Translation:
    """Translate `%` so that a zero divisor gives NaN in floating point, and otherwise NULL."""
    by_zero = f"if({{1}} = 0, {{0}} * {_NAN}, {{0}} % {{1}})"
    return Translation(
        by_zero if is_floating(types(node)) else "try_mod({0}, {1})", node.this, node.expression
    )


def _logarithm(function: str, value: str = "{0}") -> str:
    """The pattern for a logarithm that is -infinity at zero and NaN below it, where Spark's would be NULL."""
    return (
        f"CASE WHEN {value} = 0 THEN -{_INFINITY} WHEN {value} < 0 THEN {_NAN} ELSE {function}({value}) END"
    )


def _log(node: exp.Log, types: Types) -> Translation:
    if node.expression is None:
        return Translation(_logarithm("log10"), node.this)
    if (base := types.constant(node.this)) in (2, 10):
        return Translation(_logarithm(f"log{base}"), node.expression)
    return Translation(f"({_logarithm('log10', '{1}')} / {_logarithm('log10')})", node.this, node.expression)


def _floor_ceil_trunc(node: exp.Func, types: Types) -> Translation:
    """Translate floor, ceil and trunc. Spark's give a BIGINT, which cannot hold NaN or a large double.

    A double of 2**52 or more is already a whole number, so it is passed through, as NaN is.
    """
    if len(operands(node)) > 1:
        raise refusal(node)
    patterns = {exp.Floor: "floor({0})", exp.Ceil: "ceil({0})"}
    whole, kind = patterns.get(type(node), "if({0} < 0, ceil({0}), floor({0}))"), types(node)
    if is_floating(kind):
        whole = f"CAST(if(abs({{0}}) < {2**52}e0, {whole}, {{0}}) AS {kind})"
    return Translation(whole, node.this)


def _round(node: exp.Round, types: Types) -> Translation:
    """Translate `round`. DuckDB scales a double and then rounds, whereas Spark rounds its printed digits.

    So 1.005 to two places is 1.0 in DuckDB, and the translation scales in the same way.
    """
    digits, kind = types.constant(node.args.get("decimals", exp.Literal.number(0))), types(node)
    if digits is None:
        raise refusal(node)
    if not is_floating(kind):
        return Translation(f"round({{0}}, {digits})", node.this)
    scale_up, scale_down = ("*", "/") if digits >= 0 else ("/", "*")
    scale = f"1e{abs(digits)}"
    return Translation(f"CAST(round({{0}} {scale_up} {scale}) {scale_down} {scale} AS {kind})", node.this)


def _beside_float(node: exp.Expr, types: Types) -> Translation | None:
    """Cast a decimal literal to FLOAT if it is compared with a FLOAT, as DuckDB does implicitly."""
    beside = [each for each in operands(node.parent or node) if each is not node]
    if isinstance(node.parent, exp.Predicate) and "FLOAT" in map(types, beside):
        return Translation(f"CAST({node.sql()} AS FLOAT)")
    return None


def literal(node: exp.Expr, types: Types) -> Translation | None:
    """Translate a numeric literal or its negation. Only a decimal such as 0.1 may need a cast."""
    digits = (node.this if isinstance(node, exp.Neg) else node).name.lower()
    return _beside_float(node, types) if node.is_number and "." in digits and "e" not in digits else None


def _finite(node: exp.Expr, types: Types) -> Translation:
    """Translate isinf and isfinite by comparing with infinity, which works as Spark sorts NaN above it."""
    (value,) = operands(node)
    test = "=" if isinstance(node, exp.IsInf) else "<"
    if is_moment(types(value)):
        raise refusal(node)
    return Translation(f"(abs(CAST({{0}} AS DOUBLE)) {test} {_INFINITY})", value)


def _hash(node: exp.Anonymous, _: Types) -> Translation:
    """Translate `hash` to a non-negative hash. Its values differ from DuckDB's.

    xxhash64 skips NULL arguments, so a flag for each is hashed too, to tell (1, NULL) from (NULL, 1).
    """
    values = node.expressions
    listed = [
        f"{{{i}}}, isnull({{{i}}})" if len(values) > 1 and not isinstance(each, exp.Cast) else f"{{{i}}}"
        for i, each in enumerate(values)
    ]
    return Translation(f"shiftrightunsigned(xxhash64({', '.join(listed)}), 1)", *values)


def _average(node: exp.AggFunc, types: Types) -> Translation | None:
    """Allow avg and median only where DuckDB gives a DOUBLE, and compute avg in doubles.

    Spark would round the mean of decimals to four more places than its input has.
    """
    if types(node) != "DOUBLE":
        raise refusal(node)
    if not isinstance(node, exp.Avg):
        return None
    if isinstance(node.this, exp.Distinct):
        return Translation("avg(DISTINCT CAST({0} AS DOUBLE))", *node.this.expressions)
    return Translation("avg(CAST({0} AS DOUBLE))", node.this)


def _list_distance(node: exp.Expr, types: Types) -> Translation:
    total = _sum_over_elements(node, types, "list_distance", "(a - b) * (a - b)")
    return Translation(f"sqrt({total})", *operands(node))


def _list_inner_product(node: exp.Expr, types: Types) -> Translation:
    return Translation(_sum_over_elements(node, types, "list_inner_product", "a * b"), *operands(node))


def _sum_over_elements(node: exp.Expr, types: Types, function: str, term: str) -> str:
    """The pattern that adds up `term` over the elements `a` and `b` of a call's two lists of doubles.

    As in DuckDB, unequal lengths or a NULL element are an error.
    """
    if any(types(each) != "DOUBLE[]" for each in operands(node)):
        raise refusal(node)
    error = f"raise_error('{function} needs lists of one length, without NULLs')"
    terms = f"zip_with({{0}}, {{1}}, (a, b) -> coalesce({term}, {error}))"
    return f"aggregate({terms}, 0e0, (a, b) -> a + b)"


RULES: Rules = {
    "list_inner_product": _list_inner_product,
    exp.EuclideanDistance: _list_distance,
    exp.Cast: _cast,
    exp.TryCast: _cast,
    exp.Add: _arithmetic,
    exp.Sub: _arithmetic,
    exp.Mul: _arithmetic,
    exp.Div: _divide,
    exp.IntDiv: _integer_divide,
    exp.Mod: _remainder,
    exp.Neg: literal,
    exp.Ln: lambda node, _: Translation(_logarithm("ln"), node.this),
    exp.Log: _log,
    exp.Floor: _floor_ceil_trunc,
    exp.Ceil: _floor_ceil_trunc,
    exp.Trunc: _floor_ceil_trunc,
    exp.Round: _round,
    exp.Sign: lambda node, _: Translation("CAST(nanvl(signum({0}), 0) AS TINYINT)", node.this),
    exp.IsNan: lambda node, _: Translation(f"(CAST({{0}} AS DOUBLE) = {_NAN})", node.this),
    exp.IsInf: _finite,
    "isfinite": _finite,
    "hash": _hash,
    exp.Avg: _average,
    exp.Median: _average,
}
