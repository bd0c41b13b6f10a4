"""What `help()` shows is true: examples run, and the public API documents every parameter."""

import doctest
import importlib
import inspect
import re
from pathlib import Path

import pytest

import relsql
from relsql.api.distances import Histogram
from relsql.api.evaluation import Evaluation
from relsql.api.explain import Plan
from relsql.report import write_report

ROOT = Path(__file__).parents[1]
MODULES_WITH_EXAMPLES = sorted(
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in (ROOT / "relsql").rglob("*.py")
    if ">>> " in path.read_text(encoding="utf-8")
)


@pytest.mark.parametrize("name", MODULES_WITH_EXAMPLES)
def test_the_examples_in_docstrings_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    try:
        module = importlib.import_module(name)
    except ModuleNotFoundError as error:
        if error.name != "pyspark":
            raise
        pytest.skip("needs pyspark")
    found = doctest.DocTestFinder().find(module)
    assert any(each.examples for each in found)
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    public = {each.__doc__ for each in PUBLIC.values()}  # a test below runs these, without the module's names
    assert sum(runner.run(each).failed for each in found if each.docstring not in public) == 0


def public_objects():
    """The package, its functions and classes, the classes that those return, and their public members."""
    objects = {"relsql": relsql, "write_report": write_report}
    for cls in [*(getattr(relsql, name) for name in relsql.__all__), Histogram, Evaluation, Plan]:
        objects[cls.__name__] = cls
        for name in [name for base in cls.__mro__ if "relsql" in base.__module__ for name in vars(base)]:
            member = getattr(cls, name, None)
            if not name.startswith("_") and (inspect.isroutine(member) or isinstance(member, property)):
                objects[f"{cls.__name__}.{name}"] = member
    return objects


PUBLIC = public_objects()


def documented_names(docstring, *sections):
    """The names that have an entry with a description in these numpydoc sections."""
    parts = re.split(r"^(\w+)\n-+\n", inspect.cleandoc(docstring), flags=re.MULTILINE)
    bodies = dict(zip(parts[1::2], parts[2::2], strict=True))
    text = "".join(bodies.get(section, "") for section in sections)
    entries = re.findall(r"^\**(\w+(?:, \w+)*)(?: : .*)?\n +\S", text, flags=re.MULTILINE)
    return {name for entry in entries for name in entry.split(", ")}


def undocumented_parameters(function):
    parameters = {name for name in inspect.signature(function).parameters if not name.startswith("_")}
    return parameters - {"self"} - documented_names(function.__doc__, "Parameters", "Attributes")


@pytest.mark.parametrize("name", PUBLIC)
def test_everything_public_has_an_example_that_stands_alone(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__ or "", {}, name, None, 0)
    results = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS).run(example)
    assert results.attempted > 0
    assert results.failed == 0


@pytest.mark.parametrize(
    "name", [name for name, each in PUBLIC.items() if callable(each) and not name.endswith("Error")]
)
def test_every_public_parameter_is_documented(name):
    assert undocumented_parameters(PUBLIC[name]) == set()


def test_a_parameter_that_is_only_mentioned_is_not_documented():
    def draw(n, seed, size):
        """Draw rows with a seed.

        Parameters
        ----------
        n : int
            The size.
        size : int
        """

    assert undocumented_parameters(draw) == {"seed", "size"}


def test_the_fitted_attributes_are_those_documented():
    model = relsql.KMeans(2).fit([[0], [1], [2], [3]])
    fitted = {name for name in vars(model) if name.endswith("_")}
    assert fitted == documented_names(relsql.KMeans.__doc__, "Attributes")
