"""Imports run one way."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "relsql"
ANYWHERE = {
    "errors",
    "files",
    "limits",
    "locations",
    "logarithm",
    "names",
    "points",
    "rounding",
    "spreadsheets",
    "stores",
}
MAY_IMPORT = {
    "stores": set(),
    "engines": set(),
    "clustering": set(),
    "sources": {"engines", "query"},
    "query": {"engines"},
    "sumprod": {"engines", "query"},
    "model": {"sumprod"},
    "api": {"sources", "query", "sumprod", "clustering", "model"},
    "report": {"api", "model", "clustering"},
    "cli": {"api", "model", "report"},
}


@pytest.mark.parametrize("layer", sorted(path.parent.name for path in PACKAGE.glob("*/__init__.py")))
def test_a_layer_imports_only_those_below(layer):
    imported = set()
    for path in (PACKAGE / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("relsql"):
                imported |= {f"{node.module}.{alias.name}".split(".")[1] for alias in node.names}
    assert imported - {layer} <= MAY_IMPORT[layer] | ANYWHERE
