"""Queries that come from files: a query's own file, and a model's."""

from typing import Any

from relsql.errors import ParameterError, SourceError
from relsql.query.access.guard import SavedText


class SavedQuery(SavedText):
    """A loaded model's query, with the CSV options under which its tables and columns have their names.

    Pickles of loaded models name this class, so it keeps its module and name.
    """

    csv: dict[str, Any] | None = None


def decode(content: bytes, label: str) -> str:
    """Decode a UTF-8 or UTF-16 file. `label` names the file in error messages."""
    from relsql.sources.csv.decode import decode_text  # late, to keep start-up short

    try:
        return decode_text(content, label)
    except SourceError as error:
        raise ParameterError(str(error)) from None
