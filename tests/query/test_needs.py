"""A source that holds back every column and row that is not needed still gives the query's rows."""

from dataclasses import dataclass, field
from functools import partial

import duckdb
import pytest

import relsql
from relsql.engines.base import Relation, StoredSql
from relsql.engines.duckdb.engine import DuckDBEngine
from relsql.engines.needs import Need
from relsql.names import literal, quoted
from relsql.query.parsing.mentions import mentions
from relsql.query.parsing.parse import parse_select
from relsql.sources.catalog import SourceCatalog
from relsql.sources.source_table import SourceTable

TABLES = """
CREATE TABLE a AS SELECT range AS id, range % 5 AS k, nullif(range % 7, 3) AS x,
    chr(97 + (range % 3)::INT) AS s,
    DATE '2024-01-01' + range::INT AS d, range * 2 AS note FROM range(40);
CREATE TABLE b AS SELECT range AS id, range % 6 AS k, nullif(range % 4, 1) AS y, range AS note FROM range(15);
"""


@dataclass
class Frugal:
    """A staged table that copies just what is needed, and only when a statement reads it."""

    name: str
    engine: DuckDBEngine
    copies: list
    header_width: int = 0
    need: Need = field(default_factory=Need)

    def lacks(self, need):
        return not self.need.covers(need)

    def relation(self, need):
        self.need, every = need, self.engine.describe(f"FROM {self.name}")
        columns = tuple(each for each in every if need.reads(each.name)) or every[:1]
        made = [each for each in need.comparisons if each.column in [column.name for column in every]]
        where = " AND ".join(["true", *map(condition, made)])
        select = f"SELECT {', '.join(quoted(each.name) for each in columns)} FROM {self.name} WHERE {where}"
        table = self.engine.keep(f"{select} LIMIT 0", "copy")

        def fill():
            [(rows,)] = self.engine.rows(f"SELECT count(*) FROM ({select})")
            self.engine.execute(f"INSERT INTO {table} {select}")
            self.copies.append((self.name, " ".join(each.name for each in columns), rows))

        self.engine.fill_later(table, fill)
        return Relation(self.name, table, columns, "rowid")

    def close(self):
        pass


def condition(comparison):
    values = ", ".join(literal(str(v)) if not hasattr(v, "real") else str(v) for v in comparison.values)
    return f"{comparison.column} {comparison.operator} {f'({values})' if values else ''}"


@pytest.fixture(scope="module")
def connection():
    with duckdb.connect() as connection:
        yield connection.execute(TABLES)


@pytest.fixture
def copies(connection, monkeypatch):
    """The table, columns and row count of each copy that a `Join` makes, whatever its source."""
    made = []
    tables = [SourceTable(name, partial(Frugal, name, copies=made), name, stamp=Unchanging) for name in "ab"]
    catalog = partial(SourceCatalog, tables=tables, database=False, table_at=lambda name: None)
    engine = DuckDBEngine(connection.cursor(), catalog, borrowed=False)
    monkeypatch.setattr("relsql.api.join.open_source", lambda *_, **__: engine)
    return made


class Unchanging:
    def is_current(self):
        return True

    def check(self):
        pass


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ("SELECT a.note, y FROM a JOIN b USING (k)", [("a", "k note", 40), ("b", "k y", 15)]),
        ("SELECT id AS note FROM a WHERE x > 4 AND 'a' = s", [("a", "id x s", 4)]),
        ("SELECT id FROM a WHERE d BETWEEN DATE '2024-01-03' AND '2024-01-05'", [("a", "id d", 3)]),
        ("SELECT id FROM a WHERE x IN (1, 2.0, -1) AND x IS NOT NULL", [("a", "id x", 12)]),
        ("WITH c AS (SELECT * FROM a WHERE x < 1) SELECT c.id FROM c", [("a", "id x", 6)]),
        ("SELECT b.*, x FROM a JOIN b ON a.k = b.k", [("a", "k x", 40), ("b", "id k y note", 15)]),
        (
            "SELECT x FROM a LEFT JOIN b ON a.k = b.k AND b.y = 2 AND a.x = 1",
            [("a", "k x", 40), ("b", "k y", 4)],
        ),
        ("SELECT k, count(*) FROM a GROUP BY k", [("a", "k", 40)]),
        ("SELECT * FROM (SELECT x FROM a)", [("a", "x", 40)]),
        (
            "WITH p AS (FROM a), q AS (SELECT x FROM p), r AS (SELECT q.*, t.* FROM q, b AS t) FROM r",
            [("a", "x", 40), ("b", "id k y note", 15)],
        ),
        ("SELECT x, length(b::TEXT) FROM a, b", [("a", "x", 40), ("b", "id k y note", 15)]),
        ("SELECT p.x FROM a p JOIN a q USING (k) WHERE p.x > 4 AND q.x > 4 AND q.k = 1", [("a", "k x", 10)]),
    ],
)
def test_only_what_is_needed_is_copied_and_only_once(connection, copies, query, expected):
    with relsql.Join("", query) as join:
        assert copies == []
        assert join.count() == join.count() == len(connection.sql(query).fetchall())
    assert sorted(copies) == expected


@pytest.mark.parametrize(
    "query",
    [
        "SELECT x FROM a LEFT JOIN b USING (id) WHERE y IS NULL",
        "SELECT x FROM a LEFT JOIN b USING (id) WHERE NOT (y IS NOT NULL)",
        "SELECT x FROM a LEFT JOIN b USING (id) WHERE y > 1",
        "SELECT x FROM a RIGHT JOIN b ON a.id = b.id AND b.y = 2 AND a.x > 1",
        "SELECT x FROM a FULL JOIN b ON a.id = b.id AND b.y = 2 WHERE a.k > 1",
        "SELECT x FROM a FULL JOIN b USING (k) WHERE k > 3",
        "SELECT x FROM a ANTI JOIN b USING (k) WHERE note > 30",
        "SELECT x FROM a SEMI JOIN b ON a.k = b.k WHERE id > 20",
        "SELECT x FROM a ASOF JOIN b ON a.k = b.k AND a.id >= b.id WHERE y = 2",
        "SELECT x FROM a POSITIONAL JOIN b WHERE y = 2",
        "SELECT x FROM a WHERE x = 1 OR x = 2",
        "SELECT x FROM a WHERE x NOT IN (1, 2) AND id NOT BETWEEN 3 AND 9",
        "SELECT x FROM a WHERE x > 4 AND id < (SELECT avg(id) FROM a WHERE x < 2)",
        "SELECT x FROM a WHERE EXISTS (SELECT * FROM b WHERE b.k = a.k AND x > 3 AND a.note > 20)",
        "SELECT n FROM (SELECT *, row_number() OVER (ORDER BY id) AS n FROM a) WHERE x > 4",
        "SELECT k FROM (SELECT DISTINCT * FROM a) WHERE x > 4",
        "SELECT k FROM (SELECT * FROM a UNION SELECT * FROM a)",
        "SELECT x FROM (SELECT id AS x FROM a) a WHERE a.x > 10",
        "WITH a AS (SELECT k AS x, * EXCLUDE (x) FROM b, (SELECT 1 AS x)) SELECT a.note FROM a WHERE x > 2",
        "SELECT note_1 FROM (SELECT * FROM a JOIN b ON a.k = b.k)",
        "SELECT x FROM a AS t(x, id) WHERE x > 10",
        "SELECT x FROM a AS b, b AS a WHERE b.id > 30 AND a.id < 4",
        "WITH p AS (FROM a), q AS (SELECT p.* FROM p) SELECT k FROM (SELECT DISTINCT * FROM q)",
        "SELECT k FROM (SELECT DISTINCT t.* FROM (FROM (FROM a)) AS t)",
        "SELECT k FROM (SELECT DISTINCT * FROM a), (WITH a AS (SELECT 1 AS one) FROM a)",
        "SELECT length(a::TEXT) FROM a, range(2)",
        "SELECT length(a::TEXT) FROM a WHERE x > 4",
        pytest.param(
            "SELECT length(a.to_json()) FROM a",
            marks=pytest.mark.skipif(duckdb.__version__ < "2", reason="DuckDB 1.5 calls no method on a row"),
        ),
        "SELECT b FROM (PIVOT a ON s USING sum(x) GROUP BY k)",
    ],
)
def test_the_rows_are_those_of_the_whole_tables(connection, copies, query):
    values = [row[0] for row in connection.sql(query).fetchall()]
    with relsql.Join("", query) as join:
        assert join.count() == len(values)
        assert (join.sum(quoted(join.columns[0])) or 0) == sum(filter(None, values))


def test_a_later_expression_may_need_more(connection, copies):
    with relsql.Join("", "SELECT x FROM a AS t WHERE x > 4") as join:
        assert join.sum("t.note") == connection.sql("SELECT sum(note) FROM a WHERE x > 4").fetchall()[0][0]
        assert copies == [("a", "x note", 10)]
        assert join.sum("(SELECT count(*) FROM a)") == 10 * 40


def test_grouping_by_a_table_needs_all_of_that_table_alone(copies):
    with relsql.Join("", "SELECT x, y FROM a JOIN b AS t USING (k)") as join:
        assert list(join.count(by="t")) == ["row", "id", "k", "y", "note", "count"]
    assert sorted(copies) == [("a", "k x", 40), ("b", "id k y note", 15)]


def test_a_path_does_not_claim_the_unqualified_columns():
    sql = "SELECT x FROM '/data/p.csv' WHERE x IN (SELECT note FROM a)"
    assert mentions(sql, [parse_select(sql)], StoredSql()).of("a").reads("note")
