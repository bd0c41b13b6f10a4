"""One local Spark session for all the tests, and the means to run one test on each engine."""

import atexit
import os
import shutil
import tempfile
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

# The tests' tables are tiny, so planning and compiling are nearly all of the time. These settings skip
# most of both. A "spark-defaults" test runs without them, as a user's session does.
_QUICK_PLANS = {
    "spark.sql.shuffle.partitions": "1",
    "spark.sql.autoBroadcastJoinThreshold": "-1",
    "spark.sql.adaptive.enabled": "false",
    "spark.sql.codegen.wholeStage": "false",
    "spark.sql.codegen.factoryMode": "NO_CODEGEN",
}


def on_each_engine(name, values, *, spark=(), spark_defaults=()):
    """Parametrise a test that takes the `database` fixture by one more argument, called `name`.

    All of `values` run on DuckDB. Spark takes seconds for each, so it runs only those in `spark`, with
    quick plans, and those in `spark_defaults`, with Spark's default SQL settings.
    """
    cases = [pytest.param("duckdb", value) for value in values]
    for engine, chosen in (("spark", spark), ("spark-defaults", spark_defaults)):
        cases += [pytest.param(engine, value, marks=pytest.mark.spark) for value in chosen]
    return pytest.mark.parametrize(("database", name), cases, indirect=["database"])


@cache
def _folder() -> Path:
    folder = tempfile.mkdtemp(prefix="relsql-tests-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


@cache
def spark_session() -> "SparkSession":
    from pyspark.logger import PySparkLogger
    from pyspark.sql import SparkSession

    # Once Spark has raised an error, pytest adds its handlers to these loggers, which would make them write
    # JSON. `caplog.text` would then depend on the tests that ran before.
    for kind in ("SQL", "DataFrame"):
        PySparkLogger.getLogger(f"{kind}QueryContextLogger").addHandler = lambda handler: None
    os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
    settings = {
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.memory": "2g",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.log.level": "OFF",
        "spark.sql.session.timeZone": "UTC",
        "spark.sql.warehouse.dir": str(_folder() / "warehouse"),
        "spark.buffer.pageSize": "256k",
        "spark.broadcast.compress": "false",
        "spark.shuffle.compress": "false",
        "spark.python.sql.dataFrameDebugging.enabled": "false",
        "spark.sql.artifact.isolation.enabled": "false",
        "spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=256m "
        "-XX:+UseSerialGC -Xms1g",
    }
    return SparkSession.builder.master("local[2]").config(map=settings | _QUICK_PLANS).getOrCreate()


def spark_source(
    session: "SparkSession", tables: dict[str, pa.Table], *, defaults: bool = False
) -> "SparkSession":
    """Make a new session whose catalog holds `tables`, as views of Parquet files.

    With `defaults`, the session plans queries under Spark's default settings.
    """
    source, folder = session.newSession(), Path(tempfile.mkdtemp(dir=_folder()))
    if defaults:
        for setting in _QUICK_PLANS:
            source.conf.unset(setting)
    for position, (name, table) in enumerate(tables.items()):
        path = folder / f"{position}.parquet"
        pq.write_table(table, path, coerce_timestamps="us")
        source.read.parquet(str(path)).createTempView("`" + name.replace("`", "``") + "`")
    return source
