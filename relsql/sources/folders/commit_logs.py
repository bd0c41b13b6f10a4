"""Read the logs in which Spark's streams and Databricks record which files of a plain folder count."""

import json
import re
from collections.abc import Iterable
from pathlib import Path
from urllib.parse import unquote

from relsql.sources.folders.file_set import unreadable
from relsql.stores.copies import fetch

STREAM_LOG = "_spark_metadata"


def committed_names(folder: Path) -> set[str]:
    """The names of the files that a stream committed. Other files are left over from failed tasks.

    The names are unique, and unlike the log's absolute paths they stay right when the folder is moved.
    """
    names = set()
    try:
        batches = [
            path for path in (folder / STREAM_LOG).iterdir() if re.fullmatch(r"\d+(\.compact)?", path.name)
        ]
        # A compacted batch repeats all the files that earlier batches added and that still count.
        first = max((int(path.stem) for path in batches if path.suffix), default=0)
        fetch(batches := [batch for batch in batches if int(batch.stem) >= first])
        for batch in batches:
            _version, *lines = batch.read_bytes().splitlines()
            names |= {unquote(json.loads(line)["path"].rpartition("/")[2]) for line in lines}
    except (OSError, ValueError, KeyError) as error:
        raise unreadable(folder, "a Spark streaming", error) from error
    return names


def replaced_names(folder: Path, names: Iterable[str]) -> set[str]:
    """The files that an overwrite on Databricks replaced, and left for a vacuum. `names` lists the folder."""
    replaced = set()
    fetch(commits := [folder / name for name in names if re.fullmatch(r"_committed_\d+", name)])
    try:
        for commit in commits:
            replaced |= set(json.loads(commit.read_bytes() or "{}").get("removed", ()))
    except (OSError, ValueError, AttributeError) as error:
        raise unreadable(folder, "a Databricks", error) from error
    return replaced
