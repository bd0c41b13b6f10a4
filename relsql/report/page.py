"""Compute the report's tables and charts, and fill the HTML template with them."""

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
from relsql.api.outliers.inputs import OutlyingInputs, outlying_inputs
from relsql.errors import Error, ParameterError
from relsql.files import atomic_output
from relsql.model import lopsided
from relsql.model.model import Model, by_column
from relsql.report import contrasts, examples, projection, sample, words

# A wide model shows only the inputs that most set its clusters apart, so that the page stays readable.
_MOST_INPUTS_OF_CENTRES = 40  # each is a row of the table of centres
_MOST_INPUTS_OF_EXAMPLES = 12  # each is a column of the tables of example rows
_MOST_ELEMENTS_OF_CENTRES, _MOST_ELEMENTS_OF_EXAMPLES = 8, 4  # of one array, whose elements have no names


def write_report(model: KMeans, join: Join, path: str | os.PathLike[str], *, random_state: Any = 0) -> None:
    """Write one HTML page that describes a fitted model's clusters on a join.

    The page shows each cluster's size, centre, and typical and outlying rows, with a chart of the rows and
    the plan of the join. It loads nothing from the network. Its charts need matplotlib, which relsql's
    `report` extra installs.

    Parameters
    ----------
    model : KMeans
        A model that has been fitted or loaded.
    join : Join
        The rows to describe. They need not be the rows that the model was fitted on, but the query must
        select the model's columns. For a large join, the figures are estimated from a sample.
    path : str or path-like
        The file to write, or its URL. An existing file is replaced, unless it is one of the join's sources.
    random_state : int, numpy random generator or None, default 0
        The seed for the sample, the plotted rows and any search for outliers. None picks a new seed.

    Examples
    --------
    >>> from pathlib import Path
    >>> import pyarrow as pa
    >>> import relsql
    >>> from relsql.report import write_report
    >>> tables = {
    ...     "customers": pa.table({"id": [1, 2], "age": [25, 60]}),
    ...     "orders": pa.table({"id": [1, 1, 2, 2], "total": [10, 12, 90, 95]}),
    ... }
    >>> with relsql.Join(tables, "SELECT age, total FROM orders JOIN customers USING (id)") as join:
    ...     model = relsql.KMeans(2).fit(join)
    ...     write_report(model, join, "report.html")
    >>> "2 clusters of 4 rows" in Path("report.html").read_text(encoding="utf-8")
    True
    """
    if not isinstance(model, KMeans) or not isinstance(join, Join):
        raise ParameterError("write_report takes a fitted relsql.KMeans, then a relsql.Join, then a path.")
    _require_matplotlib()
    fitted, seed = model._fitted(), checks.seed(random_state)
    join = join._reading_as(fitted.csv)
    with atomic_output(path, join._engine.catalog.files()) as partial, join._one_state():
        evaluation = model.evaluate(join, random_state=seed)
        farthest = outlying_inputs(join, fitted, examples.OUTLIERS_SOUGHT, seed)
        page = _template().render(
            model=fitted,
            evaluation=evaluation,
            plan=join.explain(),
            weight=model.weight,
            per=model.per,
            trim=model.trim,
            feature_weights=model.feature_weights or {},
            seed=seed,
            **_parts(fitted, evaluation, farthest, np.random.default_rng(seed)),
        )
        partial.write_text(page, encoding="utf-8", errors="replace")


def _parts(
    model: Model, evaluation: Evaluation, farthest: OutlyingInputs, rng: np.random.Generator
) -> dict[str, Any]:
    """Compute the template's tables and charts from the evaluated rows and the farthest ones."""
    from relsql.report import charts  # imports matplotlib, which is optional

    assert evaluation._sample
    k, total = len(model.centers), evaluation.sizes.sum()
    rows = sample.labelled(model, evaluation._sample)
    comparisons = contrasts.compare_inputs(rows)
    in_examples = contrasts.most_telling(comparisons, _MOST_INPUTS_OF_EXAMPLES, _MOST_ELEMENTS_OF_EXAMPLES)
    view, outlying = projection.project(rows, rng), examples.outlying(rows, farthest)
    search = farthest.search and farthest.search.assurance(np.array([each.distance for each in outlying]))
    return {
        "k": k,
        "colours": charts.colours(k),
        "shares": evaluation.sizes / total,
        "sampled": bool(evaluation.inertia_stderr or evaluation.sizes_stderr.any()),
        "traits": [contrasts.traits(comparisons, cluster) for cluster in range(k)],
        "comparisons": contrasts.most_telling(
            comparisons, _MOST_INPUTS_OF_CENTRES, _MOST_ELEMENTS_OF_CENTRES
        ),
        "columns": sorted(each.position for each in in_examples),
        "typical": examples.typical(rows),
        "outlying": outlying,
        "id_names": list(farthest.ids),
        "search": search,
        "advice": lopsided.advice(model, evaluation.sizes),
        "column_count": len(by_column(model.inputs)),
        "logged": list(dict.fromkeys(each.column for each in model.inputs if each.log)),
        "axes": view.axes,
        "sizes_chart": charts.sizes(evaluation.sizes / total, evaluation.sizes_stderr / total),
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
    source = files("relsql.report").joinpath("page.html").read_text(encoding="utf-8")
    return environment.from_string(source)
