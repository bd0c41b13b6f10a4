"""Tell from a query's syntax which column names it can read, so that a file's other columns need no type."""

import re
from collections.abc import Sequence

from sqlglot import exp

from relsql.engines.base import StoredSql
from relsql.names import fold

# Syntax that reads columns without naming them: by pattern, by position, or all at once.
_READS_UNNAMED = (exp.Columns, exp.PositionalColumn, exp.Pivot, exp.Summarize, exp.Describe, exp.Command)


def mentioned_names(sql: str, trees: Sequence[exp.Expr], stored: StoredSql) -> set[str] | None:
    """Every word and name of some SQL in lower case, or None if it may read a column that it does not name.

    `trees` are the SQL as parsed. Words count as well as names, since sqlglot takes some names for keywords.

    >>> from relsql.query.parsing.parse import parse_select
    >>> def names(sql):
    ...     return mentioned_names(sql, [parse_select(sql)], StoredSql())
    >>> sorted(names('SELECT "A b" FROM t')), names("SELECT * FROM t")
    (['a', 'a b', 'b', 'from', 'select', 't'], None)
    """
    nodes = [node for tree in trees for node in tree.walk()]
    identifiers = [node for node in nodes if isinstance(node, exp.Identifier)]
    tables = {node.name.lower() for node in identifiers if _names_a_table(node)}
    tables |= {word for table in tables for word in re.split(r"[/\\.]", table)}  # a path's stem is its alias
    values = {node.name.lower() for node in identifiers if not (_names_a_table(node) or _is_qualifier(node))}
    calls_macro = any(stored.macros(fold(node.name)) for node in nodes if isinstance(node, exp.Anonymous))
    may_read_whole_row = not tables.isdisjoint(values)
    if calls_macro or may_read_whole_row or any(map(_reads_unnamed_columns, nodes)):
        return None
    return {*re.findall(r"\w+", sql.lower()), *(node.name.lower() for node in identifiers)}


def _names_a_table(identifier: exp.Identifier) -> bool:
    return isinstance(identifier.parent, exp.Table | exp.TableAlias) and identifier.arg_key == "this"


def _is_qualifier(identifier: exp.Identifier) -> bool:
    return isinstance(identifier.parent, exp.Column | exp.Table) and identifier.arg_key != "this"


def _reads_unnamed_columns(node: exp.Expr) -> bool:
    if isinstance(node, exp.Star):
        return not isinstance(node.parent, exp.Count)
    if isinstance(node, exp.Join):
        return node.method == "NATURAL"
    if isinstance(
        node, exp.Table
    ):  # t(a, b) renames by position, and a table outside FROM is all its columns
        return bool(node.alias_column_names) or not isinstance(node.parent, exp.From | exp.Join)
    return isinstance(node, _READS_UNNAMED)
