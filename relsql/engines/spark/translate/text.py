"""DuckDB's text functions, in Spark SQL."""

from sqlglot import exp

from relsql.engines.spark.translate.rules import Rule, Rules, Spelling, is_floating, operands, refusal, string
from relsql.engines.spark.type_oracle import ZONED, Types

_PLAIN = "CAST({0} AS STRING)"
# Java writes 1.0E7 and 1.0E-5, where DuckDB writes 10000000.0 and 1e-05.
_FLOATING = rf"""CASE
  WHEN NOT contains({_PLAIN}, 'E') THEN replace(lower({_PLAIN}), 'infinity', 'inf')
  WHEN abs({{0}}) >= 0.99999999e-4 AND abs({{0}}) < 1e16
  THEN regexp_replace(CAST(CAST({_PLAIN} AS DECIMAL(38, 21)) AS STRING), '([.][0-9]+?)0*$', '$1')
  WHEN {{0}} IS NOT NULL THEN format_string('%se%+03d',
    regexp_replace({_PLAIN}, '([.]0)?E.*', ''), CAST(substring_index({_PLAIN}, 'E', -1) AS INT))
END"""


def as_text(node: exp.Expr, types: Types) -> str:
    """The pattern that prints a value as DuckDB does."""
    kind = types(node)
    if is_floating(kind):
        return _FLOATING
    if kind == ZONED:
        return f"concat({_PLAIN}, regexp_replace(date_format({{0}}, 'xxx'), ':00$', ''))"
    if kind in ("INTERVAL", "BLOB") or kind.startswith("STRUCT") or kind.endswith("]"):
        raise refusal(exp.cast(node, "text"))
    return _PLAIN


def _concatenated(node: exp.Expr, types: Types) -> Spelling:
    """concat skips a NULL, and || does not."""
    parts = operands(node)
    listed = ", ".join(as_text(part, types).replace("{0}", f"{{{i}}}") for i, part in enumerate(parts))
    return Spelling(
        f"concat({listed})" if isinstance(node, exp.DPipe) else f"concat_ws('', {listed})", *parts
    )


def _like(node: exp.Like | exp.ILike, _: Types) -> Spelling | None:
    """Unless told otherwise, Spark takes a backslash for an escape. DuckDB has none."""
    if isinstance(node.parent, exp.Escape):
        return None
    operator = f"{'NOT ' * bool(node.args.get('negate'))}{node.key.upper()}"
    return Spelling(rf"({{0}} {operator} replace({{1}}, '\\', '\\\\'))", node.this, node.expression)


def _counted(node: exp.Func, types: Types) -> None:
    """The two count differently from zero and below."""
    least = {"start": 1, "length": 0, "expression": 0}
    for name, value in node.args.items():
        if name in least and value is not None and ((n := types.constant(value)) is None or n < least[name]):
            raise refusal(node)
    if types(node.this) != "VARCHAR":
        raise refusal(node)


def _of_text(pattern: str, arity: int) -> Rule:
    def rule(node: exp.Func, types: Types) -> Spelling:
        if len(operands(node)) != arity or types(node.this) != "VARCHAR":
            raise refusal(node)
        return Spelling(pattern, *operands(node))

    return rule


RULES: Rules = {
    exp.ByteString: lambda node, _: Spelling(string(node.this)),
    exp.RawString: lambda node, _: Spelling(string(node.this)),
    exp.DPipe: _concatenated,
    exp.Concat: _concatenated,
    exp.Like: _like,
    exp.ILike: _like,
    exp.Substring: _counted,
    exp.Left: _counted,
    exp.Right: _counted,
    exp.Length: _of_text("CAST(length({0}) AS BIGINT)", 1),
    exp.Contains: _of_text("contains({0}, {1})", 2),
    exp.StrPosition: _of_text("CAST(instr({0}, {1}) AS BIGINT)", 2),
    exp.RegexpLike: _of_text("regexp_like({0}, {1})", 2),
    exp.RegexpFullMatch: _of_text(r"regexp_like({0}, concat('\\A(?:', {1}, ')\\z'))", 2),
}
