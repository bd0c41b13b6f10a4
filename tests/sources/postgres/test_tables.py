"""Tables, schemas, views and keys are read as PostgreSQL has them, from one snapshot."""

from contextlib import closing

import duckdb
import numpy as np
import pytest

import relsql
from relsql.sources import open_source

pytestmark = pytest.mark.postgres

SHOP = """
CREATE TABLE customers (id int PRIMARY KEY, age int, city varchar(9), notes text);
CREATE TABLE orders (no int PRIMARY KEY, buyer int REFERENCES customers, total numeric(9, 2), city text);
INSERT INTO customers SELECT g, 20 + g * 7 % 11, 'c' || g % 3, 'n' FROM generate_series(1, 12) g;
INSERT INTO orders SELECT g, 1 + g % 9, g * 37 % 101, 'c' || g % 4 FROM generate_series(1, 40) g;
"""


def count(uri, query=None, **options):
    with relsql.Join(uri, query, **options) as join:
        return join.count()


def centres(source, query):
    with relsql.Join(source, query) as join:
        return relsql.KMeans(3, random_state=5).fit(join).cluster_centers_


def test_a_seed_gives_the_model_of_the_same_tables_in_parquet(db, shop, tmp_path, copies):
    with duckdb.connect(shop) as connection:
        for table in ("customers", "orders", "visits"):
            connection.table(table).write_parquet(str(tmp_path / f"{table}.parquet"))
            db.server.load(tmp_path / f"{table}.parquet", db.name)
    shop.unlink()
    db.run(f"""
        CREATE INDEX ON orders (total, id); CREATE INDEX ON visits (minutes, id); VACUUM;
        ALTER DATABASE {db.name} SET enable_seqscan = off""")
    query = """
        SELECT age, total, minutes FROM customers JOIN orders USING (id) JOIN visits USING (id)
        WHERE total > 90"""
    np.testing.assert_array_equal(centres(db.uri, query), centres(tmp_path, query))
    statements = copies()
    assert len(statements) == 3
    assert "> (90)" in "".join(statements)
    assert "order_id" not in "".join(statements)


def test_a_large_table_is_filtered_before_it_is_numbered(db, copies, monkeypatch):
    monkeypatch.setattr("relsql.sources.postgres.copy._LARGEST_SCANNED_BYTES", 0)
    db.run(SHOP)
    assert count(db.uri, "SELECT total FROM orders WHERE no IN (3, 4, 99)") == 2
    assert ["row_number" in each for each in copies()] == [False]


def test_rows_are_copied_again_only_after_a_commit(db, copies):
    db.run(SHOP + "CREATE VIEW sums AS SELECT buyer, sum(total) AS spent FROM orders GROUP BY 1")
    with relsql.Join(db.uri, "SELECT age, spent FROM customers JOIN sums ON id = buyer") as join:
        assert not copies()
        assert (join.count(), len(copies())) == (9, 2)
        assert (join.count(), len(copies())) == (9, 0)
        db.run("INSERT INTO orders VALUES (41, 12, 1, '')")
        assert (join.count(), len(copies())) == (10, 2)
        others = "pid <> pg_backend_pid() AND datname = current_database() AND xact_start IS NOT NULL"
        assert db.run(f"SELECT count(*) FROM pg_stat_activity WHERE {others} AND usename IS NOT NULL") == [
            "0"
        ]


@pytest.mark.parametrize("clock", ["now()", "CURRENT_TIMESTAMP", "clock_timestamp()"])
def test_a_view_of_the_clock_is_read_at_every_call(db, clock):
    db.run(f"CREATE VIEW a AS SELECT extract(epoch FROM {clock})::float8 AS x; CREATE VIEW b AS TABLE a")
    with relsql.Join(db.uri, "SELECT x FROM b") as join:
        assert join.sample(1)["x"][0] < join.sample(1)["x"][0]


@pytest.mark.parametrize(
    ("change", "is_seen_as_it_was"),
    [
        ("DELETE FROM orders", True),
        ("TRUNCATE orders; INSERT INTO orders VALUES (1)", False),
        (
            "ALTER TABLE orders RENAME TO old; CREATE TABLE orders AS TABLE old",
            False,
        ),
    ],
)
def test_a_call_reads_one_snapshot_or_fails(db, change, is_seen_as_it_was):
    db.run(SHOP)
    with closing(open_source(db.uri)) as engine:
        engine.rows(f"FROM {engine.catalog.lookup(['customers']).sql}")
        db.run(change)
        if is_seen_as_it_was:
            assert len(engine.rows(f"FROM {engine.catalog.lookup(['orders']).sql}")) == 40
        else:
            with pytest.raises(relsql.SourceError, match=r"changed while|dropped or replaced"):
                engine.rows(f"FROM {engine.catalog.lookup(['orders']).sql}")


def test_names_follow_the_search_path(db):
    db.run("""
        CREATE SCHEMA "Old Sales";
        CREATE TABLE t AS SELECT 1 AS x;
        CREATE TABLE "Old Sales".t AS SELECT generate_series(1, 2) AS x;
        CREATE TABLE "Old Sales"."it's ""odd"" {0} %s" AS SELECT generate_series(1, 3) AS "a ""b"" {1} $1";
        CREATE TABLE "Twin" AS SELECT generate_series(1, 4) AS x, 1 AS y, 2 AS "Y";
        CREATE TABLE twin AS SELECT generate_series(1, 5) AS x""")
    assert count(db.uri, "SELECT x FROM T") == count(db.uri, "SELECT x FROM public.t") == 1
    assert count(db.uri, 'SELECT t.x FROM "Old Sales".t') == 2
    assert count(db.uri, 'SELECT a.x FROM t a, "Old Sales".t b WHERE b.x > 1') == 1
    assert count(db.uri + "?options=-csearch_path%3D%22Old%5C%20Sales%22", "SELECT x FROM t") == 2
    assert count(db.uri, 'SELECT * FROM "Old Sales"."it\'s ""odd"" {0} %s"') == 3
    assert (count(db.uri, 'SELECT x FROM "Twin"'), count(db.uri, "SELECT x FROM twin")) == (4, 5)
    with pytest.raises(relsql.Error, match="differs only in case"):
        count(db.uri, 'SELECT x FROM "Twin" WHERE "Y" = 2')


def test_partitions_children_and_materialised_views(db):
    db.run("""
        CREATE TABLE events (day int, x float8) PARTITION BY RANGE (day);
        CREATE TABLE early PARTITION OF events FOR VALUES FROM (0) TO (5);
        CREATE TABLE late PARTITION OF events DEFAULT;
        INSERT INTO events SELECT g, g * g FROM generate_series(0, 11) g;
        CREATE MATERIALIZED VIEW big AS SELECT * FROM events WHERE x > 100""")
    assert [count(db.uri), count(db.uri, "FROM early"), count(db.uri, "FROM big")] == [12, 5, 1]
    db.run(
        "CREATE TABLE a AS SELECT 1 AS x; CREATE TABLE b (y int) INHERITS (a); INSERT INTO b VALUES (2, 3)"
    )
    assert db.read("a", "x")[1] == [(1,), (2,)]


def test_only_the_columns_that_are_used_need_a_privilege(db):
    db.run(f"""{SHOP}
        GRANT SELECT (id, age) ON customers TO reader;
        CREATE VIEW joined AS SELECT age, total FROM customers JOIN orders ON id = buyer;
        GRANT SELECT ON joined TO reader""")
    uri = db.server.uri(db.name, "reader")
    assert count(uri, "SELECT age FROM customers") == count(uri) == count(uri, entity="customers") == 12
    assert count(uri, "SELECT * FROM joined") == 40
    for query in (
        "SELECT * FROM customers",
        "SELECT a.age FROM customers a JOIN customers b USING (city)",
        "SELECT total FROM orders",
    ):
        with pytest.raises(relsql.Error, match=r"permission denied.*GRANT"):
            relsql.KMeans(2).fit(relsql.Join(uri, query))


JOIN = "FROM customers c JOIN orders o ON o.buyer = c.id"
LEFT_JOIN = "FROM customers c LEFT JOIN orders o ON o.buyer = c.id"
# Each view, and how many tables are copied for it. One means that PostgreSQL computes its join.
VIEWS = {
    f"SELECT age, total {JOIN}": 2,
    f"SELECT age / 3 AS a, ln(total + 1)::float8 AS b {JOIN} WHERE c.city IN ('c1', 'c2') AND no % 2 = 0": 2,
    "SELECT age, total FROM customers JOIN orders USING (city) ORDER BY 1": 2,
    "SELECT c.age, d.age AS other FROM customers c, customers d, orders o WHERE c.id < d.id": 3,
    f"SELECT id, total {JOIN} AND o.city = c.city": 2,
    f"SELECT age, total {LEFT_JOIN} AND total > 90 WHERE age > 21": 2,
    f"SELECT age, coalesce(total, 0) AS total {LEFT_JOIN}": 1,
    f"SELECT age, total {LEFT_JOIN} AND age > 25": 1,
    f"SELECT age, id {LEFT_JOIN} WHERE no IS NULL": 1,
    f"SELECT age, total * age AS product {JOIN}": 1,
    f"SELECT DISTINCT age, buyer {JOIN}": 1,
    f"SELECT age, rank() OVER (ORDER BY total) {JOIN}": 1,
    f"SELECT age, generate_series(1, 2) {JOIN}": 1,
    f"SELECT age, total {JOIN} WHERE random() < 2": 1,
    "SELECT age, total FROM customers c JOIN orders o ON c.city < o.city": 1,
    "SELECT age, total FROM customers c FULL JOIN orders o ON o.buyer = c.id": 1,
}


def test_a_view_has_the_rows_that_postgresql_gives_and_a_plain_join_is_not_exported(db, copies):
    db.run(SHOP + "".join(f"CREATE VIEW v{at} (a, b) AS {select};" for at, select in enumerate(VIEWS)))
    summary = "SELECT count(*), sum(a * coalesce(b, -1))::float8 FROM"
    lines = db.run("".join(f"{summary} v{at};" for at in range(len(VIEWS))))
    with closing(open_source(db.uri)) as engine:
        for at, (select, tables) in enumerate(VIEWS.items()):
            [found] = engine.rows(f"{summary} {engine.catalog.lookup([f'v{at}']).sql}")
            assert found == pytest.approx(tuple(map(float, lines[at].split("|")))), select
            assert len(copies()) == tables, select


def test_a_views_join_is_factorised_and_filtered(db, copies):
    db.run("""
        CREATE TABLE t AS SELECT 1 AS k, g AS x, 'unused' AS note FROM generate_series(1, 2000) g;
        CREATE VIEW v AS SELECT a.note, a.x, b.x AS y, c.x AS z, d.x AS w
        FROM t a JOIN t b USING (k) JOIN t c USING (k) JOIN t d USING (k)""")
    assert count(db.uri, "SELECT x, y FROM v WHERE z <= 10") == 10 * 2000**3
    statements = "".join(copies())
    assert "<= (10)" in statements
    assert "note" not in statements
    # The view hides its key k, so this filter is not on that.
    assert count(db.uri, "SELECT y FROM v, (SELECT 2 AS k) WHERE k = 2") == 2000**4


def test_row_security_is_the_views_owners(db):
    db.run("""
        CREATE TABLE t AS SELECT g AS x, g % 2 AS k FROM generate_series(1, 10) g;
        ALTER TABLE t ENABLE ROW LEVEL SECURITY; CREATE POLICY odd ON t USING (k = 1);
        CREATE VIEW v AS SELECT a.x, b.x AS y FROM t a JOIN t b USING (k); GRANT SELECT ON t, v TO reader""")
    assert [count(db.server.uri(db.name, "reader"), f"FROM {each}") for each in "tv"] == [5, 50]


def test_declared_keys_guide_inference_and_an_entity_copies_only_its_neighbours(db, copies):
    db.run(f"""{SHOP}
        CREATE SCHEMA stock; CREATE TABLE stock.logs AS SELECT 1 AS x;
        CREATE TABLE stock.lines (a int REFERENCES orders, b int, weight float8, PRIMARY KEY (b, a));
        CREATE TABLE stock.returns (p int, q int, refund float8,
          FOREIGN KEY (q, p) REFERENCES stock.lines (b, a));
        INSERT INTO stock.lines SELECT g % 40 + 1, g / 40, g % 7 FROM generate_series(0, 79) g;
        INSERT INTO stock.returns SELECT a, b, a % 5 FROM stock.lines WHERE a % 4 = 0""")
    assert count(db.uri) == 20
    db.run("CREATE TABLE audit AS SELECT 1 AS x")
    copies()
    with relsql.Join(db.uri, entity="customers") as join:
        assert set(join.sample(200)["orders_count"]) == {0, 4, 5}
    assert len(copies()) == 3


@pytest.mark.parametrize(
    ("change", "is_seen_as_it_was"),
    [
        ("ALTER TABLE t DETACH PARTITION t1", False),
        ("ALTER TABLE t ATTACH PARTITION t2 FOR VALUES IN (2)", False),
        ("CREATE TABLE t3 PARTITION OF t FOR VALUES IN (3); INSERT INTO t VALUES (3)", True),
    ],
)
def test_a_partition_that_comes_or_goes_during_a_call_gives_no_mix(db, change, is_seen_as_it_was):
    db.run("""
        CREATE TABLE t (x int) PARTITION BY LIST (x); CREATE TABLE t1 PARTITION OF t FOR VALUES IN (1);
        INSERT INTO t VALUES (1); CREATE TABLE t2 AS SELECT 2 AS x""")
    with closing(open_source(db.uri)) as engine:
        rows = f"SELECT x FROM {engine.catalog.lookup(['t']).sql}"
        db.run(change)
        if is_seen_as_it_was:
            assert engine.rows(rows) == [(1,)]
        else:
            with pytest.raises(relsql.SourceError, match="changed while"):
                engine.rows(rows)


def test_a_filter_on_the_server_does_not_change_a_seeds_model(db, tmp_path, monkeypatch):
    monkeypatch.setattr("relsql.limits.LARGE_TABLE", 500)
    for name, rows in (("a", 900), ("b", 800)):
        items = f"range % 3 AS {name}_year, range % 2 AS id, range * 37 % 101 AS {name}_value"
        duckdb.execute(f"COPY (SELECT {items} FROM range({rows})) TO '{tmp_path}/{name}.parquet'")
        db.server.load(tmp_path / f"{name}.parquet", db.name)
    query = "SELECT a_value, b_value FROM a JOIN b USING (id) WHERE a_year = 1"
    np.testing.assert_array_equal(centres(db.uri, query), centres(tmp_path, query))
