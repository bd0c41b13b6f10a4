"""Tell which clauses and kinds of join can be factorised."""

from collections.abc import Sequence

from sqlglot import exp

from relsql.engines.base import BindError
from relsql.errors import QueryError
from relsql.names import fold
from relsql.query.binding.bind import Binder
from relsql.query.binding.scope import NamedExpression, Scope
from relsql.query.parsing.parse import Unfactorisable, Volatile

_FACTORISABLE_CLAUSES = {"expressions", "from_", "joins", "where", "with_", "order"}
_CLAUSE_NAMES = {"group": "GROUP BY", "sample": "USING SAMPLE", "windows": "WINDOW", "laterals": "LATERAL"}
_JOIN_PARTS = {"this", "on", "using", "side", "kind", "method"}


def check_plain(query: exp.Expr) -> None:
    """Raise `Unfactorisable` unless the query is a SELECT with only WITH, FROM, joins, WHERE and ORDER BY."""
    if not isinstance(query, exp.Select | exp.Subquery):
        raise Unfactorisable(f"it is a {query.key.upper()}, not a plain SELECT")
    for clause, value in query.args.items():
        if value and clause not in {*_FACTORISABLE_CLAUSES, "this"}:
            raise Unfactorisable(f"it has {_CLAUSE_NAMES.get(clause, clause.upper())}")
    if isinstance(query, exp.Subquery):
        raise Unfactorisable("it has a clause outside its brackets")
    if not query.args.get("from_"):
        raise Unfactorisable("it has no FROM clause")


def join_words(join: exp.Join) -> str:
    """The kind of join as the user wrote it, with its article, such as "an ASOF LEFT JOIN"."""
    words = " ".join(filter(None, (join.method, join.side, join.kind, "JOIN")))
    return f"an {words}" if words[0] in "AEIOU" else f"a {words}"


def is_comma(join: exp.Join) -> bool:
    return not any(value for part, value in join.args.items() if part != "this")


def is_explicitly_lateral(item: exp.Expr) -> bool:
    return isinstance(item, exp.Lateral) or (isinstance(item, exp.Unnest) and bool(item.find(exp.Column)))


def has_factorisable_kind(join: exp.Join, first: bool) -> bool:
    """Whether the join is inner, cross or LEFT, or is RIGHT and comes `first`."""
    return (
        join.side in (("", "LEFT", "RIGHT") if first else ("", "LEFT"))
        and join.method in ("", "NATURAL")
        and join.kind in ("", "INNER", "OUTER", "CROSS")
        and not any(value for part, value in join.args.items() if part not in _JOIN_PARTS)
    )


def reads_left(item: exp.Expr, left: Scope, error: BindError) -> bool:
    """Whether a FROM item failed with `error` because it reads the items to its left.

    DuckDB allows such a lateral join without the keyword LATERAL. It shows here as an error about a name that
    the scope `left` has.
    """
    names = {fold(column.name) for column in left.visible}
    aliases = {fold(binding.alias) for binding in left.bindings}
    for column in item.find_all(exp.Column):
        word, known = (fold(column.table), aliases) if column.table else (fold(column.name), names)
        if word in known and word in error.names:
            return True
    return False


def check_order(query: exp.Expr, binder: Binder, outputs: Sequence[NamedExpression]) -> None:
    """Raise an error for an unknown column in ORDER BY, although the order itself changes no result.

    An aggregate or an unnest there does change the query's rows, and raises `Unfactorisable`.
    """
    scope = binder.scope
    for term in query.args["order"].expressions if query.args.get("order") else ():
        if isinstance(term.this, exp.Column):
            parts = [part.name for part in term.this.parts]
            known = {fold(column.name) for column in (*outputs, *scope.visible)} | {"rowid"}
            if known.isdisjoint(map(fold, parts)):
                raise scope.unknown(parts)
        elif term.find(exp.Func) and not term.find(exp.Window, exp.Columns):
            _check_keeps_rows(term.this, binder)


def _check_keeps_rows(sort_key: exp.Expr, binder: Binder) -> None:
    try:
        binder.bind(sort_key)
    except QueryError as error:  # the other errors concern only the key's value, which is never computed
        if isinstance(error, Unfactorisable) and not isinstance(error, Volatile):
            raise


def is_bracketed_join(node: exp.Expr) -> bool:
    """Whether a FROM item is brackets that hold a join and no query, as in `FROM (a JOIN b USING (k))`."""
    while isinstance(node, exp.Subquery):
        node = node.this
        if isinstance(node, exp.Table) or (isinstance(node, exp.Subquery) and node.args.get("joins")):
            return True
    return False


def only_joins(query: exp.Expr) -> bool:
    """Whether the query joins tables with no GROUP BY, LIMIT or the like, so that its result may be huge."""
    reduced = any(query.args.get(clause) for clause in ("group", "distinct", "limit", "qualify", "sample"))
    source = query.args.get("from_")
    return not reduced and bool(query.args.get("joins") or (source and is_bracketed_join(source.this)))
