"""Find the rows that are farthest from any centre: by reading every row, or by searching a larger join."""

import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import ROUND_CEILING, Context

import numpy as np

from relsql.api.features.columns import features_for
from relsql.api.outliers.scores import distance_score
from relsql.api.predict.rows import coded_inputs, labelled_once
from relsql.api.session import Session, masked_only_if_null
from relsql.errors import DataError
from relsql.model.model import Model
from relsql.query.spec import Term
from relsql.sumprod import sql
from relsql.sumprod.search import nodes, top
from relsql.sumprod.statistics import aggregates

log = logging.getLogger("relsql")

RESULTS = ("cluster", "distance")
_GROWTH = 4  # a search takes several passes over the tables, so a join this many times their size is read
_SURE = 21  # rows that expect this many draws between them get none once in a billion times


@dataclass(frozen=True)
class Search:
    """What a search is sure of. It has read only some of the join's rows."""

    bound: float
    """No row that it left out is farther than this. Infinite if that is not known."""
    farther: float
    """But for one chance in a billion, fewer rows than this are farther than the first that it found."""

    def assurance(self, distances: np.ndarray) -> str:
        """Say what the search is sure of, given the distances of the rows that it found."""
        sure = int((distances >= self.bound).sum())
        if sure == len(distances) and self.bound < math.inf:
            return "It proved that no other row is farther than these."
        if self.bound == math.inf:
            than = "are farther than the first" if len(distances) else "were missed"
            return (
                "A column reads several large tables, so it may have missed farther rows. It is all "
                f"but certain that fewer than {_rounded_up(self.farther)} rows {than}."
            )
        first = "The first row is" if sure == 1 else f"The first {sure:,} rows are"
        proved = f" {first} therefore the farthest of all." if sure else ""
        return f"It is sure to have found every row at a distance over {_rounded_up(self.bound)}.{proved}"


@dataclass(frozen=True)
class Farthest:
    """The farthest rows that have a cluster, farthest first."""

    columns: dict[str, np.ndarray]
    """The columns that were asked for, and then `RESULTS`. Only one with a NULL is masked."""
    search: Search | None
    """None if every row was read."""


class Finder:
    """Plans and counts a join, and then finds its farthest rows."""

    def __init__(self, session: Session, model: Model, columns: Mapping[str, Term], most_read: float) -> None:
        """`columns` are wanted of each row. A join of over `most_read` rows is searched, if that pays."""
        self._model, self._columns = model, columns
        self.values = [each.value for each in features_for(session, model)]
        self.inputs = coded_inputs(model, self.values)
        terms = [*self.values, *columns.values()]
        self.join = session.plan(terms)
        self.rows = aggregates.count(self.join)
        """The join's rows, with any that fail a deferred condition."""
        tree = self.join.tree
        tables = sum(tree.node_rows(node) for node in tree.members)
        self._reads_all = len(tree.members) == 1 or self.rows <= max(most_read, _GROWTH * tables)
        if self._reads_all and tree.deferred:
            self.join = session.plan(terms, self.rows)
            self.rows = aggregates.count(self.join)

    def find(
        self, n: int, seed: int, *, as_text: bool, with_inputs: bool = False, thorough: bool = True
    ) -> Farthest:
        """Find the `n` farthest rows. `with_inputs` adds the model's `inputs` to their columns."""
        join, terms = self.join, {**self.inputs, **self._columns}
        shown = {name: f"CAST({name} AS TEXT)" if as_text else name for name in self._columns}
        shown |= {name: name for name in self.inputs if with_inputs}
        if self._reads_all:
            log.info("Reading the join's %s rows.", f"{self.rows:,}")
            rows = join.joined(list(join.tree.query.tables), terms | nodes.identities(join))
            return Farthest(self._first(rows, self.rows, shown, n), None)
        score, rng = distance_score(self._model, self.inputs), np.random.default_rng(seed)
        found = top.search(join, score, n, rng, thorough)
        if found.highest == math.inf and self._model.distance == "cosine":
            raise DataError(
                "A row's scaled values exceed 1e154, which is too large for a search under cosine. "
                "Filter such rows out, or read every row with --force."
            )
        columns = self._first(nodes.with_values(join, found.identities, terms), n, shown, n)
        # Labelling rounds differently, which must not take a proved row below the bound.
        bound = min([math.sqrt(max(found.bound, 0.0)), *columns["distance"][: found.proved].tolist()])
        return Farthest(columns, Search(bound, _SURE / found.rate if found.rate else 1))

    def _first(self, rows: str, size: int, shown: Mapping[str, str], n: int) -> dict[str, np.ndarray]:
        """Label the `size` rows of a statement, and fetch the farthest `n`. Identities break ties."""
        ids, inputs = list(nodes.identities(self.join)), list(self.inputs)
        order = f"ORDER BY distance DESC NULLS LAST, {sql.ascending(ids)}"
        labelled = labelled_once(self.join.workspace, self._model, rows, size, inputs, [*shown, *ids])
        with labelled as (workspace, statement):
            first = sql.nested(f"SELECT * FROM {sql.nested(statement)} AS l {order} LIMIT {n}")
            selected = sql.select([*sql.named(shown), *RESULTS], f"{first} AS f")
            columns = workspace.arrays(f"{selected}\n{order}")
        count = np.ma.count(columns["cluster"])
        return {name: masked_only_if_null(column[:count]) for name, column in columns.items()}


def _rounded_up(value: float) -> str:
    """Format a limit with three digits, never understating it.

    >>> _rounded_up(12.341), _rounded_up(840_001.0), _rounded_up(2.0)
    ('12.4', '8.41e+05', '2')
    """
    return f"{float(Context(3, ROUND_CEILING).create_decimal(repr(float(value)))):.3g}"
