"""A glob: a path with wildcards, whose matching files are the parts of one table."""

import glob
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path

from relsql.sources.folders.file_names import table_name
from relsql.sources.folders.file_set import Values
from relsql.sources.folders.partitions import folder_value
from relsql.sources.stamps import FileStamp

_WILDCARD = re.compile(r"[*?]|\[.+\]")


def is_glob(path: Path) -> bool:
    """Tell whether a path has a wildcard. What exists stands for itself, whatever is in its name."""
    return bool(_WILDCARD.search(str(path))) and bool(_WILDCARD.search(str(path.relative_to(root_of(path)))))


def root_of(pattern: Path) -> Path:
    """The longest start of a glob that exists, and so holds no wildcard."""
    starts = (pattern, *pattern.parents)
    return next(filter(os.path.lexists, starts), starts[-1])


def matching_files(pattern: Path) -> list[Path]:
    """The files that a glob matches now, in order. One that a linked folder shows again is listed once."""
    root = root_of(pattern)
    names = glob.glob(str(pattern.relative_to(root)), root_dir=root, recursive=True, include_hidden=True)
    files = [root / name for name in sorted(set(names)) if not os.path.isdir(root / name)]
    # Of the ways to one folder, the best is one without links, and then the shortest.
    real = {folder: os.path.realpath(folder) for folder in dict.fromkeys(file.parent for file in files)}
    ways = sorted(real, key=lambda folder: (real[folder] != os.path.abspath(folder), len(folder.parts)))
    best = {real[folder]: folder for folder in reversed(ways)}
    return [file for file in files if best[real[file.parent]] == file.parent]


def is_hidden(file: Path, pattern: Path, root: Path) -> bool:
    """Tell whether a wildcard took in a name that starts with _ or a dot, as unfinished work does."""
    if any(each[0] in "._" for each in pattern.relative_to(root).parts):
        return False
    *folders, name = file.relative_to(root).parts
    return name[0] in "._" or any(each[0] in "._" and "=" not in each for each in folders)


def partition_values(file: Path, root: Path) -> Values:
    """The values of the `column=value` folders below a glob's root, and of those in which the root ends."""
    above = reversed(list(takewhile(folder_value, reversed(root.parts))))
    folders = [*above, *file.parent.relative_to(root).parts]
    return {column: value for folder in folders for column, value in folder_value(folder).items()}


def glob_name(pattern: Path) -> str:
    """Name a glob's table by what its files' names start with, or else by the folder above them.

    >>> [glob_name(Path(each)) for each in ("a/sales_*.csv", "a/sales/year=*/part-*.csv", "a/*/sales.csv")]
    ['sales', 'sales', 'sales']
    """
    *folders, last = pattern.absolute().parts
    for name in (table_name(last), *reversed(folders)):
        start = _WILDCARD.split(name)[0].rstrip("-_. ")
        if start and "=" not in name and not re.fullmatch(r"part([-_.]?\d+)?|\.\w+|/", start):
            return start
    return "data"


@dataclass(frozen=True)
class GlobStamp:
    """A `Stamp` of the files that a glob matches."""

    pattern: Path
    files: tuple[FileStamp, ...]

    @classmethod
    def of(cls, pattern: Path) -> "GlobStamp":
        root = root_of(pattern)
        files = [file for file in matching_files(pattern) if not is_hidden(file, pattern, root)]
        return cls(pattern, tuple(map(FileStamp.of, files)))

    def is_current(self) -> bool:
        return all(file.settled for file in self.files) and self == GlobStamp.of(self.pattern)

    def check(self, among: Sequence[Path] | None = None) -> None:
        for file in self.files:
            file.check(among)
