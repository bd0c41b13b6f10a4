"""The rows that a SumProd query runs over."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from relsql.query.join_tree.tree import JoinTree
from relsql.query.spec import Term, TermInput
from relsql.sumprod import scan, sql
from relsql.sumprod.workspace import Workspace


@dataclass(frozen=True)
class WeightedJoin:
    """A planned join, with any further filters on its rows and any weights for them."""

    workspace: Workspace
    tree: JoinTree
    filters: tuple[Term, ...] = ()
    weights: tuple[Term, ...] = ()
    """Positive factors of a join row's weight."""

    def where(self, filters: Sequence[Term]) -> "WeightedJoin":
        """The same join, less the rows that fail one of these filters."""
        return replace(self, filters=(*self.filters, *filters))

    def weighted(self, weight: Term) -> "WeightedJoin":
        """The same join with each row's weight multiplied by `weight`, less the rows that then weigh 0."""
        return replace(self.where([weight.wrap("{} > 0")]), weights=(*self.weights, weight))

    def rooted_at(self, table: int) -> "WeightedJoin":
        return replace(self, tree=self.tree.rooted_at(table))

    def row_id(self, table: int) -> Term:
        """The term for an integer that identifies a row of the table, and is the same at every scan."""
        return scan.row_id(self.tree.query, table)

    def node_id(self, node: int) -> Term:
        """The term for an integer that identifies a row of the node.

        For a merged node it is a hash of its hosts' identities. It only seeds the row's random numbers, so
        a collision would merely give two rows the same luck.
        """
        hosts = self.tree.hosts(node)
        if len(hosts) == 1:
            return self.row_id(node)
        inputs = tuple(TermInput(f"__id{host}", self.row_id(host)) for host in hosts)
        return Term(
            node, sql.macro("random_bits", ", ".join(each.name for each in inputs), 0, 63), inputs=inputs
        )

    def real_rows(self, table: int) -> list[Term]:
        """The filter, if one is needed, that drops the all-NULL row of a LEFT JOIN's optional side."""
        return [self.row_id(table).wrap("{} >= 0")] if self.tree.query.tables[table].outer else []

    def own(self, node: int, values: Mapping[str, Term]) -> list[str]:
        """The names of those values that a node's tables supply."""
        return [name for name, term in values.items() if self.tree.node_of[term.table] == node]

    @property
    def weight_columns(self) -> dict[str, Term]:
        return {f"w{position}": term for position, term in enumerate(self.weights)}

    def rows(self, node: int, values: Mapping[str, Term]) -> str:
        """The statement for a node's rows: `id`, its keys, and the weights and values that it supplies."""
        columns = {"id": self.node_id(node), **self.weight_columns, **values}
        return scan.joined(
            self.tree.query, self.tree.members[node], columns, self.tree.keys(node), self.filters
        )

    def joined(self, tables: Sequence[int], values: Mapping[str, Term] | None = None) -> str:
        """The statement that enumerates the join of some tables, with the weights and values they supply."""
        return scan.joined(
            self.tree.query, tables, {**self.weight_columns, **(values or {})}, filters=self.filters
        )
