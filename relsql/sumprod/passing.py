"""Message passing: one GROUP BY for each edge of the join tree, from the leaves up."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass

from relsql.query.spec import Term
from relsql.sumprod import sql
from relsql.sumprod.cells import CellTable
from relsql.sumprod.joining import WIDEST_JOIN
from relsql.sumprod.semirings import COUNT, Semiring
from relsql.sumprod.weighted_join import WeightedJoin

_MOST_INLINED_VALUES = 24  # of a node with lookups: DuckDB plans 128 in 3 s, and 384 in over a minute


@dataclass(frozen=True)
class Message:
    """A temporary table that sums up a node's subtree, with one row for each value of `keys`."""

    node: int
    table: str
    keys: Sequence[str]
    values: Sequence[str]
    """The names of the semiring's values that the subtree supplies."""

    @property
    def alias(self) -> str:
        return f"m{self.node}"


class MessagePass:
    """Sends messages up the join tree, and stores each as a temporary table. See message.sql.

    That happens on construction. The root's own statement is not run: callers either ask for its `result`,
    or draw from its `extended_rows`.

    `by` groups the result by values of one table, which becomes the root. `cells` groups every message by
    the cell that its rows lie in. `prior` is an earlier pass with the same groups, which the semiring reads.
    """

    def __init__(
        self,
        join: WeightedJoin,
        semiring: Semiring = COUNT,
        *,
        by: Mapping[str, Term] | None = None,
        cells: CellTable | None = None,
        prior: "MessagePass | None" = None,
    ) -> None:
        self.by = dict(by or {})
        self.join = join.rooted_at(next(iter(self.by.values())).table) if self.by else join
        self.tree = self.join.tree
        self.semiring, self.cells, self.prior = semiring, cells, prior
        self.cell_key = ["cell"] if cells and cells.table else []
        self.messages: dict[int, Message] = {}
        for node in reversed(self.tree.top_down[1:]):
            self.message(node)

    def message(self, node: int) -> Message:
        """The node's message, which is computed on first use. The root's is the result."""
        if node not in self.messages:
            table = self.join.workspace.keep(f"message_{node}", self._statement(node, grouped=True))
            self.messages[node] = Message(node, table, self._keys(node), self._values_below(node))
        return self.messages[node]

    def over(self, join: WeightedJoin) -> "MessagePass":
        """The same messages, for a join that differs only in having fewer rows at the root."""
        other = copy(self)
        other.join = join
        return other

    def result(self) -> str:
        """The statement that gives the semiring's columns, for each group and cell that has join rows."""
        return self._statement(self.tree.root, grouped=True)

    def count(self) -> float:
        """Run the root's statement of an ungrouped pass, and return the join's rows or their total weight."""
        result = self.join.workspace.rows(self.result())
        return result[0][0] if result else 0.0

    def extended_rows(self, node: int, values: Mapping[str, Term], filters: Sequence[Term] = ()) -> str:
        """The statement that joins the node's rows to its children's messages, without grouping them.

        Each row has the semiring's columns for its own join rows, and those of `values` that the node
        supplies. A row that lacks a partner in some child, or fails one of `filters`, is left out.
        """
        return self._statement(node, grouped=False, values=values, filters=filters)

    def _statement(
        self,
        node: int,
        *,
        grouped: bool,
        values: Mapping[str, Term] | None = None,
        filters: Sequence[Term] = (),
    ) -> str:
        own = self.join.own(node, self.semiring.values)
        children = self._children(node)
        weights = [f"r.{name}" for name in self.join.own(node, self.join.weight_columns)]
        rows = self.join.where(filters).rows(node, {**self.semiring.values, **self.by, **(values or {})})
        joins = self.cells.joins(own) if self.cells else []
        unjoined = children
        if not joins and not self.join.workspace.engine.distributed:
            rows, unjoined = _join_in_stages(rows, children)
        is_wide = grouped and len(own) > _MOST_INLINED_VALUES and len(self.tree.members[node]) > 1
        if is_wide and not self.join.workspace.engine.distributed:
            rows = _behind_barrier(rows)
        joins += [_join_clause(child, child.alias) for child in unjoined]
        if self.prior:
            joins.append(_join_clause(self.prior.message(node), "prior"))
        return sql.render(
            self.semiring.template,
            rows=rows,
            joins=joins,
            children=children,
            row_weights=weights,
            factors=[*weights, *(f"{child.alias}.n" for child in children)],
            own=own,
            values=self._values_below(node),
            keys=self._keys(node),
            grouped=grouped,
            cells=self.cells,
            cell=self.cells.cell if self.cells else "0",
            **self.semiring.parameters,
        )

    def _children(self, node: int) -> list[Message]:
        return [self.messages[child] for child in self.tree.children[node]]

    def _keys(self, node: int) -> list[str]:
        keys = self.by if node == self.tree.root else self.tree.separator(node)
        return [*keys, *self.cell_key]

    def _values_below(self, node: int) -> list[str]:
        from_children = [name for child in self._children(node) for name in child.values]
        return [*self.join.own(node, self.semiring.values), *from_children]


def _join_in_stages(rows: str, children: list[Message]) -> tuple[str, list[Message]]:
    """Join messages to the rows, WIDEST_JOIN at a time, until few are left. Returns the rows and those few.

    OFFSET 0 keeps DuckDB from reordering all of the joins together. A message passes through a stage whole,
    as a struct named by its alias, so that `m1.n` still reads its column.
    """
    while len(children) > WIDEST_JOIN:
        stage, children = children[:WIDEST_JOIN], children[WIDEST_JOIN:]
        structs = [child.alias for child in stage]
        joins = [_join_clause(child, child.alias) for child in stage]
        rows = sql.select(["r.*", *structs], f"{sql.nested(rows)} AS r", joins) + "\nOFFSET 0"
    return rows, children


def _behind_barrier(rows: str) -> str:
    """The same rows, from a statement into which DuckDB cannot inline the expressions that read them.

    DuckDB 2.0 inlines all that lies between an aggregate and a join, so an expression of all the values is
    copied for each value. An `unnest` stops that, and unlike OFFSET 0 it leaves the scan parallel.
    """
    return sql.select(["r.*", "unnest([1]) AS barrier"], f"{sql.nested(rows)} AS r")


def _join_clause(message: Message, alias: str) -> str:
    on = [sql.same([key], alias, "c" if key == "cell" else "r") for key in message.keys]
    return f"JOIN {message.table} AS {alias} ON {' AND '.join(on) or 'TRUE'}"
