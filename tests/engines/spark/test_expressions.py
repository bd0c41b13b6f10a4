"""A user's expression means on Spark what it means on DuckDB."""

import datetime as dt
import math
from decimal import Decimal

import duckdb
import pyarrow as pa
import pytest

import relsql
from relsql.sources import open_source
from tests.spark_support import spark_session, spark_source

pytestmark = pytest.mark.spark

ZONE = "America/New_York"
MOMENTS = ["2024-03-10 02:30:00", "1969-12-31 23:59:59.5", "2023-12-31 23:10:07", "2024-02-29 00:00:00"]
TIMES = [*map(dt.datetime.fromisoformat, MOMENTS), None, dt.datetime(2021, 1, 3, 12)]
TABLE = pa.table(
    {
        "id": range(6),
        "i": pa.array([7, -7, 0, 25, None, 1], pa.int32()),
        "x": [2.5, -3.5, 0.0, 1.005, None, 12345678.9],
        "wild": [math.nan, math.inf, -math.inf, 1e300, None, 1.5e-5],
        "f": pa.array([0.1, 2.5, -0.1, 0, None, 3], pa.float32()),
        "m": [Decimal("2.50"), Decimal("-0.50"), Decimal("0.00"), Decimal("10.01"), None, Decimal("1.25")],
        "s": ["a\\b", "It's ${x}", " é,z ", "", None, "a_b\f{0}"],
        "n": ["2.6", "-2.5", " 7 ", "x", None, "1e2"],
        "b": [True, False, True, False, None, True],
        "d": [each and each.date() for each in TIMES],
        "ts": pa.array(TIMES, pa.timestamp("us")),
        "tz": pa.array(TIMES, pa.timestamp("us", "UTC")),
        'o`d"d. {0}': range(6),
    }
)
EXPRESSIONS = {
    "arithmetic": """
        i / 2; m / 3; x / i; 1 / (i - 1) / 2; i // 2; -i // 4; i % 4; x % 2; m * m - i; f * 3; f / 3;
        2 ** i; i - -1; -(i + 1) * 2; f = 0.1; f > -0.1; f IN (0.1, 3); abs(i); sign(x); sign(wild); i & 3;
        greatest(i, x); least(i, 3); nullif(i, 0); coalesce(m, 1); if(b, 1, 2.5); i BETWEEN 0 AND 7;
        I + T.I; i NOT IN (1, NULL); i IS DISTINCT FROM 7; b IS NOT TRUE; "o`d""d. {0}" + 1;
        list_extract([4, 5], id)
    """,
    "functions": """
        ln(abs(x) + 1); log(id + 1); log2(id + 1); log10(id + 1); log(3, id + 1); sqrt(abs(x)); exp(i);
        floor(x); ceil(x); floor(wild); ceil(m); floor(i); trunc(x); trunc(m); round(x); round(x, 2);
        round(m, 1); round(x, -1); round(i, -1); round(wild); isnan(wild); isinf(wild); isfinite(wild);
        atan2(x, i); cbrt(i)
    """,
    "casts": """
        x::INT; m::INT; f::BIGINT; b::INT; b::DOUBLE; i::BOOLEAN; TRY_CAST(n AS INT);
        TRY_CAST(n AS DOUBLE); TRY_CAST(wild AS INT); m::DECIMAL(9, 1); i::HUGEINT * 10000000000000000000;
        x::TEXT; wild::TEXT; f::TEXT; m::TEXT; b::TEXT; d::TEXT; ts::TEXT; tz::TEXT; ts::DATE; tz::DATE;
        d::TIMESTAMP; tz::TIMESTAMP
    """,
    "text": r"""
        s = 'a\b'; s = 'It''s ${x}'; s = e'a_b\f{0}'; s LIKE 'a\%'; s NOT LIKE 'a_b%'; s ILIKE 'IT%';
        s LIKE 'a!_%' ESCAPE '!'; s || i; concat(s, i, x); length(s); upper(s); lower(s); trim(s);
        ltrim(s); trim(s, 'a'); substr(s, 2, 2); substr(s, 2); left(s, 1); right(s, 2);
        replace(s, '\', '/'); s < 'b'; contains(s, '_'); starts_with(s, 'a'); ends_with(s, 'b');
        strpos(s, 'b'); split_part(s, ',', 2); md5(s); regexp_matches(s, '\w\\');
        regexp_full_match(s, 'a.b')
    """,
    "dates": """
        epoch(d); epoch(ts); epoch(tz); epoch(ts - TIMESTAMP '2020-01-01'); d - DATE '2020-01-01'; d + 1;
        d - i; d + INTERVAL 1 MONTH; d - INTERVAL '36 hours'; ts + INTERVAL 2 WEEK; ts + INTERVAL (i) DAY;
        year(d); quarter(d); month(tz); week(d); day(ts); dayofweek(d); isodow(d); dayofyear(d); hour(ts);
        hour(tz); minute(ts); second(ts); extract(dow FROM ts); extract(year FROM d);
        extract(epoch FROM ts); dayname(d); date_part('hour', ts); monthname(d); date_trunc('month', d);
        date_trunc('week', ts); last_day(d); date_trunc('hour', ts); epoch(date_trunc('day', tz));
        date_diff('day', ts, DATE '2024-01-01'); date_diff('month', d, DATE '2024-01-01');
        date_diff('year', d, ts + INTERVAL 1 DAY); d >= '2024-01-01'; date_diff('hour', d, ts);
        strftime(ts, '%Y-%m-%dT%H:%M %b'); ts > DATE '2024-02-29'; d < current_date;
        make_date(2020, id + 1, 1)
    """,
    "windows": """
        avg(m) OVER (); sum(i) OVER (ORDER BY x); rank() OVER (ORDER BY i DESC); lag(i) OVER (ORDER BY id);
        (SELECT median(i) FROM {t}); (SELECT stddev(x) FROM {t});
        (SELECT count(*) FILTER (WHERE b) FROM {t});
        (SELECT max(v) FROM (SELECT (i + sum(x))::INT AS v FROM {t} GROUP BY i))
    """,
}


@pytest.fixture(scope="module")
def engines():
    """In a time zone with summer time, on a session that is set against us."""
    session, connection = spark_source(spark_session(), {"t": TABLE}), duckdb.connect()
    session.conf.set("spark.sql.session.timeZone", ZONE)
    session.conf.set("spark.sql.ansi.enabled", "false")
    session.conf.set("spark.sql.caseSensitive", "true")
    session.conf.set("spark.sql.parser.escapedStringLiterals", "true")
    connection.execute(f"SET TimeZone = '{ZONE}'")
    connection.from_arrow(TABLE).create("t")
    spark = open_source(session)
    yield spark, connection
    spark.close()


def on_spark(engines, select):
    return engines[0].rows(select.replace("{t}", engines[0].catalog.lookup(["t"]).sql))


def agree(left, right):
    if isinstance(left, float) and isinstance(right, float):
        return left == pytest.approx(right, rel=1e-14, abs=0, nan_ok=True)
    return left == right


@pytest.mark.parametrize("group", EXPRESSIONS)
def test_expressions_agree_with_duckdb(engines, group):
    items = [each.strip() for each in EXPRESSIONS[group].split(";")]
    select = f"SELECT {', '.join(f'{item} AS c{i}' for i, item in enumerate(items))} FROM {{t}} t ORDER BY id"
    found = zip(*on_spark(engines, select), strict=True)
    expected = zip(*engines[1].execute(select.replace("{t}", "t")).fetchall(), strict=True)
    pairs = dict(zip(items, zip(found, expected, strict=True), strict=True))
    assert {item: pair for item, pair in pairs.items() if not all(map(agree, *pair))} == {}


def test_logarithms_outside_their_domain_are_not_null(engines):
    (row,) = on_spark(engines, "SELECT ln(x), log(x), ln(x - 1), sqrt(x - 1) FROM {t} WHERE x = 0")
    assert list(map(str, row)) == ["-inf", "-inf", "nan", "nan"]


def test_hashes_are_wide_and_tell_nulls_apart(engines):
    select = "SELECT hash(i, id::INT), hash(id::INT, i), hash(id) FROM {t} WHERE i IS NULL"
    (row,) = on_spark(engines, select)
    assert len(set(row)) == 3 and min(row) > 2**32


def test_a_star_over_using_keeps_duckdbs_order(engines):
    select = "SELECT * FROM (SELECT i, id FROM {t}) a JOIN (SELECT id, x FROM {t}) b USING (id) WHERE id = 0"
    assert on_spark(engines, select) == [(7, 0, 2.5)]


@pytest.mark.parametrize(
    "item", ["n::DOUBLE", "i * 2147483647", f"sum({10**38 - 1}::HUGEINT)", f"i::HUGEINT * {10**37}"]
)
def test_bad_values_and_overflows_raise_with_ansi_off(engines, item):
    with pytest.raises(relsql.DataError, match="Filter such rows out"):
        on_spark(engines, f"SELECT {item} AS v FROM {{t}}")
