"""Generate the query that labels rows with their nearest centre, and with the distance to it.

A text input arrives as its code, so no text is compared for each centre: a join looks up the code's costs.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from relsql.model.model import Model
from relsql.model.ranking import category_costs
from relsql.model.scoring import terms
from relsql.model.scoring.dialects import finite
from relsql.model.vectors import Vectors, needs_vectors
from relsql.sumprod import sql

_FENCE = ("CROSS JOIN (SELECT 1 AS one) AS fence",)
"""A join that changes no row. Without it, DuckDB 2.0 copies a subquery's expressions into every place that
reads them, and computes those inside a CASE again for each branch."""


def labelled(
    model: Model,
    rows: str,
    inputs: Sequence[str],
    carried: Sequence[str],
    *,
    distributed: bool,
    second: bool = False,
) -> str:
    """Return a DuckDB query that gives the rows of the query `rows` a `cluster` and a `distance`.

    `inputs` has SQL over `rows` for each of the model's inputs: a double, or a code as `category_costs` has
    them. The `carried` columns are passed through. With `second`, the column `runner_up` gives the distance
    to the second nearest centre. `distributed` is the engine's, and is true for Spark, which needs no fence.
    """
    tests, fence = [finite(value) for value in inputs], () if distributed else _FENCE
    values = {f"value{i}": value for i, value in enumerate(terms.filled(model, inputs, tests))}
    rows = _select(carried, values | {"complete": terms.complete(model, tests)}, rows)
    if any(each.log for each in model.inputs):
        logs = dict(zip(values, terms.logged(model, list(values)), strict=True))
        rows = _select([*carried, "complete"], logs, rows, fence)
    if needs_vectors(model):
        vectors, root = Vectors.of(model), "{}"
        rows, joins = _with_vector(model, vectors, rows, carried, fence), []
        lengths = [f"list_distance(vector, {_list(model, centre)})" for centre in vectors.centres]
    else:
        joins = [_cost_join(position, costs) for position, costs in category_costs(model).items()]
        lengths, root = _squared_distances(model), "sqrt({})"
    distances = {f"to{cluster}": length for cluster, length in enumerate(lengths)}
    rows = _select([*carried, "complete"], distances, rows, joins or fence)
    best = f"CASE WHEN complete THEN {terms.least(list(distances))} END"
    rows = _select(["r.*"], {"best": best}, rows, fence)
    rows = _select(["r.*"], {"cluster": terms.first_least(list(distances), "best")}, rows, fence)
    results = {"distance": root.format("best")}
    if second:
        others = [f"CASE WHEN cluster <> {i} THEN {name} END" for i, name in enumerate(distances)]
        results["runner_up"] = root.format(terms.least(others))
    return _select([*carried, "cluster"], results, rows, fence)


def _squared_distances(model: Model) -> list[str]:
    """Return SQL for a row's squared distance to each centre."""
    spans, totals = list(model.spans()), []
    for cluster, centre in enumerate(model.logged_centers):
        parts = []
        for position, (each, span) in enumerate(spans):
            if math.isinf(std := model.std[span.start]):
                continue
            if each.categories:
                parts.append(f"t{position}.cost{cluster}")
            else:
                parts.append(terms.squared_gap(f"value{position}", sql.number(centre[span.start]), std))
        totals.append(sql.total(parts))
    return totals


def _with_vector(
    model: Model, vectors: Vectors, rows: str, carried: Sequence[str], fence: Sequence[str]
) -> str:
    """Replace the rows' values by their `vector`. It holds no NULL, which `list_distance` would refuse."""
    scaled = {}
    for position, (each, span) in enumerate(model.spans()):
        for axis in range(span.start, span.stop):
            value = f"value{position}"
            if each.categories:
                value = f"CAST({value} = {axis - span.start} AS DOUBLE)"
            if origin := vectors.origin[axis]:
                value = f"({value} - {sql.number(origin)})"
            if (std := model.std[axis]) < math.inf:
                scaled[f"z{axis}"] = value if std == 1 else f"{value} / {sql.number(std)}"
    passed = [*carried, "complete"]
    if model.distance != "cosine":
        items = ", ".join(f"coalesce({value}, 0e0)" for value in scaled.values())
        return _select(passed, {"vector": f"[{items}]"}, rows, fence)
    # Dividing by the largest coordinate first keeps the squares from overflowing or vanishing.
    largest = terms.least([f"abs({name})" for name in scaled], "greatest")
    rows = _select(["r.*"], {"largest": largest}, _select(passed, scaled, rows, fence), fence)
    shrunk = {f"y{i}": f"{name} / nullif(largest, 0e0)" for i, name in enumerate(scaled)}
    rows = _select([*passed, "largest"], shrunk, rows, fence)
    length = f"sqrt({sql.total([f'{name} * {name}' for name in shrunk])})"
    rows = _select(["r.*"], {"length": length}, rows, fence)
    directed, otherwise = finite("length"), np.zeros(len(shrunk))
    if vectors.for_zeros is not None:
        directed, otherwise = f"({directed} OR largest = 0)", vectors.for_zeros[np.isfinite(model.std)]
    pairs = zip(shrunk, map(sql.number, otherwise), strict=True)
    items = ", ".join(f"coalesce({name} / length, {other})" for name, other in pairs)
    return _select(carried, {"complete": f"r.complete AND {directed}", "vector": f"[{items}]"}, rows, fence)


def _list(model: Model, vector: np.ndarray) -> str:
    """Write a vector as a list, without the coordinates of weight 0."""
    return f"[{', '.join(map(sql.number, vector[np.isfinite(model.std)]))}]"


def _cost_join(position: int, costs: np.ndarray) -> str:
    """Return the JOIN that gives a row the cost of one text input for each centre."""
    columns = ["code", *(f"cost{cluster}" for cluster in range(costs.shape[1]))]
    rows = [[str(code), *map(sql.number, row)] for code, row in enumerate(costs)]
    return f"LEFT JOIN {sql.values(columns, rows, f't{position}')} ON t{position}.code = r.value{position}"


def _select(passed: Sequence[str], new: Mapping[str, str], rows: str, joins: Sequence[str] = ()) -> str:
    """Select the columns `passed` and the expressions `new` from the query `rows`, which is called r."""
    return sql.select([*passed, *sql.named(new)], f"{sql.nested(rows)} AS r", joins)
