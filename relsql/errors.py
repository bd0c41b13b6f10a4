"""What bad input raises. Every message names the cause and the cure."""

from collections.abc import Iterable
from difflib import get_close_matches


class Error(Exception):
    """Bad usage or input. The command line prints the message and exits with status 2."""


class SourceError(Error):
    """A source that is missing, damaged, locked or ambiguous."""


class QueryError(Error):
    """A query that is invalid or cannot be factorised."""


class DataError(Error):
    """Rows that cannot be clustered, or no rows at all."""


class ModelError(Error):
    """A model that is damaged, too new, not yet fitted, or does not match the data."""


class ParameterError(Error, ValueError):
    """An option outside its range."""


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that points from a mistyped name to the nearest known one, or lists them."""
    by_lower = {candidate.lower(): candidate for candidate in known}
    if nearest := get_close_matches(name.lower(), by_lower, n=1, cutoff=0.5):
        return f'Did you mean "{by_lower[nearest[0]]}"?'
    names = sorted(by_lower.values())
    return (
        f"Choose from: {', '.join(names[:12])}{', ...' * (len(names) > 12)}." if names else "There is none."
    )
