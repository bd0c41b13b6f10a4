"""What a user may say about CSV files, where the files leave it open."""

import codecs
from dataclasses import dataclass

from relsql.errors import ParameterError


@dataclass(frozen=True)
class CsvOptions:
    """Settings for every CSV file of a source. What is left unset is detected, file by file."""

    encoding: str | None = None
    """A Python codec name, such as cp1250."""
    delimiter: str | None = None
    """One character, or "tab"."""
    decimal: str | None = None
    """The decimal mark: "." or ","."""
    date_format: str | None = None
    """A strptime format, such as %d/%m/%Y."""
    header_line: int | None = None
    """The line that holds the column names, from 1. 0 if none does."""
    null_values: tuple[str, ...] = ()
    """Values that mean "missing" in every column."""
    text_columns: tuple[str, ...] = ()
    """Columns to keep as text, each as COLUMN or TABLE.COLUMN."""

    def __post_init__(self) -> None:
        for field in ("null_values", "text_columns"):
            values = getattr(self, field)
            object.__setattr__(self, field, (values,) if isinstance(values, str) else tuple(values))
        if self.delimiter in ("tab", "\\t"):
            object.__setattr__(self, "delimiter", "\t")
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise ParameterError(f'--csv-delimiter must be one character or "tab", not {self.delimiter!r}.')
        if self.decimal not in (None, ".", ","):
            raise ParameterError(f'--csv-decimal must be "." or ",", not {self.decimal!r}.')
        if self.date_format is not None and "%" not in self.date_format:
            raise ParameterError(f"--csv-date-format must be like %d/%m/%Y, not {self.date_format!r}.")
        if self.header_line is not None and self.header_line < 0:
            raise ParameterError("--csv-header-line must be a line number from 1, or 0 for no header.")
        if self.encoding is not None:
            _check_encoding(self.encoding)


def _check_encoding(name: str) -> None:
    try:
        codecs.lookup(name)
        "a".encode(name)  # refuses codecs that are not for text, such as base64
    except LookupError:
        raise ParameterError(f"--csv-encoding {name} is unknown. Try utf-8, cp1252 or utf-16.") from None
