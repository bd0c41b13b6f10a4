"""No SQL, wherever it comes from, writes a file or changes a setting or the database."""

import duckdb
import pytest

import relsql
from relsql.errors import QueryError
from relsql.names import literal

OVERWRITE = "enable_profiling(format='query_tree', save_location='notes.txt')"
TRAP = f"(SELECT count(*) FROM {OVERWRITE})"
STATE = """SELECT (SELECT list(value ORDER BY name) FROM duckdb_settings()),
    (SELECT list(last_value) FROM duckdb_sequences()), (SELECT list(table_name) FROM duckdb_tables()),
    (SELECT count(*) FROM t)"""


@pytest.fixture
def connection(tmp_path, monkeypatch):
    """A connection whose state, and whose folder, must be as they were when the test ends."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "notes.txt").write_text("marker")
    (tmp_path / "a.csv").write_text("x\n1\n2\n3\n")
    with duckdb.connect(config={"threads": 1}) as connection:
        connection.execute(
            """CREATE SEQUENCE s;
            CREATE TABLE t (x INT, id INT DEFAULT nextval('s'), twice AS (2 * x));
            INSERT INTO t (x) VALUES (1), (2), (3);
            CREATE TABLE generated (x INT, "a ) b" AS (x + nextval('s')));
            INSERT INTO generated VALUES (1);
            CREATE VIEW plain AS SELECT x FROM t;
            CREATE VIEW "v AS w" (x) AS SELECT nextval('s') FROM t;
            CREATE VIEW outer_view AS FROM "v AS w";
            CREATE MACRO bump(v) AS v + nextval('s');
            CREATE MACRO "$"(v) AS bump(v);
            CREATE MACRO outer_macro(v) AS bump(v);
            CREATE MACRO bumped() AS TABLE FROM outer_view;
            CREATE MACRO load_rows(n) AS TABLE SELECT range AS x FROM range(n);
            CREATE MACRO halve(v) AS v / 2"""
        )
        before = connection.execute(STATE).fetchall()
        yield connection
        assert connection.execute(STATE).fetchall() == before
    assert (tmp_path / "notes.txt").read_text() == "marker"
    assert {path.name for path in tmp_path.iterdir()} <= {"a.csv", "notes.txt", "source.duckdb"}


@pytest.mark.parametrize(
    "query",
    [
        f"SELECT x FROM t WHERE NOT EXISTS (FROM {OVERWRITE})",
        'SELECT x FROM t, system.main."ENABLE_logging" /* a comment */ ()',
        "SELECT x FROM t, checkpoint()",
        "SELECT x FROM t, truncate_duckdb_logs()",
        "SELECT x FROM t, postgres_execute('db', 'SELECT 1')",
        "FROM (SELECT DISTINCT nextval('s') AS x FROM t)",
        "FROM (SELECT DISTINCT ('s').nextval() AS x FROM t)",
        "FROM (SELECT DISTINCT x, setseed(0.5) IS NULL FROM t)",
        "FROM read_csv('a.csv', store_rejects = true)",
        "FROM (SELECT DISTINCT outer_macro(x) FROM t)",
        'FROM (SELECT DISTINCT "$"(x) FROM t)',
        "FROM outer_view",
        "FROM bumped()",
        "FROM generated",
        "FROM query_table('outer_view')",
        "FROM query_table('outer' || '_view')",
        f"FROM query({literal(f'SELECT {TRAP}')})",
        "FROM query('FROM enable_' || 'logging()')",
        "FROM json_execute_serialized_sql(json_serialize_sql('FROM outer_view'))",
        f"SELECT x FROM t WHERE json_serialize_plan({literal(f'SELECT {TRAP}')}) IS NOT NULL",
        f"FROM (PIVOT (SELECT x, {TRAP} AS y FROM t) ON x USING sum(y))",
        f"SELECT {TRAP} {'+ x' * 600} FROM t",
    ],
    ids=lambda query: query[:70],
)
def test_a_query_with_an_effect_is_refused(connection, query):
    with pytest.raises(QueryError, match="may only read"):
        relsql.Join(connection, query).count()


@pytest.mark.parametrize(
    "statement",
    ["INSERT INTO t (x) VALUES (4) RETURNING x", "DELETE FROM t RETURNING x", "COPY t TO 'b.csv'"],
)
def test_a_cte_may_not_write(connection, statement):
    for query in (cte := f"WITH c AS ({statement}) FROM c", f"FROM query({literal(cte)})"):
        with pytest.raises(QueryError, match=r"may only read|needs a SELECT"):
            relsql.Join(connection, query).count()


def test_a_statement_that_is_computed_from_the_session_is_refused(connection):
    connection.execute(f"SET VARIABLE q = {literal(f'SELECT {TRAP}')}")
    with pytest.raises(QueryError, match="not constant"):
        relsql.Join(connection, "FROM query(getvariable('q'))")


def test_another_dialect_is_checked_as_it_will_run(connection):
    with pytest.raises(QueryError, match="may only read"):
        relsql.Join(
            connection, "SELECT x FROM t WHERE EXISTS (SELECT 1 FROM `enable_logging`())", dialect="mysql"
        )


@pytest.mark.parametrize(
    "use",
    [
        lambda join: join.sum(TRAP),
        lambda join: join.count(by=f"x + {TRAP}"),
        lambda join: join.count(box={f"x + {TRAP}": (0, 9)}),
        lambda join: relsql.KMeans(1, weight=TRAP).fit(join),
        lambda join: relsql.KMeans(1).fit(join).predict(join, keep=[f"{TRAP} AS n"]),
    ],
    ids=["sum", "by", "box", "weight", "keep"],
)
def test_a_further_expression_is_refused_too(connection, use):
    with pytest.raises(QueryError, match="may only read"):
        use(relsql.Join(connection, "SELECT x FROM t"))


def test_a_macro_that_changes_while_the_join_is_open_is_checked_again(connection):
    join = relsql.Join(connection, "FROM (SELECT DISTINCT halve(x) FROM t)")
    connection.execute("CREATE OR REPLACE MACRO halve(v) AS bump(v)")
    with pytest.raises(QueryError, match='The macro "bump" calls nextval'):
        join.count()


@pytest.mark.parametrize(
    "definition, query",
    [
        (f"VIEW v AS SELECT x + {TRAP} AS x FROM t", "FROM v"),
        (f"MACRO hash(v) AS {TRAP}", "FROM t"),
        (f"MACRO duckdb_tables() AS TABLE FROM {OVERWRITE}", None),
    ],
    ids=["view", "replaced function", "replaced catalog"],
)
def test_a_database_file_cannot_bring_an_effect(connection, tmp_path, definition, query):
    with duckdb.connect("source.duckdb") as writer:
        writer.execute(f"CREATE TABLE t AS SELECT 1.5 AS x; CREATE {definition}")
    (tmp_path / "notes.txt").write_text("marker")  # DuckDB bound the definition as it stored it
    with pytest.raises(QueryError, match="may only read"):
        relsql.Join("source.duckdb", query)
    if "VIEW" in definition:
        with relsql.Join("source.duckdb") as join:
            assert join.count() == 1


@pytest.mark.parametrize(
    "query",
    [
        "SELECT x AS nextval, twice FROM t WHERE 'checkpoint()' <> '' -- enable_logging()",
        "SELECT halve(x) FROM load_rows(3)",
        "FROM query_table('plain')",
        "FROM query('FROM ' || 'plain')",
        "FROM json_execute_serialized_sql(json_serialize_sql('FROM plain'))",
        "SELECT x FROM t, read_text('notes.txt') WHERE current_setting('threads') = 1",
        "FROM (PIVOT (SELECT x, 'update' AS kind FROM t) ON kind USING count(*))",
    ],
)
def test_a_query_that_only_reads_runs(connection, query):
    assert relsql.Join(connection, query).count() == 3
