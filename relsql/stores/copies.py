"""Trace a path in a mirror back to its URL. This module imports nothing of relsql, so that any can use it.

A mirror is a temporary folder of copies of a store's objects, each at FOLDER/TREE/KEY. The code that reads
local files reads these too, and names their paths in its messages, where users must see URLs.
"""

import logging
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING
from weakref import WeakValueDictionary

if TYPE_CHECKING:
    from relsql.stores.mirror import Mirror

_FOLDER_PREFIX = "relsql-mirror-"
_NAME = re.compile(rf"{_FOLDER_PREFIX}\w+")
_mirrors: "WeakValueDictionary[str, Mirror]" = WeakValueDictionary()
# By a mirror's name, its folder and the start of its URLs. These outlive the mirror, as a fitted model does.
_origins: dict[str, tuple[str, str]] = {}


def new_folder(mirror: "Mirror", parent: Path) -> Path:
    """Choose a folder in `parent` for a mirror, and trace its paths from now on."""
    folder = parent / f"{_FOLDER_PREFIX}{os.urandom(8).hex()}"
    _mirrors[folder.name], _origins[folder.name] = mirror, (str(folder), mirror.store.prefix)
    logging.getLogger("relsql").addFilter(_show_urls)
    return folder


def mirror_of(path: Path) -> "Mirror | None":
    """The mirror that a path is in, or None for an ordinary local path."""
    name = _NAME.search(str(path))
    return _mirrors.get(name[0]) if name else None


def fetch(paths: Iterable[Path]) -> None:
    """Make these files, which are all local or all in one mirror, ready to be read in full."""
    if (paths := list(paths)) and (mirror := mirror_of(paths[0])):
        mirror.fetch_whole(paths)


def with_urls(text: str) -> str:
    """Replace each path of a copy in some text with the URL of its object."""
    for name in _origins.keys() & _NAME.findall(text):
        folder, prefix = _origins[name]
        text = prefix.join(re.split(rf"{re.escape(folder)}[/\\]\w+[/\\]", text))
    return text


def _show_urls(record: logging.LogRecord) -> bool:
    if record.levelno > logging.DEBUG:  # statements are logged as they were run
        message = record.getMessage()
        if (shown := with_urls(message)) != message:
            record.msg, record.args = shown, ()
    return True
