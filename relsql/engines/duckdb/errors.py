"""Translate DuckDB's exceptions into relsql's errors.

DuckDB reports many causes only in the wording of a message, which may change between versions. This module
reads that wording, so that the engines and the query layer can test an error's type and fields instead.
"""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import combinations
from pathlib import Path

import duckdb

from relsql.engines.base import BindCause, BindError
from relsql.engines.shared import logged
from relsql.errors import DataError, DiskFullError, Error, ParameterError, QueryError, SourceError
from relsql.files import disk_error_in

_LONGEST_MESSAGE = 400  # characters: DuckDB may quote a whole value or expression, which would bury the cure
_APPENDIX = re.compile(r"\n\s*(?:LINE \d+:|Candidate functions|Possible (?:solution|fix))")
_DAMAGE = re.compile(r"parquet|thrift|TProtocol|magic bytes|snappy|zstd|gzip|corrupt|checksum", re.I)
# A failure to commit quotes the message as JSON, where the quotes around the path have backslashes.
_WRITE_FAILURE = re.compile(
    r'(?:Could not|Cannot|Failed to) [a-z ]+ \\?"(?P<path>.+?)\\?": (?P<reason>[\w ]+)'
)
_BIND_CAUSES = {
    "volatile": BindCause.VOLATILE,
    "aggregates": BindCause.AGGREGATE,
    "window func": BindCause.WINDOW,
    "UNNEST": BindCause.UNNEST,
    "different collation": BindCause.COLLATION,
    "must appear in the GROUP BY": BindCause.UNGROUPED,
}


@contextmanager
def statement(sql: str) -> Iterator[None]:
    """Wrap the running of `sql`: log it with its time, and raise DuckDB's exceptions as relsql's errors."""
    with logged(sql):
        try:
            yield
        except (duckdb.Error, RuntimeError) as error:
            if str(error) == "Query interrupted":
                raise KeyboardInterrupt from None
            if translated := _translate(error):
                raise translated from error
            raise


def brief(error: BaseException) -> str:
    """DuckDB's message as one line, without its category, its candidate functions or the generated SQL.

    >>> brief(duckdb.BinderException("Binder Error: WHERE clause cannot contain aggregates!"))
    'WHERE clause cannot contain aggregates.'
    """
    text = _APPENDIX.split(_plain_text(error))[0]
    text = re.sub(r"^[A-Za-z ]+ Error: ", "", text)
    text = re.sub(
        r" when casting from source column \S+| You might need to add explicit type casts\.", "", text
    )
    text = " ".join(text.split())
    full_stop = "" if text[-1:] in ".?" else "."
    if len(text) > _LONGEST_MESSAGE:
        text = text[:_LONGEST_MESSAGE] + "..."
    return text.rstrip("!:") + full_stop


def bind_error(error: Exception) -> BindError:
    """The error for a statement that DuckDB could not bind, with the cause and names read from its message.

    >>> bind_error(duckdb.BinderException('Referenced column "b" not found! Candidate bindings: "a"')).names
    frozenset({'b'})
    """
    message = brief(error)
    complaint = re.split(r" Candidate \w+:| Did you mean ", message)[0]
    # DuckDB does not escape a quote inside a name, so the text between any two quotes may be a name.
    quotes = [match.start() for match in re.finditer('"', complaint)]
    names = [complaint[start + 1 : end] for start, end in combinations(quotes, 2)]
    wording = re.sub('".*"', "", complaint)  # a user's column may be called "aggregates"
    cause = next((cause for words, cause in _BIND_CAUSES.items() if words in wording), None)
    return BindError(message, cause, names)


def disk_error(error: BaseException) -> DiskFullError | None:
    """The error for a file that DuckDB had no room to write, or None if it failed for another reason."""
    found = _WRITE_FAILURE.search(str(error))
    return disk_error_in(found["reason"], found["path"]) if found else None


def is_out_of_spill_room(error: BaseException | None) -> bool:
    """Whether DuckDB reached its limit on spilled data, which by default is nearly all of the free disk."""
    return isinstance(error, duckdb.OutOfMemoryException) and "max_temp_directory_size" in str(error)


def why_not_attached(path: Path, reason: str) -> str:
    """The message for a database file that ATTACH refused, given DuckDB's own message as `reason`."""
    if "file handle conflict" in reason or "already attached" in reason:
        return f"{path} is already open in this process. Pass that connection instead of the path."
    if re.search(r"\block\b|used by another process", reason):
        return f"{path} is locked by a program that has it open for writing. Close that, or use a copy."
    if "version" in reason:
        return f"{path} is not in a format that DuckDB {duckdb.__version__} reads. Try upgrading duckdb."
    return f"{path} is damaged: {reason} Restore it from a copy."


def _plain_text(error: BaseException) -> str:
    """DuckDB's message, taken out of its JSON object if the connection has the setting `errors_as_json`."""
    with suppress(ValueError, KeyError, TypeError):
        return json.loads(re.sub(r"^[A-Za-z ]+ Error: ", "", str(error)))["exception_message"]
    return str(error)


def _translate(error: Exception) -> Error | None:
    """The relsql error for a DuckDB exception, or None for an internal failure that no user can cure."""
    message = brief(error)
    if full := disk_error(error):
        return full
    if re.search(r"extension '?(httpfs|azure)", message):
        return QueryError(
            "DuckDB's readers cannot open a URL here. "
            "Write FROM 'URL' with no function, or give --table NAME=URL."
        )
    if "logarithm of zero" in message:  # DuckDB 1.5 raises where later versions give -inf
        return DataError("The query takes a logarithm of zero, which is −inf. For ln(x), try ln(1 + x).")
    if isinstance(error, duckdb.OutOfMemoryException):
        cure = "Raise --memory-limit, lower --threads, or give --temp-dir a disk with more room."
        return ParameterError(f"DuckDB ran out of memory: {message} {cure}")
    if isinstance(error, duckdb.InterruptException):  # not Ctrl-C, which Python raises in the waiting thread
        if "execution time" in message:
            return SourceError(
                "A statement ran past the connection's max_execution_time. Raise that setting."
            )
        return SourceError("The connection's interrupt() stopped a statement. Run the call again.")
    if isinstance(error, duckdb.ConnectionException):
        return SourceError(f"The DuckDB connection cannot be used: {message} Open it again.")
    if isinstance(error, duckdb.TransactionException):
        return SourceError(f"The connection's transaction cannot be used: {message}")
    if isinstance(error, duckdb.BinderException | duckdb.CatalogException | duckdb.ParserException):
        return bind_error(error)
    if isinstance(error, duckdb.ConversionException | duckdb.OutOfRangeException):
        return DataError(f"{message} Filter such rows out, or use TRY_CAST or TRY(...) to make them NULL.")
    if isinstance(error, duckdb.IOException | duckdb.PermissionException | duckdb.SerializationException):
        return SourceError(message)
    if isinstance(error, duckdb.InternalException | duckdb.FatalException | RuntimeError):
        return None
    if _DAMAGE.search(message) or type(error) is duckdb.Error:
        return SourceError(f"A source file is damaged: {message} Export it again.")
    return DataError(message) if isinstance(error, duckdb.InvalidInputException) else QueryError(message)
