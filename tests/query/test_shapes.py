"""Each shape of query gives DuckDB's rows, and is handled at the lowest level that can serve it."""

import duckdb
import pytest

import relsql
from relsql import limits
from tests.any_select import planned_rows, rows_of

NOT_PLAIN = """
SELECT sum(x) FROM a
SELECT count(*) FROM a
SELECT product(x) + 1 FROM a
SELECT max(x) FILTER (WHERE k > 1) FROM a
SELECT total(x) FROM a
SELECT x.sum() FROM a
SELECT k FROM a GROUP BY k
SELECT 1 FROM a HAVING true
SELECT rank() OVER (ORDER BY x) FROM a
SELECT x FROM a QUALIFY row_number() OVER () = 1
SELECT DISTINCT x FROM a
SELECT x FROM a LIMIT 1
SELECT x FROM a OFFSET 1
SELECT x FROM a FETCH FIRST 1 ROW ONLY
(SELECT x FROM a) LIMIT 1
SELECT x FROM a USING SAMPLE 100%
SELECT x FROM a UNION ALL SELECT y FROM b
SELECT x FROM a EXCEPT SELECT y FROM b
SELECT unnest([x, x]) FROM a
SELECT generate_subscripts([x], 1) FROM a
SELECT COLUMNS('x') FROM a
SELECT * LIKE 'x%' FROM a
SELECT #1 FROM a
SELECT a::TEXT FROM a
SELECT rowid FROM a
SELECT x * y FROM a, b
SELECT x FROM a JOIN b ON a.k < b.k
SELECT x FROM a JOIN b ON a.k = b.k OR x = y
SELECT x FROM a JOIN b ON a.k = b.k IS NULL
SELECT x FROM a JOIN b ON NOT a.k = b.k
SELECT x FROM a JOIN b ON a.k + b.k = 2
SELECT x FROM a JOIN b ON a.k = ANY ([b.k, b.y])
SELECT x FROM a JOIN b ON a.k = ANY (SELECT k FROM b c WHERE c.y = b.y)
SELECT x FROM a FULL JOIN b USING (k)
SELECT x FROM a JOIN b USING (k) RIGHT JOIN b c USING (k)
SELECT x FROM a SEMI JOIN b USING (k)
SELECT x FROM a ANTI JOIN b USING (k)
SELECT x FROM a ASOF JOIN b USING (k)
SELECT x FROM a POSITIONAL JOIN b
SELECT x FROM a, LATERAL (SELECT x + 1)
SELECT x FROM a, (SELECT * FROM b WHERE b.k = a.k)
SELECT x FROM a, range(k)
SELECT x FROM a LEFT JOIN b ON a.k < b.k
SELECT x FROM a LEFT JOIN b ON a.k IS NOT DISTINCT FROM b.k
SELECT x FROM a CROSS JOIN b LEFT JOIN b c ON c.k = a.k AND c.y = b.y
SELECT x FROM a LEFT JOIN (b JOIN b c USING (y)) ON a.k = b.k
SELECT x FROM a WHERE EXISTS (FROM b _t0 WHERE _t0.k = a.k)
PIVOT a ON k USING sum(x)
SELECT 1
SELECT * EXCLUDE (a.k) FROM a JOIN b USING (k)
SELECT * REPLACE (1 AS k) FROM a, b
SELECT x FROM a, unnest([k])
VALUES (1, 2), (3, 4)
SELECT s.* FROM (SELECT {'p': k, 'q': x} AS s FROM a)
SELECT COLUMNS('[xy]') AS "new_\\0" FROM a JOIN b USING (k)
SELECT * FROM a FULL JOIN b USING (k) FULL JOIN c USING (k)
SELECT * EXCLUDE (b.k) FROM a FULL JOIN b ON a.k = b.k + 1
SELECT a.k, b.k, k, x FROM a FULL JOIN (SELECT k + 1 AS k, 7 AS y FROM b) b USING (k)
SELECT * FROM a NATURAL FULL JOIN c
SELECT * FROM a JOIN b USING (k) FULL JOIN c ON c.k = a.k
SELECT x, y, z FROM a, b RIGHT JOIN c ON b.k < c.k WHERE a.k = c.k
SELECT x, y, z FROM a JOIN b USING (k) ASOF JOIN c ON a.k > c.k + c.z / 100 SEMI JOIN b d ON d.k = a.k
SELECT k, sum(z), median(y) FROM b JOIN c USING (k) GROUP BY k
SELECT k, count(DISTINCT z) FROM b JOIN c USING (k) GROUP BY ROLLUP (k)
SELECT k, product(k + 1), count(*) FROM b JOIN c USING (k) GROUP BY k
SELECT t, count(*) FROM words JOIN c USING (k) GROUP BY t HAVING count(*) > 99
SELECT 1 FROM a ORDER BY sum(x)
SELECT 1 FROM a ORDER BY total(x)
SELECT x FROM (SELECT x FROM a ORDER BY unnest([1, 2]))
SELECT product(k) FILTER (WHERE k < 3) FROM b JOIN c USING (k) GROUP BY k
SELECT k, z.sum(), z.abs().max() FROM b JOIN c USING (k) GROUP BY k
SELECT k, k.abs(), main.sum(z) FROM b JOIN c USING (k) GROUP BY k
SELECT k, count(*), grouping(k) FROM b JOIN c USING (k) GROUP BY k
SELECT one, count(*) FROM (SELECT 1 AS one, k FROM b) JOIN c USING (k) WHERE z > 99 GROUP BY ALL
SELECT k, sum(z), count(*) AS __a0, __a0 + 1 FROM b JOIN c USING (k) GROUP BY k
SELECT column_name FROM (DESCRIBE a)
"""
# Each with the levels of its plan.
LEVELS = """
1 | SELECT COLUMNS('[xy]') + 1, * LIKE 'z%' FROM a JOIN b USING (k) JOIN c USING (k)
1 | SELECT COLUMNS(c.*) * 2, COLUMNS(['y', 'x']) FROM a JOIN b USING (k) JOIN c USING (k)
12 | SELECT z * x FROM c JOIN a USING (k) WHERE z > x
12 | FROM (SELECT z * y AS v, k FROM c LEFT JOIN b USING (k)) JOIN c USING (k) WHERE v > 1
13 | SELECT c.z - d.z FROM c JOIN c d USING (k) JOIN c e USING (k)
13 | SELECT x, e.z FROM a JOIN c e USING (k) ASOF JOIN b ON a.x >= b.k
16 | SELECT z, r FROM c JOIN (SELECT k, rank() OVER (ORDER BY x) AS r FROM a) USING (k)
15 | SELECT x, n FROM a LEFT JOIN (SELECT k, count(*) AS n FROM b JOIN c USING (k) GROUP BY k) USING (k)
15 | SELECT x / n FROM a, (SELECT count(*) AS n FROM b JOIN c USING (k)) WHERE n > 0 | 2
5 | SELECT count(*), sum(z), min(y) FROM b JOIN c USING (k) WHERE z > 99
5 | SELECT DISTINCT y % 2, y > 0 FROM b JOIN c USING (k) JOIN c d USING (k)
5 | SELECT k + 1 AS j, sum(z) AS total FROM b JOIN c USING (k) GROUP BY j HAVING total > 5
5 | SELECT k, -sum(z) AS y FROM b JOIN c USING (k) GROUP BY 1 ORDER BY y, k LIMIT 1
5 | SELECT b.*, sum(z) / sum(sum(z)) OVER () FROM b JOIN c USING (k) GROUP BY ALL
5 | SELECT k, rank() OVER (ORDER BY avg(z)) AS r FROM b JOIN c USING (k) GROUP BY k QUALIFY r > 1
5 | SELECT k * 2, any_value(y), bool_or(z > 5), round(stddev(z), 3) FROM b JOIN c USING (k) GROUP BY b.k
5 | SELECT k, count(*) FROM b JOIN c USING (k) GROUP BY k HAVING max(z) > (SELECT avg(z) FROM c)
5 | SELECT k, var_pop(x * 0 + 0.1) = 0, sum(z::FLOAT) FROM a JOIN c USING (k) GROUP BY k
5 | SELECT k, epoch(max(DATE '2024-01-01' + z::INT)) FROM b JOIN c USING (k) GROUP BY k
5 | SELECT k, sum(z).round(2), avg(c.z * y).round(1).abs() FROM b JOIN c USING (k) GROUP BY k
5 | SELECT -k AS k, count(*) FROM b JOIN c USING (k) GROUP BY b.k ORDER BY (k) LIMIT 1
5 | SELECT [k + 10 FOR k IN [count(*)]][1] FROM b JOIN c USING (k) GROUP BY k
5 | SELECT k, var_pop((c.z + 9e18::BIGINT) - (d.z + 9e18::BIGINT)) FROM c JOIN c d USING (k) GROUP BY k
1 | SELECT (x).abs(), abs(x).sqrt(), [x][1].abs(), ({'f': x}).f.abs() FROM (SELECT k + 5 AS x FROM a)
1 | SELECT x AS v FROM a JOIN c USING (k) ORDER BY random(), abs(v * z), rank() OVER (ORDER BY z)
5 | SELECT z * 2 AS z, count(*) FROM b JOIN c USING (k) GROUP BY z * 2 HAVING z * 2 > 3
6 | SELECT z FROM b JOIN c USING (k) ORDER BY z DESC LIMIT 2
"""


@pytest.fixture(scope="module")
def connection():
    with duckdb.connect(config={"threads": 1}) as connection:
        connection.execute(
            """CREATE TABLE a AS SELECT range::INT AS k, range / 2 AS x FROM range(3);
            CREATE TABLE b AS SELECT range::INT AS k, range AS y FROM range(3);
            CREATE TABLE c AS SELECT (range % 4)::INT AS k, range AS z FROM range(9);
            CREATE TABLE words (k INT, t TEXT COLLATE NOCASE); INSERT INTO words VALUES (0, 'a'), (1, 'A');
            CREATE TABLE big AS SELECT range % 2 AS k, range AS v FROM range(6000);
            CREATE MACRO total(v) AS sum(v)"""
        )
        yield connection


def check(connection, query):
    expected = connection.sql(query)
    with relsql.Join(connection, query) as join:
        assert planned_rows(join) == rows_of(expected.fetchall())
        for ours, theirs in zip(join.columns, expected.columns, strict=True):
            assert ours.startswith(theirs) or not theirs.isidentifier()
        return join.explain()


@pytest.mark.parametrize("query", NOT_PLAIN.strip().splitlines())
def test_the_rows_are_duckdbs(connection, one_catalog, query):
    check(connection, query)


@pytest.mark.skipif(duckdb.__version__.startswith("1."), reason="DuckDB 1 cannot run this query itself")
def test_count_as_a_method(connection):
    check(connection, "SELECT k, z.abs().count() FROM b JOIN c USING (k) GROUP BY k")


@pytest.mark.parametrize("line", LEVELS.strip().splitlines())
def test_as_much_as_possible_is_factorised(connection, one_catalog, line):
    levels, query, *more = line.split(" | ")
    plan = check(connection, query)
    assert {str(part.level) for part in plan.parts} == {*levels, *more}
    assert all(part.exact and part.how in str(plan) for part in plan.parts)


def test_duckdb_runs_what_sqlglot_cannot_read(connection, monkeypatch):
    def unreadable(*_):
        raise relsql.query.parsing.parse.Unreadable("sqlglot cannot")

    monkeypatch.setattr("relsql.query.factorise.parse_select", unreadable)
    tables = {
        "p": connection.sql("FROM a").to_arrow_table(),
        "Q q": connection.sql("FROM c").to_arrow_table(),
    }
    with relsql.Join(tables, 'SELECT x, z FROM p JOIN "Q q" USING (k); -- é;') as join:
        assert planned_rows(join) == rows_of(connection.sql("SELECT x, z FROM a JOIN c USING (k)").fetchall())


CHAIN = "FROM big p JOIN big q USING (k) JOIN big r USING (k)"  # 2 × 3000³ = 5.4e10 rows


def test_a_group_by_over_5e10_rows_is_exact(connection):
    query = f"SELECT p.v, count(*) AS n, sum(q.v * r.v) AS s, var_pop(r.v) AS var {CHAIN} GROUP BY p.v"
    with relsql.Join(connection, query) as join:
        found = {row[0]: row[1:] for row in planned_rows(join)}
        assert join.count() == 6000
        model = relsql.KMeans(2).fit(join)
        assert len(model.predict(join).fetchall()) == 6000
    for v in (0, 1, 5999):
        assert found[v] == (3000**2, sum(range(v % 2, 6000, 2)) ** 2, pytest.approx((3000**2 - 1) / 3))


@pytest.mark.parametrize(
    "query",
    [
        f"SELECT median(r.v) {CHAIN} GROUP BY p.v",
        f"SELECT DISTINCT p.v, r.v {CHAIN}",
        f"SELECT rank() OVER (ORDER BY p.v) {CHAIN}",
        f"SELECT p.v {CHAIN} UNION SELECT 1",
        f"SELECT p.v {CHAIN} LIMIT 50%",
        f"SELECT p.v {CHAIN} LIMIT ALL",
        f"SELECT p.v {CHAIN} LIMIT 1 OFFSET 50000000000",
        f"SELECT DISTINCT ON (v) v FROM (SELECT p.v {CHAIN}) ORDER BY v",
        f"SELECT p.v {CHAIN} FULL JOIN a ON a.k = p.v + q.v",
    ],
)
def test_a_part_too_large_to_enumerate_is_refused_with_its_size(connection, query):
    with pytest.raises(relsql.QueryError, match=r"up to (5\.4e\+10|1\.62e\+11) rows.*MATERIALIZED"):
        relsql.Join(connection, query).count()


def test_a_filter_may_read_other_tables_than_its_aggregate(connection):
    passes = "FILTER (WHERE p.v < 4 AND q.v < 6)"
    items = f"count(*) {passes}, sum(r.v) {passes}, max(r.v) {passes}, sum(q.v * r.v) {passes}"
    with relsql.Join(connection, f"SELECT {items} {CHAIN} WHERE k = 0") as join:
        total = sum(range(0, 6000, 2))
        assert planned_rows(join) == {(6 * 3000, 6 * total, 5998, 2 * (0 + 2 + 4) * total): 1}


def test_a_group_by_that_messages_cannot_answer_says_why(connection):
    with pytest.raises(relsql.QueryError, match="an aggregate or a condition read tables too large to merge"):
        relsql.Join(connection, f"SELECT sum(p.v % (q.v + r.v + 1)) {CHAIN} GROUP BY k").count()


def test_a_limit_needs_only_the_first_rows_of_a_huge_join(connection):
    assert relsql.Join(connection, f"SELECT p.v {CHAIN} LIMIT 10").count() == 10


def test_a_range_join_is_exact_though_its_cross_product_is_huge(connection, monkeypatch):
    monkeypatch.setattr(limits, "MERGED_ROWS", 100_000)
    monkeypatch.setattr(limits, "SEARCHED_ROWS", 100_000)
    query = "SELECT p.v, q.k FROM big p JOIN big q ON q.v BETWEEN p.v AND p.v + 2"
    with relsql.Join(connection, query) as join:
        model = relsql.KMeans(1).fit(join)
    assert (model.join_rows_, model.join_rows_exact_) == (3 * 6000 - 3, True)


def test_per_follows_a_table_through_an_asof_join_and_is_refused_through_a_full_one(connection):
    with relsql.Join(connection, "SELECT y, z FROM a ASOF JOIN b ON a.x >= b.k JOIN c ON c.k = a.k") as join:
        counted = join.count(by="a")
        assert (list(counted), counted["count"].tolist()) == (["row", "k", "x", "count"], [3, 2, 2])
        assert relsql.KMeans(1, per="a").fit(join).cluster_centers_[0] == pytest.approx([1 / 3, 11 / 3])
    with (
        relsql.Join(connection, "SELECT x FROM a FULL JOIN c USING (k)") as join,
        pytest.raises(relsql.QueryError, match=r"cannot be told apart.*FULL JOIN"),
    ):
        relsql.KMeans(1, per="a").fit(join)


def test_a_computed_query_says_that_only_its_columns_can_be_named(connection):
    with (
        relsql.Join(connection, "SELECT x FROM a LIMIT 2") as join,
        pytest.raises(relsql.QueryError, match=r"own columns can be named, because it has LIMIT"),
    ):
        relsql.KMeans(1, weight="a.k").fit(join)
