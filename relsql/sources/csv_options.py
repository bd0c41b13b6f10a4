"""The user's settings for reading CSV files, which settle what cannot be detected from the files."""

import codecs
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

from relsql.errors import ParameterError
from relsql.names import fold, matching


@dataclass(frozen=True)
class CsvOptions:
    """How to read the CSV files of a source, given as `Join(..., csv=CsvOptions(...))`.

    The settings apply to every CSV file of the source. What is left unset is detected, file by file.

    Parameters
    ----------
    encoding : str, optional
        The Python codec name, such as "cp1250", of files that are not UTF-8 and have no byte-order mark.
    delimiter : str, optional
        The character between values, or "tab".
    decimal : {".", ","}, optional
        The decimal mark of columns whose own values do not show it, as when all are like 1.234.
    date_format : str, optional
        A `strptime` format, such as "%d/%m/%Y". Columns whose values fit the format are read as dates.
    header_line : int, optional
        The line that holds the column names, counted from 1. With 0 the file has no header, and the
        columns are called column0, column1, and so on.
    null_values : str or sequence of str, default ()
        Values that are read as NULL in every column.
    text_columns : str or sequence of str, default ()
        Columns to keep as text whatever their values look like, each as COLUMN or TABLE.COLUMN.

    Examples
    --------
    In this file 1.250 is one thousand two hundred and fifty, and -999 marks a missing price.

    >>> import pathlib, tempfile
    >>> import relsql
    >>> options = relsql.CsvOptions(decimal=",", null_values=["-999"])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = pathlib.Path(folder, "sales.csv").write_text("id;price\\n1;1.250\\n2;-999\\n3;750\\n")
    ...     with relsql.Join(folder, "SELECT price FROM sales", csv=options) as join:
    ...         join.sum("price")
    2000.0
    """

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_format: str | None = None
    header_line: int | None = None
    null_values: tuple[str, ...] = ()
    text_columns: tuple[str, ...] = ()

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


class RememberedName(str):
    """A name in `text_columns` that comes from a model. Other data need not have such a column."""


def given_fields(options: CsvOptions) -> dict[str, Any]:
    """Return the options that are set, as JSON values, for a model to remember."""
    values = {field.name: getattr(options, field.name) for field in fields(options)}
    return {
        name: [str(each) for each in value] if isinstance(value, tuple) else value
        for name, value in values.items()
        if value not in (None, ())
    }


def with_remembered(options: CsvOptions | None, remembered: Mapping[str, Any] | None) -> CsvOptions:
    """Fill in the options that are not set from `remembered`, which is a model's `given_fields`."""
    options = options or CsvOptions()
    given = given_fields(options)
    added = {name: value for name, value in (remembered or {}).items() if name not in given}
    if "text_columns" in added:
        added["text_columns"] = tuple(map(RememberedName, added["text_columns"]))
    return replace(options, **added)


def kept_as_text(table: str, columns: Iterable[str], requested: Iterable[str]) -> set[str]:
    """Return those of a table's columns that `requested` names, each as COLUMN or TABLE.COLUMN."""
    spellings = {column: (column, f"{table}.{column}") for column in columns}
    known = [spelling for pair in spellings.values() for spelling in pair]
    meant = {spelling for each in requested for spelling in matching(each, known)}
    return {column for column, pair in spellings.items() if meant.intersection(pair)}


def for_table(options: CsvOptions, name: str) -> CsvOptions:
    """The options for a file that the user calls `name`, so that NAME.COLUMN keeps its column as text."""
    prefix = f"{fold(name)}."
    own = [each[len(prefix) :] for each in options.text_columns if fold(each).startswith(prefix)]
    return replace(options, text_columns=(*options.text_columns, *own))


def _check_encoding(name: str) -> None:
    try:
        codecs.lookup(name)
        "a".encode(name)  # refuses codecs that are not for text, such as base64
    except LookupError:
        raise ParameterError(f"--csv-encoding {name} is unknown. Try utf-8, cp1252 or utf-16.") from None
