"""Start a Spark session of relsql's own, or say what is missing."""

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
_PATIENCE = 60  # seconds, for a cluster to offer an executor
_users: dict[int, int] = {}
"""For each session started here, how many engines use it."""


def check_installed() -> None:
    if not all(importlib.util.find_spec(name) for name in ("pyspark", "pandas", "pyarrow")):
        raise SourceError("The Spark engine needs pyspark. Install it with: pip install 'relsql[spark]'")


def start(
    master: str | None, threads: int | None, memory_limit: str | None
) -> tuple[Any, Callable[[], None] | None]:
    """The session, and what releases it: None if the caller already had it running."""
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
    _users[id(session)] -= 1
    if not _users[id(session)]:
        del _users[id(session)]
        session.stop()


def _settings(master: str | None, threads: int | None, memory_limit: str | None) -> dict[str, str]:
    if master is not None and not (isinstance(master, str) and _MASTER.fullmatch(master)):
        raise ParameterError(
            f"--master must be local[N], spark://HOST:PORT, yarn or k8s://URL, not {master!r}."
        )
    if threads is not None and (type(threads) is not int or not 1 <= threads <= 1024):
        raise ParameterError(f"--threads must be a whole number from 1 to 1024, not {threads!r}.")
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
        "spark.driver.memory": _megabytes(memory_limit or "4GiB"),
        "spark.driver.extraJavaOptions": "-XX:+UseParallelGC",
        "spark.sql.shuffle.partitions": str(2 * (threads or os.cpu_count() or 1)),  # 200 is for a cluster
    }


def _megabytes(size: str) -> str:
    match = _SIZE.fullmatch(str(size).strip())
    amount = int(float(match[1]) * 1024 ** "MGT".index(match[2].upper())) if match else 0
    if amount < 512:
        raise ParameterError(f"On Spark, --memory-limit must be a size of 512MB or more, not {size!r}.")
    return f"{amount}m"


def _check_reachable(master: str) -> None:
    """Spark itself would try for a minute, and then print a stack."""
    for address in master.removeprefix("spark://").split(","):
        host, _, port = address.rpartition(":")
        try:
            return socket.create_connection((host.strip("[]"), int(port)), timeout=10).close()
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
            with _errors_to(output):
                session = SparkSession.builder.config(map=settings).getOrCreate()
        except FAILURES as error:
            output.seek(0)
            said = re.findall(r".*(?:Error|Exception).*", output.read().decode(errors="replace"))
            cure = _JAVA if master.startswith("local") else "Check --master, and that the cluster is running."
            reason = said[0].strip()[:300].rstrip(".") + "." if said else brief(error)
            raise SourceError(f"Spark did not start on {master}: {reason} {cure}") from error
    session.sparkContext.setLogLevel("OFF")
    if master.startswith("spark://"):
        _await_executor(session, master)
    return session


def _await_executor(session: Any, master: str) -> None:
    """With none, every statement would wait for ever."""
    context, deadline = session.sparkContext, time.monotonic() + _PATIENCE
    if context.getConf().get("spark.dynamicAllocation.enabled") == "true":
        return
    while context._jsc.sc().getExecutorIds().isEmpty():
        if time.monotonic() > deadline:
            session.stop()
            raise SourceError(
                f"The Spark master at {master} gave no executor in {_PATIENCE} seconds. "
                "Start a worker, free some cores, or lower --memory-limit."
            )
        time.sleep(0.2)


@contextmanager
def _errors_to(file: IO[bytes]) -> Iterator[None]:
    """Java inherits standard error when it starts, and would fill it with notices and stacks."""
    sys.stderr.flush()
    saved = os.dup(2)
    os.dup2(file.fileno(), 2)
    try:
        yield
    finally:
        os.dup2(saved, 2)
        os.close(saved)
