"""Message passing: one GROUP BY for each edge of the join tree, from the leaves up."""

from collections.abc import Mapping, Sequence

from relsql.query.spec import Term
from relsql.sumprod import sql
from relsql.sumprod.cells import CellTable
from relsql.sumprod.scan import WIDEST_JOIN
from relsql.sumprod.semirings import Message, Row, Semiring
from relsql.sumprod.weighted_join import WeightedJoin


class MessagePass:
    """Making one computes and keeps the messages. The root's own statement is left to the caller."""

    def __init__(
        self,
        join: WeightedJoin,
        semiring: Semiring,
        by: Mapping[str, Term] | None = None,
        cells: CellTable | None = None,
        prior: "MessagePass | None" = None,
    ) -> None:
        """`by` groups the result by values of one table; `prior` is a first pass with the same groups."""
        self.by = dict(by or {})
        self.join = join.rooted_at(next(iter(self.by.values())).table) if self.by else join
        self.tree, self.semiring, self.cells, self.prior = self.join.tree, semiring, cells, prior
        self.cell_key = ["cell"] if cells and cells.table else []
        self.messages: dict[int, Message] = {}
        for node in reversed(self.tree.top_down[1:]):
            self.message(node)

    def message(self, node: int) -> Message:
        if node not in self.messages:
            statement, keys, columns = self._grouped(node)
            table = self.join.workspace.keep(f"message_{node}", statement)
            self.messages[node] = Message(node, table, keys, frozenset(columns))
        return self.messages[node]

    def result(self) -> str:
        """One row for each group and box that has any join rows."""
        return self._grouped(self.tree.root)[0]

    def weighed(
        self, node: int, values: Mapping[str, Term] | None = None, filters: Sequence[Term] = ()
    ) -> str:
        """The node's rows that have partners below, with its share of `values` and the semiring's columns."""
        row = self._row(node)
        rows = self.join.where(filters).rows(node, {**self.semiring.values, **self.by, **(values or {})})
        joins = self.cells.joins(row.values) if self.cells else []
        children = list(row.children)
        while len(children) > WIDEST_JOIN and not joins and not self.join.workspace.engine.distributed:
            # As in `scan.joined`. Each message goes up whole, as a struct under its own alias.
            some, children = children[:WIDEST_JOIN], children[WIDEST_JOIN:]
            packed, inner = (
                [child.alias for child in some],
                [self._join_clause(child, child.alias) for child in some],
            )
            rows = sql.select(["r.*", *packed], f"{sql.nested(rows)} AS r", inner) + "\nOFFSET 0"
        joins += [self._join_clause(child, child.alias) for child in children]
        if self.prior:
            joins.append(self._join_clause(self.prior.message(node), "prior"))
        columns = {"cell": self.cells.cell if self.cells else "0"} | self.semiring.times(row)
        return sql.select(
            ["r.*", *sql.named(columns)], f"{sql.nested(rows)} AS r", joins, self.semiring.filters()
        )

    def _row(self, node: int) -> Row:
        own = self.join.own
        children = [self.messages[child] for child in self.tree.children[node]]
        return Row(own(node, self.semiring.values), own(node, self.join.weight_columns), children)

    def _grouped(self, node: int) -> tuple[str, list[str], list[str]]:
        row = self._row(node)
        keys = [*(self.by if node == self.tree.root else self.tree.separator(node)), *self.cell_key]
        sums = self.semiring.plus(row, list(self.semiring.times(row)))
        source = f"{sql.nested(self.weighed(node))} AS w"
        statement = sql.select(
            [*keys, *sql.named(sums)], source, group_by=keys, having="" if keys else "count(*) > 0"
        )
        return statement, keys, list(sums)

    def _join_clause(self, message: Message, alias: str) -> str:
        on = [sql.same([key], alias, "c" if key == "cell" else "r") for key in message.keys]
        return f"JOIN {message.table} AS {alias} ON {' AND '.join(on) or 'TRUE'}"
