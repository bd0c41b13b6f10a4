"""Mistakes, volatile values and anything but one SELECT are refused by name, with a way out."""

import duckdb
import pytest

import relsql
from relsql import limits
from relsql.errors import QueryError

REFUSED = """
SELECT x + random() FROM a | a random value
SELECT jitter(x) FROM a | jitter(x) is a random value
SELECT x FROM a WHERE k IN (SELECT k FROM b ORDER BY random() LIMIT 1) | is random
WITH few AS (FROM b USING SAMPLE 1) SELECT x FROM a WHERE k IN (SELECT k FROM few) | is random
SELECT x FROM a WHERE k IN (SELECT jitter(k) FROM b) | is random
SELECT x FROM a WHERE k IN (SELECT k FROM over_jittered) | is random
SELECT x FROM a WHERE EXISTS (FROM sampled(2) s WHERE s.k = a.k) | is random
SELECT x FROM a WHERE k = ? | parameter
SELECT x FROM a LIMIT $1 | parameter
SELECT x FROM a; SELECT y FROM b | 2 statements
-- nothing | 0 statements
DELETE FROM a | one SELECT
WITH p AS (FROM a) INSERT INTO a FROM p | one SELECT
CREATE TABLE c AS FROM a | one SELECT
DESCRIBE a | one SELECT
SUMMARIZE a | one SELECT
EXPLAIN SELECT x FROM a | one SELECT
SELEC x FROM a | not valid SQL
SELECT x FROM a JOIN b | not valid SQL
SELECT x FROM a\0 WHERE false | NUL
SELECT '\udcff' FROM a | UTF-8
SELECT x FROM aa | Unknown table "aa" | Did you mean "a"
SELECT x FROM 'a.parquet' | No file has that path
SELECT xx FROM a | Unknown column "xx" | Did you mean "x"
SELECT * FROM (SELECT xx FROM a) | Unknown column "xx" | Did you mean "x"
SELECT * FROM (SELECT DISTINCT xx FROM a) | "xx"
SELECT x FROM a WHERE k IN (SELECT kk FROM b) | "kk"
SELECT x FROM a ORDER BY xx | Unknown column "xx"
SELECT a.y FROM a, b | "a" has no column "y"
SELECT a.x FROM a p | Unknown table "a"
SELECT k FROM a, b | a.k or b.k
SELECT a.x FROM a, a | Two tables are called "a"
SELECT * EXCLUDE (xx) FROM a | Unknown column "xx"
SELECT * EXCLUDE (k, x) FROM a | no column
SELECT x FROM a JOIN b USING (x) | Unknown column "x"
SELECT x FROM a NATURAL JOIN (SELECT y FROM b) | no shared column
SELECT sqroot(x) FROM a | sqroot | sqrt
SELECT lower(x) FROM a | In lower(x)
"""


@pytest.fixture(scope="module")
def connection():
    with duckdb.connect(config={"threads": 1}) as connection:
        connection.execute(
            """CREATE TABLE a AS SELECT range::INT AS k, range / 2 AS x FROM range(3);
            CREATE TABLE b AS SELECT range::INT AS k, range AS y FROM range(3);
            CREATE MACRO total(v) AS sum(v);
            CREATE MACRO jitter(v) AS v + random();
            CREATE MACRO sampled(n) AS TABLE FROM (FROM b USING SAMPLE 2) LIMIT n;
            CREATE VIEW jittered AS SELECT k FROM b WHERE jitter(y) > 1.5;
            CREATE VIEW over_jittered AS FROM jittered"""
        )
        yield connection


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    """The database as a file, on which a long query is parsed once. A connection parses it at each call."""
    path = tmp_path_factory.mktemp("limits") / "limits.duckdb"
    with duckdb.connect(path) as connection:
        connection.execute("CREATE TABLE a AS SELECT range::INT AS k, range / 2 AS x FROM range(3)")
    return path


@pytest.mark.parametrize("line", REFUSED.strip().splitlines(), ids=ascii)
def test_the_refusal_says_why(connection, line, caplog):
    query, *phrases = line.split(" | ")
    with pytest.raises(QueryError) as caught:
        relsql.Join(connection, query)
    assert [phrase for phrase in phrases if phrase not in str(caught.value)] == []
    assert not caplog.text


@pytest.mark.parametrize("expression", ["x, y", "x FROM b", "sum(x)", "1; DROP TABLE a", "", "*"])
def test_a_further_expression_is_checked_like_the_query(connection, expression):
    with pytest.raises(QueryError):
        relsql.Join(connection, "SELECT x FROM a, b").sum(expression)


def test_keys_that_cannot_be_compared(connection):
    with pytest.raises(relsql.Error, match=r"INTEGER\[\]"):
        relsql.Join(connection, "SELECT x FROM a JOIN b ON a.k = [b.k]").count()


@pytest.mark.parametrize("value", ["[[x]]", "[x::TEXT]", "{'x': x}", "'a'::BLOB"])
def test_a_nested_value_is_no_feature(connection, value):
    with pytest.raises(QueryError, match="cannot be a feature"):
        relsql.KMeans(n_clusters=1).fit(relsql.Join(connection, f"SELECT {value} FROM a"))


def chain(tables):
    return "SELECT t0.x FROM a t0 " + " ".join(f"JOIN a t{i} USING (k)" for i in range(1, tables))


def ctes(depth, step="SELECT x + 1 AS x FROM c{0}"):
    steps = "".join(f", c{i + 1} AS ({step.format(i)})" for i in range(depth - 1))
    return f"WITH c0 AS (SELECT x FROM a){steps} SELECT x FROM c{depth - 1}"


@pytest.mark.parametrize(
    ("query", "message"),
    [
        (chain(limits.TABLES + 1), f"more than {limits.TABLES} tables"),
        (f"FROM ({chain(limits.TABLES + 1)})", f"more than {limits.TABLES} tables"),
        (f"SELECT {'x, ' * limits.FEATURES} x FROM a", f"at most {limits.FEATURES:,}"),
        (ctes(limits.NESTING + 1), f"more than {limits.NESTING} deep"),
        (ctes(40, "FROM c{0} UNION FROM c{0}"), "too often"),
        (f"SELECT {'(' * 300}x{')' * 300} FROM a", "too deeply"),
    ],
    ids=["tables", "tables inside", "features", "nesting", "doubling", "brackets"],
)
def test_past_a_limit(connection, query, message):
    with pytest.raises(QueryError, match=message):
        relsql.Join(connection, query)


@pytest.mark.parametrize(
    ("query", "total"),
    [
        (chain(200), 1.5),
        (ctes(limits.NESTING), 1.5 + 3 * (limits.NESTING - 1)),
        (ctes(30, "SELECT DISTINCT x + 1 AS x FROM c{0}"), 1.5 + 3 * 29),
        (ctes(16, "SELECT x + x AS x FROM c{0}"), 1.5 * 2**15),
        (f"SELECT x FROM a WHERE {' OR '.join(f'k = {i}' for i in range(2, 500))}", 1),
    ],
    ids=["tables", "nesting", "computed nesting", "doubling", "long filter"],
)
def test_within_the_limits(file, query, total):
    with relsql.Join(file, query, threads=1) as join:
        assert join.sum("t0.x" if "t0" in query else "x") == total


@pytest.mark.slow
def test_a_star_of_two_hundred_tables(file):
    keys = ", ".join(f"(range + {i}) % 3 AS k{i}" for i in range(200))
    joins = " ".join(f"JOIN a d{i} ON d{i}.k = k{i}" for i in range(200))
    query = f"SELECT d0.x FROM (SELECT {keys} FROM range(4)) {joins}"
    with relsql.Join(file, query, threads=1) as join:
        assert join.sum("d0.x + d100.x + d199.x") == 1.5 + 2 + 2


@pytest.mark.slow
def test_a_thousand_features(tmp_path):
    columns = ", ".join(f"range + {i} AS x{i}" for i in range(1000))
    duckdb.connect().execute(f"COPY (SELECT {columns} FROM range(3)) TO '{tmp_path}/wide.parquet'")
    with relsql.Join(tmp_path, "FROM wide") as join:
        assert relsql.KMeans(n_clusters=2).fit(join).to_dict()["scaling"]["mean"] == list(range(1, 1001))
