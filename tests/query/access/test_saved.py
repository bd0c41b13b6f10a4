"""A model's saved query and weight are someone else's text, and read only what is on a list."""

import json
import os
import pickle
from pathlib import Path

import duckdb
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import relsql
from relsql.api.confined import ConfinedJoin
from relsql.cli import run
from relsql.errors import QueryError
from relsql.query.access import functions
from relsql.query.access.guard import SavedText

PRIVATE = "SELECT length(content) AS x FROM read_text('private/note.txt')"
PRIVATE_WEIGHT = f"({PRIVATE})"
COMMANDS = {
    "predict": "predict model.json data --output out.csv",
    "evaluate": "evaluate model.json data",
    "report": "report model.json data --output out.html",
    "init": "cluster data --init model.json",
    "sample": "sample data -n 1 --away-from model.json",
}


@pytest.fixture
def save(tmp_path, monkeypatch):
    """A function that writes model.json with the given query, beside a source and files outside it."""
    monkeypatch.chdir(tmp_path)
    for folder in ("data", "private", "other"):
        Path(folder).mkdir()
    Path("private/note.txt").write_text("marker")
    with duckdb.connect(config={"threads": 1}) as connection:
        for path in (
            "data/t.csv",
            "data/p.parquet",
            "data/j.json",
            "other/a.csv",
            "other/a.parquet",
            "other/a.json",
        ):
            connection.execute(f"COPY (SELECT range AS x FROM range(4)) TO '{path}'")
    document = json.loads((Path(__file__).parents[2] / "fixtures" / "model-v1.json").read_text())
    document |= {
        "features": ["x"],
        "inputs": [{"name": "x", "kind": "number", "categories": [], "fill": None}],
        "centers": [[0], [3]],
        "sizes": [2, 2],
        "sizes_stderr": [0, 0],
        "scaling": {"mean": [0], "std": [1]},
    }

    def write(query="SELECT x FROM t", dialect="duckdb", **parameters):
        saved = {"query": query, "dialect": dialect, "parameters": {"n_clusters": 2, **parameters}}
        Path("model.json").write_text(json.dumps(document | saved))
        return relsql.KMeans.load("model.json")

    return write


@pytest.mark.parametrize("command", COMMANDS)
def test_no_command_reads_a_private_file_unless_the_user_gives_the_query(save, capsys, command):
    save(PRIVATE)
    assert run(COMMANDS[command].split()) == 2
    message = capsys.readouterr().err
    assert "calls read_text()" in message and "--query runs it" in message
    assert run([*COMMANDS[command].split(), "--query", PRIVATE]) == 0


@pytest.mark.parametrize("command", ["evaluate", "report", "init"])
def test_a_saved_weight_is_held_to_the_list(save, capsys, command):
    save(weight=PRIVATE_WEIGHT)
    assert run([*COMMANDS[command].split(), "--query", "SELECT x FROM t"]) == 2
    assert "saved weight calls read_text()" in capsys.readouterr().err
    assert run([*COMMANDS[command].split(), "--weight", PRIVATE_WEIGHT]) == 0


@pytest.mark.parametrize("command", ["predict", "evaluate"])
def test_a_saved_query_cannot_overwrite_a_file(save, command):
    call = "enable_profiling(format='query_tree', save_location='private/note.txt')"
    save(f"select x from t where not exists (from {call})")
    assert run(COMMANDS[command].split()) == 2
    assert Path("private/note.txt").read_text() == "marker"


@pytest.mark.parametrize(
    "query",
    [
        "SELECT length(current_setting('temp_directory')) AS x FROM t",
        "SELECT length(getenv('RELSQL_MARKER')) AS x FROM t",
        "SELECT length(file) AS x FROM glob('private/*')",
        "SELECT length(value) AS x FROM duckdb_settings()",
        "SELECT length(setting) AS x FROM pg_settings",
        "WITH pg_settings AS (FROM pg_settings) SELECT length(setting) AS x FROM pg_settings",
        "SELECT 1 AS x FROM (WITH pg_settings AS (SELECT 1) FROM pg_settings) a, pg_settings",
        "FROM query('FROM t')",
        "FROM read_csv('other/' || 'a.csv')",
        "FROM read_csv(['other/a.csv', 'http://127.0.0.1:9/a.csv'])",
        "FROM 'http://127.0.0.1:9/a.parquet'",
        "FROM 'private/note.txt'",
        "FROM read_csv('other/a.csv', nullstr = current_setting('temp_directory'))",
        f"FROM (PIVOT ({PRIVATE}) ON x)",
    ],
)
def test_what_is_not_on_the_list_is_refused(save, query):
    with pytest.raises(QueryError, match="--query runs it"):
        relsql.Join("data", save(query).query_)


def test_only_ordinary_files_are_read(save):
    os.mkfifo("other/pipe.csv")
    with pytest.raises(QueryError, match="not an ordinary file"):
        relsql.Join("data", save("FROM read_csv('other/*.csv')").query_)


@pytest.mark.parametrize(
    "query, notice",
    [
        ("SELECT x FROM t JOIN p USING (x) WHERE x::TEXT LIKE '%' AND extract(year FROM now()) > 0", None),
        ("WITH RECURSIVE c(x) AS (SELECT 0 UNION ALL SELECT x + 1 FROM c WHERE x < 3) FROM c", None),
        ("SELECT x FROM range(4) r(x), unnest([1])", None),
        (
            "SELECT x FROM (PIVOT (SELECT t.x, 'é' AS k FROM t JOIN p ON t.x = p.x) ON k USING count(*))",
            None,
        ),
        ("FROM read_json('data/j.json')", None),
        ("FROM 'data/t.csv'", None),
        ("FROM 'data/../other/a.csv'", "data/../other/a.csv"),
        ("FROM 'other/a.json'", "other/a.json"),
        ("FROM 'other/*.parquet'", "other/*.parquet"),
        ("FROM read_parquet(['other/a.parquet'])", "other/a.parquet"),
        ("FROM read_csv('other/a.csv', header = true)", "other/a.csv"),
    ],
)
def test_what_is_on_the_list_runs_with_a_notice_of_each_outside_path(save, capsys, query, notice):
    save(query)
    assert run(COMMANDS["predict"].split()) == 0
    notices = [line for line in capsys.readouterr().err.splitlines() if "outside the source" in line]
    assert [notice in line for line in notices] == ([True] if notice else [])
    labels = duckdb.connect().execute("SELECT x, cluster FROM 'out.csv' ORDER BY x").fetchall()
    assert labels == [(0, 0), (1, 0), (2, 1), (3, 1)]


def test_the_sources_views_are_its_own_but_its_macros_are_held_to_the_list(save):
    with duckdb.connect("source.duckdb") as connection:
        connection.execute(
            f"""CREATE VIEW note AS {PRIVATE}; CREATE VIEW outside AS FROM 'other/a.csv';
            CREATE MACRO halve(v) AS v / 2;
            CREATE MACRO size_of(path) AS (SELECT length(content) FROM read_text(path))"""
        )
    for query, status in [
        ("FROM note", 0),
        ("SELECT halve(x) AS x FROM outside", 0),
        ("SELECT size_of('private/note.txt') AS x FROM outside", 2),
    ]:
        save(query)
        assert run(["evaluate", "model.json", "source.duckdb"]) == status


def test_in_python_the_mark_stays_until_str_removes_it(save):
    model = pickle.loads(pickle.dumps(save(PRIVATE, weight=PRIVATE_WEIGHT, init="private/note.txt")))
    with pytest.raises(QueryError, match="saved query"):
        relsql.Join("data", model.query_)
    with relsql.Join("data", str(model.query_)) as join:
        for use in (model.evaluate, model.fit, model.coreset, model.__sklearn_clone__().fit):
            with pytest.raises(QueryError, match="saved weight"):
                use(join)
        model.set_params(weight=str(model.weight), n_clusters=1)
        assert model.fit(join).cluster_sizes_.tolist() == [len("marker")]


def test_a_saved_per_is_a_name_and_never_sql(save):
    with relsql.Join("data", "FROM t") as join, pytest.raises(QueryError, match="does not name one table"):
        save(per=PRIVATE_WEIGHT).evaluate(join)


def test_on_each_engine_a_saved_query_reads_only_the_sources_tables(save, database):
    source = database({"t": {"x": [0, 1, 2]}})
    assert relsql.Join(source, save().query_).count() == 3
    assert relsql.Join(source, save("SELECT a.x FROM 'other/a.parquet'").query_).count() == 4
    for query in (PRIVATE, f'SELECT length(value) AS x FROM text."{Path("private/note.txt").absolute()}"'):
        with pytest.raises(QueryError, match="--query runs it"):
            relsql.Join(source, save(query).query_)


def test_duckdb_itself_refuses_what_the_check_might_miss_and_still_spills(save):
    Path("data/linked").mkdir()
    Path("data/linked/a.parquet").symlink_to(Path("other/a.parquet").absolute())
    query = SavedText("SELECT x FROM t JOIN linked USING (x)")
    with ConfinedJoin(
        "data", query, expressions=[], output=Path("out.csv"), memory_limit="40MB", threads=1
    ) as join:
        for statement in (PRIVATE, "FROM 'other/a.csv'", "COPY (SELECT 1) TO 'b.csv'", "SET threads = 2"):
            with pytest.raises(duckdb.Error, match=r"disabled by configuration|locked"):
                join._engine.connection.execute(statement)
        assert join.count() == 4
        join._engine.keep("SELECT hash(range) FROM range(7000000)", "large")
        assert join._engine.rows("SELECT count(*) > 0 FROM duckdb_temporary_files()") == [(True,)]


@pytest.mark.parametrize("kind", ["file", "partitions", "delta"])
def test_a_join_of_any_parquet_table_is_confined_and_reads_all_of_it(tmp_path, kind):
    rows, table = pa.table({"x": [1, 2], "p": ["a|b", "c"]}), tmp_path / "it's [1]"
    table.mkdir()
    if kind == "file":
        table /= "a*.parquet"
        pq.write_table(rows, table)
    elif kind == "partitions":
        pq.write_to_dataset(rows, table, partition_cols=["p"])
    else:
        pytest.importorskip("deltalake").write_deltalake(tmp_path / "plain", rows, partition_by=["p"])
        (tmp_path / "plain").replace(table)
    with ConfinedJoin({"t": table}, SavedText("FROM t"), expressions=[], output=None) as join:
        assert join._engine.rows("SELECT current_setting('enable_external_access')") == [(False,)]
        assert join.sum("x") == 3


def test_a_confined_join_can_attach_its_database_again(save):
    for path, rows in (("source.duckdb", 2), ("new.duckdb", 5)):
        with duckdb.connect(path) as connection:
            connection.execute(f"CREATE TABLE t AS SELECT range AS x FROM range({rows})")
    with ConfinedJoin("source.duckdb", SavedText("FROM t"), expressions=[], output=None) as join:
        assert join._engine.rows("SELECT current_setting('enable_external_access')") == [(False,)]
        os.replace("new.duckdb", "source.duckdb")
        assert join.count() == 5


def test_the_lists_agree_with_what_duckdb_says_of_its_functions():
    rows = duckdb.connect().execute("SELECT function_name FROM duckdb_functions() WHERE has_side_effects")
    assert {name for (name,) in rows.fetchall()} & functions.PURE == {"error"}
