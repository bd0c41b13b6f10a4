"""Tell from a query's syntax what it can read of each table, so that the rest need not be loaded."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from functools import reduce
from operator import or_

from sqlglot import exp

from relsql.engines.base import StoredSql
from relsql.engines.needs import ALL_COLUMNS, ALL_DATA, Needs
from relsql.names import fold
from relsql.query.parsing.comparisons import comparisons_on
from relsql.query.parsing.lossless_parse import function_name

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
    in_reach = [*nodes, *(within.walk() if within else ())]
    aliases = _aliases(in_reach)
    stars = [node for node in nodes if isinstance(node, exp.Star) and _reads_its_columns(node)]
    ctes = [node for node in in_reach if isinstance(node, exp.CTE)]
    needs = [_named_columns(sql, nodes, aliases), _starred_columns(stars, ctes, aliases)]
    for node in nodes:
        if isinstance(node, exp.Table):
            needs.append(Needs(comparisons={node.name.lower(): comparisons_on(node)}))
        elif _is_whole_row(node, aliases):
            tables = aliases[node.name.lower()]
            needs.append(Needs(columns=dict.fromkeys(tables)) if tables else ALL_COLUMNS)
        elif _reads_unnamed_columns(node):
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
    aliases: Aliases = {**tables, **dict.fromkeys(derived)}
    aliases.pop("", None)  # from a function or a path, and not to be taken for a column's lack of a qualifier
    return aliases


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


def _reads_its_columns(star: exp.Star) -> bool:
    """Whether a * stands for columns that matter, whether or not anything names them."""
    item = star.parent if isinstance(star.parent, exp.Column) else star
    return not (function_name(star.parent) == "count" or _passes_columns_on(item.parent))


def _starred_columns(stars: Iterable[exp.Star], ctes: Sequence[exp.CTE], aliases: Aliases) -> Needs:
    """The columns that these stars stand for. One over a subquery or a CTE is followed to the stars in it."""
    pending, followed, tables = list(stars), set(), set()
    while pending:
        star = pending.pop()
        item = star.parent if isinstance(star.parent, exp.Column) else star
        qualifier = item.text("table").lower()
        if named := aliases.get(qualifier):
            tables |= named
            continue
        sources = [each for each in _from_items(item.parent) if qualifier in ("", each.alias_or_name.lower())]
        if not sources or not all(map(_is_name_or_subquery, sources)):
            return ALL_COLUMNS
        names = {each.name.lower() for each in sources if isinstance(each, exp.Table)}
        tables |= names  # even a CTE's name may mean a table, outside that CTE's scope
        queries = [each.this for each in sources if isinstance(each, exp.Subquery)]
        for query in (*queries, *(cte.this for cte in ctes if cte.alias.lower() in names)):
            # The stars of any other query count by themselves.
            if id(query) not in followed and _passes_columns_on(query):
                followed.add(id(query))
                pending += [inner for each in query.expressions for inner in _own_star(each)]
    return Needs(columns=dict.fromkeys(tables))


def _own_star(item: exp.Expr) -> list[exp.Star]:
    """The star of a selected item that is * or t.*, or else none."""
    node = item.this if isinstance(item, exp.Column) else item
    return [node] if isinstance(node, exp.Star) else []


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


def _from_items(select: exp.Expr | None) -> list[exp.Expr]:
    """The items of a SELECT's FROM clause. Any other node has none."""
    if not isinstance(select, exp.Select):
        return []
    return [each.this for each in (select.args.get("from_"), *(select.args.get("joins") or ())) if each]


def _is_name_or_subquery(item: exp.Expr) -> bool:
    if isinstance(item, exp.Table):
        return isinstance(item.this, exp.Identifier) and not item.args.get("joins")
    is_query = isinstance(item, exp.Subquery) and isinstance(item.this, exp.Select | exp.SetOperation)
    return is_query and not item.args.get("joins")


def _is_whole_row(node: exp.Expr, aliases: Aliases) -> bool:
    """Whether a node may be a table's alias that stands for its whole row."""
    if not isinstance(node, exp.Identifier) or node.name.lower() not in aliases:
        return False
    if isinstance(node.parent, exp.Column):
        return node.arg_key == "this" and node.parent.table.lower() not in aliases
    return not isinstance(node.parent, exp.Table | exp.TableAlias | exp.Alias)


def _reads_unnamed_columns(node: exp.Expr) -> bool:
    """Whether a node reads columns by pattern, by position, or because two tables share their names."""
    if isinstance(node, exp.Join):
        return node.method == "NATURAL"
    return isinstance(node, exp.Columns | exp.PositionalColumn)
