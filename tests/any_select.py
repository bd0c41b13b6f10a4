"""Seeded random queries with multi-table terms, every kind of join, and grouping, over small tables."""

from collections import Counter
from contextlib import contextmanager

import numpy as np

from relsql import limits
from relsql.sumprod.plan import merging
from tests.random_joins import random_join

EXPRESSIONS = ["{a}.x * {b}.y", "{a}.y - {b}.a", "coalesce({a}.x, {b}.x)", "greatest({a}.y, {b}.x) + {c}.u"]
CONDITIONS = [
    "{a}.y <= {b}.y",
    "({a}.a = {b}.b OR {a}.s = {b}.s)",
    "{a}.u BETWEEN {b}.y - 1 AND {b}.y + 4",
    "{a}.y + {b}.y <> {c}.u",
    "({a}.x < {b}.x) IS NOT FALSE",
]
# Each joins the table r0, as z, to {a} and {b}. An ASOF join has the unique u on its right, so no ties.
JOINS = [
    "FULL JOIN r0 AS z ON z.a = {a}.b",
    "RIGHT JOIN r0 AS z ON z.a = {a}.a AND z.y <= {b}.y",
    "LEFT JOIN r0 AS z ON z.y < {a}.y",
    "LEFT JOIN r0 AS z ON z.a = {a}.a AND z.b = {b}.b",
    "LEFT JOIN r0 AS z ON z.a IS NOT DISTINCT FROM {a}.a",
    "LEFT JOIN (r0 AS z JOIN r1 AS zz ON zz.u = z.y) ON z.a = {a}.a",
    "SEMI JOIN r0 AS z ON z.a = {a}.a AND z.y <> {a}.y",
    "ANTI JOIN r0 AS z ON z.u = {a}.y + {b}.u",
    "ASOF JOIN r0 AS z ON {a}.y >= z.u",
    "ASOF LEFT JOIN r0 AS z ON z.a = {a}.a AND {b}.y < z.u",
    "JOIN r0 AS z ON z.u BETWEEN {a}.y AND {a}.y + 1",
    "JOIN r0 AS z ON z.a = {a}.a OR z.b = {b}.b",
    "CROSS JOIN LATERAL (SELECT max(y) AS y FROM r0 WHERE r0.a = {a}.a) AS z",
    "LEFT JOIN LATERAL (SELECT y FROM r0 WHERE r0.u < {a}.y + {b}.y ORDER BY u LIMIT 2) AS z ON TRUE",
    ", unnest(range({a}.y)) AS z(y)",
]
AGGREGATES = [
    "count(*)",
    "count({a}.x)",
    "sum({a}.y)",
    "sum({a}.x::DECIMAL(9, 2))",
    "avg({a}.x)",
    "min({a}.x)",
    "length(max({a}.s))",
    "var_pop({a}.x)",
    "stddev({a}.y)",
    "var_samp({a}.x - {b}.y)",
    "sum({a}.y * {b}.a)",
    "avg({a}.x * {b}.y * {c}.u)",
    "sum({a}.x + {b}.a - {c}.y)",
    "max({a}.y - {b}.x)",
    "sum({a}.y) FILTER (WHERE {a}.s = 'p')",
    "count(*) FILTER (WHERE {a}.y > {b}.y)",
    "sum({a}.y) / count({b}.u)",
]
SHAPES = [{}, {"left": True}, {"cycle": 3}]


class Case:
    """A random join of the tables t0, t1, ..., and the parts to vary it with."""

    def __init__(self, seed):
        self.join = random_join(seed, most_rows=1_500, **SHAPES[seed % 3])
        self.tables, self.rng = self.join.tables, np.random.default_rng(seed)
        self.source, _, where = self.join.body.partition(" WHERE ")
        self.where = where or "TRUE"
        self.aliases = [f"t{i}" for i in range(len(self.tables))]

    def fill(self, form):
        """The form with tables for {a}, {b} and {c}, of which the first two differ."""
        a, b = self.rng.permutation(self.aliases)[:2]
        return form.format(a=a, b=b, c=self.rng.choice(self.aliases))

    def pick(self, forms):
        return self.fill(self.rng.choice(forms))

    def with_terms(self):
        """A query with a one-table feature, a multi-table feature and a multi-table condition."""
        items = f"{self.pick(['{a}.y'])} AS f0, {self.pick(EXPRESSIONS)} AS f1"
        return f"SELECT {items} {self.source} WHERE {self.where} AND {self.pick(CONDITIONS)}"


def rows_of(result):
    """The rows of a DuckDB result as a multiset, with numbers rounded."""
    return Counter(
        tuple(
            value if value is None or isinstance(value, str) else round(float(value), 7) + 0.0
            for value in row
        )
        for row in result
    )


def planned_rows(join):
    """The rows that relsql's plan stands for, listed from its messages. They are what it counts and draws."""
    from relsql.sumprod.passing import MessagePass
    from relsql.sumprod.sampling.listing import listed

    with join._session() as session:
        values = {f"v{i}": feature.raw for i, feature in enumerate(session.parsed.query.features)}
        planned = session.exact_plan(list(values.values()), "A test", 0)
        statement = listed(MessagePass(planned), values)
        return rows_of(session.workspace.rows(f"SELECT {', '.join(values)} FROM ({statement}) AS l"))


@contextmanager
def only_draws(monkeypatch):
    """Make every join too large to merge, so that multi-table terms are evaluated on draws."""
    with monkeypatch.context() as patch:
        patch.setattr(
            merging._Merger, "merged_for", lambda _, tree, term: (tree, float(limits.SEARCHED_ROWS))
        )
        yield
