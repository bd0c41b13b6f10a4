"""Find the farthest rows with the columns that the user asked for, and warn of what they may leave out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from relsql import limits
from relsql.api import checks
from relsql.api.features.columns import features_for
from relsql.api.join import Join
from relsql.api.predict import caveats
from relsql.api.predict.labelling import output_names
from relsql.api.predict.rows import coded_inputs, labelled_once
from relsql.model.model import Model
from relsql.sumprod import sql
from relsql.sumprod.statistics import aggregates

RESULTS = ("cluster", "distance")


@dataclass(frozen=True)
class OutlierRequest:
    """The arguments of `KMeans.outliers`. With `as_text`, values come as the engine prints them."""

    n: int = 10
    keep: Sequence[str] = ()
    force: bool = False
    seed: int = 0
    as_text: bool = False


class Outliers(dict[str, np.ndarray]):
    """The rows that are farthest from their centres, farthest first, as an array for each column.

    Attributes
    ----------
    exact : bool
        True if every row of the join was read, and False if the join was searched.
    numbers : list of str
        The names of the columns that hold numbers or times.
    """

    def __init__(self, columns: Mapping[str, np.ndarray], exact: bool, numbers: Sequence[str]) -> None:
        super().__init__(columns)
        self.exact, self.numbers = exact, list(numbers)


def find(join: Join, model: Model, request: OutlierRequest) -> Outliers:
    """Return the `request.n` rows of the join that are farthest from the model's centres."""
    n = checks.whole("n", request.n, 1, limits.DRAWS)
    with join._session() as session:
        values = [each.value for each in features_for(session, model)]
        kept = [each for each in session.parsed.expressions(request.keep) if each not in session.features]
        shown = {f"v{position}": each for position, each in enumerate([*kept, *session.features])}
        terms = {key: each.raw for key, each in shown.items()}
        planned = session.plan([*values, *terms.values()], limits.PREDICT_ROWS)
        size, tree = aggregates.count(planned), planned.tree
        caveats.warn_of_inputs(planned, model, values, size)
        ids = {f"id{host}": planned.row_id(host) for node in tree.top_down for host in tree.hosts(node)}
        inputs = coded_inputs(model, values)
        rows = planned.joined(list(session.parsed.query.tables), inputs | terms | ids)
        with labelled_once(session.workspace, model, rows, size, list(inputs), [*terms, *ids]) as (
            reader,
            labelled,
        ):
            cast = "CAST({} AS TEXT)" if request.as_text else "{}"
            items = {key: cast.format(key) for key in terms} | {name: name for name in RESULTS}
            top = sql.select(items, f"{sql.nested(labelled)} AS l", filters=["cluster IS NOT NULL"])
            columns = reader.arrays(f"{top}\nORDER BY distance DESC, {sql.ascending(ids)} LIMIT {n}")
    names = output_names(terms, RESULTS)
    numbers = [names[key] for key, each in shown.items() if each.kind == "number"]
    plain = {
        names[key]: each if np.ma.is_masked(each) else np.ma.getdata(each) for key, each in columns.items()
    }
    return Outliers(plain, True, [*numbers, *RESULTS])
