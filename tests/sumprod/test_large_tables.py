"""A large table is scanned twice, and its rows are drawn before they are joined. Neither changes a result."""

import json
import re
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

import relsql
from relsql import limits
from relsql.engines.duckdb.engine import DuckDBEngine
from relsql.sumprod.sampling import prefilter
from tests.spark_support import on_each_engine
from tests.stars import FAR_FACTS, FAR_PEOPLE, FROM, MIXED, NUMBERS, star
from tests.support import connect, materialise, population_of

ROWS = 300_000


@pytest.fixture(scope="module")
def large_star():
    return connect(star(ROWS))


@pytest.fixture
def small_is_large(monkeypatch):
    monkeypatch.setattr(limits, "LARGE_TABLE", 2_000)


def _scans(operator, limit):
    """Scans of the fact table in a profile. One that stops early, or seeks rows by number, is not a scan.

    Nor is a count that reads no column, which DuckDB 1.5 lists as one.
    """
    details = operator.get("extra_info", {})
    filters = str(details.get("Filters", ""))
    rows = operator.get("intermediate_rows") or operator.get("operator_cardinality", 0)  # by version
    is_whole = rows > ROWS / 10 or (filters and "rowid >=" not in filters and rows < limit)
    reads_columns = bool(details.get("Projections") or filters)
    is_scan = str(details.get("Table", "")).endswith("facts") and is_whole and reads_columns
    children = operator.get("children") or operator.get("operator", [])
    return bool(is_scan) + sum(_scans(child, limit) for child in children)


def count_scans(connection, monkeypatch, query, **parameters):
    """Fit, and count what DuckDB's own profiler saw of each statement."""
    counts = []

    def profiled(method):
        def run(engine, sql, *label):
            profile = engine._run(f"EXPLAIN (ANALYZE, FORMAT json) {sql}").fetchone()[1]
            limit = re.search(r"LIMIT (\d+)$", sql)
            counts.append(_scans(json.loads(profile), int(limit[1]) if limit else ROWS))
            return method(engine, sql, *label)

        return run

    with relsql.Join(connection, query) as join:
        for name in ("rows", "arrays", "keep", "keep_numbered"):
            monkeypatch.setattr(DuckDBEngine, name, profiled(getattr(DuckDBEngine, name)))
        relsql.KMeans(5, sample_size=10_000, **parameters).fit(join)
    return sum(counts)


@pytest.mark.parametrize(
    ("query", "parameters", "scans"),
    [
        (NUMBERS, {}, 2),
        (MIXED, {}, 2),
        (MIXED, {"nulls": "mean", "weight": "f.weight"}, 2),
        (f"{MIXED} WHERE f.quantity > 2 AND s.area > 50", {}, 2),
        (f"SELECT f.price / s.area AS ratio, f.quantity {FROM}", {}, 2),
        (MIXED, {"per": "s"}, 3),
        (MIXED, {"approximate": True}, 1),
    ],
    ids=["numbers", "mixed", "filled and weighted", "filtered", "formula", "per", "approximate"],
)
def test_scans_of_the_fact_table(large_star, monkeypatch, query, parameters, scans):
    assert count_scans(large_star, monkeypatch, query, **parameters) == scans


def early_and_late_draws(source, query, **options):
    """The same draws, with and without dropping rows before the join."""
    with population_of(source, query, scale="standard", **options) as population:
        with population.propose(None) as proposal:
            base, slope = np.array([300 / population.mass]), 300 / proposal.cost.sum()
            pools = [
                each.draw(base, slope, np.random.default_rng(1))[0]
                for each in (proposal, replace(proposal, farthest=np.inf))
            ]
        return [population.restore(points.dense()) for points in pools]


@on_each_engine("case", ["numbers", "numbers, far", "mixed", "mixed, far"], spark=["mixed, far"])
def test_drawing_before_the_join_changes_no_draw(database, small_is_large, case):
    query, options = (MIXED, {"nulls": "mean", "weight": "f.weight"}) if "mixed" in case else (NUMBERS, {})
    early, late = early_and_late_draws(database(star(20_000, far="far" in case)), query, **options)
    assert len(early) > 400
    assert np.array_equal(early, late)


def test_that_test_catches_a_ceiling_that_forgets_far_lookup_rows(small_is_large, monkeypatch):
    monkeypatch.setattr(prefilter, "_lookup_bound", lambda join, table, parts, far: (far, None))
    early, late = early_and_late_draws(connect(star(20_000, far=True)), NUMBERS)
    assert len(early) < len(late)


@pytest.mark.parametrize("approximate", [False, True])
def test_a_far_lookup_row_that_three_facts_reach_gets_a_centre(small_is_large, approximate):
    with relsql.Join(connect(star(60_000, far=True)), NUMBERS) as join:
        for seed in range(5):
            model = relsql.KMeans(5, random_state=seed, sample_size=4_000, approximate=approximate).fit(join)
            assert model.join_rows_exact_ != approximate
            assert model.cluster_centers_[-1, 3] == pytest.approx(FAR_PEOPLE)
            assert model.cluster_sizes_[-1] == pytest.approx(FAR_FACTS, rel=0.5)


def test_the_count_and_scaling_are_exact_with_nulls_weights_and_a_left_join(database, small_is_large):
    tables, query = star(6_000), f"SELECT f.gappy, s.area, o.discount {FROM}"
    rows = materialise(connect(tables), query.replace("SELECT", "SELECT f.weight,"))
    complete = rows[np.isfinite(rows).all(axis=1)]
    weights, rows = complete[:, 0], complete[:, 1:]
    with relsql.Join(database(tables), query) as join:
        model = relsql.KMeans(2, weight="f.weight", sample_size=1_000).fit(join)
    scaling, mean = model.to_dict()["scaling"], np.average(rows, axis=0, weights=weights)
    assert (model.join_rows_, model.dropped_rows_) == (len(rows), 6_000 - len(rows))
    assert scaling["mean"] == pytest.approx(mean, rel=1e-10)
    assert np.square(scaling["std"]) == pytest.approx(np.average((rows - mean) ** 2, 0, weights), rel=1e-10)


def test_categories_are_those_of_the_join_even_if_the_first_rows_lack_them(database, small_is_large):
    tables = star(30_000)
    channels = tables["facts"]["channel"].to_pylist()
    tables["facts"]["channel"] = [*channels[:-1], "post"]
    tables["facts"]["shop"][-2] = 0  # the only fact of this shop
    tables["shops"]["chain"] = ["west", *tables["shops"]["chain"][1:].tolist()]
    tables["offers"]["kind"] = ["unused", *tables["offers"]["kind"][1:].tolist()]
    query = f"SELECT f.channel, s.chain, o.kind {FROM} WHERE f.offer > 0"
    tables["facts"]["offer"][-2:] = 1
    rows = connect(tables).execute(query).fetchall()
    counts = Counter(
        f"{name}={'NULL' if value is None else value}"
        for row in rows
        for name, value in zip(("channel", "chain", "kind"), row, strict=True)
    )
    with relsql.Join(database(tables), query) as join:
        several, one = (relsql.KMeans(k, sample_size=1_000).fit(join) for k in (3, 1))
    assert counts["channel=post"] == counts["chain=west"] == 1
    assert sorted(several.feature_names_in_) == sorted(counts)
    shares = [counts[name] / len(rows) for name in one.feature_names_in_]
    assert one.cluster_centers_[0] == pytest.approx(shares)


def test_explain_counts_the_rows_that_pass_a_large_tables_filter(small_is_large):
    tables = star(6_000)
    with relsql.Join(connect(tables), f"{NUMBERS} WHERE f.quantity > 6") as join:
        assert join.explain().tree.rows == (tables["facts"]["quantity"] > 6).sum()
