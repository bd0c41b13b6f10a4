"""Keys and group labels of any type stay exact, under any settings of the connection."""

import itertools
from collections import Counter
from decimal import Decimal

import duckdb
import numpy as np
import pytest

import relsql
from relsql.engines.duckdb.engine import DuckDBEngine
from tests.random_joins import KEY_FAMILIES, random_join
from tests.support import P_VALUE, materialise, p_value, squared_distances, stacked

SHAPES = [{}, {"left": True}, {"cycle": 3}]
DELTA = 0.1


def database_of(script):
    return duckdb.connect(config={"threads": 1}).execute(script)


@pytest.mark.parametrize("seed", range(15))
@pytest.mark.usual_seeds(4)
def test_random_key_types_under_random_settings(seed, monkeypatch):
    monkeypatch.setattr(DuckDBEngine, "distributed", seed % 4 == 3)
    family = KEY_FAMILIES[seed % len(KEY_FAMILIES)]
    case = random_join(seed, keys=family, most_rows=500, **SHAPES[seed % 3])
    connection = case.connect()
    # The engine's own numbering of the groups is the truth, whatever the key's type and collation.
    group = "dense_rank() OVER (ORDER BY t0.a ASC NULLS LAST)"
    everything = materialise(connection, case.select([group, "t1.y", *case.features]))
    groups, y, rows = everything[:, 0].astype(int) - 1, everything[:, 1], everything[:, 2:]
    complete = np.isfinite(rows).all(axis=1)
    points, centre = rows[complete], rows[complete][0]
    distances = squared_distances(points, [centre])[:, 0]
    radius = np.median(distances) + 1e-6
    with relsql.Join(connection, case.query) as join:
        assert join.count(by="t0.a")["count"].tolist() == np.bincount(groups).tolist()
        variances = [np.nanvar(y[groups == each]) for each in np.unique(groups[~np.isnan(y)])]
        assert join.var("t1.y", by="t0.a")["var"] == pytest.approx(variances, abs=1e-9)
        assert p_value(stacked(join.sample(2_000)), rows, np.ones(len(rows))) > P_VALUE
        ball = stacked(join.sample_ball(centre, radius, 1_000, scale="none"))
        assert p_value(ball, points, distances <= radius) > P_VALUE
        histograms = join.histogram(centre, DELTA, by="t0.a", scale="none")
    for histogram, group in zip(histograms.values(), np.unique(groups[complete]), strict=True):
        own = distances[groups[complete] == group]
        assert histogram.rows[-1] == len(own)
        assert (own <= radius).sum() <= histogram.count_within(radius) <= (own <= radius).sum() * (1 + DELTA)


@pytest.mark.parametrize(
    ("family", "default_collation"),
    [(each, "") for each in KEY_FAMILIES if len(each) > 1]
    + [(each, "nocase") for each in KEY_FAMILIES if "VARCHAR" in each],
)
def test_a_chain_of_unlike_types_matches_as_each_equality_does(family, default_collation):
    """Such equalities are not transitive: 2^53 + 1 equals the DOUBLE 2^53, which equals 2^53."""
    connection = database_of(f"SET default_collation = '{default_collation}'")
    for table, (sql_type, values) in enumerate(family.items()):
        listed = ", ".join(f"('{value}')" for value in values)
        connection.execute(f"CREATE TABLE r{table} (k {sql_type}); INSERT INTO r{table} VALUES {listed}")
    # Each pair of rows is compared in a select list, where no join can be planned wrongly.
    chain = [*range(len(family)), 0]
    listed = ", ".join(f"r{table} AS t{place}" for place, table in enumerate(chain))
    equal = " AND ".join(f"t{place}.k = t{place + 1}.k" for place in range(len(family)))
    [(truth,)] = connection.execute(f"SELECT count(*) FILTER ({equal}) FROM {listed}").fetchall()
    assert relsql.Join(connection, f"SELECT 1 AS one FROM {listed} WHERE {equal}").count() == truth


def test_a_ball_keeps_apart_keys_that_hash_alike():
    connection = database_of(
        """CREATE TABLE a AS FROM (VALUES (0::HUGEINT, 0), (-1, 1)) t(k, x);
        CREATE TABLE b AS FROM (VALUES (0::HUGEINT, 0), (0, 1), (-1, 10), (-1, 11)) t(k, y);
        INSERT INTO a FROM a"""
    )
    rows = relsql.Join(connection, "SELECT x, y FROM a JOIN b USING (k)").sample_ball([0, 0], 1e6, 500)
    assert set(zip(rows["x"].tolist(), rows["y"].tolist(), strict=True)) == {(0, 0), (0, 1), (1, 10), (1, 11)}


@pytest.mark.parametrize(
    ("left", "right"),
    [
        ("unnest([1, 1, 2])::DECIMAL(38,0)", "unnest([1, 1.25, 1.25])::DECIMAL(38,10)"),
        ("unnest([0, 1, 1]) + (1::HUGEINT << 64)", "(unnest([0, 1]) + (1::HUGEINT << 64))::UHUGEINT"),
    ],
)
def test_keys_with_no_exact_common_type_match_as_in_duckdb(left, right):
    connection = database_of(f"CREATE TABLE a AS SELECT {left} AS k; CREATE TABLE b AS SELECT {right} AS k")
    [(truth,)] = connection.execute("SELECT count(*) FILTER (a.k = b.k) FROM a, b").fetchall()
    join = relsql.Join(connection, "SELECT 1 AS one FROM a JOIN b ON a.k = b.k")
    assert join.count() == join.count(by="b.k")["count"].sum() == truth


def test_a_number_matches_collated_text_as_a_number():
    connection = database_of(
        """CREATE TABLE a AS SELECT 7 AS k, 1 AS x;
        CREATE TABLE b (k VARCHAR COLLATE NOCASE); INSERT INTO b VALUES ('007')"""
    )
    assert relsql.Join(connection, "SELECT x FROM a JOIN b ON a.k = b.k").count() == 1


@pytest.mark.parametrize(
    ("sql_type", "ids"),
    [
        ("DECIMAL(38,0)", [1234567890123456789, 1234567890123456790, 1234567890123456791]),
        ("DECIMAL(38,10)", [Decimal("123456789.0000000001"), Decimal("123456789.0000000002")]),
        ("HUGEINT", [-(2**100), 1 - 2**100]),
        ("UHUGEINT", [2**127, 2**127 + 1]),
        ("BIGNUM", [2**200, 2**200 + 1]),
    ],
)
def test_wide_numbers_keep_every_digit_in_labels_and_samples(sql_type, ids):
    listed = ", ".join(f"('{each}', 1)" for each in ids)
    connection = database_of(
        f"CREATE TABLE t (id {sql_type}, x INT); INSERT INTO t VALUES {listed}, (NULL, 1)"
    )
    labels, join = [*ids, None], relsql.Join(connection, "SELECT x FROM t")
    assert join.count(by="id")["id"].tolist() == join.sum("x", by="t")["id"].tolist() == labels
    assert list(join.histogram([0], by="id")) == [(each,) for each in labels]
    assert set(relsql.Join(connection, "SELECT id FROM t").sample(200)["id"].tolist()) == set(labels)


def test_an_enum_gives_text_that_is_masked_where_null():
    query = "SELECT e::ENUM('b', 'a') AS mood FROM (VALUES ('a'), ('b'), (NULL)) t(e)"
    join = relsql.Join(duckdb.connect(), query)
    assert set(join.sample(100)["mood"].tolist()) == {"a", "b", None}
    assert join.count(by="mood")["mood"].tolist() == ["b", "a", None]


def test_wide_types_stay_doubles_where_no_digit_is_lost():
    query = "SELECT 1234567.1::DECIMAL(38,10) AS price, 3::HUGEINT AS total FROM range(2)"
    rows = relsql.Join(duckdb.connect(), query).sample(1)
    assert {name: (each.dtype, each[0]) for name, each in rows.items()} == {
        "price": (float, 1234567.1),
        "total": (float, 3),
    }


def test_a_histogram_has_one_group_for_labels_that_the_engine_finds_equal():
    connection = database_of(
        """CREATE TABLE t (x INT, r DOUBLE, s VARCHAR COLLATE nocase, b BLOB);
        INSERT INTO t VALUES (1, 'nan', 'a', 'a'), (2, 'nan', 'A', 'a'), (3, 'nan', 'a', 'a')"""
    )
    for column in "rsb":
        histograms = relsql.Join(connection, "SELECT x FROM t").histogram([0], by=column)
        assert [each.rows.tolist() for each in histograms.values()] == [[1, 2, 3]]


def test_a_sum_of_one_1_and_48_zeros_is_1(database):
    assert relsql.Join(database({"t": {"x": [1] + [0] * 48}}), "SELECT x FROM t").sum("x") == 1


@pytest.mark.parametrize("size", [1_000, 2**62])
def test_sums_of_integers_are_exact(database, size):
    """The large values cancel, so a double holds each sum, though not the partial sums."""
    rng = np.random.default_rng(0)
    tables = {}
    for name in "xyz":
        large, keys = rng.integers(size, size=7), rng.integers(2, size=7)
        tables[name] = {"k": np.tile(keys, 2), name: np.append(large, rng.integers(9, size=7) - large)}
    truth = Counter()
    rows = [np.column_stack(list(table.values())).tolist() for table in tables.values()]
    for (key, x), (second, y), (third, z) in itertools.product(*rows):
        if key == second == third:
            truth[key] += x - y + z
    with relsql.Join(database(tables), "SELECT x FROM x JOIN y USING (k) JOIN z USING (k)") as join:
        assert join.sum("x - y + z", by="y.k")["sum"].tolist() == [truth[0], truth[1]]
