"""Fit on a standalone cluster on loopback, kill a worker meanwhile, and check the answer.

Run as `python -m bench.spark.cluster`. It starts six Java processes, and stops them all.
"""

import logging
import os
import signal
import socket
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import numpy as np
import pyspark
from pyspark.sql import SparkSession

import relsql
from bench import families

HOST = "127.0.0.1"
_QUICK = "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=256m"  # so many JVMs would all be compiling


def main() -> None:
    os.environ["SPARK_LOCAL_IP"] = HOST
    os.environ["PYSPARK_SUBMIT_ARGS"] = (
        f"--conf 'spark.executor.extraJavaOptions={_QUICK}' --driver-java-options '{_QUICK}' "
        "--conf spark.ui.enabled=false --conf spark.sql.shuffle.partitions=4 pyspark-shell"
    )
    family = families.planted(tables=2, rows=20_000, clusters=4)
    with tempfile.TemporaryDirectory() as folder, _cluster(Path(folder)) as (master, worker):
        family.write(Path(folder, "data"))
        with relsql.Join(Path(folder, "data"), family.query, engine="spark", master=master) as join:
            _wait_for(lambda: _executors() == 2, "two executors")
            with _killing(worker):
                disturbed = _fit(join)
            left, calm = _executors(), _fit(join)
    ratio = family.cost(disturbed.cluster_centers_) / family.optimum
    gap = np.abs(disturbed.cluster_centers_ - calm.cluster_centers_) / (1 + np.abs(calm.cluster_centers_))
    print(f"Executors left: {left} of 2. Join rows: {disturbed.join_rows_:,} of {family.join_rows:,}.")
    print(f"Cost ÷ optimum: {ratio:.5f}. Relative gap from an undisturbed fit's centres: {gap.max():.1e}.")
    if left != 1 or disturbed.join_rows_ != family.join_rows or ratio > 1.01 or gap.max() > 1e-9:
        raise SystemExit("FAILED")


def _fit(join: relsql.Join) -> relsql.KMeans:
    return relsql.KMeans(4, scale="none", sample_size=20_000).fit(join)


def _context() -> pyspark.SparkContext:
    return SparkSession.builder.getOrCreate().sparkContext


def _executors() -> int:
    return _context()._jsc.sc().getExecutorIds().size()


@contextmanager
def _killing(worker: subprocess.Popen) -> Iterator[None]:
    """Kill `worker` in the middle of a task, once the fit has stored draws that later statements need."""
    kept, log = threading.Event(), logging.getLogger("relsql.sql")

    def note(record: logging.LogRecord) -> bool:
        if "CREATE TABLE _relsql_draws" in record.getMessage():
            kept.set()
        return False

    def busy() -> bool:
        return sum(each.numRunningTasks() > 0 for each in tracker.getExecutorInfos()) == 2

    def kill() -> None:
        kept.wait()
        _wait_for(busy, "a task on each worker")
        os.killpg(worker.pid, signal.SIGKILL)
        print("Killed a worker and its executor in the middle of a task.", flush=True)

    tracker = _context()._jsc.statusTracker()
    log.setLevel(logging.DEBUG)
    log.addFilter(note)
    threading.Thread(target=kill, daemon=True).start()
    yield


@contextmanager
def _cluster(folder: Path) -> Iterator[tuple[str, subprocess.Popen]]:
    """Start a master and two workers on loopback, and yield the master's address and one worker's process."""
    with socket.create_server((HOST, 0)) as free:
        port = free.getsockname()[1]
    master = f"spark://{HOST}:{port}"
    with ExitStack() as stack:
        stack.enter_context(_daemon("master.Master", folder / "master", "--port", str(port)))
        _wait_for(lambda: "ALIVE" in (folder / "master" / "log").read_text(), "the master")
        for place in (folder / "first", folder / "second"):
            options = ["--cores", "1", "--memory", "1g", "--work-dir", str(place), master]
            worker = stack.enter_context(_daemon("worker.Worker", place, *options))
        yield master, worker


@contextmanager
def _daemon(name: str, folder: Path, *options: str) -> Iterator[subprocess.Popen]:
    """Run a Spark master or worker in a new process group, so that killing the group also ends its
    executors.
    """
    folder.mkdir()
    home = Path(pyspark.__file__).parent
    command = [home / "bin" / "spark-class", f"org.apache.spark.deploy.{name}", "--host", HOST]
    environment = os.environ | {
        "SPARK_HOME": str(home),
        "SPARK_LOCAL_DIRS": str(folder),
        "SPARK_DAEMON_JAVA_OPTS": f"{_QUICK} -Dspark.master.rest.enabled=false",
    }
    with (folder / "log").open("w") as log:
        process = subprocess.Popen(
            [*command, "--webui-port", "0", *options],
            env=environment,
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
    try:
        yield process
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def _wait_for(condition: Callable[[], bool], what: str) -> None:
    deadline = time.monotonic() + 180
    while not condition():
        if time.monotonic() > deadline:
            raise SystemExit(f"Gave up waiting for {what}.")
        time.sleep(0.02)


if __name__ == "__main__":
    main()
