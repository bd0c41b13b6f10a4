"""From a file as it was saved (compressed, in any encoding) to plain UTF-8, a block at a time."""

import bz2
import codecs
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from relsql.errors import SourceError

_BLOCK = 2**20
_DECOMPRESSORS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, rb"BZh\d1AY": bz2.open, b"\xfd7zXZ": lzma.open}
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError)


class SavedFile:
    def __init__(self, path: Path, member: str | None) -> None:
        self.path = path
        self.member = member
        self.label = f"{member} in {path}" if member else str(path)

    def as_utf8(self, spare: Path, fallback: str | None) -> Path:
        """The file itself if it is plain UTF-8, or else `spare`, filled with such a copy."""
        try:
            encoding = self._encoding(fallback)
            if encoding == "utf-8" and not self.member and not self._is_compressed():
                return self.path
            with spare.open("w", encoding="utf-8", newline="") as copy:
                copy.writelines(self._decoded(encoding))
        except _DAMAGE as error:
            reason = getattr(error, "strerror", None) or f"{error}. It may be damaged: export it again"
            raise SourceError(f"Cannot read {self.label}: {reason}.") from error
        return spare

    def _encoding(self, fallback: str | None) -> str:
        with self._open() as file:
            head = file.read(4096)
        if marked := next((name for mark, name in _BYTE_ORDER_MARKS.items() if head.startswith(mark)), None):
            return marked
        if head.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0", b"PAR1\x15")):
            raise SourceError(f"{self.label} is a workbook or another binary file. Save it as CSV.")
        if 8 * head.count(0) > len(head):
            return fallback or self._unmarked_utf16(head)
        if self._is_utf8():
            return "utf-8"
        return fallback or self._code_page()

    def _unmarked_utf16(self, head: bytes) -> str:
        even, odd = head[0::2].count(0), head[1::2].count(0)
        if max(even, odd) < 10 * min(even, odd):
            raise SourceError(f"{self.label} is not text. Save it as CSV, or give its --csv-encoding.")
        return "utf-16-be" if even > odd else "utf-16-le"

    def _is_utf8(self) -> bool:
        try:
            for _ in codecs.iterdecode(self._blocks(), "utf-8"):
                pass
        except UnicodeDecodeError:
            return False
        return True

    def _code_page(self) -> str:
        """Windows-1252 if the bytes look like Western text, where accents stand among plain letters."""
        lone = dense = utf8 = 0
        for block in self._blocks():
            if not block.isascii():
                runs = [len(run) for run in re.findall(rb"[\x80-\xff]+", block)]
                lone += sum(run for run in runs if run <= 2)
                dense += sum(run for run in runs if run > 2)
                utf8 += len(re.findall(rb"[\xc2-\xc5][\x80-\xbf]|\xe2[\x80-\x84][\x80-\xbf]", block))
        # Otherwise reading it as UTF-8 fails, with the line to look at.
        return "cp1252" if lone > 2 * dense and lone > 20 * utf8 else "utf-8-sig"

    def _decoded(self, encoding: str) -> Iterator[str]:
        line = 1
        try:
            for text in codecs.iterdecode(self._blocks(), encoding):
                line += text.count("\n")
                yield text
        except UnicodeError as error:
            if isinstance(error, UnicodeDecodeError):
                line += error.object[: error.start].count(b"\n")
            raise SourceError(
                f"{self.label}, line {line}, is not {encoding.removesuffix('-sig')} text. Save the file as "
                "UTF-8, or name its encoding, as in --csv-encoding cp1252 (or cp1251, gbk, cp932)."
            ) from None

    def _blocks(self) -> Iterator[bytes]:
        with self._open() as file:
            yield from iter(lambda: file.read(_BLOCK), b"")

    def _is_compressed(self) -> bool:
        with self.path.open("rb") as file:
            return _decompressor(file) is not None

    @contextmanager
    def _open(self) -> Iterator[Any]:
        with ExitStack() as stack:
            file: Any = stack.enter_context(self.path.open("rb"))
            if self.member:
                file = stack.enter_context(stack.enter_context(zipfile.ZipFile(file)).open(self.member))
            decompress = _decompressor(file)
            yield stack.enter_context(decompress(file)) if decompress else file


def _decompressor(file: Any) -> Any:
    head = file.peek(8)
    return next((opener for magic, opener in _DECOMPRESSORS.items() if re.match(magic, head)), None)
