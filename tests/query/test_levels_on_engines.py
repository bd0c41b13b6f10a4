"""One query for each exact level of a plan gives DuckDB's rows on every engine."""

import pytest

import relsql
from tests.any_select import planned_rows, rows_of
from tests.support import connect

TABLES = {
    "c": {"id": [1, 2, 3, 4], "age": [30, None, 50, 60]},
    "o": {"id": [1, 1, 2, 3, 3, None], "qty": [2, 2, 5, None, 7, 9]},
    "v": {"id": [1, 1, 3, 3, 5], "mins": [1, 4, 8, None, 2]},
}


@pytest.mark.parametrize(
    "query",
    [
        "SELECT qty * age, qty - mins FROM o JOIN c USING (id) JOIN v USING (id) WHERE qty < mins",
        """SELECT id, count(*) AS n, sum(qty * mins) FILTER (WHERE mins > 1),
        stddev(qty + mins), max(qty) FROM o JOIN v USING (id) GROUP BY id HAVING n > 1""",
        """SELECT id, age, mins, top FROM c FULL JOIN v USING (id),
        LATERAL (SELECT any_value(qty) * 2 AS top FROM o WHERE o.id = c.id) AS z""",
    ],
    ids=["lookups and merged tables", "grouped by messages", "joined by the engine"],
)
def test_the_rows_are_duckdbs(database, query):
    with relsql.Join(database(TABLES), query) as join:
        assert planned_rows(join) == rows_of(connect(TABLES).execute(query).fetchall())
