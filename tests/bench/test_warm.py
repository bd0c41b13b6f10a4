"""The warm suite's truth, peers and bookkeeping, checked on data small enough to fetch."""

from collections import Counter

import numpy as np
import pytest

import relsql

pytest.importorskip("pyarrow")
pytest.importorskip("sklearn")

from bench import blobs, datasets, workloads
from bench.peers import connect
from bench.warm import data, fits, ordinary, quality, shapes
from bench.warm.contest import Contestant, Results, WrongResult, hold
from bench.warm.report import report
from bench.warm.rows import Per, Workload
from bench.warm.truth import Truth

SCALE = 0.0005  # 3,000 sales
QUERY = "SELECT quantity, amount, age, channel, segment FROM sales JOIN customers USING (customer_id)"
COMPLETE = "sales JOIN customers USING (customer_id) WHERE amount + age IS NOT NULL"
PER = Per(
    "customers", "customer_id", f"SELECT customer_id AS key, count(*) AS rows FROM {COMPLETE} GROUP BY 1"
)


@pytest.fixture(autouse=True)
def data_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(datasets, "DATA", tmp_path)


def fetch(folder, sql):
    with connect(folder) as connection:
        return connection.execute(sql).fetchall()


@pytest.mark.parametrize("options", [{}, {"weight": "quantity"}, {"per": PER}])
def test_truth_matches_the_materialised_join(options):
    workload = Workload(data.shop(SCALE), QUERY, **options)
    rows = fetch(
        workload.source, f"SELECT quantity, amount, age, channel, segment, customer_id FROM {COMPLETE}"
    )
    numbers = np.array([row[:3] for row in rows], dtype=float)
    sales = Counter(row[5] for row in rows)
    weights = numbers[:, 0] if workload.weight else np.ones(len(rows))
    if workload.per:
        weights = np.array([1 / sales[row[5]] for row in rows])
    std = np.sqrt(np.diag(np.cov(numbers.T, aweights=weights, ddof=0)))
    labels = [{f"channel={row[3]}", f"segment={row[4] or 'NULL'}"} for row in rows]
    categories = [*sorted(set().union(*labels)), "channel=unseen"]
    points = np.hstack([numbers, [[name in label for name in categories] for label in labels]])
    centers = points[:4] + 0.25
    centers[:, 3] = 0  # a category that the centres will not name
    scale = np.concatenate([std, np.ones(len(categories))])
    cost = (((points[:, None] - centers) / scale) ** 2).sum(axis=2).min(axis=1) @ weights
    named = dict(zip(["quantity", "amount", "age", *categories], centers.T, strict=True))
    del named[categories[0]]

    truth = Truth.of(workload)
    assert "segment=NULL" in categories
    assert truth.rows == len(rows)
    assert list(truth.std.values()) == pytest.approx(std)
    assert truth.cost(named) == pytest.approx(cost)


@pytest.mark.slow
def test_every_contestant_clusters_the_same_rows(tmp_path):
    results = Results(tmp_path / "results.json")
    hold("shop-star", ordinary.contest(ordinary.WORKLOADS["shop-star"](SCALE)), 1, results)
    cost = results.median("shop-star", "relsql", "cost")
    assert results.values("shop-star", "relsql", "count_error") == [0]
    assert results.median("shop-star", "relsql", "scale_error") < 1e-9
    for peer in ("shortcut", "presample"):
        assert results.median("shop-star", peer, "cost") == pytest.approx(cost, rel=0.1)


def test_the_search_is_measured_beside_a_fit_without_it_and_a_stored_peer(tmp_path, monkeypatch):
    monkeypatch.setattr(quality, "PEERS", ("best-of-10",))
    family, results = blobs.grid(size=20), Results(tmp_path / "results.json")
    workload = workloads.generated("blobs", family, k=100, scale="none")
    hold("blobs-grid", quality.contest(workload, slow_peers=False), 1, results)
    assert results.values("blobs-grid", "relsql", "missed") == [0]
    assert results.median("blobs-grid", "no-search", "missed") > 0
    assert results.median("blobs-grid", "relsql", "cost") == pytest.approx(2 * family.join_rows, rel=0.2)
    assert "|blobs-grid|1of1|0of1|0of1|" in report(results).replace(" ", "").splitlines()
    monkeypatch.setattr(quality, "KMeans", None)
    stored = quality.contest(workload, slow_peers=False)["best-of-10"].run(0)
    assert stored["cost"] == results.median("blobs-grid", "best-of-10", "cost")


def test_presample_thins_the_fact_table():
    workload = Workload(data.shop(SCALE), QUERY, fact="sales")
    thinned = workload.fetch(workload.sql(fact_sample="USING SAMPLE 25% (bernoulli, 1)"))
    assert len(thinned.weights) == pytest.approx(Truth.of(workload).rows / 4, rel=0.2)


def test_closed_forms_match_the_joins():
    assert fetch(data.pairs(9), "SELECT count(*) FROM a JOIN b USING (key) WHERE x < y") == [
        (data.ordered_pairs(9),)
    ]
    assert fetch(data.chain(3), "SELECT count(*) FROM a JOIN b USING (ab) JOIN c USING (bc)") == [
        (3_000_000,)
    ]
    for contestant in shapes.group_by(3 / shapes.CHAIN_KEYS).values():
        assert contestant.assess(contestant.run(0)).get("aggregate_error", 0) < 1e-12


@pytest.mark.parametrize(
    ("count", "stderr", "covers"), [(100, None, True), (101, None, False), (101, 1, True), (98, 1, False)]
)
def test_an_interval_covers_only_a_count_within_it(count, stderr, covers):
    assert fits.count_figures(count, stderr, exact=100)["covers"] is covers


@pytest.mark.parametrize("failure", [WrongResult, relsql.DataError])
def test_contestants_take_turns_and_a_failure_is_reported(tmp_path, failure):
    calls = []

    def run(name, seed):
        calls.append((name, seed))
        if (name, seed) == ("relsql", 1):
            raise failure("no rows")

    contest = {name: Contestant(lambda seed, name=name: run(name, seed)) for name in ("relsql", "floor")}
    hold("tpch-star", contest, 3, Results(tmp_path / "results.json"))
    saved = Results.load(tmp_path / "results.json")
    assert calls == [("relsql", 0), ("floor", 0), ("relsql", 1), ("floor", 1), ("floor", 2)]
    assert saved.median("tpch-star", "relsql") is None
    assert len(saved.values("tpch-star", "floor", "seconds")) == 3
    assert "- tpch-star, relsql: no rows" in report(saved)


def test_the_report_divides_medians(tmp_path):
    results = Results(tmp_path / "results.json")
    results.record("tpch-star", "relsql", [{"seconds": seconds, "rows": 1_000} for seconds in (2, 3, 90)])
    results.record("tpch-star", "floor", [{"seconds": 0.5}])
    lines = [line.replace(" ", "") for line in report(results).splitlines()]
    assert "|tpch-star|1,000|3.00||0.50|||" in lines
    assert "|tpch-star|6.00||||||" in lines
