"""Gather the page's parts, and write it."""

import os
from importlib import import_module
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np

from relsql.api import checks
from relsql.api.evaluation import Evaluation
from relsql.api.join import Join
from relsql.api.kmeans import KMeans
from relsql.errors import Error, ParameterError
from relsql.files import atomic_output
from relsql.model.model import Model
from relsql.report import contrasts, examples, projection, sample, words

_PROFILES, _COLUMNS = 40, 12  # the inputs shown at every centre, and for each example row


def write_report(model: KMeans, join: Join, path: str | os.PathLike[str], *, random_state: Any = 0) -> None:
    """Write one offline HTML page about a fitted model and this join. Needs the `report` extra."""
    if not isinstance(model, KMeans) or not isinstance(join, Join):
        raise ParameterError("write_report takes a fitted relsql.KMeans, then a relsql.Join, then a path.")
    _require_matplotlib()
    fitted, seed = model._fitted(), checks.seed(random_state)
    with atomic_output(path, join._engine.catalog.files()) as partial:
        found = model.evaluate(join, random_state=seed)
        page = _template().render(
            model=fitted,
            found=found,
            plan=join.explain(),
            weight=model.weight,
            per=model.per,
            seed=seed,
            **_parts(fitted, found, np.random.default_rng(seed)),
        )
        partial.write_text(page, encoding="utf-8", errors="replace")


def _parts(model: Model, found: Evaluation, rng: np.random.Generator) -> dict[str, Any]:
    from relsql.report import charts

    assert found._sample
    rows, k, total = sample.labelled(model, found._sample), len(model.centers), found.sizes.sum()
    profiles, view = contrasts.profiles(model, rows), projection.project(model, rows, rng)
    return {
        "k": k,
        "colours": charts.colours(k),
        "shares": found.sizes / total,
        "sampled": bool(found.inertia_stderr or found.sizes_stderr.any()),
        "traits": [contrasts.traits(profiles, cluster) for cluster in range(k)],
        "profiles": profiles[:_PROFILES],
        "columns": sorted(profile.place for profile in profiles[:_COLUMNS]),
        "typical": examples.typical(model, rows),
        "outlying": examples.outlying(model, rows),
        "axes": view.axes,
        "sizes_chart": charts.sizes(found.sizes / total, found.sizes_stderr / total),
        "projection_chart": charts.projection(view) if view.axes else None,
        "curve_chart": charts.curve(model.scores, k) if len(model.scores) > 1 else None,
    }


def _require_matplotlib() -> None:
    try:
        import_module("matplotlib")
    except ImportError:
        raise Error(
            "The report's charts need matplotlib. Install relsql's report extra, or: pip install matplotlib"
        ) from None


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters.update(amount=words.amount, percent=words.percent)
    return environment.from_string(files("relsql.report").joinpath("page.html").read_text(encoding="utf-8"))
