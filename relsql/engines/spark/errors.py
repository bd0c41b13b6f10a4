"""Spark's failures, in relsql's terms."""

import logging
import re
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from py4j.protocol import Py4JError, Py4JJavaError
from pyspark.errors import AnalysisException, PySparkException

from relsql.errors import DataError, Error, ParameterError, QueryError, SourceError

log = logging.getLogger("relsql.sql")

FAILURES = (PySparkException, Py4JError)
_CONDITION = re.compile(r"\[([A-Z_]+)[A-Z_.]*\] (.*)")
_DATA = re.compile("CAST_|OVERFLOW|OUT_OF_RANGE|OUT_OF_BOUNDS|DIVIDE_BY_ZERO|INVALID_(INDEX|FORMAT|PARAM)")
_SOURCE = re.compile("FAILED_READ_FILE|PARQUET|CANNOT_READ|PATH_NOT_FOUND|CANNOT_MERGE|UNABLE_TO_INFER")


@contextmanager
def statement(sql: str) -> Iterator[None]:
    """Log a statement with its time, and raise its failure in relsql's terms."""
    start = time.perf_counter()
    try:
        with unlogged():
            yield
    except FAILURES as error:
        if translated := _translate(error):
            raise translated from error
        raise
    finally:
        log.debug("-- %.1f ms\n%s;", 1000 * (time.perf_counter() - start), sql)


@contextmanager
def unlogged() -> Iterator[None]:
    """pyspark prints each error with its stack, as JSON, before raising it."""
    from pyspark.logger import PySparkLogger

    loggers = [PySparkLogger.getLogger(f"{kind}QueryContextLogger") for kind in ("SQL", "DataFrame")]
    before = [logger.disabled for logger in loggers]
    for logger in loggers:
        logger.disabled = True
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "PySpark does not yet fully support pandas")  # we use Arrow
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
    return text[:400].rstrip(".;: ") + "."


def _translate(error: Exception) -> Error | None:
    """None for a failure that is not the user's to cure."""
    text, message = str(error), brief(error)
    condition = " ".join(found[1] for found in _CONDITION.finditer(text))
    if re.search("OutOfMemoryError|maxResultSize", text):
        return ParameterError(f"Spark ran out of memory: {message} Raise --memory-limit, or the session's.")
    if "stopped SparkContext" in text:
        return SourceError("The Spark session has been stopped. Start a new one.")
    if _SOURCE.search(condition):
        return SourceError(f"Spark cannot read a source: {message} Check that every worker can read it.")
    if isinstance(error, AnalysisException):
        return QueryError(
            f"Spark cannot run the query: {message} Add a cast, or write that part another way."
        )
    if _DATA.search(condition):
        return DataError(f"{message} Filter such rows out, or cast them to a wider type or with TRY_CAST.")
    return None
