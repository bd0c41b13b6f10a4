"""A SQLite view means what it means to SQLite, which runs it here to give the truth."""

import sqlite3
from collections import Counter
from contextlib import closing

import pytest

import relsql
from relsql.sources.sqlite import copy

TABLES = """
CREATE TABLE a (x INT, k INT, code TEXT, ts DATETIME, r REAL, loose, gaps INT);
INSERT INTO a VALUES
  (1, 7, '007', '2024-01-31 00:00:00', 7, 7, 7), (2, 7, '7', '2024-01-30 10:00:00', 7.5, '7', ''),
  (3, 8, 'x', '2024-01-31', 8, 7.0, 8), (4, NULL, NULL, NULL, NULL, NULL, NULL),
  (5, 9007199254740993, '7.5', '2024-02-01', 9007199254740992, x'37', 'NA');
CREATE TABLE b (y INT, k INT, code TEXT, ts DATETIME, r REAL, loose, gaps INT);
INSERT INTO b SELECT 10 * x, k, code, ts, r, loose, gaps FROM a WHERE x <> 3;
CREATE TABLE c (z INT, y INT);
INSERT INTO c VALUES (100, 10), (200, 10), (300, 20), (400, 60);
CREATE VIEW ab AS SELECT x, y, a.code, x + y AS total FROM a LEFT JOIN b USING (k) WHERE a.ts <= '2024-01-31';
CREATE VIEW sums AS SELECT k, sum(y) AS total FROM b GROUP BY k;
"""
KEYS = ("k", "code", "ts", "r", "loose", "gaps")

INLINED = """
SELECT x, y FROM a JOIN b USING (k) WHERE a.ts <= '2024-01-31'
SELECT x, y FROM a JOIN b ON a.k = b.k AND a.code = 7
SELECT x, y FROM a, b WHERE a.code > 10 AND b.gaps > 7 AND a.k NOT IN (8, '9') AND b.ts IS NOT NULL
SELECT x, a.code + 1, b.ts * 2, b.gaps = '', 5 FROM a JOIN b USING (k) WHERE a.code
SELECT x, y FROM a NATURAL JOIN b
SELECT x, y, b.code IS NULL, y + 1 FROM a LEFT JOIN b ON a.k = b.k AND a.code = 7 AND b.code <> 7
SELECT x FROM a LEFT JOIN b USING (k) WHERE b.k IS NULL OR b.code = 7
SELECT x, y, z FROM a LEFT JOIN b USING (k) LEFT JOIN c USING (y)
SELECT x, y, k - 7 < 1 FROM a RIGHT JOIN b USING (k) WHERE x IS NOT 1
SELECT x, y FROM a JOIN b ON a.k + 1 = b.k + 1 WHERE 1 = 1
SELECT x, z FROM c JOIN ab USING (y) WHERE code = 7
SELECT p.x, q.y FROM ab p, ab q WHERE p.code = q.code
SELECT x, total FROM a JOIN sums USING (k)
SELECT *, c.* FROM c JOIN c AS d USING (y)
"""
COMPUTED = """
SELECT x FROM a WHERE ts <= '2024-01-31'
SELECT x FROM a WHERE code = 7
SELECT x, x * y, x < y - 8, -(x - y) FROM a JOIN b USING (k)
SELECT x, a.gaps + b.gaps, a.code * y FROM a JOIN b USING (k)
SELECT x, y FROM a JOIN b ON a.code < b.k
SELECT x, y FROM a JOIN b ON a.k > b.r
SELECT x, y FROM a JOIN b ON x * 10 < y OR a.code = 7
SELECT x, y FROM a JOIN b ON a.k + 0 = b.code
SELECT x, y FROM a JOIN b ON +a.k = b.code
SELECT x, y FROM a JOIN b USING (k) WHERE a.code = "7"
SELECT x, y FROM a JOIN b ON a.k = b.k IN (1)
SELECT x, y FROM a FULL JOIN b USING (k)
SELECT z, x FROM c LEFT JOIN ab USING (y)
SELECT total FROM ab WHERE total > 12
"""


def write(path, script):
    with closing(sqlite3.connect(path)) as database:
        database.executescript(f"PRAGMA synchronous = OFF; {script}")
    return path


def check_view(tmp_path, select, tables=TABLES):
    """Check that the view has SQLite's rows, and return the number of tables in relsql's join."""
    path = write(tmp_path / "s.sqlite", f"{tables}; CREATE VIEW v AS {select}")
    with closing(sqlite3.connect(path)) as database:
        rows = Counter(database.execute("SELECT * FROM v"))
    with relsql.Join(path, "SELECT * FROM v") as join:
        assert join.count() == rows.total()
        if rows:
            sample = join.sample(40 * rows.total())
            assert set(zip(*(each.tolist() for each in sample.values()), strict=True)) == set(rows)
        return len(join._parsed.query.tables)


@pytest.mark.parametrize("select", INLINED.strip().splitlines())
def test_a_join_on_keys_is_inlined(tmp_path, select):
    assert check_view(tmp_path, select) > 1


@pytest.mark.parametrize("select", COMPUTED.strip().splitlines())
def test_any_other_view_has_sqlites_rows(tmp_path, select):
    check_view(tmp_path, select)


@pytest.mark.parametrize(("left", "right"), [(p, q) for p in KEYS for q in KEYS if p <= q])
def test_keys_match_as_in_sqlite(tmp_path, left, right):
    assert check_view(tmp_path, f"SELECT x, y FROM a JOIN b ON a.{left} = b.{right}") == 2


@pytest.mark.parametrize(("key", "tables"), [("k", 2), ("code", 1)])
def test_collations_are_sqlites(tmp_path, key, tables):
    script = """CREATE TABLE t (k INT, code TEXT COLLATE NOCASE);
        INSERT INTO t VALUES (1, 'a'), (2, 'A'), (3, 'b')"""
    select = f"SELECT p.k, q.k AS j FROM t p JOIN t q USING ({key}) WHERE p.code = 'a'"
    assert check_view(tmp_path, select, script) == tables


def test_a_huge_view_with_filters_is_not_enumerated(tmp_path):
    script = """
        CREATE TABLE t (k INT, x INT, code TEXT);
        WITH RECURSIVE n(x) AS (SELECT 1 UNION ALL SELECT x + 1 FROM n WHERE x < 4000)
        INSERT INTO t SELECT 0, x, CASE WHEN x % 2 THEN '7' ELSE '007' END FROM n;
        CREATE VIEW pairs AS SELECT k, p.x, p.x * q.code AS xy FROM t p JOIN t q USING (k) WHERE p.code = 7;
        CREATE VIEW triples AS SELECT pairs.x, xy FROM pairs JOIN t r USING (k)"""
    with relsql.Join(write(tmp_path / "s.sqlite", script), "SELECT x FROM triples") as join:
        assert join.count() == 2000 * 4000**2


def test_a_table_inside_a_view_shows_its_own_columns(tmp_path):
    script = f"{TABLES}; CREATE VIEW v AS SELECT z + 1 AS w FROM c JOIN b USING (y)"
    with relsql.Join(write(tmp_path / "s.sqlite", script), "SELECT w FROM v") as join:
        assert list(join.count(by="c")) == ["row", "z", "y", "count"]


@pytest.mark.parametrize("select", ["x FROM orders", "p.x FROM orders p JOIN orders q USING (x)"])
def test_a_view_reads_its_own_files_tables(tmp_path, select):
    script = f"CREATE TABLE orders AS SELECT 1 AS x; CREATE VIEW big AS SELECT {select}"
    path = write(tmp_path / "s.sqlite", script)
    (tmp_path / "orders.csv").write_text("x\n50\n60\n")
    with relsql.Join(tmp_path, "SELECT x FROM big", tables={"big": path}) as join:
        assert join.sum("x") == 1
    with relsql.Join(path, "SELECT x FROM big", tables={"orders": tmp_path / "orders.csv"}) as join:
        assert join.sum("x") == 1


def test_views_take_no_part_in_an_inferred_query(tmp_path):
    script = """
        CREATE TABLE orders (shop_id INT, total REAL); INSERT INTO orders VALUES (1, 5), (1, 7);
        CREATE VIEW shops AS SELECT shop_id, sum(total) AS revenue FROM orders GROUP BY shop_id;
        CREATE VIEW broken AS SELECT * FROM gone"""
    with relsql.Join(write(tmp_path / "s.sqlite", script)) as join:
        assert join.columns == ["total"]


@pytest.mark.parametrize("writer_is_open", [False, True])
@pytest.mark.parametrize("named", [False, True])
def test_tables_come_from_one_committed_state(tmp_path, monkeypatch, writer_is_open, named):
    script = "PRAGMA journal_mode = WAL; CREATE TABLE a AS SELECT 0 AS x; CREATE TABLE b AS SELECT 0 AS y"
    path = write(tmp_path / "s.sqlite", script)
    store, stored = copy.store_typed_table, []

    def commit_after_the_first_table(*arguments):
        stored.append(store(*arguments))
        if len(stored) == 1:
            write(path, "BEGIN; UPDATE a SET x = x + 1; UPDATE b SET y = y - 1; COMMIT")
        return stored[-1]

    monkeypatch.setattr(copy, "store_typed_table", commit_after_the_first_table)
    with closing(sqlite3.connect(path)) as writer:
        if writer_is_open:
            writer.execute("SELECT * FROM a").fetchall()
        with relsql.Join({"a": path, "b": path} if named else path, "SELECT x, y FROM a, b") as join:
            first, second = (join._engine.catalog.lookup([name]).sql for name in "ab")
            assert join._engine.rows(f"SELECT x + y FROM {first}, {second}") == [(0,)]
            assert (join.sum("x"), join.sum("y")) == (1, -1)


def test_an_open_join_holds_no_lock_and_leaves_no_file(tmp_path):
    for mode in ("DELETE", "WAL"):
        path = write(tmp_path / mode, f"PRAGMA journal_mode = {mode}; CREATE TABLE t AS SELECT 1 AS x")
        with relsql.Join(path, "SELECT x FROM t") as join:
            assert join.sum("x") == 1
            write(path, "UPDATE t SET x = 2")
            assert join.sum("x") == 2
    assert sorted(each.name for each in tmp_path.iterdir()) == ["DELETE", "WAL"]
