"""Each PostgreSQL type arrives with its values, and filters that the server applies keep DuckDB's meaning."""

from contextlib import closing
from datetime import date
from decimal import Decimal

import duckdb
import pytest

import relsql
from relsql.engines.needs import Comparison, Need
from relsql.names import literal
from relsql.sources import open_source

pytestmark = pytest.mark.postgres

DECLARATIONS = """
CREATE TYPE size AS ENUM ('small', 'it''s large');
ALTER TYPE size ADD VALUE 'medium' AFTER 'small';
CREATE DOMAIN cents AS numeric(9, 2); CREATE DOMAIN price AS cents; CREATE DOMAIN reading AS real[];
CREATE EXTENSION vector;
"""
HUGE = "1" + "0" * 44 + "1"
# PostgreSQL's type, two values, DuckDB's type, and the values as DuckDB writes them if that differs.
CASES = [
    ("smallint", ["-32768", "7"], "SMALLINT"),
    ("bigint", ["9007199254740993", "-1"], "BIGINT"),
    ("oid", ["4294967295", "1"], "BIGINT"),
    ("boolean", ["true", "false"], "BOOLEAN"),
    ("real", ["0.1", "NaN"], "FLOAT", ["0.1", "nan"]),
    ("float8", ["0.30000000000000004", "-Infinity"], "DOUBLE", ["0.30000000000000004", "-inf"]),
    ("numeric(30,10)", ["12345678901234567890.0123456789", "NaN"], "DECIMAL(30,10)", [..., None]),
    ("numeric", ["9007199254740993", "NaN"], "BIGINT", [..., None]),
    ("numeric", ["12345678901234567890123", "1"], "DECIMAL(38,0)"),
    ("numeric", ["-1.5", "0.125"], "DECIMAL(38,3)", ["-1.500", ...]),
    ("numeric(60,2)", ["1.50", "2.25"], "DECIMAL(38,2)"),
    ("numeric(3,-2)", ["12300", "100"], "BIGINT"),
    ("numeric", [HUGE, "2"], "BIGNUM"),
    ("numeric", [HUGE + ".5", "2"], "DOUBLE", ["1e+45", "2.0"]),
    ("numeric", ["Infinity", "2.5"], "DOUBLE", ["inf", ...]),
    ("price", ["1.25", "3.00"], "DECIMAL(9,2)"),
    ("money", ["$1,234.50", "-2"], "DECIMAL(38,2)", ["1234.50", "-2.00"]),
    ("text", ["it's 東京\n\\", ""], "VARCHAR"),
    ("char(4)", ["a", "abcd"], "VARCHAR"),
    ("inet", ["10.0.0.0/8", "10.1.0.0/16"], "VARCHAR"),
    ("size", ["medium", "it's large"], "ENUM('small', 'medium', 'it''s large')"),
    ("uuid", ["a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"] * 2, "UUID"),
    ("jsonb", ['{"a": 1}', "[]"], "JSON"),
    ("bytea", ["ab", "\\x00"], "BLOB"),
    ("date", ["infinity", "-infinity"], "DATE"),
    ("date", ["2024-02-29", "0044-03-15 BC"], "DATE", [..., "0044-03-15 (BC)"]),
    ("timestamp", ["2024-01-02 03:04:05.678901", "infinity"], "TIMESTAMP"),
    ("timestamp", ["1969-12-31 23:59:59", "-infinity"], "TIMESTAMP"),
    (
        "timestamptz",
        ["2024-01-02 09:00", "infinity"],
        "TIMESTAMP WITH TIME ZONE",
        ["2024-01-02 00:00:00+00", ...],
    ),
    ("timestamptz", ["2024-01-02 09:00:00+00", "-infinity"], "TIMESTAMP WITH TIME ZONE"),
    ("time", ["01:02:03.5", "24:00:00"], "TIME"),
    ("timetz", ["01:00:00+02", "23:00:00-05:30"], "TIME WITH TIME ZONE"),
    ("interval", ["1 month 2 days 00:00:03", "-01:00:00"], "INTERVAL"),
    ("int[]", ["{1,NULL}", "{}"], "INTEGER[]", ["[1, NULL]", "[]"]),
    ("numeric[]", ["{1.5,2}", "{3}"], "DOUBLE[]", ["[1.5, 2.0]", "[3.0]"]),
    ("reading", ["{1.5}", "{2}"], "FLOAT[]", ["[1.5]", "[2.0]"]),
    ("size[]", ["{small}", "{}"], "VARCHAR[]", ["[small]", "[]"]),
    ("vector(2)", ["[1.5, 2.5]", "[0.5, 0.25]"], "FLOAT[]"),
]


def test_values_and_types_arrive_whatever_the_servers_zone_and_date_style(db):
    declared = ", ".join(f"c{at} {case[0]}" for at, case in enumerate(CASES))
    rows = ", ".join(f"({', '.join(literal(case[1][row]) for case in CASES)})" for row in (0, 1))
    db.run(f"""{DECLARATIONS} CREATE TABLE t ({declared});
        INSERT INTO t VALUES {rows}; INSERT INTO t DEFAULT VALUES""")
    types, found = db.read("t", ", ".join(f"c{at}::TEXT" for at in range(len(CASES))))
    for at, (_, values, sql_type, *shown) in enumerate(CASES):
        expected = [old if new is ... else new for old, new in zip(values, *shown or [values], strict=True)]
        assert (types[f"c{at}"], [row[at] for row in found]) == (sql_type, [*expected, None]), CASES[at]


def test_numeric_keys_stay_exact(db):
    db.run(f"""
        CREATE TABLE a AS SELECT 9007199254740992 + g::numeric AS small, {HUGE} + g AS huge,
          0.1 + g * 1e-30 AS fine, g AS x FROM generate_series(1, 4) g;
        CREATE TABLE b AS SELECT small::numeric(20, 2), huge, fine, x AS y FROM a""")
    for key in ("small", "huge", "fine"):
        with relsql.Join(db.uri, f"SELECT x, y FROM a JOIN b USING ({key})") as join:
            assert join.count() == 4


def test_citext_is_compared_without_case(db):
    db.run("""
        CREATE TYPE citext;
        CREATE FUNCTION citextin(cstring) RETURNS citext AS 'textin' LANGUAGE internal IMMUTABLE STRICT;
        CREATE FUNCTION citextout(citext) RETURNS cstring AS 'textout' LANGUAGE internal IMMUTABLE STRICT;
        CREATE TYPE citext (INPUT = citextin, OUTPUT = citextout, CATEGORY = 'S');
        CREATE TABLE a AS SELECT 'Ann'::citext AS who, 1 AS x;
        CREATE TABLE b AS SELECT 'aNN'::citext AS who, 2 AS y""")
    with relsql.Join(db.uri, "SELECT x, y FROM a JOIN b USING (who) WHERE a.who = 'ANN'") as join:
        assert join.count() == 1


def test_a_type_that_cannot_be_read_is_an_error_only_if_used(db):
    db.run("CREATE TABLE t AS SELECT g AS x, g * g AS y, point(g, g) AS spot FROM generate_series(3, 9) g")
    for query in (None, "SELECT x, y FROM t", "SELECT * EXCLUDE (spot) FROM t"):
        with relsql.Join(db.uri, query) as join:
            assert relsql.KMeans(2).fit(join).cluster_centers_.shape == (2, 2)
    for query in ("SELECT * FROM t", "SELECT x FROM t WHERE spot > '(1'"):
        with pytest.raises(relsql.SourceError, match=r'"spot" .* type point.* convert it in a view'):
            relsql.KMeans(2).fit(relsql.Join(db.uri, query))


FILTERED = """
CREATE TYPE size AS ENUM ('small', 'large');
CREATE TABLE t (i int, n numeric(9, 2), f float8, r real, s text, c char(3),
  e size, d date, z timestamptz, b bool);
INSERT INTO t VALUES
  (1, 0.10, 0.1, 0.1, 'a', 'a', 'small', '2024-01-01', '2024-01-01 00:00+00', true),
  (2, 'NaN', 'NaN', 'NaN', 'B', 'b', 'large', 'infinity', '2023-12-31 20:00+00', false),
  (3, 2, 2, 2, 'é', 'a b', 'large', '-infinity', 'infinity', true),
  (7, -1, 0.30000000000000004, 16777216, '07', '', 'small', '2024-01-02', '2024-01-01 05:00+00', NULL);
INSERT INTO t DEFAULT VALUES"""
# A column, a constant, and whether the server is to compare them.
CONSTANTS = [
    ("i", 2, True),
    ("i", Decimal("2.5"), True),
    ("i", "02", False),
    ("n", Decimal("0.1"), True),
    ("f", Decimal("0.1"), True),
    ("f", Decimal("0.30000000000000003"), False),
    ("r", 2, True),
    ("r", Decimal("0.1"), False),
    ("r", 16777217, False),
    ("s", "a", True),
    ("s", "\\' OR true --", True),
    ("s", "é", False),
    ("c", "a", True),
    ("c", "a ", True),
    ("e", "no such label", None),
    ("e", "small", None),
    ("d", date(2024, 1, 1), True),
    ("d", "2024-01-02", True),
    ("d", "2024-01-01 12:00:00", False),
    ("z", "2024-01-01", True),
    ("z", date(2024, 1, 1), True),
    ("z", "2024-01-01 05:00:00", True),
    ("b", True, True),
]


def test_a_filter_on_the_server_keeps_the_rows_that_duckdb_keeps(db, copies):
    db.run(FILTERED)
    with closing(open_source(db.uri)) as engine:
        [table] = engine.catalog._tables
        staged = table.load(engine)
        whole = staged.relation(Need())
        for column, value, is_pushed in CONSTANTS:
            constant = literal(value) if isinstance(value, str) else str(value)
            constant = f"DATE '{value}'" if isinstance(value, date) else constant
            for operator in ("=", "<>", "<", ">="):
                rows = f"SELECT {whole.row_id} FROM {{}} WHERE {column} {operator} {constant}"
                expected = engine.rows(rows.format(whole.sql))
                copies()
                part = staged.relation(
                    Need(frozenset([column]), frozenset([Comparison(column, operator, (value,))]))
                )
                assert engine.rows(rows.format(part.sql)) == expected, (column, operator, value)
                pushed = operator in ("=", "<>") if is_pushed is None else is_pushed
                assert ("WHERE" in copies()[0]) == pushed, (column, operator, value)


def test_a_callers_time_zone_decides_what_a_filter_means(db):
    db.run(FILTERED)
    with duckdb.connect() as connection:
        connection.execute("SET TimeZone = 'Asia/Tokyo'; SET preserve_insertion_order = false")
        join = relsql.Join(connection, "SELECT i FROM t WHERE z >= '2024-01-01'", tables={"t": db.uri})
        assert join.count() == 4
        assert not connection.sql("SHOW ALL TABLES").fetchall()


def test_an_enum_that_is_compared_with_text_gets_a_warning(db, caplog):
    db.run("CREATE TYPE size AS ENUM ('small', 'large'); CREATE TABLE t AS SELECT 1 AS x, 'large'::size AS e")
    with relsql.Join(db.uri, "SELECT x FROM t WHERE e > 'small'") as join:
        assert join.count() == 0
    assert 'The enum "e" is compared with text alphabetically' in caplog.text
