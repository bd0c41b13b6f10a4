"""The exceptions that bad input raises. Every message names the cause and the cure."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches

from relsql.locations import without_passwords
from relsql.stores.copies import with_urls

_LEAST_SIMILARITY = 0.5  # below difflib's usual 0.6, so that a typo in a short name still finds a match
_MOST_NAMES_LISTED = 12  # keeps a message to a line or two


class Error(Exception):
    """The base class of the errors that bad usage or input raises.

    The command line prints the message and exits with status 2.

    Examples
    --------
    >>> import relsql
    >>> try:
    ...     relsql.Join("missing.duckdb")
    ... except relsql.Error as error:
    ...     print(type(error).__name__)
    SourceError
    """

    def __init__(self, *args: object) -> None:
        super().__init__(
            *(without_passwords(with_urls(each)) if isinstance(each, str) else each for each in args)
        )


class SourceError(Error):
    """The source of the tables is missing, damaged, locked or ambiguous.

    Examples
    --------
    >>> import relsql
    >>> relsql.Join("missing.duckdb")
    Traceback (most recent call last):
    relsql.errors.SourceError: ...missing.duckdb...
    """


class SourceChanged(SourceError):
    """A file was changed while it was being read, so its tables may not agree. Reading it again may work."""

    def __init__(self, location: object) -> None:
        super().__init__(f"{location} was changed while it was being read. Try again, or use a copy.")


class QueryError(Error):
    """The query is invalid, or cannot be factorised.

    Examples
    --------
    >>> import duckdb, relsql
    >>> relsql.Join(duckdb.connect(), "DROP TABLE orders")
    Traceback (most recent call last):
    relsql.errors.QueryError: ...one SELECT...
    """


class DataError(Error):
    """The join has no rows, or has rows that cannot be clustered.

    Examples
    --------
    >>> import duckdb, relsql
    >>> relsql.KMeans(2).fit(relsql.Join(duckdb.connect(), "SELECT x FROM range(0) t(x)"))
    Traceback (most recent call last):
    relsql.errors.DataError: ...
    """


class ModelError(Error):
    """The model is damaged, too new or not yet fitted, or does not match the data.

    Examples
    --------
    >>> import relsql
    >>> relsql.KMeans().predict([[1.0]])
    Traceback (most recent call last):
    relsql.errors.ModelError: This KMeans is not fitted yet. Call fit, or KMeans.load.
    """


class MismatchError(ModelError, ValueError):
    """Rows in memory do not fit the model. It is a `ValueError` too, as scikit-learn expects."""


class ParameterError(Error, ValueError):
    """An argument or option has a value that is not allowed. This is also a `ValueError`.

    Examples
    --------
    >>> import relsql
    >>> relsql.KMeans().set_params(clusters=3)
    Traceback (most recent call last):
    relsql.errors.ParameterError: KMeans has no parameter "clusters". Did you mean "n_clusters"?
    """


class DiskFullError(Error, OSError):
    """A file could not be written for lack of room. The input is not at fault, so the exit status is 1.

    Callers catch it as an `OSError` or a `relsql.Error`. `filename` is the path, and `strerror` the reason.
    """

    cure = "Free some room there, or give --temp-dir a folder on another disk."

    def __str__(self) -> str:
        return f"Cannot write {self.filename}: {self.strerror}. {self.cure}"


def suggestion(name: str, known: Iterable[str]) -> str:
    """Write a sentence that offers the known name nearest to a mistyped one, or else lists them all."""
    by_lower = {candidate.lower(): candidate for candidate in known}
    if nearest := get_close_matches(name.lower(), by_lower, n=1, cutoff=_LEAST_SIMILARITY):
        return f'Did you mean "{by_lower[nearest[0]]}"?'
    if not by_lower:
        return "There is none."
    return f"Choose from: {short_list(sorted(by_lower.values()))}."


def short_list(names: Sequence[str]) -> str:
    """Join names with commas for a message, ending in "..." if there are too many to show."""
    listed = ", ".join(names[:_MOST_NAMES_LISTED])
    return f"{listed}, ..." if len(names) > _MOST_NAMES_LISTED else listed
