"""Open a workbook with python-calamine, or say why it cannot be opened.

Calamine reads every common format about ten times faster than openpyxl reads one, and keeps a sheet's cells
in its own memory, from which Python takes a row at a time.
"""

import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

from relsql.errors import SourceError
from relsql.sources.excel import xlsx

_SIGNATURES = (b"PK", b"\xd0\xcf\x11\xe0")  # a zip archive, and the container of .xls and encrypted files
_HEAD_BYTES = 512  # enough to pass the white space before a first tag
_MARKUP = re.compile(rb"[\s\xef\xbb\xbf\xfe\xff]*(<|MIME-Version)")
_ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, ParseError, NotImplementedError)


def is_delimited_text(path: Path) -> bool:
    """Tell whether a supposed workbook is CSV, as many programs' "Excel" exports are. A web page raises."""
    with reading(path), path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    if path.name.startswith("~$"):
        raise SourceError(f"{path} is the lock file of an open workbook. Give the workbook itself.")
    if not head:
        raise SourceError(f"{path} is empty. Save or export it again.")
    if _MARKUP.match(head.replace(b"\0", b"")):
        raise SourceError(
            f"{path} is HTML or XML, and not a workbook. Open it in a spreadsheet, and save it as .xlsx."
        )
    has_control_bytes = re.search(rb"[\x01-\x08\x0e-\x19]|\0\0\0\0", head)
    return not head.startswith(_SIGNATURES) and not has_control_bytes


def list_sheets(path: Path) -> dict[str, bool]:
    """Map the name of each worksheet that has a value to whether it is visible."""
    with reading(path):
        if xlsx.is_xlsx(path):  # which takes a look at each sheet's start, whereas calamine would read it all
            sheets = xlsx.list_sheets(path)
        else:
            with opened(path) as book:
                sheets = {
                    each.name: each.visible == type(each.visible).Visible
                    for each in book.sheets_metadata
                    if each.typ == type(each.typ).WorkSheet and book.get_sheet_by_name(each.name).height
                }
    if not sheets:
        raise SourceError(f"{path} has no sheet with any values. Check that it is the right file.")
    return sheets


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """Yield a calamine workbook, and report what goes wrong in reading it as a `SourceError`."""
    try:
        import python_calamine as calamine
    except ImportError:
        raise SourceError(
            f"Reading the workbook {path} needs relsql's excel extra: pip install 'relsql[excel]'."
        ) from None
    try:
        with reading(path):
            try:
                book = calamine.CalamineWorkbook.from_path(str(path))
            except calamine.PasswordError:
                raise
            except calamine.CalamineError:  # by path the extension decides the format, and it may be wrong
                with path.open("rb") as file:
                    book = calamine.CalamineWorkbook.from_filelike(file)
            try:
                yield book
            finally:
                book.close()
    except calamine.PasswordError:
        raise SourceError(f"{path} is encrypted. Open it, and save a copy without a password.") from None
    except calamine.WorksheetNotFound as error:
        raise SourceError(
            f"{path} no longer has a sheet ({error}). Restore it, or change the query."
        ) from None
    except BaseException as error:
        # A panic of the library's Rust code is no Exception, and its class cannot be imported.
        if isinstance(error, calamine.CalamineError) or type(error).__name__ == "PanicException":
            raise _damaged(path, error) from None
        raise


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Report a workbook's file or archive that cannot be read."""
    try:
        yield
    except OSError as error:
        if not error.strerror:
            raise _damaged(path, error) from None
        raise SourceError(f"Cannot read {path}: {error.strerror}.") from None
    except _ZIP_ERRORS as error:
        raise _damaged(path, error) from None


def _damaged(path: Path, error: BaseException) -> SourceError:
    return SourceError(f"{path} is damaged, or not a workbook ({error}). Save or export it again.")
