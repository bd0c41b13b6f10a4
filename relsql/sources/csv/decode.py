"""Decompress a text file and decode it to UTF-8, a block at a time."""

import codecs
import io
import logging
import lzma
import re
import sys
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

from relsql.engines.duckdb.engine import DuckDBEngine
from relsql.errors import SourceError
from relsql.files import is_full_disk
from relsql.sources.staging import EXAMPLE_LENGTH

log = logging.getLogger("relsql")

BLOCK_BYTES = 2**20  # large enough to make Python's cost per block negligible
_HEAD_BYTES = 4096  # enough to see a file's signature, or the zero bytes of UTF-16
_SAMPLE_BYTES = 2**16  # of non-ASCII lines, for charset-normalizer, which reads only a few KB of them
# In UTF-16 each delimiter and digit has a zero byte. Other text has none.
_UTF16_ZERO_SHARE = 1 / 8
# Nearly all of those zeros are on one side of each byte pair, which is not so in a binary file.
_UTF16_ZERO_IMBALANCE = 10
# Western words have at most this many accented letters in a row. Russian or Chinese words have more.
_ACCENT_RUN = 2
# Text counts as Western if its accents outnumber the bytes in longer runs by this factor...
_ACCENTS_PER_RUN_BYTE = 2
# ...and the valid UTF-8 accents by this one. More of those mean a UTF-8 file with a few bad bytes.
_ACCENTS_PER_UTF8_ACCENT = 20
_UTF8_ACCENT = re.compile(rb"[\xc2-\xc5][\x80-\xbf]|\xe2[\x80-\x84][\x80-\xbf]")
# The code pages in which Excel saves CSV files in the largest markets beyond Western Europe.
_SUGGESTED_CODE_PAGES = ["cp1250", "cp1251", "gbk", "cp932"]
_BINARY_SIGNATURES = (
    b"PK\3\4",
    b"\xd0\xcf\x11\xe0",
    b"PAR1\x15",
    b"ARROW1\0",
)  # xlsx, xls, Parquet and Arrow
# The module that opens each kind of compressed file, by its signature. DuckDB reads Zstandard too, but does
# not notice when a file is cut short. A Zstandard file may start with a frame that is to be skipped.
_DECOMPRESSORS = {
    rb"\x1f\x8b": "gzip",
    rb"BZh\d(1AY|\x17rE)": "bz2",
    rb"\xfd7zXZ": "lzma",
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": (
        "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"
    ),
}
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_READ_ERRORS = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError)


@dataclass(frozen=True)
class EncodedFile:
    """The bytes of a text file in an unknown encoding, decompressed as they are read."""

    label: str
    """The file's name in messages."""
    source: Path | bytes
    """The file's path, or its content if that was already read."""
    member: str | None = None
    """The file's name inside `source`, if that is a zip archive."""

    def head(self) -> bytes:
        with self._open() as file:
            return file.read(_HEAD_BYTES)

    def blocks(self) -> Iterator[bytes]:
        with self._open() as file:
            while block := file.read(BLOCK_BYTES):
                yield block

    def is_compressed(self) -> bool:
        with self._open_raw() as file:
            return bool(self.member or _decompressor(file))

    def _open_raw(self) -> Any:
        if isinstance(self.source, Path):
            return self.source.open("rb")
        return io.BufferedReader(io.BytesIO(self.source))

    @contextmanager
    def _open(self) -> Iterator[Any]:
        with ExitStack() as stack:
            file = stack.enter_context(self._open_raw())
            if self.member:
                archive = stack.enter_context(zipfile.ZipFile(file))
                file = stack.enter_context(archive.open(self.member))
            if not (module := _decompressor(file)):
                yield file
                return
            try:
                yield stack.enter_context(module.open(file))
            except getattr(module, "ZstdError", ()) as error:
                raise OSError(str(error)) from error


class Utf8Copies:
    """Gives files as uncompressed UTF-8, through scratch copies that last until `cleanup` is closed."""

    def __init__(self, engine: DuckDBEngine, code_page: str | None, cleanup: ExitStack) -> None:
        self._engine, self._code_page, self._cleanup = engine, code_page, cleanup
        self._has_warned = False

    def of(self, file: EncodedFile) -> Path:
        """Decode a file as `as_utf8` does. Only the first guess of a code page is warned of."""
        return as_utf8(file, self.new_path(), self._code_page, self._warn_once)

    def new_path(self) -> Path:
        path = self._engine.scratch() / self._engine.unique("rows")
        self._cleanup.callback(path.unlink, missing_ok=True)
        return path

    def _warn_once(self, file: EncodedFile) -> None:
        if not self._has_warned:
            _warn_of_western_guess(file)
        self._has_warned = True


def as_utf8(
    file: EncodedFile,
    scratch: Path,
    code_page: str | None,
    on_guess: Callable[[EncodedFile], None] | None = None,
) -> Path:
    """Return the path of the file's text in uncompressed UTF-8: the file itself, or a copy at `scratch`.

    `code_page` is the user's encoding for a file that is not UTF-8 and has no byte-order mark. Without
    one, text that looks Western is read as Windows-1252 with a warning, or else a call of `on_guess`.
    Other text is an error.
    """
    remedy = "Save the file as UTF-8, or name its encoding, as in --csv-encoding "
    with _reporting_read_errors(file):
        detected = _unicode_encoding(file, code_page)
        if detected == "utf-8" and isinstance(file.source, Path) and not file.is_compressed():
            return file.source
        encoding = detected or code_page
        guessed = encoding is None and _looks_western(file)
        # Decoding a file of unknown encoding as UTF-8 fails, and so finds the line to report.
        chosen = encoding or ("cp1252" if guessed else "utf-8-sig")
        with scratch.open("w", encoding="utf-8", newline="") as copy:
            copy.writelines(_decode(file, chosen, lambda: remedy + _likely_code_pages(file)))
        if guessed:
            (on_guess or _warn_of_western_guess)(file)
    return scratch


def decode_text(content: bytes, label: str) -> str:
    """Decode a small Unicode file. A code page is an error, because no option could correct a wrong guess."""
    file = EncodedFile(label, content)
    with _reporting_read_errors(file):
        encoding = _unicode_encoding(file, None) or "utf-8"
        return "".join(_decode(file, encoding, lambda: "Save the file as UTF-8."))


def first_line_words(path: Path) -> frozenset[bytes]:
    """The ASCII words in a file's first line, in any encoding. An unreadable file has none."""
    with suppress(*_READ_ERRORS):
        first_line = re.split(rb"[\r\n]", EncodedFile(str(path), path).head().replace(b"\0", b""))[0]
        return frozenset(re.findall(rb"\w+", first_line.lower()))
    return frozenset()


def _unicode_encoding(file: EncodedFile, code_page: str | None) -> str | None:
    """Name the file's Unicode encoding. Return None for other text, or if `code_page` should decide."""
    head = file.head()
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    if head.startswith(_BINARY_SIGNATURES):
        raise SourceError(
            f"{file.label} is a workbook or another binary file. Save it as CSV, or correct its extension."
        )
    if head.count(0) > _UTF16_ZERO_SHARE * len(head):
        return None if code_page else _unmarked_utf16(head, file.label)
    return "utf-8" if _is_utf8(file) else None


def _unmarked_utf16(head: bytes, label: str) -> str:
    """Tell the byte order of UTF-16 without a byte-order mark, from where its zero bytes stand.

    charset-normalizer is not used here, because it rejects some valid tables of numbers as noise.
    """
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) < _UTF16_ZERO_IMBALANCE * min(even, odd):
        raise SourceError(f"{label} is not text. Save it as CSV, or give its --csv-encoding.")
    return "utf-16-be" if even > odd else "utf-16-le"


def _is_utf8(file: EncodedFile) -> bool:
    try:
        for _ in codecs.iterdecode(file.blocks(), "utf-8"):
            pass
    except UnicodeDecodeError:
        return False
    return True


def _looks_western(file: EncodedFile) -> bool:
    """Tell whether the bytes look like Windows-1252, in which accented letters stand among plain ones.

    charset-normalizer does not make this choice, because it judges by the letter frequencies of prose,
    and gives the wrong code page for most Western tables of names and numbers.
    """
    accents = run_bytes = utf8_accents = 0
    for block in file.blocks():
        if not block.isascii():
            runs = [len(run) for run in re.findall(rb"[\x80-\xff]+", block)]
            accents += sum(run for run in runs if run <= _ACCENT_RUN)
            run_bytes += sum(run for run in runs if run > _ACCENT_RUN)
            utf8_accents += len(_UTF8_ACCENT.findall(block))
    return accents > _ACCENTS_PER_RUN_BYTE * run_bytes and accents > _ACCENTS_PER_UTF8_ACCENT * utf8_accents


def _warn_of_western_guess(file: EncodedFile) -> None:
    """Show how a line was decoded, since Central European text looks Western too and reads wrongly."""
    line = _non_ascii_lines(file).splitlines()[0].decode("cp1252")
    first_accent = next(index for index, character in enumerate(line) if not character.isascii())
    start = max(0, first_accent - EXAMPLE_LENGTH // 2)
    log.warning(
        "%s is not UTF-8, and is read as Windows-1252: %r. Confirm that with --csv-encoding cp1252, "
        "or name another encoding, such as cp1250.",
        file.label,
        line[start : start + EXAMPLE_LENGTH],
    )


def _likely_code_pages(file: EncodedFile) -> str:
    """List code pages for an error message, with charset-normalizer's choice first.

    The choice is only suggested, never applied, because it is often wrong for a short table.
    """
    from charset_normalizer import from_bytes

    # The library judges prose, so it is given the words alone, and told to reject no candidate as noise.
    words = [word for word in re.findall(rb"[\x40-\xff]+", _non_ascii_lines(file)) if not word.isascii()]
    best = from_bytes(b" ".join(words), cp_isolation=_SUGGESTED_CODE_PAGES, threshold=1.0).best()
    likeliest = best.encoding if best else "cp1252"
    others = [name for name in ("cp1252", *_SUGGESTED_CODE_PAGES) if name != likeliest]
    return f"{likeliest} (or {', '.join(others)})."


def _non_ascii_lines(file: EncodedFile) -> bytes:
    """Collect the file's first lines that are not ASCII, since only they tell code pages apart."""
    sample = bytearray()
    for block in file.blocks():
        for line in block.splitlines(keepends=True):
            if not line.isascii():
                sample += line
            if len(sample) >= _SAMPLE_BYTES:
                return bytes(sample)
    return bytes(sample)


def _decode(file: EncodedFile, encoding: str, remedy: Callable[[], str]) -> Iterator[str]:
    """Yield the file's text block by block. An invalid byte is an error with its line and `remedy()`."""
    line = 1
    try:
        for text in codecs.iterdecode(file.blocks(), encoding):
            line += text.count("\n")
            yield text
    except UnicodeError as error:
        if isinstance(error, UnicodeDecodeError):
            line += error.object[: error.start].count(b"\n")
        name = encoding.removesuffix("-sig")
        raise SourceError(f"{file.label}, line {line}, is not {name} text. {remedy()}") from None


@contextmanager
def _reporting_read_errors(file: EncodedFile) -> Iterator[None]:
    try:
        yield
    except _READ_ERRORS as error:
        if is_full_disk(error):
            raise
        reason = getattr(error, "strerror", None) or f"{error}. It may be damaged: export it again"
        raise SourceError(f"Cannot read {file.label}: {reason}.") from error


def _decompressor(file: Any) -> Any:
    """Return the module that opens a compressed stream, or None if the file is not one."""
    head = file.peek(8)  # the longest signature, bzip2's, has 7 bytes
    return next(
        (import_module(name) for magic, name in _DECOMPRESSORS.items() if re.match(magic, head)), None
    )
