"""Tell from a query's syntax what it can read of each table, so that the rest need not be loaded."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from functools import reduce
from operator import or_

from sqlglot import exp

from relsql.engines.base import StoredSql
from relsql.engines.needs import ALL_COLUMNS, ALL_DATA, Needs
from relsql.names import fold
from relsql.query.parsing.comparisons import comparisons_on

# Syntax that may rename columns, or read tables in ways that are not followed here.
_OPAQUE = (exp.Pivot, exp.Summarize, exp.Describe, exp.Command)
_PLAIN_CLAUSES = {"expressions", "from_", "joins", "where", "with_"}
_WORD = re.compile(r"\w+")
_REPEAT_SUFFIX = re.compile(r"([_:]\d+)+$")  # as DuckDB renames the second column of one name

Aliases = dict[str, set[str] | None]
"""The tables that each qualifier may mean. None if it may mean a subquery, a CTE or a function."""


def mentions(sql: str, trees: Sequence[exp.Expr], stored: StoredSql, within: exp.Expr | None = None) -> Needs:
    """What some SQL may read. `trees` are the SQL as parsed, and `within` is the query that they add to.

    The result errs on the side of more. Every word counts as a name that any table may have, since sqlglot
    takes some names for keywords, unless its qualifier shows which table it belongs to.

    >>> from relsql.query.parsing.parse import parse_select
    >>> sql = 'SELECT a."X y", b.* FROM a, b, c WHERE z > 0'
    >>> needs = mentions(sql, [parse_select(sql)], StoredSql())
    >>> [(needs.of(table).reads("X y"), needs.of(table).reads("z")) for table in "abc"]
    [(True, True), (True, True), (False, True)]
    """
    nodes = [node for tree in trees for node in tree.walk()]
    calls_macro = any(stored.macros(fold(node.name)) for node in nodes if isinstance(node, exp.Anonymous))
    if calls_macro or any(map(_is_opaque, nodes)):
        return ALL_DATA
    aliases = _aliases([*nodes, *(within.walk() if within else ())])
    needs = [_named_columns(sql, nodes, aliases)]
    for node in nodes:
        if isinstance(node, exp.Table):
            needs.append(Needs(comparisons={node.name.lower(): comparisons_on(node)}))
        elif isinstance(node, exp.Star):
            needs.append(_starred_columns(node, aliases))
        elif _reads_unnamed_columns(node, aliases):
            needs.append(ALL_COLUMNS)
    return reduce(or_, needs)


def _is_opaque(node: exp.Expr) -> bool:
    """Whether a node renames a table's columns by position, or reads a table outside a FROM clause."""
    if isinstance(node, exp.Table):
        return bool(node.alias_column_names) or not isinstance(node.parent, exp.From | exp.Join)
    return isinstance(node, _OPAQUE) or (isinstance(node, exp.In) and bool(node.args.get("field")))


def _aliases(nodes: Sequence[exp.Expr]) -> Aliases:
    """Collect the qualifiers of all scopes at once, which can only add meanings."""
    ctes = {node.alias.lower() for node in nodes if isinstance(node, exp.CTE)}
    tables, derived = defaultdict(set), set(ctes)
    for node in nodes:
        if isinstance(node, exp.TableAlias) and not isinstance(node.parent, exp.Table):
            derived.add(node.name.lower())
        elif isinstance(node, exp.Table):
            name = node.name.lower()
            # A path's stem is its alias.
            spellings = [node.alias.lower()] if node.alias else [name, *re.split(r"[/\\.]", name)]
            for alias in spellings:
                tables[alias].add(name)
            if name in ctes or not isinstance(node.this, exp.Identifier):
                derived.update(spellings)
    return {**tables, **dict.fromkeys(derived)}


def _named_columns(sql: str, nodes: Sequence[exp.Expr], aliases: Aliases) -> Needs:
    words = Counter(_WORD.findall(sql.lower()))
    anywhere, columns = set(), defaultdict(set)
    for node in nodes:
        if not isinstance(node, exp.Identifier):
            continue
        name, parent = node.name.lower(), node.parent
        is_column = isinstance(parent, exp.Column) and node.arg_key == "this" and not parent.db
        tables = aliases.get(parent.text("table").lower()) if parent and is_column else None
        for table in tables or ():
            columns[table].add(name)
        if tables or (isinstance(parent, exp.Alias) and isinstance(parent.parent, exp.Select)):
            words.subtract(_WORD.findall(name))
        else:
            anywhere |= {name, _REPEAT_SUFFIX.sub("", name)}
    anywhere |= set(+words)
    return Needs(frozenset(anywhere), {table: frozenset(names) for table, names in columns.items()})


def _starred_columns(star: exp.Star, aliases: Aliases) -> Needs:
    item = star.parent if isinstance(star.parent, exp.Column) else star
    select = item.parent
    if (item is star and isinstance(select, exp.Count)) or _passes_columns_on(select):
        return Needs()
    if item is not star:
        qualifiers = [item.text("table")]
    else:
        qualifiers = list(_from_aliases(select)) if isinstance(select, exp.Select) else []
    tables = [aliases.get(qualifier.lower()) if qualifier else None for qualifier in qualifiers]
    if not tables or None in tables:
        return ALL_COLUMNS
    return Needs(columns={table: None for each in tables for table in each or ()})


def _passes_columns_on(select: exp.Expr | None) -> bool:
    """Whether a SELECT's rows do not depend on its columns, which an outer query can only read by name."""
    if not isinstance(select, exp.Select) or any(
        value for clause, value in select.args.items() if clause not in _PLAIN_CLAUSES
    ):
        return False
    if any(item.find(exp.Window, exp.AggFunc, exp.Explode, exp.Anonymous) for item in select.expressions):
        return False
    outer = select.parent
    in_from = isinstance(outer, exp.Subquery) and isinstance(outer.parent, exp.From | exp.Join)
    is_table = outer is not None and (in_from or isinstance(outer, exp.CTE)) and not outer.alias_column_names
    return is_table or isinstance(outer, exp.Exists)


def _from_aliases(select: exp.Select) -> Iterator[str]:
    """Yield the alias of each item in a SELECT's FROM clause, or "" for one that is not just a name."""
    for clause in filter(None, [select.args.get("from_"), *(select.args.get("joins") or ())]):
        is_name = isinstance(clause.this, exp.Table) and not clause.this.args.get("joins")
        yield clause.this.alias_or_name if is_name else ""


def _reads_unnamed_columns(node: exp.Expr, aliases: Aliases) -> bool:
    """Whether a node reads columns by pattern, by position, or as a whole row under its table's alias."""
    if isinstance(node, exp.Identifier) and node.name.lower() in aliases:
        if isinstance(node.parent, exp.Column):
            return node.arg_key == "this" and node.parent.table.lower() not in aliases
        return not isinstance(node.parent, exp.Table | exp.TableAlias | exp.Alias)
    if isinstance(node, exp.Join):
        return node.method == "NATURAL"
    return isinstance(node, exp.Columns | exp.PositionalColumn)
