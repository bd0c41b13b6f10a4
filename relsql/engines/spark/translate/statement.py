"""From DuckDB's SQL to Spark's. sqlglot mistranslates in silence, so what is not listed here is refused."""

import sqlglot
from sqlglot import exp

from relsql.engines.spark.translate import dates, numbers, text
from relsql.engines.spark.translate.rules import Rules, Spelling, backticked, refusal, string, verbatim
from relsql.engines.spark.type_oracle import TypeOracle, Types
from relsql.errors import QueryError

STRUCTURE = (
    *(exp.Select, exp.From, exp.Where, exp.Subquery, exp.Table, exp.TableAlias, exp.Alias, exp.CTE),
    *(exp.Column, exp.Identifier, exp.Paren, exp.Null, exp.Boolean, exp.Case, exp.If, exp.Coalesce),
    *(exp.And, exp.Or, exp.Not, exp.EQ, exp.NEQ, exp.LT, exp.LTE, exp.GT, exp.GTE, exp.Is, exp.In),
    *(exp.NullSafeEQ, exp.NullSafeNEQ, exp.Between, exp.Nullif, exp.Abs, exp.Greatest, exp.Least),
)
"""These mean the same in both dialects, whatever their types."""
_SAME = {
    *STRUCTURE,
    *(exp.Group, exp.Having, exp.Order, exp.Ordered, exp.Limit, exp.Offset, exp.Distinct, exp.Qualify),
    *(exp.Values, exp.Tuple, exp.Array, exp.Exists, exp.Dot, exp.Var, exp.DataType, exp.DataTypeParam),
    *(exp.Window, exp.WindowSpec, exp.Filter, exp.RowNumber, exp.Rank, exp.DenseRank, exp.Ntile),
    *(exp.Lag, exp.Lead, exp.FirstValue, exp.LastValue, exp.PercentRank, exp.CumeDist),
    *(exp.Count, exp.Sum, exp.Min, exp.Max, exp.LogicalAnd, exp.LogicalOr),
    *(exp.Stddev, exp.StddevSamp, exp.StddevPop, exp.Variance, exp.VariancePop),
    *(exp.Sqrt, exp.Cbrt, exp.Exp, exp.Pow, exp.Pi, exp.Radians, exp.Degrees, exp.Tanh),
    *(exp.Sin, exp.Cos, exp.Tan, exp.Asin, exp.Acos, exp.Atan, exp.Atan2),
    *(exp.BitwiseAnd, exp.BitwiseOr, exp.BitwiseRightShift),
    *(exp.Lower, exp.Upper, exp.Trim, exp.Replace, exp.StartsWith, exp.EndsWith, exp.SplitPart),
    *(exp.Escape, exp.MD5, exp.DateFromParts, exp.LastDay),
}


def translate(sql: str, oracle: TypeOracle) -> str:
    try:
        statement = sqlglot.parse_one(sql, read="duckdb")
    except sqlglot.errors.SqlglotError as error:
        raise QueryError(f"The query cannot be translated for Spark: {error}") from None
    # Every rule sees the tree as DuckDB would. Only then is it rewritten, from the leaves up.
    types = Types(oracle)
    spellings = [(node, _spelling(node, types)) for node in reversed(list(statement.dfs()))]
    written: dict[int, str] = {}
    for node, spelling in spellings:
        if spelling:
            texts = [written.get(id(each)) or _operand(each) for each in spelling.operands]
            written[id(node)] = spelling.pattern.format(*texts)
        elif node.parent and node.args.get("with_"):  # sqlglot would hoist the CTEs, whose names may clash
            written[id(node)] = _generate(node)
        if id(node) in written:
            node.replace(exp.Var(this=written[id(node)]))
    return _generate(statement)


def _generate(node: exp.Expr) -> str:
    try:
        return node.sql("spark", identify=True, comments=False, unsupported_level=sqlglot.ErrorLevel.RAISE)
    except sqlglot.UnsupportedError as error:
        raise QueryError(f"The query cannot run on Spark: {error}. Write that part another way.") from None


def _operand(node: exp.Expr) -> str:
    """A pattern may put any operator beside it."""
    return (
        f"({_generate(node)})" if isinstance(node, exp.Binary | exp.Predicate | exp.Not) else _generate(node)
    )


def _spelling(node: exp.Expr, types: Types) -> Spelling | None:
    if rule := _RULES.get(node.name.lower() if isinstance(node, exp.Anonymous) else type(node)):
        return rule(node, types)
    if type(node) not in _SAME:
        raise refusal(node)
    return None


def _literal(node: exp.Literal, types: Types) -> Spelling | None:
    return Spelling(string(node.this)) if node.is_string else numbers.literal(node, types)


def _star(node: exp.Star, types: Types) -> Spelling | None:
    """Spark puts USING's columns first, and sqlglot adds one for QUALIFY and DISTINCT ON."""
    item = node.parent if isinstance(node.parent, exp.Column) else node
    select = item.parent
    if not isinstance(select, exp.Select):
        return None
    merged = any(join.method or join.args.get("using") for join in select.args.get("joins") or ())
    distinct = select.args.get("distinct")
    rewritten = select.args.get("qualify") or (distinct and distinct.args.get("on"))
    if rewritten or any(value for key, value in node.args.items() if key != "except_"):
        raise refusal(select)
    if not node.args.get("except_") and not (merged and item is node):
        return None
    if item is not node:
        raise refusal(item)
    return Spelling(", ".join(verbatim(backticked(column.name)) for column in types.columns(node)))


def _unnest(node: exp.Explode, _: Types) -> Spelling:
    """Only of a range, where a NULL gives no rows. Spark would multiply two unnests, not pair them."""
    series, select = node.this, node.parent_select
    beside = [each for item in select.selects for each in item.find_all(exp.Explode)] if select else []
    if not isinstance(series, exp.GenerateSeries) or len(beside) > 1:
        raise refusal(node)
    pattern = "explode(CASE WHEN {0} < {1} THEN sequence(CAST({0} AS BIGINT), {1} - 1) END)"
    return Spelling(pattern, series.args["start"], series.args["end"])


def _range(node: exp.GenerateSeries, _: Types) -> None:
    plain = node.args.get("is_end_exclusive") and not node.args.get("step")
    if not plain or not isinstance(node.parent, exp.Explode):
        raise refusal(node)


def _cte(node: exp.CTE, _: Types) -> Spelling:
    """Spark computes a CTE anew at each use, unless it holds a volatile function."""
    owner = node.find_ancestor(exp.Query) or node
    uses = sum(table.name.lower() == node.alias.lower() for table in owner.find_all(exp.Table))
    body = "SELECT * FROM ({1}) WHERE spark_partition_id() >= 0" if uses > 1 else "{1}"
    return Spelling(f"{{0}} AS ({body})", node.args["alias"], node.this)


def _only_if(allowed: bool, node: exp.Expr) -> None:
    if not allowed:
        raise refusal(node)


_RULES: Rules = {
    **numbers.RULES,
    **text.RULES,
    **dates.RULES,
    exp.Literal: _literal,
    exp.Star: _star,
    exp.CTE: _cte,
    exp.Explode: _unnest,
    exp.GenerateSeries: _range,
    "list_extract": lambda node, _: Spelling(
        "try_element_at({0}, nullif(CAST({1} AS INT), 0))", *node.expressions
    ),
    exp.Join: lambda node, _: _only_if(node.method in ("", "NATURAL"), node),
    exp.With: lambda node, _: _only_if(not node.recursive, node),
    **dict.fromkeys(
        (exp.Union, exp.Intersect, exp.Except), lambda node, _: _only_if(not node.args.get("by_name"), node)
    ),
}
