"""The benchmark's ground truth, checked against joins small enough to build."""

from collections import Counter
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import duckdb
import numpy as np
import pytest

from bench import families
from bench.contestants import floor_query
from bench.output.measures import MEASURES
from bench.output.tables import report
from bench.peers import connect
from bench.results import Cell, Facts, Results, Run, Stop
from bench.suites import SUITES, plan
from bench.truth import Sampled, Streamed
from bench.workloads import WORKLOADS, Workload

GAPPY_QUERY = "SELECT a.x, ln(a.y + 1) AS y, b.z, b.same FROM a JOIN b USING (year, team)"


def fetch(connection: duckdb.DuckDBPyConnection, query: str) -> np.ndarray:
    return np.array(connection.execute(query).fetchall(), dtype=float)


def materialise(family: families.Family) -> np.ndarray:
    with duckdb.connect() as connection:
        return fetch(connection, family.write(connection).query)


def squared_distances(points: np.ndarray, centers: np.ndarray) -> np.ndarray:
    return ((points[:, None] - centers) ** 2).sum(axis=2)


@pytest.fixture
def gappy() -> duckdb.DuckDBPyConnection:
    """Skewed composite keys, NULL keys, rows without a partner, missing values and a constant."""
    return duckdb.connect().execute("""
        CREATE TABLE a AS SELECT floor(sqrt(i)) % 7 AS year, nullif(chr(65 + (i % 3)::INT), 'C') AS team,
            nullif(i % 17, 3) + 1e6 AS x, i * i AS y FROM range(200) t(i);
        CREATE TABLE b AS SELECT floor(ln(i + 1)) AS year, nullif(chr(65 + (i % 4)::INT), 'C') AS team,
            CASE WHEN i % 11 = 0 THEN 'nan'::DOUBLE ELSE i END AS z, 5 AS same FROM range(150) t(i);
    """)


@pytest.mark.parametrize("tables", [2, 3])
def test_planted_closed_forms_match_the_join(tables: int) -> None:
    family = families.planted(tables=tables, rows=30, clusters=5)
    points = materialise(family)
    labels = squared_distances(points, family.centers).argmin(axis=1)
    assert len(points) == family.join_rows
    assert tuple(np.bincount(labels)) == family.sizes
    scatter = Fraction(0)
    for cluster, center in enumerate(family.centers):
        members = np.vectorize(Fraction)(points[labels == cluster])  # Doubles cancel at 1e10.
        mean = members.sum(axis=0) / len(members)
        np.testing.assert_allclose(center, mean.astype(float), rtol=1e-14, atol=1e-14)
        scatter += ((members - mean) ** 2).sum()
    assert family.optimum == pytest.approx(float(scatter), rel=1e-12)


def test_planted_cost_of_other_centres_matches_the_join() -> None:
    family = families.planted(rows=30, clusters=5)
    points, nudged = materialise(family), family.centers + np.linspace(-1, 1, 6)
    for centers in (nudged, nudged[1:], nudged[:-1]):
        true = squared_distances(points, centers).min(axis=1).sum()
        assert family.cost(centers) == pytest.approx(true, rel=1e-12)


@pytest.mark.parametrize(("tables", "rows", "join_rows"), [(3, 10_000, 1.23e10), (5, 23_100, 1e18)])
def test_the_rare_cluster_matters_at_every_size(tables: int, rows: int, join_rows: float) -> None:
    family = families.planted(tables=tables, rows=rows)
    assert family.join_rows == pytest.approx(join_rows, rel=0.01)
    assert family.sizes[-1] == 4
    assert family.cost(family.centers[:-1]) > 50 * family.optimum


def test_well_mixed_data_has_the_shape_of_planted_data() -> None:
    mixed, planted = families.well_mixed(rows=30, clusters=5), families.planted(rows=30, clusters=5)
    assert len(materialise(mixed)) == mixed.join_rows == planted.join_rows


def test_fanning_out_changes_only_the_keys() -> None:
    small, large = (families.fanned_out(join_rows, rows=40) for join_rows in (64, 64_000))
    assert (len(materialise(small)), len(materialise(large))) == (small.join_rows, 64_000)
    np.testing.assert_array_equal(small.tables["t2"]["x5"], large.tables["t2"]["x5"])
    assert families.fanned_out(1e10).join_rows == pytest.approx(1e10, rel=0.01)


@pytest.mark.parametrize("chained", [False, True])
def test_knapsack_distance_counts_match_the_join(chained: bool) -> None:
    family, center = families.knapsack(6, chained=chained, max_weight=4), [0, 1, -2, 3, 0, 1]
    distances = squared_distances(materialise(family), np.array([center]))[:, 0]
    assert len(distances) == family.join_rows
    assert family.distance_counts(center) == Counter(distances.tolist())
    assert family.rows_within(center, distances[9]) == (distances <= distances[9]).sum()


def test_a_handful_of_sales_are_thousands_of_times_the_median() -> None:
    family = families.heavy_tailed(rows=2_000)
    points = materialise(family)
    giants = points[points[:, 0] > 1_000 * np.median(points[:, 0])]
    assert len(points) == family.join_rows
    assert sorted(giants.tolist()) == sorted(family.outliers.tolist())


@pytest.mark.parametrize("standardise", [True, False])
@pytest.mark.parametrize(("method", "tolerance"), [(Streamed, 1e-9), (Sampled, 0.01)])
def test_true_cost_matches_the_join(
    gappy: duckdb.DuckDBPyConnection, method: type, tolerance: float, standardise: bool
) -> None:
    if method is Streamed:
        pytest.importorskip("pyarrow")
    truth = method(gappy, GAPPY_QUERY, standardise)
    truth = replace(truth, draws=300_000) if method is Sampled else truth
    points = fetch(gappy, GAPPY_QUERY)
    points = points[np.isfinite(points).all(axis=1)]
    scale = np.array([*points.std(axis=0)[:3], 1]) if standardise else 1
    models = [points[:1], points[::97] + 0.5]
    true = [squared_distances(points / scale, centers / scale).min(axis=1).sum() for centers in models]
    assert truth.rows() == len(points)
    assert truth.costs(models) == pytest.approx(true, rel=tolerance)


def test_sampled_cost_of_a_cross_product_matches_the_dynamic_program() -> None:
    connection = duckdb.connect()
    family = families.knapsack(40).write(connection)
    truth = Sampled(connection, family.query, standardise=False, draws=50_000)
    true = sum(distance * rows for distance, rows in family.distance_counts([3] * 40).items())
    assert truth.rows() == 2**40
    assert truth.costs([np.full((1, 40), 3.0)]) == pytest.approx([true], rel=0.01)


@pytest.mark.parametrize(
    "query",
    [
        "SELECT a.x, b.z FROM a JOIN b ON a.year = b.year",
        "SELECT a.x, b.z FROM a JOIN b USING (year) WHERE a.y > 9",
        "SELECT b.z, a.x FROM a JOIN b USING (year)",
    ],
)
def test_the_sampler_refuses_what_it_would_get_wrong(gappy: duckdb.DuckDBPyConnection, query: str) -> None:
    with pytest.raises(ValueError, match="the sampler needs"):
        Sampled(gappy, query).rows()


def test_the_floor_reads_the_columns_of_the_query_and_no_others(tmp_path: Path) -> None:
    tables = families.heavy_tailed(rows=500).write(tmp_path).tables
    query = "SELECT s.amount, age FROM sales s JOIN customers USING (customer_id)"
    used = {"sales": ["customer_id", "amount"], "customers": ["customer_id", "age"]}
    sums = fetch(connect(tmp_path), floor_query(Workload(tmp_path, query)))
    true = [tables[table][column].sum() for table in used for column in used[table]]
    assert sorted(sums.ravel()) == pytest.approx(sorted(true))


def printed_row(results: Results, title: str) -> list[str]:
    """The cells of the first row with this title, in the report of results that were saved and loaded."""
    lines = report(Results.load(results.path), ["main"]).splitlines()
    line = next(line for line in lines if line.startswith(f"| {title}"))
    return [cell.strip() for cell in line.split("|")[1:-1]]


@pytest.mark.parametrize(
    ("export", "speedup"),
    [
        (Cell((Run(0, 24),)), "12.0"),
        (Cell(stop=Stop("stopped", 30)), "> 15.0"),
        (Cell(stop=Stop("not started")), ""),
    ],
)
def test_a_speedup_is_a_ratio_of_medians_or_a_bound(tmp_path: Path, export: Cell, speedup: str) -> None:
    results = Results(tmp_path / "results.json", facts={"tpch-star": Facts(10, None, None)})
    results.record("tpch-star", "relsql", Cell((Run(0, 1), Run(1, 2), Run(2, 90))))
    results.record("tpch-star", "export", export)
    assert printed_row(results, "tpch-star")[:4] == ["tpch-star", "10", "2.00", speedup]


@pytest.mark.parametrize(
    ("cycle", "expected"),
    [
        (Cell(), ["2", "tpch-star (worst of 1)"]),
        (Cell((Run(0, 1, inertia=97, cost=100),)), ["3", "tpch-cycle (worst of 2)"]),
        (Cell(stop=Stop("failed")), ["did not finish", "tpch-cycle (worst of 2)"]),
    ],
)
def test_a_measure_shows_its_worst_seed_and_workload(
    tmp_path: Path, cycle: Cell, expected: list[str]
) -> None:
    facts = dict.fromkeys(["tpch-star", "tpch-cycle"], Facts(10, None, None))
    results = Results(tmp_path / "results.json", facts=facts)
    results.record("tpch-star", "relsql", Cell(tuple(Run(i, 1, inertia=100 + i, cost=100) for i in range(3))))
    results.record("tpch-cycle", "relsql", cycle)
    assert printed_row(results, "Error of reported cost")[1:] == expected


@pytest.mark.parametrize("suite", SUITES)
def test_each_suite_runs_all_that_its_measures_need(tmp_path: Path, suite: str) -> None:
    results = Results(tmp_path / "results.json")
    run = Run(0, seconds=1, peak_bytes=1, python_peak_bytes=1, inertia=1, join_rows=1, cost=1)
    for entry in plan([suite], [], [], None):
        assert entry.workload in WORKLOADS
        results.facts[entry.workload] = Facts(1, None, 1)
        results.cells.setdefault(entry.workload, {})[entry.contestant] = Cell((run,))
    for measure in MEASURES.get(suite, []):
        assert tuple(measure.figures(results)) == measure.workloads, measure.title
