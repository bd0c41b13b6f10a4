"""DuckDB's arithmetic and casts, in Spark SQL."""

from sqlglot import exp

from relsql.engines.spark.translate import dates, text
from relsql.engines.spark.translate.rules import (
    Rules,
    Spelling,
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


def _cast(node: exp.Cast, types: Types) -> Spelling:
    verb = "TRY_CAST" if isinstance(node, exp.TryCast) else "CAST"
    source, target, value = types(node.this), types(node), "{0}"
    if source == target and not isinstance(node.this, exp.Null) and target not in _INTEGERS:
        return Spelling("({0})", node.this)
    if target == "VARCHAR":
        return Spelling(text.as_text(node.this, types), node.this)
    if target in _MOMENTS and (source in (*_MOMENTS, "VARCHAR") or isinstance(node.this, exp.Null)):
        return Spelling(f"{verb}({{0}} AS {_MOMENTS[target]})", node.this)
    if isinstance(node.this, exp.Null):  # only ever described
        return Spelling(f"CAST(NULL AS {_INTEGERS.get(target, target)})")
    if not _is_number(target) or not (_is_number(source) or source == "VARCHAR") or target[0] == "U":
        raise refusal(node)
    if target in _INTEGERS:  # Spark truncates
        value = _whole(source, verb)
    return Spelling(f"{verb}({value} AS {_INTEGERS.get(target, target)})", node.this)


def _is_number(kind: str) -> bool:
    decimal = kind.startswith("DECIMAL") and kind.endswith(")")
    return is_integer(kind) or is_floating(kind) or decimal or kind == "BOOLEAN"


def _whole(source: str, verb: str) -> str:
    """A double's half goes to the even side, and a decimal's away from zero."""
    if is_floating(source):
        return "rint({0})"
    if source == "VARCHAR":
        return f"{verb}({{0}} AS DECIMAL(38, 0))"
    return "round({0})" if source.startswith("DECIMAL") else "{0}"


def _arithmetic(node: exp.Binary, types: Types) -> Spelling | None:
    kinds, sign = (types(node.this), types(node.expression)), _SIGNS[type(node)]
    if any(map(is_moment, kinds)):
        return dates.shifted(node, sign, kinds)
    if "FLOAT" in kinds and "DOUBLE" not in kinds:  # Spark would widen to a double
        return Spelling(f"(CAST({{0}} AS FLOAT) {sign} CAST({{1}} AS FLOAT))", node.this, node.expression)
    return None


def _divide(node: exp.Binary, types: Types) -> Spelling:
    """In floating point, where dividing by zero gives an infinity or NaN."""
    kinds = types(node.this), types(node.expression)
    if "INTERVAL" in kinds:
        raise refusal(node)
    kind = "FLOAT" if "FLOAT" in kinds and "DOUBLE" not in kinds else "DOUBLE"
    a, b = (f"{{{i}}}" if each == kind else f"CAST({{{i}}} AS {kind})" for i, each in enumerate(kinds))
    safe = node.expression.is_number and float(node.expression.to_py()) != 0
    quotient = f"({a} / {b})" if safe else f"if({b} = 0, {a} * power({b}, -1), {a} / {b})"
    return Spelling(f"CAST({quotient} AS FLOAT)" if kind == "FLOAT" else quotient, node.this, node.expression)


def _integer_divide(node: exp.IntDiv, types: Types) -> Spelling:
    """On anything but integers, the meaning of // depends on DuckDB's version."""
    if not is_integer(types(node)):
        raise refusal(node)
    return Spelling("({0} DIV nullif({1}, 0))", node.this, node.expression)


def _remainder(node: exp.Mod, types: Types) -> Spelling:
    by_zero = f"if({{1}} = 0, {{0}} * {_NAN}, {{0}} % {{1}})"
    return Spelling(by_zero if is_floating(types(node)) else "try_mod({0}, {1})", node.this, node.expression)


def _logarithm(function: str, value: str = "{0}") -> str:
    """Spark gives NULL where there is no finite logarithm."""
    return (
        f"CASE WHEN {value} = 0 THEN -{_INFINITY} WHEN {value} < 0 THEN {_NAN} ELSE {function}({value}) END"
    )


def _log(node: exp.Log, types: Types) -> Spelling:
    if node.expression is None:
        return Spelling(_logarithm("log10"), node.this)
    if (base := types.constant(node.this)) in (2, 10):
        return Spelling(_logarithm(f"log{base}"), node.expression)
    return Spelling(f"({_logarithm('log10', '{1}')} / {_logarithm('log10')})", node.this, node.expression)


def _to_whole(node: exp.Func, types: Types) -> Spelling:
    """Spark's floor and ceil give a BIGINT, which loses NaN and all that is large."""
    if len(operands(node)) > 1:
        raise refusal(node)
    patterns = {exp.Floor: "floor({0})", exp.Ceil: "ceil({0})"}
    whole, kind = patterns.get(type(node), "if({0} < 0, ceil({0}), floor({0}))"), types(node)
    if is_floating(kind):
        whole = f"CAST(if(abs({{0}}) < {2**52}e0, {whole}, {{0}}) AS {kind})"
    return Spelling(whole, node.this)


def _round(node: exp.Round, types: Types) -> Spelling:
    """DuckDB scales a double and then rounds, so 1.005 goes down. Spark rounds its printed digits."""
    digits, kind = types.constant(node.args.get("decimals", exp.Literal.number(0))), types(node)
    if digits is None:
        raise refusal(node)
    if not is_floating(kind):
        return Spelling(f"round({{0}}, {digits})", node.this)
    there, back = "*/" if digits >= 0 else "/*"
    scale = f"1e{abs(digits)}"
    return Spelling(f"CAST(round({{0}} {there} {scale}) {back} {scale} AS {kind})", node.this)


def _compared(node: exp.Expr, types: Types) -> Spelling | None:
    """Beside a FLOAT, DuckDB reads 0.1 as a FLOAT too."""
    beside = [each for each in operands(node.parent or node) if each is not node]
    if isinstance(node.parent, exp.Predicate) and "FLOAT" in map(types, beside):
        return Spelling(f"CAST({node.sql()} AS FLOAT)")
    return None


def literal(node: exp.Expr, types: Types) -> Spelling | None:
    digits = (node.this if isinstance(node, exp.Neg) else node).name.lower()
    return _compared(node, types) if node.is_number and "." in digits and "e" not in digits else None


def _finite(node: exp.Expr, types: Types) -> Spelling:
    """NaN sorts above infinity."""
    (value,) = operands(node)
    test = "=" if isinstance(node, exp.IsInf) else "<"
    if is_moment(types(value)):
        raise refusal(node)
    return Spelling(f"(abs(CAST({{0}} AS DOUBLE)) {test} {_INFINITY})", value)


def _hash(node: exp.Anonymous, _: Types) -> Spelling:
    """Unsigned, as DuckDB's is. xxhash64 skips a NULL, so (1, NULL) and (NULL, 1) need telling apart."""
    values = node.expressions
    listed = [
        f"{{{i}}}, isnull({{{i}}})" if len(values) > 1 and not isinstance(each, exp.Cast) else f"{{{i}}}"
        for i, each in enumerate(values)
    ]
    return Spelling(f"shiftrightunsigned(xxhash64({', '.join(listed)}), 1)", *values)


def _in_doubles(node: exp.AggFunc, types: Types) -> Spelling | None:
    """Spark would round the mean of decimals to four more places."""
    if types(node) != "DOUBLE":
        raise refusal(node)
    if not isinstance(node, exp.Avg):
        return None
    if isinstance(node.this, exp.Distinct):
        return Spelling("avg(DISTINCT CAST({0} AS DOUBLE))", *node.this.expressions)
    return Spelling("avg(CAST({0} AS DOUBLE))", node.this)


RULES: Rules = {
    exp.Cast: _cast,
    exp.TryCast: _cast,
    exp.Add: _arithmetic,
    exp.Sub: _arithmetic,
    exp.Mul: _arithmetic,
    exp.Div: _divide,
    exp.IntDiv: _integer_divide,
    exp.Mod: _remainder,
    exp.Neg: literal,
    exp.Ln: lambda node, _: Spelling(_logarithm("ln"), node.this),
    exp.Log: _log,
    exp.Floor: _to_whole,
    exp.Ceil: _to_whole,
    exp.Trunc: _to_whole,
    exp.Round: _round,
    exp.Sign: lambda node, _: Spelling("CAST(nanvl(signum({0}), 0) AS TINYINT)", node.this),
    exp.IsNan: lambda node, _: Spelling(f"(CAST({{0}} AS DOUBLE) = {_NAN})", node.this),
    exp.IsInf: _finite,
    "isfinite": _finite,
    "hash": _hash,
    exp.Avg: _in_doubles,
    exp.Median: _in_doubles,
}
