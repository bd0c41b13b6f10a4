"""The state of one API call on a join: its plan, its count and its temporary tables."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from relsql.api.features import ids
from relsql.errors import QueryError
from relsql.query.factorise import FactorisedQuery
from relsql.query.spec import Term
from relsql.sumprod.plan.planner import plan
from relsql.sumprod.sampling.uniform import estimated_count
from relsql.sumprod.statistics import aggregates, diagnose
from relsql.sumprod.statistics.summary import JoinSummary
from relsql.sumprod.weighted_join import WeightedJoin
from relsql.sumprod.workspace import Workspace

log = logging.getLogger("relsql")


class EstimatedCount(int):
    """A number of rows that was estimated from draws, with its standard error as `stderr`."""

    stderr: float

    def __new__(cls, rows: int, stderr: float = 0.0) -> "EstimatedCount":
        count = super().__new__(cls, rows)
        count.stderr = stderr
        return count

    def __repr__(self) -> str:
        return f"{int(self)} (estimated, ± {self.stderr:.0f})"

    __str__ = int.__repr__


class Session:
    """The state of one API call on a `Join`: the factorised query and a workspace of temporary tables."""

    def __init__(self, parsed: FactorisedQuery, workspace: Workspace, own_ids: Sequence[str] = ()) -> None:
        self.parsed, self.workspace = parsed, workspace
        self.features = parsed.query.features
        self._own_ids = own_ids
        self._computed_in_full: set[str] = set()
        self._join: WeightedJoin | None = None
        self.array_lengths: dict[Term, int | None] = {}
        """The lengths that were measured so far, so that no column is scanned for them twice."""

    def require_table(self, alias: str | None) -> None:
        """Keep the view called `alias` as one table. Call this first, as it may renumber the tables."""
        if alias is not None and (parsed := self.parsed.with_table(alias)) is not self.parsed:
            self.parsed, self.features = parsed, parsed.query.features
            self.array_lengths.clear()

    @contextmanager
    def aside(self) -> Iterator[None]:
        """Forget the plans that are made inside the block, and drop their tables, when it ends."""
        planned = self._join
        with self.workspace.scope():
            yield
        self._join = planned

    def plan(self, terms: Sequence[Term] = (), merged_rows: float = 0) -> WeightedJoin:
        """Plan the join for evaluating `terms`. Its tree's `deferred` can only be evaluated on draws.

        Tables are merged for a multi-table term if that gives at most `merged_rows` rows, or few enough for
        any call.
        """
        self._join = WeightedJoin(self.workspace, plan(self.parsed.query, self.workspace, terms, merged_rows))
        for table in self._join.tree.query.tables.values():
            how = table.materialised
            if how and how.must_fit and not how.is_join and table.alias not in self._computed_in_full:
                self._computed_in_full.add(table.alias)
                log.warning('"%s" was computed in full, because %s.', table.alias, how.reason)
        return self._join

    def exact_plan(self, terms: Sequence[Term], purpose: str, merged_rows: float) -> WeightedJoin:
        """Plan the join for a `purpose` that draws cannot serve, or say which tables are too large."""
        join = self.plan(terms, merged_rows)
        for deferred in join.tree.deferred:
            tables = ", ".join(self.parsed.query.tables[each].alias for each in sorted(deferred.term.tables))
            raise QueryError(
                f"{purpose} cannot be estimated from draws, and {deferred.term.label} reads {tables} "
                f"together, whose join of {deferred.rows:.3g} rows is too large to evaluate it exactly. "
                "Filter those tables, or leave that part out of the query."
            )
        return join

    def count(self, join: WeightedJoin) -> int:
        """Count a planned join's rows. With a deferred condition that is an estimate, with a warning."""
        if not any(each.is_condition for each in join.tree.deferred):
            rows = aggregates.count(join)
            self.warn_if_approximate(rows)
            return rows
        estimate = EstimatedCount(*estimated_count(join, np.random.default_rng(0)))
        warn_of_estimate(join, f"The count is an estimate, with a standard error of {estimate.stderr:,.0f}")
        return estimate

    def ids(self, given: Sequence[str]) -> list[str]:
        """The names of the columns that are not clustered: the user's ids, and the query's own."""
        return ids.resolve([*given, *self._own_ids], self.features)

    def warn_if_approximate(self, rows: int) -> None:
        if not self.is_exact(rows):
            log.warning("The join has about %.6e rows. Beyond 1e38 the count is approximate.", rows)

    def is_exact(self, rows: int, stderr: float | None = None) -> bool:
        """Tell whether a count is exact: it has no standard error, and the engine did not round it."""
        return stderr is None and rows <= self.workspace.engine.exact_limit

    def warn_of_unmatched(self, summary: JoinSummary) -> None:
        """Warn of tables that lose rows in the join, which often points to a wrong key."""
        self.warn_of_lost_rows(summary.moments.found_at_root if summary.rows_stderr is None else None)

    def warn_of_lost_rows(self, found_at_root: int | None) -> None:
        """Do as `warn_of_unmatched`, given how many of the root's rows are in the join, if that is known."""
        if not log.isEnabledFor(logging.WARNING):
            return  # nobody would read the warning, so spare the queries
        assert self._join
        shares = []
        for table in diagnose.unmatched(self._join, found_at_root):
            about = "about " if table.sampled else ""
            shares.append(f"{about}{percent(table.share)} of {table.name}")
        if shares:
            log.warning("Rows that found no partner are not in the join: %s.", ", ".join(shares))


def warn_of_estimate(join: WeightedJoin, what: str) -> None:
    """Log the sentence `what`, followed by the terms that made an estimate necessary."""
    labels = ", ".join(dict.fromkeys(each.term.label for each in join.tree.deferred))
    log.warning("%s. The join is too large to evaluate %s on every row, so draws were used.", what, labels)


def masked_only_if_null(column: np.ndarray) -> np.ndarray:
    """A fetched column as users get it: a masked array if it has a NULL, and otherwise a plain one."""
    return column if np.ma.is_masked(column) else np.ma.getdata(column)


def percent(share: float) -> str:
    return f"{100 * share:.3g}%" if share >= 1e-4 else "under 0.01%"
