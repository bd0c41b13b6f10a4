"""Parquet files on Spark: the folder that holds stored results, and the numbering of rows by position."""

import itertools
import os
import re
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as f

from relsql.engines.spark.errors import FAILURES, brief
from relsql.errors import ParameterError

_ONE_MACHINE = re.compile(r"local.*|spark://(localhost|127\.[\d.]+):\d+")
_CURE = "Give --temp-dir (temp_dir=) a folder that the driver and all workers share, such as hdfs:///tmp."


def positioned(frame: DataFrame, name: str) -> DataFrame:
    """A scan of Parquet files with an added column `name`: the row's position across the files in path order.

    Unlike Spark's own row numbers, a position does not change when a task is split or retried.
    """
    metadata = frame.metadataColumn("_metadata")
    if len(frame.inputFiles()) <= 1:
        return frame.select("*", metadata["row_index"].alias(name))
    file, first = f"{name}_file", f"{name}_first"
    rows = frame.select("*", metadata["row_index"].alias(name), metadata["file_path"].alias(file))
    sizes = sorted(rows.groupBy(file).count().collect())
    starts = [0, *itertools.accumulate(size for _, size in sizes)][:-1]
    paths = pa.array([path for path, _ in sizes], pa.string())
    files = frame.sparkSession.createDataFrame(pa.table({file: paths, first: pa.array(starts, pa.int64())}))
    return rows.join(f.broadcast(files), file).withColumn(name, f.col(name) + f.col(first)).drop(file, first)


def scans_a_file_twice(plan: Any) -> bool:
    """Whether a scan of files, given as a JVM plan, may read one file twice, as `read.parquet(p, p)` does.

    A position in the files does not identify a row of such a scan.
    """
    location = plan.relation().location()
    roots = location.rootPaths().mkString("\0").split("\0")
    folders = sorted(root.rstrip("/") + "/" for root in roots)
    if any(later.startswith(earlier) for earlier, later in itertools.pairwise(folders)):
        return True
    files = list(location.inputFiles())
    return len(set(files)) < len(files)


class Scratch:
    """relsql's temporary folder, on storage that the driver and all workers share.

    Results stored there survive the loss of an executor, which Spark's cache does not.
    """

    def __init__(self, session: SparkSession, parent: str | os.PathLike[str] | None) -> None:
        self._session: Any = session
        java: Any = session._jvm
        self._path = java.org.apache.hadoop.fs.Path
        place = os.fspath(parent or _default_parent(session))
        place = place if re.match(r"\w{2,}:/", place) else f"file:{os.path.abspath(place)}"
        self.root = f"{place.rstrip('/')}/relsql-{os.urandom(8).hex()}"
        try:
            self._create(private=parent is None and place.startswith("file:"))
        except FAILURES as error:
            self.remove()
            raise ParameterError(f"Spark cannot work in {place}: {brief(error)} {_CURE}") from error

    def remove(self, name: str = "") -> None:
        """Delete the subfolder `name`, or by default the whole folder. Never raises."""
        with suppress(*FAILURES, AttributeError, OSError):  # the session may be gone
            self._files.delete(self._path(f"{self.root}/{name}"), True)

    def fetch(self, name: str, target: Path) -> None:
        """Move the subfolder `name` to `target` on the driver's local disk."""
        self._files.copyToLocalFile(
            True, self._path(f"{self.root}/{name}"), self._path(f"file:{target}"), True
        )

    def _create(self, private: bool) -> None:
        root = self._path(self.root)
        self._files = root.getFileSystem(self._session._jsparkSession.sessionState().newHadoopConf())
        self._files.create(self._path(f"{self.root}/probe/0")).close()
        if private:
            os.chmod(self.root.removeprefix("file:"), 0o700)
        if self.root.startswith("file:") and not self._session.sparkContext.master.startswith("local"):
            self._check_shared()

    def _check_shared(self) -> None:
        """Make the workers read files that the driver wrote, which fails unless the folder is shared.

        Otherwise each worker would write results to its own disk, and rows would be lost without an error.
        """
        for number in range(2 * self._session.sparkContext.defaultParallelism):
            Path(self.root.removeprefix("file:"), "probe", f"{number}.txt").write_text("shared")
        self._session.read.text(glob_escaped(f"{self.root}/probe")).count()


def glob_escaped(path: str) -> str:
    """The path with the characters escaped that Spark's readers would take for a glob pattern."""
    return re.sub(r"([\\*?\[\]{}])", r"\\\1", path)


def _default_parent(session: SparkSession) -> str:
    """Where the scratch folder goes when the user gave no place: the first that all workers can reach."""
    context = session.sparkContext
    if checkpoints := context.getCheckpointDir():
        return checkpoints
    if _ONE_MACHINE.fullmatch(str(context.master)):
        return tempfile.gettempdir()
    warehouse = session.conf.get("spark.sql.warehouse.dir") or "file:"
    if warehouse.startswith(("file:", "/")):
        raise ParameterError(f"On a cluster, relsql needs a place for intermediate results. {_CURE}")
    return warehouse
