"""Generate the query that labels rows with their nearest centre, and with the distance to it.

A text input arrives as its code, so no text is compared for each centre: a join looks up the code's costs.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from relsql.model import scoring
from relsql.model.model import Model
from relsql.model.ranking import category_costs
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
    tests, fence = [scoring.finite(value) for value in inputs], () if distributed else _FENCE
    values = {f"value{i}": value for i, value in enumerate(scoring.filled(model, inputs, tests))}
    rows = _select(carried, values | {"complete": scoring.complete(model, tests)}, rows)
    joins = [_cost_join(position, costs) for position, costs in category_costs(model).items()]
    distances = {f"to{cluster}": _distance(model, cluster) for cluster in range(len(model.centers))}
    rows = _select([*carried, "complete"], distances, rows, joins or fence)
    best = f"CASE WHEN complete THEN {scoring.least(list(distances))} END"
    rows = _select(["r.*"], {"best": best}, rows, fence)
    rows = _select(["r.*"], {"cluster": scoring.first_least(list(distances), "best")}, rows, fence)
    results = {"distance": "sqrt(best)"}
    if second:
        others = [f"CASE WHEN cluster <> {i} THEN {name} END" for i, name in enumerate(distances)]
        results["runner_up"] = f"sqrt({scoring.least(others)})"
    return _select([*carried, "cluster"], results, rows, fence)


def _distance(model: Model, cluster: int) -> str:
    """Return SQL for a row's squared distance to one centre."""
    terms = []
    for position, (each, span) in enumerate(model.spans()):
        if each.categories:
            terms.append(f"t{position}.cost{cluster}")
        else:
            centre = sql.number(model.centers[cluster, span.start])
            terms.append(scoring.squared_gap(f"value{position}", centre, model.std[span.start]))
    return sql.total(terms)


def _cost_join(position: int, costs: np.ndarray) -> str:
    """Return the JOIN that gives a row the cost of one text input for each centre."""
    columns = ["code", *(f"cost{cluster}" for cluster in range(costs.shape[1]))]
    rows = [[str(code), *map(sql.number, row)] for code, row in enumerate(costs)]
    return f"LEFT JOIN {sql.values(columns, rows, f't{position}')} ON t{position}.code = r.value{position}"


def _select(passed: Sequence[str], new: Mapping[str, str], rows: str, joins: Sequence[str] = ()) -> str:
    """Select the columns `passed` and the expressions `new` from the query `rows`, which is called r."""
    return sql.select([*passed, *sql.named(new)], f"{sql.nested(rows)} AS r", joins)
