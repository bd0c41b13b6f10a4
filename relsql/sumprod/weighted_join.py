"""The rows that a SumProd query runs over."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from relsql.engines.base import ROW_ID
from relsql.names import quoted
from relsql.query.join_tree.tree import JoinTree
from relsql.query.spec import Term, TermInput, table_name
from relsql.sumprod import joining, scan, sql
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

    def restricted(
        self, table: int, terms: Sequence[Term], condition: Term | None = None, limit: int | None = None
    ) -> "WeightedJoin":
        """The join with one table replaced by a stored copy of some of its rows.

        Those meet `condition`, and are at most the first `limit`. They keep their identities, and the columns
        that `terms` or the join itself read.
        """
        query, identity = self.tree.query, self.row_id(table)
        names = scan.columns_read(query, table, [*terms, *self.filters, *self.weights])
        columns = {quoted(name): Term(table, f"{table_name(table)}.{quoted(name)}") for name in names}
        applied = [term for term in self.filters if term.tables == {table} and not term.joins]
        rows = scan.scan(query, table, {ROW_ID: identity, **columns}, [*applied, *filter(None, [condition])])
        if limit is not None:
            # A bare LIMIT stops early, but holds DuckDB to one thread. That only pays if it is soon reached.
            rows += f"\nORDER BY {ROW_ID} ASC\nLIMIT {limit}" if condition else f"\nLIMIT {limit}"
        stored = self.workspace.keep("rows", rows)
        # Beyond one join DuckDB loses track of how few the rows are, and would build a hash table on the
        # largest lookup in full.
        partners = [each for each in query.tables if query.variables(each) & query.variables(table)]
        largest = max(set(partners) - {table}, key=self.tree.sizes.__getitem__, default=None)
        copy = replace(
            query.tables[table],
            source=stored,
            row_id=ROW_ID,
            columns=tuple(names),
            filters=(),
            first_partner=largest,
        )
        sizes = {**self.tree.sizes, table: self.workspace.count(f"SELECT * FROM {stored}")}
        tree = replace(self.tree, query=replace(query, tables={**query.tables, table: copy}), sizes=sizes)

        def reading_copy(term: Term) -> Term:
            """The weight of `--per` looks a row up by its identity, which the copy has in another column."""
            joins = tuple(clause.replace(f"= {identity.sql}", f"= {ROW_ID}") for clause in term.joins)
            return replace(term, joins=joins) if term.table == table else term

        filters = tuple(reading_copy(term) for term in self.filters if term not in applied)
        return WeightedJoin(self.workspace, tree, filters, tuple(map(reading_copy, self.weights)))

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
        return Term(node, sql.macro("random_bits", ", ".join(each.name for each in inputs), 0), inputs=inputs)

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
        return joining.joined(
            self.tree.query, self.tree.members[node], columns, self.tree.keys(node), self.filters
        )

    def joined(self, tables: Sequence[int], values: Mapping[str, Term] | None = None) -> str:
        """The statement that enumerates the join of some tables, with the weights and values they supply."""
        return joining.joined(
            self.tree.query, tables, {**self.weight_columns, **(values or {})}, filters=self.filters
        )
