"""Start or reuse a Spark session, with a clear error if pyspark, Java or the cluster is missing."""

import importlib.util
import os
import re
import shutil
import socket
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from relsql.errors import ParameterError, SourceError

_MASTER = re.compile(r"local(\[(\*|[1-9]\d*)(, *\d+)?\])?|spark://[^/]+:\d+|yarn|k8s://.+")
_SIZE = re.compile(r"(\d+(?:\.\d+)?) *([MGT])(i?B)?", re.I)
_JAVA = "Install Java 17 or 21, and put it on the PATH or set JAVA_HOME."
_EXECUTOR_WAIT_SECONDS = 60  # how long a cluster may take to offer its first executor
_POLL_SECONDS = 0.2  # between checks for an executor: short beside the time that one takes to start
_CONNECT_SECONDS = 10  # a master that is running accepts a connection well within this
_MOST_THREADS = 1024  # a larger number is taken for a typo
_LOCAL_HEAP = "4GiB"  # unless --memory-limit is given: Spark's own default is 1GiB
_LEAST_MEGABYTES = 512  # Spark refuses to start with much less
_LONGEST_REASON = 300  # characters of Java's output that an error message quotes
_users: dict[int, int] = {}
"""The number of engines that use each session started here, by the session's `id`."""


def check_installed() -> None:
    if not all(importlib.util.find_spec(name) for name in ("pyspark", "pandas", "pyarrow")):
        raise SourceError("The Spark engine needs pyspark. Install it with: pip install 'relsql[spark]'")


def start(
    master: str | None, threads: int | None, memory_limit: str | None
) -> tuple[Any, Callable[[], None] | None]:
    """Start a session, or reuse this process's. Returns it with a function to call when finished with it.

    The function is None if the caller started the session, since relsql must then leave it running.
    """
    settings = _settings(master, threads, memory_limit)
    if master and master.startswith("spark://"):
        _check_reachable(master)
    from pyspark.sql import SparkSession

    session = SparkSession.getActiveSession() or SparkSession._instantiatedSession
    if session is None or session.sparkContext._jsc is None:
        session = _launch(settings)
        _users[id(session)] = 0
    elif (threads, memory_limit) != (None, None) or master not in (None, session.sparkContext.master):
        raise ParameterError(
            f"This process already has a Spark session, on {session.sparkContext.master}. "
            "Leave out master, threads and memory_limit to use it, or stop it first."
        )
    if id(session) not in _users:
        return session, None
    _users[id(session)] += 1
    return session, lambda: _release(session)


def _release(session: Any) -> None:
    """Stop a session that was started here, once its last engine has finished with it."""
    _users[id(session)] -= 1
    if not _users[id(session)]:
        del _users[id(session)]
        session.stop()


def _settings(master: str | None, threads: int | None, memory_limit: str | None) -> dict[str, str]:
    """Check the user's options, and return the Spark configuration for a new session."""
    if master is not None and not (isinstance(master, str) and _MASTER.fullmatch(master)):
        raise ParameterError(
            f"--master must be local[N], spark://HOST:PORT, yarn or k8s://URL, not {master!r}."
        )
    if threads is not None and (type(threads) is not int or not 1 <= threads <= _MOST_THREADS):
        raise ParameterError(f"--threads must be a whole number from 1 to {_MOST_THREADS}, not {threads!r}.")
    if threads and master:
        raise ParameterError("--threads sizes the default local session. Leave it out, or --master.")
    settings = {
        "spark.app.name": "relsql",
        "spark.master": master or f"local[{threads or '*'}]",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.session.timeZone": "UTC",
        "spark.sql.artifact.isolation.enabled": "false",  # or each clone would compile its code again
    }
    if not settings["spark.master"].startswith("local"):
        return settings | ({"spark.executor.memory": _megabytes(memory_limit)} if memory_limit else {})
    return settings | {
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.driver.host": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.buffer.pageSize": "4m",  # every sort and hash table starts by clearing a page
        "spark.driver.memory": _megabytes(memory_limit or _LOCAL_HEAP),
        "spark.driver.extraJavaOptions": "-XX:+UseParallelGC",
        "spark.sql.shuffle.partitions": str(2 * (threads or os.cpu_count() or 1)),  # 200 is for a cluster
    }


def _megabytes(size: str) -> str:
    """A size in the form that Spark's memory settings take.

    >>> _megabytes("1.5GB")
    '1536m'
    """
    match = _SIZE.fullmatch(str(size).strip())
    amount = int(float(match[1]) * 1024 ** "MGT".index(match[2].upper())) if match else 0
    if amount < _LEAST_MEGABYTES:
        raise ParameterError(
            f"On Spark, --memory-limit must be a size of {_LEAST_MEGABYTES}MB or more, not {size!r}."
        )
    return f"{amount}m"


def _check_reachable(master: str) -> None:
    """Fail quickly if no master accepts a connection. Spark would retry for a minute and print a stack."""
    for address in master.removeprefix("spark://").split(","):
        host, _, port = address.rpartition(":")
        try:
            return socket.create_connection((host.strip("[]"), int(port)), timeout=_CONNECT_SECONDS).close()
        except (OSError, ValueError, OverflowError) as error:
            reason = getattr(error, "strerror", None) or str(error)
    raise SourceError(
        f"Cannot reach the Spark master at {master}: {reason}. "
        "Check the address and that it is running, or leave out --master for a local session."
    )


def _launch(settings: dict[str, Any]) -> Any:
    from pyspark.sql import SparkSession

    from relsql.engines.spark.errors import FAILURES, brief

    home, master = os.environ.get("JAVA_HOME"), settings["spark.master"]
    if not shutil.which("java", path=str(Path(home, "bin")) if home else None):
        raise SourceError(f"Spark needs Java, and none was found{f' in {home}' if home else ''}. {_JAVA}")
    with tempfile.TemporaryFile() as output:
        try:
            with _stderr_redirected(output):
                session = SparkSession.builder.config(map=settings).getOrCreate()
        except FAILURES as error:
            output.seek(0)
            said = re.findall(r".*(?:Error|Exception).*", output.read().decode(errors="replace"))
            cure = _JAVA if master.startswith("local") else "Check --master, and that the cluster is running."
            reason = said[0].strip()[:_LONGEST_REASON].rstrip(".") + "." if said else brief(error)
            raise SourceError(f"Spark did not start on {master}: {reason} {cure}") from error
    session.sparkContext.setLogLevel("OFF")
    if master.startswith("spark://"):
        _await_executor(session, master)
    return session


def _await_executor(session: Any, master: str) -> None:
    """Wait until the cluster provides an executor, or fail. Without one every statement would hang."""
    context, deadline = session.sparkContext, time.monotonic() + _EXECUTOR_WAIT_SECONDS
    if context.getConf().get("spark.dynamicAllocation.enabled") == "true":
        return
    while context._jsc.sc().getExecutorIds().isEmpty():
        if time.monotonic() > deadline:
            session.stop()
            raise SourceError(
                f"The Spark master at {master} gave no executor in {_EXECUTOR_WAIT_SECONDS} seconds. "
                "Start a worker, free some cores, or lower --memory-limit."
            )
        time.sleep(_POLL_SECONDS)


@contextmanager
def _stderr_redirected(file: IO[bytes]) -> Iterator[None]:
    """Send this process's standard error to `file` during the `with` block.

    A JVM started in the block inherits the file, which keeps its notices and stacks off the user's terminal.
    """
    sys.stderr.flush()
    saved = os.dup(2)
    os.dup2(file.fileno(), 2)
    try:
        yield
    finally:
        os.dup2(saved, 2)
        os.close(saved)
