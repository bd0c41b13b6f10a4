"""Follow columns whose type was guessed from a file through the subqueries that the engine computes.

Without this the engine would match the text '007' with the guessed integer 7, and would treat a column of
numbers with one typo as text. A column of the second sort is called doubtful here: its `Column.problem` is
set.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import takewhile

from sqlglot import exp

from relsql.engines.base import Column
from relsql.errors import SourceError
from relsql.names import fold
from relsql.query import types
from relsql.query.parsing.lossless_parse import function_name

Origins = list[tuple[str, Column | None]]
"""The column names of a table or query, each with the stored column that it passes on unchanged, if any."""

_CONVERTS = {"try", "try_cast", "strptime", "try_strptime", "str_to_time"}
_CLEANS = {"replace", "regexp_replace", "regexp_extract", "nullif", "trim", "translate", "split_part", "case"}
_COMPARISONS = (exp.EQ, exp.NEQ, exp.NullSafeEQ, exp.NullSafeNEQ, exp.In)
_READ_UNNAMED = (exp.Columns, exp.PositionalColumn, exp.Pivot)
_TAKE_ROWS = (exp.From, exp.Join, exp.CTE, exp.SetOperation, exp.In, exp.Any, exp.All, exp.Exists)


def types_clash(left: Column | None, right: Column | None) -> bool:
    """Whether two keys have types that cannot be compared, and at least one of those types was guessed."""
    if left is None or right is None:
        return False
    return bool(left.text or right.text) and not types.comparable(left.type, right.type)


def is_converted(column: exp.Expr) -> bool:
    """Whether the query converts this column itself, as by TRY_CAST or by cleaning and casting it.

    A doubtful column that is converted in this way is no error.
    """
    cleaned = False
    for node in takewhile(lambda each: not isinstance(each, exp.Query), _ancestors(column)):
        if function_name(node) in _CONVERTS or (cleaned and isinstance(node, exp.Cast)):
            return True
        cleaned |= function_name(node) in _CLEANS
    return False


@dataclass(frozen=True)
class Lineage:
    """Traces the columns of a syntax tree back to the stored columns that they come from.

    In its methods, `seen` holds the CTEs that are being traced, so that a recursive CTE does not loop.
    """

    table_origins: Callable[[exp.Table], Origins]
    """Gives the columns of a table name that is defined outside the tree."""
    local_cte: Callable[[exp.Table], exp.CTE | None]
    """Gives the CTE that a table name refers to, if the tree itself defines it."""

    def reconcile_types(self, tree: exp.Expr) -> dict[int, set[str]]:
        """Cast keys whose types clash to text, in place, and raise an error if a doubtful column is used.

        USING has no place for a cast. So this returns, by the `id` of each table node, the keys that the
        caller must read as text.
        """
        for node in list(tree.find_all(exp.Column, *_READ_UNNAMED)):
            self._check_use(node)
        for comparison in list(tree.find_all(*_COMPARISONS)):
            sides = _compared_columns(comparison)
            if sides and types_clash(*map(self.origin, sides)):
                for side in sides:
                    side.replace(exp.Cast(this=side.copy(), to=exp.DataType(this=exp.DType.TEXT)))
        as_text: dict[int, set[str]] = {}
        for join in tree.find_all(exp.Join):
            for name, columns in self._equated_columns(join).items():
                if any(types_clash(one, other) for one in columns for other in columns):
                    self._read_as_text(join, name, columns, as_text)
        return as_text

    def outputs(self, node: exp.Expr, seen: tuple[exp.CTE, ...] = ()) -> Origins:
        """The output columns of a query or FROM item, each with its stored column."""
        if isinstance(node, exp.SetOperation):
            left, right = self.outputs(node.left, seen), self.outputs(node.right, seen)
            for _, column in (*left, *right):
                # A doubtful column is text, so the union would turn the other branch's values into text too.
                _raise_if_doubtful(column)
            return left
        if isinstance(node, exp.Select):
            return [each for item in node.expressions for each in self._selected(item, node, seen)]
        found: Origins = []
        if isinstance(node, exp.Subquery):
            grouped = isinstance(node.this, exp.Table)
            found = self._visible(node.this, seen) if grouped else self.outputs(node.this, seen)
        elif isinstance(node, exp.Table) and (cte := self.local_cte(node)):
            inside = any(cte is each for each in seen)
            found = [] if inside else _renamed(self.outputs(cte.this, (*seen, cte)), cte.alias_column_names)
        elif isinstance(node, exp.Table):
            found = self.table_origins(node)
        return _renamed(found, node.alias_column_names)

    def origin(self, node: exp.Expr, seen: tuple[exp.CTE, ...] = ()) -> Column | None:
        """The stored column that a column reference leads back to. None for a computed value."""
        if not isinstance(node, exp.Column) or "column" in node.meta:
            return node.meta.get("column")
        select: exp.Expr = node
        while outer := select.find_ancestor(exp.Select):
            select = outer
            for item in from_items(select):
                if not _contains(item, node) and fold(node.table) in ("", fold(item.alias_or_name)):
                    for name, column in self.outputs(item, seen):
                        if fold(name) == fold(node.name):
                            return column
            for item in select.expressions if not node.table else ():
                if _contains(item, node) or item is node:
                    break  # only earlier names of the select list are in sight
                if fold(item.alias) == fold(node.name):
                    return self.origin(item.this, seen)
        return None

    def _selected(self, item: exp.Expr, select: exp.Select, seen: tuple[exp.CTE, ...]) -> Origins:
        """The output columns of one select-list item, which are several if the item is a star."""
        if not item.is_star or isinstance(item, exp.Subquery):
            return [(item.alias_or_name, self.origin(item.unalias().unnest(), seen))]
        star, found = item, self._visible(select, seen)
        if isinstance(item, exp.Column):
            named = [each for each in from_items(select) if fold(each.alias_or_name) == fold(item.table)]
            star, found = item.this, [pair for each in named for pair in self.outputs(each, seen)]
        dropped = {fold(node.alias_or_name) for node in star.args.get("except_") or ()}
        replaced = {fold(node.alias_or_name) for node in star.args.get("replace") or ()}
        new_names = {fold(node.this.name): node.alias for node in star.args.get("rename") or ()}
        return [
            (new_names.get(fold(name), name), None if fold(name) in replaced else column)
            for name, column in found
            if fold(name) not in dropped
        ]

    def _visible(self, owner: exp.Expr, seen: tuple[exp.CTE, ...]) -> Origins:
        """The columns that `*` lists in a SELECT or a bracketed join."""
        found: Origins = []
        for item in from_items(owner):
            join = item.parent if isinstance(item.parent, exp.Join) else exp.Join()
            merged = {fold(node.name) for node in join.args.get("using") or ()}
            merged |= {fold(name) for name, _ in found if join.method == "NATURAL"}
            found += [pair for pair in self.outputs(item, seen) if fold(pair[0]) not in merged]
        return found

    def _check_use(self, node: exp.Expr) -> None:
        """Raise an error if the node computes with a doubtful column.

        Selecting the column, grouping by it, counting it, joining on it and converting it are all allowed.
        """
        if isinstance(node, _READ_UNNAMED):
            pivoted = isinstance(node, exp.Pivot) and node.this
            columns = self.outputs(pivoted) if pivoted else self._visible(node.parent_select or node, ())
            for _, column in columns:
                _raise_if_doubtful(column)
            return
        use = next(
            (each for each in _ancestors(node) if not isinstance(each, exp.Alias | exp.Distinct)), None
        )
        passed_on = isinstance(use, exp.Group | exp.Window) or function_name(use) == "count"
        passed_on |= isinstance(use, exp.Select) and not _is_scalar(use)
        node.meta["key"] = bool(use and _compared_columns(use))
        if not (passed_on or node.meta["key"] or is_converted(node)):
            _raise_if_doubtful(self.origin(node))

    def _equated_columns(self, join: exp.Join) -> dict[str, list[Column]]:
        """For each name that a USING or NATURAL join equates, the stored columns of that name."""
        names = {fold(node.name) for node in join.args.get("using") or ()}
        if join.method == "NATURAL":
            names = {fold(name) for name, _ in self.outputs(join.this)}
        found = (
            [pair for item in from_items(join.parent or join) for pair in self.outputs(item)] if names else []
        )
        return {key: [column for name, column in found if column and fold(name) == key] for key in names}

    def _read_as_text(
        self, join: exp.Join, key: str, columns: list[Column], into: dict[int, set[str]]
    ) -> None:
        """Record in `into` each table of the join whose column `key` must be read as text."""
        for item in from_items(join.parent or join):
            for name, column in self.outputs(item):
                if fold(name) != key or not column or types.is_text(column.type):
                    continue
                if not isinstance(item, exp.Table) or self.local_cte(item) or name != column.name:
                    kinds = " and ".join(sorted({each.type for each in columns}))
                    raise SourceError(
                        f'The key "{name}" was read as {kinds}, so USING would match 007 with 7. '
                        f"Join with ON, or keep it as text with --csv-text {name}."
                    )
                into.setdefault(id(item), set()).add(name)


def _renamed(origins: Origins, names: Iterable[str]) -> Origins:
    """The columns with the first ones renamed, as by `AS alias(names...)`."""
    new_names = dict(enumerate(names))
    return [(new_names.get(index, name), column) for index, (name, column) in enumerate(origins)]


def _ancestors(node: exp.Expr) -> Iterator[exp.Expr]:
    while node.parent:
        yield (node := node.parent)


def _is_scalar(select: exp.Select) -> bool:
    """Whether the SELECT is a subquery used as a single value, and not as a set of rows."""
    user = next((each for each in _ancestors(select) if not isinstance(each, exp.Subquery)), None)
    return isinstance(select.parent, exp.Subquery) and not isinstance(user, _TAKE_ROWS)


def _raise_if_doubtful(column: Column | None) -> None:
    if column and column.problem:
        raise SourceError(column.problem)


def _compared_columns(node: exp.Expr) -> tuple[exp.Expr, exp.Expr] | None:
    """The two columns of `a = b`, `a IN (SELECT b ...)` or `a = ANY (SELECT b ...)`."""
    if not isinstance(node, _COMPARISONS) or not (
        right := node.args.get("expression") or node.args.get("query")
    ):
        return None
    right = (right.this if isinstance(right, exp.Any | exp.All) else right).unnest()
    if isinstance(right, exp.Select) and len(right.expressions) == 1:
        right = right.expressions[0].unalias()
    left = node.this.unnest()
    plain = all(isinstance(side, exp.Column) and not side.is_star for side in (left, right))
    return (left, right) if plain else None


def from_items(owner: exp.Expr) -> list[exp.Expr]:
    """The FROM items of a SELECT, or of a join in brackets."""
    first = owner.args["from_"].this if owner.args.get("from_") else owner
    found = []
    for item in (first, *(join.this for join in owner.args.get("joins") or ())):
        if isinstance(item, exp.Subquery) and isinstance(item.this, exp.Table) and not item.alias:
            found += from_items(item.this)
        elif not isinstance(item, exp.Select):
            found += from_items(item) if item is not owner and item.args.get("joins") else [item]
    return found


def _contains(item: exp.Expr, node: exp.Expr | None) -> bool:
    """Whether the node is inside a FROM item's own definition, where that item's columns are not in scope."""
    while node and node.parent is not item:
        node = node.parent
    return node is not None and not isinstance(node, exp.Join)
