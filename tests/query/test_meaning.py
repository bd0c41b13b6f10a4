"""Each query means what it means to DuckDB, which runs it here to give the truth."""

import logging
from collections import Counter

import duckdb
import numpy as np
import pytest

import relsql

SCHEMA = r"""
CREATE TYPE mood AS ENUM ('sad', 'ok', 'glad');
CREATE TABLE a (k INT, j INT, x DOUBLE, t TEXT);
INSERT INTO a VALUES (1, 1, 1.5, 'p'), (1, 2, 2.5, 'Q'), (2, 1, 4, 'q'), (3, NULL, 8, NULL), (NULL, 2,
  16, '7'),
  (1, 1, 1.5, 'p');
CREATE TABLE b (k INT, m INT, y INT, t TEXT);
INSERT INTO b VALUES (1, 1, 10, 'p'), (1, 2, 20, 'P'), (2, 2, 30, 'q'), (4, 1, 40, NULL), (NULL, 3, 50, 'Q');
CREATE TABLE c (m INT, j INT, z DECIMAL(9, 2));
INSERT INTO c VALUES (1, 1, 100.25), (2, 1, 200), (2, 2, 300), (NULL, NULL, 400);
CREATE TABLE nothing (k INT, w INT);
CREATE TABLE keys (n INT, txt TEXT, dbl DOUBLE, flt FLOAT, dcm DECIMAL(9, 2), big UBIGINT, flag BOOL, d DATE,
  ts TIMESTAMP, e mood, word TEXT, ci TEXT COLLATE nocase, l INT[], s STRUCT(a INT, x INT));
INSERT INTO keys VALUES
  (1, '1', 1, 1, 1, 1, true, '2024-01-01', '2024-01-01', 'ok', 'ok', 'p', [1], (1, 5)),
  (2, '01', 'nan', 0.1, 0.1, 2, false, '2024-01-02', '2024-01-01 10:00', 'sad', 'meh', 'P', [1, NULL],
  (1, NULL)),
  (3, '2', -0e0, 'nan', 2.5, 0, NULL, NULL, '2024-01-02', NULL, 'sad', 'q', [], NULL),
  (4, NULL, 0, NULL, NULL, NULL, true, '2024-01-01', NULL, 'ok', NULL, NULL, NULL, (1, NULL));
CREATE TABLE f (i INT, r DOUBLE, s TEXT, d DATE, ts TIMESTAMP, gap INTERVAL, l INT[], doc JSON,
  part TEXT, tiny TINYINT, st STRUCT(a STRUCT(x INT), n INT));
INSERT INTO f VALUES
  (7, 2.5, 'aXa', '2024-01-31', '2024-03-03 10:20:30.5', '36 hours', [3, 1, 2], '{"a": {"b": 4},
  "l": [1, 2]}',
   'month', 100, (row(1), 2)),
  (-3, 8, 'Ab c', '2023-12-31', '2020-02-29', '1 month', [5, NULL], '{"a": {"b": 5}, "l": []}', 'year', 1,
   (row(3), 4));
CREATE TABLE "odd ""table"".x" ("select" INT, "a.b" INT, "{}" INT, "line
break" INT, "it's" INT, "É" INT, "é" INT, "{{ x }}" INT, "%s" INT);
INSERT INTO "odd ""table"".x" VALUES (1, 2, 3, 4, 5, 6, 7, 8, 9), (2, 3, 4, 5, 6, 7, 8, 9, 10);
CREATE TABLE clash (k INT, rowid INT, file_row_number INT, __row INT, __o0 INT, k0 INT, x0 INT, n INT,
  _t0 INT);
INSERT INTO clash VALUES (1, 5, 5, 5, 5, 5, 5, 5, 5), (1, 5, 5, 5, 6, 6, 6, 6, 6), (2, 5, 5, 7, 7, 7, 7,
  7, 7);
CREATE MACRO twice(v) AS 2 * v;
CREATE MACRO top_y() AS (SELECT max(y) FROM b);
CREATE MACRO big_b(low) AS TABLE SELECT * FROM b WHERE y > low;
CREATE VIEW ab AS SELECT k, m, x, y, x * y AS xy, x < y AS less FROM a JOIN b USING (k);
CREATE VIEW abc (p, q) AS SELECT xy, z, x FROM ab JOIN c USING (m);
CREATE VIEW totals AS SELECT k, sum(y) AS total FROM b GROUP BY k;
CREATE VIEW padded AS SELECT a.k, x, coalesce(y, 0) AS y, 1 AS one FROM a LEFT JOIN b USING (k);
CREATE VIEW spelled AS SELECT i, list_sum(list_transform(l, lambda r: r + 1)) AS v, [i FOR i IN l][1] AS head,
  l[1] AS w, d + INTERVAL 1 DAY AS day FROM f, a WHERE s LIKE '%a%' AND i NOT IN (1,
  2) AND true AND t IS NOT NULL;
CREATE VIEW numbered AS SELECT rowid AS r, k FROM a;
CREATE VIEW folded AS SELECT DISTINCT n, ci FROM keys;
CREATE SCHEMA s;
CREATE TABLE s.a AS SELECT 1 AS k, 99 AS x;
CREATE VIEW s.v AS SELECT x, y FROM a JOIN b USING (k);
ATTACH ':memory:' AS other;
CREATE TABLE other.b AS SELECT 1 AS k, 77 AS y;
USE other;
CREATE VIEW v AS SELECT * FROM b;
USE memory;
"""

JOINS = """
SELECT x, y FROM a JOIN b ON a.k = b.k
SELECT x, y FROM a INNER JOIN b ON (b.k = a.k AND (y > 10 AND x < 4))
SELECT * FROM a JOIN b USING (k)
SELECT * FROM a JOIN b USING (t, K)
SELECT * FROM a NATURAL JOIN b NATURAL JOIN c
SELECT x, y, z FROM a, b, c WHERE a.k = b.k AND b.m = c.m AND c.j = a.j
SELECT * FROM a, b JOIN c USING (m)
SELECT * FROM a, b NATURAL JOIN c
SELECT * FROM a CROSS JOIN b NATURAL JOIN c
SELECT * FROM a JOIN b USING (k), c WHERE c.m = b.m
SELECT x, y, z FROM a, b JOIN c ON a.j = c.j
SELECT * FROM a JOIN (b JOIN c USING (m)) USING (k)
SELECT * FROM ((a JOIN b USING (k)) JOIN c USING (m, j))
SELECT x, y, z FROM a JOIN b JOIN c ON b.m = c.m ON a.k = b.k
SELECT g.x, g.y, z FROM (a JOIN b ON a.k = b.k) AS g JOIN c ON g.m = c.m
SELECT * FROM ((SELECT k, x FROM a) p JOIN b USING (k))
SELECT * FROM ((SELECT k, x FROM a) p JOIN (SELECT k, y FROM b) q USING (k)) g
SELECT k, a.k, b.k FROM a JOIN b USING (k) JOIN a AS again USING (k)
SELECT p.x, q.x FROM a p JOIN a q ON p.k = q.j
SELECT x, y FROM a JOIN b ON true
SELECT x, y FROM a JOIN b ON false
SELECT x, w FROM a, nothing
SELECT x, y FROM a, b WHERE a.k = b.k AND a.j = b.k
SELECT x, y FROM a JOIN b ON (a.k, a.j) = (b.k, b.m)
SELECT x, y FROM a JOIN b ON a.k + 1 = b.m * 2
SELECT x, y FROM a JOIN b ON upper(a.t) = b.t
SELECT x, y FROM a JOIN b ON a.k IS NOT DISTINCT FROM b.k
SELECT x, y, z FROM a, b, c WHERE a.k IS NOT DISTINCT FROM b.k AND b.k = c.m
SELECT x, y FROM a JOIN b ON (a.k IS NULL) = (b.t IS NULL)
SELECT x, y FROM a JOIN b ON a.k NOT IN (1) = (b.y > 20)
SELECT x, y FROM a, b WHERE a.k = b.k AND (x < 2 OR x > 3) AND y BETWEEN 10 AND 30 AND 1 = 1
SELECT x FROM a WHERE NULL
SELECT x FROM a WHERE k - 1
FROM a JOIN b USING (k) SELECT x, y ORDER BY x DESC, 2
FROM a
(SELECT x FROM a); -- the end
SELECT p, u.x FROM a AS u(p, q) JOIN b ON q = m
"""

KEYS = "\n".join(
    f"SELECT p.n, q.n FROM keys p {join} keys q ON {on}"
    for join in ("JOIN", "LEFT JOIN")
    for on in (
        *("p.txt = q.n", "p.n = q.txt", "p.dbl = q.dbl", "p.dbl = q.flt", "p.flt = q.dcm", "p.dcm = q.n"),
        *("p.big = q.n", "p.flag = q.n", "p.d = q.ts", "p.e = q.word", "p.e = q.e", "p.l = q.l", "p.s = q.s"),
        *("p.ci = q.ci", "p.txt = q.dbl"),
    )
)

COLLATIONS = """
SELECT n, y FROM keys JOIN b ON ci = t
SELECT n, y FROM b LEFT JOIN keys ON ci = t
SELECT n, y FROM keys LEFT JOIN b ON trim(ci) = t
SELECT n, y FROM keys JOIN b ON ci || '' = t
SELECT n, y FROM folded JOIN b ON ci = t
SELECT n, y FROM folded LEFT JOIN b ON ci = t
SELECT x, y FROM a JOIN b ON a.t COLLATE nocase = b.t
SELECT x, y FROM a LEFT JOIN b ON a.t = b.t COLLATE nocase.noaccent
SELECT n, x, y FROM keys, a, b WHERE ci = a.t AND a.t = b.t
SELECT x, y FROM a JOIN b ON a.t COLLATE de = b.t
SELECT n FROM keys WHERE ci = 'P'
SELECT x, n FROM a LEFT JOIN keys ON k = n WHERE ci = 'P'
"""

NAMES = r"""
SELECT * FROM "odd ""table"".x"
SELECT "É", "é", "{}" + 1, "{{ x }}", x FROM "odd ""table"".x" o JOIN a ON o."select" = a.k WHERE "it's" > 0
SELECT * FROM a LEFT JOIN "odd ""table"".x" o ON o."a.b" = a.k AND "{}" > 0
SELECT A.X, "B"."Y" FROM A JOIN "B" ON a.K = b.k
SELECT * FROM clash
SELECT * FROM clash JOIN a USING (k)
SELECT * FROM a LEFT JOIN clash USING (k)
SELECT x, __row FROM a JOIN (SELECT DISTINCT k, __row FROM clash) USING (k)
SELECT _t0.y, _t1.x AS k0, _t1.j AS n FROM a AS _t1 JOIN b AS _t0 USING (k)
SELECT x AS "{}", x AS "X", x, '{}' AS v0 FROM a WHERE t <> '{}'
SELECT main.a.x, memory.main.b.y FROM main.a JOIN memory.main.b USING (k)
SELECT s.a.x, y FROM s.a JOIN other.b USING (k)
SELECT * FROM (SELECT DISTINCT s.a.x FROM s.a)
SELECT x + 1 AS u, u * 2 AS v FROM a WHERE v > 5
SELECT -x AS j, j + 1 AS v FROM a WHERE j > 1
SELECT u: x + 1 FROM p: a
SELECT st.n, f.st.a.x, (st).a.x, st['n'], a.x FROM f, a
SELECT st.a.x FROM f, a
SELECT * EXCLUDE (t, j) FROM a JOIN b USING (k)
SELECT * EXCLUDE (k) FROM a JOIN b USING (k)
SELECT * EXCLUDE (a.t, b.k) FROM a JOIN b ON a.k = b.k
SELECT a.* EXCLUDE (t), b.* EXCLUDE t FROM a JOIN b USING (k)
SELECT * REPLACE (x * 2 AS x) RENAME (y AS why) FROM a JOIN b USING (k)
SELECT b.* FROM a JOIN b USING (k)
"""

VIEWS = """
SELECT x, y FROM ab
SELECT * FROM ab
SELECT xy, z FROM ab JOIN c USING (m)
SELECT x FROM ab WHERE xy > 30
SELECT x FROM ab WHERE less
SELECT x, z FROM ab JOIN c ON xy = z - 170
SELECT * FROM abc
SELECT q, x FROM abc
SELECT u.xy, v.x FROM ab u JOIN ab v USING (m)
SELECT * FROM (SELECT x + y AS both FROM a JOIN b USING (k))
SELECT * FROM (SELECT xy + z AS v FROM ab JOIN c USING (m))
SELECT x, total FROM a JOIN totals USING (k)
SELECT * FROM padded
SELECT * FROM spelled
SELECT r, y FROM numbered JOIN b USING (k)
SELECT * FROM s.v
SELECT * FROM other.v
WITH a AS (SELECT 1 AS k, 0 AS x) SELECT x, y FROM ab
WITH a AS (SELECT k, x + 1 AS x FROM a) SELECT x, y FROM a JOIN b USING (k)
WITH a AS (SELECT DISTINCT k FROM a) SELECT a.k, m.x FROM a JOIN main.a m USING (k)
WITH RECURSIVE a AS (SELECT k + 1 AS k FROM a) SELECT * FROM a
WITH p AS (SELECT * FROM b), b AS (SELECT k FROM a) SELECT * FROM p JOIN b USING (k)
WITH p(u, v) AS (SELECT k, x, j FROM a) SELECT * FROM p JOIN p AS q(w) ON p.u = q.w
WITH p(u) AS (SELECT k, max(x) AS x FROM a GROUP BY k), q AS (FROM p LIMIT 9) SELECT * FROM p JOIN q USING (u)
WITH RECURSIVE r(k) AS (SELECT 1 UNION ALL SELECT k + 1 FROM r WHERE k < 3) FROM r JOIN a USING (k)
WITH p AS MATERIALIZED (SELECT x * y AS v FROM a, b WHERE x < y) SELECT v FROM p
WITH p AS (SELECT k FROM b) FROM (WITH p AS (SELECT k + 1 AS k FROM p) FROM p) JOIN p USING (k)
SELECT * FROM (SELECT x, x, y AS x FROM a, b)
SELECT * FROM (SELECT x FROM a), (SELECT y FROM b)
SELECT * FROM ((SELECT x FROM a ORDER BY x) LIMIT 2) p
WITH p AS ((SELECT x FROM a ORDER BY x) LIMIT 2) SELECT * FROM p
SELECT * FROM (SELECT k FROM a UNION SELECT k FROM b) JOIN b USING (k)
SELECT * FROM (SELECT x, y FROM a JOIN b ON x < y OR a.k = b.k)
SELECT * FROM (SELECT x, y FROM a FULL JOIN b USING (k))
SELECT * FROM (SELECT x, z FROM a JOIN b USING (k) LEFT JOIN c ON c.m = b.m AND c.j = a.j)
SELECT * FROM (SELECT x, y FROM a LEFT JOIN b ON a.k IS NOT DISTINCT FROM b.k)
SELECT * FROM (SELECT x, v FROM a, (SELECT x + 1 AS v))
SELECT * FROM (SELECT i, v FROM f, unnest(l) u(v))
SELECT * FROM (SELECT i, unnest(l) AS v FROM f)
SELECT * FROM (SELECT st.* FROM f) p(u, v) WHERE v > 2
SELECT * FROM (SELECT COLUMNS('x|j') FROM a)
SELECT * FROM (SELECT product(y) AS v, mad(y) AS w, list(y ORDER BY y DESC)[1] AS u FROM b)
SELECT * FROM (SELECT y, last_value(t IGNORE NULLS) OVER (ORDER BY y) AS v FROM b)
SELECT * FROM (SELECT y, last(t IGNORE NULLS) OVER (ORDER BY y) AS v FROM b)
SELECT * FROM (SELECT percentile_cont(0.25) WITHIN GROUP (ORDER BY y DESC) AS v FROM b)
SELECT * FROM (PIVOT (SELECT a.k, m, y FROM a JOIN b ON a.k = b.k) ON m IN (1, 2) USING sum(y))
SELECT * FROM (WITH p AS (SELECT a.k, m, y FROM a JOIN b ON a.k = b.k) PIVOT p ON m IN (1, 2) USING sum(y))
SELECT * FROM (PIVOT b ON m USING sum(y) GROUP BY k)
SELECT * FROM (PIVOT b ON m IN (1, 2) USING sum(y) GROUP BY k)
SELECT * FROM (SELECT k, m, y FROM b) PIVOT (sum(y) FOR m IN (1, 2))
SELECT * FROM (VALUES (1, 5), (2, 6)) v(k, w) JOIN a USING (k)
SELECT * FROM a JOIN unnest([1, 2]) u(k) USING (k)
SELECT range, x FROM range(3) JOIN a ON k = range
SELECT x, y FROM big_b(10) JOIN a USING (k)
SELECT tiny + hundred FROM (SELECT tiny, 100 AS hundred FROM f)
SELECT 1 IN v FROM (SELECT list_concat(l, [9]) AS v FROM f)
"""

FILTERS = """
SELECT x FROM a WHERE k IN (SELECT k FROM b)
SELECT x FROM a WHERE k NOT IN (SELECT k FROM b)
SELECT x FROM a WHERE k + 1 = ANY (SELECT k FROM b) OR (k, j) IN (SELECT k, m FROM b)
SELECT x FROM a WHERE NOT EXISTS (SELECT * FROM b WHERE b.k = a.k)
SELECT x FROM a WHERE EXISTS (SELECT * FROM b WHERE m = j AND k = 2)
SELECT x FROM a WHERE j IN (SELECT m FROM b WHERE y > x * 10 AND k IN (SELECT k FROM a WHERE x < 2))
SELECT x + 1 AS u FROM a WHERE EXISTS (SELECT 1 FROM b WHERE y > u * 10)
SELECT x FROM a WHERE x > (SELECT avg(x) FROM a)
SELECT x FROM a p WHERE x = (SELECT max(x) FROM a WHERE a.k = p.k)
SELECT x, (SELECT count(*) FROM b WHERE b.k = a.k) AS n, z FROM a JOIN c USING (j)
WITH p AS (SELECT k FROM b WHERE y > 20) SELECT x FROM a WHERE k IN (FROM p)
SELECT x FROM a WHERE k IN (WITH p AS (SELECT 2 AS k) SELECT k FROM p UNION SELECT 3)
SELECT x FROM a WHERE k IN ((SELECT k FROM b ORDER BY y DESC) LIMIT 3)
SELECT x, y FROM a JOIN b ON b.m = (SELECT min(m) FROM c WHERE c.j = a.j)
SELECT x FROM a WHERE EXISTS (SELECT 1 FROM b WHERE b.k = a.k AND b.y > (SELECT max(x) FROM a))
SELECT n FROM keys JOIN b ON n = k WHERE EXISTS (SELECT 1 FROM keys WHERE n = m AND year(d) = 2024)
SELECT x FROM a WHERE EXISTS (SELECT k FROM b WHERE m = j GROUP BY k HAVING k > 1)
SELECT x, (SELECT k FROM b WHERE m = j GROUP BY k ORDER BY k DESC LIMIT 1) AS top FROM a
SELECT x, (SELECT k + length(t) FROM b WHERE m = j GROUP BY k + length(t) ORDER BY 1 LIMIT 1) AS v FROM a
SELECT x FROM a WHERE EXISTS (SELECT 1 FROM c WHERE m = k AND j IN (SELECT k FROM b WHERE y > x * 5))
SELECT x FROM a WHERE EXISTS (SELECT 1 FROM b AS a WHERE a.y > a.x * 10 AND a.k = 2)
SELECT x FROM a WHERE EXISTS (SELECT 1 FROM (SELECT x, a.j) q, b WHERE q.x * 10 < y AND q.j = m)
SELECT n FROM keys WHERE EXISTS (SELECT 1 FROM b WHERE y = s.x * 2)
SELECT i FROM f WHERE EXISTS (SELECT 1 FROM b WHERE y = day(d) - 1 AND year(ts) = 2024 AND l[1] = 3)
SELECT x FROM a WHERE EXISTS (SELECT k FROM b WHERE y = x * 10 UNION ALL SELECT k FROM c WHERE m = k)
SELECT twice(x), top_y() FROM a WHERE now() > DATE '2020-01-01' AND current_date > DATE '2020-01-01'
SELECT x FROM a WHERE x IN (SELECT twice(x) FROM ab WHERE y < top_y())
"""

OUTER = """
SELECT * FROM a LEFT JOIN b USING (k)
SELECT * FROM a NATURAL LEFT JOIN b
SELECT * FROM a RIGHT JOIN b USING (k)
SELECT * FROM a NATURAL RIGHT JOIN b
SELECT * FROM a RIGHT OUTER JOIN b ON a.k = b.k AND x > 2 JOIN c USING (m)
SELECT x, y, z FROM a LEFT JOIN b USING (k) LEFT JOIN c USING (m)
SELECT x, y, z FROM a LEFT JOIN b USING (k) LEFT JOIN c USING (j)
SELECT x, y, z FROM a LEFT JOIN b USING (k) JOIN c USING (m)
SELECT x, y, z FROM a LEFT JOIN b USING (k) LEFT JOIN c ON coalesce(b.m, 2) = c.m
SELECT x, y, z FROM a LEFT JOIN b USING (k) JOIN c ON b.m IS NOT DISTINCT FROM c.m
SELECT x, y FROM a LEFT JOIN b ON a.k = b.k AND y > 10 AND x < 4
SELECT x, y FROM a LEFT JOIN b ON a.k = b.k WHERE y > 10
SELECT x, y FROM a LEFT JOIN b ON a.k = b.k WHERE y > 10 OR y IS NULL
SELECT x, y FROM a LEFT JOIN b ON a.k = b.k WHERE a.j = b.m
SELECT x FROM a LEFT JOIN b ON a.k = b.k WHERE b.k IS NULL
SELECT x, coalesce(y, -1), y IS NULL FROM a LEFT JOIN b ON a.k = b.k AND a.j = b.m
SELECT x, y FROM a LEFT JOIN b ON true
SELECT x, y FROM a LEFT JOIN b ON false
SELECT x, y FROM a LEFT JOIN b ON x > 2
SELECT x, y FROM a RIGHT JOIN b ON x > 100
SELECT x, w FROM a LEFT JOIN nothing USING (k)
SELECT x, w FROM nothing LEFT JOIN a USING (k)
SELECT x, y, z FROM c, a LEFT JOIN b USING (k) WHERE c.j = a.j
SELECT x, y, z FROM c JOIN (a RIGHT JOIN b USING (k)) USING (m)
SELECT x, y, z FROM ab LEFT JOIN c USING (m)
SELECT x, y, z FROM c LEFT JOIN ab USING (m)
SELECT x, y, z FROM ab RIGHT JOIN c USING (m)
SELECT z, one, y FROM c LEFT JOIN padded ON k = m
SELECT x, v FROM a LEFT JOIN (SELECT k, coalesce(y, 0) + 1 AS v FROM b WHERE m = 2) USING (k)
SELECT x, total FROM a LEFT JOIN totals USING (k)
SELECT g.y, z FROM c LEFT JOIN (a JOIN b ON a.k = b.k) g ON g.m = c.m
SELECT x, z FROM a LEFT JOIN c ON a.j = c.j AND c.m IN (SELECT m FROM b WHERE y = 10)
"""

EXPRESSIONS = r"""
date_add(d, gap); date_diff(part, d, ts); date_trunc(part, ts); date_sub('day', d, ts); epoch_ms(ts)
age(ts, d); extract(dow FROM d); extract(isodow FROM d); extract(ms FROM ts); weekday(d)
strftime(ts, '%-d %f %%'); last_day(d); d + INTERVAL 1 MONTH; ts - INTERVAL (i) HOUR
d + INTERVAL '1 day 2 hours'; time_bucket(INTERVAL 1 DAY, ts); d - 1; regexp_replace(s, 'a', '', 'g')
regexp_extract(s, 'x', 0, 'i'); s ~ 'a'; s !~ 'a.a'; s SIMILAR TO 'a.'; s GLOB 'a*'
jaro_winkler_similarity(s, 'AXA', 0.1); substr(s, 0, 2); substring(s FROM 2); trim(s, 'a'); s[2:]; s ^@ 'a'
chr(65); concat(s, NULL); s || NULL; concat_ws('-', s, NULL); s LIKE 'a!%' ESCAPE '!'; s NOT ILIKE 'ax%'
position('a' IN s); e'a\nb' || s; $$it's$$ || s; 'back\slash' || s; format('{}!', i); printf('%d', i)
s.lower().upper(); s.trim('a'); mod(i + 1, 3) * 2; 2 * mod(i, 4); i / 2; i // 2; i % -2; -r ** 2; 2 ^ i ^ 2
xor(i, 1) + 1; abs(i) << 1 + 1; @i; ~i + 1; log(r); log2(r); log(2, r); ln(r); round(r); round(i, -1); r::INT
i::FLOAT / 3; r::DECIMAL(4); r.ceil(); 1_000 * i; greatest(i, NULL); least(i, r); ifnull(NULL, i)
if(i > 0, 1, 2); nullif(i, 7); TRY(s::INT); TRY_CAST(s AS INT); i NOT IN (7) = false
i NOT BETWEEN 1 AND 9 = true; i IS NOT NULL = true; i = 7 IS NULL; i NOT IN [1, NULL]; i IN l; l[1]; l[-1]
l[i - 6]; len(l[1:2]); list_contains(l, 1); list_reduce(l, lambda p, q: p * 2 - q, 10); 1 = ANY (l)
list_transform(l, lambda I: i + 1)[1]; list_filter(l, lambda v: v < i)[1]; [l + 1 FOR l IN l][1]
[v * i FOR v, i IN l][2]; list_transform([st], lambda v: v.a.x)[1]; l.list_apply(lambda v: v + r).list_sum()
list_sort(l, 'DESC')[1]; doc ->> '$.a.b'; doc -> 'a' ->> 'b'; json_array_length(doc -> 'l')
length(doc -> 'a' ->> 'b'); doc.a.b::INT; {'p': i}.p; struct_pack(p := i).p; (MAP {'p': i})['p']
CASE i WHEN 7 THEN 1 END; main.abs(i); i.twice(); CASE WHEN i > 99 THEN error('no') ELSE i END; hash(i) % 7
i = 7 IS NOT NULL; i < r IS NOT TRUE; i = 7 IS DISTINCT FROM true; true IS DISTINCT FROM i > 0
days_in_month(d); array_to_string(l, ','); fdiv(i, 2)
"""


def lines(*blocks):
    return [line for block in blocks for line in block.strip().splitlines()]


@pytest.fixture(scope="module")
def connection():
    with duckdb.connect(config={"threads": 1}) as connection:
        connection.execute(SCHEMA)
        yield connection


def true_rows(connection, query):
    query = query.partition("; --")[0]
    names = connection.sql(f"SELECT * FROM ({query})").columns
    return names, connection.execute(f"SELECT COLUMNS(*)::TEXT FROM ({query})").fetchall()


def assert_same(connection, query):
    """The count is right, and a sample holds every row of the result about as often as it should."""
    names, rows = true_rows(connection, query)
    with relsql.Join(connection, query) as join:
        assert join.count() == len(rows)
        assert len(join.columns) == len(names)
        assert all(
            ours == name for ours, name in zip(join.columns, names, strict=True) if name.isidentifier()
        )
        if not rows:
            return
        sample = join.sample(60 * len(rows), as_text=True)
    drawn, expected = Counter(zip(*(each.tolist() for each in sample.values()), strict=True)), Counter(rows)
    assert set(drawn) == set(expected)
    assert all(abs(drawn[row] - 60 * n) < 5 * np.sqrt(60 * n) for row, n in expected.items())


@pytest.mark.parametrize("query", lines(JOINS, KEYS, COLLATIONS, NAMES, VIEWS, FILTERS, OUTER))
def test_rows_are_duckdbs(connection, one_catalog, query):
    assert_same(connection, query)


@pytest.mark.parametrize("items", lines(EXPRESSIONS))
def test_functions_keep_their_meaning(connection, items):
    """Each is also tried inside a view, whose SQL DuckDB rewrites and which must still be inlined."""
    listed = ", ".join(f"{item} AS c{n}" for n, item in enumerate(items.split("; ")))
    connection.execute(f"CREATE OR REPLACE VIEW respelled AS SELECT {listed} FROM f, c WHERE z = 200")
    query = f"SELECT {listed}, respelled.* FROM f, respelled"
    assert_same(connection, query)
    assert len(relsql.Join(connection, query)._parsed.query.tables) == 3


@pytest.mark.parametrize(
    "query", [lines(JOINS)[5], lines(OUTER)[5], "SELECT x, y, z FROM ab, c WHERE xy > 20"]
)
def test_sums_and_scaling_are_duckdbs(connection, query):
    rows = np.array(connection.execute(query).fetchall(), dtype=float)
    whole = rows[~np.isnan(rows).any(axis=1)]
    with relsql.Join(connection, query) as join:
        assert join.sum("y") == pytest.approx(np.nansum(rows[:, 1]))
        assert join.mean("x - 2 * z") == pytest.approx(np.nanmean(rows[:, 0] - 2 * rows[:, 2]))
        scaling = relsql.KMeans(n_clusters=2).fit(join).to_dict()["scaling"]
    assert scaling["mean"] == pytest.approx(whole.mean(axis=0))
    assert scaling["std"] == pytest.approx(whole.std(axis=0))


def test_every_numeric_type_is_a_feature(connection):
    kinds = ["TINYINT", "UTINYINT", "BIGINT", "HUGEINT", "UHUGEINT", "BIGNUM"]
    kinds += ["FLOAT", "DOUBLE", "DECIMAL(38, 10)", "BOOLEAN"]
    items = [f"(n - 1)::{kind}" for kind in kinds]
    items += [f"make_timestamp(n * 86400000000)::{kind}" for kind in ("DATE", "TIMESTAMP_S", "TIMESTAMP_NS")]
    items += ["to_timestamp(n)", "make_time(0, n, 0)", "make_time(0, n, 0)::TEXT::TIME_NS", "to_hours(n)"]
    with relsql.Join(connection, f"SELECT {', '.join(items)} FROM keys") as join:
        means = relsql.KMeans(n_clusters=2).fit(join).to_dict()["scaling"]["mean"]
    assert means == pytest.approx([*[1.5] * 9, 0.75, *[2.5 * 86400] * 3, 2.5, 150, 150, 9000])


@pytest.mark.parametrize(
    ("query", "values"),
    [
        ("SELECT e AS v FROM keys", ["ok", "sad", "NULL"]),
        ("SELECT ci AS v FROM keys", ["P", "p", "q", "NULL"]),
        ("SELECT ci AS v FROM folded", ["P", "p", "q", "NULL"]),
    ],
)
def test_each_value_of_text_is_a_category(connection, query, values):
    with relsql.Join(connection, query) as join:
        model = relsql.KMeans(n_clusters=len(values)).fit(join)
    assert list(model.feature_names_in_) == [f"v={value}" for value in values]
    assert model.inertia_ == pytest.approx(0)


def test_a_view_with_a_two_table_column_is_computed_only_to_serve_as_one_table(connection, caplog):
    with caplog.at_level(logging.WARNING, "relsql"), relsql.Join(connection, "SELECT xy FROM ab") as join:
        rows = join.count()
        assert not caplog.text
        assert join.count(by="ab")["count"].tolist() == [1] * rows
        assert relsql.KMeans(1, per="ab").fit(join).inertia_ == pytest.approx(
            relsql.KMeans(1).fit(join).inertia_
        )
    assert '"ab" was computed in full, because --per or by names it' in caplog.text


def test_a_huge_view_in_a_file_is_inlined_or_refused(tmp_path):
    with duckdb.connect(tmp_path / "huge.duckdb") as connection:
        connection.execute(
            """CREATE TABLE t AS SELECT 0 AS k, range AS x FROM range(100000);
            CREATE SCHEMA s;
            CREATE VIEW s.pairs AS SELECT p.x, q.x AS y, p.x * q.x AS xy FROM t p JOIN t q USING (k)"""
        )
    for query in ("SELECT x, y, xy FROM s.pairs", "SELECT g.x FROM (t p JOIN t q USING (k)) g"):
        with relsql.Join(tmp_path / "huge.duckdb", query) as join:
            assert join.count() == 10**10
    with (
        relsql.Join(tmp_path / "huge.duckdb", "SELECT xy FROM s.pairs", memory_limit="100MB") as join,
        pytest.raises(relsql.Error, match=r"up to 1e\+10 rows, too many to compute"),
    ):
        join.count(by="pairs")


def test_parquet_columns_may_have_the_names_of_row_numbers(connection, tmp_path):
    for table in ("a", "clash"):
        connection.execute(f"COPY {table} TO '{tmp_path / table}.parquet'")
    query = "SELECT x, file_row_number, __row FROM a JOIN clash USING (k)"
    with relsql.Join(tmp_path, query) as join:
        sample = join.sample(500, as_text=True)
    assert set(zip(*sample.values(), strict=True)) == set(true_rows(connection, query)[1])


@pytest.mark.parametrize("clock", ["now()", "ago(INTERVAL 1 DAY)"])
def test_every_statement_sees_one_time(tmp_path, clock):
    with duckdb.connect(tmp_path / "a.duckdb") as connection:
        connection.execute("CREATE TABLE a AS FROM range(3)")
        if not connection.execute(f"FROM duckdb_functions() WHERE function_name = '{clock[:3]}'").fetchall():
            pytest.skip("this DuckDB lacks the function")
    with relsql.Join(tmp_path / "a.duckdb", f"SELECT epoch_us({clock}) AS t FROM a") as join:
        assert join.min("t") == join.max("t")
