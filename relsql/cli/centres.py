"""Parse the centres that the command line gives, as a list of numbers or in a file."""

from typing import Any

import relsql
from relsql.files import Location, read_file, shown


def from_text(text: str) -> list[float]:
    """Parse the value of --center, which is numbers with commas between them."""
    try:
        return [float(value) for value in text.split(",")]
    except ValueError:
        raise relsql.ParameterError(
            f"--center takes numbers with commas between them, not {text!r}."
        ) from None


def from_file(path: Location, csv: "relsql.CsvOptions | None" = None) -> Any:
    """Read a file of centres: a saved model as a `KMeans`, or a CSV file as its columns by name."""
    from relsql.api.centres_file import CentresFile  # late, because it imports DuckDB

    try:
        content = read_file(path)
    except OSError as error:
        raise relsql.ParameterError(
            f"Cannot read {shown(path)}: {error.strerror}. Give a model, or a CSV of centres."
        ) from None
    # In any Unicode encoding, only these bytes can precede the brace that opens a model.
    start = content.lstrip(b"\xef\xbb\xbf\xfe\xff\0 \t\r\n")
    if str(path).lower().endswith(".json") or start.startswith(b"{"):
        return relsql.KMeans.load(path)
    return CentresFile(content, shown(path), csv or relsql.CsvOptions())
