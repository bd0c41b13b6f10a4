"""The farthest rows as the model reads them, for the report."""

from dataclasses import dataclass

import numpy as np

from relsql.api.join import Join
from relsql.api.outliers.farthest import Finder, Search
from relsql.model.model import Model
from relsql.names import pair_names

_MOST_READ = 5_000_000  # join rows, which take about as long to label as the rest of a report takes
_MOST_IDS = 4  # more would push the features off the page


@dataclass(frozen=True)
class OutlyingInputs:
    """The farthest rows, farthest first."""

    inputs: list[np.ndarray]
    """A column for each of the model's inputs: doubles, or the codes of its categories."""
    ids: dict[str, list[str | None]]
    """The first of the query's columns that the model does not read, as text."""
    clusters: np.ndarray
    distances: np.ndarray
    search: Search | None
    """None if every row was read."""


def outlying_inputs(join: Join, model: Model, n: int, seed: int) -> OutlyingInputs:
    """Find the `n` farthest rows as `find` does, but with less effort and no warnings."""
    with join._session() as session:
        columns = list(dict.fromkeys(each.column for each in model.inputs))
        read = pair_names(columns, [each.name for each in session.features]).values()
        others = [each for each in session.features if each.name not in read][:_MOST_IDS]
        ids = {f"v{position}": each for position, each in enumerate(others)}
        finder = Finder(session, model, {key: each.raw for key, each in ids.items()}, _MOST_READ)
        found = finder.find(n, seed, as_text=True, with_inputs=True, thorough=False)
    return OutlyingInputs(
        [found.columns[name] for name in finder.inputs],
        {each.name: found.columns[key].tolist() for key, each in ids.items()},
        found.columns["cluster"],
        found.columns["distance"],
        found.search,
    )
