"""Read the small files that the command line's options name, with the same code that reads CSV sources."""

from relsql.errors import ParameterError, SourceError
from relsql.sources.csv.decode import decode_text
from relsql.sources.csv.layout import Layout
from relsql.sources.csv.small_file import read_small_csv


def decode(content: bytes, label: str) -> str:
    """Decode a UTF-8 or UTF-16 file. `label` names the file in error messages."""
    try:
        return decode_text(content, label)
    except SourceError as error:
        raise ParameterError(str(error)) from None


def parse_csv(text: str, label: str) -> tuple[Layout, dict[int, list[str]]]:
    """Return the delimiter and header of CSV text, and the cells of each row by its line number."""
    try:
        return read_small_csv(text, label)
    except SourceError as error:
        raise ParameterError(str(error)) from None
