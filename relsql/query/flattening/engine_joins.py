"""Leave a join that cannot be factorised to the engine, together with as few other FROM items as possible.

An ASOF, SEMI, ANTI or LATERAL join, or a LEFT JOIN on any condition, only extends or drops the rows of the
items that it reads. If it reads just one, those two become one table, and the rest of the query is factorised
around it. Otherwise, and for FULL, RIGHT and POSITIONAL joins, all the items to its left go with it.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from sqlglot import exp

from relsql.engines.base import Engine, Relation
from relsql.errors import QueryError
from relsql.names import distinct_names, fold
from relsql.query.binding.scope import Binding, NamedExpression, Scope
from relsql.query.binding.table_names import TableScope, self_contained
from relsql.query.binding.type_lineage import from_items
from relsql.query.flattening import clauses
from relsql.query.flattening.from_items import subquery_relation
from relsql.query.parsing.parse import to_sql


@dataclass(frozen=True)
class EngineJoin:
    """Items of a FROM clause, by position, that the engine joins into one table."""

    head: range
    """Neighbouring items. The table takes their place in the clause."""
    attached: tuple[int, ...]
    """Later items that read only these."""
    reason: str

    @property
    def positions(self) -> tuple[int, ...]:
        return (*self.head, *self.attached)


@dataclass(frozen=True)
class MergedTable:
    """The table that an `EngineJoin` gives, and how the query's names map to its columns."""

    relation: Relation
    enumerated: exp.Expr
    """A join of the same items that can be factorised, and whose size is about that of the engine's work."""
    aliases: dict[int, dict[str, dict[str, int]]]
    """For each item's position, the aliases that it brings, each with its columns' places in the relation."""
    visible: dict[int, list[tuple[str, int | None]]]
    """For each item's position, the names and places of the columns that it adds to `*`."""
    keeps_rows_of: str | None
    """The alias, if any, of the table that has one row for each row here."""

    def scopes(self, values: Sequence[exp.Expr]) -> dict[int, Scope]:
        """The scope that each item contributes. `values` are the relation's columns, bound."""
        columns: dict[tuple[str, int], NamedExpression] = {}

        def column(name: str, place: int | None) -> NamedExpression:
            if place is None:
                return NamedExpression(name, exp.Null(), is_computed=False)
            return columns.setdefault((name, place), NamedExpression(name, values[place]))

        scopes = {}
        for position, visible in self.visible.items():
            bindings = [
                Binding(alias, tuple(column(*each) for each in places.items()))
                for alias, places in self.aliases[position].items()
            ]
            scopes[position] = Scope(tuple(bindings), tuple(column(*each) for each in visible))
        return scopes


@dataclass(frozen=True)
class FromClause:
    """A FROM clause. Its `first` item has position 0, and the item of `joins[i]` has position i + 1."""

    engine: Engine
    names: TableScope
    first: exp.Expr
    joins: tuple[exp.Join, ...]
    groups: tuple[EngineJoin, ...] = ()

    def joins_from_start(self) -> list[exp.Join]:
        """The join at each position. The first item is joined, as if by a comma, to nothing."""
        return [exp.Join(), *self.joins]

    def item(self, position: int) -> exp.Expr:
        return self.joins[position - 1].this if position else self.first

    def is_optional(self, position: int) -> bool:
        """Whether the item is the side of a factorised outer join that may have no matching row."""
        if position:
            return self.joins[position - 1].side == "LEFT"
        return bool(self.joins) and self.joins[0].side == "RIGHT" and not self._is_grouped_with_first(1)

    def group_from(self, position: int) -> EngineJoin | None:
        return next((group for group in self.groups if group.head.start == position), None)

    def with_engine_join(self, position: int, reason: str) -> "FromClause":
        """The clause with the join at `position` left to the engine."""
        self._column_names(range(position + 1))  # raises the engine's error if the join is invalid
        group = next(each for each in self._groupings(position, reason) if self._binds(each.positions))
        others = [each for each in self.groups if set(each.positions).isdisjoint(group.positions)]
        return replace(self, groups=(*others, group))

    def as_table(self, group: EngineJoin) -> MergedTable:
        """Describe the group's table, which has a column for each way to name a column of its items."""
        items: list[exp.Expr] = []
        stages = [tuple(group.head), *((position,) for position in group.attached)]
        aliases: dict[int, dict[str, dict[str, int]]] = {position: {} for position in group.positions}
        for position in group.positions:
            for alias, names in self._aliases_at(group, position):
                aliases[position][alias] = {name: len(items) + i for i, name in enumerate(names)}
                items += [exp.column(name, alias, quoted=True) for name in names]
        everything = self._column_names(group.positions)
        places = iter(self._places_of_visible(group, everything, items))
        visible: dict[int, list[tuple[str, int | None]]] = {position: [] for position in group.positions}
        shown = 0
        for stage in stages:
            names = self._column_names(group.positions[: group.positions.index(stage[-1]) + 1])[shown:]
            visible[stage[-1]] = [(name, next(places)) for name in names]
            shown += len(names)
        titles = distinct_names(item.name for item in items)
        aliased = [item.as_(title, quoted=True) for item, title in zip(items, titles, strict=True)]
        label = " + ".join(alias for each in aliases.values() for alias in each) or "join"
        select = self_contained(self._select(group.positions, aliased), self.names)
        relation = subquery_relation(self.engine, label, select)
        first_alias = next(iter(aliases[group.head.start]), None)
        keeps_rows = len(aliases[group.head.start]) == 1 and all(map(self._adds_no_rows, group.positions[1:]))
        return MergedTable(
            relation, self._enumerated(group), aliases, visible, first_alias if keeps_rows else None
        )

    def _groupings(self, position: int, reason: str) -> Iterator[EngineJoin]:
        """The groups that would give the join at `position` its meaning, the smallest first."""
        join = self.joins[position - 1]
        depends_on_all = join.side in ("FULL", "RIGHT") or join.method in ("NATURAL", "POSITIONAL")
        attached = {each for group in self.groups for each in group.positions[1:]}
        if not depends_on_all and not join.find(exp.Columns, exp.PositionalColumn):
            for start in range(position):
                if start not in attached and not self.is_optional(start):
                    group = self.group_from(start) or EngineJoin(range(start, start + 1), (), reason)
                    yield replace(group, attached=(*group.attached, position))
        commas = [at for at, each in enumerate(self.joins[: position - 1], start=1) if clauses.is_comma(each)]
        if commas and not any(group.head.start < commas[-1] <= group.positions[-1] for group in self.groups):
            yield EngineJoin(range(commas[-1], position + 1), (), reason)
        yield EngineJoin(range(position + 1), (), reason)

    def _is_grouped_with_first(self, position: int) -> bool:
        group = self.group_from(0)
        return group is not None and position in group.positions

    def _binds(self, positions: Sequence[int]) -> bool:
        """Whether the items at these positions read no others."""
        try:
            self._column_names(positions)
        except QueryError:
            return False
        return True

    def _aliases_at(self, group: EngineJoin, position: int) -> Iterator[tuple[str, list[str]]]:
        """The tables that one item names, with their columns. A SEMI or ANTI join shows none."""
        for table in from_items(exp.select("*").from_(self.item(position).copy())):
            alias = table.alias or (table.name if isinstance(table, exp.Table) else "")
            star = exp.Column(this=exp.Star(), table=exp.to_identifier(alias, quoted=True))
            try:
                names = self._column_names(group.positions, star) if alias else []
            except QueryError:
                continue
            if names:
                yield alias, names

    def _places_of_visible(
        self, group: EngineJoin, names: Sequence[str], items: list[exp.Expr]
    ) -> list[int | None]:
        """The place in `items` of each column of `*`. One that no alias stands for is appended to `items`.

        A column has no place if USING leaves it unclear which of several with its name it is.
        """
        select = self._select(group.positions, [])
        merges = any(join.method == "NATURAL" or join.args.get("using") for join in select.find_all(exp.Join))
        times_shown = Counter(map(fold, names))
        named: dict[str, list[int]] = {}
        for place, item in enumerate(items):
            named.setdefault(fold(item.name), []).append(place)
        held = {name: len(places) for name, places in named.items()}
        places: list[int | None] = []
        for name in names:
            times = times_shown[fold(name)]
            if times == held.get(fold(name)) and not (merges and times == 1):
                places.append(named[fold(name)].pop(0))
            elif times == 1:  # USING may have merged two columns into it
                places.append(len(items))
                items.append(exp.column(name, quoted=True))
            else:
                places.append(None)
        return places

    def _adds_no_rows(self, position: int) -> bool:
        join = self.joins[position - 1]
        return join.kind in ("SEMI", "ANTI") or (join.method == "ASOF" and join.side in ("", "LEFT"))

    def _enumerated(self, group: EngineJoin) -> exp.Expr:
        """The group's join with its outer joins made inner, and without the joins that need no pairing.

        An outer join also keeps all the rows to its left, so their own join comes in a UNION ALL.
        """
        select = self._select(group.positions, [exp.Literal.number(1)])
        joins = []
        for position, join in zip(group.positions[1:], select.args["joins"], strict=True):
            pairs_rows = not (self._adds_no_rows(position) or join.method in ("ASOF", "POSITIONAL"))
            if pairs_rows and not clauses.is_explicitly_lateral(join.this) and self._binds([position]):
                if join.side:
                    join.set("side", None)
                    join.set("kind", "INNER")
                joins.append(join)
        select.set("joins", joins)
        left = select.copy()
        left.set("joins", [join.copy() for join in joins[:-1]])
        return exp.Union(this=select, expression=left, distinct=False) if len(joins) > 1 else select

    def _select(self, positions: Sequence[int], items: Sequence[exp.Expr]) -> exp.Select:
        """A SELECT from the items at these positions. The first item's own join condition is left out."""
        first, *others = positions
        return exp.Select(
            expressions=list(items),
            from_=exp.From(this=self.item(first).copy()),
            joins=[self.joins[position - 1].copy() for position in others],
        )

    def _column_names(self, positions: Sequence[int], star: exp.Expr | None = None) -> list[str]:
        """The names that `*`, or `star`, gives over the items at these positions."""
        select = self_contained(self._select(positions, [star or exp.Star()]), self.names)
        return [column.name for column in self.engine.describe(to_sql(select.query))]
