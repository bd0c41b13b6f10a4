"""An inlined Spark view means what it means to Spark, which runs it here to give the truth."""

import datetime

import pyarrow as pa
import pytest

import relsql
from tests.spark_support import spark_session, spark_source

pytestmark = pytest.mark.spark


@pytest.fixture(scope="module")
def session():
    rows = {
        "k": [1, 1, 2],
        "f": pa.array([0.3, 0.1, 16777216], pa.float32()),
        "code": ["007", "7", "8"],
        "day": [datetime.date(2024, 1, day) for day in (1, 2, 3)],
    }
    return spark_source(spark_session(), {"a": pa.table(rows), "b": pa.table({"k": [1, 2], "y": [5, 6]})})


@pytest.mark.parametrize(
    ("condition", "inlined"),
    [
        ("f <= 0.3", True),
        ("f IN (0.1, 0.3) OR f + 1 > 16777216", True),
        ("day >= '2024-01-02' AND y > 4.5 AND code <> '8'", True),
        ("f * f <= 0.09", False),
        ("code = 7.0", False),
        ("day < '2024-02'", False),
    ],
)
def test_a_filter_keeps_sparks_rows(session, condition, inlined):
    session.sql(f"CREATE OR REPLACE TEMP VIEW v AS SELECT f, y FROM a JOIN b USING (k) WHERE {condition}")
    with relsql.Join(session, "SELECT f, y FROM v") as join:
        assert join.count() == session.table("v").count()
        assert len(join._parsed.query.tables) == (2 if inlined else 1)


def test_a_star_keeps_the_columns_that_it_listed_at_first(session):
    session.sql("CREATE TEMP VIEW p AS SELECT k, y FROM b")
    session.sql("CREATE TEMP VIEW starred AS SELECT * FROM p")
    session.sql("CREATE OR REPLACE TEMP VIEW p AS SELECT y, k FROM b")
    assert relsql.Join(session, "SELECT y FROM starred").sum("y") == 11
