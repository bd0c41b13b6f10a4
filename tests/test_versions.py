"""The versions that `make test-oldest` installs are the lower bounds that the package declares."""

import tomllib
from pathlib import Path

from packaging.requirements import Requirement
from packaging.version import Version

ROOT = Path(__file__).parent.parent


def versions(lines, operator):
    """The set of (package, version), where the version is the one after `operator`, or None."""
    found = set()
    for requirement in map(Requirement, lines):
        bounds = [Version(each.version) for each in requirement.specifier if each.operator == operator]
        found.add((requirement.name, max(bounds, default=None)))
    return found


def test_the_oldest_versions_are_the_lower_bounds():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = [line for lines in project["optional-dependencies"].values() for line in lines]
    lines = (ROOT / "tests/oldest-versions.txt").read_text(encoding="utf-8").splitlines()
    pinned = [line for line in lines if not line.startswith("#")]
    assert versions(pinned, "==") == versions([*project["dependencies"], *extras], ">=")
