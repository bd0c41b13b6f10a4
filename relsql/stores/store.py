"""List, read and write the objects of any file system that fsspec knows."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from relsql.errors import Error, SourceChanged, SourceError

CONCURRENT_REQUESTS = 16  # enough to hide the latency of object storage, and to fill a fast link
# The fields in which file systems give what changes when a file is replaced, the surest first.
_VERSION_FIELDS = (
    "ETag",
    "etag",
    "generation",
    "mtime",
    "Last-Modified",
    "last_modified",
    "modify",
    "created",
)
IS_FOLDER = "it is a folder. Name a file."
_LONGEST_REASON = 200  # characters: a server may answer with a whole page
# A password reaches up to the last @, since it may hold any character.
_URL = re.compile(r"(?P<scheme>[^:]+)://(?P<user>[^/:]*(:.*)?@)?(?P<root>/*)(?P<key>.*)", re.S)
_WEB_QUERY = re.compile(r"(https?://[^/]*/[^?]*)(\?.*)", re.I | re.S)


@dataclass(frozen=True)
class Object:
    """One version of a file in a store."""

    key: str
    size: int
    version: str


@dataclass(frozen=True)
class Url:
    """A URL in parts, of which `user` and `query` may hold secrets."""

    scheme: str
    user: str
    root: str
    """The slash before an absolute path, as in file:///data."""
    key: str
    """The host or bucket, and then the path, with no slash at its end."""
    query: str

    @classmethod
    def parse(cls, url: str) -> "Url":
        """Split a URL. Only on the web does ? start a query: elsewhere it is a wildcard.

        >>> Url.parse("https://me:secret@example.com/a.csv?signature=1")
        Url(scheme='https', user='me:secret@', root='', key='example.com/a.csv', query='?signature=1')
        """
        url, query = web.groups() if (web := _WEB_QUERY.fullmatch(url)) else (url, "")
        if not (parts := _URL.fullmatch(url)) or re.search(r"::\w+://", url):
            raise SourceError(
                "relsql does not follow URLs that are chained with ::. Give the file's own URL."
            )
        scheme = parts["scheme"].lower()
        scheme = "s3" if scheme in ("s3a", "s3n") else scheme  # Hadoop's names for it
        return cls(scheme, parts["user"] or "", parts["root"], parts["key"].rstrip("/"), query)

    @property
    def prefix(self) -> str:
        return f"{self.scheme}://{self.root}"

    @property
    def is_web(self) -> bool:
        """Whether this is a web address, which can be neither listed nor written."""
        return self.scheme in ("http", "https")

    def with_secrets(self, key: str) -> str:
        """The full URL of a key in the same store, which only its library may see."""
        return f"{self.scheme}://{self.user}{self.root}{key}{self.query}"

    def __str__(self) -> str:
        """The URL without its secrets."""
        return self.prefix + self.key


class AccessDenied(SourceError):
    """The store knows the user, and does not allow this."""


class Store:
    """The file system behind a URL. Each failure is raised as a `SourceError` that holds no secret."""

    def __init__(self, url: Url, filesystem: Any) -> None:
        self.url, self.prefix, self._fs = url, url.prefix, filesystem
        self.has_failed = False
        """Whether the latest request failed for another reason than a lack of rights."""
        # The other file systems, such as FTP, have one connection that threads cannot share.
        self.threads = CONCURRENT_REQUESTS if filesystem.async_impl else 1

    def object_at(self, key: str) -> Object | None:
        """The object that has exactly this key, if there is one."""
        with self._reporting("read", key):
            self._fs.invalidate_cache()
            try:
                info = self._fs.info(self._path(key))
            except FileNotFoundError as error:
                if error.__cause__ and getattr(error.__cause__, "status", None) != 404:
                    raise error.__cause__ from None  # over HTTP, fsspec reports any failure so
                return None
            return self._object(key, info) if info["type"] != "directory" else None

    def children(self, folder: str) -> tuple[list[Object], list[str]]:
        """The objects directly in a folder, and the keys of its subfolders."""
        if self.url.is_web:
            return [], []
        with self._reporting("list", folder), suppress(FileNotFoundError, NotADirectoryError):
            self._fs.invalidate_cache()
            infos = self._by_key(folder, self._fs.ls(self._path(folder), detail=True))
            folders = [key for key, info in infos.items() if info["type"] == "directory"]
            return [self._object(key, infos[key]) for key in infos.keys() - folders], folders
        return [], []

    def below(self, folder: str, enough: int | None = None) -> list[Object]:
        """The objects at any depth in a folder. The listing may stop once it has `enough` of them."""
        if self.url.is_web:
            return []
        with self._reporting("list", folder):
            self._fs.invalidate_cache()
            infos = self._by_key(folder, self._fs.find(self._path(folder), detail=True).values())
            return [self._object(key, info) for key, info in infos.items()]

    def read(self, wanted: Object, start: int, end: int) -> bytes:
        """Fetch some of an object's bytes, or all of them from a server that cannot send a part."""
        with self._reporting("read", wanted.key):
            try:
                data = self._read(wanted, start, end)
            except FileNotFoundError:
                raise SourceChanged(self.prefix + wanted.key) from None
        if len(data) not in (end - start, wanted.size):
            raise SourceChanged(self.prefix + wanted.key)
        return data

    def obstacle(self, key: str) -> str | None:
        """Say why an object cannot be written, or raise the store's refusal, if that is already plain."""
        with self._reporting("write", key):
            return IS_FOLDER if self._fs.isdir(self._path(key)) else None

    def write(self, file: Path, key: str) -> None:
        """Upload a file, whole or not at all."""
        folder, slash, _ = key.rpartition("/")
        partial = self._path(f"{folder}{slash}.relsql-{os.urandom(6).hex()}")
        with self._reporting("write", key):
            try:
                self._fs.put_file(str(file), partial)
                self._fs.mv(partial, self._path(key))
            except BaseException:
                with suppress(Exception):
                    self._fs.rm_file(partial)
                raise

    def _read(self, wanted: Object, start: int, end: int) -> bytes:
        return self._fs.cat_file(self._path(wanted.key), start=start, end=end)

    def _path(self, key: str) -> str:
        return self._fs._strip_protocol(self.url.with_secrets(key))

    def _by_key(self, folder: str, infos: Any) -> dict[str, Any]:
        start = self._path(folder).strip("/") + "/"
        names = {info["name"].strip("/"): info for info in infos}
        return {f"{folder}/{name[len(start) :]}": names[name] for name in names if name.startswith(start)}

    def _object(self, key: str, info: dict[str, Any]) -> Object:
        if info["size"] is None:
            raise SourceError(f"The server does not give the size of {self.prefix}{key}. Download it first.")
        version = next((info[field] for field in _VERSION_FIELDS if info.get(field)), "")
        return Object(
            key, info["size"], str(version.timestamp() if isinstance(version, datetime) else version)
        )

    @contextmanager
    def _reporting(self, verb: str, key: str) -> Iterator[None]:
        try:
            yield
            self.has_failed = False
        except Error:
            raise
        except Exception as error:  # the libraries' errors have no common base class
            self.has_failed = not self._is_denial(error)
            kind = SourceError if self.has_failed else AccessDenied
            # The library's error is not chained, since a traceback would show its text as it is.
            raise kind(f"Cannot {verb} {self.prefix}{key}: {self._explain(error)}") from None

    def _is_denial(self, error: Exception) -> bool:
        return isinstance(error, PermissionError) or getattr(error, "status", None) in (401, 403)

    def _explain(self, error: Exception) -> str:
        return explain(error, self.url)


def explain(error: BaseException, url: Url) -> str:
    """Give the cause of a library's error, without the URL's secrets, and a cure."""
    reason = re.sub(r"(?<=://)[^/\s]*@|\?[^\s'\"]+", "", str(error))
    for secret in filter(None, (url.user.rstrip("@").split(":", 1)[-1], url.query)):
        reason = reason.replace(secret, "***").replace(unquote(secret), "***")
    reason = " ".join(reason.split())[:_LONGEST_REASON].rstrip(".") or type(error).__name__
    return f"{reason}. Check the URL, the credentials and the network."
