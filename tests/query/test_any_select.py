"""Any SELECT means what it means to DuckDB, at each level of the plan that is exact."""

import numpy as np
import pytest

import relsql
from tests.any_select import AGGREGATES, JOINS, Case, planned_rows, rows_of
from tests.support import connect, materialise


def check(connection, query):
    """Compare the query's rows and count with DuckDB's, and return the levels of its plan."""
    expected = connection.execute(query).fetchall()
    with relsql.Join(connection, query) as join:
        assert planned_rows(join) == rows_of(expected), query
        plan = join.explain()
    assert (plan.join_rows, plan.join_rows_exact) == (len(expected), True)
    return {part.level for part in plan.parts}


@pytest.mark.parametrize("seed", range(24))
@pytest.mark.usual_seeds(8)
def test_multi_table_features_conditions_and_weights(seed):
    case = Case(seed)
    connection, query, weight = (
        connect(case.tables),
        case.with_terms(),
        case.fill("coalesce({a}.y * {b}.y, 0) + 1"),
    )
    levels = check(connection, query)
    assert levels & {2, 3} and levels <= {1, 2, 3}
    rows = materialise(connection, query.replace(" FROM ", f", {weight} FROM ", 1))
    rows = rows[np.isfinite(rows).all(axis=1)]
    with relsql.Join(connection, query) as join:
        if not len(rows):
            with pytest.raises(relsql.DataError, match=r"is empty|Every row has a missing"):
                relsql.KMeans(1, weight=weight).fit(join)
            return
        model = relsql.KMeans(1, weight=weight, sample_size=1_000).fit(join)
    assert (model.join_rows_, model.join_rows_exact_) == (len(rows), True)
    assert model.cluster_centers_[0] == pytest.approx(np.average(rows[:, :2], axis=0, weights=rows[:, 2]))


@pytest.mark.parametrize("seed", range(2 * len(JOINS)))
@pytest.mark.usual_seeds(len(JOINS) + 6)  # each join alone, and the outer ones before another join
def test_every_kind_of_join(seed):
    case = Case(100 + seed)
    joined = case.fill(JOINS[seed % len(JOINS)])
    right = "0" if joined.startswith(("SEMI", "ANTI")) else "z.y"
    after = "JOIN r1 AS last ON last.a = t0.a" if seed >= len(JOINS) else ""
    items = case.fill(f"{{a}}.x, {{b}}.u, {right}")
    levels = check(connect(case.tables), f"SELECT {items} {case.source} {joined} {after} WHERE {case.where}")
    assert levels <= {1, 2, 3}


@pytest.mark.parametrize("seed", range(2 * len(AGGREGATES)))
@pytest.mark.usual_seeds(len(AGGREGATES))
def test_group_by(seed):
    case = Case(200 + seed)
    keys = case.pick(["{a}.a", "{a}.s, {a}.y % 2", "{a}.u", "{a}.a + {b}.y", "{a}.b, {b}.s"])
    aggregates = [case.fill(AGGREGATES[seed % len(AGGREGATES)]), case.pick(AGGREGATES), case.pick(AGGREGATES)]
    having = case.pick(["", "HAVING count(*) > 2", "HAVING sum({a}.y) IS NOT NULL"])
    group_by = f"GROUP BY {'ALL' if seed % 4 else keys} {having}"
    query = f"SELECT {keys}, {', '.join(aggregates)} {case.join.body} {group_by}"
    assert check(connect(case.tables), query) == {5}
