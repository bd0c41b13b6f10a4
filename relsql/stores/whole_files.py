"""Read a model from a URL, and write an output to one."""

import errno
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from relsql.errors import SourceError
from relsql.locations import is_postgres
from relsql.stores.opening import open_store
from relsql.stores.store import IS_FOLDER, Url


def download(location: str) -> bytes:
    """All the bytes of the object at a URL."""
    url = Url.parse(location)
    if is_postgres(location):
        raise SourceError(
            f"{url} is a database, where a file was expected. A command's MODEL comes before its SOURCE."
        )
    store = open_store(url)
    if not (found := store.object_at(url.key)):
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT))
    return store.read(found, 0, found.size) if found.size else b""


def obstacle(location: str, protected: Iterable[str]) -> str | None:
    """Say why a URL must not be written, and what to do instead. Return None if it may be."""
    url = Url.parse(location)
    if url.is_web or is_postgres(location):
        return f"relsql does not write to {url.scheme}:// URLs. Give a path, or an s3:// URL."
    for source in (str(Url.parse(each)) for each in protected):
        if str(url) == source:
            return "it is one of the inputs, which are never changed. Choose another name."
        if str(url).startswith(f"{source}/"):
            return f"it would become part of the table {source}. Choose another folder."
    return IS_FOLDER if location.endswith("/") else open_store(url).obstacle(url.key)


@contextmanager
def uploading(location: str, temp_dir: Path | None) -> Iterator[Path]:
    """Yield a temporary path to write to. That file is uploaded only if the block succeeds."""
    url = Url.parse(location)
    with TemporaryDirectory(prefix="relsql-", dir=temp_dir) as folder:
        yield (file := Path(folder, "output"))
        open_store(url).write(file, url.key)
