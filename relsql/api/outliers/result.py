"""Find the farthest rows with the columns that the user asked for, and warn of what they may leave out."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from relsql import limits
from relsql.api import checks
from relsql.api.join import Join
from relsql.api.outliers.farthest import RESULTS, Finder
from relsql.api.predict import caveats
from relsql.api.predict.labelling import output_names
from relsql.model.model import Model
from relsql.sumprod.statistics.diagnose import empty_join

log = logging.getLogger("relsql")

_MOST_READ = 100_000_000  # join rows, which take some seconds to label; a larger join is searched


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
    bound : float
        No row that was left out is farther than this. It is infinite if a search cannot tell.
    numbers : list of str
        The names of the columns that hold numbers or times.
    """

    def __init__(
        self, columns: Mapping[str, np.ndarray], exact: bool, bound: float, numbers: Sequence[str]
    ) -> None:
        super().__init__(columns)
        self.exact, self.bound, self.numbers = exact, bound, list(numbers)


def find(join: Join, model: Model, request: OutlierRequest) -> Outliers:
    """Return the `request.n` rows of the join that are farthest from the model's centres."""
    n = checks.whole("n", request.n, 1, limits.DRAWS)
    with join._session() as session:
        kept = [each for each in session.parsed.expressions(request.keep) if each not in session.features]
        shown = {f"v{position}": each for position, each in enumerate([*kept, *session.features])}
        terms = {key: each.raw for key, each in shown.items()}
        finder = Finder(session, model, terms, math.inf if request.force else _MOST_READ)
        if not finder.rows:
            log.warning("%s", empty_join(finder.join))
        caveats.warn_of_inputs(finder.join, model, finder.values, finder.rows)
        found = finder.find(n, request.seed, as_text=request.as_text)
    if found.search:
        log.warning(
            "This is a search, since the join is too large to read in full. %s --force reads every row.",
            found.search.assurance(found.columns["distance"]),
        )
    names = output_names(terms, RESULTS)
    numbers = [*(names[key] for key, each in shown.items() if each.kind == "number"), *RESULTS]
    bound = found.search.bound if found.search else min(found.columns["distance"].tolist(), default=0.0)
    return Outliers(
        {names[key]: each for key, each in found.columns.items()}, not found.search, bound, numbers
    )
