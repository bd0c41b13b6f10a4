"""The manual's examples run as they are written, and print what their pages say."""

import os
import re
import subprocess
import sys
from pathlib import Path

import duckdb
import numpy as np
import pytest

ROOT = Path(__file__).parents[1]
# A page's commands run with this interpreter and this checkout, whatever else is on the PATH.
SHELL_PRELUDE = 'python() { "$PYTHON" "$@"; }; relsql() { python -m relsql "$@"; }\n'


def blocks(page):
    """The fenced blocks of a page in order, each as (language, text)."""
    return re.findall(r"^```(\w*)\n(.*?)^```", (ROOT / page).read_text(), re.DOTALL | re.MULTILINE)


def promised_by(program):
    """The lines that a Python example says it prints, in the comments after its `print` calls."""
    return re.findall(r"^\s*print\(.*\)  # (.*)$", program, re.MULTILINE)


def paste(language, text, folder):
    """Run a block in its own process and return what it printed. Calls of pip and make are skipped."""
    if language == "python":
        # Under `python -c`, DuckDB 1.5 would print progress bars among the example's output.
        (folder / "example.py").write_text(text)
        command = [sys.executable, "example.py"]
    else:
        command = ["sh", "-ec", SHELL_PRELUDE + re.sub(r"(?m)^(pip|make) .*$", "", text)]
    environment = os.environ | {"PYTHON": sys.executable, "PYTHONPATH": str(ROOT), "COLUMNS": "120"}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, f"{text}\n{done.stderr}"
    if language == "python":
        assert done.stdout.splitlines() == promised_by(text)
    return done.stderr + done.stdout


def first_table(text):
    """The first table of numbers in a command's output, as {heading: column}."""
    headings, body = re.search(r"(.*)\n─+\n((?: *\d+  .*\n)+)", text).groups()
    rows = [re.findall(r"[\d.]+", line.replace(",", "")) for line in body.splitlines()]
    return dict(zip(headings.split(), np.array(rows, dtype=float).T, strict=True))


@pytest.mark.parametrize("page", ["docs/python.md", "docs/etl.md", "docs/algorithm.md", "docs/segments.md"])
def test_examples_run_and_print_what_they_say(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    program = "\n".join(re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL))
    exec(compile(program, page, "exec"), {})
    assert promised_by(program)
    assert capsys.readouterr().out.splitlines() == promised_by(program)


def test_the_readme_runs_as_pasted(tmp_path):
    printed = "".join(paste(language, text, tmp_path) for language, text in blocks("README.md"))
    assert "990,000 join rows" in printed
    with duckdb.connect() as connection:
        labelled = connection.read_parquet(str(tmp_path / "labelled.parquet"))
        groups = labelled.aggregate("count(*), count(DISTINCT id % 3)", "cluster").fetchall()
    assert groups == [(330, 1)] * 3


@pytest.mark.slow
def test_the_tutorial_runs_and_prints_what_it_quotes(tmp_path):
    """A `text` block quotes the command before it, exactly unless it is a table of estimates."""
    for language, text in blocks("docs/tutorial.md"):
        if language != "text":
            printed = paste(language, text, tmp_path)
        elif "───" in text:
            assert_estimates_agree(first_table(text), first_table(printed))
        else:
            assert text in printed
    assert "dep_delay" in (tmp_path / "report.html").read_text()


def assert_estimates_agree(quoted, found):
    """Compare two tables loosely, since another version of DuckDB may draw other rows."""
    assert list(found) == list(quoted)
    # Standard errors are noisy, and the two scores jump between local optima of nearly equal cost.
    for heading in quoted.keys() - {"±", "inertia_stderr", "silhouette", "davies_bouldin"}:
        assert found[heading] == pytest.approx(quoted[heading], abs=0.05 * quoted[heading].max()), heading


def test_links_lead_somewhere():
    for page in [*ROOT.glob("*.md"), *(ROOT / "docs").glob("*.md")]:
        for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name}: {target}"
