"""What every stand-in has: the inputs that steer its draws, its columns, and its summary."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from relsql.query.join_tree.tree import JoinTree
from relsql.query.spec import Feature, Query, Table, Term, table_name
from relsql.sumprod import sql
from relsql.sumprod.statistics import pilot
from relsql.sumprod.statistics.directed import summarise_points
from relsql.sumprod.statistics.summary import JoinSummary, SummaryOptions, all_finite, filled_term
from relsql.sumprod.weighted_join import WeightedJoin
from relsql.sumprod.workspace import Workspace


def input_features(join: WeightedJoin, features: Sequence[Feature], weight: Term | None) -> list[Feature]:
    """The one-table numbers that the features and the weight are made of. Only `raw` is ever missing."""
    terms = [feature.clustered for feature in features if feature.kind == "number" or feature.value.inputs]
    numbers: dict[Term, None] = {}
    for term in [*terms, *([weight] if weight else [])]:
        inputs = [each.number for each in term.inputs if each.number] if term.inputs else [term]
        numbers |= dict.fromkeys(inputs)
    named = {f"{term.label} ({position})": term for position, term in enumerate(numbers)}
    typical = pilot.of_tables(join, named, {}).shifts
    filled = {name: filled_term(term, typical[name]) for name, term in named.items()}
    zero = Term(join.tree.root, "0e0")
    found = [Feature(name, "number", "DOUBLE", value=filled[name], raw=named[name]) for name in named]
    return found or [Feature("constant", "number", "DOUBLE", zero, zero)]


def output_terms(features: Sequence[Feature], weight: Term | None) -> dict[str, Term]:
    """The terms that a stand-in stores for each draw, by column."""
    outputs = {f"f{position}": feature.value for position, feature in enumerate(features)}
    return outputs | ({"weight": weight} if weight else {})


def column(name: str) -> Term:
    """A column of a stand-in."""
    return Term(0, f"{table_name(0)}.{name}")


@dataclass(frozen=True)
class StandIn:
    """A stored table with `draw`, `importance`, whether the row `passes`, and the `output_terms`."""

    workspace: Workspace
    table: str
    rows: int

    @property
    def join(self) -> WeightedJoin:
        """The passing rows as a join of one table, each weighted by its importance."""
        table = Table("draws", "draws", self.table, column("draw").sql, filters=(column("passes"),))
        tree = JoinTree(Query({0: table}, ()), {0: self.rows}, {0: frozenset()}, {0: (0,)}, {})
        return WeightedJoin(self.workspace, tree).weighted(column("importance"))

    def summarise(self, features: Sequence[Feature], options: SummaryOptions) -> tuple[JoinSummary, str]:
        """The summary of the features, and the SQL condition that its rows meet."""
        stored = [
            replace(feature, value=column(f"f{position}"), raw=column(f"f{position}"))
            for position, feature in enumerate(features)
        ]
        weight = options.weight and replace(column("weight"), label=options.weight.label)
        summary = summarise_points(self.join, stored, replace(options, weight=weight, exact_shares=True))
        conditions = [
            column("passes"),
            *all_finite(stored, () if options.nulls == "mean" else summary.missing),
        ]
        if summary.zeros and not summary.zeros.filled:
            conditions += summary.zeros.others()[0].filters  # one table has one part
        return summary, sql.balanced([term.sql for term in conditions], "AND", "TRUE")
