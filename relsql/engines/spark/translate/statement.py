"""Translate a whole statement from DuckDB's SQL to Spark's.

sqlglot can change a construct's meaning without warning. So each node must either have a rule or be listed
here as meaning the same in both dialects, and any other node is refused.
"""

import sqlglot
from sqlglot import exp

from relsql.engines.spark.translate import dates, numbers, text
from relsql.engines.spark.translate.rules import Rules, Translation, backticked, refusal, string, verbatim
from relsql.engines.spark.type_oracle import TypeOracle, Types
from relsql.errors import QueryError
from relsql.names import fold

STRUCTURE = (
    *(exp.Select, exp.From, exp.Where, exp.Subquery, exp.Table, exp.TableAlias, exp.Alias, exp.CTE),
    *(exp.Column, exp.Identifier, exp.Paren, exp.Null, exp.Boolean, exp.Case, exp.If, exp.Coalesce),
    *(exp.And, exp.Or, exp.Not, exp.EQ, exp.NEQ, exp.LT, exp.LTE, exp.GT, exp.GTE, exp.Is, exp.In),
    *(exp.NullSafeEQ, exp.NullSafeNEQ, exp.Between, exp.Nullif, exp.Abs, exp.Greatest, exp.Least),
)
"""The nodes that mean the same in both dialects, whatever the types of their operands."""
_SAME_MEANING = {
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
    """The Spark SQL with the same meaning as the DuckDB statement `sql`, whose tables `oracle` mirrors.

    >>> translate("SELECT 7 // 2 AS half", TypeOracle())
    'SELECT (7 DIV nullif(2, 0)) AS `half`'
    """
    try:
        statement = sqlglot.parse_one(sql, read="duckdb")
    except sqlglot.errors.SqlglotError as error:
        raise QueryError(f"The query cannot be translated for Spark: {error}") from None
    # Rules ask DuckDB for types, so all of them run on the unchanged tree. Only then is the tree rewritten,
    # from the leaves up.
    types = Types(oracle)
    translations = [(node, _translate_node(node, types)) for node in reversed(list(statement.dfs()))]
    written: dict[int, str] = {}
    for node, translation in translations:
        if translation:
            texts = [written.get(id(each)) or _operand(each) for each in translation.operands]
            written[id(node)] = translation.pattern.format(*texts)
        elif node.parent and node.args.get("with_"):  # sqlglot would hoist the CTEs, whose names may clash
            written[id(node)] = _generate(node)
        if id(node) in written:
            node.replace(exp.Var(this=written[id(node)]))
    return _generate(statement)


def _generate(node: exp.Expr) -> str:
    """sqlglot's own Spark SQL for the node."""
    try:
        return node.sql("spark", identify=True, comments=False, unsupported_level=sqlglot.ErrorLevel.RAISE)
    except sqlglot.UnsupportedError as error:
        raise QueryError(f"The query cannot run on Spark: {error}. Write that part another way.") from None


def _operand(node: exp.Expr) -> str:
    """The node's Spark SQL, bracketed if it is an operation so that it is safe beside any operator."""
    return (
        f"({_generate(node)})" if isinstance(node, exp.Binary | exp.Predicate | exp.Not) else _generate(node)
    )


def _translate_node(node: exp.Expr, types: Types) -> Translation | None:
    """Apply the node's rule. Returns None if sqlglot's translation is right, and raises if there is none."""
    if rule := _RULES.get(node.name.lower() if isinstance(node, exp.Anonymous) else type(node)):
        return rule(node, types)
    if type(node) not in _SAME_MEANING:
        raise refusal(node)
    return None


def _literal(node: exp.Literal, types: Types) -> Translation | None:
    return Translation(string(node.this)) if node.is_string else numbers.literal(node, types)


def _star(node: exp.Star, types: Types) -> Translation | None:
    """Expand `*` into a list of columns where Spark's would differ: with EXCLUDE, USING or a NATURAL join.

    Spark puts the columns of USING first. With QUALIFY or DISTINCT ON, `*` is refused, because sqlglot's
    rewrite of those adds a column.
    """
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
    return Translation(", ".join(verbatim(backticked(column.name)) for column in types.columns(node)))


def _unnest(node: exp.Explode, _: Types) -> Translation:
    """Translate `unnest(range(start, end))`, the only unnest supported. A NULL bound gives no rows.

    Two unnests in one SELECT are refused: DuckDB pairs their rows, but Spark would form the cross product.
    """
    series, select = node.this, node.parent_select
    beside = [each for item in select.selects for each in item.find_all(exp.Explode)] if select else []
    if not isinstance(series, exp.GenerateSeries) or len(beside) > 1:
        raise refusal(node)
    pattern = "explode(CASE WHEN {0} < {1} THEN sequence(CAST({0} AS BIGINT), {1} - 1) END)"
    return Translation(pattern, series.args["start"], series.args["end"])


def _range(node: exp.GenerateSeries, _: Types) -> None:
    """Allow `range(start, end)` only directly inside an unnest, whose rule translates it."""
    plain = node.args.get("is_end_exclusive") and not node.args.get("step")
    if not plain or not isinstance(node.parent, exp.Explode):
        raise refusal(node)


def _array_length(node: exp.ArraySize, _: Types) -> Translation:
    """Translate `array_length`. Spark's `size` would give -1 for NULL under some settings."""
    _refuse_unless(node.expression is None, node)
    return Translation("CAST(array_size({0}) AS BIGINT)", node.this)


def _cte(node: exp.CTE, _: Types) -> Translation:
    """Translate a CTE so that Spark computes it once, even if it is read several times.

    Spark recomputes a CTE at each use unless it contains a volatile function, so an always-true one is added.
    """
    owner = node.find_ancestor(exp.Query) or node
    uses = sum(fold(table.name) == fold(node.alias) for table in owner.find_all(exp.Table))
    body = "SELECT * FROM ({1}) WHERE spark_partition_id() >= 0" if uses > 1 else "{1}"
    return Translation(f"{{0}} AS ({body})", node.args["alias"], node.this)


def _join(node: exp.Join, _: Types) -> None:
    if node.method not in ("", "NATURAL"):
        raise refusal(exp.Var(this=f"{node.method} JOIN"))  # the join's own SQL has generated names in it


def _any_value(node: exp.AnyValue, _: Types) -> Translation:
    """Translate `any_value`, which skips NULLs in DuckDB, but in Spark only if told to."""
    _refuse_unless(not isinstance(node.this, exp.Order | exp.Distinct), node)
    return Translation("any_value({0}, true)", node.this)


def _ignore_nulls(node: exp.IgnoreNulls, _: Types) -> Translation:
    """Allow IGNORE NULLS only where sqlglot adds it: around `any_value`, whose own rule sees to it."""
    _refuse_unless(isinstance(node.this, exp.AnyValue), node)
    return Translation("{0}", node.this)


def _refuse_unless(allowed: bool, node: exp.Expr) -> None:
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
    "list_extract": lambda node, _: Translation(
        "try_element_at({0}, nullif(CAST({1} AS INT), 0))", *node.expressions
    ),
    exp.ArraySize: _array_length,
    exp.Join: _join,
    exp.Lateral: lambda node, _: _refuse_unless(isinstance(node.this, exp.Subquery), node),
    exp.AnyValue: _any_value,
    exp.IgnoreNulls: _ignore_nulls,
    exp.With: lambda node, _: _refuse_unless(not node.recursive, node),
    **dict.fromkeys(
        (exp.Union, exp.Intersect, exp.Except),
        lambda node, _: _refuse_unless(not node.args.get("by_name"), node),
    ),
}
