"""DuckDB's text functions, in Spark SQL."""

from sqlglot import exp

from relsql.engines.spark.translate.rules import (
    Rule,
    Rules,
    Translation,
    is_floating,
    operands,
    refusal,
    string,
)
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
    """The pattern that converts the node's value to the same text as DuckDB's cast does."""
    kind = types(node)
    if is_floating(kind):
        return _FLOATING
    if kind == ZONED:
        return f"concat({_PLAIN}, regexp_replace(date_format({{0}}, 'xxx'), ':00$', ''))"
    if kind in ("INTERVAL", "BLOB") or kind.startswith("STRUCT") or kind.endswith("]"):
        raise refusal(exp.cast(node, "text"))
    return _PLAIN


def _concatenate(node: exp.Expr, types: Types) -> Translation:
    """Translate `concat`, which skips NULL operands in DuckDB, and `||`, which gives NULL for them."""
    parts = operands(node)
    listed = ", ".join(as_text(part, types).replace("{0}", f"{{{i}}}") for i, part in enumerate(parts))
    return Translation(
        f"concat({listed})" if isinstance(node, exp.DPipe) else f"concat_ws('', {listed})", *parts
    )


def _like(node: exp.Like | exp.ILike, _: Types) -> Translation | None:
    """Translate LIKE and ILIKE. Without ESCAPE, Spark treats a backslash as an escape and DuckDB does not."""
    if isinstance(node.parent, exp.Escape):
        return None
    operator = f"NOT {node.key.upper()}" if node.args.get("negate") else node.key.upper()
    return Translation(rf"({{0}} {operator} replace({{1}}, '\\', '\\\\'))", node.this, node.expression)


def _check_substring(node: exp.Func, types: Types) -> None:
    """Allow substring, left and right only on text, with a constant start from 1 and length from 0.

    The two engines interpret smaller starts and lengths differently.
    """
    least = {"start": 1, "length": 0, "expression": 0}
    for name, value in node.args.items():
        if name in least and value is not None:
            number = types.constant(value)
            if number is None or number < least[name]:
                raise refusal(node)
    if types(node.this) != "VARCHAR":
        raise refusal(node)


def _text_function(pattern: str, arity: int) -> Rule:
    """A rule that uses `pattern` for a call on text with `arity` arguments, and refuses other calls."""

    def rule(node: exp.Func, types: Types) -> Translation:
        if len(operands(node)) != arity or types(node.this) != "VARCHAR":
            raise refusal(node)
        return Translation(pattern, *operands(node))

    return rule


def _collate(node: exp.Collate, _: Types) -> Translation:
    """Translate COLLATE c, which compares bytes. Spark has no exact match for DuckDB's other collations."""
    if node.expression.name.lower() != "c":
        raise refusal(node)
    return Translation("collate({0}, 'UTF8_BINARY')", node.this)


RULES: Rules = {
    exp.Collate: _collate,
    exp.ByteString: lambda node, _: Translation(string(node.this)),
    exp.RawString: lambda node, _: Translation(string(node.this)),
    exp.DPipe: _concatenate,
    exp.Concat: _concatenate,
    exp.Like: _like,
    exp.ILike: _like,
    exp.Substring: _check_substring,
    exp.Left: _check_substring,
    exp.Right: _check_substring,
    exp.Length: _text_function("CAST(length({0}) AS BIGINT)", 1),
    exp.Contains: _text_function("contains({0}, {1})", 2),
    exp.StrPosition: _text_function("CAST(instr({0}, {1}) AS BIGINT)", 2),
    exp.RegexpLike: _text_function("regexp_like({0}, {1})", 2),
    exp.RegexpFullMatch: _text_function(r"regexp_like({0}, concat('\\A(?:', {1}, ')\\z'))", 2),
}
