"""Recognise a lake table, and its format, by the names of the files in its folder."""

import os
import re
from pathlib import Path

DELTA_LOG = "_delta_log"
_METADATA_NAME = re.compile(r"(?:v(\d+)|(\d{5,7})-.*|[^.].*?)(\.gz)?\.metadata\.json(\.gz)?")


def is_delta(folder: Path) -> bool:
    return os.path.isdir(folder / DELTA_LOG)


def _is_iceberg(folder: Path) -> bool:
    return bool(iceberg_metadata_versions(folder))


def iceberg_metadata_versions(table: Path) -> dict[Path, int]:
    """The version number of each of an Iceberg table's metadata files, or 0 if its name has none."""
    folder = table / "metadata"
    names = os.listdir(folder) if os.path.isdir(folder) and os.access(folder, os.R_OK) else []
    matches = filter(None, map(_METADATA_NAME.fullmatch, names))
    return {folder / match[0]: int(match[1] or match[2] or 0) for match in matches}


def refused_format(folder: Path) -> str | None:
    """The name of a folder's table format, if that keeps outdated rows in a way that relsql cannot read."""
    if os.path.isdir(folder / ".hoodie"):
        return "Hudi"
    if os.path.isfile(folder / "schema" / "schema-0") and os.path.isdir(folder / "snapshot"):
        return "Paimon"
    return None


def is_lake_table(folder: Path) -> bool:
    return is_delta(folder) or _is_iceberg(folder) or bool(refused_format(folder))


def enclosing_lake_table(folder: Path) -> Path | None:
    """The lake table of which `folder` is a partition or the data folder, if there is one."""
    folder = Path(os.path.realpath(folder))
    if is_lake_table(folder):
        return None
    while "=" in folder.name or (folder.name == "data" and _is_iceberg(folder.parent)):
        folder = folder.parent
        if is_lake_table(folder):
            return folder
    return None
