"""Time relsql and MLlib in one local Spark session. Start-up is not timed, and memory is not measured."""

import os
import sys
import threading
import time
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import reduce
from operator import and_

import numpy as np
import sqlglot
from pyspark.ml.clustering import KMeans
from pyspark.ml.feature import StandardScaler, VectorAssembler
from pyspark.sql import SparkSession
from pyspark.sql.functions import col, isnan

from bench import datasets
from bench.contestants import Caps
from bench.results import Run, Stop
from bench.workloads import WORKLOADS, Workload


@contextmanager
def session(caps: Caps, warm: Iterable[str]) -> Iterator[SparkSession]:
    """Start a local session. Each contestant in `warm` makes a small fit first, so that its code is
    compiled.
    """
    settings = {
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.driver.host": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.driver.memory": f"{int(caps.gigabytes * 750)}m",  # The JVM needs room beside its heap.
        "spark.sql.shuffle.partitions": 2 * (os.cpu_count() or 1),  # The default, 200, is for a cluster.
    }
    os.environ["SPARK_LOCAL_IP"] = "127.0.0.1"
    spark = SparkSession.builder.master("local[*]").config(map=settings).getOrCreate()
    try:
        spark.sparkContext.setLogLevel("ERROR")
        small = replace(WORKLOADS["tpch-star"](), source=datasets.tpch(0.01))
        for contestant in sorted(warm):
            measure(spark, contestant, small, 0, caps)
        yield spark
    finally:
        spark.stop()


def measure(spark: SparkSession, contestant: str, workload: Workload, seed: int, caps: Caps) -> Run | Stop:
    for file in workload.source.glob("*.parquet"):
        spark.read.parquet(str(file)).createOrReplaceTempView(file.stem)
    fit = {"spark-relsql": _relsql, "spark-mllib": _mllib}[contestant]
    with _cancelled_after(spark, caps.seconds) as overdue:
        start = time.perf_counter()
        try:
            claims = fit(spark, workload, seed)
            return Run(seed, time.perf_counter() - start, **claims)
        except Exception as error:  # A cancelled job surfaces as any of several types.
            if overdue.is_set():
                return Stop(f"cancelled at {caps.seconds:g} s", caps.seconds)
            traceback.print_exc(file=sys.stderr)
            return Stop(f"failed with {type(error).__name__}")
        finally:
            spark.catalog.clearCache()  # No fit may start from the one before it.


def _relsql(spark: SparkSession, workload: Workload, seed: int) -> dict[str, object]:
    import relsql

    with relsql.Join(spark, workload.query) as join:
        model = relsql.KMeans(n_clusters=workload.k, random_state=seed).fit(join)
    return {"centers": np.asarray(model.cluster_centers_).tolist(), "inertia": float(model.inertia_)}


def _mllib(spark: SparkSession, workload: Workload, seed: int) -> dict[str, object]:
    joined = spark.sql(sqlglot.transpile(workload.query, read="duckdb", write="spark")[0])
    features = [col(name).cast("double") for name in joined.columns]
    # Cached, so that the join runs once for the scaler and the fit. KMeans caches its own vectors.
    rows = joined.select(features).where(reduce(and_, (~isnan(f) & f.isNotNull() for f in features))).cache()
    vectors = VectorAssembler(inputCols=rows.columns, outputCol="raw").transform(rows)
    scaler = StandardScaler(inputCol="raw", outputCol="features", withMean=True).fit(vectors)
    model = KMeans(k=workload.k, seed=seed).fit(scaler.transform(vectors).select("features"))
    centers = np.array(model.clusterCenters()) * scaler.std.toArray() + scaler.mean.toArray()
    return {"centers": centers.tolist()}


@contextmanager
def _cancelled_after(spark: SparkSession, seconds: float) -> Iterator[threading.Event]:
    overdue, finished = threading.Event(), threading.Event()

    def watch() -> None:
        finished.wait(seconds)
        while not finished.is_set():  # A fit is many jobs, and one cancellation may fall between two.
            overdue.set()
            spark.sparkContext.cancelAllJobs()
            finished.wait(0.2)

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield overdue
    finally:
        finished.set()
        watcher.join()
        _await_idle(spark)


def _await_idle(spark: SparkSession) -> None:
    """Wait up to a minute for cancelled tasks to end, since they would slow the next contestant."""
    tracker = spark.sparkContext.statusTracker()
    deadline = time.monotonic() + 60
    while tracker.getActiveStageIds() and time.monotonic() < deadline:
        time.sleep(0.2)
