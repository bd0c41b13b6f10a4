"""A query in another dialect keeps its own meaning, or is refused."""

import pytest

import relsql
from tests.support import connect

TABLES = {"t": {"n": [7, -7, 9], "x": [7.0, -7.0, 9.0], "s": ["a_", "ab", "c"]}}


@pytest.mark.parametrize(
    ("dialect", "value", "total"),
    [("postgres", "n / 2 / 2", 2), ("postgres", "x / 2", 4.5), ("spark", "CAST(floor(x / 2) AS INT)", 3)],
)
def test_meanings_are_kept(dialect, value, total):
    with relsql.Join(connect(TABLES), f"SELECT {value} AS y FROM t", dialect=dialect) as join:
        assert join.sum("y") == pytest.approx(total)


@pytest.mark.parametrize(
    ("query", "cure"),
    [("SELECT CAST(x / 2 AS INT) FROM t", "floor"), (r"SELECT x FROM t WHERE s LIKE 'a\_'", "ESCAPE")],
)
def test_doubtful_meanings_are_refused(query, cure):
    with pytest.raises(relsql.QueryError, match=cure):
        relsql.Join(connect(TABLES), query, dialect="spark")
