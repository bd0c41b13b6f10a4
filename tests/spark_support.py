"""One local Spark session for all the tests, and tables in its catalog."""

import atexit
import os
import shutil
import tempfile
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

import pyarrow as pa
import pyarrow.parquet as pq

if TYPE_CHECKING:
    from pyspark.sql import SparkSession


@cache
def _folder() -> Path:
    folder = tempfile.mkdtemp(prefix="relsql-tests-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


@cache
def spark_session() -> "SparkSession":
    from pyspark.sql import SparkSession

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
        # The tables are tiny, so planning and compiling are nearly all of the time.
        "spark.sql.shuffle.partitions": "1",
        "spark.sql.autoBroadcastJoinThreshold": "-1",
        "spark.buffer.pageSize": "256k",
        "spark.broadcast.compress": "false",
        "spark.shuffle.compress": "false",
        "spark.python.sql.dataFrameDebugging.enabled": "false",
        "spark.sql.artifact.isolation.enabled": "false",
        "spark.sql.adaptive.enabled": "false",
        "spark.sql.codegen.wholeStage": "false",
        "spark.sql.codegen.factoryMode": "NO_CODEGEN",
        "spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=256m "
        "-XX:+UseSerialGC -Xms1g",
    }
    return SparkSession.builder.master("local[2]").config(map=settings).getOrCreate()


def spark_source(session: "SparkSession", tables: dict[str, pa.Table]) -> "SparkSession":
    """A session of its own, whose catalog holds these tables as views of Parquet files."""
    source, folder = session.newSession(), Path(tempfile.mkdtemp(dir=_folder()))
    for position, (name, table) in enumerate(tables.items()):
        path = folder / f"{position}.parquet"
        pq.write_table(table, path, coerce_timestamps="us")
        source.read.parquet(str(path)).createTempView("`" + name.replace("`", "``") + "`")
    return source
