import signal

import duckdb
import pyarrow as pa
import pytest

from relsql.sumprod.sampling import choose
from tests.spark_support import spark_session, spark_source
from tests.support import connect


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Leave to `make test-sweep` a test's `sweep_cases`, and on DuckDB the seeds beyond its `usual_seeds`."""
    for item in items:
        usual = item.get_closest_marker("usual_seeds")
        if usual and item.callspec.params["seed"] >= usual.args[0] and not item.get_closest_marker("spark"):
            item.add_marker("sweep")
        if (cases := item.get_closest_marker("sweep_cases")) and item.callspec.id in cases.args:
            item.add_marker("sweep")


@pytest.fixture
def ctrl_c():
    """Let SIGINT interrupt, even if the tests run as a shell's background job, which ignores it."""
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, handler)


@pytest.fixture(params=["duckdb", pytest.param("spark", marks=pytest.mark.spark)])
def database(request):
    """A function that makes a source from `{table: {column: values}}` and `{view: SELECT}`.

    A test that takes this fixture runs once on each engine, unless `on_each_engine` chooses its cases.
    """

    def make(tables, views=None):
        if request.param == "duckdb":
            source, kind = connect(tables), "VIEW"
        else:
            frames = {name: pa.table(columns) for name, columns in tables.items()}
            source = spark_source(spark_session(), frames, defaults=request.param == "spark-defaults")
            kind = "TEMP VIEW"
        for name, select in (views or {}).items():
            source.sql(f"CREATE {kind} {name} AS {select}")
        return source

    return make


@pytest.fixture
def shop(tmp_path):
    """A DuckDB file whose join of orders and visits has 360,000 rows, so that it is sampled."""
    path = tmp_path / "shop.duckdb"
    with duckdb.connect(path) as connection:
        connection.execute(
            """
            CREATE TABLE customers AS SELECT range AS id, 20 + range % 50 AS age FROM range(100);
            CREATE TABLE orders AS
              SELECT range AS order_id, range % 100 AS id, (range * 7919 % 1000)::DECIMAL(9, 2) AS total
              FROM range(6000);
            CREATE TABLE visits AS SELECT range % 100 AS id, range * 31 % 97 AS minutes FROM range(6000);
            """
        )
    return path


@pytest.fixture(params=["sorted", "streamed"])
def children(request, monkeypatch):
    """Both ways of drawing from a child table. The second is otherwise for large tables only."""
    if request.param == "streamed":
        monkeypatch.setattr(choose, "_LARGE", 0)
        monkeypatch.setattr(choose, "_FAN_OUT", 0)
