"""What one fit reads, shuffles and stores on Spark: `python -m bench.spark.traffic WORKLOAD ...`."""

import sys
import tracemalloc
from collections import Counter

from pyspark.sql import SparkSession

from bench.contestants import Caps
from bench.spark import contest as spark
from bench.workloads import WORKLOADS

_METRICS = ("inputRecords", "shuffleWriteRecords", "shuffleWriteBytes", "outputBytes", "resultSize")


def traffic(session: SparkSession, workload: str) -> Counter[str]:
    """Fit a workload, and return Spark's task metrics summed over all stages, with Python's peak memory."""
    context = session.sparkContext
    tracker, store = context.statusTracker(), context._jsc.sc().statusStore()
    before = set(tracker.getJobIdsForGroup())
    tracemalloc.start()
    spark.measure(session, "spark-relsql", WORKLOADS[workload](), 0, Caps())
    python_peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    context._jsc.sc().listenerBus().waitUntilEmpty()
    jobs = set(tracker.getJobIdsForGroup()) - before
    totals = Counter(jobs=len(jobs), pythonPeakBytes=python_peak)
    for stage in {stage for job in jobs for stage in tracker.getJobInfo(job).stageIds}:
        found = store.lastStageAttempt(stage)
        totals.update({name: getattr(found, name)() for name in _METRICS})
    return totals


def main() -> None:
    with spark.session(Caps(), warm=()) as session:
        for workload in sys.argv[1:]:
            print(workload, *(f"{name}={value:,}" for name, value in traffic(session, workload).items()))


if __name__ == "__main__":
    main()
