"""Translate Spark's exceptions into relsql's errors."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from py4j.protocol import Py4JError, Py4JJavaError
from pyspark.errors import AnalysisException, PySparkException

from relsql.engines.shared import logged
from relsql.errors import DataError, Error, ParameterError, QueryError, SourceError
from relsql.files import disk_error_in

_LONGEST_MESSAGE = 400  # characters: Spark may quote a whole plan, which would bury the cure
FAILURES = (PySparkException, Py4JError)
"""The exception types that a call to Spark raises."""
STOPPED = "The Spark session has been stopped. Start a new one."
_CONDITION = re.compile(r"\[([A-Z_]+)[A-Z_.]*\] (.*)")
_DATA = re.compile("CAST_|OVERFLOW|OUT_OF_RANGE|OUT_OF_BOUNDS|DIVIDE_BY_ZERO|INVALID_(INDEX|FORMAT|PARAM)")
_SOURCE = re.compile("FAILED_READ_FILE|PARQUET|CANNOT_READ|PATH_NOT_FOUND|CANNOT_MERGE|UNABLE_TO_INFER")


@contextmanager
def statement(sql: str) -> Iterator[None]:
    """Wrap the running of `sql`: log it with its time, and raise Spark's exceptions as relsql's errors."""
    with logged(sql):
        try:
            with unlogged():
                yield
        except FAILURES as error:
            if translated := _translate(error):
                raise translated from error
            raise


@contextmanager
def writing_to(folder: str) -> Iterator[None]:
    """Name `folder` as the place at fault if Spark runs out of room, since Java's message names no file.

    Spark's own shuffle files may be what failed instead. That is raised with no folder named.
    """
    try:
        yield
    except FAILURES as error:
        if "DiskBlockObjectWriter" not in str(error) and (full := disk_error_in(str(error), folder)):
            raise full from error
        raise


@contextmanager
def unlogged() -> Iterator[None]:
    """Silence pyspark's own error log, which prints each error and its stack as JSON before raising it."""
    from pyspark.logger import PySparkLogger

    loggers = [PySparkLogger.getLogger(f"{kind}QueryContextLogger") for kind in ("SQL", "DataFrame")]
    before = [logger.disabled for logger in loggers]
    for logger in loggers:
        logger.disabled = True
    try:
        with warnings.catch_warnings():
            # The warning does not apply, because relsql fetches results through Arrow.
            warnings.filterwarnings("ignore", "PySpark does not yet fully support pandas")
            yield
    finally:
        for logger, disabled in zip(loggers, before, strict=True):
            logger.disabled = disabled


def brief(error: BaseException) -> str:
    """Spark's message on one line, without its stack, the generated SQL or its advice on settings."""
    text = error.java_exception.toString() if isinstance(error, Py4JJavaError) else str(error)
    found = _CONDITION.search(text)
    text = found[2] if found else text.strip().partition("\n")[0]
    text = re.split(r" SQLSTATE| Use `?'?try_| Correct the value| If necessary set", text)[0]
    return text[:_LONGEST_MESSAGE].rstrip(".;: ") + "."


def _translate(error: Exception) -> Error | None:
    """The relsql error for a Spark exception, or None for an internal failure that no user can cure."""
    text, message = str(error), brief(error)
    condition = " ".join(found[1] for found in _CONDITION.finditer(text))
    if full := disk_error_in(text, "Spark's shuffle files (spark.local.dir)"):
        return full
    if re.search("OutOfMemoryError|maxResultSize", text):
        return ParameterError(f"Spark ran out of memory: {message} Raise --memory-limit, or the session's.")
    if "stopped SparkContext" in text:
        return SourceError(STOPPED)
    if _SOURCE.search(condition):
        return SourceError(f"Spark cannot read a source: {message} Check that every worker can read it.")
    if isinstance(error, AnalysisException):
        return QueryError(
            f"Spark cannot run the query: {message} Add a cast, or write that part another way."
        )
    if _DATA.search(condition):
        return DataError(f"{message} Filter such rows out, or cast them to a wider type or with TRY_CAST.")
    return None
